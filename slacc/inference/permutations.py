"""Null distributions by Freedman and Lane's method, with whole participants as the units.

The method rearranges the residuals of the model without the tested term, and fits the whole model
again. Rearranging the rows of the design gives the same statistics, and lets one matrix product
serve many permutations.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout

_BATCH_ROWS = 512  # of rearranged design columns, in one matrix product
_GRAPHS = 256  # whose components are found in one call
_TIE = 1e-4  # statistics this close, relatively, differ only by rounding
_MOST_UNMOVED = 1 / 3  # the share of a term's variance that permutations may leave in place
_LEAST_FOR_FLOAT32 = 100  # scans; with fewer, exact ties are common and need the precision


class Shuffles:
    """Permutations of whole participants, among those with as many scans at the same sites."""

    name = "permutation"

    def __init__(
        self, site: Integers, participant: Integers, count: int, rng: np.random.Generator
    ) -> None:
        self.count = count
        self.n_fixed = int(site.max()) + 1  # the sites' columns of the design never change
        self.strata = _strata(site, participant)
        self.orders = np.empty((count, len(site)), np.min_scalar_type(len(site)))
        for rows in self.strata:
            places = np.tile(np.arange(len(rows), dtype=self.orders.dtype), (count, 1))
            drawn = rows.astype(self.orders.dtype)[rng.permuted(places, axis=1)]
            self.orders[:, rows.ravel()] = drawn.reshape(count, rows.size)

    def apply(self, columns: Floats, batch: slice) -> Floats:
        """Rearrange (k, n_scans) columns into (k, batch size, n_scans)."""
        return np.take(columns, self.orders[batch], axis=1)

    def mean_square(self, axes: Floats, residuals: Floats) -> Floats:
        """Return the part of each outcome's squared effect that participants add one by one."""
        total = np.zeros(residuals.shape[1])
        for rows in self.strata:
            products = np.einsum("gaq,gbq->ab", axes[rows], axes[rows]) / len(rows)
            own = residuals[rows]
            total += np.einsum("gae,gae->e", own, products @ own)
        return total

    def can_test(self, axes: Floats) -> bool:
        """Say whether permuting changes a term enough. It does not change "second visit"."""
        unmoved = sum(len(rows) * (axes[rows].mean(axis=0) ** 2).sum() for rows in self.strata)
        return bool(unmoved <= _MOST_UNMOVED * axes.shape[1])


class SignFlips:
    """Random signs for whole participants. With two visits, a flip exchanges their order."""

    name = "sign flip"
    n_fixed = 0

    def __init__(self, participant: Integers, count: int, rng: np.random.Generator) -> None:
        self.count = count
        self.participant = participant
        self.signs = 2 * rng.integers(2, size=(count, participant.max() + 1), dtype=np.int8) - 1

    def apply(self, columns: Floats, batch: slice) -> Floats:
        """Rearrange (k, n_scans) columns into (k, batch size, n_scans)."""
        return columns[:, None] * np.take(self.signs[batch], self.participant, axis=1)

    def mean_square(self, axes: Floats, residuals: Floats) -> Floats:
        """Return the part of each outcome's squared effect that participants add one by one."""
        total = np.zeros(residuals.shape[1])
        for axis in axes.T:
            by_participant = sparse.csr_array((axis, (self.participant, np.arange(len(axis)))))
            total += ((by_participant @ residuals) ** 2).sum(axis=0)
        return total


Scheme = Shuffles | SignFlips


def choose_schemes(
    site: Integers, participant: Integers, axes: list[Floats], count: int, seed: int | None
) -> list[Scheme]:
    """Choose permutations for each term that they can test, and sign flips for the others."""
    for_shuffles, for_flips = np.random.default_rng(seed).spawn(2)
    shuffles = Shuffles(site, participant, count, for_shuffles)
    flips = SignFlips(participant, count, for_flips)
    return [shuffles if shuffles.can_test(each) else flips for each in axes]


def _strata(site: Integers, participant: Integers) -> list[Integers]:
    """Return the rows, (participants, scans each), of each group that may be permuted."""
    order = np.lexsort((site, participant))
    groups: dict[bytes, list[Integers]] = {}
    for rows in np.split(order, np.cumsum(np.bincount(participant))[:-1]):
        groups.setdefault(site[rows].tobytes(), []).append(rows)
    return [np.array(members) for members in groups.values()]


def _batches(scheme: Scheme, columns: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield each batch of permutations, with the (n_scans, k) columns rearranged by it."""
    transposed = np.ascontiguousarray(columns.T)
    step = max(1, _BATCH_ROWS // len(transposed))
    for start in range(0, scheme.count, step):
        batch = slice(start, min(start + step, scheme.count))
        yield batch, scheme.apply(transposed, batch)


@dataclass(frozen=True)
class Effect:
    """One term's part in a block of outcomes whose residuals have length 1."""

    axes: Floats  # (n_scans, q), orthonormal: what the term adds to the rest of the model
    along: Floats  # (q, n_outcomes): the outcomes' coordinates on those axes
    factor: Floats  # (n_outcomes,): turns a ratio of sums of squares into the statistic


def null_statistics(
    scheme: Scheme, basis: Floats, residuals: Floats, effects: list[Effect]
) -> Iterator[tuple[int, slice, Floats, Floats]]:
    """Yield the F statistics of rearranged data, for a term and a batch at a time.

    The residuals without a term are those of the whole model plus the term's own part. So the
    costly product, with the whole model's residuals, is shared by all terms.

    Yields
    ------
    index : int
        Which of the effects this is.
    batch : slice
        Which permutations these are.
    statistics, direction : ndarray of shape (batch size, n_outcomes)
        The statistics, and numbers that have the sign of the term's first column.
    """
    dtype: Any = np.float32 if len(basis) >= _LEAST_FOR_FLOAT32 else np.float64
    moving = basis[:, scheme.n_fixed :].astype(dtype)
    residuals = residuals.astype(dtype)
    width = residuals.shape[1]
    for batch, rearranged in _batches(scheme, moving):
        rows = rearranged.reshape(-1, len(basis))
        shared = rows @ residuals
        for index, effect in enumerate(effects):
            axes = effect.axes.astype(dtype)
            along = effect.along.astype(dtype)
            fitted = np.dot(rows @ axes, along)
            fitted += shared
            fitted = fitted.reshape(len(rearranged), -1)
            tested = np.dot(axes.T @ moving, fitted)
            explained = np.einsum("qe,qe->e", tested, tested).reshape(-1, width)
            unexplained = np.einsum("ke,ke->e", fitted, fitted).reshape(-1, width)
            np.subtract(1 + (along**2).sum(axis=0), unexplained, out=unexplained)
            explained /= np.maximum(unexplained, np.finfo(dtype).eps, out=unexplained)
            explained *= effect.factor.astype(dtype)
            yield index, batch, explained, tested[0].reshape(-1, width)


def permutation_p(observed: NDArray[Any], null: NDArray[Any]) -> Floats:
    """Return the share of the null values, and the data themselves, that reach each statistic."""
    if not len(null):
        return np.full(len(observed), np.nan)
    reached = len(null) - np.searchsorted(np.sort(null), observed * (1 - _TIE))
    return np.where(np.isnan(observed), np.nan, (reached + 1) / (len(null) + 1))


def label_components(layout: Layout, graph: Integers, edge: Integers) -> Integers:
    """Number the connected sets among some edges, each of which belongs to one of many graphs."""
    if not len(edge):
        return np.zeros(0, int)
    offsets = graph.astype(np.int64) * layout.n_regions
    ends = np.concatenate([offsets + regions[edge] for regions in layout.pairs])
    nodes, used = pd.factorize(ends)
    first, second = np.split(nodes, 2)
    links = sparse.coo_array((np.ones(len(edge), bool), (first, second)), (len(used), len(used)))
    return connected_components(links, directed=False)[1][first]


def largest_components(layout: Layout, graph: Integers, edge: Integers, count: int) -> Integers:
    """Count the edges in the largest component of each permutation.

    Graphs 2i and 2i + 1 hold the increases and the decreases of permutation i.
    """
    largest = np.zeros(count, int)
    for start in range(0, 2 * count, _GRAPHS):
        chosen = (graph >= start) & (graph < start + _GRAPHS)
        labels = label_components(layout, graph[chosen], edge[chosen])
        np.maximum.at(largest, graph[chosen] // 2, np.bincount(labels)[labels])
    return largest


def distance_squares(
    gower: Floats, bases: Floats, terms: Sequence[Floats]
) -> tuple[Floats, Floats]:
    """Return each term's sum of squared distances, (n_terms, b), and the residual one, (b,).

    `bases`, (k, b, n_scans), holds b rearrangements of an orthonormal basis of the model. Each of
    the `terms`, (k, q), lies within that basis, so one product serves them all.
    """
    products = (bases.reshape(-1, len(gower)) @ gower).reshape(bases.shape)
    small = products.transpose(1, 0, 2) @ bases.transpose(1, 2, 0)
    explained = np.array([((small @ term) * term).sum(axis=(1, 2)) for term in terms])
    return explained, np.trace(gower) - np.trace(small, axis1=1, axis2=2)


def distance_test(
    scheme: Scheme, basis: Floats, axes: Floats, gower: Floats
) -> tuple[float, float, float]:
    """Test one term by multivariate distance matrix regression.

    `gower` is minus half the squared distances, or differs from that only by row and column
    constants. Returns the pseudo-F, the share of the variation within sites and after the other
    terms that the term explains, and the permutation p-value.
    """
    term = basis.T @ axes
    others = basis @ np.linalg.svd(term)[0][:, axes.shape[1] :]
    reduced = gower - others @ (others.T @ gower)
    reduced -= (reduced @ others) @ others.T
    total = np.trace(reduced)
    if not total > 1e-12 * np.abs(gower).max():
        return np.nan, np.nan, np.nan
    scale = (len(basis) - basis.shape[1]) / axes.shape[1]
    tiny = np.finfo(float).eps * total

    explained = np.vdot(axes, reduced @ axes)
    observed = scale * explained / max(total - explained, tiny)
    null = np.empty(scheme.count)
    for batch, rearranged in _batches(scheme, basis[:, scheme.n_fixed :]):
        (sums,), unexplained = distance_squares(reduced, rearranged, [term[scheme.n_fixed :]])
        null[batch] = scale * sums / np.maximum(unexplained, tiny)
    return observed, explained / total, permutation_p(np.array([observed]), null)[0]
