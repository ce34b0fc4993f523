"""Memory-mapped arrays, and passes over them that keep the process's memory small.

Each function also accepts an ordinary array, so callers need not know where a study is held.
"""

import mmap
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from slacc._files import atomic, writing_to
from slacc._utils import Floats, blocks

LARGE = 2**29  # A file with fewer bytes than this is treated as if it were in memory.
_UNNAMED = "nameless"  # stands for the name of a temporary file, which has none


def on_disk(array: Floats) -> bool:
    """Tell whether the array is a view of a large memory-mapped file."""
    return _mapping(array) is not None


def file_of(array: Floats) -> Path | None:
    """Return the file of an array that is on disk, if its place is known."""
    name = getattr(_mapping(array), "filename", None)
    return Path(name) if isinstance(name, str | Path) else None


def release(array: Floats) -> None:
    """Hand a mapped array's pages back to the file cache. Its values stay as they are."""
    mapping: Any = _mapping(array)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.base.madvise(mmap.MADV_DONTNEED)


def row_blocks(array: Floats, dtype: Any = None) -> Iterator[tuple[slice, Floats]]:
    """Yield successive blocks of rows, each as a slice and a view, or a copy in another type."""
    for rows in blocks(len(array), array[:1].size):
        yield rows, np.asarray(array[rows], dtype)
        release(array)


def by_rows(
    convert: Callable[[slice, Floats], Any],
    array: Floats,
    dtype: Any = None,
    width: int | None = None,
) -> Floats:
    """Convert each of the `row_blocks`, into an array that is on disk if `array` is.

    The result has the type and the width of `array`, unless others are given.
    """
    width = array.shape[1] if width is None else width
    result = scratch(array, (len(array), width), array.dtype if dtype is None else dtype)
    for rows, block in row_blocks(array):
        result[rows] = convert(rows, block)
        release(result)
    return result


def scratch(beside: Floats, shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """Create an uninitialized array, which is in a temporary file if `beside` is on disk."""
    if not on_disk(beside):
        return np.empty(shape, dtype)
    file = file_of(beside)
    folder = file.parent if file and os.access(file.parent, os.W_OK) else None
    return temporary(folder, shape, dtype)


def temporary(folder: Path | None, shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """Create an array in an unnamed file, which is deleted when the array is no longer used."""
    place = f"A working file in {folder or tempfile.gettempdir()}"
    with writing_to(place), tempfile.TemporaryFile(dir=folder) as file:
        size = max(int(np.prod(shape)) * np.dtype(dtype).itemsize, 1)
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error, and not a crash later
            os.posix_fallocate(file.fileno(), 0, size)
        array = np.memmap(file, dtype, "w+", shape=shape)
    array.filename = None if folder is None else str(folder / _UNNAMED)
    return array


def take_rows(array: Floats, rows: Any) -> Floats:
    """Return `array[rows]` for a mask or indices. The result is on disk if `array` is.

    A mask that selects every row makes no copy.
    """
    if getattr(rows, "dtype", None) == np.bool_ and rows.all():
        return array
    if not on_disk(array):
        return array[rows]
    indices = np.arange(len(array))[rows]
    taken = scratch(array, (len(indices), *array.shape[1:]), array.dtype)
    for part, block in row_blocks(taken):
        block[:] = array[indices[part]]
        release(array)
    return taken


def write_rows(array: Floats, path: Path) -> None:
    """Write an array as a .npy file, one block at a time."""
    header = {"descr": array.dtype.str, "fortran_order": False, "shape": array.shape}
    with atomic(path) as partial, partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for _, block in row_blocks(array):
            file.write(np.ascontiguousarray(block).data)


def _mapping(array: Any) -> np.memmap | None:
    """Return the large, shared file mapping of which the array is a view, if there is one."""
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    shared = isinstance(array, np.memmap) and array.mode != "c"
    if not (shared and isinstance(array.base, mmap.mmap)):
        return None
    # A part of a large study stays on disk, and so does whatever is made from that part.
    return array if array.nbytes > LARGE or str(array.filename).endswith(_UNNAMED) else None
