"""Read what is special to DSI Studio's *.connectivity.mat and *.connectogram.txt files."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from slacc.formats import grid
from slacc.formats.record import Record
from slacc.formats.text import Rows

_NAMES = "name"
_CORNER = ["data", "data"]


def with_names_as_text(variables: Mapping[str, Any]) -> Mapping[str, Any]:
    """Decode the variable `name`, which holds the regions' names as bytes, one on each line."""
    packed = variables.get(_NAMES)
    has_matrix = any(name == "connectivity" or name.endswith("r2r") for name in variables)
    if not has_matrix or not isinstance(packed, np.ndarray):
        return variables
    if packed.dtype.kind == "U" and packed.size == 1:
        text = packed.item()
    elif packed.dtype.kind in "iuf" and np.isin(packed, range(-128, 256)).all():
        text = packed.astype(np.int16).astype(np.uint8).tobytes().decode(errors="replace")
    else:
        return variables
    names = text.rstrip("\0").splitlines()
    return {**variables, _NAMES: np.array(names, dtype=object)} if len(names) > 2 else variables


def is_connectogram(rows: Rows) -> bool:
    """Tell whether the rows begin with the two heading rows of a connectogram."""
    return sum(_is_heading(row) for row in rows[:8]) == 2


def read_connectogram(rows: Rows) -> Record:
    """Read the matrix and its names, without the row and the column of totals before them."""
    start = max(i for i, row in enumerate(rows[:8]) if _is_heading(row))
    header = ["", *rows[start][2:]]
    return grid.read([header, *(row[1:] or row for row in rows[start + 1 :])])


def _is_heading(row: list[str]) -> bool:
    return [cell.casefold() for cell in row[:2]] == _CORNER
