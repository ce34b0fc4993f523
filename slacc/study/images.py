"""Read images, with their atlas and brain mask."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from slacc import limits
from slacc._utils import Flags, Floats
from slacc.connectivity.parcellation import Atlas, bright_voxels, parcellate
from slacc.exceptions import InputError, listed, naming, warn
from slacc.formats.nifti import read_image
from slacc.study.confounds import read_confounds
from slacc.study.scans import Scan, from_series


def read_atlas(path: Path) -> Atlas:
    with naming(f"The atlas {path}"):
        values, affine = read_image(path, limits.VOLUME_BYTES)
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
    path: Path,
    atlas: Atlas,
    confounds: str,
    confound_columns: Sequence[str],
    strategy: str | None = None,
    mask: str = "",
) -> Scan:
    """The regions are named by their label values. `confounds` and `mask` are paths, or empty."""
    volumes, affine = read_image(path)
    if volumes.ndim != 4:
        raise InputError(f"it must be a 4D image, but has the shape {volumes.shape}")
    length, space = volumes.shape[3], (0, 1, 2)
    # A volume with one value throughout only fills the place of a censored one.
    kept = np.fmax.reduce(volumes, space) > np.fmin.reduce(volumes, space)
    regressors = None
    if confounds:
        with naming(f"its confounds {confounds}"):
            regressors, usable = read_confounds(Path(confounds), confound_columns, strategy, length)
        kept &= usable
        regressors = regressors[kept]
    elif confound_columns or strategy:
        wanted = listed([strategy] if strategy else confound_columns)
        raise InputError(
            f"it has no confounds file, to regress out {wanted}; "
            "give one in the column `confounds`, or with --confounds-pattern"
        )
    if kept.sum() < 4:
        raise InputError(f"it has only {kept.sum()} volumes that are not blank or censored")
    volumes = volumes if kept.all() else volumes[..., kept]
    series, coverage = parcellate(volumes, affine, atlas, regressors, _brain(volumes, affine, mask))
    if np.isnan(series).all():
        raise InputError(_why_no_signal(volumes, affine, atlas, mask))
    scan = from_series(series, [str(label) for label in atlas.regions])
    censored = scan.censored + length - len(series)
    return replace(scan, coverage=coverage, time_points=length, censored=censored)


def _why_no_signal(volumes: Floats, affine: Floats, atlas: Atlas, mask: str) -> str:
    """Say whether the atlas misses the image, its signal, or its mask."""
    advice = "the atlas and the image must be in one space, such as MNI"
    labels = atlas.on_grid(affine, volumes.shape[:3])
    if not labels.any():
        return f"the atlas does not overlap it; {advice}"
    if mask and (np.ptp(volumes[labels != 0], axis=1) > 0).any():
        return f"the atlas does not overlap its mask {mask}; both must be in the image's space"
    return f"the atlas does not overlap any of its voxels that have signal; {advice}"


def _brain(volumes: Floats, affine: Floats, mask: str) -> Flags | None:
    """On the image's grid, or None if the image is masked already."""
    if not mask:
        if (bright := bright_voxels(volumes)) is not None:
            warn("it is not masked, so the brain is told by its brightness; see --mask-pattern.")
        return bright
    with naming(f"its mask {mask}"):
        values, own_affine = read_image(Path(mask), limits.VOLUME_BYTES)
        if values.ndim < 3 or values.size != np.prod(values.shape[:3]):
            raise InputError("it must be a 3D image")
        inside = Atlas((values.reshape(values.shape[:3]) > 0).astype(np.int32), own_affine)
    return inside.on_grid(affine, volumes.shape[:3]) > 0
