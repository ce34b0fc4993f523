"""Read MATLAB files of every version, and write those of version 5.

SciPy reads the arrays of versions 4 to 7, and h5py those of version 7.3, which is HDF5. Strings,
tables and categories are MATLAB objects, which mat-io reads. None of these libraries runs code from
a file.
"""

import math
import struct
import warnings
from collections.abc import Iterator, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats import dsi_studio, matlab_sizes
from slacc.formats.record import Hints, Record, check_file
from slacc.formats.variables import FIELD, UNREAD, as_cells, choose_array, explaining_damage
from slacc.formats.writers import STACK, MatrixSource, StackWriter

_DEPTH = 16  # of cells and structures, which in a damaged file may hold themselves
_LEAST_BYTES = 1024  # charged for any item, so that countless small ones reach the limit too
_OBJECTS = "#subsystem#"  # where MATLAB keeps the contents of all objects
_FUNCTION = 1  # in the attribute MATLAB_object_decode

# Version 5 starts with 116 bytes of text. SciPy puts the time there, so no two runs would agree.
_DESCRIPTION = b"MATLAB 5.0 MAT-file, written by slacc".ljust(116)
_INT8, _INT32, _UINT32, _DOUBLE, _MATRIX = 1, 5, 6, 9, 14  # the format's codes for data types
_DOUBLE_CLASS = 6


def read(path: Path, hints: Hints) -> Record:
    """Read the requested or only array, with the lists that may label it."""
    limit = limits.MATLAB_STACK_BYTES if hints.stack else hints.limit
    check_file(path, limit)
    with explaining_damage():
        loaded = _load(path, limit)
        variables = dict(_flattened({name: _plain(value) for name, value in loaded.items()}))
        return choose_array(dsi_studio.with_names_as_text(variables), hints)


class MatlabWriter(StackWriter):
    """A file of version 5, with the scans on the last axis and the labels as cells."""

    suffix = ".mat"
    cell_bytes = 12  # with the working copy of the triangles

    def check(self) -> None:
        n_scans = len(self.contents.scans)
        size = len(self.contents.regions)
        room = limits.MATLAB_VARIABLE_BYTES - len(_array_header((1, 1, 1)))
        if 8 * n_scans * size**2 > room:
            raise InputError(
                f"MATLAB's version 5 holds 2 GB in a variable, which is {room // (8 * size**2):,} "
                f"scans of {size:,} regions, and the study has {n_scans:,}. Choose the format txt, "
                "which MATLAB reads with readmatrix."
            )

    def write(self, matrices: MatrixSource, path: Path) -> None:
        from scipy import io  # slow to import

        contents = self.contents
        size = len(contents.regions)
        lists = {**contents.ids.to_dict("list"), "regions": contents.regions}
        labels = BytesIO()
        io.savemat(labels, {name: as_cells(each) for name, each in lists.items()}, oned_as="column")
        with path.open("wb") as file:
            file.write(_DESCRIPTION + labels.getvalue()[len(_DESCRIPTION) :])
            file.write(_array_header((size, size, len(contents.scans))))
            for matrix in matrices():
                file.write(matrix.tobytes("F"))


def _array_header(shape: tuple[int, int, int]) -> bytes:
    """Return what precedes the stack's numbers. SciPy would hold all of them in memory, twice."""

    def element(code: int, content: bytes) -> bytes:
        return struct.pack("II", code, len(content)) + content + bytes(-len(content) % 8)

    size = 8 * math.prod(shape)
    parts = (
        element(_UINT32, struct.pack("II", _DOUBLE_CLASS, 0))
        + element(_INT32, struct.pack("3i", *shape))
        + element(_INT8, STACK.encode())
        + struct.pack("II", _DOUBLE, size)
    )
    return struct.pack("II", _MATRIX, len(parts) + size) + parts


def _load(path: Path, limit: int) -> dict[str, Any]:
    """Load the variables, once their headers show that together they are within the limit."""
    from scipy import io  # slow to import

    version, _ = io.matlab.matfile_version(path)
    if version == 2:  # 7.3
        variables, with_objects = _load_hdf5(path, limit)
        return variables | _load_objects(path, with_objects)
    if version == 0:  # 4, which has neither cells nor compression
        size = sum(8 * math.prod(map(int, shape)) for _, shape, _ in io.whosmat(path))
        limits.check(size, limit, "bytes", "as numbers, it")
    elif matlab_sizes.survey(path, limit):
        names = list(import_matio().whosmat(path))
        variables = _load_objects(path, names)
        for name in set(names) - set(variables):
            variables[name] = UNREAD
            with suppress(Exception):  # mat-io reads no array at all if the objects are damaged
                variables[name] = io.loadmat(path, variable_names=[name])[name]
        return variables
    return {name: v for name, v in io.loadmat(path).items() if not name.startswith("__")}


def _load_hdf5(path: Path, limit: int) -> tuple[dict[str, Any], list[str]]:
    """Load a version 7.3 file with `UNREAD` for each object, and list what mat-io should load.

    mat-io has no limit on size and follows links, so it is given only the variables that were
    checked here in full.
    """
    with h5py.File(path, "r") as file:
        loader = _Hdf5Loader(file, limit)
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


class _Hdf5Loader:
    """Loads the items of an HDF5 file as SciPy would, and keeps their total size under a limit."""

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
        """Load an item, or return `UNREAD` if it is an object or nested too deeply."""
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
        """Load a structure, a cell array, a text or an array of numbers."""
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
        """Build a dense array from the parts of a sparse matrix."""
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


def import_matio() -> Any:
    """Import mat-io, and undo its change to pandas' options, which breaks text in pandas 2."""
    option = "future.infer_string"
    with warnings.catch_warnings(action="ignore"), pd.option_context(option, pd.get_option(option)):
        import matio
    return matio


def _load_objects(path: Path, names: list[str]) -> dict[str, Any]:
    """Load these variables with mat-io, and leave out those that it cannot read."""
    if not names:
        return {}
    matio = import_matio()
    try:
        with warnings.catch_warnings(action="ignore"):  # about parts of objects that are not used
            loaded = matio.load_from_mat(path, variable_names=list(names))
    except Exception:  # it raises many kinds on an object that it does not know
        if len(names) == 1:
            return {}
        half = len(names) // 2
        return _load_objects(path, names[:half]) | _load_objects(path, names[half:])
    return {name: loaded[name] for name in names if name in loaded}


def _plain(value: Any) -> Any:
    """Turn what a library loaded into arrays and dictionaries, or `UNREAD` for another object.

    A structure array, or a cell of structures, becomes a dictionary with a cell for each field.
    """
    from scipy import sparse

    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if sparse.issparse(value):
        limits.check(8 * math.prod(value.shape), limits.FILE_BYTES, "bytes", "its sparse matrix")
        return value.toarray()
    if isinstance(value, pd.DataFrame):
        return _label_columns(value)
    if isinstance(value, pd.Categorical):
        return np.asarray(value, dtype=object)
    kind = type(value).__name__
    if kind in ("MatlabFunction", "MatlabCanonicalEmpty"):
        return np.empty(0)
    if isinstance(value, str | float | int | np.generic) or value is None:
        return np.array("" if value is None else value)
    if not isinstance(value, np.ndarray) or kind.startswith("Matlab"):
        return UNREAD
    if value.dtype.kind == "T":  # strings
        return value.astype(object)
    if value.dtype.names and value.dtype.hasobject:
        if value.size == 1:
            return {name: _plain(value[name].item()) for name in value.dtype.names}
        return {name: _plain(value[name]) for name in value.dtype.names}
    if value.dtype == object:
        return _by_field(as_cells(map(_plain, value.flat)).reshape(value.shape))
    return value


def _by_field(cells: np.ndarray) -> Any:
    """Turn a cell of structures into a cell for each field. A missing field is empty."""
    structures = [cell if isinstance(cell, dict) else {} for cell in cells.flat]
    others = [cell for cell in cells.flat if not isinstance(cell, dict)]
    names = dict.fromkeys(name for each in structures for name in each)
    if not names or any(np.size(cell) for cell in others):
        return cells
    limits.check(len(names) * cells.size, limits.LABELS, "fields", "its cell of structures")
    empty = np.empty(0)
    fields = {name: as_cells(each.get(name, empty) for each in structures) for name in names}
    return {name: _by_field(field.reshape(cells.shape)) for name, field in fields.items()}


def _label_columns(table: pd.DataFrame) -> dict[str, Any]:
    """Take a table's columns and row names as cells, since they may be ids or regions' names."""
    columns = {str(name): column for name, column in table.items()}
    if not isinstance(table.index, pd.RangeIndex):
        columns["Row"] = table.index.to_series()
    return {name: _plain(column.to_numpy(dtype=object)) for name, column in columns.items()}


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the variables, with each field of a structure under a name like `results/z`."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, prefix + name + FIELD)
        else:
            yield prefix + name, value
