"""Text files and workbooks. Their layouts can be told only from within, so they are chosen here."""

import re
from itertools import chain, islice
from pathlib import Path

from slacc import limits
from slacc.exceptions import InputError
from slacc.formats import afni, dsi_studio, edge_list, giga_connectome, grid, plain_grid, wide_table
from slacc.formats.record import Hints, Record
from slacc.formats.text.number_parsing import is_numeric
from slacc.formats.text.splitting import each_row, read_text, separator_of
from slacc.formats.text.workbook import Rows

_LARGE = 2**20  # characters, below which even a text beyond the limits is quickly read
_SLACK = 100  # rows or columns of titles, labels and remarks


def claims(path: Path) -> bool:
    return True


def read(path: Path, hints: Hints) -> Record:
    record = _read(path, hints)
    if not hints.stack:
        record = grid.lined_up(grid.without_totals(record))
    return giga_connectome.read(record) if giga_connectome.claims(path, record) else record


def _read(path: Path, hints: Hints) -> Record:
    content = read_text(path, _count_numbers, hints.encoding, hints.limit)
    if isinstance(content, str):
        if len(content) > _LARGE:
            _check_size(content, hints)
        if afni.claims(path, content):
            return afni.read(path, content, hints)
        separator = separator_of(content, _count_numbers)
        if afni.has_statistics(content[:300]):
            return afni.read_statistics(list(each_row(content, separator)), hints)
        if not hints.stack and (record := plain_grid.read(content, separator)):
            return record
        rows = each_row(content, separator)
    else:
        if afni.has_statistics("\n".join("\t".join(row[:9]) for row in content[:5])):
            return afni.read_statistics(content, hints)
        rows = iter(content)
    top = list(islice(rows, 8))
    if hints.stack and max(map(len, top), default=0) > edge_list.WIDEST:
        return wide_table.read(chain(top, rows), hints)  # too large to hold as cells
    cells = [*top, *rows]
    if dsi_studio.is_connectogram(cells):
        return dsi_studio.read_connectogram(cells)
    if edge_list.claims(cells, hints):
        return edge_list.read(cells, hints)
    if hints.stack:
        return wide_table.read(iter(cells), hints)
    return grid.read(cells)


def _check_size(text: str, hints: Hints) -> None:
    """Refuse a text whose shape no layout has, before its cells would fill the memory."""
    middle = len(text) // 2
    start = text.rfind("\n", 0, middle) + 1
    end = text.find("\n", middle) + 1 or len(text)
    line = text[start:end]
    separator = next((sign for sign in "\t;|," if sign in line), None)
    if separator:
        width = line.count(separator) + 1
    else:
        width = sum(1 for _ in islice(re.finditer(r"\S+", line), 2 * limits.LABELS))
    limits.check(width, limits.LABELS + _SLACK, "values or more", "one line of it")
    if width > edge_list.WIDEST and len(text) < 8 * _LARGE:
        return  # a grid of this size is quickly read, and checked afterwards
    lines = text.count("\n")
    cells = line.split(separator) if width <= edge_list.WIDEST else []
    may_list_edges = sum(not re.search(r"\d[.,]\d*[1-9]", c) or "e+" in c for c in cells) >= 2
    if hints.stack:
        most_lines = hints.limit // 32 if may_list_edges else limits.LABELS
    elif width <= 2 or may_list_edges:
        most_lines = limits.LABELS + _SLACK
    else:
        most_lines = 2 * limits.TIME_POINTS  # there may be blank lines, or AFNI's comments
    limits.check(lines, most_lines, "lines", "it")
    count = text.count(separator) + lines if separator else width * lines
    limits.check(count, hints.limit // 8, "values", "it")
    has_blocks = "#" in text
    if not (hints.stack or has_blocks) and min(lines // 2, width) > limits.REGIONS + _SLACK:
        raise InputError(
            f"it has {lines:,} lines of {width:,} values; the limit is {limits.REGIONS:,} regions"
        )


def _has_number(row: list[str]) -> bool:
    return any(is_numeric(cell.rstrip("}")) for cell in row[:40])


def _count_numbers(rows: Rows) -> float:
    """Under the right separator, a late row is nearly all numbers, or a pair and a number."""
    late = rows[-3:]
    if not all(map(_has_number, late)):  # a weight that is no number must not decide
        late = [row for row in rows[-12:] if _has_number(row)][-3:] or late
    labels = [cell for row in late for cell in row[:12] if not is_numeric(cell.rstrip("}"))]
    if labels and all(map(_has_number, late)):
        if re.search("[\t;]", "".join(labels)):
            return 0.1  # cut at its decimal commas
        if len(labels) >= 2 * len(late):
            return 0.5
    return sum(1 if is_numeric(cell) else -1 for row in late for cell in row[1:12])
