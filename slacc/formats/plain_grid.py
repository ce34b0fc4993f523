"""The quick way through a clean grid of numbers. Whatever it doubts is left to `grid`."""

import re
import struct

import numpy as np
import orjson

from slacc._utils import Floats
from slacc.exceptions import InputError
from slacc.formats import edge_list, grid
from slacc.formats.record import Record, region_name
from slacc.formats.text.number_parsing import is_missing
from slacc.formats.text.splitting import split

_SAMPLE = 6  # rows that settle the layout
_QUOTED = re.compile(r'"([^"]*)"(.)')
_NOT_IN_NUMBERS = '"[{rs'  # with these, JSON would also take text, lists, true and false


def read(text: str, separator: str) -> Record | None:
    """What `grid.read` gives for the same text, or None."""
    lines = [line for line in text.split("\n") if line]
    if len(lines) < _SAMPLE:
        return None
    try:
        return _read(lines, separator)
    except (InputError, ValueError):
        return None


def _read(lines: list[str], separator: str) -> Record | None:
    top = split("\n".join(lines[:_SAMPLE]), separator)
    if len(top) < _SAMPLE or len(top[1]) <= edge_list.WIDEST:
        return None
    if (first := grid.plain_first_row(top)) is None:
        return None
    side, values = [], np.empty((len(lines), len(first)))
    width = len(first) - 1
    pack_into = struct.Struct(f"{width}d").pack_into  # much quicker than NumPy's assignment
    memory = values.data
    for row, line in enumerate(lines[1:], 1):
        label, rest = _first_cell(line, separator)
        numbers = _numbers(rest, separator)
        if not label or len(numbers) != width:
            return None
        side.append(label)
        try:
            pack_into(memory, 8 * (row * len(first) + 1), *numbers)
        except struct.error:  # a missing value
            values[row, 1:] = np.array(numbers, dtype=float)

    has_header, has_side = grid.labelling(first, top[1:], side)
    if not has_side:
        values[1:, 0] = _one_by_one(side)
    if not has_header:
        values[0, has_side:] = _one_by_one(first[has_side:])
        side = [first[0], *side]
    columns = [*map(region_name, first[has_side:])] if has_header else None
    rows = [*map(region_name, side)] if has_side else None
    return Record(np.ascontiguousarray(values[has_header:, has_side:]), columns, rows)


def _first_cell(line: str, separator: str) -> tuple[str, str]:
    if separator == " ":
        line = line.replace("\t", " ").strip()
    if (quoted := _QUOTED.match(line)) and quoted[2] == separator:
        return quoted[1].strip(), line[quoted.end() :]
    label, _, rest = line.partition(separator)
    if '"' in label:
        raise ValueError(label)
    return label.strip(), rest


def _numbers(text: str, separator: str) -> Floats | list[float | None]:
    """orjson rounds as `float` does, several times as fast."""
    if separator != "," and "," in text:
        raise ValueError("a decimal comma")
    text = text.replace(separator, ",")
    if separator == " " and (",," in text[:200] or text[:1] == ","):  # padded columns
        text = ",".join(filter(None, text.split(",")))
    if not any(map(text.__contains__, _NOT_IN_NUMBERS)):
        marked = text
        if "a" in text or "N" in text:
            for mark in ("n/a", "nan", "NaN", "NA"):
                marked = marked.replace(mark, "null")
        try:
            return orjson.loads(f"[{marked}]")
        except orjson.JSONDecodeError:  # such as inf, .5 or an empty cell
            pass
    return _one_by_one([cell for cell in text.split(",") if cell or separator != " "])


def _one_by_one(cells: list[str]) -> Floats:
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        return np.array(["nan" if is_missing(cell.strip()) else cell for cell in cells], float)
