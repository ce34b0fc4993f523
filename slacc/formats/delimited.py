"""Read the numbers and their labels from delimited text or a workbook.

Such a file may hold a matrix, a time series, a vector, or a table with the edges of all scans.
Each is a grid, which may have titles and a header above it, and columns of text. Edge lists and
AFNI's files are known by their content, and passed to their own modules.
"""

import re
import struct
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache
from itertools import chain, compress, islice
from pathlib import Path
from statistics import mode

import numpy as np
import orjson

from slacc import limits
from slacc._utils import Floats
from slacc.checking import flag, holding
from slacc.exceptions import InputError, listed
from slacc.formats import afni, edge_list
from slacc.formats.record import NO_HINTS, Hints, Record, region_name, role_of
from slacc.formats.tables import (
    Rows,
    aligned,
    check_width,
    each_row,
    is_missing,
    is_numeric,
    lines_of,
    numbers,
    read_text,
    separator_of,
)

# Headings of a first column that counts or names the rows.
_CORNERS = {"", "unnamed: 0", "index", "time", "timepoint", "volume", "node", "region", "roi"}
_REMARKS = {"remark", "remarks", "note", "notes", "comment", "comments"}
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_CONNECTOGRAM = ["data", "data"]  # begins the two rows of headings that DSI Studio writes
# The start of a number, also of a damaged one such as #DIV/0!, (0.5) or 0.5 L.
_NUMBER = re.compile(r"\(?[+-]?\d*[.,]\d|\(?-?\d+[+-][\d.]+[ij]|#(DIV/0|VALUE|NUM|REF|NAME)")

_SAMPLE = 30  # rows or cells, from which the layout is found
_BLOCK = 2**16  # cells that are converted at once
_QUICK_SAMPLE = 5  # lines of a clean file
_QUOTED = re.compile(r'"([^"]*)"(.)')
_NOT_IN_NUMBERS = '"[{rs'  # with these, JSON would also take text, lists, true and false


def read(path: Path, hints: Hints) -> Record:
    """Read a text file or a workbook, in whichever layout it has."""
    most_lines = hints.limit // 32 if hints.stack else limits.LINES
    content = read_text(path, hints.encoding, hints.limit, most_lines, _has_numbers)
    separator = None
    if isinstance(content, str):
        separator = separator_of(content)
        if len(content) > hints.limit // 8:  # Spaces may pad the cells, so only some end a value.
            ends = [f"{digit} " for digit in range(10)] if separator == " " else [separator]
            limits.check(sum(map(content.count, ends)), hints.limit // 8, "values", "The file")
        if ".netts" in path.suffixes or ("#" in content and afni.has_blocks(content)):
            return afni.read(path, content, hints)
        if not hints.stack and (record := read_quickly(content, separator)):
            return _without_totals(record)
    rows = each_row(content, separator)
    top = [*islice(rows, 8)]
    rows = chain(top, rows)
    if afni.STATISTICS.search("\n".join("\t".join(row[:9]) for row in top)):
        return afni.read_statistics([*rows], hints)
    headings = [i for i, row in enumerate(top) if [*map(str.casefold, row[:2])] == _CONNECTOGRAM]
    if len(headings) == 2:  # A row and a column of totals stand before the names.
        header, *body = islice(rows, headings[1], None)
        return read_grid([["", *header[2:]], *(row[1:] or row for row in body)])
    if hints.stack and max(map(len, top), default=0) > edge_list.WIDEST:
        return read_grid(rows, hints)  # It is too large to hold as cells.
    cells = [*rows]
    if record := edge_list.read(cells, hints):
        return record
    return read_grid(cells, hints) if hints.stack else _without_totals(read_grid(cells))


def read_grid(rows: Iterable[list[str]], hints: Hints = NO_HINTS) -> Record:
    """Read the columns of numbers, a few rows at a time. Those of text are labels or remarks."""
    rows = iter(rows)
    header, top = _header_and_body([*islice(rows, _SAMPLE)] if hints.stack else [*rows], hints)
    width = len(header or top[0])
    limits.check(width, limits.LINES, "values", "One line of the file")
    limits.check(len(top) if width > 2 else 0, 2 * limits.TIME_POINTS, "lines", "The file")
    names = header or [""] * width
    whole = [row for row in top if len(row) >= width]
    # A spreadsheet or a last separator leaves empty columns at either end.
    used = [i for i, name in enumerate(names) if name or any(row[i] for row in whole)] or [0]
    inner = range(used[0], used[-1] + 1)
    texts = [i for i in inner if _holds_text(i, inner, names, whole, hints)]
    cells: dict[int, list[str]] = {i: [] for i in texts}
    is_number = [i in inner and i not in cells for i in range(width)]
    columns = header and [*map(region_name, compress(header, is_number))]

    blocks: list[Floats] = []
    body = _of_one_width(chain(top, rows), names)
    while block := [*islice(body, 1 + _BLOCK // width)]:
        for i, column in cells.items():
            column += (row[i] for row in block)
        block = [[*compress(row, is_number)] for row in block]
        blocks.append(numbers(block, columns, 1 + sum(map(len, blocks)), whole))
    if not (blocks and any(is_number)):
        raise InputError(f"The file holds no rows of numbers. One row begins {listed(top[0], 3)}.")
    values = np.vstack(blocks)
    if hints.stack:
        labels = {names[i] or f"column {i + 1}": column for i, column in cells.items()}
        return Record(values, columns, labels=labels)

    unmarked = [i for i in texts if names[i].casefold() not in _REMARKS and any(cells[i])]
    distinct = [i for i in unmarked if len(set(cells[i]) - {""}) == len(values)]
    leading = [i for i in unmarked if not any(is_number[:i])]
    naming = next(iter(distinct + leading), None)
    ignored = [names[i] or i + 1 for i in unmarked if i != naming]
    # In a series, a column of text could be a region that was lost.
    if ignored and len(values) != sum(is_number):
        flag("reading", f"The column {listed(ignored)} holds text and no numbers, and is ignored.")
    row_names = None if naming is None else [*map(region_name, cells[naming])]
    return Record(values, columns, row_names)


def read_quickly(text: str, separator: str) -> Record | None:
    """Read a clean grid several times faster than `read_grid`, or return None if it is not clean.

    That function reads the first lines, and the others must have the same layout.
    """
    lines = [*lines_of(text)]
    with suppress(ValueError), holding():  # `read_grid` says what is wrong.
        rows = [*each_row("\n".join(lines[:_QUICK_SAMPLE]), separator)]
        if len(rows) < _QUICK_SAMPLE or len(rows[1]) <= edge_list.WIDEST:
            return None
        if afni.STATISTICS.search("\t".join(rows[0][:9])):
            return None
        top = read_grid(rows)
        lines = lines[top.columns is not None :]
        width = top.values.shape[1]
        values = np.empty((len(lines), width))
        pack_into = struct.Struct(f"{width}d").pack_into  # much quicker than NumPy's assignment
        buffer = values.data
        labels = []
        for row, line in enumerate(lines):
            if separator == " ":
                line = line.replace("\t", " ").strip()
            if top.rows and (quoted := _QUOTED.match(line)) and quoted[2] == separator:
                labels.append(quoted[1].strip())
                line = line[quoted.end() :]
            elif top.rows:
                label, _, line = line.partition(separator)
                labels.append(label.strip())
            if len(parsed := _parse_line(line, separator)) != width:
                return None
            try:
                pack_into(buffer, 8 * row * width, *parsed)
            except struct.error:  # a missing value
                values[row] = np.array(parsed, dtype=float)
        is_plain = all(labels) and '"' not in "".join(labels)
        if is_plain and np.array_equal(values[: len(top.values)], top.values, equal_nan=True):
            return Record(values, top.columns, [*map(region_name, labels)] or None)
    return None


def _parse_line(text: str, separator: str) -> list[float | None]:
    """Parse a line of numbers with orjson, which rounds as `float` does and is faster."""
    if separator != "," and "," in text:
        raise ValueError("a decimal comma")
    text = text.replace(separator, ",")
    if separator == " " and (",," in text[:200] or text[:1] == ","):  # padded columns
        text = ",".join(filter(None, text.split(",")))
    if not any(map(text.__contains__, _NOT_IN_NUMBERS)):
        for mark in ("n/a", "nan", "NaN", "NA") if "a" in text or "N" in text else ():
            text = text.replace(mark, "null")
        with suppress(orjson.JSONDecodeError):  # such as inf, .5 or an empty cell
            parsed: list[float | None] = orjson.loads(f"[{text}]")
            return parsed
    if not text.strip(", "):
        raise ValueError("a blank row")
    return [np.nan if is_missing(cell) else float(cell) for cell in text.split(",")]


def _header_and_body(rows: Rows, hints: Hints) -> tuple[list[str] | None, Rows]:
    """Find the header, if there is one, and the rows below it. Titles may stand above both."""
    if not rows:
        raise InputError("The file is empty.")
    lengths = [len(row) for row in rows[:_SAMPLE] if _has_numbers(row)] or [len(rows[-1])]
    width = mode(reversed(lengths))
    data = (i for i, row in enumerate(rows) if len(row) >= width or _is_number(row[0]))
    start = next((i for i in data if _has_numbers(rows[i])), len(rows) - 1)
    filled = sum(map(any, zip(*rows[start : start + _SAMPLE], strict=False)))
    least = max(filled - 2, (filled + 1) // 2)  # The columns of labels may have no heading.
    above = [row for row in rows[:start] if len(row) >= width - 1 and sum(map(bool, row)) >= least]
    is_numbered = _are_numeric_labels(rows[start : start + 6]) and len(rows) > start + 1
    if above:  # Of several rows of headings, the header is the one that tells most columns apart.
        header = max(reversed(above), key=lambda row: len(set(row)))
        names = {name for name in header if name.casefold() not in _CORNERS}
        # A region without values, and so without numbers, is no heading.
        below = (i for i in range(rows.index(header) + 1, start + 1) if names & {*rows[i]})
        start = next(below, start + (is_numbered and width > 5))  # Label values may follow names.
    elif is_numbered or (role_of(rows[start][0], hints) and len(rows) > start + 1):
        header = rows[start]
        start += 1
    else:
        return None, rows[start:]
    header = aligned(header, width)
    while len(header) > width and header[-1].casefold() not in _REMARKS:
        if header.pop():
            check_width(rows[start], len(header) + 1, "Data row 1")
    return header, rows[start:]


def _of_one_width(rows: Iterable[list[str]], names: list[str]) -> Iterator[list[str]]:
    """Yield the rows that have a cell for each name. Only a footnote or a remark may lack any."""
    width = len(names)
    for number, row in enumerate(rows, 1):
        if len(row) == width - 1 and names[-1].casefold() in _REMARKS:
            yield [*row, ""]
        elif len(row) >= width and not any(row[width:]):
            yield row
        elif len(row) > width or any(map(_is_number, row)):
            check_width(row, width, f"Data row {number}")


def _are_numeric_labels(rows: Rows) -> bool:
    """Tell whether the first row has label values, which differ from the numbers below."""
    cells = [cell for cell in rows[0][1:] if cell]
    if not cells or not cells[len(cells) // 2].isdecimal():
        return False
    cells = [cell for cell in cells if _is_number(cell)]
    if len(set(cells)) < max(len(cells), 2) or not all(map(str.isdecimal, cells)):
        return False
    labels = np.array([float(cell) for cell in cells])  # int() refuses thousands of digits
    below = (cell for row in rows[1:] for cell in row[1:] if not is_missing(cell))
    is_counting = labels[0] <= 2 and bool((np.diff(labels) == 1).all())
    # The first row of counts repeats their first column too, but its corner is like their diagonal.
    has_corner = len(rows) > 3 and not rows[0][0].isdecimal() and "".join(rows[1][1:2]).isdecimal()
    is_repeated = has_corner and [row[0] for row in rows[1:]] == cells[: len(rows) - 1]
    return (
        is_counting
        or is_repeated
        or any(_is_number(c) and not c.lstrip("+-").isdecimal() for c in below)
    )


def _holds_text(i: int, inner: range, names: list[str], rows: Rows, hints: Hints) -> bool:
    """Tell whether one of the `inner` columns holds labels or remarks, by its heading or cells."""
    name = names[i].casefold()
    is_corner = i == inner[0] and name in _CORNERS and any(names[i + 1 : i + 2])
    if is_corner or name in _REMARKS or (hints.stack and role_of(name, hints)):
        return True
    is_outer = i in (inner[0], inner[-1])
    if rows and (_NUMBER.match(rows[0][i]) or (rows[0][i].isdecimal() and not is_outer)):
        return False  # nearly every column
    cells = [*islice((row[i] for row in rows if not is_missing(row[i])), _SAMPLE)]
    if is_outer and len(cells) > 2 and cells == names[inner[0] + (i == inner[0]) :][: len(cells)]:
        return True  # label values, which repeat the header
    return sum(map(_is_number, cells)) < len(cells) / 2


def _has_numbers(row: list[str]) -> bool:
    """Tell whether numbers fill at least half of a row's first cells."""
    cells = [*islice(filter(None, row), _SAMPLE)]
    return sum(map(_is_number, cells)) >= len(cells) / 2


@lru_cache(2**12)  # Every file has the same labels.
def _is_number(cell: str) -> bool:
    """Tell whether a cell stands for a number, which may be missing or damaged."""
    return bool(_NUMBER.match(cell)) or is_numeric(cell)


def _without_totals(record: Record) -> Record:
    """Drop a last row of totals, which would be taken for a time point."""
    values = record.values
    rows = record.rows
    if len(values) < 5 or values.shape[1] < 3 or len(values) == values.shape[1]:
        return record
    with np.errstate(all="ignore"):
        is_sum = (abs(values[:-1].sum(axis=0) - values[-1]) < 1e-3 * abs(values[-1])).all()
    if not (is_sum or (rows and rows[-1].casefold() in _SUMMARIES)):
        return record
    flag("reading", "The last row holds totals or means, and is ignored.")
    return replace(record, values=values[:-1], rows=rows and rows[:-1])
