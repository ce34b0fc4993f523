"""Tell what the rows and the columns of a time series are.

Some rows only hold the place of a censored time point, and some begin a new run. A column may flag
the censored rows, and a file may be saved the other way round.
"""

import re
from collections.abc import Mapping, Sequence

import numpy as np

from slacc._utils import Flags, Floats, Integers
from slacc.checking import flag
from slacc.exceptions import InputError
from slacc.formats.record import Record, has_text, only_counts
from slacc.formats.tables import is_numeric

_SAMPLE = 150  # rows or columns that are compared
_SHORTEST_RUN = 10  # time points
_STEP_SHARE = 0.1  # of the regions' variance, that a change of baseline must explain
_SUDDEN = 5  # standard deviations of the usual change from one time point to the next
# Tools disagree about the last three names: AFNI's `censor` is 1 for a time point that is kept.
_FLAG = re.compile(
    r"(?P<one>censored|scrubbed|(motion_)?outliers?\d*)|(?P<zero>tmask|sample_mask)|"
    r"censor|scrub|temporal_mask",
    re.IGNORECASE,
)
_USUALLY_CENSORED = 1 / 3  # of a study's time points, at most
NAME_THE_FLAG = "Name it `outlier` if 1 marks a censored time point, or `sample_mask` if 0 does."


def censored_rows(series: Floats) -> Flags:
    """Flag the time points that only hold the place of a censored one.

    Tools fill such a row with NaN, with one value, with the row before, or with the regions' means.
    """
    highest = np.fmax.reduce(series, axis=0, initial=-np.inf)
    varying = highest > np.fmin.reduce(series, axis=0, initial=np.inf)
    signals = series[:, varying]
    if signals.shape[1] < 3:
        return np.asarray(np.isnan(series).all(axis=1))
    blank = np.asarray(~np.isfinite(signals).any(axis=1))
    if signals.shape[1] < 8 and (signals == signals.round())[~blank].all():
        return blank | (signals == 0).all(axis=1)  # a few whole numbers can be alike by chance
    filler = blank | (signals == signals[:, :1]).all(axis=1)
    filler[1:] |= (signals[1:] == signals[:-1]).all(axis=1)
    if filler.all():
        return blank
    # A row of the regions' means is filler too. Some regions are enough to show it.
    signals = signals[:, :: 1 + signals.shape[1] // 32]
    rest = signals[~filler]
    with np.errstate(invalid="ignore"):
        return filler | (np.abs(signals - rest.mean(axis=0)) < 1e-3 * rest.std(axis=0)).all(axis=1)


def censoring_marks(records: Sequence[Record]) -> dict[str, int]:
    """Find for each column of flags, by its name, whether 0 or 1 marks a censored time point.

    Where the name does not say, it is the value that is clearly the rarer in all the scans
    together. One restless participant may well have more time points censored than kept.
    """
    flags = [*map(_flags, records)]
    marks = {}
    for name in dict.fromkeys(name for each in flags for name in each):
        if (match := _FLAG.fullmatch(name)) and match.lastgroup:
            marks[name] = int(match.lastgroup == "one")
            continue
        share = np.concatenate([each[name] for each in flags if name in each]).mean()
        marks[name] = int(share <= 0.5)
        found = f"The column {name!r} is 1 at {share:.0%} of the time points"
        if min(share, 1 - share) > _USUALLY_CENSORED:
            flag("censoring", f"{found}. {NAME_THE_FLAG}")
        elif 0 < share < 1:
            flag("reading", f"{found}. Those with {marks[name]}, the rarer value, are left out.")
    return marks


def without_flags(record: Record, marks: Mapping[str, int]) -> tuple[Floats, list[str] | None]:
    """Return a series and its regions without the flags, and with NaN at censored time points."""
    if not (record.columns and (flags := _flags(record))):
        return record.values, record.columns
    if not set(flags) <= set(marks):
        marks = {**censoring_marks([record]), **marks}
    series = record.values[:, [name not in flags for name in record.columns]]
    for name, column in flags.items():
        series[column == marks[name]] = np.nan
    return series, [name for name in record.columns if name not in flags]


def _flags(record: Record) -> dict[str, Floats]:
    """Find the columns of 0 and 1 that mark censored time points."""
    columns = zip(record.columns or (), record.values.T, strict=False)
    return {n: each for n, each in columns if _FLAG.fullmatch(n) and np.isin(each, (0, 1)).all()}


def joined_runs(series: Floats, times: Integers) -> list[int]:
    """Find and note the rows at which a new run begins. `times` has each row's time point."""
    if starts := _run_starts(series):
        flag(
            "runs",
            "The baseline of the regions jumps at time point "
            f"{', '.join(str(times[start] + 1) for start in starts)}, as where runs are joined. "
            "That would inflate every correlation, so each run's own mean is removed first.",
        )
    return starts


def _run_starts(series: Floats) -> list[int]:
    """Find the time points at which the baseline of a series jumps and stays changed.

    The best single step is found from cumulative sums, and each side is then searched again
    (binary segmentation; Scott and Knott, 1974, Biometrics 30, 507-512). A slow drift is not a
    step, since it makes no sudden jump.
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
    return [*_run_starts(before), start, *(start + later for later in _run_starts(after))]


def _is_sudden(level: Floats, start: int) -> bool:
    """Tell whether a series that is higher from `start` on rises by a jump."""
    before, after = level[:start], level[start:]
    step = after.mean() - before.mean()
    if after[:_SHORTEST_RUN].mean() - before[-_SHORTEST_RUN:].mean() < step / 2:
        return False
    usual = 1.48 * np.median(np.abs(np.diff(level)))  # an SD that the jump does not affect
    if after[0] - before[-1] > max(_SUDDEN * usual, step / 2):
        return True
    # Where single time points are noisy, a regression around the step tells it from a drift.
    times = np.arange(-_SHORTEST_RUN, _SHORTEST_RUN)
    design = np.column_stack([times >= 0, times, np.ones(len(times))])
    (local_step, *_), squares, *_ = np.linalg.lstsq(design, level[start + times])
    noise = np.sqrt(squares[0] / (len(times) - 3))
    return bool(local_step > max(_SUDDEN * noise, 3 * usual, step / 2))


def names_its_rows(record: Record) -> bool:
    """Tell whether the rows have names and the columns do not."""
    named = record.rows and not any(map(is_numeric, record.rows))
    return bool(named) and not has_text(record.columns)


def check_orientation(records: Sequence[Record], n_names: int = 0) -> None:
    """Check that the series of several subjects are saved as time points by regions.

    The correlations between regions are similar in every subject, while those between time points
    are not. This shows which axis holds the regions, as does `n_names`, from a table of them.
    """
    records = [r for r in records if r.values.ndim == 2 and not r.kind and not names_its_rows(r)]
    if not records:
        return
    of_columns, chance = _agreement([each.values for each in records])
    of_rows, chance_of_rows = _agreement([each.values.T for each in records])
    rows, columns = records[0].values.shape
    turned = (
        f"be saved as {rows} regions by {columns} time points. If so, pass --orientation "
        "regions-by-time (study.orientation), and otherwise time-by-regions."
    )
    if of_rows > max(chance_of_rows, 3 * of_columns):
        raise InputError(f"The series' rows correlate alike in each subject, so they may {turned}")
    named = columns == n_names or (records[0].columns and not only_counts(records[0].columns))
    lengths, widths = (len({each.values.shape[axis] for each in records}) for axis in (0, 1))
    if columns > rows and of_columns < chance and not named and not lengths > widths == 1:
        flag(
            "orientation", f"The series may be {rows} time points of {columns} regions, or {turned}"
        )


def _agreement(tables: list[Floats]) -> tuple[float, float]:
    """Measure how similar the subjects' correlations between columns are, and the chance level.

    The part that depends on the distance between two columns is removed, because time points share
    that part too.
    """
    size = min(_SAMPLE, *(table.shape[1] for table in tables))
    if size < 5 or len(tables) < 2:
        return 0.0, 1.0
    first, second = np.tril_indices(size, -1)
    lag = first - second - 1
    profiles = []
    for table in tables:
        values = np.nan_to_num(np.array(table[:, :size], dtype=float), posinf=0, neginf=0)
        values = _unit_columns(values - values.mean(axis=0))
        r = (values.T @ values)[first, second]
        profiles.append(r - (np.bincount(lag, r) / np.bincount(lag))[lag])
    unit = _unit_columns(np.transpose(profiles))
    pairs = (unit.T @ unit)[np.tril_indices(len(tables), -1)]
    return float(pairs.mean()), max(0.1, 4 / np.sqrt(len(pairs) * (len(lag) - size + 1)))


def _unit_columns(columns: Floats) -> Floats:
    """Scale each column to a length of 1."""
    return columns / np.maximum(np.linalg.norm(columns, axis=0), 1e-300)
