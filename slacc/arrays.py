"""Array types, and the row blocks that keep temporary arrays small."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]


def blocks(count: int, width: int) -> Iterator[slice]:
    """Cut `count` rows of `width` values into blocks of a 32nd each, between 256 kB and 128 MB.

    Within that a block has 16 rows or more, so that threads can share even a block of a block.
    """
    values = min(max(count * width // 32, 16 * width, 2**15), 2**24)
    step = max(1, values // max(width, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))
