"""The pooled correction, which is the default harmonization method and this project's own.

It estimates each site's mean and spread, along the patterns and at each edge, and shrinks those
estimates by empirical Bayes. Each scan is then moved from its site's mean and spread to the
target's. The covariate effects are kept. See docs/method.md.
"""

from dataclasses import dataclass, replace

import numpy as np

from slacc._utils import Flags, Floats
from slacc.model.correction.shrinkage import rescale_within, shrink, shrink_in_groups
from slacc.model.correction.summaries import Frame, Summaries, summarize
from slacc.model.data import Corrector, Observations

# Coordinates of similar variance share a prior: up to this many groups, of at least this size.
_MOST_GROUPS = 8
_SMALLEST_GROUP = 200
# The few modes of most variance, such as overall connectivity, often differ most between sites too.
_LEADING_MODES = 6
# No edge's mean moves by more standard errors than this, so a rare large offset is removed in full.
_FURTHEST = 3.0
_TINY = 1e-12

# An edge that is constant at one site must not be stretched without bound.
_LEAST_FACTOR = 0.1
_LEAST_RATIO = 1e-9

# Residuals are rescaled in full up to this many mean absolute residuals (3.2 normal SDs).
_REACH = 4


@dataclass(frozen=True)
class PooledCorrection:
    """Each site's mean and scales, with the frame in which they were estimated."""

    frame: Frame
    training: Summaries  # the prior for sites that are added later
    means: Floats  # (M, p)
    axis_scales: Floats  # (M, r)
    edge_scales: Floats  # (M, p)
    extrapolates: bool = False  # models of formats 1 and 2 rescale residuals of any size

    @classmethod
    def learn(
        cls, data: Observations, patterns: Floats, noise_variances: Floats, varying: Flags
    ) -> "PooledCorrection":
        """Estimate the effects of the training sites."""
        frame = Frame.learn(data, patterns, noise_variances, varying)
        sites = summarize(data, frame)
        weights = data.head_counts / data.head_counts.sum()
        axis_scales, edge_scales = _shrunk_scales(sites, frame, weights)
        means = _shrunk_means(sites, frame, _LEADING_MODES)
        return cls(frame, sites, means, axis_scales, edge_scales)

    def with_site(self, data: Observations) -> "PooledCorrection":
        """Append the one site in `data`, shrunk together with the training sites."""
        sites = self.training.joined(summarize(data, self.frame, self.training))
        participants = self.training.sampling.participants
        weights = np.append(participants / participants.sum(), 0)
        axis_scales, edge_scales = _shrunk_scales(sites, self.frame, weights)
        # A new site is shrunk as the model's own sites were, which formats 1 and 2 did otherwise.
        means = _shrunk_means(sites, self.frame, 0 if self.extrapolates else _LEADING_MODES)
        return replace(
            self,
            means=np.vstack([self.means, means[-1]]),
            axis_scales=np.vstack([self.axis_scales, axis_scales[-1]]),
            edge_scales=np.vstack([self.edge_scales, edge_scales[-1]]),
        )

    def corrector(self, weights: Floats) -> Corrector:
        """Make the function that moves scans to the sites' average under `weights`, (M,)."""
        frame = self.frame
        target = weights @ self.means
        axis_ratios = weights @ self.axis_scales / self.axis_scales
        target_scales = weights @ self.edge_scales
        sizes = self.edge_sizes
        axis_reach = _REACH * np.sqrt(2 / np.pi * frame.axis_variances) * self.axis_scales
        site_sizes = np.maximum(self.edge_scales @ sizes, np.finfo(float).tiny)
        overall = (weights @ site_sizes / site_sizes)[:, None]

        def correct(data: Observations) -> Floats:
            site = data.site
            effects = frame.effects(data.covariates)
            residuals = data.edges - data.center - effects - self.means[site]
            scores, remainder = frame.split(residuals * frame.varying)
            scales = self.edge_scales[site]
            edge_ratios = target_scales / scales
            if self.extrapolates:
                scores = scores * axis_ratios[site]
                remainder = remainder * edge_ratios
            else:
                scores = rescale_within(scores, axis_ratios[site], axis_reach[site], overall[site])
                reach = _REACH * sizes * scales
                remainder = rescale_within(remainder, edge_ratios, reach, overall[site])
            return target + effects + scores @ frame.axes.T + remainder

        return correct

    @property
    def edge_sizes(self) -> Floats:
        """Each edge's mean absolute residual outside the axes in training, (p,)."""
        return self.training.edge_sizes[:, 0].sum(axis=0) / self.training.sampling.counts.sum()


class _Level:
    """Mean absolute residuals as ratios to the average site's, and their sampling noise."""

    def __init__(self, sizes: Floats, sites: Summaries, weights: Floats) -> None:
        counts = sites.sampling.counts
        freedom = sites.sampling.freedom
        self.freedom = freedom * sites.sampling.effective / counts
        sums = sizes[:, 0]
        squares = sizes[:, 1]
        spreads = sums / np.sqrt(counts * freedom)[:, None]
        average = weights @ spreads
        self.varying = average > _LEAST_RATIO * average.max(initial=0)
        self.ratios = np.divide(spreads, average, out=np.ones_like(spreads), where=self.varying)
        relative = np.divide(squares, sums**2, out=np.zeros_like(sums), where=sums > 0)
        scatter = np.maximum(counts[:, None] * relative - 1, 0)[:, self.varying]
        per_site = scatter.sum(axis=1) / max(scatter.shape[1], 1)
        self.noise = float(counts @ per_site / (counts - 1).sum())

    def factors(self) -> Floats:
        return np.maximum(self._shrunk(self.ratios, self.noise), _LEAST_RATIO)

    def factors_within(self, coarser: "_Level", known: Floats | float = 1.0) -> Floats:
        """Estimate the factors that remain after a coarser level and any `known` ones."""
        ratios = self.ratios / np.maximum(coarser.ratios * known, _LEAST_RATIO)
        return np.maximum(self._shrunk(ratios, self.noise - coarser.noise), _LEAST_FACTOR)

    def _shrunk(self, ratios: Floats, noise: float) -> Floats:
        factors = np.ones_like(ratios)
        covariance = np.diag(max(noise, _LEAST_RATIO) / self.freedom)
        factors[:, self.varying] = shrink(ratios[:, self.varying], covariance)
        return factors


def _shrunk_means(sites: Summaries, frame: Frame, leading_modes: int) -> Floats:
    """Shrink the site means, (M, p).

    They are shrunk once in the frame's modes, which cover every edge, and once on the pattern axes.
    Within the span of the patterns, the two estimates are averaged.
    """
    sampling = sites.sampling
    slope_covariance = frame.slope_covariance

    def shrunk(means: Floats, squares: Floats, changes: Floats, leading: int = 0) -> Floats:
        variances = squares.sum(axis=0)
        order = np.argsort(variances)
        order = order[variances[order] > _TINY * variances.max(initial=0)]
        groups = np.array_split(order, np.clip(order.size // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        return shrink_in_groups(
            means, squares, changes, groups, sampling, slope_covariance, leading
        )

    modes = frame.to_modes(sites.means)
    modes = shrunk(modes, sites.mode_squares, sites.mode_changes, leading_modes)
    by_modes = frame.from_modes(modes)
    by_axes = shrunk(sites.means @ frame.axes, sites.axis_squares, sites.axis_changes)
    means = by_modes + (by_axes - by_modes @ frame.axes) / 2 @ frame.axes.T

    variances = sites.edge_squares.sum(axis=0) / sampling.freedom.sum()
    squares = sites.edge_squares.sum(axis=1)
    changes = sites.edge_changes.sum()
    noise = sampling.noise(squares / variances.sum(), changes / variances.sum(), slope_covariance)
    reach = _FURTHEST * np.sqrt(np.outer(noise.diagonal(), variances))
    return np.clip(means, sites.means - reach, sites.means + reach)


def _shrunk_scales(sites: Summaries, frame: Frame, weights: Floats) -> tuple[Floats, Floats]:
    """Estimate the scales of the axes, (M, r), and of the edges' remainder, (M, p).

    Each is a product of factors from coarse to fine (the site, its regions, one edge), and each
    factor is estimated from what the coarser ones leave. `weights`, (M,), define the average site.
    """
    span = _Level(sites.span_sizes, sites, weights)
    axes = _Level(sites.axis_sizes, sites, weights)
    axis_scales = span.factors() * axes.factors_within(span)

    whole = _Level(sites.remainder_sizes, sites, weights)
    regions = _Level(sites.region_sizes, sites, weights)
    edges = _Level(sites.edge_sizes, sites, weights)
    by_region = regions.factors_within(whole)
    rows, columns = frame.layout.pairs
    by_pair = by_region[:, rows] * by_region[:, columns]
    return axis_scales, whole.factors() * by_pair * edges.factors_within(whole, by_pair)
