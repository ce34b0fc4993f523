"""Array types, and helpers for blocks of rows, memory, threads, repeated work and progress bars."""

import atexit
import ctypes
import gc
import os
import platform
from collections.abc import Callable, Collection, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Flags = NDArray[np.bool_]

_Result = TypeVar("_Result")

_WORTH_THREADS, _WORTH_THREADS_EACH = 2**23, 2**13  # edges of a study, and of one scan
_MOST_REMEMBERED = 2**24  # edges of a study, whose eigenvectors then take 270 MB
_remembered: list[dict[Any, Any]] = []  # It holds one table of results within `remembering`.


def blocks(count: int, width: int, least: int = 0) -> Iterator[slice]:
    """Cut `count` rows of `width` values into blocks, which keeps temporary arrays small.

    A block is a 32nd of the whole, but between 256 kB and 128 MB. Within those limits it has at
    least 16 rows, so that several threads can share it, and at least `least` values.
    """
    values = min(max(count * width // 32, 16 * width, 2**15, least), 2**24)
    step = max(1, values // max(width, 1))
    for start in range(0, count, step):
        yield slice(start, min(start + step, count))


def evenly_spaced(total: int, most: int) -> Integers:
    """Choose up to `most` of the indices below `total`."""
    count = min(total, most)
    return ((np.arange(count) + 0.5) * total / count).astype(int)


def tune_process() -> None:
    """Spend less time on managing memory, in a process that runs only slacc."""
    gc.set_threshold(20_000)  # The usual 700 would search all imported modules again and again.
    atexit.register(gc.freeze)  # A last collection of garbage would only delay the exit.
    if platform.libc_ver()[0] == "glibc":
        # The memory of temporary arrays is kept for the next, or the system would clear it anew.
        for name, option, size in (("MMAP", -3, 2**25), ("TRIM", -1, 2**28)):
            ctypes.CDLL(None).mallopt(option, size)
            os.environ[f"MALLOC_{name}_THRESHOLD_"] = str(size)  # for the workers


def one_thread() -> AbstractContextManager[Any]:
    """Limit BLAS to one thread within a `with` block."""
    return _blas().limit(limits=1)


def threads_for(edges: Floats) -> AbstractContextManager[Any]:
    """Work on the scans of a small study in one thread, since several would mostly wait."""
    is_small = edges.size <= _WORTH_THREADS and edges.shape[1] <= _WORTH_THREADS_EACH
    return one_thread() if is_small else nullcontext()


def thread_count() -> int:
    """Return the number of threads that BLAS is allowed to use."""
    return min((library.num_threads for library in _blas().lib_controllers), default=1)


def for_each(work: Callable[[Any], _Result], items: Collection[Any]) -> list[_Result]:
    """Call `work` on each item, in as many threads as BLAS is allowed to use.

    For many small matrices, one thread for each call is faster than several threads within a call.
    """
    if (threads := thread_count()) == 1:
        return [work(item) for item in items]
    with one_thread(), ThreadPoolExecutor(threads) as pool:
        return list((pool.map if len(items) > 1 else map)(work, items))


@contextmanager
def remembering(edges: Floats) -> Iterator[bool]:
    """Let `once` keep its results within a block, if the study of these `edges` is small.

    A fit needs each scan's decomposition more than once, and the splits need it again and again.
    """
    opens = not _remembered and edges.size <= _MOST_REMEMBERED
    if opens:
        _remembered.append({})
    try:
        yield bool(_remembered)
    finally:
        if opens:
            _remembered.clear()


def once(function: Callable[..., _Result], *arrays: NDArray[Any]) -> _Result:
    """Call a function of arrays, unless its result for equal arrays is remembered."""
    for results in _remembered:
        key = function, *(hash(each.tobytes()) for each in arrays)
        if key not in results:
            results[key] = function(*arrays)
        return results[key]
    return function(*arrays)


@contextmanager
def progress_bar(description: str, total: int | None, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that counts one step. Outside a terminal only the final count is printed."""
    if not show:
        yield lambda: None
        return
    from rich import console, progress

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.MofNCompleteColumn()
        if total
        else progress.TextColumn("iteration {task.completed}"),
        progress.TimeElapsedColumn(),
    )
    with progress.Progress(*columns, console=console.Console(stderr=True)) as bar:
        task = bar.add_task(description, total=total)
        yield lambda: bar.advance(task)


@cache
def _blas() -> Any:
    """Find the BLAS libraries once, since the search is slow."""
    return ThreadpoolController().select(user_api="blas")
