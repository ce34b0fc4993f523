"""Measures in which zero means that there is no edge: sparse values, and counts."""

from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from slacc._storage import row_blocks
from slacc._utils import Flags, Floats
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.data import Observations
from slacc.model.inputs import Inputs
from slacc.model.measures.as_given import AsGiven, Correction, Removal, converted
from slacc.model.posterior import Parameters

_UNBOUNDED = np.finfo(float).max


@dataclass(frozen=True)
class _WithZeros(AsGiven):
    """What sparse values and counts share: only the edges that are present are corrected."""

    censored: ClassVar[bool] = False  # whether a zero may be an edge too weak to be detected

    @classmethod
    def fit_pooled(cls, data: Observations, parameters: Parameters, varying: Flags) -> Correction:
        return SparseCorrection.fit(data, counts=cls.censored)

    def fit_removal(self, data: Observations, plain: Removal, pooled: Correction | None) -> Removal:
        """Estimate the removed effects where an edge is present, at the average site's gain."""
        if not isinstance(pooled, SparseCorrection):
            pooled = SparseCorrection.fit(data, counts=self.censored)
        gain = np.average(pooled.gains, weights=data.participant_counts)
        return Removal(plain.center, gain * pooled.edges.slopes[-len(plain.center) :])


@dataclass(frozen=True)
class Sparse(_WithZeros):
    """Values such as mean FA, tract length or thresholded correlations, modelled as they are."""

    name: ClassVar[str] = "sparse"

    bounds: Floats  # (2,): 0 or -1, and 1, where every training value lay within them

    @classmethod
    def fit(cls, data: Observations, pooled: Correction | None) -> Self:
        """Note whether the training values are all positive, and whether they all lie within 1."""
        lowest = highest = 0.0
        for rows, block in row_blocks(data.edges):
            observed = block[~data.missing(rows)]
            lowest = min(lowest, observed.min(initial=0))
            highest = max(highest, observed.max(initial=0))
        bound = 1.0 if max(highest, -lowest) <= 1 else _UNBOUNDED
        return cls(np.array([0.0 if lowest == 0 else -bound, bound]))

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        # The sparse correction has its own lower limit for positive values.
        to_lowest = pooled is not None and self.bounds[0] == 0
        return _bounded(harmonized, data.edges, self.bounds, to_lowest)

    def remove_from_edges(self, edges: Floats, amounts: Floats, removal: Removal) -> Floats:
        return _bounded(edges - amounts @ removal.slopes, edges, self.bounds)


@dataclass(frozen=True)
class Counts(_WithZeros):
    """Streamline counts. They are modelled as square roots, whose variances are more alike."""

    name: ClassVar[str] = "counts"
    censored: ClassVar[bool] = True

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        return converted(inputs, np.sqrt, lambda edges: edges < 0, "but no count is negative")

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """Square the values. A zero stays zero, and no count becomes negative."""
        return np.maximum(harmonized, 0) ** 2 * (data.edges > 0)

    def remove_from_edges(self, edges: Floats, amounts: Floats, removal: Removal) -> Floats:
        roots = np.sqrt(edges)
        bounds = np.array([0, _UNBOUNDED])
        return _bounded(roots - amounts @ removal.slopes, roots, bounds) ** 2


def _bounded(new: Floats, old: Floats, bounds: Floats, to_lowest: bool = False) -> Floats:
    """Keep each zero, and let no value go more than nine tenths of the way to a bound."""
    lowest, highest = (0.9 * bound + 0.1 * old for bound in bounds)
    within = (old >= bounds[0]) & (old <= bounds[1])
    clipped = np.clip(new, bounds[0] if to_lowest else lowest, highest)
    return np.where(within, clipped, new) * (old != 0)
