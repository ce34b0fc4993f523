"""From a study's matrices to a model, and through it to the matrices that a user gets.

The files, the evaluation and the report all come from here, so that what is judged is what is
written. `labels` holds the estimator's arguments `sites`, `covariates` and `subjects`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from slacc._storage import row_blocks
from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import exponential_correlation, nearest_correlation
from slacc.connectivity.representations import on_observed
from slacc.exceptions import InputError, warn, warn_together
from slacc.kinds import COVARIANCE, LOG_OFFSET, MATRIX_LOG, REPRESENTATIONS, SPECTRAL, space_of
from slacc.model.estimator import SLACC
from slacc.model.internals import (
    check_result,
    companion_of,
    fit_modelled,
    record_companion,
    takes_diagonal,
    transform_unchecked,
    unchecked,
)
from slacc.model.measures import representations
from slacc.model.measures.representations import modelled_values, represent

Labels = dict[str, Any]


def fit_model(
    template: SLACC,
    packed: Floats,
    labels: Labels,
    representation: str,
    values: Floats | None = None,
) -> SLACC:
    """`template` has the representation's `estimator_settings`. The study has been checked.

    Its `modelled_values` may be at hand.
    """
    if representation == COVARIANCE:  # its diagonal is needed too
        return unchecked(template).fit(packed, **labels).set_params(verbose=False)
    if values is None:
        values = modelled_values(packed, labels["covariates"].index, space_of(representation))
    model = fit_modelled(template, values, **labels)
    if representation == MATRIX_LOG:
        record_companion(model, fit_companion(template, packed, labels))
    return model.set_params(verbose=False)


def fit_companion(template: SLACC, packed: Floats, labels: Labels) -> SLACC:
    companion = unchecked(template).set_params(include_diagonal=True, center=True, verbose=False)
    return companion.fit(representations.whole_logarithms(packed), **labels)


@dataclass(frozen=True)
class Harmonizer:
    model: SLACC  # the one that is applied: for the matrix logarithm, the companion
    representation: str
    log_offset: float = LOG_OFFSET
    valid: bool = False  # make each correlation matrix positive semidefinite

    @classmethod
    def of(cls, model: SLACC, representation: str, log_offset: float, valid: bool) -> "Harmonizer":
        if valid and representation not in REPRESENTATIONS:
            raise InputError(
                f"--valid-correlation applies to correlations, but the input is {representation}."
            )
        companion = companion_of(model)
        if representation == MATRIX_LOG and companion is None:
            warn(
                "This matrix-log model lacks the logarithm's diagonal, so the matrices that it "
                "gives are wrong: they can differ more between sites than the raw ones. Refit it "
                "with this release, best with --representation spectral."
            )
        return cls(companion or model, representation, log_offset, valid)

    def matrices(self, packed: Floats, labels: Labels) -> Iterator[tuple[Floats, float]]:
        """Each scan's harmonized matrix, as correlations unless the input was none.

        Beside it is how far making it valid moved its correlations (root mean square).
        """
        packing = Layout.of_edges(packed.shape[1], diagonal=True)
        layout = Layout(packing.n_regions, takes_diagonal(self.model))
        problems: list[str] = []
        for rows, block in row_blocks(packed):
            part = {name: values[rows] for name, values in labels.items()}
            edges = self._way_in(block, part)
            results = transform_unchecked(self.model, edges, **part)
            problems += check_result(self.model, edges, results, **part)
            if rows.stop == len(packed):  # the caller may stop at the last matrix
                warn_together(problems)
            for own, result in zip(block, results, strict=True):
                yield self._way_back(layout.matrices(result), packing.matrices(own))

    def packed(self, packed: Floats, labels: Labels) -> Floats:
        """The same, in the form that came in."""
        packing = Layout.of_edges(packed.shape[1], diagonal=True)
        return np.array([packing.edges(matrix) for matrix, _ in self.matrices(packed, labels)])

    @property
    def _whole_logarithm(self) -> bool:
        return self.representation == MATRIX_LOG and self.model.include_diagonal

    def _way_in(self, packed: Floats, labels: Labels) -> Floats:
        if self._whole_logarithm:
            return representations.whole_logarithms(packed)
        scans, diagonal = labels["covariates"].index, takes_diagonal(self.model)
        return represent(packed, scans, self.representation, self.log_offset, diagonal)

    def _way_back(self, matrix: Floats, own: Floats) -> tuple[Floats, float]:
        if self._whole_logarithm:
            matrix = representations.exponential(matrix)
        elif self.representation == MATRIX_LOG:
            matrix = on_observed(exponential_correlation, matrix)
        elif self.representation in REPRESENTATIONS and self.representation != SPECTRAL:
            matrix = np.tanh(matrix)
            np.fill_diagonal(matrix, 1)
            if self.valid:
                return _made_valid(matrix, own)
        if self.representation in REPRESENTATIONS:
            np.fill_diagonal(matrix, _unit_diagonal(own))
        elif not takes_diagonal(self.model):
            np.fill_diagonal(matrix, own.diagonal())
        return matrix, 0.0


def _made_valid(matrix: Floats, own: Floats) -> tuple[Floats, float]:
    nearest = on_observed(nearest_correlation, matrix)
    moved = np.sqrt(np.nanmean(Layout(len(matrix)).edges(nearest - matrix) ** 2))
    np.fill_diagonal(nearest, _unit_diagonal(own))
    return nearest, float(moved)


def _unit_diagonal(own: Floats) -> Floats:
    return np.where(np.isnan(own.diagonal()), np.nan, 1)
