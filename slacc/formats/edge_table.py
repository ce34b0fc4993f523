"""Write a table with a row for each scan and a column for each edge, and read it back by rows.

The table has no diagonal. For the kinds of value that have one of their own, such as covariances,
that is in a second table. The tables of other tools are left to `delimited`.
"""

import csv
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from slacc import limits
from slacc._files import writing_to
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.exceptions import InputError, listed
from slacc.formats import delimited, grid
from slacc.formats.record import Hints, Record, check_file, region_name, unescape
from slacc.formats.variables import as_cells
from slacc.formats.writers import MatrixSource, StackWriter, listed_regions
from slacc.kinds import OWN_REPRESENTATION

DIAGONALS = "diagonals.tsv"
_JOIN = "__"  # R changes most other signs in a column's name.


def read(path: Path, hints: Hints) -> Record:
    """Find the rows of a table that slacc wrote. Each is parsed only when its scan is read."""
    regions = listed_regions(path.parent) if hints.stack else []
    if not 2 <= len(regions) <= limits.REGIONS:
        return delimited.read(path, hints)
    check_file(path, limits.SUBJECTS * limits.FILE_BYTES)  # Only one row is held at a time.
    edges = _edge_names(regions)
    with path.open("rb") as file:
        rows = _rows(file)
        header: list[str] = []
        with suppress(InputError, StopIteration):  # Another program may have saved it again.
            _, header = next(rows)
        front = header[: -len(edges)]
        names = [" ".join(unescape(name).splitlines()) for name in header[len(front) :]]
        if names != edges or "site" not in front:
            return delimited.read(path, hints)
        keys = front[: front.index("site")]
        starts = []
        ids: list[tuple[str, ...]] = []
        for start, row in rows:
            grid.check_width(row, len(header), f"Data row {len(ids) + 1}")
            starts.append(start)
            ids.append(tuple(row[: len(keys)]))
    if not ids:
        raise InputError("The table has a header but no rows.")
    diagonals = _diagonals(path.with_name(DIAGONALS), ids, len(regions), hints.input)
    layout = Layout(len(regions))
    scans = (
        _Row(path, start, number, edges, layout, diagonal)
        for start, number, diagonal in zip(starts, count(1), diagonals)
    )
    labels = {key: [region_name(each[i]) for each in ids] for i, key in enumerate(keys)}
    return Record(as_cells(scans), labels=labels | {"regions": regions})


class TableWriter(StackWriter):
    """The columns of the subjects table, and then the edges in the order (1,0), (2,0), (2,1)."""

    suffix = ".tsv"
    cell_bytes = 6  # half of the cells as text, and the working copy of the triangles
    lists_regions = True

    def other_files(self) -> list[str]:
        has_diagonals = self.contents.kind in OWN_REPRESENTATION
        return [*super().other_files(), *([DIAGONALS] if has_diagonals else [])]

    def write(self, matrices: MatrixSource, path: Path) -> None:
        """Write the table of edges and, where they are needed, the diagonals beside it."""
        contents = self.contents
        layout = Layout(len(contents.regions))
        _write(contents.scans, _edge_names(contents.regions), map(layout.edges, matrices()), path)
        if DIAGONALS in self.other_files():
            diagonals = map(np.diagonal, matrices())
            _write(contents.ids, contents.regions, diagonals, path.with_name(DIAGONALS))


@dataclass(frozen=True)
class _Row:
    """A scan's row on disk, which NumPy turns into its matrix."""

    path: Path
    start: int
    number: int
    edges: list[str]
    layout: Layout
    diagonal: Floats | float

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        with self.path.open("rb") as file:
            file.seek(self.start)
            _, cells = next(_rows(file))
        values = grid.numbers([cells[-len(self.edges) :]], self.edges, self.number)[0]
        matrix = self.layout.matrices(values)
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
        file.write(delimited.text_line([*header, *names]) + b"\n")
        for cells, row in zip(text.to_numpy(), values, strict=True):
            (numbers,) = delimited.number_lines(row[None])
            file.writelines([delimited.text_line(cells), b"\t", numbers, b"\n"])


def _rows(file: BinaryIO) -> Iterator[tuple[int, list[str]]]:
    """Yield each row that is not blank, with the position at which it starts."""
    start = file.tell()
    lines = iter(partial(file.readline, limits.FILE_BYTES), b"")
    try:
        for row in csv.reader((line.decode(errors="replace") for line in lines), delimiter="\t"):
            if any(map(str.strip, row)):
                yield start, row
            start = file.tell()
    except csv.Error as error:
        raise InputError(f"The file cannot be read as a table ({error}).") from None


def _diagonals(
    path: Path, ids: list[tuple[str, ...]], size: int, kind: str | None
) -> Sequence[Floats | float]:
    """Read the diagonal of each scan. That of correlations is 1, and of Fisher z is ignored."""
    if not path.is_file():
        if kind in OWN_REPRESENTATION:
            raise InputError(f"The table's diagonals are in {path.name}, which is missing.")
        return [1.0 if kind in (None, "correlation") else 0.0] * len(ids)
    with path.open("rb") as file:
        rows = {tuple(row[:-size]): row[-size:] for _, row in _rows(file)}
    if absent := [each[0] for each in ids if each not in rows]:
        raise InputError(f"{path.name} has no whole row for the subject {listed(absent)}")
    return [grid.numbers([rows[each]], None)[0] for each in ids]
