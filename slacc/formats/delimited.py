"""Text files and workbooks. Their layouts can be told only from within, so they are chosen here."""

from pathlib import Path

from slacc.formats import afni, grid
from slacc.formats.record import Hints, Record
from slacc.formats.text.number_parsing import is_numeric
from slacc.formats.text.splitting import read_text, separator_of, split
from slacc.formats.text.workbook import Rows


def claims(path: Path) -> bool:
    return True


def read(path: Path, hints: Hints) -> Record:
    content = read_text(path, _count_numbers, hints.encoding)
    if isinstance(content, str):
        if afni.claims(path, content):
            return afni.read(path, content, hints)
        content = split(content, separator_of(content, _count_numbers))
    return grid.read(content)


def _count_numbers(rows: Rows) -> float:
    """Under the right separator, a late row is nearly all numbers."""
    cells = [cell for row in rows[-3:] for cell in row[1:12]]
    return sum(1 if is_numeric(cell) else -1 for cell in cells)
