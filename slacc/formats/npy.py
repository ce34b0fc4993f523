"""Read and write NumPy's .npy and .npz files. Pickles are refused, because they can run code."""

import math
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from slacc import limits
from slacc._storage import npy_header
from slacc._utils import Floats
from slacc.exceptions import InputError
from slacc.formats.record import Hints, Record
from slacc.formats.variables import FIELD, choose_array
from slacc.formats.writers import STACK, FileWriter, MatrixSource, StackWriter
from slacc.limits import check_file, explaining_damage

_MEMBER_HEADER = 30  # bytes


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
        limits.check(array.size, limits.VALUES, "values", "The file")
    return choose_array({"array": array}, replace(hints, variable=None))


class ArrayWriter(FileWriter):
    """A .npy file for each scan."""

    suffix = ".npy"
    cell_bytes = 8
    lists_regions = True

    @staticmethod
    def encode(matrix: Floats, regions: Sequence[str]) -> bytes:
        return npy_header(matrix.shape) + np.ascontiguousarray(matrix, float).data


class ArchiveWriter(StackWriter):
    """An uncompressed .npz file, with the scans on the first axis."""

    suffix = ".npz"
    most_bytes = limits.IMAGE_BYTES

    def write(self, matrices: MatrixSource, path: Path) -> None:
        """Write the matrices one at a time, and then their labels."""
        size = len(self.regions)
        with zipfile.ZipFile(path, "w") as archive:
            with archive.open(f"{STACK}.npy", "w", force_zip64=True) as file:
                file.write(npy_header((len(self.scans), size, size)))
                for matrix in matrices():
                    file.write(matrix.tobytes())
            for name, labels in self.lists.items():
                with archive.open(f"{name}.npy", "w") as file:
                    np.save(file, np.array(labels, str))


def _load_archive(path: Path, hints: Hints) -> dict[str, np.ndarray]:
    """Load the arrays, once their headers show that they are within the limit.

    A large stack stays on disk, if it is not compressed.
    """
    variables: dict[str, np.ndarray] = {}
    size = 0
    with zipfile.ZipFile(path) as archive:
        members = [each for each in archive.infolist() if each.filename.endswith(".npy")]
        limits.check(len(members), limits.SUBJECTS, "arrays", "The file")
        for member in members:
            name = member.filename.removesuffix(".npy")
            with archive.open(member) as file:
                if np.lib.format.read_magic(file) == (1, 0):
                    shape, fortran, dtype = np.lib.format.read_array_header_1_0(file)
                else:
                    shape, fortran, dtype = np.lib.format.read_array_header_2_0(file)
                if dtype.hasobject:
                    raise InputError(
                        f"The array {name!r} is pickled, and reading it could run code. Save it "
                        "as numbers or text, for example with `astype(str)`."
                    )
                is_stored = member.compress_type == zipfile.ZIP_STORED
                if hints.stack and is_stored and member.file_size > hints.limit // 2:
                    start = _data_offset(path, member) + file.tell()
                    order: Any = "F" if fortran else "C"
                    array: np.ndarray = np.memmap(path, dtype, "r", start, shape, order)
                else:  # Only a stack is converted to 8-byte numbers in parts.
                    size += max(1 if hints.stack else 8, dtype.itemsize) * math.prod(shape)
                    limits.check_unpacked(size, hints.limit)
                    file.seek(0)
                    array = np.lib.format.read_array(file, allow_pickle=False)
            fields = {name + FIELD + field: array[field] for field in dtype.names or ()}
            variables |= fields or {name: array}
    return variables


def _data_offset(path: Path, member: zipfile.ZipInfo) -> int:
    """Find where the bytes of an uncompressed member begin in its archive."""
    # Its header ends with the lengths of the name and of the extra fields, which follow it.
    end = member.header_offset + _MEMBER_HEADER
    return end + int(np.fromfile(path, "<u2", count=2, offset=end - 4).sum())
