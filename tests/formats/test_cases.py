"""The shared cases: small studies as other tools write them, each with its truth."""

import json
import runpy
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import lower, read, run_cohort
from typer.testing import CliRunner

from slacc import read_study
from slacc.cli.arguments import app


@pytest.fixture(scope="module")
def cases(shared, tmp_path_factory):
    if not (script := shared / "cases/formats.py").exists():
        pytest.skip("SLACC_SHARED has no cases")
    folder = tmp_path_factory.mktemp("cases")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sys, "argv", [str(script), str(folder)])
        runpy.run_path(str(script), run_name="__main__")
    found = [
        (path.parent, json.loads(path.read_text()), lower(np.load(path.with_name("truth.npy"))))
        for path in sorted(folder.glob("*/case.json"))
    ]
    assert found
    return found


@pytest.mark.filterwarnings("error::slacc.StudyWarning")
def test_read_study_gives_the_truth(cases):
    for folder, case, truth in cases:
        study = read_study(folder / case["table"], **case["options"])
        assert_allclose(lower(study.connectomes), truth, atol=1e-6, err_msg=folder.name)


@pytest.mark.full
def test_the_workflow_includes_everyone(cases):
    for folder, case, truth in cases:
        table, matrices = run_cohort(folder, case["table"], formula="age", **case["options"])
        assert table["included"].sum() == len(matrices) == len(truth), folder.name


@pytest.mark.full
def test_harmonize_writes_everyone(cases):
    for folder, case, truth in cases:
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in case["options"].items()]
        flags += ["--out", str(folder / "out"), "--formula=age + sex", "--patterns=3"]
        done = CliRunner().invoke(app, ["harmonize", str(folder / case["table"]), *flags])
        assert done.exit_code == 0, (folder.name, done.output, done.exception)
        assert len(read(folder / "out/subjects.tsv")) == len(truth)


@pytest.mark.parametrize("name", ["test.pconn.nii", "test.ptseries.nii"])
def test_real_cifti_files_have_their_parcel_names(shared, tmp_path, name):
    import nibabel

    if not (path := shared / "formats/cifti" / name).exists():
        pytest.skip("SLACC_SHARED has no CIFTI files")
    (tmp_path / "t.tsv").write_text(f"subject\tsite\tpath\n1\tA\t{path}\n")
    study = read_study(tmp_path / "t.tsv", missing="keep")
    assert study.regions == nibabel.load(path).header.get_axis(1).name.tolist()
