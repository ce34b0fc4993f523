"""Read NumPy's .npy and .npz files. Pickled objects are refused, because they can run code."""

import math
import zipfile
from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.record import Hints, Record, check_archive, check_file
from slacc.formats.variables import FIELD, choose_array, explaining_damage


def read(path: Path, hints: Hints) -> Record:
    """Read the array of a .npy file, or the requested or only array of a .npz file."""
    check_file(path, limits.IMAGE_BYTES if hints.stack else hints.limit)  # a stack stays on disk
    with path.open("rb") as file:
        zipped = file.read(2) == b"PK"
    with explaining_damage():
        if zipped:
            return choose_array(_load_archive(path, hints), hints)
        array = np.load(path, mmap_mode="r", allow_pickle=False)
    if not hints.stack:
        _check_size(array.shape, "it")
    return choose_array({"array": array}, replace(hints, variable=None))


def _load_archive(path: Path, hints: Hints) -> dict[str, np.ndarray]:
    """Load the arrays, once their headers show that they are within the limit."""
    check_archive(path, hints.limit)
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        limits.check(len(members), limits.SUBJECTS, "arrays", "it")
        variables: dict[str, np.ndarray] = {}
        for member in members:
            name = member.removesuffix(".npy")
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, _, dtype = np.lib.format.read_array_header_2_0(file)
                if dtype.hasobject:
                    raise InputError(
                        f"its array {name!r} is pickled, and reading it could run code; "
                        "save it as numbers or text, as with `astype(str)`"
                    )
                size = max(1, dtype.itemsize) * math.prod(shape)
                limits.check(size, hints.limit, "bytes", f"its array {name!r}")
                if not hints.stack:  # a stack is converted one scan at a time
                    _check_size(shape, f"its array {name!r}")
                file.seek(0)
                array = np.lib.format.read_array(file, allow_pickle=False)
            if dtype.names:
                variables |= {name + FIELD + field: array[field] for field in dtype.names}
            else:
                variables[name] = array
    return variables


def _check_size(shape: tuple[int, ...], owner: str) -> None:
    limits.check(math.prod(shape), limits.VALUES, "values", f"{owner}, of the shape {shape},")
