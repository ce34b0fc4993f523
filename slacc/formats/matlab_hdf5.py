"""MATLAB 7.3 files, which are HDF5. `matlab` calls this, and gets what SciPy gives for others."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from slacc import limits
from slacc.errors import InputError

_DEPTH = 4  # of cells and structures, which in a damaged file may hold themselves
_LEAST_BYTES = 1024  # charged for any item, so that countless small ones reach the limit too


def load_variables(path: Path, limit: int) -> dict[str, Any]:
    with h5py.File(path, "r") as file:
        return _Loader(file, limit).members(file, 0)


class _Loader:
    def __init__(self, file: Any, limit: int) -> None:
        self.file, self.limit, self.size = file, limit, 0

    def members(self, group: Any, depth: int) -> dict[str, Any]:
        """A link could lead to another file, so none is followed."""
        return {
            name: self.value(group[name], depth + 1)
            for name in group
            if name[0] != "#" and isinstance(group.get(name, getlink=True), h5py.HardLink)
        }

    def value(self, item: Any, depth: int) -> Any:
        self.count(_LEAST_BYTES)
        if depth > _DEPTH or item.attrs.get("MATLAB_empty") or "MATLAB_object_decode" in item.attrs:
            return np.empty(0)
        if isinstance(item, h5py.Group):
            members = self.members(item, depth)
            rows = item.attrs.get("MATLAB_sparse")
            return members if rows is None else self.dense(members, int(rows))
        if item.external or item.is_virtual:
            raise InputError(f"its variable {item.name!r} is stored in another file")
        self.count(max(8, item.dtype.itemsize) * item.size)
        array = np.asarray(item[()]).T  # MATLAB stores the first axis fastest
        if h5py.check_ref_dtype(item.dtype):
            cells = (self.value(self.file[reference], depth + 1) for reference in array.flat)
            return np.fromiter(cells, object, array.size).reshape(array.shape)
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = np.atleast_2d(array).astype("<u2")
            return np.array([line.tobytes().decode("utf-16-le") for line in lines])
        return array

    def dense(self, parts: dict[str, Any], rows: int) -> Any:
        shape = (rows, len(parts["jc"]) - 1)
        self.count(8 * shape[0] * shape[1])
        if "data" not in parts:
            return np.zeros(shape)
        matrix = sparse.csc_array((parts["data"], parts["ir"], parts["jc"]), shape)
        matrix.check_format()
        return matrix.toarray()

    def count(self, size: int) -> None:
        self.size += size
        limits.check(self.size, self.limit, "bytes or more", "decompressed, it")
