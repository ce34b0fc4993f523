"""The sheets of an .xlsx workbook, as rows of text cells."""

import io
import warnings
from typing import Any

from slacc.exceptions import InputError
from slacc.formats.disk import check_archive
from slacc.formats.text.decoding import normalized

Rows = list[list[str]]


def read_sheets(content: bytes) -> list[Rows]:
    import openpyxl

    try:
        check_archive(io.BytesIO(content))
        with warnings.catch_warnings(action="ignore"):  # about styles and other things unread
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # writers often record a wrong size
                sheets.append([[_shown(cell) for cell in row] for row in sheet.iter_rows()])
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its parsers raise
        raise InputError(f"it is not a readable .xlsx workbook ({error})") from None
    widths = [max(map(len, rows), default=0) for rows in sheets]
    return [
        [row + [""] * (width - len(row)) for row in rows if any(row)]
        for rows, width in zip(sheets, widths, strict=True)
    ]


def _shown(cell: Any) -> str:
    """A cell as the spreadsheet shows it, so that an id formatted as 0050003 keeps its zeros."""
    if cell.value is None:
        return ""
    if type(cell.value) is int and set(cell.number_format) == {"0"}:
        return str(cell.value).zfill(len(cell.number_format))
    return normalized(str(cell.value)).strip()
