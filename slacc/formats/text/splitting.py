"""The one place where a user's text file or workbook becomes rows of text cells."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
import warnings
import zipfile
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from slacc import limits
from slacc.errors import InputError

Rows = list[list[str]]

_SEPARATORS = ("\t", ";", ",", "|", " ")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\u200b\ufeff\x1a"
_SAMPLE_LINES = 40


def read_cells(path: Path, score: Callable[[Rows], float]) -> Rows:
    """The rows that are not blank, under the separator or from the sheet that scores highest."""
    content = read_bytes(path)
    if content.startswith(b"PK\x03\x04"):
        return max(_sheets(content), key=lambda rows: score(rows[:_SAMPLE_LINES]), default=[])
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("it is an old Excel file; save it as .xlsx or .csv")
    text = _decode(content, path).replace("\r\n", "\n").replace("\r", "\n")
    sample = "\n".join(text.lstrip("\n").split("\n", _SAMPLE_LINES)[:_SAMPLE_LINES])
    present = [separator for separator in _SEPARATORS if separator in sample] or ["\t"]
    if len(present) > 1:
        present.sort(key=lambda separator: -score(_split(sample, separator)))
    return _split(text, present[0])


def check_file(path: Path, limit: int = limits.FILE_BYTES) -> None:
    if not path.is_file():
        raise InputError("it is not a file" if path.exists() else "no such file")
    limits.check(path.stat().st_size, limit, "bytes", "it")


def read_bytes(path: Path) -> bytes:
    """The file's content, decompressed if it is gzipped."""
    check_file(path)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limits.FILE_BYTES + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"its compression is damaged ({error})") from None
        limits.check(len(content), limits.FILE_BYTES, "bytes or more", "decompressed, it")
    if not content.strip():
        raise InputError("it is empty")
    return content


def check_archive(file: Any) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limits.FILE_BYTES, "bytes", "decompressed, it")


def _decode(content: bytes, path: Path) -> str:
    encoding = next((name for mark, name in _MARKS if content.startswith(mark)), "utf-8")
    if encoding == "utf-8" and 0 in content[:2]:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(encoding)
    except UnicodeDecodeError:
        text = re.sub("[\udc80-\udcff]", _as_windows, content.decode(errors="surrogateescape"))
        if "\0" not in text:
            message = (
                f"{path} is not UTF-8, so it was read as Windows-1252. Check accented letters."
            )
            warnings.warn(message, stacklevel=1)
    if "\0" in text:
        raise InputError("it is not text, an .xlsx workbook, or a .npy or .mat array")
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError("it is a web page, not data")
    return _normalized(text)


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def _normalized(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))


def _split(text: str, separator: str) -> Rows:
    if separator == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [list(map(str.strip, row)) for row in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num} cannot be read ({error})") from None
    return [row for row in rows if any(row)]


def _sheets(content: bytes) -> list[Rows]:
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
    return _normalized(str(cell.value)).strip()
