"""What the formats that hold named arrays share: finding the numbers, and their labels."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from slacc.errors import InputError, listed
from slacc.formats.record import Record, region_name


def choose_array(variables: Mapping[str, Any], wanted: str | None) -> Record:
    """The `wanted` 2D array or the only one, named by the only list of text that fits it."""
    arrays = {name: np.squeeze(value) for name, value in variables.items()}
    tables = [
        array
        for name, array in arrays.items()
        if array.ndim == 2 and array.dtype.kind in "biuf" and wanted in (None, name)
    ]
    if len(tables) != 1:
        found = listed(f"{name} {array.shape} {array.dtype}" for name, array in arrays.items())
        which = "exactly one 2D array" if wanted is None else f"{wanted!r} as a 2D array"
        raise InputError(f"it must hold {which} of real numbers, but holds {found}")
    (values,) = tables
    names = [
        [region_name(np.squeeze(item)) for item in array]
        for array in arrays.values()
        if array.shape == values.shape[1:] and array.dtype.kind in "OU"
    ]
    return Record(np.array(values, dtype=float), names[0] if len(names) == 1 else None)


@contextmanager
def explaining_damage(what: str = "array of numbers") -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # the libraries raise many kinds on a damaged file
        raise InputError(f"it is not a readable {what} ({error})") from None
