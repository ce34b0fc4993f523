"""Cells that hold a grid of numbers, with or without labels and titles."""

import re
from collections import Counter

import numpy as np

from slacc.arrays import Floats
from slacc.errors import InputError
from slacc.formats.record import Record, region_name
from slacc.formats.text.number_parsing import decimal_mark, is_missing, is_numeric, to_number
from slacc.formats.text.workbook import Rows

# Headings of a first column that counts or names the rows.
_CORNERS = {"", "unnamed: 0", "index", "time", "timepoint", "volume", "node", "region", "roi"}
_LOOKAHEAD = 30  # rows


def read(rows: Rows, vector: bool = False) -> Record:
    """With `vector`, one row of numbers will do."""
    if vector and len(rows) == 1:
        return Record(numbers(rows, None)[0])
    rows = rectangle(rows)
    first, body = rows[0], rows[1:]
    has_header, has_side = labelling(first, body, [row[0] for row in body])
    data = body if has_header else rows
    columns = [region_name(cell) for cell in first[has_side:]] if has_header else None
    labels = [region_name(row[0]) for row in data] if has_side else None
    return Record(numbers([row[has_side:] for row in data], columns), columns, labels)


def labelling(first: list[str], body: Rows, side: list[str]) -> tuple[bool, bool]:
    """Whether the first row holds labels, and the first column. Five rows of `body` will do."""
    has_header = is_header(first, body)
    return has_header, _are_labels(side) or (
        has_header and (is_corner(first[0]) or side == first[1:])
    )


def is_plain(top: Rows) -> bool:
    """Whether these first rows rule out a title, a margin and labels at the end."""
    fitted, last = rectangle(top), top[1][-1]
    return fitted[1:] == top[1:] and bool(top[1][0] and last) and last != top[0][0]


def is_header(first: list[str], body: Rows) -> bool:
    return _are_text(first[1:] or first) or _are_numeric_labels(first[1:], body)


def is_corner(cell: str) -> bool:
    return cell.lower() in _CORNERS


def without_titles(rows: Rows) -> Rows:
    start = 0
    while start + 1 < len(rows) and _is_title(rows[start], rows[start + 1 : start + _LOOKAHEAD]):
        start += 1
    return rows[start:]


def rectangle(rows: Rows) -> Rows:
    """Drop titles, comments and empty margins, and see that the rest has one width."""
    rows = without_titles(rows)
    while len(rows) > 1 and is_remark(rows[-1]) and len(rows[-1]) < len(rows[0]):
        rows = rows[:-1]
    if len(rows) < 2:
        raise InputError("it holds fewer than two rows of numbers")
    while all(row and not row[-1] for row in rows[1:]) and len(rows[1]) > 1:
        if len(rows[0]) == len(rows[1]) and rows[0][-1]:
            break  # a named column without values
        rows = [row[:-1] if not row[-1] else row for row in rows]
    while all(len(row) > 1 and not row[0] for row in rows):
        rows = [row[1:] for row in rows]
    width = Counter(map(len, rows[1:])).most_common(1)[0][0]
    if _ends_in_labels(rows, width):
        rows = [[row[-1], *row[:-1]] if len(row) == width else row for row in rows]
    if len(rows[0]) == width - 1:
        rows = [["", *rows[0]], *rows[1:]]  # R leaves out the corner
    elif len(rows[0]) == width + 1 and rows[0][0] == "#":
        rows = [rows[0][1:], *rows[1:]]  # NumPy's savetxt comments its header out
    for number, row in enumerate(rows, 1):
        if len(row) != width:
            raise InputError(
                f"row {number} has {len(row)} values where most have {width}; is it cut short?"
            )
    return rows


def _ends_in_labels(rows: Rows, width: int) -> bool:
    first, last = ([row[end] for row in rows[1:]] for end in (0, -1))
    if _are_labels(first) or first == rows[0][1 - width :]:
        return False
    return _are_labels(last) or (len(set(last)) > 2 and last == rows[0][: width - 1])


def _are_labels(column: list[str]) -> bool:
    return _are_text(column) and not re.match(r"[+-]?\d+[.,]\d", column[0])


def _are_text(cells: list[str]) -> bool:
    return sum(not is_numeric(cell) for cell in cells[:_LOOKAHEAD]) > len(cells[:_LOOKAHEAD]) / 2


def is_remark(row: list[str]) -> bool:
    return not any(cell and is_numeric(cell) for cell in row[1:]) and not is_numeric(row[0])


def _is_title(row: list[str], following: Rows) -> bool:
    """A line of text that is much shorter than the rows below it."""
    if row[0] and is_numeric(row[0]):
        return False
    width = max(len(other) for other in following)
    filled = sum(map(bool, row))
    above_header = not any(map(is_numeric, following[0][1:3]))
    alone = filled == 1 and bool(row[0]) and (above_header or len(row) > 2)
    return alone or (len(row) < width - 1 and sum(map(is_numeric, row)) <= len(row) / 2)


def _are_numeric_labels(cells: list[str], body: Rows) -> bool:
    """A header such as `0 1 2`: distinct whole numbers that count up, or stand above decimals."""
    if len(set(cells)) < max(len(cells), 2) or not all(re.fullmatch(r"\d+", c) for c in cells):
        return False
    counting = int(cells[0]) <= 2 and (np.diff([int(cell) for cell in cells]) == 1).all()
    below = [cell for row in body[:5] for cell in row[1:] if not is_missing(cell)]
    return bool(counting) or not all(re.fullmatch(r"[+-]?\d+", cell) for cell in below)


def numbers(cells: Rows, columns: list[str] | None, first_row: int = 1) -> Floats:
    try:
        return np.array(cells, dtype=float)
    except ValueError:
        mark = decimal_mark(cell for row in cells for cell in row)
    values = np.empty((len(cells), len(cells[0])))
    for i, row in enumerate(cells):
        for j, cell in enumerate(row):
            if (number := _number(cell, mark)) is None:
                column = repr(columns[j]) if columns else j + 1
                place = f"data row {i + first_row}, column {column}"
                raise InputError(f"{cell!r} in {place} is not a number")
            values[i, j] = number
    return values


def _number(cell: str, mark: str | None) -> float | None:
    """`to_number`, with a shortcut for the plain case, which is nearly every cell."""
    if mark != "," or "." not in cell:
        try:
            return float(cell.replace(",", ".") if mark == "," else cell)
        except ValueError:
            pass
    return to_number(cell, mark)
