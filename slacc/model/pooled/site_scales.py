"""Each site's spread relative to the average site's, with the sampling noise shrunk away."""

import numpy as np

from slacc._utils import Floats
from slacc.model.pooled.frame import Frame
from slacc.model.pooled.shrinkage import shrink
from slacc.model.pooled.summaries import Summaries

# An edge that is constant at one site must not be stretched without bound.
_LEAST_FACTOR = 0.1
_TINY = 1e-9


def shrunk_scales(sites: Summaries, frame: Frame, weights: Floats) -> tuple[Floats, Floats]:
    """The scales of the axes, (M, r), and of the edges' remainder, (M, p).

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


class _Level:
    """Mean absolute residuals as ratios to the average site's, and one subject's noise in them."""

    def __init__(self, sizes: Floats, sites: Summaries, weights: Floats) -> None:
        counts, freedom = sites.sampling.counts, sites.sampling.freedom
        self.freedom = freedom * sites.sampling.effective / counts
        sums, squares = sizes[:, 0], sizes[:, 1]
        spreads = sums / np.sqrt(counts * freedom)[:, None]
        average = weights @ spreads
        self.varying = average > _TINY * average.max(initial=0)
        self.ratios = np.divide(spreads, average, out=np.ones_like(spreads), where=self.varying)
        relative = np.divide(squares, sums**2, out=np.zeros_like(sums), where=sums > 0)
        scatter = np.maximum(counts[:, None] * relative - 1, 0)[:, self.varying]
        per_site = scatter.sum(axis=1) / max(scatter.shape[1], 1)
        self.noise = float(counts @ per_site / (counts - 1).sum())

    def factors(self) -> Floats:
        return np.maximum(self._shrunk(self.ratios, self.noise), _TINY)

    def factors_within(self, coarser: "_Level", known: Floats | float = 1.0) -> Floats:
        """The factors that remain beyond a coarser level and any `known` ones."""
        ratios = self.ratios / np.maximum(coarser.ratios * known, _TINY)
        return np.maximum(self._shrunk(ratios, self.noise - coarser.noise), _LEAST_FACTOR)

    def _shrunk(self, ratios: Floats, noise: float) -> Floats:
        factors = np.ones_like(ratios)
        covariance = np.diag(max(noise, _TINY) / self.freedom)
        factors[:, self.varying] = shrink(ratios[:, self.varying], covariance)
        return factors
