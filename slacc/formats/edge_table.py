"""Write a table with a row for each scan and a column for each edge, and read it back by rows.

The table has no diagonal. For the kinds of value that have one of their own, such as covariances,
that is in a second table. The tables of other tools are left to `delimited`.
"""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._files import writing_to
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError
from slacc.formats import delimited
from slacc.formats.record import Hints, Record, region_name
from slacc.formats.tables import check_width, numbers, unescape
from slacc.formats.variables import as_cells
from slacc.formats.writers import MatrixSource, StackWriter, listed_regions, number_lines, text_line
from slacc.kinds import OWN_REPRESENTATION

DIAGONALS = "diagonals.tsv"
_JOIN = "__"  # R changes most other signs in a column's name.


def read(path: Path, hints: Hints) -> Record:
    """Find the rows of a table that slacc wrote. Each is parsed only when its scan is read."""
    regions = listed_regions(path.parent) if hints.stack and path.is_file() else []
    if not 2 <= len(regions) <= limits.REGIONS:
        return delimited.read(path, hints)
    edges = _edge_names(regions)
    rows = _rows(path)
    header: list[str] = []
    with suppress(InputError, StopIteration):  # Another program may have saved it again.
        header = [" ".join(unescape(name).splitlines()) for name in next(rows)[1]]
    if header[-len(edges) :] != edges or "site" not in header:
        return delimited.read(path, hints)
    keys = header[: header.index("site")]
    diagonals = {}
    if (beside := path.with_name(DIAGONALS)).is_file():
        diagonals = {tuple(row[: len(keys)]): row[len(keys) :] for _, row in _rows(beside)}
    scans = []
    labels: dict[str, list[str]] = {key: [] for key in keys}
    for number, (start, row) in enumerate(rows, 1):
        check_width(row, len(header), f"Data row {number}")
        # The diagonal of correlations is 1, and that of Fisher z is ignored.
        diagonal = np.full(len(regions), float(hints.input in (None, "correlation")))
        if diagonals or hints.input in OWN_REPRESENTATION:
            if len(cells := diagonals.get(tuple(row[: len(keys)]), [])) != len(regions):
                raise InputError(f"The diagonal of {row[0]!r} is missing from {DIAGONALS}.")
            diagonal = numbers([cells])[0]
        scans.append(_Row(path, start, number, edges, diagonal))
        for key, cell in zip(keys, row, strict=False):
            labels[key].append(region_name(cell))
    return Record(as_cells(scans), labels=labels | {"regions": regions})


class TableWriter(StackWriter):
    """The columns of the subjects table, and then the edges in the order (1,0), (2,0), (2,1)."""

    suffix = ".tsv"
    cell_bytes = 6  # half of the cells as text, and the working copy of the triangles
    lists_regions = True

    def other_files(self) -> list[str]:
        has_diagonals = self.kind in OWN_REPRESENTATION
        return [*super().other_files(), *([DIAGONALS] if has_diagonals else [])]

    def write(self, matrices: MatrixSource, path: Path) -> None:
        """Write the table of edges and, where they are needed, the diagonals beside it."""
        layout = Layout(len(self.regions))
        _write(self.scans, _edge_names(self.regions), map(layout.edges, matrices()), path)
        if DIAGONALS in self.other_files():
            diagonals = map(np.diagonal, matrices())
            _write(self.ids, self.regions, diagonals, path.with_name(DIAGONALS))


@dataclass(frozen=True)
class _Row:
    """A scan's row on disk, which NumPy turns into its matrix."""

    path: Path
    start: int
    number: int
    edges: list[str]
    diagonal: Floats

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        _, cells = next(_rows(self.path, self.start))
        values = numbers([cells[-len(self.edges) :]], self.edges, self.number)[0]
        matrix = Layout(len(self.diagonal)).matrices(values)
        np.fill_diagonal(matrix, self.diagonal)
        return matrix


def _edge_names(regions: Sequence[str]) -> list[str]:
    """Name the edges with the earlier region first, so that the names also show their order."""
    return [first + _JOIN + second for i, second in enumerate(regions) for first in regions[:i]]


def _write(front: pd.DataFrame, names: list[str], values: Iterable[Floats], path: Path) -> None:
    """Write each row of `front`, followed by its values."""
    taken = set(names)
    header = [f"{name}_covariate" if name in taken and _JOIN in name else name for name in front]
    text = front.astype(object).where(front.notna(), "").map(str)
    with writing_to(path), path.open("wb") as file:
        file.write(text_line([*header, *names]) + b"\n")
        for cells, row in zip(text.to_numpy(), values, strict=True):
            file.writelines([text_line(cells), b"\t", *number_lines(row[None]), b"\n"])


def _rows(path: Path, start: int = 0) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the position at which it starts."""
    with limits.explaining_damage("table"), path.open("rb") as file:
        file.seek(start)
        lines = iter(partial(file.readline, limits.FILE_BYTES), b"")
        for row in csv.reader((line.decode(errors="replace") for line in lines), delimiter="\t"):
            if any(map(str.strip, row)):
                yield start, row
            start = file.tell()
