"""One subject's file as a connectivity matrix."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc.arrays import Flags, Floats
from slacc.connectivity.edges import matrix_problem
from slacc.connectivity.representations import ROUNDING, pearson
from slacc.errors import InputError, listed
from slacc.formats.record import NO_HINTS, Hints, Record
from slacc.formats.registry import read_record
from slacc.formats.text.number_parsing import is_numeric
from slacc.study.options import NOT_CORRELATIONS

_LEAST_TIME_POINTS = 4


@dataclass(frozen=True)
class Scan:
    """Correlations, or for other measures the values as given. A silent region's are zero."""

    matrix: Floats  # (V, V), with NaN where a single edge is missing
    regions: list[str] | None
    silent: Flags  # (V,): regions without signal
    coverage: Floats | None = None  # (V,), known for images alone


def read_scan(path: Path, kind: str, hints: Hints = NO_HINTS) -> Scan:
    return from_record(read_record(path, hints), kind)


def from_record(record: Record, kind: str) -> Scan:
    record = replace(record, values=np.array(record.values, dtype=float))
    if record.values.ndim != 2:
        raise InputError(f"it holds an array of the shape {record.values.shape}")
    if kind != "timeseries":
        return _from_matrix(record, kind)
    values = record.values
    if values.shape[0] == values.shape[1] and np.allclose(values, values.T, 1e-5, 0, True):
        raise InputError("it is a symmetric matrix, not a time series; set the input kind")
    if record.rows and not any(map(is_numeric, record.rows)) and not _has_text(record.columns):
        return from_series(values.T, record.rows)  # named regions, one to a row
    return from_series(values, record.columns)


def from_series(series: Floats, regions: list[str] | None) -> Scan:
    """(T, V). A region that is constant, or missing throughout, is silent."""
    limits.check(len(series), limits.TIME_POINTS, "time points", "it")
    _check_regions(series.shape[1], regions)
    if len(series) < _LEAST_TIME_POINTS:
        raise InputError(f"it has only {len(series)} time points")
    silent = np.isnan(series).all(axis=0)
    if (bad := np.argwhere(~np.isfinite(series) & ~silent)).size:
        time, column = bad[0]
        region = repr(regions[column]) if regions else column + 1
        raise InputError(f"time point {time + 1} of region {region} is missing or infinite")
    silent |= np.ptp(series, axis=0) == 0
    matrix = np.eye(len(silent))
    matrix[np.ix_(~silent, ~silent)] = pearson(series[:, ~silent])
    return Scan(matrix, regions, silent)


def in_kind(matrix: Floats, kind: str) -> Floats:
    """A scan's matrix in the files' kind of value. Only Fisher z is held as something else."""
    if kind != "fisher-z":
        return matrix
    below_one = np.nextafter(1, 0)
    return np.arctanh(np.clip(matrix - np.eye(len(matrix)), -below_one, below_one))


def _has_text(labels: list[str] | None) -> bool:
    return labels is not None and not all(map(is_numeric, labels))


def _check_regions(count: int, regions: list[str] | None) -> None:
    limits.check(count, limits.REGIONS, "regions", "it")
    if repeated := [name for name, times in Counter(regions or []).items() if times > 1]:
        raise InputError(f"it names the region {listed(repeated)} more than once")


def _from_matrix(record: Record, kind: str) -> Scan:
    matrix, regions = _square(record)
    _check_regions(len(matrix), regions)
    diagonal, off = matrix.diagonal().copy(), ~np.eye(len(matrix), dtype=bool)
    empty = (np.isnan(matrix) | (matrix == 0)) | ~off
    lower = np.tri(len(matrix), k=-1, dtype=bool)
    for half in (lower, lower.T):
        if empty[half].all() and not empty[half.T].all():
            matrix = np.where(half, matrix.T, matrix)
    # A count of streamlines may well be zero, but a whole row of correlations may not.
    absent = np.isnan(matrix) if kind in NOT_CORRELATIONS else np.isnan(matrix) | (matrix == 0)
    silent = np.asarray((absent & absent.T | ~off).all(axis=0))
    matrix = np.where(off & ~silent & ~silent[:, None], matrix, 0)
    known = np.where(np.isnan(matrix) | np.isnan(matrix.T), 0, matrix)
    if problem := matrix_problem(known, regions or [str(i + 1) for i in range(len(matrix))]):
        raise InputError(f"it {problem}")
    matrix = (matrix + matrix.T) / 2
    if kind == "counts" and (least := np.nanmin([known.min(), *diagonal])) < 0:
        raise InputError(
            f"it has the negative value {least:.3g}, so it does not hold counts; "
            "for another measure, set the input kind to symmetric"
        )
    if kind in NOT_CORRELATIONS:
        np.fill_diagonal(matrix, diagonal)
        return Scan(matrix, regions, silent)
    if kind == "correlation":
        _check_correlation(known, diagonal)
    else:
        matrix = np.tanh(matrix)
    return Scan(matrix + np.eye(len(matrix)), regions, silent)


def _square(record: Record) -> tuple[Floats, list[str] | None]:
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
        elif set(rows) & set(columns) and _has_text(rows) and _has_text(columns):
            odd = sorted(set(rows) ^ set(columns))
            raise InputError(f"its rows and columns name different regions: {listed(odd)}")
        elif _has_text(rows) and not _has_text(columns):
            columns = rows
    return values, columns or rows


def _check_correlation(matrix: Floats, diagonal: Floats) -> None:
    if (largest := np.abs(matrix).max()) > 1 + ROUNDING:
        raise InputError(
            f"it has an entry of size {largest:.3g}, so it does not hold correlations; "
            "if it is Fisher z, set the input kind to fisher-z"
        )
    usual = np.isnan(diagonal) | (np.minimum(abs(diagonal), abs(diagonal - 1)) < 1e-3)
    if not usual.all():
        raise InputError(
            f"its diagonal holds {diagonal[~usual][0]:.3g}, so it does not hold correlations; "
            "set the input kind to fisher-z, symmetric or counts"
        )
