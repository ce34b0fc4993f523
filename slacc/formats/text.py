"""These names have moved to `slacc.formats.tables`."""

from slacc.formats.tables import each_row, is_missing, read_text

__all__ = ["each_row", "is_missing", "read_text"]
