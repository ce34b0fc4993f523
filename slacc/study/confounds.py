"""What is regressed out of an image's series: named columns, or one of nilearn's strategies."""

import tempfile
import warnings
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
import pandas as pd

from slacc._utils import Flags, Floats
from slacc.exceptions import InputError, listed, warn
from slacc.formats.record import counting, read_bytes
from slacc.formats.registry import read_record

_FMRIPREP = {"framewise_displacement", "std_dvars", "global_signal"}
_CHOOSE = (
    "pass --confound-strategy simple (images.confound_strategy), or name the columns with "
    "--confound, where a pattern such as 'cosine*' will do"
)


def read_confounds(
    path: Path, columns: Sequence[str], strategy: str | None, n_volumes: int
) -> tuple[Floats, Flags]:
    """The regressors, (T, k), and the volumes to keep, (T,)."""
    record = read_record(path)
    if record.values.ndim != 2:
        raise InputError("it is not a table")
    names = record.columns or counting(record.values.shape[1], 1)
    table = pd.DataFrame(np.array(record.values, dtype=float), columns=names)
    if len(table) != n_volumes:
        raise InputError(f"there are {len(table)} rows for {n_volumes} volumes")
    chosen, kept = table[_matching(names, columns)], np.ones(n_volumes, bool)
    if strategy:
        preset, kept = _by_strategy(table, path, strategy)
        chosen = preset.join(chosen.drop(columns=preset.columns, errors="ignore"))
    elif not columns:
        chosen = table
    if chosen.shape[1] > kept.sum() - 4:
        raise InputError(
            f"{chosen.shape[1]} confounds would leave no signal in {kept.sum()} volumes"
            + f"; {_CHOOSE}" * (not strategy)
        )
    if chosen is table and set(names) >= _FMRIPREP:
        warn(
            f"all {len(names)} columns of fMRIPrep's table are regressed out, which leaves little "
            f"signal; {_CHOOSE}."
        )
    values = chosen.to_numpy(float, copy=True)
    # fMRIPrep leaves the first row of a derivative empty.
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    if (bad := ~np.isfinite(values[kept]).all(axis=0)).any():
        raise InputError(f"the column {listed(chosen.columns[bad])} has missing values")
    return values, kept


def _matching(names: list[str], wanted: Sequence[str]) -> list[str]:
    found = {
        each: [each] if each in names else [name for name in names if fnmatchcase(name, each)]
        for each in wanted
    }
    missing = [each for each, matches in found.items() if not matches]
    if absent := [each for each in missing if "*" not in each or len(missing) == len(found)]:
        raise InputError(f"there is no column {listed(absent)}")
    if missing:  # a still subject has no motion_outlier, and a short scan no cosine
        warn(f"no confound matches {listed(missing)}.")
    return list(dict.fromkeys(name for matches in found.values() for name in matches))


def _by_strategy(table: pd.DataFrame, path: Path, strategy: str) -> tuple[pd.DataFrame, Flags]:
    """nilearn finds its files by an image's name, so they are laid out as it expects."""
    from nilearn.interfaces.fmriprep import load_confounds_strategy  # slow to import

    preset, _, with_global = strategy.partition("+")
    settings = {"global_signal": "basic"} if with_global else {}
    sidecar = path.with_name(path.name.partition(".tsv")[0] + ".json")
    if preset == "compcor" and not sidecar.is_file():
        raise InputError(f"the strategy 'compcor' needs {sidecar.name} beside it")
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        copy = Path(folder, "sub-0_desc-confounds_timeseries.tsv")
        table.to_csv(copy, sep="\t", index=False)
        if preset == "compcor":
            copy.with_suffix(".json").write_bytes(read_bytes(sidecar))
        image = str(Path(folder, "sub-0_desc-preproc_bold.nii.gz"))
        try:
            chosen, volumes = load_confounds_strategy(image, preset, **settings)
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"the strategy {strategy!r} cannot be followed ({error})") from None
    every = np.arange(len(table))
    return chosen, np.isin(every, every if volumes is None else volumes)
