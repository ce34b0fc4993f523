"""Get at a file's bytes, within the limits on size."""

import gzip
import io
import zipfile
import zlib
from pathlib import Path
from typing import Any

from slacc import limits
from slacc.exceptions import InputError


def check_file(path: Path, limit: int = limits.FILE_BYTES) -> None:
    if not path.is_file():
        raise InputError("it is not a file" if path.exists() else "no such file")
    limits.check(path.stat().st_size, limit, "bytes", "it")


def read_bytes(path: Path, limit: int = limits.FILE_BYTES) -> bytes:
    """The file's content, decompressed if it is gzipped."""
    check_file(path, limit)
    content = path.read_bytes()
    if content.startswith(b"\x1f\x8b"):
        try:
            content = gzip.GzipFile(fileobj=io.BytesIO(content)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"its compression is damaged ({error})") from None
        limits.check(len(content), limit, "bytes or more", "decompressed, it")
    if not content or content.isspace():
        raise InputError("it is empty")
    return content


def check_archive(file: Any, limit: int = limits.FILE_BYTES) -> None:
    with zipfile.ZipFile(file) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limits.check(size, limit, "bytes", "decompressed, it")
