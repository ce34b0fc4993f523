"""Bytes to text, in whichever encoding they were saved."""

import codecs
import re
import unicodedata
from pathlib import Path

from slacc.errors import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\u200b\ufeff\x1a"


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    try:
        text = content.decode(encoding or _evident_encoding(content))
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"it is not {encoding} text") from None
        text = re.sub("[\udc80-\udcff]", _as_windows, content.decode(errors="surrogateescape"))
        if "\0" not in text:
            warn(f"{path} is not UTF-8, so it was read as Windows-1252. Check accented letters.")
    if "\0" in text:
        raise InputError("it is not text, an .xlsx workbook, or a .npy or .mat array")
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError("it is a web page, not data")
    return normalized(text)


def _evident_encoding(content: bytes) -> str:
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and 0 in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    return marked or "utf-8"


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def normalized(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))
