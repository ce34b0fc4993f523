"""A summary of many scans by a few weighted sums of them, on which the solver can iterate cheaply.

The solver needs the edges Y only for the products Y S and A'Y, and the scores A vary in few
directions among the scans. If the orthonormal columns of P span those directions, P P'Y can stand
in for Y. An iteration then reads the r rows of P'Y, however many scans there are. What P leaves
out still counts as noise, so the result is the same model of slightly different data.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from slacc._utils import Floats
from slacc.model.data import Observations

_NEGLIGIBLE = 1e-5  # A direction that is new by less than this share is rounding error.


@dataclass(frozen=True, kw_only=True)
class Sketch(Observations):
    """Observations whose two products are computed from P and P'Y, in float32."""

    source: Observations
    directions: Floats  # P, (n, r)
    sums: Floats  # P'Y, (r, p)

    @classmethod
    def of(cls, data: Observations, patterns: Floats) -> "Sketch":
        """Summarize the effects of the design, and the scores of these patterns."""
        known: dict[str, Any] = {
            each.name: getattr(data, each.name) for each in fields(Observations)
        }
        sums = np.empty((0, data.layout.n_edges), np.float32)
        empty = cls(**known, source=data, directions=np.empty((len(data), 0)), sums=sums)
        return empty._spanning(np.hstack([data.design, data.project_patterns(patterns)]))

    def including(self, patterns: Floats) -> "Sketch":
        """Return a larger sketch, whose Y S is exact for these patterns. It reads the data."""
        return self._spanning(self.source.project_patterns(patterns))

    @cached_property
    def squared_norms(self) -> Floats:
        return self.source.squared_norms

    def project_patterns(self, patterns: Floats) -> Floats:
        basis = self.layout.outer(patterns.astype(np.float32))
        return self.directions @ (basis.T @ self.sums.T).T  # BLAS's faster orientation

    def combine_scaled(self, weights: Floats) -> tuple[Floats, float]:
        weights = weights.T @ self.directions
        scale = float(np.abs(weights).max()) or 1.0
        return (weights / scale).astype(np.float32) @ self.sums, scale

    def _spanning(self, columns: Floats) -> "Sketch":
        """Add the directions that are needed to span `columns`, (n, m)."""
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns / np.where(lengths > 0, lengths, 1)
        columns -= self.directions @ (self.directions.T @ columns)
        new, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        new = new[:, sizes > _NEGLIGIBLE]
        if not new.size:
            return self
        sums, scale = self.source.combine_scaled(new)
        sums *= scale
        return replace(
            self,
            directions=np.hstack([self.directions, new]),
            sums=np.vstack([self.sums, sums], dtype=np.float32),
        )
