"""Each site's mean edges, with the sampling noise shrunk away."""

import numpy as np

from slacc._utils import Floats
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.shrinkage import shrink_in_groups
from slacc.model.pooled.summaries import Summaries

# Coordinates of like variance share a prior: up to this many groups, of at least this size.
_MOST_GROUPS, _SMALLEST_GROUP = 8, 200
# No edge's mean moves by more standard errors than this, so a rare large offset is removed in full.
_FURTHEST = 3.0
_TINY = 1e-12


def shrunk_means(sites: Summaries, frame: Frame) -> Floats:
    """(M, p). The modes cover every edge; within the span, the axes' estimate is averaged in."""
    sampling, slope_covariance = sites.sampling, frame.slope_covariance

    def shrunk(means: Floats, squares: Floats, changes: Floats) -> Floats:
        variances = squares.sum(axis=0)
        order = np.argsort(variances)
        order = order[variances[order] > _TINY * variances.max(initial=0)]
        groups = np.array_split(order, np.clip(order.size // _SMALLEST_GROUP, 1, _MOST_GROUPS))
        return shrink_in_groups(means, squares, changes, groups, sampling, slope_covariance)

    modes = shrunk(frame.to_modes(sites.means), sites.mode_squares, sites.mode_changes)
    by_modes = frame.from_modes(modes)
    by_axes = shrunk(sites.means @ frame.axes, sites.axis_squares, sites.axis_changes)
    means = by_modes + (by_axes - by_modes @ frame.axes) / 2 @ frame.axes.T

    variances = sites.edge_squares.sum(axis=0) / sampling.freedom.sum()
    squares, changes = sites.edge_squares.sum(axis=1), sites.edge_changes.sum()
    noise = sampling.noise(squares / variances.sum(), changes / variances.sum(), slope_covariance)
    reach = _FURTHEST * np.sqrt(np.outer(noise.diagonal(), variances))
    return np.clip(means, sites.means - reach, sites.means + reach)
