"""Empirical Bayes shrinkage of site means towards one another."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import helmert
from scipy.special import chdtri

from slacc._utils import Floats, Integers
from slacc.model.regression import Sampling

_OUTLIER_LEVEL = 0.05  # the chance of any outlier among columns that do share a prior
_MOST_SITES = 100  # that are shrunk together, since the time grows with the cube of their number


def shrink_in_groups(
    means: Floats,
    squares: Floats,
    changes: Floats,
    groups: Iterable[Integers],
    sampling: Sampling,
    slope_covariance: Floats,
) -> Floats:
    """Shrink `means`, (M, m), with one prior for each group of columns, once standardized.

    `squares`, (M, m), and `changes`, (m,), are as in `Sampling.noise`.
    """
    variances, shrunk = squares.sum(axis=0) / sampling.freedom.sum(), means.copy()
    for group in filter(len, groups):
        by_site = (squares[:, group] / variances[group]).mean(axis=1)
        noise = sampling.noise(
            by_site, (changes[group] / variances[group]).mean(), slope_covariance
        )
        spread = np.sqrt(variances[group])
        shrunk[:, group] = shrink(means[:, group] / spread, noise) * spread
    return shrunk


def shrink(means: Floats, noise: Floats) -> Floats:
    """The posterior mean of `means`, (M, m), whose columns each have sampling covariance `noise`.

    The columns share one unknown covariance between sites. With many columns it is learned in
    full, so that sites which resemble each other share strength; with few it falls back on equal,
    independent site effects. Ledoit and Wolf's rule sets the blend. What all sites have in common
    is not shrunk. Columns with far larger site effects than the rest get a prior of their own.
    """
    n_sites, n_columns = means.shape
    if n_sites == 1 or n_columns == 0:
        return means
    if n_sites > _MOST_SITES:
        shrunk = np.empty_like(means)
        batches = -(-n_sites // _MOST_SITES)
        for batch in (slice(first, None, batches) for first in range(batches)):
            shrunk[batch] = shrink(means[batch], noise[batch, batch])
        return shrunk
    contrasts = helmert(n_sites)
    whitener = np.linalg.solve(np.linalg.cholesky(contrasts @ noise @ contrasts.T), contrasts)
    white = whitener @ means
    observed = white @ white.T / n_columns

    identity, exchangeable = np.eye(n_sites - 1), whitener @ whitener.T
    between = max(np.trace(observed - identity), 0) / np.trace(exchangeable)
    simple = identity + between * exchangeable
    standardized = np.linalg.solve(np.linalg.cholesky(simple), white)
    outlying = (standardized**2).sum(axis=0) > chdtri(n_sites - 1, _OUTLIER_LEVEL / n_columns)
    if outlying.any() and not outlying.all():
        shrunk = np.empty_like(means)
        for columns in (outlying, ~outlying):
            shrunk[:, columns] = shrink(means[:, columns], noise)
        return shrunk

    share = _ledoit_wolf_share(standardized)
    totals, axes = np.linalg.eigh(share * simple + (1 - share) * observed)
    noise_share = (axes / np.maximum(totals, 1)) @ axes.T
    return means - noise @ whitener.T @ noise_share @ white


def rescale_within(residuals: Floats, ratios: Floats, reach: Floats, overall: Floats) -> Floats:
    """Multiply residuals by `ratios` up to `reach`, and by at most `overall` beyond it.

    A site's scale at one edge is known only over the range that its training scans showed. Where
    they all lacked the edge, that range is nearly zero, and a later scan must not be divided by it.
    """
    inside = np.clip(residuals, -reach, reach)
    return inside * ratios + (residuals - inside) * np.minimum(ratios, overall)


def _ledoit_wolf_share(samples: Floats) -> float:
    """The weight that the identity deserves against the covariance of these columns."""
    size, count = samples.shape
    if count <= size:
        return 1.0
    covariance = samples @ samples.T / count
    error = (((samples**2).sum(axis=0) ** 2).mean() - (covariance**2).sum()) / count
    distance = ((covariance - np.eye(size)) ** 2).sum()
    return 1.0 if distance <= error else float(error / distance)
