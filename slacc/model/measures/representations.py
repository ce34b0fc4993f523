"""The representations in which a study's matrices are modelled, and their inverses.

`from_correlation` and `to_correlation` are the public transforms, for the two representations of
the paper's data analysis (section 4.1). The commands use `represent` and `to_matrix`.

A "matrix-log" model carries a second model, its companion, from which matrices are written. The
paper models the logarithm without its diagonal, and with an offset so small that a scan's rank
dominates it. Correlations cannot be recovered from that. The companion models the whole logarithm,
with an offset that limits the effect of the null space.
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from slacc._storage import by_rows, on_disk, release, row_blocks, scratch
from slacc._utils import Floats, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout, matrix_problem
from slacc.connectivity.linalg import (
    PERFECT,
    ROUNDING,
    exponential_correlation,
    fisher_z,
    nearest_correlation,
    on_observed,
)
from slacc.exceptions import InputError, collecting, naming, raise_together
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, REPRESENTATIONS, SPECTRAL
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES
from slacc.model.splits import Sample

_LEAST_EIGENVALUE = -0.1  # what rounding a correlation matrix to two decimals can cause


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
    _check_name(representation)
    if not log_offset > 0:
        raise InputError(f"log_offset must be positive, got {log_offset!r}.")

    def convert(matrix: Floats) -> Floats:
        if (largest := np.abs(matrix).max()) > 1 + ROUNDING:
            raise InputError(
                f"The matrix has an entry of size {largest:.3g}, which cannot be a correlation. "
                "Is it Fisher z?"
            )
        if representation == FISHER_Z:
            return _checked_fisher_z(matrix)
        return _matrix_log(matrix, log_offset)

    return _each(convert, correlations)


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
    _check_name(representation)

    def convert(matrix: Floats) -> Floats:
        correlation = to_matrix(matrix, matrix, representation, has_diagonal=False)
        if valid and representation == FISHER_Z:
            return nearest_correlation(correlation)
        return correlation

    return _each(convert, connectomes)


def represent(
    scans: Sample, representation: str, log_offset: float = LOG_OFFSET, diagonal: bool = False
) -> Floats:
    """Convert packed matrices to the edges, (n, p), that the estimator takes.

    The result is on disk if they are, and Fisher z and logarithms are then rounded to float32.
    """
    packed = scans.edges
    packing = scans.packing
    first, second = packing.pairs
    wanted = np.flatnonzero((first != second) | diagonal)
    on_diagonal = np.flatnonzero(first == second)
    rounded = on_disk(packed) and representation in (FISHER_Z, MATRIX_LOG)
    edges = scratch(packed, (len(packed), len(wanted)), np.float32 if rounded else float)
    problems: list[str] = []
    for rows, block in row_blocks(packed):
        for row, half in enumerate(block, rows.start):
            half = half.astype(float)
            with collecting(problems), naming(f"Subject {scans.covariates.index[row]!r}"):
                if representation == MATRIX_LOG:
                    half = packing.edges(_paper_logarithm(packing.matrices(half), log_offset))
                elif representation in (FISHER_Z, SPECTRAL):
                    half[on_diagonal] = 0
                    if (np.abs(half) > PERFECT).any():  # for its message
                        from_correlation(np.nan_to_num(packing.matrices(half)))
                    half = fisher_z(half) if representation == FISHER_Z else half
                edges[row] = half.take(wanted)
        release(edges)
    raise_together(problems)
    return edges


def to_matrix(result: Floats, own: Floats, representation: str, has_diagonal: bool) -> Floats:
    """Invert `represent`, or `whole_logarithms`, for one harmonized matrix, (V, V).

    `own` is the scan's matrix as it was read. `has_diagonal` says whether the model returned one.
    """
    if representation == MATRIX_LOG and has_diagonal:
        result = exponential(result)
    elif representation == MATRIX_LOG:
        result = on_observed(exponential_correlation, result)
    elif representation == FISHER_Z:
        result = np.tanh(result)
    if representation in REPRESENTATIONS:
        np.fill_diagonal(result, np.where(np.isnan(own.diagonal()), np.nan, 1))
    elif not has_diagonal:
        np.fill_diagonal(result, own.diagonal())
    return result


def modelled_values(scans: Sample, space: str, log_offset: float = LOG_OFFSET) -> Floats:
    """Convert packed matrices to the values, (n, p), that the patterns describe in this `space`."""
    if space not in MEASURES:
        return represent(scans, space, log_offset)
    measure = MEASURES[space]

    def convert(rows: slice, block: Floats) -> Floats:
        part = replace(scans.rows(rows), edges=np.array(block))
        edges = represent(part, space, diagonal=measure.separate_diagonal)
        names = part.covariates[[]]
        inputs = Inputs.of(edges, None, names, measure.separate_diagonal, keep_missing=True)
        if measure.separate_diagonal:
            inputs = inputs.with_diagonal_apart()
        return measure.transform(inputs).edges

    return by_rows(convert, scans.edges, float, Layout(scans.packing.n_regions).n_edges)


def whole_logarithms(packed: Floats) -> Floats:
    """Take the logarithm of correlation matrices, as lower triangles with the diagonal."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)

    def convert(row: int) -> Floats:
        matrix = packing.matrices(packed[row].astype(float))
        return packing.edges(on_observed(lambda m: linalg.logarithm(*np.linalg.eigh(m)), matrix))

    return by_rows(lambda rows, _: for_each(convert, range(len(packed))[rows]), packed, float)


def exponential(logarithm: Floats) -> Floats:
    """Invert `whole_logarithms` for one matrix, (V, V), to give valid correlations."""

    def convert(matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        powers = np.maximum(np.exp(values) - linalg.OFFSET, 1e-12)
        return linalg.correlation_of(vectors * np.sqrt(powers))

    return on_observed(convert, logarithm)


def companion_inputs(inputs: Inputs, log_offset: float) -> Inputs:
    """Turn the paper's logarithms into the companion's, by way of the correlations."""
    edges = inputs.edges
    layout = Layout.of_edges(edges.shape[1])
    whole_layout = Layout(layout.n_regions, diagonal=True)
    identity = np.eye(layout.n_regions)
    shrunk = (on_observed(exponential_correlation, layout.matrices(each)) for each in edges)
    correlations = (each * (1 + log_offset) - log_offset * identity for each in shrunk)
    whole = whole_logarithms(np.array([whole_layout.edges(each) for each in correlations]))
    return replace(inputs, edges=whole, layout=whole_layout)


def _paper_logarithm(matrix: Floats, offset: float) -> Floats:
    """Take the paper's logarithm of one matrix, which may have missing edges."""
    if not np.isnan(matrix).any():
        return from_correlation(matrix, MATRIX_LOG, log_offset=offset)
    np.fill_diagonal(matrix, 1)
    return on_observed(lambda part: linalg.logarithm(*np.linalg.eigh(part), offset), matrix)


def _checked_fisher_z(correlation: Floats) -> Floats:
    """Apply Fisher's transform, or refuse a perfect correlation."""
    if (perfect := np.argwhere(np.abs(correlation) > PERFECT)).size:
        first, second = perfect[0] + 1
        raise InputError(
            f"Regions number {first} and {second} correlate perfectly, so Fisher z is infinite."
        )
    return fisher_z(correlation)


def _matrix_log(correlation: Floats, offset: float) -> Floats:
    """Return the logarithm of a correlation matrix. Both have zeros in place of their diagonal."""
    values, vectors = np.linalg.eigh(correlation + np.eye(len(correlation)))
    if values[0] < _LEAST_EIGENVALUE:
        raise InputError(
            f"The matrix has an eigenvalue of {values[0]:.2g}, so it has no logarithm. "
            "Use the representation fisher-z."
        )
    logarithm = (vectors * np.log(np.maximum(values, 0) + offset)) @ vectors.T
    np.fill_diagonal(logarithm, 0)
    return (logarithm + logarithm.T) / 2


def _check_name(representation: str) -> None:
    """Refuse a representation that the public transforms do not offer."""
    if representation not in (FISHER_Z, MATRIX_LOG):
        message = f"representation must be {FISHER_Z!r} or {MATRIX_LOG!r}, got {representation!r}."
        if representation == SPECTRAL:
            message += " For spectral, use SLACC(measure='correlation')."
        raise InputError(message)


def _each(convert: Callable[[Floats], Floats], matrices: ArrayLike) -> Floats:
    """Apply `convert` to each matrix, checked and with its diagonal zeroed."""
    array = np.asarray(matrices)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2]:
        raise InputError(
            "The matrices must have the shape (n_regions, n_regions) or "
            f"(n_scans, n_regions, n_regions), got {array.shape}."
        )
    result = np.empty(array.shape)
    for index in np.ndindex(array.shape[:-2]):
        matrix = array[index].astype(float)
        np.fill_diagonal(matrix, 0)
        with naming(f"The subject in row {index[0]}") if index else nullcontext():
            if problem := matrix_problem(matrix):
                raise InputError(f"The matrix {problem}.")
            result[index] = convert((matrix + matrix.T) / 2)
    return result
