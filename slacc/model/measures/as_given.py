"""Values that are modelled as they are. Every other measure overrides a part of this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slacc._storage import release, row_blocks, scratch
from slacc._utils import Flags, Floats
from slacc.connectivity.representations import PERFECT, fisher_z
from slacc.model.correction.pooled import PooledCorrection
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.data import Observations
from slacc.model.inputs import Inputs
from slacc.model.posterior import Parameters

Correction = PooledCorrection | SparseCorrection


@dataclass(frozen=True)
class AsGiven:
    name: ClassVar[str] = "as-given"
    separate_diagonal: ClassVar[bool] = False  # it is harmonized, but no pattern describes it
    arrays: ClassVar[str] = ""  # the fields that a model file stores, as persistence.py lists them

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        """The inputs, with the edges that the patterns describe."""
        return inputs

    @classmethod
    def learn_pooled(cls, data: Observations, parameters: Parameters, varying: Flags) -> Correction:
        """Learn the correction of the modelled values that harmonization="pooled" applies."""
        return PooledCorrection.learn(
            data, parameters.patterns, parameters.noise_variances, varying
        )

    @classmethod
    def learn(cls, data: Observations, pooled: Correction | None) -> Self:
        """What the way back must know of the sites."""
        return cls()

    def with_site(self, data: Observations, pooled: Correction | None) -> Self:
        """Append the one site in `data`, which is the last that `pooled` knows."""
        return self

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """`harmonized`, (n, p), is `data.edges` moved to the sites' average under `weights`.

        `pooled` is the correction that moved it, or None for the paper's.
        """
        return harmonized

    def diagonals(self, original: Floats, data: Observations, weights: Floats) -> Floats:
        """Return the result's diagonals, (n, V), from the input's, where no pattern models them."""
        return original


def as_fisher_z(inputs: Inputs, reason: str) -> Inputs:
    """Apply Fisher's transform to the edges, or refuse the first that is out of its range."""
    return converted(inputs, fisher_z, lambda edges: np.abs(edges) > PERFECT, reason)


def converted(
    inputs: Inputs,
    function: Callable[[Floats], Floats],
    impossible: Callable[[Floats], Flags],
    reason: str,
) -> Inputs:
    """Apply `function` to the edges, or refuse the first that is `impossible`."""
    edges = scratch(inputs.edges, inputs.edges.shape, inputs.edges.dtype)
    for rows, block in row_blocks(inputs.edges):
        if (bad := impossible(block)).any():
            row, edge = np.argwhere(bad)[0]
            first, second = (side[edge] for side in inputs.layout.pairs)
            place = f"holds {block[row, edge]:.6g} at row {first}, column {second}"
            raise inputs.refusal(rows.start + row, f"{place}, {reason}")
        edges[rows] = function(block)
        release(edges)
    return replace(inputs, edges=edges)
