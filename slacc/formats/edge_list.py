"""Read an edge list, which is a table with a row for each pair of regions.

NetworkX, igraph and R's melt write this layout. With a column of subject ids, one list may hold the
edges of all scans.
"""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import chain, dropwhile, filterfalse, islice, pairwise, permutations
from statistics import mode

import numpy as np

from slacc import limits
from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.formats.record import CHOOSE_VARIABLE, Hints, Record, counting, region_name, role_of
from slacc.formats.tables import Rows, aligned, check_width, is_missing, is_numeric, numbers

WIDEST = 16  # columns
_ENDS = re.compile(
    r"source\W+target|seed\W+target|from\W+to|i\W+j|u\W+v|row\W+col(umn)?|"
    r"(node|roi|region|parcel|var|level)[ _.]?([01aix])\W+\2[ _.]?(?!\3)[12bjy]",
    re.IGNORECASE,
)
_Pair = tuple[int, int]
_TITLES = 5  # rows that may stand above the header
_WHOLE = re.compile(r"\d{1,15}[.,]0*|\d\.\d{1,20}[eE]\+0\d")  # as NumPy and pandas write a label


def read(rows: Rows, hints: Hints) -> Record | None:
    """Read one matrix, or for a stack one for each scan. Return None if the rows list no edges."""
    if hints.input == "timeseries" or not (found := _find(rows, hints)):
        return None
    header, body, (source, target) = found
    for row in body:
        if len(row) != len(header) or not (row[source] and row[target]):
            check_width(row, len(header), f"The row that begins {listed(row, 2)}")
            raise InputError(f"The row {listed(row, 4)} does not name two regions.")
    columns = [[row[i] for row in body] for i in range(len(header))]
    roles = {i: role for i, name in enumerate(header) if (role := role_of(name, hints))}
    keys = [i for i, role in roles.items() if hints.stack or role != "entity"]
    weights = _weights(header, columns, [source, target, *keys], hints.variable)
    sides = (map(_label, columns[end]) for end in (source, target))
    regions, ends = index_pairs(list(zip(*sides, strict=True)))

    scans: dict[tuple[str, ...], list[int]] = {} if keys else {(): list(range(len(body)))}
    for number, scan in enumerate(zip(*(columns[i] for i in keys), strict=True)):
        scans.setdefault(scan, []).append(number)
    limits.check(8 * len(scans) * len(regions) ** 2, hints.limit, "bytes", "As matrices, the list")
    matrices = [as_matrix(weights[own], regions, ends[own], hints.input) for own in scans.values()]
    if len(scans) == 1 and not hints.stack:
        return Record(matrices[0], regions)
    labels = {header[i]: [scan[k] for scan in scans] for k, i in enumerate(keys)}
    return Record(np.array(matrices), regions, labels=labels)


def index_pairs(pairs: Sequence[tuple[str, str]]) -> tuple[list[str], Integers]:
    """List the regions that the pairs name, and the two indices of each pair.

    Numbered regions are sorted, and named ones keep the order in which they first appear. The
    indices have the shape (n_pairs, 2).
    """
    cells = list(dict.fromkeys(chain.from_iterable(pairs)))
    limits.check(len(cells), limits.REGIONS, "regions", "The file")
    if all(cell.isdecimal() for cell in cells):
        cells.sort(key=float)
    place = {cell: i for i, cell in enumerate(cells)}
    places = np.fromiter(map(place.__getitem__, chain.from_iterable(pairs)), int)
    return [*map(region_name, cells)], places.reshape(-1, 2)


def as_matrix(weights: Floats, regions: list[str], ends: Integers, kind: str | None) -> Floats:
    """Build a matrix from the edges' weights and their two indices, `ends`.

    An edge that is not listed is zero for the kinds "counts" and "sparse", and otherwise NaN.
    """
    matrix = np.full((len(regions),) * 2, 0.0 if kind in ("counts", "sparse") else np.nan)
    np.fill_diagonal(matrix, 0)
    first, second = ends.T
    if kind == "covariance" and not (first == second).any():
        raise InputError(
            "The list pairs no region with itself, but covariances need their diagonal. To model "
            "the values as they are, pass --input symmetric."
        )
    matrix[second, first] = weights
    matrix[first, second] = weights  # where both directions are listed, each keeps its own
    if (conflicting := (matrix[first, second] != weights) & ~np.isnan(weights)).any():
        source, target = (regions[end] for end in ends[conflicting][0])
        raise InputError(
            f"The file lists the edge from {source!r} to {target!r} twice, with different values."
        )
    return matrix


def _find(rows: Rows, hints: Hints) -> tuple[list[str], Rows, _Pair] | None:
    """Find the header, the rows below it, and the two columns of regions."""
    width = mode(map(len, rows[len(rows) // 2 :][:50] or [[]]))
    if len(rows) < 3 or not 3 <= width <= WIDEST:
        return None
    for number, row in enumerate(rows[: _TITLES + 1]):
        header = aligned(row, width)
        for a, b in permutations(range(width), 2):
            if _ENDS.fullmatch(f"{header[a]}\t{header[b]}"):
                body = [each for each in rows[number + 1 :] if len(each) > 1 and each != row]
                if body and not _has_decimals(body, (a, b)):
                    return header, body, (a, b)

    rows = [row for row in rows if len(row) > 1]
    whole = [row for row in rows if len(row) == width]
    weighted = [*dropwhile(lambda row: not _has_number(row), whole)]
    ends = next((pair for pair in pairwise(range(width)) if _are_ends(weighted, pair, hints)), None)
    if ends is None:
        return None
    regions = {row[end] for row in weighted[1:] for end in ends}

    def is_edge(row: list[str]) -> bool:
        if len(row) != width or not all(row[end] for end in ends):
            return False
        known = [row[end] in regions for end in ends]
        if row == counting(width, 0):  # the header that pandas gives to columns without names
            return all(known)
        return any(known) or _has_number(row) or (bool(row[-1]) and is_missing(row[-1]))

    start = next((i for i, row in enumerate(rows) if is_edge(row)), 0)
    above = rows[start - 1] if start else []
    header = aligned(above, width)
    if sum(map(bool, header)) < 3 or len(header) != width:
        header = [f"column {i + 1}" for i in range(width)]
    return header, [row for row in rows[start:] if row != above], ends


def _has_number(row: Iterable[str]) -> bool:
    """Tell whether any cell could be a weight, also in NetworkX's notation."""
    return any(re.search(r"\d", cell) and is_numeric(cell.rstrip("}")) for cell in row)


@lru_cache(2 * limits.REGIONS)
def _label(cell: str) -> str:
    """Write a region's number plainly, so that 3.0 is 3."""
    if _WHOLE.fullmatch(cell) and (number := float(cell.replace(",", "."))).is_integer():
        return str(int(number))
    return cell


def _has_decimals(body: Rows, ends: _Pair) -> bool:
    """Tell whether two columns hold decimal numbers, which cannot be regions."""
    cells = (_label(row[i]) for row in body[:50] for i in ends if i < len(row))
    return any(is_numeric(cell) and re.search(r"\d", cell) and not cell.isdigit() for cell in cells)


def _are_ends(body: Rows, ends: _Pair, hints: Hints) -> bool:
    """Tell whether two columns share one set of labels, and are not a narrow time series."""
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


def _weights(header: list[str], columns: Rows, taken: list[int], wanted: str | None) -> Floats:
    """Read the requested or only column of numbers among those that are not `taken`."""
    named = [i for i, name in enumerate(header) if name and i not in taken]
    numeric = [i for i in named if _has_number(islice(filterfalse(is_missing, columns[i]), 50))]
    if not numeric:
        raise InputError("The file lists edges, but no column holds their weights as numbers.")
    chosen = [i for i in numeric if wanted is None or header[i].casefold() == wanted.casefold()]
    if len(chosen) != 1:
        names = listed(header[i] for i in numeric)
        raise InputError(f"The file lists edges, with numbers in {names}. {CHOOSE_VARIABLE}")
    cells = [[cell.rstrip("}")] for cell in columns[chosen[0]]]  # NetworkX writes {'weight': 0.5}.
    return numbers(cells, [header[chosen[0]]])[:, 0]
