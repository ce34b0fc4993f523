"""Choose an image's confounds and the volumes to keep, and clean its regions' time series.

The steps are those of nilearn's `signal.clean`. The confounds are filtered as the series are, so
that regressing them out puts nothing back (Lindquist et al., 2019, Human Brain Mapping 40, 2358).
"""

import re
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError, listed
from slacc.formats.record import counting, read_record
from slacc.limits import read_bytes
from slacc.options import ReadingOptions

_ORDER = 5  # of the Butterworth filter, as in nilearn

# fMRIPrep's columns, also as versions before 1.2 spelled them.
_FMRIPREP = {"framewisedisplacement", "stddvars", "globalsignal"}
_UNSTEADY = re.compile(r"non_?steady_?state", re.IGNORECASE)
_DISPLACEMENT = re.compile(r"framewise_?displacement", re.IGNORECASE)
_BASIC = re.compile(
    r"(trans_|rot_?)?[xyz]|csf|white_?matter|global_?signal|cosine\d+", re.IGNORECASE
)
_SUDDEN = 0.5  # millimetres of framewise displacement, above which `scrubbing` censors
# A still participant has no outliers, and a short scan has no cosine.
_OPTIONAL = ("motion_outlier", "non_steady_state", "cosine")


@dataclass(frozen=True)
class Confounds:
    """What a scan's confounds file says.

    Attributes
    ----------
    regressors : ndarray of shape (n_volumes, n_confounds)
        The confounds to regress out.
    kept : ndarray of bool, of shape (n_volumes,)
        The volumes that are steady, and that the strategy does not censor.
    displacement : float
        The mean framewise displacement of all volumes, or NaN if the file has none.
    from_fmriprep : bool
        Whether the file is fMRIPrep's, which offers far more columns than should be used.
    disturbed : bool
        Whether the file shows unsteady volumes, or a sudden movement.
    basic : ndarray of shape (n_volumes, n_basic) or None
        The file's head motion, tissue signals and drifts, whether they were chosen or not.
    """

    regressors: Floats
    kept: Flags
    displacement: float = np.nan
    from_fmriprep: bool = False
    disturbed: bool = False
    basic: Floats | None = None

    def are_in(self, series: Floats, times: Integers) -> bool:
        """Tell whether the basic confounds explain more of a series than twice what chance does."""
        if self.basic is None or not (basis := _basis(np.nan_to_num(self.basic[times]))).size:
            return True  # Nothing shows that they do not.
        explained = np.square(basis.T @ series).sum(axis=0) / np.square(series).sum(axis=0)
        return bool(explained.mean() > min(2 * basis.shape[1] / len(times), 0.5))


@dataclass(frozen=True)
class Band:
    """The frequencies that a filter passes, as shares of the highest one that a scan can hold."""

    lowest: float = 0
    highest: float = 1

    @classmethod
    def of(cls, options: ReadingOptions, repetition_time: float) -> "Band":
        """Convert the options from Hz."""
        nyquist = 0.5 / repetition_time
        if (options.high_pass or 0) >= nyquist:
            raise InputError(
                f"With a repetition time of {repetition_time:g} s, the scan holds no frequency "
                f"above {nyquist:.3g} Hz, so --high-pass {options.high_pass:g} would leave nothing."
            )
        highest = min((options.low_pass or np.inf) / nyquist, 1)
        return cls((options.high_pass or 0) / nyquist, highest)

    def filtered(self, values: Floats, times: Integers) -> Floats:
        """Filter columns whose rows are the volumes `times`. Splines bridge the gaps meanwhile."""
        if self == Band():
            return values
        from scipy.interpolate import CubicSpline  # slow to import
        from scipy.signal import butter, sosfiltfilt

        ends = [end for end in (self.lowest, self.highest) if 0 < end < 1]
        kind = "bandpass" if len(ends) == 2 else "highpass" if self.lowest else "lowpass"
        sections = butter(_ORDER, np.squeeze(ends), kind, output="sos")
        whole = CubicSpline(times, values)(np.arange(times[0], times[-1] + 1))
        padding = None if len(whole) > 3 * (2 * len(sections) + 1) else len(whole) - 1
        return np.asarray(sosfiltfilt(sections, whole, axis=0, padlen=padding)[times - times[0]])


def read_confounds(path: Path, columns: Sequence[str], strategy: str | None) -> Confounds:
    """Choose the confounds to regress out, by their names or by one of nilearn's strategies.

    Without names or a strategy, every column is used, unless the file is fMRIPrep's.
    """
    record = read_record(path)
    if record.values.ndim != 2 or len(record.values) < 2:
        raise InputError("The file is not a table.")
    names = record.columns or counting(record.values.shape[1], 1)
    table = pd.DataFrame(np.array(record.values, dtype=float), columns=names)
    spelled = {name.replace("_", "").casefold() for name in names}
    from_fmriprep = spelled >= _FMRIPREP or "_desc-confounds_" in path.name
    chosen = table[_matching(names, columns)]
    kept = ~(table[[*filter(_UNSTEADY.match, names)]] > 0).any(axis=1).to_numpy()
    displacement = table[[*filter(_DISPLACEMENT.fullmatch, names)]].mean(axis=1)
    disturbed = bool(not kept.all() or (displacement > _SUDDEN).any())
    if strategy not in (None, "none"):
        preset, uncensored = _by_strategy(table, path, str(strategy))
        kept &= uncensored
        chosen = preset.join(chosen.drop(columns=preset.columns, errors="ignore"))
    elif not (columns or strategy or from_fmriprep):
        chosen = table
    values = chosen.to_numpy(float, copy=True)
    # fMRIPrep leaves the first row of a derivative empty.
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    if (bad := ~np.isfinite(values[kept]).all(axis=0)).any() and kept.any():
        raise InputError(f"The column {listed(chosen.columns[bad])} has missing values.")
    basic = table[[*filter(_BASIC.fullmatch, names)]].to_numpy(float)
    return Confounds(values, kept, float(displacement.mean()), from_fmriprep, disturbed, basic)


def degrees_of_freedom(regressors: Floats, band: Band, n_runs: int = 1) -> int:
    """Count what is left of the kept volumes, for which `regressors` has a row each.

    The filter leaves its share of the frequencies. Each confound and each run's mean takes one.
    """
    passed = round(len(regressors) * (band.highest - band.lowest))
    return max(passed - _basis(regressors).shape[1] - n_runs, 0)


def cleaned(
    series: Floats, regressors: Floats, times: Integers, starts: Sequence[int], band: Band
) -> Floats:
    """Centre and filter each run of a series, and then regress out the confounds.

    Both arrays have a row for each of the volumes `times`. A run begins at each row of `starts`.
    """
    both = np.hstack([series, regressors])
    runs = []
    for rows in np.split(np.arange(len(times)), starts):
        run = band.filtered(both[rows] - both[rows[0]], times[rows])  # a constant becomes exactly 0
        runs.append(run - run.mean(axis=0))
    series, regressors = np.hsplit(np.vstack(runs), [series.shape[1]])
    basis = _basis(regressors)
    return np.asarray(series - basis @ (basis.T @ series))


def _basis(regressors: Floats) -> Floats:
    """Return orthonormal columns that span the centred regressors, whatever their units."""
    varying = regressors[:, (regressors != regressors[:1]).any(axis=0)]
    if not varying.size:
        return varying
    centred = varying - varying.mean(axis=0)
    basis, sizes, _ = np.linalg.svd(centred / np.linalg.norm(centred, axis=0), full_matrices=False)
    return np.asarray(basis[:, sizes > 1e-12])


def _matching(names: list[str], wanted: Sequence[str]) -> list[str]:
    """Find the columns that match the wanted names or patterns."""
    found = []
    for each in wanted:
        matches = [each] if each in names else [name for name in names if fnmatchcase(name, each)]
        found += matches
        if not (matches or ("*" in each and each.startswith(_OPTIONAL))):
            raise InputError(f"There is no column {each!r}.")
    return [*dict.fromkeys(found)]


def _by_strategy(table: pd.DataFrame, path: Path, strategy: str) -> tuple[pd.DataFrame, Flags]:
    """Run one of nilearn's strategies on a copy of the table, under the name that it expects."""
    from nilearn.interfaces.fmriprep import load_confounds_strategy  # slow to import

    preset, _, with_global = strategy.partition("+")
    settings = {"global_signal": "basic"} if with_global else {}
    sidecar = path.with_name(path.name.partition(".tsv")[0] + ".json")
    if preset == "compcor" and not sidecar.is_file():
        raise InputError(f"The strategy 'compcor' needs {sidecar.name} beside the table.")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "sub-0_desc-confounds_timeseries.tsv")
        table.to_csv(copy, sep="\t", index=False)
        if preset == "compcor":
            copy.with_suffix(".json").write_bytes(read_bytes(sidecar))
        image = str(Path(folder, "sub-0_desc-preproc_bold.nii.gz"))
        try:
            chosen, volumes = load_confounds_strategy(image, preset, **settings)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"The strategy {strategy!r} cannot be followed ({error}).") from None
    every = np.arange(len(table))
    return chosen, np.isin(every, every if volumes is None else volumes)
