"""NumPy's .npy and .npz files. Pickled objects are refused."""

import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from slacc.formats.disk import check_archive, check_file
from slacc.formats.record import Hints, Record
from slacc.formats.variables import choose_array, explaining_damage


def claims(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def read(path: Path, hints: Hints) -> Record:
    check_file(path)
    with explaining_damage():
        variables = _load(path)
    return choose_array(variables, hints.variable if zipfile.is_zipfile(path) else None)


def _load(path: Path) -> dict[str, Any]:
    if zipfile.is_zipfile(path):
        check_archive(path)
        with np.load(path, allow_pickle=False) as archive:
            return dict(archive)
    return {"array": np.load(path, mmap_mode="r", allow_pickle=False)}
