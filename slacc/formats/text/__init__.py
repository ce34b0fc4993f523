"""From the bytes of a user's text file or workbook to cells, numbers and named columns."""
