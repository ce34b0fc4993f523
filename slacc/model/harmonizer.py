"""Fit a model to a study's matrices, and apply it to give the matrices that a user receives.

The output files, the evaluation and the report all use this module, so the matrices that are
evaluated are the ones that are written. Throughout, `packed` holds each scan's lower triangle with
the diagonal, and `labels` holds the estimator's arguments `sites`, `covariates` and `subjects`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from slacc._storage import from_scans, row_blocks
from slacc._utils import Floats
from slacc.connectivity.edges import Layout, diagonals
from slacc.connectivity.linalg import nearest_correlation
from slacc.connectivity.representations import on_observed
from slacc.exceptions import InputError, Severity, warn, warn_together
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, REPRESENTATIONS, SPECTRAL, space_of
from slacc.model.checks import study as checks
from slacc.model.inputs import Inputs
from slacc.model.measures.representations import (
    modelled_values,
    represent,
    to_matrix,
    whole_logarithms,
)
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, fit_state


def fit_representation(
    options: ModelOptions,
    packed: Floats,
    labels: dict[str, Any],
    representation: str,
    values: Floats | None = None,
    table: pd.DataFrame | None = None,
) -> Fitted:
    """Fit a model to a study that has been checked.

    `options` must include the representation's `estimator_settings`. Pass `values` if the study's
    `modelled_values` have been computed already. With `table`, the model stores summaries of those
    columns, with which it checks later scans.
    """
    if values is None:
        values = modelled_values(packed, labels["covariates"].index, space_of(representation))
    modelled = options.for_patterns().inputs(values, **labels)
    if options.takes_diagonal and not options.models_diagonal:
        modelled = replace(modelled, variances=diagonals(packed))
    fitted = fit_state(modelled, options).with_options(verbose=False)
    if table is not None:
        _, limits = checks.of_scans(modelled)
        fitted = fitted.with_notes(
            profiles=checks.remembered(modelled, fitted.design, table, limits)
        )
    if representation == MATRIX_LOG:
        return replace(fitted, companion=fit_companion(options, packed, labels))
    return fitted


def fit_companion(options: ModelOptions, packed: Floats, labels: dict[str, Any]) -> Fitted:
    """Fit the second model of a matrix-log model, from which its matrices are written."""
    options = replace(options, include_diagonal=True, center=True, verbose=False)
    return fit_state(options.inputs(whole_logarithms(packed), **labels), options)


@dataclass(frozen=True)
class Harmonizer:
    """Apply a model to matrices, whichever representation it was fitted in."""

    fitted: Fitted
    representation: str
    log_offset: float = LOG_OFFSET
    valid: bool = False  # make each correlation matrix positive semidefinite

    def __post_init__(self) -> None:
        if self.valid and self.representation not in REPRESENTATIONS:
            raise InputError(
                "--valid-correlation applies to correlations, but the input is "
                f"{self.representation}."
            )
        if self.representation == MATRIX_LOG and not self._applied.options.include_diagonal:
            warn(
                "This matrix-log model lacks the logarithm's diagonal, so the matrices that it "
                "gives are wrong: they can differ more between sites than the raw ones. Refit it "
                "with this release, best with --representation spectral.",
                Severity.ALL_RESULTS,
            )

    def inputs(self, packed: Floats, labels: dict[str, Any]) -> Inputs:
        """Return the scans as the model's `transform` and `add_sites` take them."""
        options = self.fitted.options
        scans = labels["covariates"].index
        edges = represent(
            packed, scans, self.representation, self.log_offset, options.takes_diagonal
        )
        return options.inputs(edges, **labels)

    def check(self, packed: Floats, labels: dict[str, Any]) -> None:
        """Give the warnings that `transform` would give about these scans."""
        if self.representation == SPECTRAL:  # Going straight to Fisher z saves a copy of the study.
            Harmonizer(self.fitted.without_measure(), FISHER_Z).check(packed, labels)
            return
        for message in checks.of_later_scans(self.inputs(packed, labels), self.fitted):
            warn(message)

    def matrices(self, packed: Floats, labels: dict[str, Any]) -> Iterator[tuple[Floats, float]]:
        """Yield each scan's harmonized matrix, and how far making it valid moved its edges."""
        packing = Layout.of_edges(packed.shape[1], diagonal=True)
        applied = self._applied
        layout = Layout(packing.n_regions, applied.options.takes_diagonal)
        problems: list[str] = []
        for rows, block in row_blocks(packed):
            block = np.array(block, float)  # in memory, so that what is made from it is too
            part = {name: values[rows] for name, values in labels.items()}
            if self.representation == MATRIX_LOG and layout.diagonal:
                inputs = applied.options.inputs(whole_logarithms(block), **part)
            else:
                inputs = self.inputs(block, part)
            fitted = applied.ready_for(inputs)
            results = fitted.harmonize(inputs)
            problems += checks.of_result(fitted, inputs, results, self.representation)
            if rows.stop == len(packed):  # the caller may stop at the last matrix
                warn_together(problems)
            for own, result in zip(block, results, strict=True):
                own = packing.matrices(own)
                matrix = to_matrix(
                    layout.matrices(result), own, self.representation, layout.diagonal
                )
                if self.valid and self.representation == FISHER_Z:
                    yield _made_valid(matrix)
                else:
                    yield matrix, 0.0

    def packed(self, packed: Floats, labels: dict[str, Any]) -> Floats:
        """Return the harmonized matrices in the form in which they came."""
        packing = Layout.of_edges(packed.shape[1], diagonal=True)
        scans = (packing.edges(matrix) for matrix, _ in self.matrices(packed, labels))
        return from_scans(scans, packed, packed.shape)

    @property
    def _applied(self) -> Fitted:
        """The model itself, or for the matrix logarithm its companion with the same options."""
        if self.fitted.companion is None:
            return self.fitted
        shared = ("harmonization", "reference_site", "missing", "unknown_sites")
        changes = {name: getattr(self.fitted.options, name) for name in shared}
        return self.fitted.companion.with_options(**changes)


def _made_valid(matrix: Floats) -> tuple[Floats, float]:
    """Return the nearest valid matrix, and the root mean square change to its edges."""
    nearest = on_observed(nearest_correlation, matrix)
    moved = np.sqrt(np.nanmean(Layout(len(matrix)).edges(nearest - matrix) ** 2))
    return nearest, float(moved)
