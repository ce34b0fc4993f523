"""The one place where a user's text file or workbook becomes rows of text cells."""

import csv
import io
from collections.abc import Callable
from pathlib import Path

from slacc.errors import InputError
from slacc.formats.disk import read_bytes
from slacc.formats.text.decoding import decode
from slacc.formats.text.workbook import Rows, read_sheets

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 40


def read_cells(path: Path, score: Callable[[Rows], float], encoding: str | None = None) -> Rows:
    """The rows that are not blank, under the separator or from the sheet that scores highest."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return max(read_sheets(content), key=lambda rows: score(rows[:_SAMPLE_LINES]), default=[])
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel file; save it as .xlsx or .csv")
    text = decode(content, path, encoding).replace("\r\n", "\n").replace("\r", "\n")
    sample = "\n".join(text.lstrip("\n").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    present = [separator for separator in _SEPARATORS if separator in sample] or ["\t"]
    if len(present) > 1:
        present.sort(key=lambda separator: -score(_split(sample, separator)))
    return _split(text, present[0])


def _split(text: str, separator: str) -> Rows:
    if separator == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [list(map(str.strip, row)) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read ({error})") from None
    return [row for row in rows if any(row)]
