"""Memory-mapped arrays, and passes over them that keep the process's memory small.

Each function also accepts an ordinary array, so callers need not know where a study is held.
A block may be a view of the array, so it must be copied before it is changed.
"""

import io
import mmap
import os
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from slacc._files import atomic, writing_to
from slacc._utils import Floats, Integers, blocks, for_each

LARGE = 2**29  # A file with fewer bytes than this is treated as if it were in memory.
_UNNAMED = "nameless"  # stands for the name of a temporary file, which has none

BLOCK_VALUES = 2**21  # in a block of columns, which is 16 MB in float64
_CACHED = 2**17  # This many values stay in the processor's cache from one operation to the next.


def on_disk(array: Floats) -> bool:
    """Tell whether the array is a view of a large memory-mapped file."""
    return _mapping(array) is not None


def release(array: Floats) -> None:
    """Hand a mapped array's pages back to the file cache. Its values stay as they are."""
    mapping: Any = _mapping(array)
    if mapping is not None and hasattr(mmap, "MADV_DONTNEED"):
        mapping.base.madvise(mmap.MADV_DONTNEED)


def row_blocks(array: Floats, dtype: Any = None, least: int = 0) -> Iterator[tuple[slice, Floats]]:
    """Yield successive blocks of rows, each as a slice and a view, or a copy in another type."""
    for rows in blocks(len(array), array[:1].size, least):
        yield rows, np.asarray(array[rows], dtype)
        release(array)


def by_rows(
    convert: Callable[[slice, Floats], Any],
    array: Floats,
    dtype: Any = None,
    width: int | None = None,
) -> Floats:
    """Convert a few rows at a time, in threads, into an array that is on disk if `array` is.

    The result has the type and the width of `array`, unless others are given.
    """
    width = array.shape[1] if width is None else width
    result = scratch(array, (len(array), width), array.dtype if dtype is None else dtype)
    step = max(_CACHED // max(array[:1].size, 1), 1)

    def fill(start: int) -> None:
        rows = slice(start, min(start + step, part.stop))
        result[rows] = convert(rows, np.asarray(array[rows]))

    for part, _ in row_blocks(array):
        for_each(fill, range(part.start, part.stop, step))
        release(result)
    return result


def scratch(beside: Floats, shape: tuple[int, ...], dtype: DTypeLike) -> Floats:
    """Create an uninitialized array. If `beside` is on disk, it is in an unnamed file near that."""
    if (mapping := _mapping(beside)) is None:
        return np.empty(shape, dtype)
    near = Path(mapping.filename).parent if isinstance(mapping.filename, str | Path) else None
    folder = near if near and os.access(near, os.W_OK) else None
    place = f"A working file in {folder or tempfile.gettempdir()}"
    with writing_to(place), tempfile.TemporaryFile(dir=folder) as file:
        size = max(int(np.prod(shape)) * np.dtype(dtype).itemsize, 1)
        if hasattr(os, "posix_fallocate"):  # a full disk is then an error, and not a crash later
            os.posix_fallocate(file.fileno(), 0, size)
        array = np.memmap(file, dtype, "w+", shape=shape)
    array.filename = None if folder is None else str(folder / _UNNAMED)
    return array


def take_rows(array: Floats, rows: Any) -> Floats:
    """Return `array[rows]` for a mask, indices or a slice. The result is on disk if `array` is.

    A slice makes no copy, and neither does a mask that selects every row.
    """
    if getattr(rows, "dtype", None) == np.bool_ and rows.all():
        return array
    if isinstance(rows, slice) or not on_disk(array):
        return array[rows]
    return take(array, np.arange(len(array))[rows])


def npy_header(shape: tuple[int, ...], dtype: DTypeLike = float) -> bytes:
    """Return what a .npy file has before its numbers."""
    buffer = io.BytesIO()
    fields = {"descr": np.dtype(dtype).str, "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(buffer, fields)
    return buffer.getvalue()


def write_rows(array: Floats, path: Path) -> None:
    """Write an array as a .npy file, one block at a time."""
    with atomic(path) as partial, partial.open("wb") as file:
        file.write(npy_header(array.shape, array.dtype))
        for _, block in row_blocks(array):
            file.write(np.ascontiguousarray(block).data)


def mapped(path: Path) -> Floats:
    """Open a .npy file without loading it into memory."""
    return np.asarray(np.load(path, mmap_mode="r"))


def _mapping(array: Any) -> np.memmap | None:
    """Return the large, shared file mapping of which the array is a view, if there is one."""
    while isinstance(getattr(array, "base", None), np.ndarray):
        array = array.base
    shared = isinstance(array, np.memmap) and array.mode != "c"
    if not (shared and isinstance(array.base, mmap.mmap)):
        return None
    # A part of a large study stays on disk, and so does whatever is made from that part.
    return array if array.nbytes > LARGE or str(array.filename).endswith(_UNNAMED) else None


def edge_slices(*arrays: Floats) -> list[slice]:
    """Cut the columns, which these arrays share, into blocks."""
    n_scans = max(1, *map(len, arrays))
    # With narrower blocks, summing the scans' inner products would cost more than computing them.
    step = max(BLOCK_VALUES // n_scans, n_scans // 8, 1)
    count = arrays[0].shape[1]
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def read_edges(array: Floats, columns: slice | Integers, dtype: Any = None) -> Floats:
    """Return some columns of every row. Without a `dtype`, floats keep their type."""
    dtype = dtype or np.result_type(array, np.float32)
    if not on_disk(array):
        return np.asarray(array[:, columns], dtype)
    # The system maps far more than the columns that are read, so the pages are released often.
    return np.vstack([np.array(block[:, columns], dtype) for _, block in row_blocks(array)])


def edge_blocks(array: Floats) -> Iterator[Floats]:
    """Yield successive blocks of columns."""
    return (read_edges(array, columns) for columns in edge_slices(array))


def each_scan(array: Floats) -> Iterator[Floats]:
    """Yield the rows one at a time."""
    return (scan for _, block in row_blocks(array) for scan in block)


def for_each_edge(statistic: Callable[[Floats], Floats], array: Floats) -> Floats:
    """Compute a statistic whose last axis has an entry for each column, and join its blocks."""
    return np.concatenate([statistic(block) for block in edge_blocks(array)], axis=-1)


def from_edge_blocks(parts: Iterable[Floats], like: Floats) -> Floats:
    """Join blocks of columns into an array with the shape of `like`, on disk if that is."""
    result = scratch(like, like.shape, like.dtype)
    start = 0
    for block in parts:
        columns = slice(start, start + block.shape[1])
        for rows, part in row_blocks(result):
            part[:, columns] = block[rows]
        start = columns.stop
    return result


def from_scans(
    scans: Iterable[Floats], beside: Floats, shape: tuple[int, ...], dtype: Any = None
) -> Floats:
    """Join rows into an array, by default of the type of `beside`, and on disk if that is."""
    result = scratch(beside, shape, dtype or beside.dtype)
    for row, scan in zip(each_scan(result), scans, strict=True):
        row[:] = scan
    return result


def take(array: Floats, rows: Integers, columns: Integers | slice = slice(None)) -> Floats:
    """Copy some columns of some rows, to disk if `array` is there."""
    taken = scratch(array, (len(rows), *array[:0, columns].shape[1:]), array.dtype)
    for part, block in row_blocks(taken):
        block[:] = array[rows[part]][:, columns]
        release(array)
    return taken


def mean_of(edges: Floats, has_missing: bool) -> Floats:
    """Return the mean of each edge, (p,), over the scans in which it is observed."""
    sums = np.zeros(edges.shape[1])
    counts = np.zeros(edges.shape[1])
    for _, block in row_blocks(edges):
        is_incomplete = has_missing and np.isnan(block).any()
        sums += (np.nansum if is_incomplete else np.sum)(block, axis=0, dtype=float)
        counts += (~np.isnan(block)).sum(axis=0) if is_incomplete else len(block)
    return sums / np.maximum(counts, 1)
