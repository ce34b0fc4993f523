"""MATLAB 7.3 files, which are HDF5. `matlab` calls this, and gets what SciPy gives for others."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.variables import UNREAD, as_cells

_DEPTH = 16  # of cells and structures, which in a damaged file may hold themselves
_LEAST_BYTES = 1024  # charged for any item, so that countless small ones reach the limit too
_OBJECTS = "#subsystem#"  # where MATLAB keeps the contents of all objects
_FUNCTION = 1  # in the attribute MATLAB_object_decode


def load_variables(path: Path, limit: int) -> tuple[dict[str, Any], list[str]]:
    """Load the variables, with `UNREAD` for each object, and name those that mat-io should load.

    mat-io keeps no limit and follows links, so it gets only what was followed here to its end.
    """
    with h5py.File(path, "r") as file:
        loader = _Loader(file, limit)
        variables = {}
        with_objects = []
        for name in loader.names(file):
            if name.startswith("#"):
                continue
            loader.met_object = False
            loader.complete = True
            variables[name] = loader.value(file[name], 1)
            if loader.met_object and loader.complete:
                with_objects.append(name)
        if not with_objects or not isinstance(file.get(_OBJECTS, getlink=True), h5py.HardLink):
            return variables, []
        loader.complete = True
        loader.value(file[_OBJECTS], 1)
        return variables, with_objects if loader.complete else []


class _Loader:
    def __init__(self, file: Any, limit: int) -> None:
        self.file = file
        self.limit = limit
        self.size = 0
        self.met_object = False
        self.complete = True

    def names(self, group: Any) -> list[str]:
        """List a group's members. A link could lead to another file, so none is followed."""
        names = [name for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
        self.complete &= len(names) == len(group)
        return names

    def value(self, item: Any, depth: int) -> Any:
        self.count(_LEAST_BYTES)
        if depth > _DEPTH:
            self.complete = False
            return UNREAD
        content = self.content(item, depth)
        object_kind = item.attrs.get("MATLAB_object_decode")
        if object_kind == _FUNCTION or item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        if object_kind is not None:
            self.met_object = True
            return UNREAD
        return content

    def content(self, item: Any, depth: int) -> Any:
        if isinstance(item, h5py.Group):
            members = {name: self.value(item[name], depth + 1) for name in self.names(item)}
            rows = item.attrs.get("MATLAB_sparse")
            return members if rows is None else self.dense(members, int(rows))
        if item.external or item.is_virtual:
            raise InputError(f"its variable {item.name!r} is stored in another file")
        if h5py.check_ref_dtype(item.dtype):
            self.check(self.size + _LEAST_BYTES * item.size)
            references = np.asarray(item[()]).T
            cells = (self.value(self.file[each], depth + 1) for each in references.flat)
            return as_cells(cells).reshape(references.shape)
        self.count(max(8, item.dtype.itemsize) * item.size)
        array = np.asarray(item[()]).T  # MATLAB stores the first axis fastest
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = np.atleast_2d(array).astype("<u2")
            limits.check(len(lines), limits.LABELS, "lines of text", "it")
            return np.array([line.tobytes().decode("utf-16-le", "replace") for line in lines])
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
        self.check(self.size)

    def check(self, size: int) -> None:
        limits.check(size, self.limit, "bytes or more", "decompressed, it")
