"""The pooled correction, which is the default harmonization method and this project's own.

It estimates each site's mean and spread, along the patterns and at each edge, and shrinks those
estimates by empirical Bayes. Each scan is then moved from its site's mean and spread to the
target's. The covariate effects are kept. See docs/method.md.

`Frame` holds what all sites share, and `Summaries` holds each site's sums. Neither contains a
participant's values, so a model file can store both and add new sites later.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from slacc._storage import release
from slacc._utils import Flags, Floats, Integers, blocks, for_each
from slacc.connectivity.edges import Layout, packing
from slacc.model.correction.shrinkage import rescale_within, shrink, shrink_in_groups
from slacc.model.data import Corrector, Observations
from slacc.model.regression import Sampling, joined, mean_estimator, slope_estimator

_NEGLIGIBLE = 1e-9  # an eigenvalue's share of the largest
# Sample variances along principal axes are badly biased with fewer subjects than this per axis.
_SUBJECTS_PER_AXIS = 4

_LEAST_SUM = 1e-30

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
REACH = 4.0


@dataclass(frozen=True)
class Frame:
    """The covariate effects and the coordinate axes. Adding a site never changes them."""

    layout: Layout
    varying: Flags  # (p,): the edges that are not constant
    patterns: Floats  # (V, L)
    rotation: Floats  # (L, r): turns S into orthonormal axes
    axis_variances: Floats  # (r,), within sites
    region_axes: Floats  # (V, V)
    covariate_center: Floats  # (k,)
    slopes: Floats  # (k, p)
    slope_covariance: Floats  # (k, k), for an edge of unit variance

    @classmethod
    def fit(
        cls, data: Observations, patterns: Floats, noise_variances: Floats, varying: Flags
    ) -> "Frame":
        """Regress the edges on the covariates within sites, and find the span's principal axes."""
        estimator, slope_covariance = slope_estimator(data, noise_variances)
        products = data.layout.outer(patterns)
        products[~varying] = 0
        lengths, directions = _principal_axes(products.T @ products)
        orthonormal = directions / np.sqrt(lengths)
        raw = data.project(products) @ orthonormal
        scores = data.within_sites(raw - data.covariates @ (estimator.T @ raw))
        freedom = max(int(data.weights.sum()) - data.design.shape[1], 1)
        variances, turn = _principal_axes(data.weights * scores.T @ scores / freedom)
        kept = slice(freedom // _SUBJECTS_PER_AXIS)
        return cls(
            layout=data.layout,
            varying=varying,
            patterns=patterns,
            rotation=orthonormal @ turn[:, kept],
            axis_variances=variances[kept],
            region_axes=data.region_axes,
            covariate_center=data.covariates.mean(axis=0),
            slopes=data.combine(estimator) * varying,
            slope_covariance=slope_covariance,
        )

    @cached_property
    def axes(self) -> Floats:
        """An orthonormal basis, (p, r), of the patterns' span, by falling within-site variance."""
        axes = self.layout.outer(self.patterns) @ self.rotation
        axes[~self.varying] = 0
        return axes

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """Indicators, (V, p), of the edges that meet each region."""
        edges = np.tile(np.arange(self.layout.n_edges), 2)
        return sparse.csr_array(
            (np.ones(len(edges), np.float32), (np.concatenate(self.layout.pairs), edges))
        )

    def to_modes(self, edges: Floats) -> Floats:
        """Convert edges, (n, p), to the entries of E'YE for the region axes E, (n, V(V+1)/2).

        A correlation matrix's sampling errors are nearly independent in these coordinates.
        """
        axes = self.region_axes.astype(edges.dtype)
        matrices = self.layout.matrices(edges)
        turned = (matrices.reshape(-1, len(axes)) @ axes).reshape(matrices.shape)
        return packing(len(axes)).edges(axes.T @ turned)

    def from_modes(self, modes: Floats) -> Floats:
        """Invert `to_modes`."""
        axes = self.region_axes
        return self.layout.edges(axes @ packing(len(axes)).matrices(modes) @ axes.T)


@dataclass(frozen=True)
class Summaries:
    """Sums with a row for each site.

    A residual is an edge minus its site's mean and the effects of the covariates. Its remainder is
    the part that lies outside the frame's axes.
    """

    sampling: Sampling
    means: Floats  # (M, p), adjusted for the covariates
    edge_squares: Floats  # (M, p): sums of squared residuals
    axis_squares: Floats  # (M, r): the same on the pattern axes
    mode_squares: Floats  # (M, V(V+1)/2): the same in the frame's modes
    # Sums, then sums of squares, of the absolute residuals, totalled over:
    span_sizes: Floats  # (M, 2, 1): all the axes, each standardized
    axis_sizes: Floats  # (M, 2, r): one axis
    remainder_sizes: Floats  # (M, 2, 1): all the edges, outside the axes
    region_sizes: Floats  # (M, 2, V): one region's edges, outside the axes
    edge_sizes: Floats  # (M, 2, p): one edge, outside the axes
    # Sums over all sites of the squared deviations from a participant's own mean:
    edge_changes: Floats  # (p,)
    axis_changes: Floats  # (r,)
    mode_changes: Floats  # (V(V+1)/2,)

    @property
    def usual_sizes(self) -> Floats:
        """Each edge's mean absolute residual outside the axes, (p,)."""
        return self.edge_sizes[:, 0].sum(axis=0) / self.sampling.counts.sum()


def summarize(data: Observations, frame: Frame, training: Summaries | None = None) -> Summaries:
    """Compute each site's sums in one pass over the scans.

    Pass `training` for a site that is added later, whose scans did not estimate the slopes.
    """
    sampling = Sampling.of(data, frame.covariate_center, 0 if training else len(frame.slopes))
    means = data.combine(mean_estimator(data)) * frame.varying - sampling.covariates @ frame.slopes

    dtype: Any = data.working_type
    design = np.hstack([data.indicators, data.covariates - frame.covariate_center]).astype(dtype)
    expected = np.vstack([means, frame.slopes]).astype(dtype)
    axes = frame.axes.astype(dtype, copy=False)

    def residuals_of(rows: slice | Integers) -> Floats:
        residuals: Floats = (data.edges[rows] - data.center).astype(dtype, copy=False)
        residuals -= design[rows] @ expected
        residuals[:, ~frame.varying] = 0
        release(data.edges)
        return residuals

    usual = None
    if data.missing_edges is not None:
        usual = training.usual_sizes if training else _usual_sizes(data, axes, residuals_of)

    def of_site(site: int) -> dict[str, Floats]:
        members = data.members[site]
        totals: dict[str, Floats] = {}
        for rows in (members[part] for part in blocks(len(members), len(data.center))):
            residuals = residuals_of(rows)
            scores = residuals @ axes
            remainder = residuals - scores @ axes.T
            unseen = None if usual is None else _unseen_sizes(remainder, data.missing(rows), usual)
            for name, values in _terms(residuals, scores, remainder, unseen, frame):
                total = values.sum(axis=0)
                if name.endswith("sizes"):
                    total = np.stack([total, np.einsum("ij,ij->j", values, values)])
                totals[name] = totals.get(name, 0) + total.astype(float)
        return totals

    by_site = for_each(of_site, range(data.n_sites))
    sums = {name: np.array([each.pop(name) for each in by_site]) for name in list(by_site[0])}
    sums |= {f"{name}_changes": 0 * sums[f"{name}_squares"][0] for name in ("edge", "axis", "mode")}
    for repeated, participants in data.participants.repeated_blocks(len(data.center)):
        changes = participants.deviations(residuals_of(repeated))
        sums["edge_changes"] += (changes**2).sum(axis=0)
        sums["axis_changes"] += ((changes @ frame.axes) ** 2).sum(axis=0)
        sums["mode_changes"] += (frame.to_modes(changes) ** 2).sum(axis=0)
    return Summaries(sampling, means, **sums)


def _principal_axes(scatter: Floats) -> tuple[Floats, Floats]:
    """Return the eigenvalues that are not negligible, largest first, and their vectors."""
    values, vectors = np.linalg.eigh(scatter)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values.max(initial=0))[::-1]
    return values[kept], vectors[:, kept]


def _terms(
    residuals: Floats, scores: Floats, remainder: Floats, unseen: Floats | None, frame: Frame
) -> Iterator[tuple[str, Floats]]:
    """Yield each scan's part of each sum, one sum at a time to save memory."""
    modes = frame.to_modes(residuals) ** 2
    squares = residuals**2
    remainder = np.abs(remainder)
    if unseen is not None:
        before = np.maximum(squares.sum(axis=1, keepdims=True), _LEAST_SUM)
        squares += np.pi / 2 * unseen**2  # a normal variable's variance, from its mean size
        modes *= squares.sum(axis=1, keepdims=True) / before
        remainder = np.where(unseen > 0, unseen, remainder)
    yield "mode_squares", modes
    yield "edge_squares", squares
    del modes, squares
    yield "axis_squares", scores**2
    scores = np.abs(scores) / np.sqrt(frame.axis_variances)
    yield "span_sizes", scores.sum(axis=1, keepdims=True)
    yield "axis_sizes", scores
    yield "remainder_sizes", remainder.sum(axis=1, keepdims=True)
    yield "region_sizes", (frame.incidence @ remainder.T).T
    yield "edge_sizes", remainder


def _usual_sizes(data: Observations, axes: Floats, residuals_of: Callable[..., Floats]) -> Floats:
    """Return each edge's mean absolute remainder, (p,), in the scans that have it."""
    sums = np.zeros(len(data.center))
    for rows in blocks(*data.edges.shape):
        remainder = residuals_of(rows)
        remainder -= remainder @ axes @ axes.T
        sums += (np.abs(remainder) * ~data.missing(rows)).sum(axis=0)
    return sums / np.maximum(data.observed_by_site.sum(axis=0), 1)


def _unseen_sizes(remainder: Floats, missing: Flags, usual: Floats) -> Floats:
    """Impute each missing edge's absolute remainder from its usual size and the scan's level."""
    levels = (np.abs(remainder) * ~missing).sum(axis=1) / np.maximum(~missing @ usual, _LEAST_SUM)
    return np.outer(levels, usual) * missing


@dataclass(frozen=True)
class PooledCorrection:
    """Each site's mean and scales, with the frame in which they were estimated."""

    frame: Frame
    training: Summaries  # the prior for sites that are added later
    means: Floats  # (M, p)
    axis_scales: Floats  # (M, r)
    edge_scales: Floats  # (M, p)
    reach: Floats | float = REACH

    @classmethod
    def fit(
        cls, data: Observations, patterns: Floats, noise_variances: Floats, varying: Flags
    ) -> "PooledCorrection":
        """Estimate the effects of the training sites."""
        frame = Frame.fit(data, patterns, noise_variances, varying)
        sites = summarize(data, frame)
        weights = data.participant_counts / data.participant_counts.sum()
        axis_scales, edge_scales = _shrunk_scales(sites, frame, weights)
        means = _shrunk_means(sites, frame, _LEADING_MODES)
        return cls(frame, sites, means, axis_scales, edge_scales)

    def with_site(self, data: Observations) -> "PooledCorrection":
        """Append the one site in `data`, shrunk together with the training sites."""
        sites = joined(self.training, **vars(summarize(data, self.frame, self.training)))
        participants = self.training.sampling.participants
        weights = np.append(participants / participants.sum(), 0)
        axis_scales, edge_scales = _shrunk_scales(sites, self.frame, weights)
        # A new site may have few scans, whose noise the leading modes' wider prior would let in.
        means = _shrunk_means(sites, self.frame, leading_modes=0)
        return joined(
            self, means=means[-1:], axis_scales=axis_scales[-1:], edge_scales=edge_scales[-1:]
        )

    def corrector(self, weights: Floats) -> Corrector:
        """Make the function that moves scans to the sites' average under `weights`, (M,)."""
        frame = self.frame
        target = weights @ self.means
        axis_ratios = weights @ self.axis_scales / self.axis_scales
        target_scales = weights @ self.edge_scales
        sizes = self.training.usual_sizes
        reach = self.reach * sizes
        axis_reach = self.reach * np.sqrt(2 / np.pi * frame.axis_variances) * self.axis_scales
        site_sizes = np.maximum(self.edge_scales @ sizes, np.finfo(float).tiny)
        overall = (weights @ site_sizes / site_sizes)[:, None]

        def correct(data: Observations) -> Floats:
            site = data.site
            effects = (data.covariates - frame.covariate_center) @ frame.slopes
            residuals = data.edges - effects
            for scan, own in zip(residuals, site, strict=True):
                scan -= data.center + self.means[own]
            scores = residuals @ frame.axes
            moved = rescale_within(scores, axis_ratios[site], axis_reach[site], overall[site])
            # One product reads the axes once. The rest goes by scan, which stays in the cache.
            before, results = np.split(np.vstack([scores, moved]) @ frame.axes.T, 2)
            for row, scales in enumerate(self.edge_scales[own] for own in site):
                limits = target_scales / scales, reach * scales, overall[site[row]]
                results[row] += rescale_within(residuals[row] - before[row], *limits)
                results[row] += target + effects[row]
            return results

        return correct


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
        """Estimate each site's factors by shrinking its ratios."""
        return np.maximum(self._shrunk(self.ratios, self.noise), _LEAST_RATIO)

    def factors_within(self, coarser: "_Level", known: Floats | float = 1.0) -> Floats:
        """Estimate the factors that remain after a coarser level and any `known` ones."""
        ratios = self.ratios / np.maximum(coarser.ratios * known, _LEAST_RATIO)
        return np.maximum(self._shrunk(ratios, self.noise - coarser.noise), _LEAST_FACTOR)

    def _shrunk(self, ratios: Floats, noise: float) -> Floats:
        """Shrink the ratios that vary. `noise` is their sampling variance for a single scan."""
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
    covariance = frame.slope_covariance

    def shrunk(means: Floats, squares: Floats, changes: Floats, leading: int = 0) -> Floats:
        variances = squares.sum(axis=0)
        order = np.argsort(variances)
        order = order[variances[order] > _TINY * variances.max(initial=0)]
        groups = np.array_split(order, np.clip(order.size // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        return shrink_in_groups((means, squares, changes), groups, sampling, covariance, leading)

    modes = frame.to_modes(sites.means)
    modes = shrunk(modes, sites.mode_squares, sites.mode_changes, leading_modes)
    by_modes = frame.from_modes(modes)
    by_axes = shrunk(sites.means @ frame.axes, sites.axis_squares, sites.axis_changes)
    means = by_modes + (by_axes - by_modes @ frame.axes) / 2 @ frame.axes.T

    variances = sites.edge_squares.sum(axis=0) / sampling.freedom.sum()
    squares = sites.edge_squares.sum(axis=1)
    changes = sites.edge_changes.sum()
    noise = sampling.noise(squares / variances.sum(), changes / variances.sum(), covariance)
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
    by_pair = frame.layout.outer(by_region.T).T
    return axis_scales, whole.factors() * by_pair * edges.factors_within(whole, by_pair)
