"""Spread many small dense problems over threads, which BLAS does badly within one."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from threadpoolctl import ThreadpoolController

_Result = TypeVar("_Result")


@cache
def _blas() -> Any:
    return ThreadpoolController().select(user_api="blas")


def for_each(work: Callable[[int], _Result], indices: range) -> list[_Result]:
    """Call `work` on each index, with as many threads as BLAS is allowed, one for each call."""
    threads = min([len(indices), *(library.num_threads for library in _blas().lib_controllers)])
    with _blas().limit(limits=1):
        if threads <= 1 or not len(_blas()):
            return [work(index) for index in indices]
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(work, indices))
