"""NumPy's .npy and .npz files. Pickled objects are refused."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc.formats.disk import check_archive, check_file
from slacc.formats.record import Hints, Record
from slacc.formats.variables import choose_array, explaining_damage


def claims(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz")


def read(path: Path, hints: Hints) -> Record:
    check_file(path, limits.IMAGE_BYTES if hints.stack else hints.limit)  # a stack stays on disk
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    with explaining_damage():
        if zipped:
            check_archive(path, hints.limit)
            with np.load(path, allow_pickle=False) as archive:
                return choose_array(dict(archive), hints)
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    return choose_array({"array": array}, replace(hints, variable=None))
