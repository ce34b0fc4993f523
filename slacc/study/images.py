"""Read a 4D image with its atlas, brain mask and confounds, and compute its correlations.

`survey` first learns what it can from a study's file names, headers and confounds, since reading
all its images may take hours.
"""

import hashlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from slacc import limits
from slacc._utils import Flags, Floats
from slacc.checking import flag, flag_all, holding
from slacc.connectivity.parcellation import Atlas, Head, Volumes, inside, region_means
from slacc.exceptions import InputError, Problem, collecting, listed, naming, with_parts
from slacc.formats.nifti import Image, template_of
from slacc.options import ReadingOptions
from slacc.study.cleaning import Band, Confounds, cleaned, degrees_of_freedom, read_confounds
from slacc.study.scan_table import IMAGE_COLUMNS, TOO_SHORT
from slacc.study.scans import Scan, correlated
from slacc.study.series import censored_rows, joined_runs
from slacc.study.spaces import check_overlap, check_templates, lattice_of

_CHOOSE = (
    "fMRIPrep does not regress them out. Pass --confound-strategy simple "
    "(images.confound_strategy), name the columns with --confound, or pass --confound-strategy "
    "none if the images need no cleaning."
)
_LEAST_FREEDOM = 15  # With this many, chance alone gives a correlation of 0.25.
_SETTLED = slice(10, 50)  # the volumes with which the first ones are compared


def survey(
    scans: pd.DataFrame, options: ReadingOptions, lists_confounds: bool, problems: list[str]
) -> pd.DataFrame:
    """Check a study of images without reading their voxels.

    Return each scan's `IMAGE_COLUMNS` as text, and add the `problems` of the headers and the
    confounds. With `lists_confounds`, the user has named the confounds files.
    """
    names = scans.index
    scans = scans[scans["path"] != ""]
    check_templates(scans, options.atlas)
    if options.atlas is not None:
        read_atlas(options.atlas)
    rows = {}
    unclean = []
    for name, path, file in scans[["path", "confounds"]].itertuples():
        errors: list[str] = []
        with holding() as found, collecting(errors), naming(f"Subject {name!r}, {path}"):
            image, confounds, band = _opened(Path(path), file, options)
            regressors = confounds.regressors[confounds.kept]
            freedom = degrees_of_freedom(regressors, band)
            rows[name] = [len(regressors), confounds.displacement, freedom]
            if confounds.from_fmriprep and (lists_confounds or confounds.disturbed):
                unclean.append(name)
            _check_freedom(regressors, band, image.shape[3])
        flag_all(Problem.of_scan(name, each, path) for each in found if each.cause == "space")
        problems += [with_parts(each, subject=name) for each in errors]
    without = [name for name in rows if not scans["confounds"][name]]
    is_default = not (options.confound_strategy or options.confound_columns)
    if is_default and unclean:
        flag(
            "confounds", f"The images of {listed(unclean, 3)} have fMRIPrep's confounds. {_CHOOSE}"
        )
    elif is_default and 0 < len(without) < len(rows):
        flag(
            "confounds",
            f"The images of {listed(without, 3)} have no confounds file, so they would be cleaned "
            "less than the others. List a file for every image, or pass --confound-strategy none.",
        )
    table = pd.DataFrame([*rows.values()], [*rows], [*IMAGE_COLUMNS], float)
    table = table.dropna(axis=1, how="all").reindex(names)
    return table.map("{:.6g}".format).astype(object).mask(table.isna(), "")


def image_readers(scans: pd.DataFrame, options: ReadingOptions) -> dict[str, Callable[[], Scan]]:
    """Return for each scan a function that reads its image."""
    if options.atlas is None:
        raise InputError("Images need --atlas. For files of another kind, give --input.")
    atlas = read_atlas(options.atlas)
    return {
        name: partial(read_image_scan, Path(files["path"]), atlas, files, options)
        for name, files in scans.to_dict("index").items()
    }


def image_recipe(options: ReadingOptions, scans: pd.DataFrame | None = None) -> dict[str, Any]:
    """Collect how images are parcellated and cleaned, and what the `scans` show of that."""
    names = ("confound_strategy", "min_coverage", "high_pass", "low_pass")
    recipe = {name: getattr(options, name) for name in names}
    recipe |= {"confound_columns": sorted(options.confound_columns), "atlas": None}
    with holding(), suppress(InputError, OSError):  # Reading the scans reports these.
        if options.atlas is not None:  # The checksum of the voxels ignores their compression.
            atlas = read_atlas(options.atlas)
            content = atlas.labels.tobytes() + (atlas.affine.astype(float).round(3) + 0.0).tobytes()
            recipe["atlas"] = hashlib.sha256(content).hexdigest()[:16]
        if scans is not None:
            recipe["space"] = max(map(template_of, scans["path"]), key=len, default="")
            file = next(filter(None, scans["confounds"]), None)
            is_default = file and not (options.confound_columns or options.confound_strategy)
            if is_default and not read_confounds(Path(str(file)), [], "none").from_fmriprep:
                recipe["confound_columns"] = ["*"]
    return recipe


def read_image_scan(
    path: Path, atlas: Atlas, files: Mapping[str, str], options: ReadingOptions
) -> Scan:
    """Read a 4D image, and correlate the cleaned mean signals of the atlas's regions.

    `files` has the paths of its "confounds" and its "mask", or "" where there is none. The regions
    are named by their label values.
    """
    image, confounds, band = _opened(path, files["confounds"], options)
    length = image.shape[3]
    _check_freedom(confounds.regressors[confounds.kept], band, length)

    def kept_volumes() -> Iterator[Floats]:
        # A strict zip goes on to the file's end, and so to its checksum.
        return (each for each, kept in zip(image.volumes(), confounds.kept, strict=True) if kept)

    head = Head.of(kept_volumes())
    series, coverage = _parcellated(image, kept_volumes, head, atlas, files["mask"])
    found = np.fmax.reduce(series) > np.fmin.reduce(series)
    usable = ~censored_rows(series[:, found])
    if head.level and not confounds.from_fmriprep:
        usable[np.flatnonzero(usable)[: _unsteady_start(series[usable][:, found])]] = False
    times = np.flatnonzero(confounds.kept)[usable]
    series = series[usable]
    # The regression would spread a step between runs over the whole series, and so hide it.
    starts = joined_runs(series[:, found], times)
    _check_freedom(confounds.regressors[times], band, length, 1 + len(starts))
    series[:, found] = cleaned(series[:, found], confounds.regressors[times], times, starts, band)
    if confounds.from_fmriprep and not (options.confound_strategy or options.confound_columns):
        if confounds.are_in(series[:, found], times):
            flag("confounds", f"The image still holds its confounds. {_CHOOSE}")
        else:
            flag("reading", "Its confounds explain no more than chance, so none is regressed out.")
    return replace(
        correlated(series, [str(label) for label in atlas.regions], ~found),
        coverage=coverage * found,
        time_points=length,
        censored=length - len(times),
        lattice=lattice_of(image.affine),
    )


def read_atlas(path: Path) -> Atlas:
    """Read a 3D image in which each region has a whole number as its label."""
    with naming(f"The atlas {path}"):
        image = Image(path, limits.VOLUME_BYTES)
        values = np.nan_to_num(image.only_volume(), posinf=0, neginf=0)
        labels = np.rint(values)
        # Labels that were saved with a scale factor come back up to half a step off.
        if (between := np.abs(labels - values) > 1e-3 + image.step * (image.step < 0.5) / 2).any():
            raise InputError(
                f"The labels must be whole numbers, but one is {values[between][0]:.4g}. A map of "
                "probabilities cannot serve, and labels must be resampled by the nearest voxel."
            )
        atlas = Atlas(labels.astype(np.int32), image.affine)
        limits.check(len(atlas.regions), limits.REGIONS, "regions", "The file")
        if len(atlas.regions) < 3:
            raise InputError("The image has fewer than 3 regions.")
    image.check_orientation(f"The atlas {path}")
    return atlas


def _opened(path: Path, file: str, options: ReadingOptions) -> tuple[Image, Confounds, Band]:
    """Open and check a 4D image, read its confounds from `file`, and fit the filter to it."""
    image = Image(path)
    if len(image.shape) != 4:
        raise InputError(f"The file must be a 4D image, but has the shape {image.shape}.")
    length = image.shape[3]
    limits.check(length, limits.TIME_POINTS, "time points", "The file")
    image.check_orientation()
    is_filtered = options.high_pass or options.low_pass
    band = Band.of(options, image.repetition_time()) if is_filtered else Band()
    columns = options.confound_columns
    strategy = options.confound_strategy
    if file:
        with naming(f"Confounds {file}"):
            confounds = read_confounds(Path(file), columns, strategy)
            if len(confounds.kept) != length:
                raise InputError(f"There are {len(confounds.kept)} rows for {length} volumes.")
        return image, confounds, band
    if wanted := [each for each in (strategy, *columns) if each not in (None, "none")]:
        raise InputError(
            f"The image has no confounds file from which to regress out {listed(wanted)}. Give one "
            "in the column `confounds`, or with --confounds-pattern."
        )
    return image, Confounds(np.empty((length, 0)), np.ones(length, bool)), band


def _parcellated(
    image: Image, volumes: Volumes, head: Head, atlas: Atlas, mask: str
) -> tuple[Floats, Floats]:
    """Return each region's mean series, (T, V), and the share of it that has signal, (V,)."""
    shape = image.shape[:3]
    labels = atlas.on_grid(image.affine, shape).ravel("F")
    brain = _brain_mask(image, head, mask)
    if not (head.signal & brain & (labels != 0)).any():
        within = f" within the mask {mask}" if mask else ""
        raise InputError(
            f"The atlas does not overlap the image's voxels that have signal{within}. Both must "
            "be in one space, such as MNI."
        )
    region = np.where(brain & (labels != 0), np.searchsorted(atlas.regions, labels), -1)
    series, has_signal = region_means(volumes, region, len(atlas.regions), head.level)

    # Coverage is measured on the atlas's grid, so that voxels outside the image are uncovered.
    own_region, positions = atlas.voxels()
    check_overlap(positions, (head.signal & brain).reshape(shape, order="F"), image.affine)
    has_signal |= head.signal & brain & (labels == 0)
    covered = inside(positions, has_signal.reshape(shape, order="F"), image.affine)
    return series, np.bincount(own_region, covered) / np.bincount(own_region)


def _brain_mask(image: Image, head: Head, mask: str) -> Flags:
    """Flag the voxels of the brain, in Fortran order. In a masked image, that may be all."""
    if mask:
        with naming(f"Mask {mask}"):
            own = Image(Path(mask), limits.VOLUME_BYTES)
            brain = Atlas((own.only_volume() > 0).astype(np.int32), own.affine)
        own.check_orientation(f"The mask {mask}")
        return brain.on_grid(image.affine, image.shape[:3]).ravel("F") > 0
    if head.bright is None:
        return np.ones(len(head.signal), bool)
    flag("reading", "The image is not masked by --mask-pattern, so its bright voxels are used.")
    return head.bright


def _unsteady_start(series: Floats) -> int:
    """Count the first volumes in which the whole brain is brighter than once it has settled."""
    settled = series[_SETTLED]
    if len(settled) < _SETTLED.start:
        return 0
    excess = series[: _SETTLED.start] - np.median(settled, axis=0)
    scores = excess.mean(axis=1) / max(settled.mean(axis=1).std(), 1e-300)
    # A step between runs is no such start, since it does not fade.
    if scores[0] < 6 or (excess[0] > 0).mean() < 0.9 or (scores > 2.5).all():
        return 0
    count = int(np.argmin(scores > 2.5))
    flag("reading", f"The first volumes, up to number {count}, are not steady, and are left out.")
    return count


def _check_freedom(regressors: Floats, band: Band, n_volumes: int, n_runs: int = 1) -> None:
    """Refuse a scan of `n_volumes` of which cleaning leaves too little."""
    left = degrees_of_freedom(regressors, band, n_runs)
    if left < _LEAST_FREEDOM and not 3 <= left == n_volumes - 1:  # an uncleaned scan may be short
        text = (
            f"Censoring keeps {len(regressors)} of {n_volumes} volumes, and cleaning leaves {left} "
            f"degrees of freedom, where {_LEAST_FREEDOM} are needed. Leave the scan out with "
            "--skip-incomplete, or choose a milder cleaning."
        )
        raise InputError(Problem(text, cause=TOO_SHORT))
