"""Read images, atlases and confounds."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc.arrays import Floats
from slacc.connectivity.parcellation import Atlas, parcellate
from slacc.errors import InputError, listed, naming
from slacc.formats.nifti import read_image
from slacc.formats.registry import read_record
from slacc.study.scans import Scan, from_series


def read_atlas(path: Path) -> Atlas:
    with naming(f"The atlas {path}"):
        values, affine = read_image(path)
        if values.ndim == 4 and values.shape[3] == 1:
            values = values[..., 0]
        labels = np.rint(np.nan_to_num(values))
        if values.ndim != 3 or np.abs(labels - np.nan_to_num(values)).max() > 1e-3:
            raise InputError("it must be a 3D image of whole-number labels")
        atlas = Atlas(labels.astype(np.int32), affine)
        limits.check(len(atlas.regions), limits.REGIONS, "regions", "it")
        if len(atlas.regions) < 3:
            raise InputError("it has fewer than 3 regions")
    return atlas


def read_image_scan(
    path: Path, atlas: Atlas, confounds: str, confound_columns: Sequence[str]
) -> Scan:
    """The regions are named by their label values. `confounds` is a path, or empty."""
    volumes, affine = read_image(path)
    if volumes.ndim != 4:
        raise InputError(f"it must be a 4D image, but has the shape {volumes.shape}")
    regressors = None
    if confounds:
        with naming(f"its confounds {confounds}"):
            regressors = _read_confounds(Path(confounds), confound_columns, volumes.shape[3])
    elif confound_columns:
        raise InputError("confound columns are named, but it has no confounds file")
    series, coverage = parcellate(volumes, affine, atlas, regressors)
    return replace(from_series(series, [str(label) for label in atlas.regions]), coverage=coverage)


def _read_confounds(path: Path, wanted: Sequence[str], n_volumes: int) -> Floats:
    record = read_record(path)
    if record.values.ndim != 2:
        raise InputError("it is not a table")
    names = record.columns or [str(i + 1) for i in range(record.values.shape[1])]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"there is no column {listed(missing)}")
    chosen = list(wanted or names)
    values = record.values[:, [names.index(name) for name in chosen]].astype(float)
    if len(values) != n_volumes:
        raise InputError(f"there are {len(values)} rows for {n_volumes} volumes")
    if len(chosen) > n_volumes - 4:
        raise InputError(f"{len(chosen)} confounds would leave no signal; name the columns to use")
    # fMRIPrep leaves the first row of a derivative empty.
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    if (bad := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(f"the column {listed(np.array(chosen)[bad])} has missing values")
    return values
