"""Write files safely, and choose their names. A write leaves the whole result or nothing."""

import hashlib
import json
import os
import re
import shutil
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


class WriteError(OSError):
    """A file could not be written. The message names it."""


@contextmanager
def writing_to(path: PathLike) -> Iterator[None]:
    """Add the file's name to a system error, which does not have it when the disk is full."""
    try:
        yield
    except OSError as error:
        if type(error).__module__ != "builtins":  # an HTTP error, or one that has its name already
            raise
        reason = error.strerror or f"{error}. Is the disk full?"
        raise WriteError(f"{path} could not be written: {reason}") from error


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name which becomes `path` on success."""
    path = Path(path)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        with writing_to(path):
            path.parent.mkdir(parents=True, exist_ok=True)
            yield partial
            with partial.open("r+b") as file:
                os.fsync(file.fileno())
            partial.replace(path)
    except BaseException:
        with suppress(OSError):
            partial.unlink()
        raise


def link_or_copy(source: Path, destination: Path) -> None:
    """Give a file a second name, or copy it on a file system that has no hard links."""
    try:
        destination.hardlink_to(source)
    except OSError:
        shutil.copy2(source, destination)


def write_bytes(content: bytes, path: Path) -> None:
    """Write a file in a working folder, where a partial one does no harm."""
    with writing_to(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content)


def write_text(text: str, path: PathLike) -> None:
    """Write UTF-8 text to a file, completely or not at all."""
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(value: Any, path: PathLike) -> None:
    """Write a value as JSON, completely or not at all."""
    write_text(json.dumps(value, indent=1) + "\n", path)


def read_json(path: PathLike) -> Any:
    """Read a JSON file."""
    return json.loads(Path(path).read_text(encoding="utf-8"))


def sha256(path: Path) -> str:
    """Return the SHA-256 checksum of a file."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def safe_stems(names: Sequence[str], reserved: Sequence[str] = ()) -> list[str]:
    """Return a distinct file name for each name.

    A name is kept if it is safe on every file system. Otherwise it is simplified and gets a hash.
    """
    taken = Counter(name.casefold() for name in [*names, *reserved])

    def stem(name: str) -> str:
        # A name with BIDS entities other than session and run may need more room.
        longest = 200 if re.search(r"_(?!ses-|run-)[a-z]+-\w", name) and name.isascii() else 60
        harmless = re.fullmatch(r"\w[\w.-]*", name) and len(name) <= longest and _is_encodable(name)
        if harmless and taken[name.casefold()] == 1:
            return name
        readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    return [stem(name) for name in names]


def _is_encodable(name: str) -> bool:
    """Tell whether the file system's encoding can hold this name."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return False
    return True


def on_disk(name: str) -> str:
    """Spell a name for the file system. Where the locale is ASCII, it is taken to use UTF-8."""
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return os.fsdecode(name.encode(errors="surrogateescape"))
    return name
