"""The one place where a user's text file or workbook becomes rows of text cells."""

import csv
import io
from collections.abc import Callable, Iterator
from pathlib import Path

from slacc import limits
from slacc.errors import InputError
from slacc.formats.disk import read_bytes
from slacc.formats.text.decoding import decode
from slacc.formats.text.workbook import Rows, read_sheets

_SEPARATORS = ("\t", ";", ",", "|", " ")
_SAMPLE_LINES = 40
_SAMPLE_CHARACTERS = 2**15  # fewer lines will do where they are long

Score = Callable[[Rows], float]  # of a file's first rows: how well they were split


def read_cells(path: Path, score: Score, encoding: str | None = None) -> Rows:
    """The rows that are not blank, under the separator or from the sheet that scores highest."""
    content = read_text(path, score, encoding)
    return split(content, separator_of(content, score)) if isinstance(content, str) else content


def read_text(
    path: Path, score: Score, encoding: str | None, limit: int = limits.FILE_BYTES
) -> str | Rows:
    """The text, or for a workbook the cells of the sheet that scores highest."""
    content = read_bytes(path, limit)
    if content.startswith(b"PK\x03\x04"):
        return max(read_sheets(content), key=lambda rows: score(rows[:_SAMPLE_LINES]), default=[])
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel file; save it as .xlsx or .csv")
    text = decode(content, path, encoding)
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def separator_of(text: str, score: Score) -> str:
    end = 0
    text = text.lstrip("\n")
    for line in range(_SAMPLE_LINES):
        end = text.find("\n", end) + 1 or len(text)
        if end > _SAMPLE_CHARACTERS and line >= 7:
            break
    sample = text[:end]
    present = [separator for separator in _SEPARATORS if separator in sample] or ["\t"]

    def merit(separator: str) -> float:
        try:
            return score(split(sample, separator))
        except InputError:  # a long line as one cell
            return -float("inf")

    return max(present, key=merit) if len(present) > 1 else present[0]


def split(text: str, separator: str) -> Rows:
    return list(each_row(text, separator))


def each_row(text: str, separator: str) -> Iterator[list[str]]:
    if separator == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from filter(any, (list(map(str.strip, row)) for row in reader))
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read ({error})") from None
