import gzip

import numpy as np
import pytest
from nibabel import cifti2
from numpy.testing import assert_allclose
from support import REGIONS, make_series

from slacc.exceptions import InputError
from slacc.formats.record import read_record

SERIES = make_series(np.random.default_rng(0))
VERTICES = cifti2.BrainModelAxis.from_surface(np.arange(8), 8, "CortexLeft")
PARCELS = cifti2.ParcelsAxis.from_brain_models([(r, VERTICES[[i]]) for i, r in enumerate(REGIONS)])
TIME = cifti2.SeriesAxis(0, 2, 60)


def written(path, values, *axes):
    content = cifti2.Cifti2Image(values, axes).to_bytes()
    path.write_bytes(gzip.compress(content) if path.suffix == ".gz" else content)
    return path


@pytest.mark.parametrize("name", ["a.ptseries.nii", "a.ptseries.nii.gz", "renamed.nii"])
def test_a_series_either_way_round(tmp_path, name):
    for values, axes in ((SERIES, (TIME, PARCELS)), (SERIES.T, (PARCELS, TIME))):
        record = read_record(written(tmp_path / name, values, *axes))
        assert (record.columns, record.kind) == (REGIONS, "timeseries")
        assert_allclose(record.values, SERIES)


def test_a_matrix_shows_fisher_z_by_its_diagonal(tmp_path):
    r = np.corrcoef(SERIES.T)
    for values, kind in ((r, None), (np.arctanh(r.clip(max=0.999999)), "fisher-z")):
        record = read_record(written(tmp_path / "a.pconn.nii", values, PARCELS, PARCELS))
        assert (record.columns, record.kind) == (REGIONS, kind)


def test_other_files_are_explained(tmp_path):
    written(tmp_path / "a.dtseries.nii", SERIES, TIME, VERTICES)
    written(tmp_path / "a.nii", SERIES, TIME, VERTICES)
    written(tmp_path / "a.pscalar.nii", SERIES[:1], cifti2.ScalarAxis(["x"]), PARCELS)
    (tmp_path / "a.pconn.nii").write_bytes((tmp_path / "a.nii").read_bytes()[:700])
    words = {"dtseries.": "dense", "": "dense", "pscalar.": "scalar by", "pconn.": "not a readable"}
    for suffix, expected in words.items():
        with pytest.raises(InputError, match=expected):
            read_record(tmp_path / f"a.{suffix}nii")
