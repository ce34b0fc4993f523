"""Empirical Bayes shrinkage of the sites' means towards one another.

The pooled correction uses `shrink` for the edges. `Offsets` applies the same shrinkage to other
features of a scan, such as its eigenvalues or variances. The covariance between sites is
regularized as in Ledoit and Wolf (2004).

References
----------
Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance matrices.
Journal of Multivariate Analysis 88, 365-411.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import helmert
from scipy.special import chdtri

from slacc._storage import release, row_blocks
from slacc._utils import Floats, Integers
from slacc.model.data import Observations
from slacc.model.regression import Sampling, joined, mean_estimator, slope_estimator

_OUTLIER_LEVEL = 0.05  # the chance of any outlier among columns that do share a prior
_MOST_SITES = 100  # More sites are shrunk in batches, because the time grows with their cube.

UNSHRUNK = -1  # the group of a feature whose site means are taken as they are
_TINY = 1e-12


@dataclass(frozen=True)
class Offsets:
    """The shrunk site means of m features of a scan, adjusted for the covariates."""

    groups: Integers  # (m,): features with the same number share a prior
    covariate_center: Floats  # (k,)
    slopes: Floats  # (k, m)
    slope_covariance: Floats  # (k, k)
    means: Floats  # (M, m), shrunk
    # Of the T training sites, as the prior for those that are added later:
    sampling: Sampling
    raw_means: Floats  # (T, m)
    squares: Floats  # (T, m)
    changes: Floats  # (m,)

    @classmethod
    def fit(cls, features: Floats, data: Observations, groups: Integers) -> "Offsets":
        """Estimate the site means of `features`, (n, m), which has a row for each scan."""
        data = _with_features(features, data)
        center = data.covariates.mean(axis=0)
        estimator, covariance = slope_estimator(data, np.ones(data.n_sites))
        slopes = data.combine(estimator)
        sampling = Sampling.of(data, center, len(center))
        means, squares, changes = _summarize(data, center, slopes, sampling)
        raw = cls(groups, center, slopes, covariance, means, sampling, means, squares, changes)
        return replace(raw, means=raw._shrunk())

    def with_site(self, features: Floats, data: Observations) -> "Offsets":
        """Append the one site in `data`, shrunk together with the training sites."""
        sampling = Sampling.of(data, self.covariate_center, 0)
        data = _with_features(features, data)
        means, squares, changes = _summarize(data, self.covariate_center, self.slopes, sampling)
        both = joined(self, sampling=sampling, raw_means=means, squares=squares, changes=changes)
        return joined(self, means=both._shrunk()[-1:])

    def _shrunk(self) -> Floats:
        """Shrink the raw means of the features that vary, with one prior for each group."""
        variances = self.squares.sum(axis=0)
        labels = np.where(variances > _TINY * variances.max(), self.groups, UNSHRUNK)
        groups = [np.flatnonzero(labels == each) for each in np.unique(labels[labels != UNSHRUNK])]
        sums = self.raw_means, self.squares, self.changes
        return shrink_in_groups(sums, groups, self.sampling, self.slope_covariance)


def shrink(means: Floats, noise: Floats, leading: int = 0) -> Floats:
    """Return the posterior mean of `means`, (M, m), whose sampling covariance is `noise`.

    The columns share one unknown covariance between sites. With many columns it is learned in full,
    so that similar sites share strength. With few, it falls back on equal, independent site
    effects. Ledoit and Wolf's rule sets the blend. What all sites have in common is not shrunk.
    Columns with far larger site effects than the rest get a prior of their own. So do the
    last `leading` columns, if their effects are larger when they are tested together.
    """
    n_sites, n_columns = means.shape
    if n_sites == 1 or n_columns == 0:
        return means
    if n_sites > _MOST_SITES:
        shrunk = np.empty_like(means)
        batches = -(-n_sites // _MOST_SITES)
        for batch in (slice(first, None, batches) for first in range(batches)):
            shrunk[batch] = shrink(means[batch], noise[batch, batch], leading)
        return shrunk
    contrasts = helmert(n_sites)
    whitener = np.linalg.solve(np.linalg.cholesky(contrasts @ noise @ contrasts.T), contrasts)
    white = whitener @ means
    observed = white @ white.T / n_columns

    identity = np.eye(n_sites - 1)
    exchangeable = whitener @ whitener.T
    between = max(np.trace(observed - identity), 0) / np.trace(exchangeable)
    simple = identity + between * exchangeable
    standardized = np.linalg.solve(np.linalg.cholesky(simple), white)
    sizes = (standardized**2).sum(axis=0)
    outlying = sizes > chdtri(n_sites - 1, _OUTLIER_LEVEL / n_columns)
    if 0 < leading < n_columns:
        together = sizes[-leading:].sum() > chdtri(leading * (n_sites - 1), _OUTLIER_LEVEL)
        outlying[-leading:] |= together
    if outlying.any() and not outlying.all():
        shrunk = np.empty_like(means)
        for columns in (outlying, ~outlying):
            shrunk[:, columns] = shrink(means[:, columns], noise)
        return shrunk

    share = _ledoit_wolf_share(standardized)
    totals, axes = np.linalg.eigh(share * simple + (1 - share) * observed)
    noise_share = (axes / np.maximum(totals, 1)) @ axes.T
    return means - noise @ whitener.T @ noise_share @ white


def shrink_in_groups(
    sums: tuple[Floats, Floats, Floats],
    groups: Sequence[Integers],
    sampling: Sampling,
    slope_covariance: Floats,
    leading: int = 0,
) -> Floats:
    """Shrink site means, with one prior for each group of columns, once standardized.

    `sums` holds the means, (M, m), and the squares, (M, m), and changes, (m,), of `Sampling.noise`.
    `leading` is passed to `shrink` for the last group.
    """
    means, squares, changes = sums
    variances = squares.sum(axis=0) / sampling.freedom.sum()
    shrunk = means.copy()
    for group in filter(len, groups):
        by_site = (squares[:, group] / variances[group]).mean(axis=1)
        within = (changes[group] / variances[group]).mean()
        noise = sampling.noise(by_site, within, slope_covariance)
        spread = np.sqrt(variances[group])
        tested = leading if group is groups[-1] else 0
        shrunk[:, group] = shrink(means[:, group] / spread, noise, tested) * spread
    return shrunk


def rescale_within(residuals: Floats, ratios: Floats, reach: Floats, overall: Floats) -> Floats:
    """Multiply residuals by `ratios` up to `reach`, and by at most `overall` beyond it.

    A site's scale at one edge is known only over the range that its training scans showed. Where
    they all lacked the edge, that range is nearly zero, and a later scan must not be divided by it.
    """
    rescaled = residuals * ratios
    far = np.nonzero(np.abs(residuals) > reach)
    values, ratios, reach, overall = (
        each[far] for each in np.broadcast_arrays(residuals, ratios, reach, overall)
    )
    rescaled[far] -= (values - np.copysign(reach, values)) * np.maximum(ratios - overall, 0)
    return rescaled


def _ledoit_wolf_share(samples: Floats) -> float:
    """Return Ledoit and Wolf's weight of the identity against these columns' covariance."""
    size, count = samples.shape
    if count <= size:
        return 1.0
    covariance = samples @ samples.T / count
    error = (((samples**2).sum(axis=0) ** 2).mean() - (covariance**2).sum()) / count
    distance = ((covariance - np.eye(size)) ** 2).sum()
    return 1.0 if distance <= error else float(error / distance)


def _with_features(features: Floats, data: Observations) -> Observations:
    """Return the same scans with the features in place of their edges."""
    return replace(data, edges=features, center=np.zeros(features.shape[1]))


def _summarize(
    data: Observations, center: Floats, slopes: Floats, sampling: Sampling
) -> tuple[Floats, Floats, Floats]:
    """Return the site means, the squared residuals, and the squared changes within participants."""
    means = data.combine(mean_estimator(data)) - sampling.covariates @ slopes

    def residuals(rows: slice | Integers) -> Floats:
        return data.edges[rows] - means[data.site[rows]] - (data.covariates[rows] - center) @ slopes

    squares = np.zeros_like(means)
    changes = np.zeros(means.shape[1])
    for rows, _ in row_blocks(data.edges):
        squares += data.indicators[rows].T @ residuals(rows) ** 2
    for repeated, participants in data.participants.repeated_blocks(len(changes)):
        changes += (participants.deviations(residuals(repeated)) ** 2).sum(axis=0)
        release(data.edges)
    return means, squares, changes
