"""Find a site whose mean matrix does not resemble the others', as when its regions are reordered.

The mean connectomes of any two groups of people are much alike, whatever the scanner and the kind
of value. Their correlation over the edges is corrected for the sampling error of both means
(Spearman 1904), so that a small or noisy site is not mistaken for a different one.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from slacc._utils import Floats, Integers, evenly_spaced
from slacc.checking import finding
from slacc.connectivity.edges import Layout
from slacc.exceptions import listed
from slacc.model.inputs import Inputs

# The means of real sites correlate at 0.75 or more, and below 0.3 if one has another order.
_ALIKE = 0.7
_UNLIKE = 0.37
_GAIN = 0.45  # Between those two, a reordering that raises the correlation this much decides.
_RELIABLE = 0.5  # A mean says something if this share of its variance over edges is not noise.
_MOST_SCANS = 60  # of each site
_FEWEST_EDGES = 28  # With fewer than 8 regions, a correlation over edges says little.


@dataclass(frozen=True, eq=False)
class MeanMatrix:
    """The mean and the standard deviation of each edge in a group of scans."""

    name: str
    mean: Floats  # (p,)
    spread: Floats  # (p,)
    count: float  # of participants

    @classmethod
    def of_sites(cls, inputs: Inputs) -> Iterator["MeanMatrix"]:
        """Summarize each site of at least three participants, from one scan of each."""
        edge = np.not_equal(*inputs.layout.pairs)
        for name in np.unique(inputs.sites):
            rows: Integers = np.flatnonzero(inputs.sites == name)
            rows = rows[np.sort(np.unique(inputs.subjects[rows], return_index=True)[1])]
            if len(rows) >= 3:
                values = inputs.edges[rows[evenly_spaced(len(rows), _MOST_SCANS)]][:, edge]
                seen = np.maximum((~np.isnan(values)).sum(axis=0), 1)
                mean = np.nansum(values, axis=0, dtype=float) / seen
                mean[np.isnan(values).all(axis=0)] = np.nan
                # A scan's overall level is no part of the pattern over its edges.
                values = np.nan_to_num(values - mean, copy=False)
                values -= values.mean(axis=1, keepdims=True)
                spread = np.sqrt((values**2).sum(axis=0) / np.maximum(seen - 1, 1))
                yield cls(str(name), mean, spread, len(values))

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
    odd = [each for each, is_main in zip(groups, main, strict=True) if not is_main]
    if odd:
        first = groups.index(odd[0])
        others = "the model's training scans"
        if model is None:
            others = f"the site {listed([each.name for each in np.array(groups)[main]], 3)}"
        yield finding(
            "region-order",
            f"The mean matrix of the site {listed(each.name for each in odd)} does not resemble "
            f"that of {others}: their edges correlate at {np.median(observed[first, main]):.2f}. "
            "Its regions are probably in another order, or from another atlas. Put them in one "
            "order, or give the files region names.",
            *(each.name for each in odd),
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
