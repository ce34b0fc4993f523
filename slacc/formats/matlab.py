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
from itertools import islice
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import pandas as pd
from scipy import io, sparse

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats.record import Hints, Record
from slacc.formats.variables import FIELD, UNREAD, as_cells, choose_array, is_unread
from slacc.formats.writers import STACK, MatrixSource, StackWriter
from slacc.limits import check_file, explaining_damage

_LEAST_BYTES = 1024  # charged for any item, so that countless small ones reach the limit too
_OBJECTS = "#subsystem#"  # where MATLAB keeps the contents of all objects
_FUNCTION_HANDLE = 1  # in the attribute MATLAB_object_decode

_DESCRIPTION = b"MATLAB 5.0 MAT-file, written by slacc".ljust(116)
# These are the format's codes for the types of element.
_INT8, _BYTES, _INT32, _UINT32, _DOUBLE, _MATRIX, _COMPRESSED = 1, 2, 5, 6, 9, 14, 15
_UTF16, _UTF32 = 17, 18
# These are its codes for the classes of array.
_CELL, _STRUCTURE, _OLD_OBJECT, _TEXT, _DOUBLE_CLASS, _FUNCTION, _OBJECT = 1, 2, 3, 4, 6, 16, 17
_OF_OCTAVE = (
    b"# Created by Octave",
    b"Octave-1-",
    b"\x89HDF",
    b"\x1f\x8b",
)  # text, binary, HDF5, zip
_HEADER_BYTES = 128
_MEMBER_BYTES = 256  # about what the smallest cell or field takes in memory
_CHUNK = 2**13  # bytes, which may unpack to a thousand times as many
_INNER_HEADERS = (b"\0\1IM\0\0\0\0", b"\1\0MI\0\0\0\0")  # of the file that holds the objects


def read(path: Path, hints: Hints) -> Record:
    """Read the requested or only array, with the lists that may label it."""
    limit = limits.MATLAB_STACK_BYTES if hints.stack else hints.limit
    check_file(path, limit)
    with path.open("rb") as file:
        if file.read(20).startswith(_OF_OCTAVE):
            raise InputError("This is Octave's own format. Save the file there with `save -v7`.")
    with explaining_damage():
        variables = dict(_flattened(_plain(_load(path, limit))))
        return choose_array(variables | _dsi_studio_names(variables), hints)


class MatlabWriter(StackWriter):
    """A file of version 5, with the scans on the last axis and the labels as cells."""

    suffix = ".mat"
    most_bytes = limits.MATLAB_VARIABLE_BYTES - 2**7  # less the header of the variable

    def write(self, matrices: MatrixSource, path: Path) -> None:
        """Write the labels, and then the matrices one at a time, which SciPy would hold twice."""
        shape = (len(self.regions), len(self.regions), len(self.scans))
        size = 8 * math.prod(shape)
        with path.open("wb") as file:
            file.write(_DESCRIPTION + bytes(8) + struct.pack("HH", 0x100, 0x4D49))  # version, "MI"
            for name, labels in self.lists.items():
                file.write(_array(_CELL, (len(labels), 1), name, b"".join(map(_text, labels))))
            file.write(_array(_DOUBLE_CLASS, shape, STACK, struct.pack("II", _DOUBLE, size), size))
            for matrix in matrices():
                file.write(matrix.tobytes("F"))


def _element(code: int, content: bytes) -> bytes:
    return struct.pack("II", code, len(content)) + content + bytes(-len(content) % 8)


def _array(
    array_class: int, shape: tuple[int, ...], name: str, content: bytes, more: int = 0
) -> bytes:
    """Encode an array of version 5, of which `more` bytes may be written afterwards."""
    flags = _element(_UINT32, struct.pack("II", array_class, 0))
    sizes = _element(_INT32, struct.pack(f"{len(shape)}i", *shape))
    parts = flags + sizes + _element(_INT8, name.encode()) + content
    return struct.pack("II", _MATRIX, len(parts) + more) + parts


def _text(label: str) -> bytes:
    """Encode text with one unit for each character. In UTF-8, Octave would count its bytes."""
    code, unit = (_UTF16, "u2") if all(ord(each) < 2**16 for each in label) else (_UTF32, "u4")
    content = _element(code, np.array([*map(ord, label)], unit).tobytes())
    return _array(_TEXT, (int(bool(label)), len(label)), "", content)


def _load(path: Path, limit: int) -> dict[str, Any]:
    """Load the variables, once their headers show that together they are within the limit."""
    version, _ = io.matlab.matfile_version(path)
    if version == 2:  # 7.3
        return _load_hdf5(path, limit)
    if version == 0:  # 4, which has neither cells nor compression
        sizes = [8 * math.prod(map(int, shape)) for _, shape, _ in io.whosmat(path)]
        limits.check_unpacked(sum(sizes), limit)
    else:
        content = np.memmap(path, mode="r").data
        _measure(content[_HEADER_BYTES:], "<" if content[126:128] == b"IM" else ">", limit)
        if bytes(content[116:124]).strip(b" \0"):  # where the objects' contents begin
            names = list(import_matio().whosmat(path))
            return dict.fromkeys(names, UNREAD) | _load_objects(path, names)
    return {name: v for name, v in io.loadmat(path).items() if not name.startswith("__")}


def _load_hdf5(path: Path, limit: int) -> dict[str, Any]:
    """Load a file of version 7.3 as SciPy would. Its objects are measured, and left to mat-io."""
    size = 0

    def count(more: int) -> None:
        nonlocal size
        size += more
        limits.check_unpacked(size, limit)

    def content(item: Any, depth: int) -> Any:
        if isinstance(item, h5py.Group):
            if any(type(item.get(name, getlink=True)) is not h5py.HardLink for name in item):
                raise InputError("The file links to values that may be stored in another file.")
            names = [name for name in item if name != "#refs#"]  # Those are reached through cells.
            members = {name: value(item[name], depth + 1) for name in names}
            if "MATLAB_sparse" not in item.attrs:
                return members
            shape = (int(item.attrs["MATLAB_sparse"]), len(members["jc"]) - 1)
            count(8 * math.prod(shape))
            parts = (members.get("data", []), members.get("ir", []), members["jc"])
            return sparse.csc_array(parts, shape)
        if item.external or item.is_virtual:
            raise InputError(f"The variable {item.name!r} is stored in another file.")
        is_cell = h5py.check_ref_dtype(item.dtype)
        count((_MEMBER_BYTES if is_cell else max(8, item.dtype.itemsize)) * item.size)
        array = np.asarray(item[()]).T  # MATLAB stores the first axis fastest.
        if is_cell:
            cells = as_cells(value(file[each], depth + 1) for each in array.flat)
            return cells.reshape(array.shape)
        if array.dtype.names == ("real", "imag"):
            return array["real"] + 1j * array["imag"]
        if item.attrs.get("MATLAB_class") in (b"char", "char"):
            lines = np.atleast_2d(array).astype("<u2")
            count(_MEMBER_BYTES * len(lines))
            return np.array([line.tobytes().decode("utf-16-le", "replace") for line in lines])
        return array

    def value(item: Any, depth: int) -> Any:
        count(_LEAST_BYTES)
        limits.check(depth, limits.NESTING, "levels of cells and structures", "The file")
        loaded = content(item, depth)
        object_kind = item.attrs.get("MATLAB_object_decode")
        if object_kind == _FUNCTION_HANDLE or item.attrs.get("MATLAB_empty"):
            return np.empty(0)
        return loaded if object_kind is None else UNREAD

    with h5py.File(path, "r") as file:
        variables: dict[str, Any] = value(file, 0)
    variables.pop(_OBJECTS, None)
    return variables | _load_objects(path, [n for n, each in variables.items() if is_unread(each)])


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
        halves = (names[::2], names[1::2]) if len(names) > 1 else ([], [])
        return _load_objects(path, halves[0]) | _load_objects(path, halves[1])
    return {name: loaded[name] for name in names if name in loaded}


def _plain(value: Any) -> Any:
    """Turn what a library loaded into arrays and dictionaries, or `UNREAD` for another object.

    A structure array, or a cell of structures, becomes a dictionary with a cell for each field.
    """
    if isinstance(value, dict):
        return {name: _plain(each) for name, each in value.items()}
    if sparse.issparse(value):
        value = value.tocsc()
        value.check_format()  # SciPy would follow a damaged index out of the array.
        return value.toarray()
    if isinstance(value, pd.DataFrame):
        table = value if isinstance(value.index, pd.RangeIndex) else value.reset_index(names="Row")
        return {str(name): _plain(column.to_numpy(dtype=object)) for name, column in table.items()}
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
    limits.check(len(names) * cells.size, limits.LABELS, "fields", "A cell of structures")
    empty = np.empty(0)
    fields = {name: as_cells(each.get(name, empty) for each in structures) for name in names}
    return {name: _by_field(field.reshape(cells.shape)) for name, field in fields.items()}


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Yield the variables, with each field of a structure under a name like `results/z`."""
    for name, value in variables.items():
        if isinstance(value, dict):
            yield from _flattened(value, prefix + name + FIELD)
        else:
            yield prefix + name, value


def _dsi_studio_names(variables: Mapping[str, Any]) -> dict[str, Any]:
    """Decode DSI Studio's `name`, which holds the regions' names as bytes, one on each line."""
    packed = variables.get("name")
    has_matrix = any(name == "connectivity" or name.endswith("r2r") for name in variables)
    if not has_matrix or not isinstance(packed, np.ndarray):
        return {}
    text = str(packed.item()) if packed.size == 1 else ""
    if packed.dtype.kind in "iuf" and np.isin(packed, range(-128, 256)).all():
        text = packed.astype(np.int16).astype(np.uint8).tobytes().decode(errors="replace")
    names = text.rstrip("\0").splitlines()
    return {"name": as_cells(names)} if len(names) > 2 else {}


def _measure(content: memoryview, order: str, limit: int, depth: int = 0) -> int:
    """Add up the memory that the arrays of version 5 to 7 would take, and refuse too much.

    An array is an element that holds further ones: its class, shape, name, and values or members.
    """
    limits.check(depth, limits.NESTING + 1, "levels of cells and structures", "The file")
    size = 0
    for kind, body in _elements(content, order, limit):
        if kind == _COMPRESSED and not depth:
            inflater = zlib.decompressobj()
            plain = bytearray()
            for start in range(0, len(body), _CHUNK):
                plain += inflater.decompress(body[start : start + _CHUNK])
                limits.check_unpacked(size + len(plain), limit)
            size += max(len(plain), _measure(memoryview(plain), order, limit, 1))
        elif kind == _MATRIX and len(body):
            size += max(_declared_size(body, order, limit), _measure(body, order, limit, depth + 1))
        elif kind == _BYTES and body[:8] in _INNER_HEADERS:
            size += _measure(body[8:], order, limit, depth + 1)
        limits.check_unpacked(size, limit)
    return size


def _declared_size(array: memoryview, order: str, limit: int) -> int:
    """Compute from its header what an array would take, with 8 bytes for each number."""
    flags, shape, *others = (body for _, body in islice(_elements(array, order, limit), 6))
    array_class = struct.unpack_from(f"{order}I", flags)[0] & 0xFF
    if array_class == _OBJECT:
        return 0  # It only refers to its contents.
    size: int = abs(math.prod(np.frombuffer(shape[:256], f"{order}i4").tolist()))
    if array_class in (_STRUCTURE, _OLD_OBJECT):
        length, names = others[1:3] if array_class == _STRUCTURE else others[2:4]
        size *= max(1, len(names) // max(1, *struct.unpack_from(f"{order}i", length)))
    if array_class in (_CELL, _STRUCTURE, _OLD_OBJECT, _FUNCTION):
        return _MEMBER_BYTES * size
    return (4 if array_class == _TEXT else 8) * size


def _elements(content: memoryview, order: str, limit: int) -> Iterator[tuple[int, memoryview]]:
    """Yield the type and the bytes of each element. A tag before it gives its type and length."""
    while len(content) >= 8:
        kind, length = struct.unpack_from(f"{order}II", content)
        if not kind:
            return  # padding
        if short_length := kind >> 16:  # The bytes fit within the tag.
            yield kind & 0xFFFF, content[4 : 4 + short_length]
            length = 0
        else:
            limits.check_unpacked(length, limit)
            yield kind, content[8 : 8 + length]
        content = content[8 + length + (0 if kind == _COMPRESSED else -length % 8) :]
