"""Read MATLAB files of every version, and write those of version 5.

SciPy reads the arrays of versions 4 to 7, and h5py those of version 7.3, which is HDF5. Strings,
tables and categories are MATLAB objects, which mat-io reads. None of these libraries runs code from
a file, but none limits its size either, so each file is first measured from its headers.
"""

import math
import struct
import warnings
import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pandas as pd
from scipy import sparse

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats import dsi_studio
from slacc.formats.record import Hints, Record, check_file, explaining_damage
from slacc.formats.variables import FIELD, UNREAD, as_cells, choose_array
from slacc.formats.writers import STACK, MatrixSource, StackWriter

_DEPTH = 16  # of cells and structures, which in a damaged file may hold themselves
_LEAST_BYTES = 1024  # charged for any item, so that countless small ones reach the limit too
_OBJECTS = "#subsystem#"  # where MATLAB keeps the contents of all objects
_FUNCTION_HANDLE = 1  # in the attribute MATLAB_object_decode

# Version 5 starts with 116 bytes of text. SciPy puts the time there, so no two runs would agree.
_DESCRIPTION = b"MATLAB 5.0 MAT-file, written by slacc".ljust(116)
# These are the format's codes for the types of element.
_INT8, _BYTES, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 2, 5, 6, 9, 14, 15
# These are its codes for the classes of array.
_CELL, _STRUCTURE, _OLD_OBJECT, _TEXT, _DOUBLE_CLASS, _FUNCTION, _OBJECT = 1, 2, 3, 4, 6, 16, 17
_HEADER_BYTES = 128
_MEMBER_BYTES = 256  # about what the smallest cell or field takes in memory
_MOST_LEVELS = 100  # the libraries recurse in C, and would crash on thousands of levels
_CHUNK = 2**20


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
        """Refuse a study that does not fit into one MATLAB variable."""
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
        """Let SciPy write the labels, and append the matrices one at a time."""
        from scipy import io  # slow to import

        contents = self.contents
        size = len(contents.regions)
        cells = {name: as_cells(each) for name, each in contents.lists.items()}
        labels = BytesIO()
        io.savemat(labels, cells, oned_as="column")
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
        limits.check(size, limit, "bytes", "As numbers, the file")
    elif _survey(path, limit):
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
        if object_kind == _FUNCTION_HANDLE or item.attrs.get("MATLAB_empty"):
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
            raise InputError(f"The variable {item.name!r} is stored in another file.")
        if h5py.check_ref_dtype(item.dtype):
            self.check(self.size + _LEAST_BYTES * item.size)
            references = np.asarray(item[()]).T
            cells = (self.value(self.file[each], depth + 1) for each in references.flat)
            return as_cells(cells).reshape(references.shape)
        self.count(max(8, item.dtype.itemsize) * item.size)
        array = np.asarray(item[()]).T  # MATLAB stores the first axis fastest
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = np.atleast_2d(array).astype("<u2")
            limits.check(len(lines), limits.LABELS, "lines of text", "The file")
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
        """Add an item's size to the total, and check that against the limit."""
        self.size += size
        self.check(self.size)

    def check(self, size: int) -> None:
        limits.check(size, self.limit, "bytes or more", "When decompressed, the file")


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
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if sparse.issparse(value):
        limits.check(
            8 * math.prod(value.shape), limits.FILE_BYTES, "bytes", "A sparse matrix in the file"
        )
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
    limits.check(
        len(names) * cells.size, limits.LABELS, "fields", "A cell of structures in the file"
    )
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


def _survey(path: Path, limit: int) -> bool:
    """Refuse a file that would take over `limit` bytes, and say whether it holds any objects.

    A file of version 5 to 7 is a run of elements, each with a tag that gives its type and length.
    An array is an element that holds further ones: its class, shape, name, and values or members.
    """
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = "<" if header[-2:] == b"IM" else ">"
        (objects_at,) = struct.unpack_from(f"{order}Q", header, 116)
        counter = _Counter(order, limit)
        while tag := file.read(8):
            start = file.tell() - 8
            kind, length = struct.unpack(f"{order}II", tag)
            if kind != _COMPRESSED:
                file.seek(start)
            stream = _Stream(file, length if kind == _COMPRESSED else None)
            counter.add_variable(stream, holds_a_file=start == objects_at)
            file.seek(start + 8 + length)
    return counter.has_objects


class _Stream:
    """The bytes of one variable, decompressed a chunk at a time."""

    def __init__(self, file: BinaryIO, compressed_bytes: int | None) -> None:
        self.file = file
        self.left = compressed_bytes
        self.inflater = zlib.decompressobj()
        self.buffer = bytearray()
        self.position = 0

    def read(self, count: int) -> bytes:
        """Return the next `count` bytes, and decompress only as much as they need."""
        self.position += count
        if self.left is None:
            return self.file.read(count)
        while len(self.buffer) < count:
            packed = self.inflater.unconsumed_tail
            if not packed:
                packed = self.file.read(min(self.left, _CHUNK))
                self.left -= len(packed)
            chunk = self.inflater.decompress(packed, _CHUNK)
            if self.inflater.eof and not chunk:
                break
            if not (packed or chunk):
                raise EOFError("it is cut short")
            self.buffer += chunk
        content = bytes(self.buffer[:count])
        del self.buffer[:count]
        return content

    def skip(self, count: int) -> None:
        for start in range(0, count, _CHUNK):
            self.read(min(_CHUNK, count - start))


class _Counter:
    """Adds up the memory that the arrays would take, with 8 bytes for each number."""

    def __init__(self, order: str, limit: int) -> None:
        self.order = order
        self.limit = limit
        self.as_loaded = 0
        self.as_stored = 0
        self.has_objects = False

    def add_variable(self, stream: _Stream, holds_a_file: bool) -> None:
        """Count one variable. MATLAB stores the objects' contents as a file inside the last one."""
        ends: list[int] = []  # of the arrays that are open
        while ends or not stream.position:
            kind, length, inline = self._tag(stream)
            if not ends:
                self.as_stored += length
                self._check()
            if kind == _MATRIX and length:
                ends.append(stream.position + length)
                limits.check(len(ends), _MOST_LEVELS, "levels of cells and structures", "The file")
                self._add_array(stream)
            elif kind == _BYTES and holds_a_file:
                holds_a_file = False
                stream.skip(8)  # the inner file's header
            elif inline is None:
                limits.check(length, self.limit, "bytes or more", "When decompressed, the file")
                if ends and stream.position + length + -length % 8 >= ends[0]:
                    return  # these are the variable's last values, which need no decompressing
                stream.skip(length + -length % 8)
            while ends and stream.position + 8 > ends[-1]:
                ends.pop()

    def _add_array(self, stream: _Stream) -> None:
        """Read an array's header, and count the memory that its values would take."""
        array_class = self._integers(stream)[0] & 0xFF
        if array_class == _OBJECT:
            self.has_objects = True
            return
        size = math.prod(map(abs, self._integers(stream)))
        if array_class in (_STRUCTURE, _OLD_OBJECT):
            for _ in range(2 if array_class == _OLD_OBJECT else 1):
                self._content(stream)  # the names of the array and of its class
            name_length = self._integers(stream)[0]
            size *= max(1, len(self._content(stream)) // max(1, name_length))
        if array_class in (_CELL, _STRUCTURE, _OLD_OBJECT, _FUNCTION):
            self.as_loaded += _MEMBER_BYTES * size
        else:
            self.as_loaded += (4 if array_class == _TEXT else 8) * size
        self._check()

    def _check(self) -> None:
        size = max(self.as_loaded, self.as_stored)
        limits.check(size, self.limit, "bytes or more", "When decompressed, the file")

    def _tag(self, stream: _Stream) -> tuple[int, int, bytes | None]:
        """Read an element's type and length, and its content if that fits within the tag."""
        tag = stream.read(8)
        if len(tag) < 8:
            raise EOFError("it is cut short")
        kind, length = struct.unpack(f"{self.order}II", tag)
        if short_length := kind >> 16:
            return kind & 0xFFFF, short_length, tag[4 : 4 + short_length]
        return kind, length, None

    def _content(self, stream: _Stream) -> bytes:
        """Read the bytes of the next element, which is part of an array's header."""
        _, length, inline = self._tag(stream)
        if length > 16 * _CHUNK:
            raise InputError("The header of one of the arrays is damaged.")
        return stream.read(length + -length % 8)[:length] if inline is None else inline

    def _integers(self, stream: _Stream) -> tuple[int, ...]:
        """Read the next element as whole numbers, such as an array's shape."""
        content = self._content(stream)
        return struct.unpack_from(f"{self.order}{min(64, len(content) // 4)}i", content)
