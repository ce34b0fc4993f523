"""Turn a vector of edges into its matrix.

If the edges have names such as `Insula_L-Insula_R`, the names say where each value belongs.
Otherwise the vector is a whole matrix or one triangle, with or without the diagonal.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import product
from math import isqrt

import numpy as np

from slacc import limits
from slacc._utils import Flags, Floats, Integers
from slacc.checking import flag
from slacc.connectivity.edges import Layout, packing
from slacc.connectivity.linalg import is_semidefinite
from slacc.exceptions import InputError
from slacc.formats.edge_list import as_matrix, index_pairs
from slacc.formats.record import Hints, Record
from slacc.options import NOT_CORRELATIONS

# The longer ones first, since "a--b" also splits at "-".
_JOINS = ("<->", "->", "_to_", " to ", "_x_", "_vs_", "_and_", " - ", "--", "___", "__", "...")
_SIGNS = (", ", *"~|:;,/&\u2013\u2014-_. x")
_LONGEST = 1000  # characters, since a name is split at each of its signs

# Which of the names are edges, the regions that they mention, and the two regions of each edge.
_NamedEdges = tuple[Integers, list[str], Integers]

UNSCALED = "The diagonal was divided by the square root of 2, as nilearn does. This is undone."
# The upper order is the lower one backwards, with the regions backwards too.
_STEP = {"lower": 1, "upper": -1}


def unfolded(record: Record, hints: Hints) -> Record:
    """Turn a record that holds a vector of edges into its matrix. Any other is unchanged."""
    is_vector = record.values.ndim in (1, 2) and max(record.values.shape) == record.values.size >= 3
    if not is_vector or "timeseries" in (hints.input, record.kind):
        return record
    values = np.array(record.values, dtype=float).ravel()
    kind = hints.input or record.kind
    labels = [tuple(e) for e in (record.columns, record.rows) if e and len(e) == len(values)]
    if labels and (named := _named_edges(labels[0])):
        columns, regions, ends = named
        return Record(as_matrix(values[columns], regions, ends, kind), regions, kind=record.kind)
    if labels and hints.stack:
        values = values[edge_columns(labels[0])]
    matrix = _matrix(values, hints.edge_order or "", kind)
    names = record.names_for(len(matrix), needed=not hints.stack)
    return replace(record, values=matrix, columns=names, rows=None)


@lru_cache(2)
def edge_columns(names: tuple[str, ...]) -> Integers:
    """Find which columns of a table are edges.

    They are those that name two regions, or else those whose names differ only in a number, or else
    all of them.
    """
    if named := _named_edges(names):
        return named[0]
    stems = [re.sub(r"\d+", "#", name) for name in names]
    stem, times = Counter(stems).most_common(1)[0]
    return np.flatnonzero([each == stem or times <= len(names) / 2 for each in stems])


@lru_cache(2)  # every subject has the same names
def _named_edges(names: tuple[str, ...]) -> _NamedEdges | None:
    """Split names into pairs of regions.

    Return None unless most of the names are pairs, and they cover nearly all pairs of their
    regions.
    """
    if max(map(len, names)) > _LONGEST:
        return None
    starts = Counter(match[0] for name in names if (match := re.match(r"[A-Za-z]+[\W_]*", name)))
    start = max(starts, key=starts.__getitem__, default="")  # such as edge_
    plain = [re.sub(r"^\((.*)\)$", r"\1", name).replace("'", "") for name in names]
    shortened = [name.removeprefix(start) if name.startswith(start) else "" for name in names]
    for reading, join in product((plain, shortened), (*_JOINS, *_SIGNS)):
        is_common = sum(join in name for name in reading) > len(names) / 2
        if is_common and (found := _split(reading, join)):
            return found
    return None


def _split(names: Sequence[str], join: str) -> _NamedEdges | None:
    """Split each name at `join`. If it occurs several times, choose the commonest halves."""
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
    return np.array(list(pairs)), regions, ends


def _matrix(values: Floats, edge_order: str, kind: str | None) -> Floats:
    """Build the matrix of a vector without names, from its length and the edge order."""
    count = len(values)
    side = isqrt(count)
    size = (isqrt(8 * count + 1) - 1) // 2  # of the matrix whose triangle has the diagonal
    triangular = size * (size + 1) // 2 == count
    if side**2 == count:
        whole = values.reshape(side, side)
        if not triangular or np.allclose(whole, whole.T, equal_nan=True):
            return whole
    if not triangular:
        raise InputError(f"The vector's {count} values are neither a matrix nor its triangle.")
    limits.check(size, limits.REGIONS, "regions", "The file")

    order, _, stated_diagonal = edge_order.partition("-")
    if kind == "covariance" and order:
        return _covariance(values, order)
    shown = [each for each in _STEP if _has_diagonal(values, size, each)]
    if shown and order not in shown and not stated_diagonal:
        if order:
            raise InputError(f"The diagonal shows that the edge order is {shown[0]}, not {order}.")
        order = shown[0]
    if not order:
        raise InputError(
            f"The vector's {count} values do not say which edge each is. Pass --edge-order "
            "(study.edge_order): lower for (2,1), (3,1), (3,2), as nilearn and NumPy's "
            "tril_indices, or upper for (1,2), (1,3), (1,4), as triu_indices and squareform."
        )
    if stated_diagonal or shown:
        matrix = _filled(values, order, diagonal=True)
        scaled = np.flatnonzero(np.isclose(matrix.diagonal(), 0.5**0.5, atol=1e-3))
        if shown:
            matrix[scaled, scaled] = 1  # nilearn divides the diagonal by the root of 2
        return matrix
    matrix = _filled(values, order, diagonal=False)
    _check_other_readings(values, matrix, order, kind)
    return matrix


def _covariance(values: Floats, order: str) -> Floats:
    """Fill a covariance matrix, whose vector must hold the diagonal."""
    matrix = _filled(values, order, diagonal=True)
    variances = matrix.diagonal().copy()
    slack = 1e-4 * np.abs(np.nan_to_num(variances)).max()
    if not np.isfinite(values).all() or is_semidefinite(matrix, variances, slack):
        return matrix
    if is_semidefinite(matrix, variances * np.sqrt(2), slack):
        flag("reading", UNSCALED)
        np.fill_diagonal(matrix, variances * np.sqrt(2))
        return matrix
    raise InputError(
        f"The vector's {len(values)} values are not a covariance matrix in the edge order "
        f"{order}, with the diagonal. Check --edge-order. If the diagonal was left out, pass "
        "--input symmetric."
    )


def _filled(values: Floats, order: str, diagonal: bool) -> Floats:
    """Build a symmetric matrix from one triangle."""
    step = _STEP[order]
    return Layout.of_edges(len(values), diagonal).matrices(values[::step])[::step, ::step]


def _on_diagonal(size: int, order: str) -> Flags:
    """Flag the places of the diagonal in a triangle that has it."""
    return np.equal(*packing(size).pairs)[:: _STEP[order]]


def _has_diagonal(values: Floats, size: int, order: str) -> bool:
    """Tell whether the places of a diagonal hold one value, beyond what chance explains."""
    on = _on_diagonal(size, order)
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


def _check_other_readings(values: Floats, matrix: Floats, order: str, kind: str | None) -> None:
    """Stop if the values show another edge order, or a diagonal."""
    size = len(matrix)
    if kind in NOT_CORRELATIONS:
        on = _on_diagonal(size - 1, order)
        shift = values[on].mean() - values.mean()
        if not abs(shift) * np.sqrt(size) > 5 * values[~on].std():
            return
        # Without a diagonal, these are the edges between neighbours in the list. Those are often
        # strong, but seldom the strongest of a region.
        smaller = np.sign(shift) * _filled(values, order, diagonal=True)
        if np.mean(smaller.argmax(axis=1) == np.arange(size - 1)) > 0.75:
            flag(
                "edge-order",
                f"The vector is read as {size} regions, but the values that would be the diagonal "
                f"of {size - 1} stand out. If they are the diagonal, pass --edge-order "
                f"{order}-with-diagonal.",
            )
        return
    correlations = np.tanh if kind == "fisher-z" else np.asarray
    if is_semidefinite(correlations(matrix), diagonal=1, slack=1e-3):
        return
    (other,) = _STEP.keys() - {order}
    if is_semidefinite(correlations(_filled(values, other, diagonal=False)), 1, slack=1e-3):
        flag("edge-order", f"The values make a correlation matrix only with --edge-order {other}.")
