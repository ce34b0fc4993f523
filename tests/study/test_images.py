import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from painting import write_atlas, write_image
from support import make_series

from slacc.study.images import read_atlas, read_image_scan

SERIES = make_series(np.random.default_rng(0))
SLABS = np.arange(9) != 1


@pytest.fixture
def atlas(tmp_path):
    return read_atlas(write_atlas(tmp_path / "atlas.nii.gz"))


def scan_of(folder, atlas, series=SERIES, confounds="", columns=(), **options):
    return read_image_scan(
        write_image(folder / "bold.nii", series, **options), atlas, confounds, columns
    )


def test_a_region_that_resampling_removes_shifts_no_other(tmp_path, atlas):
    scan = scan_of(tmp_path, atlas)
    assert scan.regions == ["3", "5", "7", "20", "21", "22", "40", "41", "90"]
    assert (scan.silent.tolist(), scan.coverage[1]) == ((~SLABS).tolist(), 0)
    assert_allclose(scan.matrix[SLABS][:, SLABS], np.corrcoef(SERIES.T), atol=1e-5)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_voxels_without_signal_lower_coverage_and_stay_out_of_the_mean(tmp_path, atlas, fill):
    def blank(volumes):
        volumes[4:6, 1:] = fill  # most of label 40
        return volumes

    whole, scan = scan_of(tmp_path, atlas), scan_of(tmp_path, atlas, edit=blank)
    assert scan.coverage[6] < 0.5 * whole.coverage[6]
    assert_allclose(scan.matrix, whole.matrix, atol=1e-6)


def test_regions_outside_the_image_are_uncovered(tmp_path, atlas):
    scan = scan_of(tmp_path, atlas, edit=lambda volumes: volumes[:12])
    assert (scan.coverage > 0.5).tolist() == [False] * 3 + [True] * 6


@pytest.mark.parametrize("columns", [["motion"], []])
def test_confounds_are_regressed_out(tmp_path, atlas, rng, columns):
    motion = rng.normal(3, 1, 60)
    motion[0] = motion[1]
    table = pd.DataFrame(
        {"motion": [np.nan, *motion[1:]]} | ({"other": SERIES[:, 0]} if columns else {})
    )
    table.to_csv(tmp_path / "c.tsv", sep="\t", index=False, na_rep="n/a")
    scan = scan_of(tmp_path, atlas, SERIES + 5 * motion[:, None], str(tmp_path / "c.tsv"), columns)
    design = np.column_stack([np.ones(60), motion])
    residuals = SERIES - design @ np.linalg.lstsq(design, SERIES)[0]
    assert_allclose(scan.matrix[SLABS][:, SLABS], np.corrcoef(residuals.T), atol=1e-4)


def test_bad_images_are_explained(tmp_path, atlas):
    whole = write_image(tmp_path / "bold.nii.gz", SERIES)
    (tmp_path / "cut.nii.gz").write_bytes(whole.read_bytes()[:900])
    for name, words in {
        "cut.nii.gz": "not a readable NIfTI",
        "atlas.nii.gz": "must be a 4D",
    }.items():
        with pytest.raises(ValueError, match=words):
            read_image_scan(tmp_path / name, atlas, "", [])
    with pytest.raises(ValueError, match=r"bold.nii.gz: it must be a 3D image of whole-number"):
        read_atlas(whole)
