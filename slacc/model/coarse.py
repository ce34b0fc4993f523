"""The solver's two products in float32, which halves the time and the bytes of a large fit."""

from collections.abc import Iterator
from dataclasses import dataclass, fields
from functools import cached_property, reduce
from typing import Any

import numpy as np

from slacc._storage import on_disk, release, row_blocks, scratch
from slacc._utils import Floats
from slacc.model.observations import Observations

_LEAST_NOISE = 1e-3  # as a share of the values' mean square


@dataclass(frozen=True, kw_only=True)
class CoarseObservations(Observations):
    """`edges` is float32: the input itself if that is, and otherwise a centred copy."""

    exact: Observations

    @classmethod
    def of(cls, data: Observations) -> "CoarseObservations":
        known: dict[str, Any] = {each.name: getattr(data, each.name) for each in fields(data)}
        if data.edges.dtype != np.float32:
            edges = scratch(data.edges, data.edges.shape, np.float32)
            for rows, block in data.centered_blocks():
                edges[rows] = block
                release(edges)
            known |= {"edges": edges, "center": 0 * data.center}
        return cls(**known, exact=data)

    def resolves(self, noise_variance: float) -> bool:
        """Whether noise this small stands clear of the products' rounding."""
        largest = self.squared_norms.max() + self.center @ self.center
        return bool(noise_variance * len(self.center) > _LEAST_NOISE * largest)

    @cached_property
    def squared_norms(self) -> Floats:
        return self.exact.squared_norms

    def project_patterns(self, patterns: Floats) -> Floats:
        basis = self.layout.outer(patterns.astype(np.float32))
        parts = [(basis.T @ block.T).T for _, block in self._blocks()]
        return np.vstack(parts, dtype=float) - self.center.astype(np.float32) @ basis

    def combine_scaled(self, weights: Floats) -> tuple[Floats, float]:
        scale = float(np.abs(weights).max()) or 1.0
        weights = (weights / scale).astype(np.float32)
        parts = (weights[rows].T @ block for rows, block in self._blocks())
        sums = reduce(np.add, parts)
        if self.center.any():
            sums -= np.outer(weights.sum(axis=0), self.center.astype(np.float32))
        return sums, scale

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        return row_blocks(self.edges) if on_disk(self.edges) else iter([(slice(None), self.edges)])
