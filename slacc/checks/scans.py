"""Compare the scans' values, to describe their quality and to find those that do not belong.

That may be a copy, a scan that is grossly unlike the rest, or a site whose regions are reordered.
The mean connectomes of any two groups of people are much alike, whatever the scanner and the kind
of value. Their correlation over the edges is corrected for the sampling error of both means
(Spearman 1904), so that a small or noisy site is not mistaken for a different one.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree
from scipy.special import digamma

from slacc._storage import by_rows, mean_of
from slacc._utils import Flags, Floats, Integers, evenly_spaced, for_each
from slacc.checking import finding
from slacc.checks.sites import FEWEST_HIDDEN
from slacc.connectivity.edges import Layout
from slacc.exceptions import listed
from slacc.model.inputs import Inputs, who

_SAME = 0.01  # Two scans are equal if their distance is below this share of the usual one.
# A near copy is at most this far away, as a share of the distance to the scan's fourth neighbour.
# Most repeated scans of one person lie beyond it, and so do relatives.
_NEAR = 0.35
_CHANCE = 1e-4  # of a false pair in a whole study
_NEIGHBOURS = 8
_SKETCH = 128  # The neighbours are searched for among this many random sums of the edges,
_TREES = 8  # in this many random partitions of the scans,
_LEAF = 1024  # into parts of at most this size.
_MOST_EXACT = 2**23  # With up to this many values, quality.tsv has the exact nearest scan.

_FAR = 3.5  # An unusual scan is at least this many times the usual distance from the mean,
_SPREADS = 6  # and at least this many standard deviations beyond the usual distance.

# The means of real sites correlate at 0.75 or more, and below 0.3 if one has another order.
_ALIKE = 0.7
_UNLIKE = 0.37
_GAIN = 0.45  # Between those two, a reordering that raises the correlation this much decides.
_RELIABLE = 0.5  # A mean says something if this share of its variance over edges is not noise.
_MOST_SCANS = 60  # of each site
_FEWEST_EDGES = 28  # With fewer than 8 regions, a correlation over edges says little.


@dataclass(frozen=True)
class ScanSummaries:
    """A few numbers for each scan, from one pass over the edges, and what they show.

    A missing edge is taken to equal the mean.
    """

    inputs: Inputs  # the modelled values
    distances: Floats  # (n,): from the mean, as a root mean square
    likeness: Floats  # (n,): its correlation with the mean, over the edges
    sketch: Floats  # (n, k): sums with random signs, which keep the distances between scans
    levels: Floats  # (n,): the mean of its edges
    spreads: Floats  # (n, 2): the SD of its deviation from the mean, over edges and over regions
    trained: dict[str, float] | None = None  # a model's `limits`, in place of the scans' own

    @classmethod
    def of(cls, inputs: Inputs, mean: Floats | None = None) -> "ScanSummaries":
        """Summarize each scan's deviation from the `mean` edges, by default the scans' own."""
        edges, layout, size = inputs.edges, inputs.layout, inputs.layout.n_edges
        mean = mean_of(edges, inputs.has_missing) if mean is None else mean
        shape = mean - mean.mean()
        signs = np.random.default_rng(0).integers(2, size=size) * 2.0 - 1
        # One sparse product gives the sketch, and the sum of each region's edges.
        width = min(size, _SKETCH)
        sums = np.concatenate([np.arange(size) % width, width + np.concatenate(layout.pairs)])
        weights = np.concatenate([signs / np.sqrt(size), np.ones(2 * size)])
        summing = csr_array((weights, (np.tile(np.arange(size), 3), sums)))
        complete = np.ones((1, size), bool)
        degrees = (complete @ summing)[:, width:]

        def summarize(_: slice, block: Floats) -> Floats:
            block = block - mean
            seen = ~np.isnan(block) if inputs.has_missing else complete
            block = np.nan_to_num(block, copy=False) if inputs.has_missing else block
            sketch, regions = np.hsplit(block @ summing, [width])
            counts = (seen @ summing)[:, width:] if inputs.has_missing else degrees
            spreads = (regions / np.maximum(counts, 1)).std(axis=1, where=counts > 0)
            columns = [np.vecdot(block, block), block @ shape, block.sum(axis=1), seen @ mean]
            columns += [seen.sum(axis=1), spreads]
            return np.column_stack([*np.broadcast_arrays(*columns), sketch])

        found = np.array(by_rows(summarize, edges, float, 6 + width))
        norms, along, total, usual, counts, of_regions = found[:, :6].T
        own = norms - total**2 / size + 2 * along + shape @ shape
        lengths = np.sqrt(np.maximum(own, 0) * (shape @ shape))
        of_edges = np.sqrt(np.maximum(norms / counts - (total / counts) ** 2, 0))
        return cls(
            inputs=inputs,
            distances=np.sqrt(norms / size),
            likeness=np.divide(along + shape @ shape, lengths, out=0 * own, where=lengths > 0),
            sketch=found[:, 6:],
            levels=(usual + total) / counts,
            spreads=np.column_stack([of_edges, of_regions]),
        )

    @cached_property
    def neighbours(self) -> tuple[Floats, Integers]:
        """The `nearest_neighbours` of each scan."""
        return nearest_neighbours(self.sketch)

    @property
    def unlikeness(self) -> Floats:
        """How unlike the study each scan is, where 1 is usual.

        Noise scatters the edges, a region without signal changes its own strength, and a scan that
        is no connectome does not correlate with the mean. This is the geometric mean of the three.
        """
        parts = np.column_stack([self.spreads, np.sqrt(1 - self.likeness.clip(max=1))])
        return np.cbrt((parts / np.maximum(np.median(parts, axis=0), 1e-300)).prod(axis=1))

    def table(self) -> pd.DataFrame:
        """Return the columns of quality.tsv that follow from the modelled values."""
        inputs, names = self.inputs, self.inputs.covariates.index
        table = pd.DataFrame({"distance": self.unlikeness, "mean_connectivity": self.levels}, names)
        if len(names) < 3:
            return table.assign(distance=np.nan, nearest_scan="", nearest_similarity=np.nan)
        gaps, rows = self.neighbours
        if len(names) <= _LEAF and inputs.edges.size <= _MOST_EXACT:
            points = inputs.edges - mean_of(inputs.edges, inputs.has_missing)
            points[np.isnan(points)] = 0
            gaps, rows = nearest_neighbours(points)
            gaps /= np.sqrt(points.shape[1])
        own, other = self.distances, self.distances[rows[:, 0]]
        cosines = (own**2 + other**2 - gaps[:, 0] ** 2) / np.maximum(2 * own * other, 1e-300)
        return table.assign(nearest_scan=names[rows[:, 0]], nearest_similarity=cosines.clip(-1, 1))

    @cached_property
    def limits(self) -> dict[str, Any]:
        """Each scan's greatest plausible distance, and the least plausible likeness."""
        logs = pd.Series(np.log(np.maximum(self.distances, 1e-300)))
        sites = logs.groupby(self.inputs.sites)
        # Half of a site of two may be the outlier, so such a site uses the overall median.
        usual = sites.transform("median").where(sites.transform("size") > 2, logs.median())
        reach = max(np.log(_FAR), _SPREADS * (logs - usual).abs().quantile(0.75) / 1.15)
        low, middle = np.arctanh(np.quantile(self.likeness, [0.1, 0.5]).clip(-0.9999, 0.9999))
        least = min(np.tanh(middle) / 3, np.tanh(middle - _SPREADS * (middle - low) / 1.28))
        return {
            "farthest": np.exp(usual.clip(lower=logs.median()).to_numpy() + reach),
            "least_likeness": float(least) if middle > 0.3 and len(logs) >= 10 else -1.0,
        }

    @cached_property
    def unusual(self) -> Flags:
        """The scans that are grossly unlike the others, or unlike a model's training scans."""
        limits = self.trained or self.limits
        least = max(limits["least_likeness"], -1) - 1e-9
        return (self.distances > limits["farthest"]) | (self.likeness < least)

    @cached_property
    def learnable(self) -> Flags:
        """The scans that are not unusual, and all of a site that would be left with too few."""
        usual = pd.Series(self.inputs.subjects).mask(self.unusual).groupby(self.inputs.sites)
        enough = usual.transform("nunique") >= FEWEST_HIDDEN
        most = pd.Series(self.unusual).groupby(self.inputs.sites).transform("mean") < 0.5
        return ~(self.unusual & (enough & most).to_numpy())

    def outliers(self, odd: Flags, consequence: str, cause: str = "unusual-scan") -> Iterator[str]:
        """Say that any `odd` scans are unlike the others, and what follows from that."""
        if odd.any():
            yield finding(
                cause,
                f"The matrix of {self.inputs.who(odd)} is grossly unlike the others. {consequence} "
                "Check its file, the order of its regions and its kind of value.",
            )

    def findings(self, connectomes: bool) -> Iterator[str]:
        """Check a training study for copies, for sites in another order and for unusual scans."""
        yield from self.copies()
        yield from unlike_sites(self.inputs, connectomes)
        consequence = "A harmonization learns nothing from it, but it stays in the study."
        yield from self.outliers(~self.learnable, consequence)
        consequence = "Its site has too few other scans, so the site is learned from it too."
        yield from self.outliers(self.unusual & self.learnable, consequence)

    def copies(self) -> Iterator[str]:
        """Find equal matrices, and nearly equal ones that are given for two participants."""
        edges, subjects = self.inputs.edges, self.inputs.subjects
        if len(edges) < 2:
            return
        distances, nearest = self.neighbours
        reach = np.full(len(edges), _SAME * np.median(self.distances))
        if len(edges) > _NEIGHBOURS:
            # In data of few dimensions, two scans often lie close by chance. The growth of the
            # distances from the fourth to the eighth neighbour shows how many dimensions there are.
            logs = np.log(np.maximum(distances, 1e-300))
            per_dimension = np.mean(logs[:, 7] - logs[:, 3]) / (digamma(8) - digamma(4))
            share = min(_NEAR, (_CHANCE / len(edges)) ** per_dimension)
            fourth = np.minimum(distances[:, 3], np.median(distances[:, 3]))
            near = share * np.minimum(fourth, fourth[nearest[:, 0]])
            two_people = subjects != subjects[nearest[:, 0]]
            reach = np.where(two_people, near, np.minimum(near, reach)) + 1e-4 * reach
        pairs: set[tuple[int, int]] = set()
        for row in np.flatnonzero(distances[:, 0] <= 1.5 * reach):  # The sketch is approximate.
            other = nearest[row, 0]
            differences = edges[row] - edges[other]
            differences = differences[~np.isnan(differences)]
            if differences.size and np.sqrt(np.mean(differences**2)) <= reach[row]:
                pairs.add((int(min(row, other)), int(max(row, other))))
        if pairs:
            shown = [self.inputs.who([*pair]) for pair in sorted(pairs)[:5]]
            rest = f", and {len(pairs) - 5} more pairs" if len(pairs) > 5 else ""
            yield finding(
                "copies",
                f"The same or nearly the same matrix is given twice: for {'; for '.join(shown)}"
                f"{rest}. One scan would count as two. Check the paths, and keep one of each pair.",
            )


def short_scans(time_points: pd.Series, sites: Any) -> Iterator[str]:
    """Find the scans that are much shorter than their site's, or than the study's."""
    if time_points.isna().all():  # as for matrices
        return
    usual = np.maximum(time_points.groupby(sites).transform("median"), time_points.median() / 2)
    if (short := (time_points < usual / 2).to_numpy()).any():
        yield finding(
            "short-scan",
            f"The series of {who(time_points.index, short)} has few time points (as few as "
            f"{time_points[short].min():.0f}, where {time_points.median():.0f} are usual), so its "
            "correlations are noisy. To leave out such scans, pass a condition such as --where "
            f"'time_points>{time_points[short].max():.0f}'.",
        )


def nearest_neighbours(points: Floats) -> tuple[Floats, Integers]:
    """Return the distances and the rows, (n, k), of each point's nearest others.

    A large set is searched only within the leaves of a few random projection trees. The time then
    grows as n log n, and two points that are much closer than their neighbours are seldom missed.
    """
    count = min(_NEIGHBOURS, len(points) - 1)
    squares = np.full((len(points), count), np.inf)
    rows = np.full((len(points), count), -1)
    rng = np.random.default_rng(0)
    for _ in range(_TREES if len(points) > _LEAF else 1):
        for leaf in _leaves(points, np.arange(len(points)), rng):
            own = points[leaf]
            own -= own.mean(axis=0)
            products = own @ own.T
            between = products.diagonal()[:, None] + products.diagonal() - 2 * products
            np.fill_diagonal(between, np.inf)
            near = np.sort(np.argpartition(between, count - 1, axis=1)[:, :count])
            is_new = (leaf[near][..., None] != rows[leaf, None]).all(axis=2)
            new = np.where(is_new, np.take_along_axis(between, near, axis=1), np.inf)
            both = np.hstack([squares[leaf], new])
            best = np.argsort(both, axis=1, kind="stable")[:, :count]
            squares[leaf] = np.take_along_axis(both, best, axis=1)
            rows[leaf] = np.take_along_axis(np.hstack([rows[leaf], leaf[near]]), best, axis=1)
    return np.sqrt(np.maximum(squares, 0)), rows


def _leaves(points: Floats, rows: Integers, rng: np.random.Generator) -> Iterator[Integers]:
    """Halve the rows along random directions, until each part is small."""
    if len(rows) <= _LEAF:
        yield rows
        return
    order = np.argsort(points[rows] @ rng.normal(size=points.shape[1]))
    for half in np.array_split(rows[order], 2):
        yield from _leaves(points, half, rng)


@dataclass(frozen=True)
class MeanMatrix:
    """The mean and the standard deviation of each edge in a group of scans."""

    name: str
    mean: Floats  # (p,)
    spread: Floats  # (p,)
    count: float  # of participants

    @classmethod
    def of_sites(cls, inputs: Inputs) -> list["MeanMatrix"]:
        """Summarize each site of at least three participants, from one scan of each."""
        edge = np.not_equal(*inputs.layout.pairs)

        def of_site(name: str) -> MeanMatrix:
            rows: Integers = np.flatnonzero(inputs.sites == name)
            rows = rows[np.sort(np.unique(inputs.subjects[rows], return_index=True)[1])]
            values = inputs.edges[rows[evenly_spaced(len(rows), _MOST_SCANS)]].compress(edge, 1)
            missing = np.isnan(values)
            seen = len(values) - missing.sum(axis=0)
            values[missing] = 0
            mean = values.sum(axis=0, dtype=float) / np.where(seen, seen, np.nan)
            values = values - mean
            values[missing] = 0
            # A scan's overall level is no part of the pattern over its edges.
            values -= values.mean(axis=1, keepdims=True)
            spread = np.sqrt(np.einsum("ij,ij->j", values, values) / np.maximum(seen - 1, 1))
            return cls(str(name), mean, spread, len(values))

        return [each for each in for_each(of_site, np.unique(inputs.sites)) if each.count >= 3]

    @property
    def reliability(self) -> float:
        """The share of the mean's variance over the edges that is not sampling error."""
        variance = np.nanvar(self.mean)
        return float(1 - np.mean(self.spread**2) / self.count / variance) if variance else 0.0


def unlike_sites(
    inputs: Inputs, connectomes: bool, model: MeanMatrix | None = None
) -> Iterator[str]:
    """Name the sites that do not resemble most of the study, or else the `model`'s training scans.

    `connectomes` says that the values are known to be a measure of connectivity. Other values,
    such as residuals, need have no mean in common.
    """
    sites = [each for each in MeanMatrix.of_sites(inputs) if each.reliability >= _RELIABLE]
    groups = sites if model is None else [model, *sites]
    if len(groups) < 2 or len(groups[0].mean) < _FEWEST_EDGES or groups[0].reliability < _RELIABLE:
        return
    reliability = np.array([each.reliability for each in groups])
    observed = _correlations([each.mean for each in groups])
    both = np.outer(reliability, reliability)
    error = np.sqrt((1 - both) / len(groups[0].mean))
    alike = (observed + 2 * error) / np.sqrt(both)
    pairs = alike[np.triu_indices(len(groups), 1)]
    if len(groups) > 2 and pairs.max() < _UNLIKE:
        return  # These values have no mean in common, as residuals have none.
    connectomes |= bool(np.median(pairs) >= _ALIKE)
    # Join each site to those that it resembles most, and cut the links that are too weak.
    links = minimum_spanning_tree(alike.max() + 1 - alike).toarray() > 0
    for a, b in np.argwhere(links & (alike < _ALIKE)):
        unlike = connectomes and alike[a, b] < _UNLIKE
        pair = groups[a], groups[b]
        links[a, b] = _vary_alike(*pair) or not (
            (unlike and pairs.max() >= _ALIKE)
            or _can_be_reordered(*pair, gain=0 if unlike else _GAIN)
        )
    _, label = connected_components(links, directed=False)
    sizes = np.bincount(label, [1 + 1e-6 * each.count for each in groups])
    main = label == (sizes.argmax() if model is None else label[0])
    if not main.all():
        names = np.array([each.name for each in groups])
        others = "the model's training scans" if model else f"the site {listed(names[main], 3)}"
        yield finding(
            "region-order",
            f"The mean matrix of the site {listed(names[~main])} does not resemble that of "
            f"{others}: their edges correlate at {np.median(observed[main.argmin(), main]):.2f}. "
            "Its regions are probably in another order, or from another atlas. Put them in one "
            "order, or give the files region names.",
            *names[~main],
        )


def _correlations(vectors: list[Floats]) -> Floats:
    """Correlate vectors over the edges that each pair has."""
    values = np.array(vectors)
    seen = 1.0 * ~np.isnan(values)
    values = np.nan_to_num(values - np.nanmean(values, axis=1, keepdims=True))
    squares = values**2 @ seen.T
    return values @ values.T / np.sqrt(np.maximum(squares * squares.T, 1e-300))


def _vary_alike(first: MeanMatrix, second: MeanMatrix) -> bool:
    """Tell whether the same edges vary most in both, so that their regions must be in one order."""
    return bool(_correlations([first.spread, second.spread])[0, 1] >= 0.6)


def _can_be_reordered(first: MeanMatrix, second: MeanMatrix, gain: float) -> bool:
    """Tell whether another order of regions raises two means' correlation, and beyond chance."""
    from scipy.optimize import quadratic_assignment  # These are slow to import, and seldom needed.
    from scipy.stats import skew

    rng = np.random.default_rng(0)
    layout = Layout.of_edges(len(first.mean))
    one, two = (np.nan_to_num(each.mean - np.nanmean(each.mean)) for each in (first, second))

    def matched(edges: Floats) -> float:
        matrix = layout.matrices(edges)
        found = quadratic_assignment(
            layout.matrices(one), matrix, options={"maximize": True, "rng": rng}
        )
        reordered = layout.edges(matrix[np.ix_(found.col_ind, found.col_ind)])
        return float(_correlations([one, reordered])[0, 1])

    # A few strong edges mark a connectome, also where its regions are too alike to be matched.
    if not gain and min(skew(one), skew(two)) > 2.5 * np.sqrt(6 / len(one)):
        return True
    tries = 10 if layout.n_regions < 40 else 1  # With many regions, chance hardly varies.
    chance = max(matched(rng.permutation(two)) for _ in range(tries))
    least = max(chance + (1 - chance) / (3 if gain else 6), _correlations([one, two])[0, 1] + gain)
    return matched(two) > least
