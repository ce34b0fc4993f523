"""The base class of all measures, which models the values as they are.

A measure also takes the effects of unwanted covariates, such as head motion, out of its values.
Those effects are estimated with the sites and the kept terms in the same regression, so what a
removed term shares with a kept one stays. Each scan is moved to the removed terms' training mean.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from slacc._storage import by_rows
from slacc._utils import Flags, Floats
from slacc.connectivity.linalg import PERFECT, fisher_z
from slacc.exceptions import InputError, raise_together, with_parts
from slacc.model.correction.pooled import PooledCorrection
from slacc.model.correction.sparse import SparseCorrection
from slacc.model.data import Observations
from slacc.model.inputs import Inputs
from slacc.model.posterior import Parameters

Correction = PooledCorrection | SparseCorrection


@dataclass(frozen=True)
class Removal:
    """The effects of the last r columns of the design matrix."""

    center: Floats  # (r,): their mean in training
    # (r, p): the effect on each modelled edge. For correlations, the logarithm of W, (r, V(V+1)/2).
    slopes: Floats

    def amounts(self, data: Observations) -> Floats:
        """Return how far each scan lies from the centre, (n, r)."""
        return data.covariates[:, -len(self.center) :] - self.center


@dataclass(frozen=True)
class AsGiven:
    """A measure without a transform. Other measures override the methods that they need.

    A model file stores those fields of a measure that are arrays.

    Attributes
    ----------
    name : str
        The value of `measure=`, which is also the measure's key in `slacc.kinds.OTHER_KINDS`.
    separate_diagonal : bool
        Whether the diagonal is harmonized by `diagonals`, apart from the patterns.
    """

    name: ClassVar[str] = "as-given"
    separate_diagonal: ClassVar[bool] = False

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        """Return the inputs with their edges transformed into the modelled values."""
        return inputs

    @classmethod
    def fit_pooled(cls, data: Observations, parameters: Parameters, varying: Flags) -> Correction:
        """Estimate the correction of the modelled values that harmonization="pooled" applies."""
        return PooledCorrection.fit(data, parameters.patterns, parameters.noise_variances, varying)

    @classmethod
    def fit(cls, data: Observations, pooled: Correction | None) -> Self:
        """Estimate from the training scans whatever the inverse transform needs."""
        return cls()

    def with_site(self, data: Observations, pooled: Correction | None) -> Self:
        """Append the one site in `data`, which is the last that `pooled` knows."""
        return self

    def with_scans(self, inputs: Inputs, reading: dict[str, Any] | None) -> Self:
        """Add the sites of these scans to any further model that the measure holds."""
        return self

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """Transform harmonized modelled values back into the input's kind of value.

        Parameters
        ----------
        harmonized : ndarray of shape (n_scans, n_edges)
            The modelled values after harmonization.
        data : Observations
            The same scans before harmonization.
        weights : ndarray of shape (n_sites,)
            The weight of each site in the target.
        pooled : Correction or None
            The correction that was applied, or None for the paper's.
        """
        return harmonized

    def diagonals(self, original: Floats, data: Observations, weights: Floats) -> Floats:
        """Return the result's diagonals, (n, V), from the input's, where no pattern models them."""
        return original

    def fit_removal(self, data: Observations, plain: Removal, pooled: Correction | None) -> Removal:
        """Estimate how to undo the effects that a `plain` regression found on the edges."""
        return plain

    def remove_effects(
        self, edges: Floats, diagonals: Floats | None, amounts: Floats, removal: Removal
    ) -> tuple[Floats, Floats | None]:
        """Take the removed effects out of edges and diagonals in the input's kind of value."""
        return self.remove_from_edges(edges, amounts, removal), diagonals

    def remove_from_edges(self, edges: Floats, amounts: Floats, removal: Removal) -> Floats:
        """Do the same for the edges alone, which is all that most measures need to override."""
        return edges - amounts @ removal.slopes


def as_fisher_z(inputs: Inputs, reason: str) -> Inputs:
    """Apply Fisher's transform to the edges, or refuse those that are out of its range."""
    if inputs.layout.diagonal:
        raise InputError("Correlations have a fixed diagonal, so include_diagonal must be False.")
    return converted(inputs, fisher_z, lambda edges: np.abs(edges) > PERFECT, reason)


def converted(
    inputs: Inputs,
    function: Callable[[Floats], Floats],
    impossible: Callable[[Floats], Flags],
    reason: str,
) -> Inputs:
    """Apply `function` to the edges, or refuse each scan that has an `impossible` one."""
    problems = {}  # by row, since threads find them in any order

    def checked(rows: slice, block: Floats) -> Floats:
        bad = impossible(block)
        for row in np.flatnonzero(bad.any(axis=1)).tolist():
            edge = bad[row].argmax()
            first, second = (side[edge] for side in inputs.layout.pairs)
            detail = f"holds {block[row, edge]:.6g} at row {first}, column {second}, {reason}"
            message = str(inputs.refusal(rows.start + row, detail))
            name = str(inputs.covariates.index[rows.start + row])
            problems[rows.start + row] = with_parts(message, subject=name, detail=detail)
        return block if problems else function(block)

    edges = by_rows(checked, inputs.edges)
    raise_together([problems[row] for row in sorted(problems)])
    return replace(inputs, edges=edges)
