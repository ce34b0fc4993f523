"""Values that are modelled as they are. Every other measure overrides a part of this."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slacc.arrays import Flags, Floats
from slacc.model.inputs import Inputs
from slacc.model.observations import Observations
from slacc.storage import release, row_blocks, scratch


@dataclass(frozen=True)
class AsGiven:
    name: ClassVar[str] = "as-given"

    @staticmethod
    def way_in(inputs: Inputs) -> Inputs:
        """The inputs, with the edges that the patterns describe."""
        return inputs

    @classmethod
    def learn(cls, data: Observations) -> Self:
        """What the way back must know of the sites."""
        return cls()

    def with_site(self, data: Observations) -> Self:
        """Append the one site in `data`."""
        return self

    def way_back(self, harmonized: Floats, data: Observations, weights: Floats) -> Floats:
        """`harmonized`, (n, p), is `data.edges` moved to the sites' average under `weights`."""
        return harmonized

    @staticmethod
    def diagonals(matrices: Floats) -> Floats:
        """(n, V, V) to the (n, V) that the result holds where the diagonal is not modelled."""
        return matrices.diagonal(axis1=1, axis2=2)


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
