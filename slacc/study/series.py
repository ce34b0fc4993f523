"""Which way round a series is saved, which time points were censored, and where runs join."""

import re
from collections.abc import Sequence

import numpy as np

from slacc._utils import Flags, Floats
from slacc.exceptions import InputError, warn
from slacc.formats.record import Record, only_counts
from slacc.formats.text import has_text, is_numeric

_SAMPLE = 150  # rows or columns that are compared
_SHORTEST_RUN = 10  # time points
_STEP_SHARE = 0.1  # of the regions' variance, that a change of baseline must explain
_SUDDEN = 5  # standard deviations of the usual change from one time point to the next
_FLAG = re.compile(r"(?i)censor(ed)?|scrub(bed)?|(motion_)?outliers?\d*|(t|sample_|temporal_)mask")
_TYPE = "--orientation regions-by-time (study.orientation)"


def time_by_regions(record: Record, orientation: str | None) -> tuple[Floats, list[str] | None]:
    """The values, (T, V), and the regions' names."""
    by_rows = orientation == "regions-by-time" if orientation else _names_its_rows(record)
    if by_rows and not record.kind:
        return record.values.T, record.rows
    return _without_flags(record.values, record.columns)


def _without_flags(series: Floats, names: list[str] | None) -> tuple[Floats, list[str] | None]:
    """A column of 0 and 1 that marks censored time points is no region. It blanks their rows."""
    flags = [
        i
        for i, name in enumerate(names or ())
        if _FLAG.fullmatch(name) and np.isin(series[:, i], (0, 1)).all()
    ]
    if not (names and flags):
        return series, names
    rest = np.delete(series, flags, axis=1)
    for i in flags:
        # Tools disagree on whether 1 means kept or censored, even under one name.
        rarer = int(series[:, i].mean() <= 0.5)
        rest[series[:, i] == rarer] = np.nan
        if (series[:, i] == rarer).any():
            warn(f"its time points with {names[i]!r} = {rarer}, the rarer value, are left out.")
    return rest, [name for i, name in enumerate(names) if i not in flags]


def check_orientation(records: Sequence[Record]) -> None:
    """Regions relate to one another alike in every subject, and time points do not."""
    records = [r for r in records if r.values.ndim == 2 and not r.kind and not _names_its_rows(r)]
    if not records:
        return
    of_columns, chance = _agreement([each.values for each in records])
    of_rows, chance_of_rows = _agreement([each.values.T for each in records])
    rows, columns = records[0].values.shape
    if of_rows > max(chance_of_rows, 3 * of_columns):
        raise InputError(
            f"The series seem to be saved as {rows} regions by {columns} time points: their rows "
            f"relate to one another alike in each subject, and their columns do not. Pass {_TYPE}, "
            "or time-by-regions if they are not."
        )
    named = records[0].columns and not only_counts(records[0].columns)
    if columns > rows and of_columns < chance and not named:
        warn(
            f"The series are read as {rows} time points of {columns} regions. If they are the "
            f"other way round, pass {_TYPE}; time-by-regions confirms this reading."
        )


def censored(series: Floats) -> Flags:
    """(T,): rows that only fill a place, with one value throughout or with the row before."""
    highest = np.fmax.reduce(series, axis=0, initial=-np.inf)
    varying = highest > np.fmin.reduce(series, axis=0, initial=np.inf)
    live = series[:, varying]
    if live.shape[1] < 3:
        return np.asarray(np.isnan(series).all(axis=1))
    blank = np.asarray(~np.isfinite(live).any(axis=1))
    if live.shape[1] < 8 and (live == live.round())[~blank].all():
        return blank | (live == 0).all(axis=1)  # a few whole numbers can be alike by chance
    filler = blank | (live == live[:, :1]).all(axis=1)
    filler[1:] |= (live[1:] == live[:-1]).all(axis=1)
    if filler.all():
        return blank
    rest = live[~filler]  # a row of the regions' means is filler too
    with np.errstate(invalid="ignore"):
        return filler | (np.abs(live - rest.mean(axis=0)) < 1e-3 * rest.std(axis=0)).all(axis=1)


def run_starts(series: Floats) -> list[int]:
    """Find the time points at which the baseline of a series, (T, V), jumps and stays changed.

    The best single step is found from cumulative sums, and each side is then searched again
    (binary segmentation). A slow drift is no step, since it makes no sudden jump.
    """
    length = len(series)
    if length < 2 * _SHORTEST_RUN or not series.size:
        return []
    series = series[:, :: 1 + series.shape[1] // 64]  # some of the regions show a step as well
    sums = series - series.mean(axis=0)
    squares = np.maximum(np.einsum("tv,tv->v", sums, sums), 1e-300)
    np.cumsum(sums, axis=0, out=sums)
    sums *= sums
    starts = np.arange(_SHORTEST_RUN, length - _SHORTEST_RUN + 1)
    shares = (sums @ (1 / squares))[starts - 1] / len(squares) * length / starts / (length - starts)
    start = int(starts[shares.argmax()])
    if shares.max() < max(_STEP_SHARE, 20 / length):  # chance explains a few times 1 / length
        return []

    before, after = series[:start], series[start:]
    shift = after.mean(axis=0) - before.mean(axis=0)
    if not _is_sudden(series @ (shift / squares), start):
        return []
    return [*run_starts(before), start, *(start + later for later in run_starts(after))]


def _is_sudden(level: Floats, start: int) -> bool:
    """Whether a series that is higher from `start` on gets there by a jump."""
    before, after = level[:start], level[start:]
    step = after.mean() - before.mean()
    if after[:_SHORTEST_RUN].mean() - before[-_SHORTEST_RUN:].mean() < step / 2:
        return False
    usual = 1.48 * np.median(np.abs(np.diff(level)))  # a standard deviation, but for the jump
    if after[0] - before[-1] > max(_SUDDEN * usual, step / 2):
        return True
    # Where single time points are noisy, a regression around the step tells it from a drift.
    times = np.arange(-_SHORTEST_RUN, _SHORTEST_RUN)
    design = np.column_stack([times >= 0, times, np.ones(len(times))])
    (local_step, *_), squares, *_ = np.linalg.lstsq(design, level[start + times])
    noise = np.sqrt(squares[0] / (len(times) - 3))
    return bool(local_step > max(_SUDDEN * noise, 3 * usual, step / 2))


def _names_its_rows(record: Record) -> bool:
    named = record.rows and not any(map(is_numeric, record.rows))
    return bool(named) and not has_text(record.columns)


def _agreement(tables: list[Floats]) -> tuple[float, float]:
    """How alike the subjects' correlations between columns are, and how alike chance makes them.

    What depends on the distance between two columns is taken out, since time has that too.
    """
    size = min(_SAMPLE, *(table.shape[1] for table in tables))
    if size < 5 or len(tables) < 2:
        return 0.0, 1.0
    first, second = np.tril_indices(size, -1)
    lag, profiles = first - second - 1, []
    for table in tables:
        values = np.nan_to_num(np.array(table[:, :size], dtype=float), posinf=0, neginf=0)
        values = _unit(values - values.mean(axis=0))
        r = (values.T @ values)[first, second]
        profiles.append(r - (np.bincount(lag, r) / np.bincount(lag))[lag])
    unit = _unit(np.transpose(profiles))
    pairs = (unit.T @ unit)[np.tril_indices(len(tables), -1)]
    return float(pairs.mean()), max(0.1, 4 / np.sqrt(len(pairs) * (len(lag) - size + 1)))


def _unit(columns: Floats) -> Floats:
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
