"""Patterns from the regions' principal axes, rotated until each covers few regions.

Where one brain-wide mode rules, as in functional connectivity, the likelihood draws every pattern
towards it, and many mixtures fit alike. The principal axes span the same space in every sample,
and a rotation that seeks sparseness picks the same directions within it.
"""

import numpy as np

from slacc._storage import row_blocks
from slacc._utils import Floats
from slacc.model.inputs import Inputs
from slacc.model.posterior import unit_columns

_REGIONS_PER_AXIS = 4  # with many more axes than a quarter of the regions, single regions come out
_LEAST_REGIONS = 2.5  # effective: a pattern of one region or one edge recurs in any data
_SMALLEST_LOADING = 0.2  # as a share of the pattern's largest
_MOST_SWEEPS, _TOLERANCE = 200, 1e-7


def rotated_axes(centered: Inputs, count: int) -> Floats:
    """At most `count` sparse patterns, (V, K): the leading axis, then the rotated ones."""
    count = min(count, max(centered.layout.n_regions // _REGIONS_PER_AXIS, 1))
    values, vectors = np.linalg.eigh(_scatter(centered))
    kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][: count - 1]
    # If Y = a u u', the scatter is a^2 u u', so its fourth root is on the scale of the loadings.
    loadings = vectors[:, kept] * (values[kept] / values[-1]) ** 0.25
    # The rotation would share out a brain-wide mode among the others, so it is kept as well.
    patterns = np.column_stack([vectors[:, -1], varimax(loadings)])
    sizes = np.abs(patterns)
    patterns = unit_columns(patterns * (sizes >= _SMALLEST_LOADING * sizes.max(axis=0)))
    return patterns[:, effective_regions(patterns) >= _LEAST_REGIONS]


def effective_regions(patterns: Floats) -> Floats:
    """(K,): m, for a unit pattern with m loadings of equal size."""
    return 1 / (patterns**4).sum(axis=0)


def varimax(loadings: Floats) -> Floats:
    """The rotation of (V, K) loadings whose squares vary most within each column."""
    rotated, best = loadings, 0.0
    for _ in range(_MOST_SWEEPS if loadings.shape[1] > 1 else 0):
        gradient = loadings.T @ (rotated * (rotated**2 - (rotated**2).mean(axis=0)))
        left, lengths, right = np.linalg.svd(gradient)
        rotated = loadings @ left @ right
        if lengths.sum() <= best * (1 + _TOLERANCE):
            break
        best = lengths.sum()
    return rotated


def _scatter(centered: Inputs) -> Floats:
    """The sum of the scans' squared matrices, (V, V). A missing edge adds nothing."""
    size = centered.layout.n_regions
    scatter = np.zeros((size, size))
    for _, block in row_blocks(centered.edges):
        unfolded = centered.layout.matrices(np.nan_to_num(block.astype(float))).reshape(-1, size)
        scatter += unfolded.T @ unfolded
    return scatter
