"""One subject's file as a connectivity matrix."""

from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc._utils import Flags, Floats
from slacc.connectivity.representations import pearson
from slacc.exceptions import InputError, listed, warn
from slacc.formats.record import NO_HINTS, Hints, Record
from slacc.formats.registry import read_record
from slacc.kinds import SPARSE
from slacc.options import NOT_CORRELATIONS
from slacc.study.matrices import checked, square
from slacc.study.series import censored, run_starts, time_by_regions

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
    below_one = np.nextafter(1, 0)
    return np.arctanh(np.clip(matrix - np.eye(len(matrix)), -below_one, below_one))


def _check_regions(count: int, regions: list[str] | None) -> None:
    limits.check(count, limits.REGIONS, "regions", "it")
    if repeated := [name for name, times in Counter(regions or []).items() if times > 1]:
        raise InputError(f"it names the region {listed(repeated)} more than once")
