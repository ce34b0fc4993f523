"""Each site's mean edges, with the sampling noise shrunk away."""

import numpy as np

from slacc.arrays import Floats
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.shrinkage import shrink
from slacc.model.pooled.summaries import Summaries

# Coordinates of like variance share a prior: up to this many groups, of at least this size.
_MOST_GROUPS, _SMALLEST_GROUP = 8, 200
# No edge's mean moves by more standard errors than this, so a rare large offset is removed in full.
_FURTHEST = 3.0
_TINY = 1e-12


def shrunk_means(sites: Summaries, frame: Frame) -> Floats:
    """(M, p). The modes cover every edge; within the span, the axes' estimate is averaged in."""
    by_modes = frame.from_modes(
        _shrink_in_groups(frame.to_modes(sites.means), sites.mode_squares, sites, frame)
    )
    by_axes = _shrink_in_groups(sites.means @ frame.axes, sites.axis_squares, sites, frame)
    means = by_modes + (by_axes - by_modes @ frame.axes) / 2 @ frame.axes.T

    variances = sites.edge_squares.sum(axis=0) / sites.freedom.sum()
    noise = _noise(sites.edge_squares.sum(axis=1) / variances.sum(), sites, frame)
    reach = _FURTHEST * np.sqrt(np.outer(noise.diagonal(), variances))
    return np.clip(means, sites.means - reach, sites.means + reach)


def _shrink_in_groups(means: Floats, squares: Floats, sites: Summaries, frame: Frame) -> Floats:
    variances = squares.sum(axis=0) / sites.freedom.sum()
    order = np.argsort(variances)
    order = order[variances[order] > _TINY * variances.max(initial=0)]
    shrunk = means.copy()
    if order.size:
        n_groups = int(np.clip(order.size // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        for group in np.array_split(order, n_groups):
            noise = _noise((squares[:, group] / variances[group]).mean(axis=1), sites, frame)
            spread = np.sqrt(variances[group])
            shrunk[:, group] = shrink(means[:, group] / spread, noise) * spread
    return shrunk


def _noise(squares: Floats, sites: Summaries, frame: Frame) -> Floats:
    """The sampling covariance, (M, M), of the site means of a coordinate of unit variance.

    Error in the covariate effects is shared by sites whose covariates lie on the same side.
    """
    own = np.maximum(squares / sites.freedom, _TINY) / sites.counts
    return np.diag(own) + sites.covariates @ frame.slope_covariance @ sites.covariates.T
