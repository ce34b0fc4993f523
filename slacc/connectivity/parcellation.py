"""Region time series from a 4D image and a label atlas."""

from dataclasses import dataclass

import numpy as np
from nibabel import Nifti1Image
from nibabel.affines import apply_affine
from nilearn.image import resample_img
from nilearn.image.resampling import BoundingBoxError
from nilearn.regions import img_to_signals_labels
from nilearn.signal import clean

from slacc._utils import Flags, Floats, Integers

_DARK = 0.1  # of the brightest voxels' intensity, where FSL's BET also draws the line


@dataclass(frozen=True)
class Atlas:
    labels: Integers  # 3D, with 0 for the background
    affine: Floats

    @property
    def regions(self) -> Integers:
        """The label values, ascending."""
        return np.unique(self.labels[self.labels != 0])

    def voxels(self) -> tuple[Integers, Floats]:
        """For each labelled voxel: the index of its region, and its position in millimetres."""
        indices = np.argwhere(self.labels != 0)
        region = np.searchsorted(self.regions, self.labels[tuple(indices.T)])
        return region, apply_affine(self.affine, indices)

    def centroids(self) -> Floats:
        """(V, 3), in millimetres."""
        region, positions = self.voxels()
        sums = np.column_stack([np.bincount(region, axis) for axis in positions.T])
        return sums / np.bincount(region)[:, None]

    def on_grid(self, affine: Floats, shape: tuple[int, ...]) -> Integers:
        """The labels, resampled to another grid."""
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
    """Each region's mean series, (T, V), and the share of it that has signal, (V,).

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
    """The head, if the image keeps its intensities and much that varies around it is dark."""
    with np.errstate(invalid="ignore"):
        mean, extent = volumes.mean(axis=3), np.ptp(volumes, axis=3)
    varying = np.isfinite(extent) & (extent > 0)
    if not varying.any():
        return None
    bright = mean > _DARK * np.percentile(mean[varying], 98)
    head = bright & varying
    centred = not head.any() or np.median(mean[head] / extent[head]) < 1
    return None if centred or bright[varying].mean() > 0.9 else bright


def _coverage(atlas: Atlas, has_signal: Flags, affine: Floats) -> Floats:
    """Counted on the atlas's own grid, so that what lies outside the image counts as uncovered."""
    region, positions = atlas.voxels()
    indices = np.floor(apply_affine(np.linalg.inv(affine), positions) + 0.5).astype(int)
    covered = ((indices >= 0) & (indices < has_signal.shape)).all(axis=1)
    covered[covered] = has_signal[tuple(indices[covered].T)]
    return np.bincount(region, covered) / np.bincount(region)
