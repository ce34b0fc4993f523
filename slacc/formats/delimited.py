"""Text files and workbooks. Their layouts can be told only from within, so they are chosen here."""

import re
from itertools import chain, islice
from pathlib import Path

from slacc.formats import afni, edge_list, giga_connectome, grid, plain_grid, wide_table
from slacc.formats.record import Hints, Record
from slacc.formats.text.number_parsing import is_numeric
from slacc.formats.text.splitting import each_row, read_text, separator_of
from slacc.formats.text.workbook import Rows


def claims(path: Path) -> bool:
    return True


def read(path: Path, hints: Hints) -> Record:
    record = _read(path, hints)
    return giga_connectome.read(record) if giga_connectome.claims(path, record) else record


def _read(path: Path, hints: Hints) -> Record:
    content = read_text(path, _count_numbers, hints.encoding, hints.limit)
    if isinstance(content, str):
        if afni.claims(path, content):
            return afni.read(path, content, hints)
        separator = separator_of(content, _count_numbers)
        if not hints.stack and (record := plain_grid.read(content, separator)):
            return record
        rows = each_row(content, separator)
    else:
        rows = iter(content)
    top = list(islice(rows, 8))
    if hints.stack and max(map(len, top), default=0) > edge_list.WIDEST:
        return wide_table.read(chain(top, rows), hints)  # too large to hold as cells
    cells = [*top, *rows]
    if edge_list.claims(cells, hints):
        return edge_list.read(cells, hints)
    if hints.stack:
        return wide_table.read(iter(cells), hints)
    return grid.read(cells, vector=bool(hints.edge_order))


def _count_numbers(rows: Rows) -> float:
    """Under the right separator, a late row is nearly all numbers, or a pair and a number."""
    late = rows[-3:]
    labels = [cell for row in late for cell in row[:12] if not is_numeric(cell.rstrip("}"))]
    if labels and all(any(is_numeric(cell.rstrip("}")) for cell in row) for row in late):
        if re.search("[\t;]", "".join(labels)):
            return 0.1  # cut at its decimal commas
        if len(labels) >= 2 * len(late):
            return 0.5
    return sum(1 if is_numeric(cell) else -1 for row in late for cell in row[1:12])
