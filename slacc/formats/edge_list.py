"""A long table with a row for each pair of regions, as NetworkX, igraph and R's melt write it."""

import re
from collections.abc import Sequence
from itertools import pairwise, permutations

import numpy as np

from slacc import limits
from slacc.arrays import Floats, Integers
from slacc.errors import InputError, listed
from slacc.formats.grid import numbers
from slacc.formats.record import Hints, Record, region_name, role_of
from slacc.formats.text.number_parsing import is_numeric
from slacc.formats.text.workbook import Rows

WIDEST = 16  # columns
_ENDS = re.compile(
    r"source\W+target|seed\W+target|from\W+to|i\W+j|u\W+v|row\W+col(umn)?|"
    r"(node|roi|region|parcel|var|level)[ _.]?([01aix])\W+\2[ _.]?(?!\3)[12bjy]",
    re.IGNORECASE,
)
Pair = tuple[int, int]
_TITLES = 5  # rows that may stand above the header


def claims(rows: Rows, hints: Hints) -> bool:
    return hints.input != "timeseries" and _find(rows, hints) is not None


def read(rows: Rows, hints: Hints) -> Record:
    """One matrix, or for a stack one for each subject that the table names."""
    header, body, (source, target) = _find(rows, hints) or ([], [], (0, 1))
    if short := next((row for row in body if len(row) != len(header)), None):
        raise InputError(
            f"the row that begins {listed(short, 2)} has {len(short)} cells where "
            f"{len(header)} are expected; is it cut short?"
        )
    columns = [list(column) for column in zip(*body, strict=True)]
    if "" in columns[source] + columns[target]:
        raise InputError("one of its rows names no region")
    keys = [i for i, name in enumerate(header) if role_of(name, hints)]
    chosen = _weights(header, columns, [source, target, *keys], hints.variable)
    cells = [[cell.rstrip("}")] for cell in columns[chosen]]  # NetworkX's {'weight': 0.5}
    weights = numbers(cells, [header[chosen]])[:, 0]
    regions, ends = index_pairs(list(zip(columns[source], columns[target], strict=True)))

    scans: dict[tuple[str, ...], list[int]] = {}
    for number, row in enumerate(body):
        scans.setdefault(tuple(row[i] for i in keys), []).append(number)
    limits.check(8 * len(scans) * len(regions) ** 2, hints.limit, "bytes", "as matrices, it")
    matrices = [as_matrix(weights[own], regions, ends[own], hints.input) for own in scans.values()]
    if len(scans) == 1 and not hints.stack:
        return Record(matrices[0], regions)
    labels = {header[i]: [scan[k] for scan in scans] for k, i in enumerate(keys)}
    return Record(np.array(matrices), regions, labels=labels)


def index_pairs(pairs: Sequence[tuple[str, str]]) -> tuple[list[str], Integers]:
    """The regions, as first named or by their numbers, and each pair's places in them, (p, 2)."""
    cells = list(dict.fromkeys(cell for pair in pairs for cell in pair))
    limits.check(len(cells), limits.REGIONS, "regions", "it")
    if all(cell.isdecimal() for cell in cells):
        cells.sort(key=float)
    place = {cell: i for i, cell in enumerate(cells)}
    return [*map(region_name, cells)], np.array([(place[a], place[b]) for a, b in pairs])


def as_matrix(weights: Floats, regions: list[str], ends: Integers, kind: str | None) -> Floats:
    """An edge that is not listed is missing, but among counts it is zero."""
    matrix = np.full((len(regions),) * 2, 0 if kind == "counts" else np.nan)
    np.fill_diagonal(matrix, 0)
    first, second = ends.T
    matrix[second, first] = weights
    matrix[first, second] = weights  # where both directions are listed, each keeps its own
    if (odd := (matrix[first, second] != weights) & ~np.isnan(weights)).any():
        a, b = (regions[end] for end in ends[odd][0])
        raise InputError(f"it lists the edge from {a!r} to {b!r} twice, with different values")
    return matrix


def _find(rows: Rows, hints: Hints) -> tuple[list[str], Rows, Pair] | None:
    """The header, the rows below it, and the two columns of regions."""
    if len(rows) < 3 or not 3 <= (width := len(rows[len(rows) // 2])) <= WIDEST:
        return None
    top = rows[: _TITLES + 1]
    start = next((i for i, row in enumerate(top) if _has_number(row) and len(row) == width), 0)
    header = [""] * (width - len(rows[start - 1])) + rows[start - 1] if start else []
    body = [row for row in rows[start:] if len(row) > 1 and row != header]
    whole = [row for row in body if len(row) == width]
    for a, b in permutations(range(min(width, len(header))), 2):
        if _ENDS.fullmatch(f"{header[a]}\t{header[b]}") and not _has_decimals(whole, (a, b)):
            return header, body, (a, b)
    if sum(map(bool, header)) < 3:
        header = [f"column {i + 1}" for i in range(width)]
    found = (ends for ends in pairwise(range(width)) if _are_ends(whole, ends, hints))
    return next(((header, body, ends) for ends in found), None)


def _has_number(row: list[str]) -> bool:
    return any(re.search(r"\d", cell) and is_numeric(cell.rstrip("}")) for cell in row)


def _has_decimals(body: Rows, ends: Pair) -> bool:
    cells = (row[i] for row in body[:50] for i in ends)
    return any(is_numeric(cell) and re.search(r"\d", cell) and not cell.isdigit() for cell in cells)


def _are_ends(body: Rows, ends: Pair, hints: Hints) -> bool:
    """Whether two columns draw on one set of labels. Numbers could also be a narrow series."""
    if _has_decimals(body, ends):
        return False
    sources, targets = ({row[i] for row in body} for i in ends)
    size = len(sources | targets)
    if not 3 <= size <= len(body) or len(sources & targets) < size / 4:
        return False
    if not all(map(is_numeric, sources | targets)):
        return True
    pairs = {(row[ends[0]], row[ends[1]]) for row in body}
    whole = len(pairs) == len(body) and len(body) in (size**2, size**2 - size, (size**2 - size) / 2)
    return len(body) > len(body[0]) and (whole or (bool(hints.input) and not hints.stack))


def _weights(header: list[str], columns: Rows, taken: list[int], wanted: str | None) -> int:
    numeric = [
        i
        for i, name in enumerate(header)
        if i not in taken and name and _has_number(columns[i][:50])
    ]
    chosen = [i for i in numeric if wanted is None or header[i].casefold() == wanted.casefold()]
    if len(chosen) != 1:
        raise InputError(
            f"it lists edges, with numbers in {listed(header[i] for i in numeric) or 'no column'}; "
            "choose one with --variable (study.variable)"
        )
    return chosen[0]
