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
class Sparse(AsGiven):
    """Values such as mean FA, tract length or thresholded correlations, modelled as they are."""

    name: ClassVar[str] = "sparse"
    arrays: ClassVar[str] = "bounds:2"

    bounds: Floats  # (2,): 0 or -1, and 1, where every training value lay within them

    @classmethod
    def learn_pooled(cls, data: Observations, parameters: Parameters, varying: Flags) -> Correction:
        return SparseCorrection.learn(data, counts=False)

    @classmethod
    def learn(cls, data: Observations, pooled: Correction | None) -> Self:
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

    def learn_removal(
        self, data: Observations, center: Floats, slopes: Floats, pooled: Correction | None
    ) -> Removal:
        return _of_present_edges(data, center, pooled, counts=False)

    def remove_effects(
        self, edges: Floats, diagonals: Floats | None, amounts: Floats, removal: Removal
    ) -> tuple[Floats, Floats | None]:
        return _bounded(edges - amounts @ removal.slopes, edges, self.bounds), diagonals


@dataclass(frozen=True)
class Counts(AsGiven):
    """Streamline counts. They are modelled as square roots, whose variances are more alike."""

    name: ClassVar[str] = "counts"

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        return converted(inputs, np.sqrt, lambda edges: edges < 0, "and no count is negative")

    @classmethod
    def learn_pooled(cls, data: Observations, parameters: Parameters, varying: Flags) -> Correction:
        return SparseCorrection.learn(data, counts=True)

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """Square the values. A zero stays zero, and no count becomes negative."""
        return np.maximum(harmonized, 0) ** 2 * (data.edges > 0)

    def learn_removal(
        self, data: Observations, center: Floats, slopes: Floats, pooled: Correction | None
    ) -> Removal:
        return _of_present_edges(data, center, pooled, counts=True)

    def remove_effects(
        self, edges: Floats, diagonals: Floats | None, amounts: Floats, removal: Removal
    ) -> tuple[Floats, Floats | None]:
        roots = np.sqrt(edges)
        bounds = np.array([0, _UNBOUNDED])
        return _bounded(roots - amounts @ removal.slopes, roots, bounds) ** 2, diagonals


def _bounded(new: Floats, old: Floats, bounds: Floats, to_lowest: bool = False) -> Floats:
    """Keep each zero, and let no value go more than nine tenths of the way to a bound."""
    lowest, highest = (0.9 * bound + 0.1 * old for bound in bounds)
    within = (old >= bounds[0]) & (old <= bounds[1])
    return np.where(within, np.clip(new, bounds[0] if to_lowest else lowest, highest), new) * (
        old != 0
    )


def _of_present_edges(
    data: Observations, center: Floats, pooled: Correction | None, counts: bool
) -> Removal:
    """Estimate the removed effects where an edge is present, at the average site's gain."""
    sparse = (
        pooled if isinstance(pooled, SparseCorrection) else SparseCorrection.learn(data, counts)
    )
    gain = np.average(sparse.gains, weights=data.head_counts)
    return Removal(center, gain * sparse.edges.slopes[-len(center) :])
