"""Keep a command from overwriting anything of the user's."""

import zipfile
from collections.abc import Iterable
from pathlib import Path

from slacc.errors import InputError
from slacc.harmonizing.output import SIGNATURE


def protect(outputs: Iterable[Path], inputs: Iterable[Path], replaceable: bool) -> None:
    """An input is never overwritten, and another file only if an earlier run wrote it."""

    def identity(path: Path) -> tuple[int, int]:
        return path.stat().st_dev, path.stat().st_ino

    read = {identity(path) for path in inputs if path.exists()}
    for path in filter(Path.exists, outputs):
        if identity(path) in read:
            raise InputError(f"{path} is an input, and would be overwritten. Choose another --out.")
        if not replaceable:
            raise InputError(f"{path} exists, and slacc did not write it. Choose another --out.")


def is_model(path: Path) -> bool:
    if not path.is_file() or not zipfile.is_zipfile(path):
        return path.is_file() and path.stat().st_size == 0
    with zipfile.ZipFile(path) as archive:
        return "model.patterns.npy" in archive.namelist()


def is_listing(path: Path) -> bool:
    return path.is_file() and SIGNATURE.encode() in path.read_bytes().partition(b"\n")[0]
