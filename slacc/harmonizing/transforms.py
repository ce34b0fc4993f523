"""The public transforms of the paper's section 4.1, between correlations and modelled values."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from slacc._utils import Floats
from slacc.connectivity.edges import Layout, matrix_problem, packing
from slacc.connectivity.linalg import nearest_correlation
from slacc.exceptions import InputError
from slacc.harmonizing.harmonizer import modelled_values, to_matrix
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, SPECTRAL
from slacc.model.inputs import Sample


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
