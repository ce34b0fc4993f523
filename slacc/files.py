"""File helpers. Every write leaves either the whole result or nothing."""

import hashlib
import json
import os
import re
import tempfile
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

PathLike = str | os.PathLike[str]


@contextmanager
def atomic(path: PathLike) -> Iterator[Path]:
    """Yield a temporary name which becomes `path` on success."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("r+b") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if type(error).__module__ == "builtins":  # not an HTTP error, which also is an OSError
            reason = error.strerror or f"{error}; is the disk full?"
            raise OSError(f"{path} could not be written: {reason}") from error
        raise
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def staged_folder(folder: Path, last: str) -> Iterator[Path]:
    """Yield a temporary folder, whose files move into `folder` on success.

    The file `last` is there only while the set is whole.
    """
    folder.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as name:
        yield Path(name)
        (folder / last).unlink(missing_ok=True)
        for file in sorted(Path(name).iterdir(), key=lambda file: file.name == last):
            file.replace(folder / file.name)


def write_text(text: str, path: PathLike) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8")


def write_json(value: Any, path: PathLike) -> None:
    write_text(json.dumps(value, indent=1, ensure_ascii=False) + "\n", path)


def read_json(path: PathLike) -> Any:
    return json.loads(Path(path).read_text(encoding="utf-8"))


def sha256(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def safe_stems(names: Sequence[str], reserved: Sequence[str] = ()) -> list[str]:
    """A distinct file name for each name: itself where that is harmless on any file system."""
    taken = Counter(name.casefold() for name in [*names, *reserved])

    def stem(name: str) -> str:
        if re.fullmatch(r"\w[\w.-]{0,59}", name) and taken[name.casefold()] == 1:
            return name
        readable = re.sub(r"[^A-Za-z0-9]+", "_", name)[:40]
        return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:12]}"

    return [stem(name) for name in names]
