"""Read images, atlases and confounds."""

import zlib
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import nibabel
import numpy as np
from nibabel.filebasedimages import ImageFileError
from nibabel.spatialimages import HeaderDataError

from slacc import limits
from slacc.arrays import Floats
from slacc.connectivity.parcellation import Atlas, parcellate
from slacc.errors import InputError, listed, naming
from slacc.formats.delimited import read_grid
from slacc.formats.text.splitting import check_file
from slacc.study.scans import Scan, from_series


def read_atlas(path: Path) -> Atlas:
    with naming(f"The atlas {path}"):
        values, affine = _read_image(path)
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
    volumes, affine = _read_image(path)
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


def _read_image(path: Path) -> tuple[Floats, Floats]:
    check_file(path, limits.IMAGE_BYTES)
    try:
        image: Any = nibabel.load(path)
        size = 4 * int(np.prod(image.shape, dtype=float))
        limits.check(size, limits.IMAGE_BYTES, "bytes", "decompressed, it")
        return image.get_fdata(dtype=np.float32), image.affine
    except (
        ImageFileError,
        HeaderDataError,
        AttributeError,
        EOFError,
        OSError,
        zlib.error,
    ) as error:
        raise InputError(f"it is not a readable NIfTI image ({error})") from None


def _read_confounds(path: Path, wanted: Sequence[str], n_volumes: int) -> Floats:
    grid = read_grid(path)
    names = grid.columns or [str(i + 1) for i in range(grid.values.shape[1])]
    if missing := [name for name in wanted if name not in names]:
        raise InputError(f"there is no column {listed(missing)}")
    chosen = list(wanted or names)
    values = grid.values[:, [names.index(name) for name in chosen]]
    if len(values) != n_volumes:
        raise InputError(f"there are {len(values)} rows for {n_volumes} volumes")
    if len(chosen) > n_volumes - 4:
        raise InputError(f"{len(chosen)} confounds would leave no signal; name the columns to use")
    # fMRIPrep leaves the first row of a derivative empty.
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    if (bad := ~np.isfinite(values).all(axis=0)).any():
        raise InputError(f"the column {listed(np.array(chosen)[bad])} has missing values")
    return values
