"""Extract each region's time series from a 4D image and a label atlas."""

from dataclasses import dataclass

import numpy as np
from nibabel import Nifti1Image
from nibabel.affines import apply_affine
from nilearn.image import resample_img
from nilearn.image.resampling import BoundingBoxError
from nilearn.regions import img_to_signals_labels
from nilearn.signal import clean

from slacc._utils import Flags, Floats, Integers

# A voxel is background below this share of the brightest voxels' intensity, as in FSL's BET.
_DARK = 0.1


@dataclass(frozen=True)
class Atlas:
    """A label image, in which each region has its own whole number."""

    labels: Integers  # 3D, with 0 for the background
    affine: Floats

    @property
    def regions(self) -> Integers:
        """The label values, ascending."""
        return np.unique(self.labels[self.labels != 0])

    def voxels(self) -> tuple[Integers, Floats]:
        """Return each labelled voxel's region index and its position in millimetres."""
        indices = np.argwhere(self.labels != 0)
        region = np.searchsorted(self.regions, self.labels[tuple(indices.T)])
        return region, apply_affine(self.affine, indices)

    def centroids(self) -> Floats:
        """Return the centre of each region, (V, 3), in millimetres."""
        region, positions = self.voxels()
        sums = np.column_stack([np.bincount(region, axis) for axis in positions.T])
        return sums / np.bincount(region)[:, None]

    def on_grid(self, affine: Floats, shape: tuple[int, ...]) -> Integers:
        """Resample the labels to another grid."""
        image = Nifti1Image(self.labels.astype(np.int32), self.affine)
        try:
            resampled = resample_img(image, affine, shape, interpolation="nearest")
        except BoundingBoxError:
            return np.zeros(shape, np.int32)
        return np.asarray(resampled.dataobj)


def parcellate(
    volumes: Floats,
    affine: Floats,
    atlas: Atlas,
    confounds: Floats | None = None,
    brain: Flags | None = None,
) -> tuple[Floats, Floats]:
    """Return each region's mean series, (T, V), and the share of it that has signal, (V,).

    A voxel has signal if it varies and is in the `brain`, which is on the image's grid.
    Every region of the atlas keeps its column. One that has no voxel with signal, or that
    resampling removes, is NaN there and has a coverage of zero.
    """
    with np.errstate(invalid="ignore"):
        extent = volumes.max(axis=3).astype(float) - volumes.min(axis=3)
    has_signal = np.isfinite(extent) & (extent > 0) & (True if brain is None else brain)
    labels = atlas.on_grid(affine, volumes.shape[:3]) * has_signal
    regions = atlas.regions
    series = np.full((volumes.shape[3], len(regions)), np.nan)
    if labels.any():
        if not np.isfinite(extent).all():
            volumes = np.where(has_signal[..., None], volumes, 0)
        signals, found, *_ = img_to_signals_labels(
            Nifti1Image(volumes, affine), Nifti1Image(labels, affine)
        )
        signals = signals - signals.mean(axis=0, dtype=float)
        if confounds is not None:
            signals = clean(signals, detrend=False, standardize=None, confounds=confounds)
        series[:, np.searchsorted(regions, found)] = signals
    return series, _coverage(atlas, has_signal, affine) * np.isfinite(series[0])


def bright_voxels(volumes: Floats) -> Flags | None:
    """Find the head by its brightness.

    Return None if the image has been centred, or if nearly all voxels that vary are bright.
    """
    with np.errstate(invalid="ignore"):
        mean = volumes.mean(axis=3)
        extent = np.ptp(volumes, axis=3)
    varying = np.isfinite(extent) & (extent > 0)
    if not varying.any():
        return None
    bright = mean > _DARK * np.percentile(mean[varying], 98)
    head = bright & varying
    centred = not head.any() or np.median(mean[head] / extent[head]) < 1
    return None if centred or bright[varying].mean() > 0.9 else bright


def _coverage(atlas: Atlas, has_signal: Flags, affine: Floats) -> Floats:
    """Measure coverage on the atlas's grid, so that voxels outside the image are uncovered."""
    region, positions = atlas.voxels()
    indices = np.floor(apply_affine(np.linalg.inv(affine), positions) + 0.5).astype(int)
    covered = ((indices >= 0) & (indices < has_signal.shape)).all(axis=1)
    covered[covered] = has_signal[tuple(indices[covered].T)]
    return np.bincount(region, covered) / np.bincount(region)
