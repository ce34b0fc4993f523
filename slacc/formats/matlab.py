"""MATLAB's .mat files."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from slacc import limits
from slacc.formats.disk import check_file
from slacc.formats.record import Hints, Record
from slacc.formats.variables import FIELD, choose_array, explaining_damage


def claims(path: Path) -> bool:
    return path.suffix.lower() == ".mat"


def read(path: Path, hints: Hints) -> Record:
    check_file(path, hints.limit)
    with explaining_damage():
        variables = dict(_flattened(_load(path, hints.limit)))
    return choose_array(variables, hints)


def _load(path: Path, limit: int) -> dict[str, Any]:
    from scipy import io  # slow to import

    try:
        listing = io.whosmat(path)
    except NotImplementedError:  # version 7.3
        from slacc.formats.matlab_hdf5 import load_variables

        return load_variables(path, limit)
    for name, shape, _ in listing:
        limits.check(8 * int(np.prod(shape, dtype=float)), limit, "bytes", name)
    return {name: v for name, v in io.loadmat(path).items() if not name.startswith("__")}


def _flattened(variables: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """A structure's fields become variables, named like `results/z`."""
    from scipy import sparse

    for name, value in variables.items():
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            value = {field: value[field].item() for field in value.dtype.names}
        if isinstance(value, dict):
            yield from _flattened(value, prefix + name + FIELD)
        elif sparse.issparse(value):
            size = 8 * value.shape[0] * value.shape[1]
            limits.check(size, limits.FILE_BYTES, "bytes", prefix + name)
            yield prefix + name, value.toarray()
        else:
            yield prefix + name, value
