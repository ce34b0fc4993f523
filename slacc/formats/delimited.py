"""Text files and workbooks."""

from pathlib import Path

from slacc.formats import grid
from slacc.formats.record import Hints, Record
from slacc.formats.text.number_parsing import is_numeric
from slacc.formats.text.splitting import read_cells
from slacc.formats.text.workbook import Rows


def claims(path: Path) -> bool:
    return True


def read(path: Path, hints: Hints) -> Record:
    return grid.read(read_cells(path, _count_numbers, hints.encoding))


def _count_numbers(rows: Rows) -> float:
    """Under the right separator, a late row is nearly all numbers."""
    cells = [cell for row in rows[-3:] for cell in row[1:12]]
    return sum(1 if is_numeric(cell) else -1 for cell in cells)
