"""File helpers. Every write leaves either the whole result or nothing."""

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
    """Name the file in any error of the system, which does not do so for a full disk."""
    try:
        yield
    except OSError as error:
        if type(error).__module__ != "builtins":  # an HTTP error, or one that has its name already
            raise
        reason = error.strerror or f"{error}; is the disk full?"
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


def write_text(text: str, path: PathLike) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(value: Any, path: PathLike) -> None:
    write_text(json.dumps(value, indent=1) + "\n", path)


def read_json(path: PathLike) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def safe_stems(names: Sequence[str], reserved: Sequence[str] = ()) -> list[str]:
    """A distinct file name for each name: itself where that is harmless on any file system."""
    taken = Counter(name.casefold() for name in [*names, *reserved])

    def stem(name: str) -> str:
        # Scans that more than a session and a run tell apart need room for their entities.
        longest = 200 if re.search(r"_(?!ses-|run-)[a-z]+-\w", name) and name.isascii() else 60
        harmless = re.fullmatch(r"\w[\w.-]*", name) and len(name) <= longest and _is_encodable(name)
        if harmless and taken[name.casefold()] == 1:
            return name
        readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    return [stem(name) for name in names]


def _is_encodable(name: str) -> bool:
    try:
        os.fsencode(name)
    except UnicodeEncodeError:
        return False
    return True
