"""Correlations, the representations in which they are modelled, and the way back."""

from collections.abc import Callable
from contextlib import nullcontext

import numpy as np
from numpy.typing import ArrayLike

from slacc._utils import Floats
from slacc.connectivity.edges import matrix_problem
from slacc.connectivity.linalg import exponential_correlation, nearest_correlation
from slacc.exceptions import InputError, naming
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG

ROUNDING = 1e-6  # how far a stored correlation may stray beyond 1
PERFECT = 1 - 1e-12  # a correlation beyond this has no Fisher z that can be modelled
_LEAST_EIGENVALUE = -0.1  # what rounding a correlation matrix to two decimals can cause


def pearson(series: Floats) -> Floats:
    """(T, V) to (V, V). There is no shrinkage, which would vary with scan length and so by site."""
    centered = series - series.mean(axis=0)
    standardized = centered / np.linalg.norm(centered, axis=0)
    return standardized.T @ standardized


def fisher_z(correlations: Floats) -> Floats:
    """Apply Fisher's transform. A correlation of 1 or -1 gives a large value that is finite."""
    below_one = np.nextafter(1, 0, dtype=np.result_type(correlations, np.float32))
    return np.arctanh(np.clip(correlations, -below_one, below_one))


def from_correlation(
    correlations: ArrayLike, representation: str = "fisher-z", *, log_offset: float = LOG_OFFSET
) -> Floats:
    """Turn correlation matrices into the values that are modelled.

    Parameters
    ----------
    correlations : (V, V) or (n, V, V)
        The diagonal is taken to be 1, whatever it holds.
    representation : "fisher-z" or "matrix-log"
    log_offset : float
        Added to the eigenvalues before the matrix logarithm. It rules the result wherever a
        matrix is not of full rank.

    Returns
    -------
    An array of the same shape, whose diagonal is zero.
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
    """Turn modelled values back into correlations, within [-1, 1] and with a unit diagonal.

    Parameters
    ----------
    connectomes : (V, V) or (n, V, V)
        The diagonal is ignored.
    representation : "fisher-z" or "matrix-log"
    valid : bool
        Replace each matrix by the nearest one that is also positive semidefinite. Those from
        the matrix logarithm always are.
    """
    _check_name(representation)

    def convert(matrix: Floats) -> Floats:
        if representation == "matrix-log":
            return exponential_correlation(matrix)
        correlation = np.tanh(matrix) + np.eye(len(matrix))
        return nearest_correlation(correlation) if valid else correlation

    return _each(convert, connectomes)


def on_observed(convert: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """Apply a matrix function to the regions that are present, and keep every NaN.

    A missing edge between two present regions is first guessed from their other edges.
    """
    missing = np.isnan(matrix)
    if not missing.any():
        return convert(matrix)
    seen = ~(missing | np.eye(len(matrix), dtype=bool))
    present = seen.any(axis=0)
    means = np.where(seen, matrix, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    guessed, cells = (
        np.where(missing, (means[:, None] + means) / 2, matrix),
        np.ix_(present, present),
    )
    result = np.full(matrix.shape, np.nan)
    result[cells] = convert(guessed[cells])
    result[missing] = np.nan
    return result


def _checked_fisher_z(correlation: Floats) -> Floats:
    if (perfect := np.argwhere(np.abs(correlation) > PERFECT)).size:
        first, second = perfect[0] + 1
        raise InputError(
            f"Regions number {first} and {second} correlate perfectly, so Fisher z is infinite."
        )
    return fisher_z(correlation)


def _matrix_log(correlation: Floats, offset: float) -> Floats:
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
        hint = " For spectral, use SLACC(measure='correlation')." * (representation == "spectral")
        raise InputError(f"representation must be in {names}, got {representation!r}.{hint}")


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
