"""A table with a row for each subject and a column for each edge, or the other way round."""

import re
from collections.abc import Iterator
from itertools import chain, compress, islice

import numpy as np

from slacc.exceptions import InputError
from slacc.formats import grid
from slacc.formats.record import Hints, Record, region_name, role_of
from slacc.formats.text.number_parsing import is_missing, is_numeric

_SAMPLE = 12  # rows
# What a spreadsheet may show for a number. Its column is an edge, and the cell gets a message.
_FROM_SPREADSHEET = re.compile(r"\(\d*[.,]\d+\)|\d*[.,]\d+-|#(DIV/0|VALUE|NUM|REF)!")


def read(rows: Iterator[list[str]], hints: Hints) -> Record:
    """Columns of ids or of text are set apart as labels. Rows are converted as they come."""
    top = grid.without_titles(list(islice(rows, _SAMPLE)))
    if len(top) < 2:
        return grid.read(top)
    if len({len(row) for row in top[1:]}) == 1 and not any(row[-1] for row in top):
        top = [row[:-1] for row in top]  # a separator ends each line
    if len(top[0]) == len(top[1]) - 1:
        top[0] = ["", *top[0]]  # R leaves out the corner
    elif len(top[0]) == len(top[1]) + 1 and top[0][0] == "#":
        top[0] = top[0][1:]
    headed = bool(role_of(top[0][0], hints)) or grid.is_header(top[0], top[1:])
    header = top.pop(0) if headed else [""] * len(top[0])
    sample = [row for row in top if len(row) == len(header)]
    columns = list(zip(*sample, strict=True)) or [()] * len(header)
    apart = {
        i
        for i, name in enumerate(header)
        if role_of(name, hints) or _is_text(columns[i]) or (headed and grid.is_corner(name))
    }
    numeric = [i for i in range(len(header)) if i not in apart]
    is_number = [i not in apart for i in range(len(header))]
    names = [region_name(header[i]) for i in numeric] if headed else None

    labels: dict[int, list[str]] = {i: [] for i in sorted(apart)}
    values = []
    for number, row in enumerate(
        (row for row in chain(top, rows) if row[: len(header)] != header), 1
    ):
        if grid.is_remark(row) and sum(map(bool, row)) == 1 and len(row) < len(header):
            continue
        if len(row) < len(header) or any(row[len(header) :]):
            raise InputError(
                f"data row {number} has {len(row)} values where {len(header)} are expected; "
                "is it cut short?"
            )
        values.append(grid.numbers([list(compress(row, is_number))], names, number)[0])
        for i, cells in labels.items():
            cells.append(row[i])
    named = {header[i] or f"column {i + 1}": cells for i, cells in labels.items()}
    return Record(np.array(values), names, labels=named)


def _is_text(cells: tuple[str, ...]) -> bool:
    if cells and cells[0][-1:].isdigit() and is_numeric(cells[0]):
        return False  # nearly every column
    filled = [cell for cell in cells if not is_missing(cell)]
    if filled and (is_numeric(filled[0]) or _FROM_SPREADSHEET.fullmatch(filled[0])):
        return False
    return sum(not is_numeric(cell) for cell in filled) > len(filled) / 2
