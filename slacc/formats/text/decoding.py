"""Bytes to text, in whichever encoding they were saved."""

import codecs
import re
import unicodedata
from contextlib import suppress
from pathlib import Path

from slacc.exceptions import InputError, warn

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_INVISIBLE = "\u200b\ufeff\x1a"


def decode(content: bytes, path: Path, encoding: str | None = None) -> str:
    try:
        text = content.decode(_evident_encoding(content, encoding))
    except UnicodeDecodeError:
        if encoding:
            raise InputError(f"it is not {encoding} text") from None
        text = re.sub("[\udc80-\udcff]", _as_windows, content.decode(errors="surrogateescape"))
        if "\0" not in text:
            warn(
                f"{path} is not UTF-8, so it was read as Windows-1252. If its letters come out "
                "wrong, name the code page with --encoding (study.encoding)."
            )
    if "\0" in text:
        raise InputError("it is not text, an .xlsx workbook, or a .npy or .mat array")
    if text.lstrip()[:15].lower().startswith(("<!doctype", "<html", "<?xml")):
        raise InputError("it is a web page, not data")
    return normalized(text)


def _evident_encoding(content: bytes, stated: str | None) -> str:
    """A study's files are rarely all in the `stated` encoding, so what is plainly Unicode is."""
    marked = next((name for mark, name in _MARKS if content.startswith(mark)), None)
    if marked is None and 0 in content[:2]:
        return "utf-16-be" if content[0] == 0 else "utf-16-le"
    if marked is None and stated and not content.isascii():
        with suppress(UnicodeDecodeError):
            content.decode()
            return "utf-8"
    return marked or stated or "utf-8"


def _as_windows(stray: re.Match[str]) -> str:
    return stray[0].encode(errors="surrogateescape").decode("cp1252", errors="replace")


def normalized(text: str) -> str:
    for character in _INVISIBLE:
        text = text.replace(character, "")
    return unicodedata.normalize("NFC", text.replace("\xa0", " "))
