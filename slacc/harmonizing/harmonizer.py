"""Fit a model to a study's matrices, and apply it to give the matrices that a user receives.

The output files, the evaluation and the report all use this module, so the matrices that are
evaluated are the ones that are written. Throughout, `scans` is a sample of packed matrices, whose
rows are lower triangles with the diagonal. `from_correlation` and `to_correlation` are the public
transforms of the paper's section 4.1. Each transform itself belongs to a measure's class.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc._storage import by_rows, from_scans, on_disk, row_blocks
from slacc._utils import Floats
from slacc.checking import flag_all
from slacc.checks import study as checks
from slacc.connectivity.edges import Layout, diagonals, matrix_problem, packing
from slacc.connectivity.linalg import nearest_correlation, on_observed
from slacc.exceptions import InputError, collecting, raise_together
from slacc.harmonizing.fitting import fit
from slacc.kinds import (
    AS_GIVEN,
    FISHER_Z,
    LOG_OFFSET,
    MATRIX_LOG,
    REPRESENTATIONS,
    SPECTRAL,
    space_of,
)
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES
from slacc.model.measures.correlation import Correlation
from slacc.model.measures.logarithm import MatrixLog
from slacc.model.options import ModelOptions
from slacc.model.splits import Sample
from slacc.model.state import Fitted

_BLOCK = 2**21  # Each block of values costs a design matrix, so small blocks are slow.


def fit_representation(
    options: ModelOptions,
    scans: Sample,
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
        values = modelled_values(scans, space_of(representation))
    modelled = options.for_patterns().inputs(values, **scans.labels)
    if options.takes_diagonal and not options.models_diagonal:
        modelled = replace(modelled, variances=diagonals(scans.edges))
    fitted = fit(modelled, options, table).with_options(verbose=False)
    if representation == MATRIX_LOG:
        return replace(fitted, measure=MatrixLog.of(options, scans))
    return fitted


def fit_for_matrices(options: ModelOptions, scans: Sample, representation: str) -> Fitted:
    """Fit only the model from which matrices are written. For matrix-log, that is the second."""
    second = MatrixLog.of(options, scans).whole if representation == MATRIX_LOG else None
    return second or fit_representation(options, scans, representation)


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
        _ = self._applied  # A model that cannot write matrices stops before any file is read.

    def inputs(self, scans: Sample, fitted: Fitted | None = None) -> Inputs:
        """Return the scans as `transform` takes them, for this model or for `fitted`."""
        options = (fitted or self.fitted).options
        if options.takes_diagonal and self.representation == MATRIX_LOG:
            edges = MatrixLog.whole_logarithms(scans)
        elif options.takes_diagonal and self.representation != FISHER_Z:
            edges = by_rows(lambda _, block: block, scans.edges, float)
        else:
            transformed = self.representation in (FISHER_Z, MATRIX_LOG)
            space = self.representation if transformed else AS_GIVEN
            edges = modelled_values(scans, space, self.log_offset)
            if options.takes_diagonal:  # A model from Python may have Fisher z's diagonal of zeros.
                edges = scans.packing.edges(Layout(scans.packing.n_regions).matrices(edges))
        return options.inputs(edges, **scans.labels)

    def check(self, scans: Sample) -> None:
        """Check these scans as `transform` would."""
        if self.representation == SPECTRAL:  # Going straight to Fisher z saves a copy of the study.
            Harmonizer(self.fitted.without_measure(), FISHER_Z).check(scans)
        else:
            found, _ = checks.of_later_scans(self.inputs(scans), self.fitted)
            flag_all(found)

    def matrices(self, scans: Sample) -> Iterator[tuple[Floats, float]]:
        """Yield each scan's harmonized matrix, and how far making it valid moved its edges."""
        packing = scans.packing
        applied = self._applied
        layout = Layout(packing.n_regions, applied.options.takes_diagonal)
        problems: list[str] = []
        for rows, block in row_blocks(scans.edges, least=_BLOCK):
            block = np.array(block, float)  # in memory, so that what is made from it is too
            inputs = self.inputs(replace(scans.rows(rows), edges=block), applied)
            fitted = applied.ready_for(inputs)
            results = fitted.harmonize(inputs)
            problems += checks.of_result(fitted, inputs, results, self.representation)
            if rows.stop == len(scans.edges):  # the caller may stop at the last matrix
                flag_all(problems)
            for own, result in zip(block, results, strict=True):
                result = layout.matrices(result)
                matrix = to_matrix(
                    result, packing.matrices(own), self.representation, layout.diagonal
                )
                if self.valid and self.representation == FISHER_Z:
                    yield _made_valid(matrix)
                else:
                    yield matrix, 0.0

    def entries(self, scans: Sample, diagonal: bool = True) -> Floats:
        """Return the lower triangles of the harmonized matrices, on disk if the scans are."""
        layout = Layout(scans.packing.n_regions, diagonal)
        rows = (layout.edges(matrix) for matrix, _ in self.matrices(scans))
        return from_scans(rows, scans.edges, (len(scans.edges), layout.n_edges))

    @cached_property
    def _applied(self) -> Fitted:
        """The model from which the matrices are written."""
        measure = self.fitted.measure
        return (
            measure.model_for_matrices(self.fitted)
            if isinstance(measure, MatrixLog)
            else self.fitted
        )


def _made_valid(matrix: Floats) -> tuple[Floats, float]:
    """Return the nearest valid matrix, and the root mean square change to its edges."""
    nearest = on_observed(nearest_correlation, matrix)
    moved = np.sqrt(np.nanmean(Layout(len(matrix)).edges(nearest - matrix) ** 2))
    return nearest, float(moved)


def from_correlation(
    correlations: ArrayLike, representation: str = "fisher-z", *, log_offset: float = LOG_OFFSET
) -> Floats:
    """Transform correlation matrices into the values that are modelled.

    Parameters
    ----------
    correlations : array-like of shape (n_regions, n_regions) or (n_scans, n_regions, n_regions)
        Correlation matrices. The diagonal is taken to be 1, whatever it holds.
    representation : {"fisher-z", "matrix-log"}, default="fisher-z"
        Whether to take Fisher's z of each edge, or the logarithm of each matrix.
    log_offset : float, default=1e-10
        Value that is added to the eigenvalues before the matrix logarithm. It dominates the result
        for a matrix that is not of full rank.

    Returns
    -------
    connectomes : ndarray
        The transformed matrices, with the shape of `correlations` and a diagonal of zero.

    Examples
    --------
    >>> from slacc import from_correlation
    >>> from_correlation([[1, 0.5], [0.5, 1]]).round(3).tolist()
    [[0.0, 0.549], [0.549, 0.0]]
    """
    if not log_offset > 0:
        raise InputError(f"log_offset must be positive, got {log_offset!r}.")
    matrices = _checked(correlations, representation)
    size = matrices.shape[-1]
    packed = packing(size).edges(matrices.reshape(-1, size, size))
    scans = Sample(packed, np.full(len(packed), ""), pd.DataFrame(index=range(len(packed))))
    edges = modelled_values(scans, representation, log_offset)
    return Layout(size).matrices(edges).reshape(matrices.shape)


def to_correlation(
    connectomes: ArrayLike, representation: str = "fisher-z", *, valid: bool = False
) -> Floats:
    """Transform modelled values back into correlations. This inverts `from_correlation`.

    Parameters
    ----------
    connectomes : array-like of shape (n_regions, n_regions) or (n_scans, n_regions, n_regions)
        Matrices of modelled values. The diagonal is ignored.
    representation : {"fisher-z", "matrix-log"}, default="fisher-z"
        The representation that `connectomes` are in.
    valid : bool, default=False
        Whether to replace each matrix by the nearest one that is positive semidefinite. Those from
        the matrix logarithm always are.

    Returns
    -------
    correlations : ndarray
        Matrices with the shape of `connectomes`, values from -1 to 1, and a unit diagonal.

    Examples
    --------
    >>> from slacc import to_correlation
    >>> to_correlation([[0, 0.549], [0.549, 0]]).round(3).tolist()
    [[1.0, 0.5], [0.5, 1.0]]
    """
    matrices = _checked(connectomes, representation)
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        matrix[:] = to_matrix(matrix, matrix, representation, has_diagonal=False)
        if valid and representation == FISHER_Z:
            matrix[:] = nearest_correlation(matrix)
    return matrices


def modelled_values(scans: Sample, space: str, log_offset: float = LOG_OFFSET) -> Floats:
    """Convert packed matrices to the values, (n, p), that the patterns describe in this `space`.

    The result is on disk if they are, and Fisher z and logarithms are then rounded to float32.
    """
    layout = scans.packing
    problems: list[str] = []

    def convert(rows: slice, block: Floats) -> Floats:
        block = np.array(block, float)
        part = scans.rows(rows)
        inputs = Inputs(block, block, layout, part.sites, part.covariates, part.participants, True)
        inputs = inputs.with_diagonal_apart()
        with collecting(problems):
            if space == MATRIX_LOG:
                return MatrixLog.paper_logarithms(inputs, log_offset).edges
            return (Correlation if space == FISHER_Z else MEASURES[space]).transform(inputs).edges
        return inputs.edges

    dtype = np.float32 if on_disk(scans.edges) and space in REPRESENTATIONS else float
    edges = by_rows(convert, scans.edges, dtype, Layout(layout.n_regions).n_edges)
    raise_together(problems)
    return edges


def to_matrix(result: Floats, own: Floats, representation: str, has_diagonal: bool) -> Floats:
    """Turn what a model returned for one scan, (V, V), into the kind of value of the files.

    `own` is the scan's matrix as it was read. `has_diagonal` says whether the model returned one.
    """
    if representation == MATRIX_LOG:
        result = MatrixLog.correlations(result, has_diagonal)
    elif representation == FISHER_Z:
        result = np.tanh(result)
    if representation in REPRESENTATIONS:
        np.fill_diagonal(result, np.where(np.isnan(own.diagonal()), np.nan, 1))
    elif not has_diagonal:
        np.fill_diagonal(result, own.diagonal())
    return result


def _checked(matrices: ArrayLike, representation: str) -> Floats:
    """Check the arguments of a public transform. Return a symmetric copy with zero diagonals."""
    if representation not in (FISHER_Z, MATRIX_LOG):
        message = f"representation must be {FISHER_Z!r} or {MATRIX_LOG!r}, got {representation!r}."
        if representation == SPECTRAL:
            message += " For spectral, use SLACC(measure='correlation')."
        raise InputError(message)
    array = np.array(matrices, float, order="C")
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2]:
        raise InputError(
            "The matrices must have the shape (n_regions, n_regions) or "
            f"(n_scans, n_regions, n_regions), got {array.shape}."
        )
    for index in np.ndindex(array.shape[:-2]):
        np.fill_diagonal(array[index], 0)
        if problem := matrix_problem(array[index]):
            whose = f" of the subject in row {index[0]}" if index else ""
            raise InputError(f"The matrix{whose} {problem}.")
        array[index] = (array[index] + array[index].T) / 2
    return array
