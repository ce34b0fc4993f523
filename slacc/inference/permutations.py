"""Null distributions, from random signs for whole families: a wild cluster bootstrap.

Without an effect, each family adds a score of mean zero to its estimate. Flipping the signs of
those scores keeps every family's own variance, the dependence among its scans, and the correlations
between outcomes. One matrix product gives the effects of many flips in many outcomes.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special
from scipy.spatial.distance import pdist, squareform

from slacc._storage import edge_slices, for_each_edge, read_edges
from slacc._utils import Floats, Integers
from slacc.connectivity.edges import Layout
from slacc.inference.sandwich import Estimates, Groups, LinearModel, connected_sets
from slacc.model.inputs import Inputs
from slacc.model.regression import site_means

_BATCH = 256  # flips in one matrix product
_CACHED = 2**16  # statistics in an array that is gone through once for each site
_GRAPHS = 256  # whose components are found in one call
_STEP = 32  # One outcome in so many is a tier of its own; more would cost memory and gain little.
_TIE = 1e-4  # statistics this close, relatively, differ only by rounding
_BORROWED = 2  # clusters, that a site's variance takes from the whole study
_ROUNDS = 30  # of the estimate of each family's covariance; each leaves about twice its leverage

# The weight of the sandwich in `spread`. A skewed outcome skews an effect one way, and its ratio
# to the sandwich twice as far the other way, so at a third the two cancel.
_SANDWICH = 1 / 3


class SignFlips:
    """Random signs for each family, which all terms and levels share."""

    def __init__(self, n_families: int, count: int, seed: int | None) -> None:
        self.n_families = n_families
        self.count = count
        shape = (count, -(-n_families // 8))
        self._bits = np.random.default_rng(seed).integers(256, size=shape, dtype=np.uint8)

    def batches(self, families: Integers, size: int = _BATCH) -> Iterator[tuple[slice, Floats]]:
        """Yield each batch of flips with these families' signs, of shape (size, n_families)."""
        for start in range(0, self.count, size):
            batch = slice(start, min(start + size, self.count))
            bits = np.unpackbits(self._bits[batch], axis=1).view(np.int8).take(families, axis=1)
            yield batch, (2 * bits - 1).astype(np.float32)


def spread(parts: Sequence[Estimates]) -> Floats:
    """Return the scale on which the outcomes' effects are compared, or infinity where untested.

    No flip changes it, so any choice gives a valid test. The sandwich alone rests on few clusters
    if a group is small, and its noise would cost power. So it is blended with the mean variance of
    all clusters, which is right up to a factor that the outcomes share.
    """
    sandwich, pooled = _variances(parts)
    variance = sandwich**_SANDWICH * pooled ** (1 - _SANDWICH)
    return np.where(variance > 0, np.sqrt(variance), np.inf)


def _variances(parts: Sequence[Estimates]) -> tuple[Floats, Floats]:
    """Return the variance of the summed scores: the sandwich, and as if clusters were alike."""
    squares = np.vstack([np.einsum("gqe,gqe->ge", each.scores, each.scores) for each in parts])
    shares = np.vstack([each.shares * ~np.isnan(each.alone) for each in parts])
    counts = np.maximum(np.count_nonzero(shares, axis=0), 1)
    mean = (squares / np.where(shares, shares, np.inf)).sum(axis=0) / counts
    return squares.sum(axis=0), mean * shares.sum(axis=0)


@dataclass(frozen=True)
class Flipped:
    """The effects in a block of outcomes, beside those of each flip."""

    statistics: Floats  # (n_outcomes,): the squared effects over their squared `spread`
    # The outcomes are ranked in tiers: each of the strongest alone, and then all the others.
    floors: Floats  # (n_tiers,): the least statistic of each tier
    maxima: Floats  # (n_tiers, n_flips): the largest statistic of each tier in each flip
    # The graph and the outcome, (n, 2), wherever a flip's p-value is below the threshold. Graphs
    # 2i and 2i + 1 hold the increases and the decreases of flip i.
    passed: NDArray[np.int32]


def flip_effects(flips: SignFlips, found: Estimates, threshold: float | None) -> Flipped:
    """Compute the statistics of a block of outcomes, in the data and in each flip."""
    scale = spread([found])
    statistics = _as_if_flipped(((found.along / scale) ** 2).sum(axis=0), found)
    strongest = np.argsort(-statistics, kind="stable")[: len(scale) // _STEP]
    values = (found.scores / scale).astype(np.float32)
    maxima = np.zeros((len(strongest) + 1, flips.count), np.float32)
    passed = [np.empty((0, 2), np.int32)]
    if threshold:
        slopes, factor, limit = _passing(found, values, threshold)
    for batch, signs in flips.batches(found.clusters):
        effects = np.tensordot(signs, values, 1)
        squares = _inner(effects, effects)
        if threshold:
            excess = _inner(effects, np.tensordot(signs, slopes, 1))
            excess += squares * factor
            flip, outcome = np.divmod(np.flatnonzero(excess > limit), len(limit))
            decreased = (effects[flip, 0, outcome] < 0) & (values.shape[1] == 1)
            graph = 2 * (batch.start + flip) + decreased
            passed.append(np.column_stack([graph, outcome]).astype(np.int32))
        maxima[:-1, batch] = squares[:, strongest].T
        squares[:, strongest] = 0
        maxima[-1, batch] = squares.max(axis=1)
    floors = np.append(statistics[strongest], 0)
    statistics[np.isnan(found.p)] = np.nan
    return Flipped(statistics, floors, maxima, np.concatenate(passed))


def family_wise_p(blocks: Sequence[Flipped]) -> Floats:
    """Compare each statistic with the largest of each flip, stepping down.

    An outcome need not compete with stronger ones (Westfall and Young 1993). Their true effects
    would inflate the flips.
    """
    statistics = np.concatenate([each.statistics for each in blocks])
    floors = np.concatenate([each.floors for each in blocks])
    tiers = [maxima for each in blocks for maxima in each.maxima]
    order = np.argsort(floors, kind="stable")
    last = np.searchsorted(floors[order], statistics, side="right") - 1
    p = np.empty(len(statistics))
    maxima = np.zeros(len(tiers[0]))
    for rank, tier in enumerate(order):
        maxima = np.maximum(maxima, tiers[tier])
        if (own := last == rank).any():
            p[own] = permutation_p(statistics[own], maxima)
    descending = np.argsort(-statistics, kind="stable")  # NaN comes last.
    p[descending] = np.maximum.accumulate(p[descending])
    return p


def _as_if_flipped(statistics: Floats, found: Estimates) -> Floats:
    """Put the data's statistics on the scale of the flips, which matters in a small study.

    An effect's share of the sum of squares has a beta distribution. The other terms take degrees of
    freedom from the data, but not from the flips. So the share is moved to the same tail area.
    """
    count = len(found.along)
    flipped = np.count_nonzero(found.shares, axis=0)
    observed = count + (flipped - count) * np.minimum(found.freedom / found.alone, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        unexplained = np.maximum(1 - statistics * count / observed, 0)
        shares = 1 - unexplained ** ((observed - count) / (flipped - count))
    return np.fmax(shares * flipped / count, statistics)


def _inner(left: Floats, right: Floats) -> Floats:
    """Sum products over the axes of a joint test, which are the second of three dimensions."""
    return left[:, 0] * right[:, 0] if left.shape[1] == 1 else (left * right).sum(axis=1)


def _passing(found: Estimates, values: Floats, threshold: float) -> list[NDArray[np.float32]]:
    """Prepare to test each flip as the data were tested, by a sandwich of its own.

    The other terms have been removed from the scores z, so only the effect b is fitted again. With
    signs s and leverages h, its variance is the sum of (s z - h b)^2 / (1 - h). A flip then passes
    where `factor` b^2 + b (s @ `slopes`) exceeds `limit`. These three are returned.
    """
    count = values.shape[1]
    leverages = found.leverages
    explained = found.shares * leverages / (1 - leverages)
    freedom = found.alone
    # SciPy's F quantiles lose small p-values to rounding, and the beta's do not.
    share = special.betaincinv(freedom / 2, found.dimensions / 2, max(threshold, 1e-100))
    critical = np.nan_to_num((1 / share - 1) * freedom / found.dimensions).clip(max=1e20)
    inflated = values / (1 - leverages[:, None])
    slopes = 2 * critical * leverages[:, None] * inflated
    factor = 1 - critical * explained.sum(axis=0) / count
    limit = critical * np.einsum("gqe,gqe->e", values, inflated)
    return [each.astype(np.float32) for each in (slopes, factor, limit)]


def flip_differences(
    flips: SignFlips, sites: Sequence[Estimates], luck: Floats | None = None
) -> tuple[Floats, ...]:
    """Test whether the sites' effects differ, in outcomes from which the common effect was removed.

    The statistic is Cochran's Q, with weights that depend on the design alone. Those from the
    standard errors of small sites would be too noisy.

    An outcome that was selected for its common effect may owe up to `luck` standard errors of that
    to chance. Most of it then comes from the noisiest sites, which would seem to differ. So as much
    of it is taken back as makes the sites most alike.

    Returns
    -------
    statistics : ndarray of shape (n_outcomes,)
        NaN where fewer than two sites have an estimate.
    maxima : ndarray of shape (n_flips,)
        The largest statistic of each flip.
    typical, p : ndarray of shape (n_outcomes,)
        The mean of an outcome's statistic over the flips, and its p-value without correction.
    """
    common = np.nan_to_num([1 / each.scale for each in sites])
    compared = np.count_nonzero(common, axis=0) > 1
    common /= np.where(compared, np.linalg.norm(common, axis=0), np.inf)
    along = np.where(common, [each.along[0] for each in sites], 0)
    # The scores are closest to the errors if the common effect is estimated as well as can be.
    variances = _site_variances(sites)
    precisions = common / variances
    precisions /= (common * precisions).sum(axis=0) + 1e-300
    rest = common * (precisions * along).sum(axis=0)
    parts = []
    for each, effect, influence in zip(sites, rest, common * precisions, strict=True):
        scores = each.scores - (each.shares * effect)[:, None]
        scores /= np.sqrt(1 - influence * each.leverages)[:, None]
        parts.append(replace(each, scores=scores))
    scale = np.where(compared, spread(parts), np.inf)
    along /= scale
    along -= common * (common * along).sum(axis=0)
    if luck is not None:
        error = np.sqrt((common**2 * variances).sum(axis=0)) + 1e-300
        shift = common * variances * luck / error / scale
        shift -= common * (common * shift).sum(axis=0)
        taken_back = (shift * along).sum(axis=0) / ((shift**2).sum(axis=0) + 1e-300)
        along -= shift * taken_back.clip(0, 1)
    statistics = (along**2).sum(axis=0)
    statistics[np.isinf(scale)] = np.nan

    values = [(each.scores[:, 0] / scale).astype(np.float32) for each in parts]
    weights = common.astype(np.float32)
    least = (statistics * (1 - _TIE)).astype(np.float32)
    maxima = np.zeros(flips.count)
    totals, reached = np.zeros((2, len(scale)))
    for batch, signs in flips.batches(np.arange(flips.n_families), _CACHED // len(scale) + 1):
        null, shared = np.zeros((2, len(signs), len(scale)), np.float32)
        for site in np.flatnonzero(common.any(axis=1)):
            effects = signs.take(parts[site].clusters, axis=1) @ values[site]
            shared += effects * weights[site]
            null += np.square(effects, out=effects)
        null -= shared**2
        maxima[batch] = null.max(axis=1)
        totals += null.sum(axis=0)
        reached += (null >= least).sum(axis=0)
    count = np.where(np.isnan(statistics), np.nan, flips.count or np.nan)
    return statistics, maxima, totals / count, (reached + 1) / (count + 1)


def _site_variances(sites: Sequence[Estimates]) -> Floats:
    """Return the mean variance of each site's clusters. A small site's is close to the study's."""
    counts = np.array([(each.shares > 0).sum(axis=0) * ~np.isnan(each.alone) for each in sites])
    totals = counts * [_variances([each])[1] for each in sites]
    mean = totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(mean, (totals + _BORROWED * mean) / (counts + _BORROWED), 1)


def permutation_p(observed: NDArray[Any], null: NDArray[Any]) -> Floats:
    """Return the share of the null values, and the data themselves, that reach each statistic."""
    reached = len(null) - np.searchsorted(np.sort(null), observed - _TIE * np.abs(observed))
    return np.where(np.isnan(observed) | (not len(null)), np.nan, (reached + 1) / (len(null) + 1))


def label_components(layout: Layout, graph: Integers, edge: Integers) -> Integers:
    """Number the connected sets among some edges, each of which belongs to one of many graphs."""
    offsets = graph.astype(np.int64) * layout.n_regions
    return connected_sets(offsets + layout.pairs[0][edge], offsets + layout.pairs[1][edge])


def largest_components(layout: Layout, blocks: Sequence[Flipped]) -> Integers:
    """Count the edges in the largest component of each flip."""
    graph, edge = np.concatenate([each.passed for each in blocks]).T
    count = blocks[0].maxima.shape[1]
    largest = np.zeros(count, int)
    for start in range(0, 2 * count, _GRAPHS):
        chosen = (graph >= start) & (graph < start + _GRAPHS)
        labels = label_components(layout, graph[chosen], edge[chosen])
        np.maximum.at(largest, graph[chosen] // 2, np.bincount(labels)[labels])
    return largest


def gower_matrix(inputs: Inputs, distance: str) -> Floats:
    """Return minus half the scans' squared distances, with centred rows and columns.

    A missing value is taken as its site's mean. The correlation distance is sqrt(2 (1 - r)).
    """
    edges, site = inputs.edges, np.unique(inputs.sites, return_inverse=True)[1]
    present = ~np.isnan(for_each_edge(np.fmax.reduce, edges))
    total = np.zeros((len(edges), len(edges)))
    sums = np.zeros(len(edges))
    for block in edge_slices(edges):
        values = read_edges(edges, block, float)[:, present[block]]
        values = np.where(np.isnan(values), site_means(values, site)[site], values)
        if distance == "euclidean":
            values -= values.mean(axis=0)
        if distance == "manhattan":
            total += squareform(pdist(np.ascontiguousarray(values), "cityblock"))
        else:
            total += values @ values.T
        sums += values.sum(axis=1)
    if distance == "manhattan":
        total = -(total**2) / 2
    if distance == "correlation":
        squares = total.diagonal() - sums**2 / present.sum()
        if (flat := squares <= 1e-12 * total.diagonal()).any():
            problem = "has one value in all edges, so it has no correlation distance"
            raise inputs.refusal(int(flat.argmax()), problem)
        total -= np.outer(sums, sums / present.sum())
        total /= np.sqrt(np.outer(squares, squares))
    total -= total.mean(axis=0)
    total -= total.mean(axis=1, keepdims=True)
    return total


def distance_test(
    flips: SignFlips, model: LinearModel, gower: Floats
) -> tuple[float, float, float]:
    """Test one term by multivariate distance matrix regression.

    `gower` is minus half the squared distances, or differs from that only by row and column
    constants. Returns the pseudo-F, the share of the variation within sites and after the other
    terms that the term explains, and the p-value.

    The term's sum of squares has a part that each family adds by itself, which no flip changes.
    With many edges it dwarfs the rest, and even a slight bias in it would decide the test. So it is
    estimated without bias and subtracted, and only the products of different families are flipped.
    """
    if not model.freedom:
        return np.nan, np.nan, np.nan
    fit = model.complete
    clusters = model.view.clusters
    axes = fit.axes[0]
    vectors, lengths, _ = np.linalg.svd(fit.basis[0] - axes @ (axes.T @ fit.basis[0]), False)
    others = vectors[:, lengths > 0.5]
    reduced = _residual(model.view.of(model.view.of(gower).T), others)
    counted, n_rows = model.view.counted
    total = reduced.diagonal()[counted].sum()
    if not total > 1e-12 * max(gower.max(), -gower.min()):
        return np.nan, np.nan, np.nan
    explained = np.vdot(axes, reduced @ axes)
    freedom = n_rows - round((others[counted] ** 2).sum()) - axes.shape[1]
    pseudo_f = explained / axes.shape[1] / max(total - explained, 1e-16 * total) * freedom

    covariance = _own_covariances(reduced, others, clusters)
    observed = (explained - np.vdot(axes, covariance @ axes)) / total
    reduced -= _residual(covariance.toarray(), others)
    adjusted = fit.adjusted[1][0]
    reduced *= adjusted @ (adjusted.T / total)
    products = clusters.sums(clusters.sums(reduced[None]).mT)[0].astype(np.float32)
    np.fill_diagonal(products, 0)
    null = np.empty(flips.count)
    for batch, signs in flips.batches(clusters.labels):
        null[batch] = np.einsum("bg,bg->b", signs @ products, signs)
    return pseudo_f, explained / total, permutation_p(np.array([observed]), null)[0]


def _residual(square: Floats, basis: Floats) -> Floats:
    """Remove an orthonormal basis from the rows and the columns of a symmetric matrix."""
    result = basis @ -(basis.T @ square)
    result += square
    result -= (result @ basis) @ basis.T
    return result


def _own_covariances(reduced: Floats, basis: Floats, clusters: Groups) -> sparse.csr_array:
    """Estimate each cluster's covariance without bias, from the products of the residuals.

    The result D is block-diagonal, and its `_residual` has the same blocks as `reduced`.
    """
    covariance = sparse.csr_array(clusters.members.T @ clusters.members)
    first, second = covariance.tocoo().coords
    wanted = reduced[first, second]
    covariance.data = wanted.copy()
    for _ in range(_ROUNDS):
        part = covariance @ basis
        part -= basis @ (basis.T @ part) / 2
        removed = (part[first] * basis[second] + basis[first] * part[second]).sum(axis=1)
        covariance.data = wanted + removed
    return covariance
