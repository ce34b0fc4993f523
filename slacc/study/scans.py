"""Turn one file's numbers into a checked connectivity matrix."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc._utils import Flags, Floats
from slacc.connectivity.edges import matrix_problem
from slacc.connectivity.representations import ROUNDING, fisher_z, pearson
from slacc.exceptions import InputError, listed, warn
from slacc.formats.record import NO_HINTS, Hints, Record, counting, has_capped_diagonal
from slacc.formats.registry import read_record
from slacc.formats.text import has_text
from slacc.kinds import COUNTS, COVARIANCE, FISHER_Z, PARTIAL_CORRELATION, SPARSE
from slacc.options import NOT_CORRELATIONS
from slacc.study.series import censored, run_starts, time_by_regions

# A saved matrix, checked against the kind of value that it is said to hold.


def checked(
    matrix: Floats, regions: list[str] | None, kind: str, symmetrize: bool = False
) -> tuple[Floats, Flags]:
    """Return the matrix as a `Scan` holds it, and which of its regions have no signal."""
    diagonal = matrix.diagonal().copy()
    matrix, silent = _symmetric(matrix, regions, kind, symmetrize)
    known = np.nan_to_num(matrix) if np.isnan(matrix).any() else matrix
    if kind == COUNTS:
        _check_counts(known, diagonal)
    elif kind == PARTIAL_CORRELATION:
        _check_range(known, "partial correlations", "symmetric")
    elif kind == COVARIANCE:
        silent = silent | ((diagonal == 0) & ~known.any(axis=0))
        _check_covariance(known[np.ix_(~silent, ~silent)], diagonal[~silent])
    elif kind == "correlation":
        _check_range(known, "correlations", "fisher-z")
        _check_correlation_diagonal(known, diagonal)
    elif kind == FISHER_Z:
        _check_fisher_z(known, diagonal)
        matrix = np.tanh(matrix)
    if kind in NOT_CORRELATIONS:
        np.fill_diagonal(matrix, diagonal)
    else:
        _warn_of_tangent_diagonal(diagonal)
        np.fill_diagonal(matrix, 1)
    return matrix, silent


def _symmetric(
    matrix: Floats, regions: list[str] | None, kind: str, symmetrize: bool
) -> tuple[Floats, Flags]:
    """Return a symmetric copy with a diagonal of zero, and which regions have no signal."""
    matrix = matrix.copy()
    np.fill_diagonal(matrix, 0)
    silent = np.zeros(len(matrix), bool)
    # Nearly every matrix is whole, and then it needs few passes.
    whole = len(matrix) > 1 and np.isfinite(matrix).all()
    whole = whole and matrix[0, 1:].all() and matrix[1:, 0].all()
    if whole and np.array_equal(matrix, matrix.T):
        return matrix, silent
    if not whole:
        matrix, silent = _mended(matrix, kind)
    known = np.where(np.isnan(matrix) | np.isnan(matrix.T), 0, matrix)
    problem = matrix_problem(known, regions or counting(len(matrix), 1))
    if problem and np.isinf(known).any():
        raise InputError(f"it {problem}")
    if problem and not symmetrize:
        raise InputError(
            f"it {problem}; to average the two triangles, as for probabilistic tractography, "
            "pass --symmetrize (study.symmetrize)"
        )
    if problem:
        _warn_of_unrelated_triangles(known)
    return (matrix + matrix.T) / 2, silent


def _warn_of_unrelated_triangles(matrix: Floats) -> None:
    """Two estimates of the same edges agree, and two different measures do not."""
    rows, columns = np.tril_indices(len(matrix), -1)
    lower, upper = matrix[rows, columns], matrix[columns, rows]
    if np.linalg.norm(lower - upper) > 0.5 * np.linalg.norm(lower + upper):
        warn(
            "its two triangles differ greatly, so their average may mean little. "
            "Check that both hold the same undirected measure."
        )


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


def _check_counts(matrix: Floats, diagonal: Floats) -> None:
    if (least := np.nanmin([matrix.min(), *diagonal])) < 0:
        raise InputError(
            f"it has the negative value {least:.3g}, so it does not hold counts; "
            "for another measure, set the input kind to sparse or symmetric"
        )


def _check_range(matrix: Floats, name: str, other_kind: str) -> None:
    if (largest := max(matrix.max(), -matrix.min())) > 1 + ROUNDING:
        raise InputError(
            f"it has an entry of size {largest:.3g}, so it does not hold {name}; "
            f"if it is Fisher z, set the input kind to {other_kind}; covariances and precisions "
            "need covariance, and z statistics or tangent matrices need symmetric"
        )


def _check_covariance(matrix: Floats, diagonal: Floats) -> None:
    if not (usable := np.isfinite(diagonal) & (diagonal > 0)).all():
        raise InputError(
            f"its diagonal holds {diagonal[~usable][0]:.3g}, which is no variance; for "
            "another measure, set the input kind to partial-correlation or symmetric"
        )
    deviations = np.sqrt(diagonal)
    largest = np.abs(matrix / np.outer(deviations, deviations)).max(initial=0)
    if largest > 1 - 1e-12:
        raise InputError(
            f"it implies a correlation of {largest:.3g} between two regions, so it cannot be "
            "modelled as a covariance; for another measure, set the input kind to symmetric"
        )


def _warn_of_tangent_diagonal(diagonal: Floats) -> None:
    """A tangent matrix is a difference from a mean, so much of its diagonal is negative."""
    if np.mean(diagonal < -1e-3) > 0.2 and len(np.unique(diagonal)) > 2:
        warn(
            "much of its diagonal is negative, as in a tangent matrix or a matrix logarithm, "
            "which are no correlations. If so, pass --input symmetric."
        )


def _check_correlation_diagonal(matrix: Floats, diagonal: Floats) -> None:
    diagonal = np.nan_to_num(diagonal, nan=0, posinf=np.inf)
    if (np.minimum(abs(diagonal), abs(diagonal - 1)) < 1e-3).all():
        return
    if np.allclose(diagonal[diagonal != 0], -1, atol=1e-3):
        warn("its diagonal is -1, as in partial correlations; pass --input partial-correlation.")
        return
    # giga_connectome puts each parcel's mean correlation there, which differs between parcels.
    filled = diagonal[diagonal != 0]
    large, constant = filled.max() > 1 + 1e-3, np.allclose(filled, filled[0])
    covariance = is_semidefinite(matrix, diagonal)
    if (large and constant) or (covariance and (large or constant)) or np.isinf(filled).any():
        raise InputError(
            f"its diagonal holds {filled.max():.3g}, so it does not hold correlations; "
            "set the input kind to fisher-z, covariance, counts or symmetric"
        )
    if covariance:
        warn(
            "its diagonal is not 1, and is ignored. "
            "If these are covariances, pass --input covariance."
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


def _check_fisher_z(matrix: Floats, diagonal: Floats) -> None:
    """A z statistic varies by 1 from noise alone, and Fisher z by about 0.3 in all."""
    largest = max(matrix.max(), -matrix.min())
    if largest <= 2.5:
        return
    edges = matrix[matrix != 0]
    if not ((edges.std() > 0.9 and largest > 3) or np.mean(np.abs(edges) > 2.5) > 0.5):
        return
    problem = (
        f"its values reach {largest:.3g}, which as Fisher z is a correlation of 1. They look "
        "like z statistics, which FSLNets writes by default, and which grow with a scan's "
        "length; save correlations, or pass --input symmetric to model them as they are"
    )
    # A capped diagonal is also the mark of real Fisher z, so that file is not refused.
    if not has_capped_diagonal(matrix + np.diag(diagonal)):
        raise InputError(problem)
    if np.mean(np.abs(edges) > 2.5) > 0.05:
        warn(f"{problem}.")


# One subject's file as a connectivity matrix.

_LEAST_TIME_POINTS = 4


@dataclass(frozen=True)
class Scan:
    """Correlations, or for other measures the values as given. A silent region's are zero."""

    matrix: Floats  # (V, V), with NaN where a single edge is missing
    regions: list[str] | None
    silent: Flags  # (V,): regions without signal
    coverage: Floats | None = None  # (V,), known for images alone
    time_points: int = 0  # the rows of a series, with the censored ones
    censored: int = 0
    renumbered: bool = False  # as in its record


def read_scan(path: Path, kind: str, hints: Hints = NO_HINTS) -> Scan:
    return from_record(read_record(path, hints), kind)


def from_record(
    record: Record, kind: str, orientation: str | None = None, symmetrize: bool = False
) -> Scan:
    record = replace(record, values=np.asarray(record.values, dtype=float))
    if record.values.ndim != 2:
        advice = "; if that is everyone's, give it as --stack" * (record.values.ndim == 3)
        raise InputError(f"it holds an array of the shape {record.values.shape}{advice}")
    if record.kind not in (None, kind):
        _object_to_other_kind(record.kind, kind)
    if kind != "timeseries":
        matrix, regions = square(record)
        _check_regions(len(matrix), regions)
        matrix, silent = checked(matrix, regions, kind, symmetrize)
        return Scan(matrix, regions, silent, renumbered=record.renumbered)
    values = record.values
    if values.shape[0] == values.shape[1] and np.allclose(values, values.T, 1e-5, 0, True):
        raise InputError("it is a symmetric matrix, not a time series; set the input kind")
    return replace(from_series(*time_by_regions(record, orientation)), renumbered=record.renumbered)


def _object_to_other_kind(held: str, stated: str) -> None:
    """Refuse, or warn of, a stated kind that is not what the file itself says it holds."""
    if stated in ("symmetric", SPARSE) and held != "timeseries":
        return  # any matrix may be modelled as it is, or after a threshold
    if held == "symmetric" and stated != "timeseries":
        return  # that says nothing of its values
    problem = f"it holds {held}, and not {stated}; pass --input {held}"
    if held not in NOT_CORRELATIONS or stated == "timeseries":
        raise InputError(problem)
    warn(f"{problem}.")


def from_series(series: Floats, regions: list[str] | None) -> Scan:
    """(T, V). A region that is constant, or missing throughout, is silent."""
    limits.check(len(series), limits.TIME_POINTS, "time points", "it")
    _check_regions(series.shape[1], regions)
    length, times = len(series), np.flatnonzero(~censored(series))
    if len(times) < _LEAST_TIME_POINTS:
        which = " that are not censored" * (len(times) < length)
        raise InputError(f"it has only {len(times)} time points{which}")
    series = series[times] if len(times) < length else series
    silent = np.isnan(series).all(axis=0)
    if (bad := ~np.isfinite(series) & ~silent).any():
        time, column = np.argwhere(bad)[0]
        region = repr(regions[column]) if regions else column + 1
        raise InputError(f"time point {times[time] + 1} of region {region} is missing or infinite")
    silent |= np.ptp(series, axis=0) == 0
    if starts := run_starts(series[:, ~silent] if silent.any() else series):
        warn(
            "the baseline of its regions jumps at time point "
            f"{', '.join(str(times[start] + 1) for start in starts)}, as where runs are joined. "
            "That would inflate every correlation, so each run's own mean is removed first."
        )
        series = np.vstack([run - run.mean(axis=0) for run in np.split(series, starts)])
    if silent.any():
        matrix: Floats = np.eye(len(silent))
        matrix[np.ix_(~silent, ~silent)] = pearson(series[:, ~silent])
    else:
        matrix = pearson(np.asfortranarray(series))
    return Scan(matrix, regions, silent, time_points=length, censored=length - len(times))


def in_kind(matrix: Floats, kind: str) -> Floats:
    """A scan's matrix in the files' kind of value. Only Fisher z is held as something else."""
    if kind != "fisher-z":
        return matrix
    return fisher_z(matrix - np.eye(len(matrix)))


def _check_regions(count: int, regions: list[str] | None) -> None:
    limits.check(count, limits.REGIONS, "regions", "it")
    if repeated := [name for name, times in Counter(regions or []).items() if times > 1]:
        raise InputError(f"it names the region {listed(repeated)} more than once")
