"""Later files are read as a model's own were."""

import nibabel
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from painting import write_atlas, write_image
from support import read, save, write_study

from slacc import SLACC
from slacc.cli.console import Saved, console
from slacc.harmonizing.estimator import state_of
from slacc.model import persistence
from slacc.options import FitOptions, ReadingOptions, RunOptions
from slacc.study.study import Provenance
from slacc.study.subjects import read_subjects

pytestmark = pytest.mark.filterwarnings(
    "error::slacc.StudyWarning", "ignore:.*few participants:slacc.StudyWarning"
)


def fitted(table, **given):
    options = ReadingOptions.of(**given)
    with console("fit", table, None, options, RunOptions(jobs=1)) as run:
        study = run.read_for_fit(read_subjects(table, options, []), FitOptions(""))
    model = SLACC(2).fit(study.connectomes, sites=study.scan_table.sites)
    provenance = Provenance(study.kind, "fisher-z", 1e-10, study.region_set, study.recipe)
    persistence.write(table.with_name("model.npz"), provenance.recorded_in(state_of(model)))
    return persistence.read(table.with_name("model.npz")), study.packed


def later(table, model, **given):
    saved = Saved(Provenance.of(model), model.design, model.sites.tolist())
    with console("apply", table, None, ReadingOptions.of(**given), RunOptions(jobs=1)) as run:
        return run.read_for(saved, run.table_for(saved)).packed


@pytest.mark.parametrize("columns", [["a"], pytest.param([], marks=pytest.mark.full)])
@pytest.mark.full
def test_a_model_remembers_its_confounds_and_atlas(tmp_path, rng, columns):
    table, _ = write_study(tmp_path, n=8)
    for path in table["path"]:
        write_image(tmp_path / f"{path}.nii", read(tmp_path / path).to_numpy())
        save(pd.DataFrame(rng.normal(size=(60, 2)), columns=["a", "b"]), tmp_path / f"{path}.c")
    table = table.assign(path=table["path"] + ".nii", confounds=table["path"] + ".c")
    path, atlas = save(table, tmp_path / "images.tsv"), write_atlas(tmp_path / "atlas.nii")
    model, expected = fitted(path, atlas=atlas, confound=columns, drop_regions=[5])

    assert_array_equal(later(path, model, atlas=write_atlas(tmp_path / "same.nii.gz")), expected)
    with pytest.raises(
        ValueError, match=r"regressed out, and these have the confounds 'b'.*--allow processing"
    ):
        later(path, model, atlas=atlas, confound="b")
    with pytest.raises(ValueError, match="no confounds file from which to regress out"):
        later(save(table.drop(columns="confounds"), tmp_path / "bare.tsv"), model, atlas=atlas)
    mirrored = nibabel.Nifti1Image(nibabel.load(atlas).get_fdata()[::-1], np.eye(4))
    nibabel.save(mirrored, tmp_path / "other.nii")
    with pytest.raises(ValueError, match=r"atlas is not the one.*--allow processing"):
        later(path, model, atlas=tmp_path / "other.nii")


def test_a_model_remembers_its_variable(tmp_path):
    table, correlations = write_study(tmp_path, n=8)
    np.savez(tmp_path / "all.npz", full=correlations, half=(correlations + np.eye(8)) / 2)
    path = save(table.drop(columns="path"), tmp_path / "t.tsv")
    model, expected = fitted(path, stack="all.npz", variable="half")
    assert_array_equal(later(path, model, stack="all.npz"), expected)
    with pytest.raises(ValueError, match=r"fitted to the variable 'half'.*--allow processing"):
        later(path, model, stack="all.npz", variable="full")


@pytest.mark.parametrize(
    ("measure", "stated", "expected"),
    [
        ("correlation", None, (None, "spectral")),
        ("correlation", "fisher-z", ("fisher-z", "spectral")),
        ("correlation", "counts", "cannot take counts"),
        ("counts", None, ("counts", "counts")),
        ("counts", "symmetric", ("counts", "counts")),
        ("counts", "timeseries", "cannot take timeseries"),
        ("as-given", "counts", ("counts", "as-given")),
        ("as-given", None, "give --input"),
    ],
)
def test_a_model_fitted_in_python_goes_by_its_measure(tmp_path, measure, stated, expected):
    table, correlations = write_study(tmp_path)
    values = (100 * correlations**2).round() if measure == "counts" else correlations
    known = Provenance.of(state_of(SLACC(2, measure=measure).fit(values, sites=table["site"])))
    if isinstance(expected, str):
        with pytest.raises(ValueError, match=expected):
            known.for_files(stated)
    else:
        assert (known.for_files(stated).kind, known.for_files(stated).representation) == expected
