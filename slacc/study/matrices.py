"""A saved matrix, checked against the kind of value that it is said to hold."""

import numpy as np

from slacc.arrays import Flags, Floats
from slacc.connectivity.edges import matrix_problem
from slacc.connectivity.representations import ROUNDING
from slacc.errors import InputError, listed, warn
from slacc.formats.record import Record, counting, has_capped_diagonal
from slacc.formats.text.number_parsing import is_numeric
from slacc.study.options import NOT_CORRELATIONS


def has_text(labels: list[str] | None) -> bool:
    return labels is not None and not all(map(is_numeric, labels))


def checked(matrix: Floats, regions: list[str] | None, kind: str) -> tuple[Floats, Flags]:
    """The matrix as a `Scan` holds it, and which regions are silent."""
    diagonal, matrix = matrix.diagonal().copy(), matrix.copy()
    np.fill_diagonal(matrix, 0)
    known, silent = matrix, np.zeros(len(matrix), bool)
    # Nearly every matrix is whole, and then it needs few passes.
    whole = np.isfinite(matrix).all() and matrix[0, 1:].all() and matrix[1:, 0].all()
    if not whole or len(matrix) < 2:
        matrix, silent = _mended(matrix, kind)
        known = np.where(np.isnan(matrix) | np.isnan(matrix.T), 0, matrix)
    if not (whole and np.array_equal(matrix, matrix.T)):
        if problem := matrix_problem(known, regions or counting(len(matrix), 1)):
            raise InputError(f"it {problem}")
        matrix = (matrix + matrix.T) / 2
    if kind == "counts" and (least := np.nanmin([known.min(), *diagonal])) < 0:
        raise InputError(
            f"it has the negative value {least:.3g}, so it does not hold counts; "
            "for another measure, set the input kind to symmetric"
        )
    if kind in NOT_CORRELATIONS:
        np.fill_diagonal(matrix, diagonal)
        return matrix, silent
    if kind == "correlation":
        _check_correlation(known, diagonal)
    else:
        if max(known.max(), -known.min()) > 2.5 and not has_capped_diagonal(
            known + np.diag(diagonal)
        ):
            _check_fisher_z(known[known != 0])
        matrix = np.tanh(matrix)
    np.fill_diagonal(matrix, 1)
    return matrix, silent


def _mended(matrix: Floats, kind: str) -> tuple[Floats, Flags]:
    """With a lone triangle mirrored and the silent regions at zero, and which those are."""
    off, lower = ~np.eye(len(matrix), dtype=bool), np.tri(len(matrix), k=-1, dtype=bool)
    empty = np.isnan(matrix) | (matrix == 0)
    for half in (lower, lower.T):
        if empty[half].all() and not empty[half.T].all():
            matrix = np.where(half, matrix.T, matrix)
    # A count of streamlines may well be zero, but a whole row of correlations may not.
    absent = np.isnan(matrix) if kind in NOT_CORRELATIONS else np.isnan(matrix) | (matrix == 0)
    silent = np.asarray((absent & absent.T | ~off).all(axis=0))
    return np.where(~silent & ~silent[:, None], matrix, 0), silent


def square(record: Record) -> tuple[Floats, list[str] | None]:
    """The matrix with its rows in the order of its columns, and the regions' names."""
    values, columns, rows = record.values, record.columns, record.rows
    if values.shape[0] != values.shape[1]:
        raise InputError(
            f"it has {values.shape[0]} rows and {values.shape[1]} columns of numbers, so it is "
            "not a square matrix; is it a time series, or cut short?"
        )
    if rows and columns and rows != columns:
        if sorted(rows) == sorted(columns):
            values = values[[rows.index(name) for name in columns]]
        elif set(rows) & set(columns) and has_text(rows) and has_text(columns):
            odd = sorted(set(rows) ^ set(columns))
            raise InputError(f"its rows and columns name different regions: {listed(odd)}")
        elif has_text(rows) and not has_text(columns):
            columns = rows
    return values, columns or rows


def _check_correlation(matrix: Floats, diagonal: Floats) -> None:
    if (largest := max(matrix.max(), -matrix.min())) > 1 + ROUNDING:
        raise InputError(
            f"it has an entry of size {largest:.3g}, so it does not hold correlations; "
            "if it is Fisher z, set the input kind to fisher-z"
        )
    diagonal = np.nan_to_num(diagonal, nan=0, posinf=np.inf)
    if (np.minimum(abs(diagonal), abs(diagonal - 1)) < 1e-3).all():
        return
    # giga_connectome puts each parcel's mean correlation there, which differs between parcels.
    filled = diagonal[diagonal != 0]
    large, constant = filled.max() > 1 + 1e-3, np.allclose(filled, filled[0])
    covariance = is_semidefinite(matrix, diagonal)
    if (large and constant) or (covariance and (large or constant)) or np.isinf(filled).any():
        raise InputError(
            f"its diagonal holds {filled.max():.3g}, so it does not hold correlations; "
            "set the input kind to fisher-z, symmetric or counts"
        )
    if covariance:
        warn(
            "its diagonal is not 1, and is ignored. "
            "If these are covariances, pass --input symmetric."
        )


def is_semidefinite(matrix: Floats, diagonal: Floats | float, slack: float = 1e-6) -> bool:
    """With that diagonal in place of its own. One that has missing values is not."""
    matrix = np.array(matrix, dtype=float)
    np.fill_diagonal(matrix, diagonal + slack)
    if not np.isfinite(matrix).all():
        return False
    try:
        np.linalg.cholesky(matrix)  # a tenth of the time that eigenvalues take
    except np.linalg.LinAlgError:
        return False
    return True


def _check_fisher_z(edges: Floats) -> None:
    """A z statistic varies by 1 from noise alone, and Fisher z by about 0.3 in all."""
    if not edges.size:
        return
    spread, largest = edges.std(), np.abs(edges).max()
    if (spread > 0.9 and largest > 3) or np.mean(np.abs(edges) > 2.5) > 0.5:
        raise InputError(
            f"its values reach {largest:.3g}, which as Fisher z is a correlation of 1. They look "
            "like z statistics, which FSLNets writes by default, and which grow with a scan's "
            "length; save correlations, or pass --input symmetric to model them as they are"
        )
