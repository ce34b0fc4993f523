"""Convert between correlation matrices and their Fisher z or matrix logarithm.

These are the two representations of the paper's data analysis (section 4.1).
"""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from numpy.typing import ArrayLike

from slacc._utils import Floats
from slacc.connectivity.edges import matrix_problem
from slacc.connectivity.linalg import exponential_correlation, nearest_correlation
from slacc.exceptions import InputError, naming
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, SPECTRAL

ROUNDING = 1e-6  # how far a stored correlation may stray beyond 1
PERFECT = 1 - 1e-12  # a correlation beyond this has no Fisher z that can be modelled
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
            raise InputError(f"An entry of size {largest:.3g} is no correlation. Is it Fisher z?")
        if representation == "fisher-z":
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
        if representation == "matrix-log":
            return exponential_correlation(matrix)
        correlation = np.tanh(matrix) + np.eye(len(matrix))
        return nearest_correlation(correlation) if valid else correlation

    return _each(convert, connectomes)


def pearson(series: Floats) -> Floats:
    """Correlate time series, (T, V), to give a matrix, (V, V).

    There is no shrinkage, because its amount would vary with scan length, and therefore by site.
    """
    centered = series - series.mean(axis=0)
    standardized = centered / np.linalg.norm(centered, axis=0)
    return standardized.T @ standardized


def fisher_z(correlations: Floats) -> Floats:
    """Apply Fisher's transform. A correlation of 1 or -1 gives a large value that is finite."""
    below_one = np.nextafter(1, 0, dtype=np.result_type(correlations, np.float32))
    return np.arctanh(np.clip(correlations, -below_one, below_one))


def on_observed(convert: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """Apply a matrix function to the regions that are present, and keep every NaN.

    A missing edge between two present regions is first imputed from their other edges.
    """
    missing = np.isnan(matrix)
    if not missing.any():
        return convert(matrix)
    seen = ~(missing | np.eye(len(matrix), dtype=bool))
    present = seen.any(axis=0)
    means = np.where(seen, matrix, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    imputed = np.where(missing, (means[:, None] + means) / 2, matrix)
    cells = np.ix_(present, present)
    result = np.full(matrix.shape, np.nan)
    result[cells] = convert(imputed[cells])
    result[missing] = np.nan
    return result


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
            f"The matrix has an eigenvalue of {values[0]:.2g}, and so no logarithm. Use fisher-z."
        )
    logarithm = (vectors * np.log(np.maximum(values, 0) + offset)) @ vectors.T
    np.fill_diagonal(logarithm, 0)
    return (logarithm + logarithm.T) / 2


def _check_name(representation: str) -> None:
    if representation not in (names := (FISHER_Z, MATRIX_LOG)):
        message = f"representation must be in {names}, got {representation!r}."
        if representation == SPECTRAL:
            message += " For spectral, use SLACC(measure='correlation')."
        raise InputError(message)


def _each(convert: Callable[[Floats], Floats], matrices: ArrayLike) -> Floats:
    """Apply `convert` to each matrix, checked and with its diagonal zeroed."""
    array = np.asarray(matrices)
    if array.ndim not in (2, 3) or array.shape[-1] != array.shape[-2]:
        raise InputError(f"Expected matrices of shape (V, V) or (n, V, V), got {array.shape}.")
    result = np.empty(array.shape)
    for index in np.ndindex(array.shape[:-2]):
        matrix = array[index].astype(float)
        np.fill_diagonal(matrix, 0)
        with naming(f"The subject in row {index[0]}") if index else nullcontext():
            if problem := matrix_problem(matrix):
                raise InputError(f"The matrix {problem}.")
            result[index] = convert((matrix + matrix.T) / 2)
    return result
