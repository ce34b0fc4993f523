"""Check a study, fit a model to it, and apply that to give the matrices that a user receives.

`SLACC.fit`, the commands and the workflow all call `learnable_scans` and then `fit`. The output
files and the evaluation both use `Harmonizer`, so the matrices that are evaluated are the ones that
are written. `scans` is a sample of packed matrices: lower triangles with the diagonal.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc._storage import by_rows, from_scans, on_disk, row_blocks
from slacc._utils import Flags, Floats, threads_for
from slacc.checking import flag, flag_all
from slacc.checks import kinds
from slacc.checks import study as checks
from slacc.checks.scans import ScanSummaries
from slacc.connectivity.edges import Layout, diagonals, matrix_problem, packing
from slacc.connectivity.linalg import FLOAT32_FROM, nearest_correlation, on_observed
from slacc.exceptions import InputError, collecting, listed, raise_together
from slacc.formats.tables import find_column
from slacc.kinds import (
    AS_GIVEN,
    FISHER_Z,
    LOG_OFFSET,
    MATRIX_LOG,
    REPRESENTATIONS,
    SPECTRAL,
    space_of,
)
from slacc.model.column import Condition
from slacc.model.data import LARGE_FIT
from slacc.model.design import needed_columns
from slacc.model.inputs import PART, Inputs, Sample
from slacc.model.measures import MEASURES
from slacc.model.measures.correlation import Correlation
from slacc.model.measures.logarithm import MatrixLog
from slacc.model.options import ModelOptions
from slacc.model.state import Fitted, check_design, fit_state


def learnable_scans(
    scans: ScanSummaries, options: ModelOptions, table: pd.DataFrame, stated: bool, chosen: bool
) -> Flags:
    """Run every check of a fit, and mark the scans that it learns from.

    Parameters
    ----------
    scans : ScanSummaries
        Those of the modelled values of all scans, with the columns of the design as covariates.
    options : ModelOptions
        The settings of the fit.
    table : DataFrame
        All that is known of the scans, which includes the column of `fit_on`.
    stated : bool
        Whether the values are of a stated kind, and so not just any symmetric measure.
    chosen : bool
        Whether the user chose the covariates. A file may hold columns for any reason.
    """
    modelled = scans.inputs
    flag_all(scans.findings(stated))
    rows = rows_to_fit(options, table, modelled)
    if not rows.all():
        used = needed_columns(options.formula, options.remove)
        flag_all(checks.of_unfitted(modelled.covariates.filter(used or list(table)), rows))
    rows = rows & scans.learnable
    checked = (modelled.covariates if options.formula is None else table)[rows]
    sites, subjects = modelled.sites[rows], modelled.subjects[rows]
    with checks.explaining(checked, sites, options.formula):
        check_design(modelled, options, rows)
    flag_all(checks.of_table(checked, sites, subjects, options.formula, options.remove, chosen))
    return rows


def fit(modelled: Inputs, options: ModelOptions, table: pd.DataFrame | None = None) -> Fitted:
    """Fit the model to the modelled values of the scans that it learns from.

    With `table`, the model keeps summaries of those columns, with which it checks later scans.
    """
    fitted = kinds.with_range(fit_state(modelled, options), modelled)
    if table is None:
        return fitted
    if not fitted.notes.converged and options.harmonization == "paper":
        flag(
            "convergence",
            f"The fit did not converge in {fitted.notes.n_iter} iterations, and the paper's "
            "harmonization rests on its patterns alone. Raise --max-iter (max_iter).",
        )
    return fitted.with_notes(profiles=checks.profiles_of(modelled, fitted.design, table))


def with_new_sites(fitted: Fitted, inputs: Inputs) -> Fitted:
    """Check the scans of sites that a model does not know, and learn those sites from them."""
    inputs = inputs.subset(rows_to_fit(fitted.options, inputs.covariates, inputs))
    learnable = checks.check_later_scans(inputs, fitted)
    return fitted.with_sites(inputs.subset(learnable))


def ready_for(fitted: Fitted, inputs: Inputs) -> Fitted:
    """Learn any unknown sites of these scans, if the options allow it."""
    unknown = ~np.isin(inputs.sites, fitted.sites)
    if unknown.any() and fitted.options.unknown_sites == "learn":
        return with_new_sites(fitted, inputs.subset(unknown))
    return fitted


def rows_to_fit(options: ModelOptions, table: pd.DataFrame, inputs: Inputs) -> Flags:
    """Mark the scans that meet `fit_on`, and refuse a site that has too few of them."""
    if options.fit_on is None:
        return np.ones(len(table), bool)
    condition = Condition.of(options.fit_on, "--fit-on")
    name = _column_of(condition, table)
    named = needed_columns(options.formula or "", options.remove) or ()
    if name.casefold() in map(str.casefold, named):
        raise InputError(
            f"All scans with {condition} have the same {name}, so they cannot show its effect. "
            f"Leave {name!r} out of the formula and the terms to remove. The differences between "
            "its groups are kept without that."
        )
    rows = condition.met_by(table[name])
    counts = pd.Series(inputs.subjects).where(rows).groupby(inputs.sites).nunique()
    if len(few := counts[counts < 2]):
        found = ", ".join(f"{site!r} has {count}" for site, count in few.head(20).items())
        raise InputError(
            f"Each site is learned from its participants with {condition}, and about 20 are "
            f"enough, but the site {found}. Leave that site out, or merge it with a site on the "
            "same scanner."
        )
    return rows


def without_fit_on(inputs: Inputs, options: ModelOptions) -> Inputs:
    """Take the column of `fit_on` out of the covariates, since it is constant in the fit."""
    if options.fit_on is None:
        return inputs
    name = _column_of(Condition.of(options.fit_on, "--fit-on"), inputs.covariates)
    return replace(inputs, covariates=inputs.covariates.drop(columns=name))


def _column_of(condition: Condition, table: pd.DataFrame) -> str:
    """Find a condition's column in a table, in any letter case."""
    if name := find_column(table, condition.column):
        return name
    raise InputError(
        f"The sites are learned from the scans with {condition}, but there is no column "
        f"{condition.column!r}. The table has {listed(table, 30) or 'no column'}."
    )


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


def fit_for_matrices(
    options: ModelOptions, scans: Sample, representation: str, values: Floats | None = None
) -> Fitted:
    """Fit only the model from which matrices are written, in order to evaluate it.

    For matrix-log, that is the second model. A large spectral fit works in float32, which saves a
    quarter of its time. On ABIDE, that moves no metric's mean over the splits by 0.005.
    """
    if representation == MATRIX_LOG and (second := MatrixLog.of(options, scans).whole):
        return second
    if values is None:
        values = modelled_values(scans, space_of(representation))
    if representation != SPECTRAL or values.size < LARGE_FIT:
        return fit_representation(options, scans, representation, values)
    fitted = fit_representation(options, scans, SPECTRAL, values.astype(np.float32, copy=False))
    return replace(fitted, measure=cast(Correlation, fitted.measure).in_float32())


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

    @property
    def works_in_float32(self) -> bool:
        """Whether each result has only that precision. A reference site's scans keep theirs."""
        is_large = self.fitted.layout.n_regions >= FLOAT32_FROM
        measure = self.fitted.measure
        by_products = isinstance(measure, Correlation) and measure.congruences is not None
        return is_large and by_products and self.fitted.options.reference_site is None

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
            checks.check_later_scans(self.inputs(scans), self.fitted)

    def matrices(self, scans: Sample) -> Iterator[tuple[Floats, float]]:
        """Yield each scan's harmonized matrix, and how far making it valid moved its edges."""
        fitted = self._applied
        problems: list[str] = []
        for rows, block in row_blocks(scans.edges, least=PART):
            block = np.array(block, float)  # in memory, so that what is made from it is too
            inputs = self.inputs(replace(scans.rows(rows), edges=block), fitted)
            with threads_for(scans.edges):
                results = fitted.harmonize(inputs)
            problems += kinds.of_result(fitted, inputs, results, self.representation)
            if rows.stop == len(scans.edges):  # the caller may stop at the last matrix
                flag_all(problems)
            for diagonal, result in zip(diagonals(block), results, strict=True):
                matrix = to_matrix(result, fitted.layout, diagonal, self.representation)
                if self.valid and self.representation == FISHER_Z:
                    yield _made_valid(matrix)
                else:
                    yield matrix, 0.0

    def entries(self, scans: Sample, diagonal: bool = True, dtype: Any = float) -> Floats:
        """Return the lower triangles of the harmonized matrices, on disk if the scans are."""
        layout = Layout(scans.packing.n_regions, diagonal)
        rows = (layout.edges(matrix) for matrix, _ in self.matrices(scans))
        return from_scans(rows, scans.edges, (len(scans.edges), layout.n_edges), dtype)

    @cached_property
    def _applied(self) -> Fitted:
        """The model from which the matrices are written."""
        if isinstance(self.fitted.measure, MatrixLog):
            return self.fitted.measure.model_for_matrices(self.fitted)
        return self.fitted


def _made_valid(matrix: Floats) -> tuple[Floats, float]:
    """Return the nearest valid matrix, and the root mean square change to its edges."""
    nearest = on_observed(nearest_correlation, matrix)
    moved = np.sqrt(np.nanmean(Layout(len(matrix)).edges(nearest - matrix) ** 2))
    return nearest, float(moved)


def modelled_values(scans: Sample, space: str, log_offset: float = LOG_OFFSET) -> Floats:
    """Convert packed matrices to the values, (n, p), that the patterns describe in this `space`.

    The result is on disk if they are, and Fisher z and logarithms are then rounded to float32.
    """
    layout = scans.packing
    problems: dict[int, list[str]] = {}  # by block, since threads find them in any order

    def convert(rows: slice, block: Floats) -> Floats:
        block = np.array(block, float)
        labels = scans.rows(rows).labels
        inputs = Inputs(block, **labels, original=block, layout=layout).with_diagonal_apart()
        with collecting(problems.setdefault(rows.start, [])):
            if space == MATRIX_LOG:
                return MatrixLog.paper_logarithms(inputs, log_offset).edges
            return (Correlation if space == FISHER_Z else MEASURES[space]).transform(inputs).edges
        return inputs.edges

    dtype = np.float32 if on_disk(scans.edges) and space in REPRESENTATIONS else float
    edges = by_rows(convert, scans.edges, dtype, Layout(layout.n_regions).n_edges)
    raise_together([each for start in sorted(problems) for each in problems[start]])
    return edges


def to_matrix(edges: Floats, layout: Layout, diagonal: Floats, representation: str) -> Floats:
    """Turn what a model returned for one scan into a matrix of the files' kind of value.

    `diagonal` is that of the scan as it was read.
    """
    matrix = layout.matrices(np.tanh(edges) if representation == FISHER_Z else edges)
    if representation == MATRIX_LOG:
        matrix = MatrixLog.correlations(matrix, layout.diagonal)
    if representation in REPRESENTATIONS:
        np.fill_diagonal(matrix, np.where(np.isnan(diagonal), np.nan, 1))
    elif not layout.diagonal:
        np.fill_diagonal(matrix, diagonal)
    return matrix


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
    layout = Layout(matrices.shape[-1])
    for matrix in matrices.reshape(-1, *matrices.shape[-2:]):
        matrix[:] = to_matrix(layout.edges(matrix), layout, matrix.diagonal(), representation)
        if valid and representation == FISHER_Z:
            matrix[:] = nearest_correlation(matrix)
    return matrices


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
