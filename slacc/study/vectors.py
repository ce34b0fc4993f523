"""Turn a vector of edges into its matrix, by the edges' names or by their order."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import isqrt

import numpy as np

from slacc import limits
from slacc._utils import Floats, Integers
from slacc.exceptions import InputError, warn
from slacc.formats.edge_list import as_matrix, index_pairs
from slacc.formats.record import Hints, Record
from slacc.options import NOT_CORRELATIONS
from slacc.study.scans import is_semidefinite

# The longer ones first, since "a--b" also splits at "-".
_JOINS = ("<->", "->", "_to_", " to ", "_x_", "_vs_", "_and_", " - ", "--", "___", "__", "...")
_SIGNS = (", ", *"~|:;,/&\u2013\u2014-_. x")
_LONGEST = 1000  # characters, since a name is split at each of its signs

_OTHER = {"lower": "upper", "upper": "lower"}
_ORDERS = (
    "--edge-order (study.edge_order): lower for (2,1), (3,1), (3,2), as nilearn and NumPy's "
    "tril_indices, or upper for (1,2), (1,3), (1,4), as triu_indices and squareform"
)


@dataclass(frozen=True)
class NamedEdges:
    columns: Integers  # which of the names are edges
    regions: list[str]
    ends: Integers  # (p, 2)


def unfolded(record: Record, hints: Hints) -> Record:
    """A record that is no vector stays as it is."""
    if "timeseries" in (hints.input, record.kind):
        return record
    values = np.array(record.values, dtype=float).ravel()
    hints = replace(hints, input=hints.input or record.kind)
    labels = [each for each in (record.columns, record.rows) if each and len(each) == len(values)]
    if labels and (named := named_edges(tuple(labels[0]))):
        matrix = as_matrix(values[named.columns], named.regions, named.ends, hints.input)
        return Record(matrix, named.regions, kind=record.kind)
    matrix = _matrix(values, hints)
    return replace(record, values=matrix, columns=record.names_for(len(matrix)), rows=None)


def edge_columns(names: Sequence[str]) -> Integers:
    """Those that name pairs, or else those that differ in a number alone, or else all."""
    if named := named_edges(tuple(names)):
        return named.columns
    stems = [re.sub(r"\d+", "#", name) for name in names]
    stem, times = Counter(stems).most_common(1)[0]
    return np.flatnonzero([each == stem or times <= len(names) / 2 for each in stems])


@lru_cache(2)  # every subject has the same names
def named_edges(names: tuple[str, ...]) -> NamedEdges | None:
    """None unless most of the names are pairs, and nearly all the pairs of their regions."""
    if max(map(len, names)) > _LONGEST:
        return None
    for reading in _readings(names):
        for join in (*_JOINS, *_SIGNS):
            if sum(join in name for name in reading) > len(names) / 2 and (
                found := _split(reading, join)
            ):
                return found
    return None


def _readings(names: Sequence[str]) -> Iterator[Sequence[str]]:
    """As they are, and then without a word such as `edge_` that stands before them."""
    yield [re.sub(r"^\((.*)\)$", r"\1", name).replace("'", "") for name in names]
    starts = Counter(match[0] for name in names if (match := re.match(r"[A-Za-z]+[\W_]*", name)))
    for start, _ in starts.most_common(1):
        yield [name.removeprefix(start) if name.startswith(start) else "" for name in names]


def _split(names: Sequence[str], join: str) -> NamedEdges | None:
    """A region's own name may hold the join. The right halves are those that recur most."""
    options = [
        [(name[: m.start()], name[m.end() :]) for m in re.finditer(re.escape(join), name)]
        for name in names
    ]
    counts = Counter(half for splits in options for pair in splits for half in pair if half)

    def recurrence(pair: tuple[str, str]) -> int:
        return min(counts[pair[0]], counts[pair[1]])

    best = {i: max(splits, key=recurrence) for i, splits in enumerate(options) if splits}
    usual = np.median([recurrence(pair) for pair in best.values()])
    pairs = {i: pair for i, pair in best.items() if recurrence(pair) > max(1, usual / 2)}
    if len(pairs) <= len(names) / 2:
        return None
    try:
        regions, ends = index_pairs(list(pairs.values()))
    except InputError:  # too many for regions
        return None
    distinct = len({frozenset(pair) for pair in pairs.values() if pair[0] != pair[1]})
    if len(regions) < 3 or distinct < 0.8 * len(regions) * (len(regions) - 1) / 2:
        return None
    return NamedEdges(np.array(list(pairs)), regions, ends)


def _matrix(values: Floats, hints: Hints) -> Floats:
    count, side = len(values), isqrt(len(values))
    size = (isqrt(8 * count + 1) - 1) // 2  # of the matrix whose triangle has the diagonal
    triangular = size * (size + 1) // 2 == count
    if side**2 == count:
        whole = values.reshape(side, side)
        if not triangular or np.allclose(whole, whole.T, equal_nan=True):
            return whole
    if not triangular:
        raise InputError(f"its {count} values are neither a square matrix nor a triangle of one")
    limits.check(size, limits.REGIONS, "regions", "it")

    order, _, stated_diagonal = (hints.edge_order or "").partition("-")
    if hints.input == "covariance" and order:
        return _covariance(values, size, order)
    shown = [each for each in _OTHER if _has_diagonal(values, size, each)]
    if shown and order not in shown and not stated_diagonal:
        if order:
            raise InputError(f"its diagonal shows that the edge order is {shown[0]}, not {order}")
        order = shown[0]
    if not order:
        raise InputError(f"its {count} values do not say which edge each is; pass {_ORDERS}")
    if stated_diagonal or shown:
        matrix = _filled(values, size, order, True)
        scaled = np.flatnonzero(np.isclose(matrix.diagonal(), 0.5**0.5, atol=1e-3))
        if shown:
            matrix[scaled, scaled] = 1  # nilearn divides the diagonal by the root of 2
        return matrix
    matrix = _filled(values, size + 1, order, False)
    _warn_of_another_reading(values, matrix, order, hints.input)
    return matrix


def _covariance(values: Floats, size: int, order: str) -> Floats:
    """Fill a covariance matrix, whose vector must hold the diagonal."""
    matrix = _filled(values, size, order, True)
    variances = matrix.diagonal().copy()
    slack = 1e-4 * np.abs(np.nan_to_num(variances)).max()
    if not np.isfinite(values).all() or is_semidefinite(matrix, variances, slack):
        return matrix
    if is_semidefinite(matrix, variances * np.sqrt(2), slack):
        warn("its diagonal was divided by the root of 2, as nilearn does, which is undone.")
        np.fill_diagonal(matrix, variances * np.sqrt(2))
        return matrix
    raise InputError(
        f"its {len(values)} values are no covariance matrix in the edge order {order}, with the "
        "diagonal. Check --edge-order; if the diagonal was left out, pass --input symmetric"
    )


@lru_cache(8)
def _cells(size: int, order: str, diagonal: bool) -> tuple[Integers, Integers]:
    if order == "lower":
        return np.tril_indices(size, diagonal - 1)
    return np.triu_indices(size, 1 - diagonal)


def _filled(values: Floats, size: int, order: str, diagonal: bool) -> Floats:
    rows, columns = _cells(size, order, diagonal)
    matrix = np.zeros((size, size))
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix


def _has_diagonal(values: Floats, size: int, order: str) -> bool:
    """Whether the places of a diagonal hold one value, more often than chance would have it."""
    on = np.equal(*_cells(size, order, True))
    diagonal = values[on]
    filled = diagonal[np.isfinite(diagonal) & (diagonal != 0)]  # not so in a region without signal
    if len(filled) > size / 2:
        alike = np.abs(values - np.median(filled)) < 1e-5 * np.abs(filled).max()
        if alike[on].sum() < len(filled):
            return False
    else:
        alike = np.nan_to_num(values, posinf=0) == 0
        if not alike[on].all():
            return False
    return size >= 3 and bool(alike[~on].mean() ** alike[on].sum() < 1e-6)


def _warn_of_another_reading(values: Floats, matrix: Floats, order: str, kind: str | None) -> None:
    size = len(matrix)
    if kind in NOT_CORRELATIONS:
        on = np.equal(*_cells(size - 1, order, True))
        if abs(values[on].mean() - values.mean()) * np.sqrt(size) > 5 * values[~on].std():
            warn(
                f"it is read as {size} regions, but the values that would be the diagonal of "
                f"{size - 1} stand out. If they are, pass --edge-order {order}-with-diagonal."
            )
        return
    correlations = np.tanh if kind == "fisher-z" else np.asarray
    if not is_semidefinite(correlations(matrix), 1, 1e-3) and is_semidefinite(
        correlations(_filled(values, size, _OTHER[order], False)), 1, 1e-3
    ):
        warn(f"its values make a correlation matrix only with --edge-order {_OTHER[order]}.")
