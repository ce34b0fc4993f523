"""The pooled correction for matrices in which zero means that there is no edge.

Whether an edge is present, and how strong it is when present, are two things. Each scan keeps its
own zeros. Its other values are divided by the site's overall gain, and then lose the site's mean
and spread at that edge, which are estimated from the scans that have the edge. An estimate that
rests on few scans is shrunk towards what the site does to similar edges.

References
----------
Smyth (2004). Linear models and empirical Bayes methods for assessing differential expression in
microarray experiments. Statistical Applications in Genetics and Molecular Biology 3, article 3.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from slacc._storage import release, row_blocks
from slacc._utils import Flags, Floats, Integers, blocks
from slacc.model.correction.shrinkage import rescale_within
from slacc.model.data import Corrector, Observations
from slacc.model.regression import coefficients, joined, mean_estimator

_TOO_RARE = -1  # the group of an edge that is corrected by the gain alone
_LEAST_SCANS = 3  # An edge's mean or spread is estimated only from at least this many scans.
_PRESENCE_GROUPS = (0.1, 0.3, 0.6, 0.9, 0.999)  # Edges that are about as common share a prior.
_BORROWED = 4  # An edge's variance borrows this many degrees of freedom from the other edges.
_NEAR_THE_LIMIT = 5  # Zeros are censored within this many log-scale SDs of the detection limit.
_RESCALED = 2  # Residuals are rescaled in full up to this many SDs from the site's mean.
_FURTHEST_SHRINKAGE = 3  # Shrinkage stops at this many standard errors, to keep rare large offsets.
# Apart from the ratio of the means, a positive value changes by a factor between these two.
_LEAST_SHARE = 0.1
_MOST_GROWTH = 2
_TINY = 1e-12


@dataclass(frozen=True)
class EdgeModel:
    """What all sites share. It is fixed by the training scans, after division by the gains."""

    positive: Flags  # (): whether no value was negative
    sizes: Floats  # (p,): the mean absolute value, where the edge is present
    censored: Flags  # (p,): where a zero is a count too weak to be detected
    gain_slopes: Floats  # (k,): the covariates' effects on a scan's log gain
    covariate_center: Floats  # (k,)
    slopes: Floats  # (k, p)
    groups: Integers  # (p,)
    scans: Floats  # (p,): how many independent scans the following rest on
    center: Floats  # (p,)
    deviation: Floats  # (p,): the standard deviation within sites
    spread: Floats  # (p,): the mean absolute residual
    coupling: Floats  # (): the power of its mean with which an edge's spread differs by site


@dataclass(frozen=True)
class SparseCorrection:
    """Each site's effect on the edges that are present."""

    edges: EdgeModel
    gains: Floats  # (M,)
    presence: Floats  # (M, p): the site's weight in an edge's target, which is 0 if it lacks it
    means: Floats  # (M, p), after division by the gain
    scales: Floats  # (M, p): the spread, as a ratio to the average site's

    @classmethod
    def fit(cls, data: Observations, counts: bool) -> "SparseCorrection":
        """Estimate the training sites' effects. Only `counts` can have censored zeros."""
        center = data.covariates.mean(axis=0)
        sizes = _present_means(data)
        found = coefficients(data, _log_gains(data, sizes)[:, None])[:, 0]
        gain_slopes = found[data.n_sites :]
        gains = np.exp(found[: data.n_sites] + center @ gain_slopes)
        censored = _near_detection_limit(data, gains) if counts else np.zeros(len(sizes), bool)
        sums, slopes = _site_sums(data, gains, censored, center)

        scans = np.maximum(sums.counted.sum(axis=0), _TINY)
        mean = (sums.counted * sums.means).sum(axis=0) / scans
        freedom = scans - (sums.counted > 0).sum(axis=0) - len(center)
        deviation = _moderated_deviations(sums.squares.sum(axis=0), np.maximum(freedom, 0), sizes)
        present = sums.present.sum(axis=0)
        estimable = (present >= _LEAST_SCANS) & (freedom >= 1) & (deviation > 1e-9 * sizes)
        groups = np.digitize(present / data.weights.sum(), _PRESENCE_GROUPS)
        known = sums.present * (sums.present >= _LEAST_SCANS)
        edges = EdgeModel(
            positive=np.array(all(block.min() >= 0 for _, block in row_blocks(data.edges))),
            sizes=sizes,
            censored=censored,
            gain_slopes=gain_slopes,
            covariate_center=center,
            slopes=slopes,
            groups=np.where(estimable, groups, _TOO_RARE),
            scans=scans,
            center=mean,
            deviation=np.where(estimable, deviation, 1),
            spread=(known * sums.spreads).sum(axis=0) / np.maximum(known.sum(axis=0), _TINY),
            coupling=np.array(0.0),
        )
        means = _shrunk_means(sums, edges, in_training=True)
        edges = replace(edges, coupling=np.array(_coupling(sums, means, edges)))
        return cls(edges, gains, np.sign(sums.present), means, _shrunk_scales(sums, means, edges))

    def with_site(self, data: Observations) -> "SparseCorrection":
        """Append the one site in `data`."""
        edges = self.edges
        effects = (data.covariates - edges.covariate_center) @ edges.gain_slopes
        gain = np.exp(mean_estimator(data).T @ (_log_gains(data, edges.sizes) - effects))
        sums, _ = _site_sums(data, gain, edges.censored, edges.covariate_center, edges.slopes)
        means = _shrunk_means(sums, edges, in_training=False)
        scales = _shrunk_scales(sums, means, edges)
        return joined(self, gains=gain, presence=np.sign(sums.present), means=means, scales=scales)

    def corrector(self, weights: Floats) -> Corrector:
        """Make the function that moves scans to the sites' average under `weights`, (M,)."""
        edges = self.edges
        # A site that never finds an edge has no weight in the target for that edge.
        edge_weights = weights[:, None] * self.presence
        total = edge_weights.sum(axis=0)
        target = (edge_weights * self.means).sum(axis=0) / np.maximum(total, _TINY)
        target = np.where(total > 0, target, edges.center)
        target_scales = weights @ self.scales
        ratios = target_scales / self.scales
        overall = np.maximum(np.median(ratios, axis=1, keepdims=True), 1)

        def correct(data: Observations) -> Floats:
            site = data.site
            values = data.edges / self.gains[site, None]
            effects = (data.covariates - edges.covariate_center) @ edges.slopes
            residuals = values - effects - self.means[site]
            reach = _RESCALED * edges.deviation * self.scales[site]
            moved = target + effects + rescale_within(residuals, ratios[site], reach, overall[site])
            if edges.positive:
                factors = _ratio(target, self.means[site])
                lowest = _LEAST_SHARE * values * np.minimum(factors, 1)
                moved = np.clip(moved, lowest, _MOST_GROWTH * values * np.maximum(factors, 1))
            moved = np.where(edges.groups == _TOO_RARE, values, moved)
            return (weights @ self.gains) * moved * (data.edges != 0) - data.center

        return correct


@dataclass(frozen=True)
class _SiteSums:
    """Each site's statistics at each edge, (M, p). Repeated scans count for less than one."""

    present: Floats  # the scans that have the edge
    counted: Floats  # those, and the scans whose zero is censored
    means: Floats  # adjusted for the covariates
    slope_noise: Floats  # what the error of that adjustment adds to 1 / counted
    squares: Floats  # of the residuals
    absolutes: Floats

    @property
    def spreads(self) -> Floats:
        """The mean absolute residuals, corrected for the fitted mean."""
        return self.absolutes / np.sqrt(np.maximum(self.counted * (self.counted - 1), _TINY))


def _columns(data: Observations, gains: Floats) -> Iterator[tuple[slice, Floats, Flags]]:
    """Yield blocks of edges: all scans' values divided by their gains, and which were observed."""
    n_covariates = data.covariates.shape[1]
    height = max(len(data), n_covariates * max(n_covariates, data.n_sites))
    for edges in blocks(len(data.center), height):
        values = data.edges[:, edges] / gains[data.site, None]
        release(data.edges)
        observed = ~data.missing(slice(None), edges)
        yield edges, values * observed, observed


def _present_means(data: Observations) -> Floats:
    """Return each edge's mean absolute value over the scans that have it, (p,)."""
    sizes = np.empty(len(data.center))
    for edges, values, _ in _columns(data, np.ones(data.n_sites)):
        scans = np.maximum(data.weights @ (values != 0), _TINY)
        sizes[edges] = data.weights @ np.abs(values) / scans
    return sizes


def _log_gains(data: Observations, sizes: Floats) -> Floats:
    """Compare each scan's edges with the usual sizes of those same edges, (n,)."""
    gains = np.empty(len(data))
    for rows, block in row_blocks(data.edges):
        values = np.abs(block) * ~data.missing(rows) * (sizes > 0)
        gains[rows] = _ratio(values.sum(axis=1), (values > 0) @ sizes)
    return np.log(gains)


def _near_detection_limit(data: Observations, gains: Floats) -> Flags:
    """Find the edges whose counts reach down to the smallest count of the study, (p,).

    There a zero is most likely a weak tract, and a site that has more zeros has weaker tracts.
    Where the counts lie far above the limit, as a mean FA also does, a zero says nothing of size.
    """
    means, deviations = np.empty((2, len(data.center)))
    smallest = np.inf
    for edges, values, _ in _columns(data, gains):
        logs = np.log(values, out=np.zeros_like(values), where=values > 0)
        scans = np.maximum(data.weights @ (values > 0), _TINY)
        means[edges] = data.weights @ logs / scans
        deviations[edges] = np.sqrt(
            data.weights @ ((logs - means[edges]) ** 2 * (values > 0)) / scans
        )
        smallest = min(smallest, values.min(initial=np.inf, where=values > 0))
    limit = smallest * np.sqrt(0.5)  # the root of half of the smallest count
    return means - np.log(limit) < _NEAR_THE_LIMIT * deviations


def _site_sums(
    data: Observations,
    gains: Floats,
    censored: Flags,
    covariate_center: Floats,
    known_slopes: Floats | None = None,
) -> tuple[_SiteSums, Floats]:
    """Regress each edge on site and the covariates, over the scans that count for that edge."""
    n_edges = len(data.center)
    sums = _SiteSums(*np.zeros((6, data.n_sites, n_edges)))
    covariates = data.covariates - covariate_center
    slopes = np.zeros((covariates.shape[1], n_edges)) if known_slopes is None else known_slopes
    members = data.indicators.T * data.weights
    # What generalized least squares adds to a weighted mean, if there are travelling subjects.
    travel = mean_estimator(data).T - members / data.site_weights[:, None]
    for edges, values, observed in _columns(data, gains):
        sums.present[:, edges] = members @ (values != 0)
        found_at_site = (sums.present[:, edges] > 0)[data.site]
        counted = (values != 0) | (observed & censored[edges] & found_at_site)
        sums.counted[:, edges] = members @ counted
        scans = np.maximum(sums.counted[:, edges], _TINY)
        if known_slopes is None and covariates.size:
            slopes[:, edges], sums.slope_noise[:, edges] = _slopes(
                data, covariates, values, counted
            )
        adjusted = (values - covariates @ slopes[:, edges]) * counted
        means = members @ adjusted / scans
        residuals = (adjusted - means[data.site]) * counted
        sums.means[:, edges] = means + travel @ residuals
        sums.squares[:, edges] = members @ residuals**2
        sums.absolutes[:, edges] = members @ np.abs(residuals)
    return sums, slopes


def _slopes(
    data: Observations, covariates: Floats, values: Floats, counted: Flags
) -> tuple[Floats, Floats]:
    """Return the covariates' effects within sites, (k, m), and their noise in the site means."""
    weights = data.weights[:, None] * counted
    scans = np.maximum(data.indicators.T @ weights, _TINY)
    totals = np.stack([weights[rows].T @ covariates[rows] for rows in data.members])  # (M, m, k)
    averages = totals / scans[..., None]
    scatter = np.stack([(weights.T * column) @ covariates for column in covariates.T], axis=1)
    scatter -= totals.transpose(1, 2, 0) @ averages.transpose(1, 0, 2)
    products = (weights * values).T @ covariates
    products -= np.einsum("smk,sm->mk", averages, data.indicators.T @ (weights * values))
    # One further scan that shows no effect keeps the regression of a rare edge solvable.
    inverse = np.linalg.inv(scatter + covariates.T @ covariates / len(covariates))
    noise = np.einsum("smk,mkl,sml->sm", averages, inverse, averages, optimize=True)
    return np.einsum("mkl,ml->km", inverse, products), noise


def _moderated_deviations(squares: Floats, freedom: Floats, sizes: Floats) -> Floats:
    """Estimate each edge's standard deviation, with some help from the others' (Smyth 2004).

    A few values that happen to be alike would otherwise make any offset look certain.
    """
    known = (freedom >= 1) & (sizes > 0)
    relative = np.median(squares[known] / freedom[known] / sizes[known] ** 2) if known.any() else 0
    return np.sqrt((squares + _BORROWED * relative * sizes**2) / (freedom + _BORROWED))


def _shrunk_means(sums: _SiteSums, edges: EdgeModel, in_training: bool) -> Floats:
    """Shrink each site's means, (M, p), by empirical Bayes, in units of each edge's deviation."""
    scans = np.maximum(sums.counted, _TINY)
    # A training site is itself part of the overall mean, and a new one is not.
    noise = 1 / scans + (-1 if in_training else 1) / edges.scans + sums.slope_noise
    noise = np.where(sums.counted > 0, np.maximum(noise, _TINY), 1 / _TINY)
    offsets = (sums.means - edges.center) / edges.deviation * (sums.counted > 0)
    return edges.center + edges.deviation * _shrink(offsets, noise, edges.groups)


def _log_ratios(sums: _SiteSums, means: Floats, edges: EdgeModel) -> tuple[Floats, Floats, Floats]:
    """Compare each site's spread and mean with the average site's, and weigh the comparison."""
    known = (sums.present >= _LEAST_SCANS) & (sums.absolutes > 0) & (edges.groups != _TOO_RARE)
    spreads = np.log(_ratio(sums.spreads, edges.spread)) * known
    return spreads, np.log(_ratio(means, edges.center)) * edges.positive, sums.present * known


def _coupling(sums: _SiteSums, means: Floats, edges: EdgeModel) -> float:
    """Return 0 where sites add to the edges, and up to 1 where they multiply them."""
    spreads, levels, scans = _log_ratios(sums, means, edges)
    slope = (scans * levels * spreads).sum() / max((scans * levels**2).sum(), _TINY)
    return float(np.clip(slope, 0, 1))


def _shrunk_scales(sums: _SiteSums, means: Floats, edges: EdgeModel) -> Floats:
    """Shrink each site's spreads, (M, p), towards what its means predict, on a log scale."""
    spreads, levels, scans = _log_ratios(sums, means, edges)
    expected = edges.coupling * levels
    # The spread of an edge with heavy tails is known less well than that of a normal one.
    tails = np.maximum(_ratio(edges.deviation, edges.spread) ** 2 - 1, 1)
    noise = tails / np.maximum(scans, _TINY)
    return np.exp(expected + _shrink((spreads - expected) * (scans > 0), noise, edges.groups))


def _shrink(estimates: Floats, noise: Floats, groups: Integers) -> Floats:
    """Shrink estimates, (M, p), towards their site's mean over the group, by empirical Bayes."""
    shrunk = np.zeros_like(estimates)
    for group in np.unique(groups[groups != _TOO_RARE]):
        values = estimates[:, groups == group]
        variances = noise[:, groups == group]
        weights = 1 / (variances + 0.1)  # The 0.1 limits the weight of any single edge.
        # The 1 is a prior of no effect, for a site that has hardly any edge of the group.
        mean = (weights * values).sum(axis=1, keepdims=True) / (weights.sum(axis=1)[:, None] + 1)
        excess = (weights**2 * ((values - mean) ** 2 - variances)).sum(axis=1, keepdims=True)
        between = np.maximum(excess / ((weights**2).sum(axis=1, keepdims=True) + 1), 0)
        reach = _FURTHEST_SHRINKAGE * np.sqrt(variances)
        pull = (mean - values) * variances / (between + variances)
        shrunk[:, groups == group] = values + np.clip(pull, -reach, reach)
    return shrunk


def _ratio(numerator: Floats, denominator: Floats) -> Floats:
    """Divide where both are positive, and give 1 elsewhere."""
    usable = (numerator > 0) & (denominator > 0)
    return np.divide(numerator, denominator, out=np.ones(usable.shape), where=usable)
