"""Pass over an array of scans by edges in blocks, so that no step needs a whole copy of it.

The array may be float32 or float64, and in memory or on disk. Each block is float64, and must not
be changed, because it may be a view of the array.
"""

from collections.abc import Callable, Iterable, Iterator

import numpy as np
from numpy.typing import DTypeLike

from slacc._storage import on_disk, release, row_blocks, scratch
from slacc._utils import Floats, Integers, blocks

BLOCK_VALUES = 2**21  # 16 MB


def edge_slices(*arrays: Floats) -> list[slice]:
    """Cut the columns, which these arrays share, into blocks."""
    n_scans = max(1, *map(len, arrays))
    # With narrower blocks, summing the scans' inner products would cost more than computing them.
    step = max(BLOCK_VALUES // n_scans, n_scans // 8, 1)
    count = arrays[0].shape[1]
    return [slice(start, min(start + step, count)) for start in range(0, max(count, 1), step)]


def read_edges(array: Floats, columns: slice | Integers) -> Floats:
    """Return some columns of every row."""
    if not on_disk(array):
        return np.asarray(array[:, columns], float)
    # The system maps far more than the columns that are read, so the pages are released often.
    return np.vstack([block[:, columns].astype(float) for _, block in row_blocks(array)])


def edge_blocks(array: Floats) -> Iterator[Floats]:
    """Yield successive blocks of columns."""
    return (read_edges(array, columns) for columns in edge_slices(array))


def each_scan(array: Floats) -> Iterator[Floats]:
    """Yield the rows one at a time."""
    return (scan for _, block in row_blocks(array, float) for scan in block)


def for_each_edge(statistic: Callable[[Floats], Floats], array: Floats) -> Floats:
    """Compute a statistic whose last axis has an entry for each column, and join its blocks."""
    return np.concatenate([statistic(block) for block in edge_blocks(array)], axis=-1)


def from_edge_blocks(parts: Iterable[Floats], like: Floats) -> Floats:
    """Join blocks of columns into an array with the shape of `like`, on disk if that is."""
    result = scratch(like, like.shape, float)
    start = 0
    for block in parts:
        columns = slice(start, start + block.shape[1])
        for rows, part in row_blocks(result):
            part[:, columns] = block[rows]
        start = columns.stop
    return result


def from_scans(
    scans: Iterable[Floats], beside: Floats, shape: tuple[int, ...], dtype: DTypeLike = float
) -> Floats:
    """Join rows into an array, which is on disk if `beside` is."""
    result = scratch(beside, shape, dtype)
    ends = {rows.stop - 1 for rows in blocks(len(result), result[:1].size)}
    for row, scan in zip(range(len(result)), scans, strict=True):
        result[row] = scan
        if row in ends:
            release(result)
    return result


def take(array: Floats, rows: Integers, columns: Integers) -> Floats:
    """Copy some columns of some rows, to disk if `array` is there."""
    taken = scratch(array, (len(rows), len(columns)), array.dtype)
    for part, block in row_blocks(taken):
        block[:] = array[rows[part]].take(columns, axis=1)
        release(array)
    return taken
