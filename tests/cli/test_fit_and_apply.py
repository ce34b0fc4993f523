import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import in_python, outputs
from designs import correlation_study
from numpy.testing import assert_allclose
from painting import write_atlas, write_image
from support import REGIONS, contents, read, read_matrix, save, square, write_study

from slacc import SLACC, from_correlation, load, read_study, to_correlation
from slacc.cli.arguments import snakemake_arguments


@pytest.mark.parametrize("name", ["fisher-z", "spectral"])
def test_it_gives_what_python_gives(slacc, files, name):
    slacc(f"fit subjects.tsv --out m.npz --patterns 3 --representation {name}")
    slacc("apply m.npz subjects.tsv --out out")
    expected = in_python(files[0], files[1], measure="correlation")
    if name == "fisher-z":
        expected = to_correlation(in_python(files[0], from_correlation(files[1])))
    assert_allclose(outputs(), expected, atol=1e-8)
    matrix, model = read_matrix("out/0000010.tsv"), load("m.npz")
    assert list(matrix.index) == list(matrix.columns) == model.regions_ == REGIONS
    assert (model.input_kind_, model.representation_) == ("timeseries", name)


@pytest.mark.parametrize("kind", ["correlation", "fisher-z", "symmetric"])
def test_matrices_come_back_in_their_own_kind(slacc, files, kind):
    table, correlations = files
    z = from_correlation(correlations)
    given = {"correlation": correlations, "fisher-z": z, "symmetric": 100 * z}[kind]
    for path, matrix in zip(table["path"], given, strict=True):
        np.savetxt(path, matrix)
    slacc(f"fit subjects.tsv --out m.npz --patterns 3 --input {kind}")
    slacc("apply m.npz subjects.tsv --out out")
    expected = in_python(table, given if kind == "symmetric" else correlations)
    assert_allclose(
        outputs(), from_correlation(expected) if kind == "fisher-z" else expected, atol=1e-8
    )


@pytest.mark.full
def test_images(slacc, files, tmp_path):
    table, correlations = files
    images = [
        write_image(tmp_path / f"{path}.nii", read(path).to_numpy()) for path in table["path"]
    ]
    save(table.assign(path=images), "images.tsv")
    write_atlas("atlas.nii")
    line = "fit images.tsv --out m.npz --patterns 3 --representation fisher-z"
    slacc(f"{line} --atlas atlas.nii --drop-region 5")
    slacc("apply m.npz images.tsv --out out --atlas atlas.nii")
    assert_allclose(
        outputs(), to_correlation(in_python(table, from_correlation(correlations))), atol=1e-4
    )


def test_awkward_ids_harm_no_path_and_no_spreadsheet(slacc, files, tmp_path):
    slacc("fit subjects.tsv --out m.npz")
    slacc("apply m.npz subjects.tsv --out out")
    assert {path.name for path in tmp_path.iterdir()} == {"files", "subjects.tsv", "m.npz", "out"}
    assert len(list(Path("out").iterdir())) == 26
    assert read("out/subjects.tsv")["subject"][:3].tolist() == ["../x", "a b;c", "'=1+1"]
    slacc("apply m.npz out/subjects.tsv --out again --input correlation --allow processing")
    assert contents(Path("again"), "subjects.tsv") == contents(Path("out"), "subjects.tsv")


def test_one_subject_with_shuffled_regions_then_a_new_site(slacc, files, tmp_path):
    slacc("fit subjects.tsv --out m.npz --formula bs(age,df=3)+sex")
    slacc("apply m.npz subjects.tsv --out out")
    read("files/10.tsv").iloc[:, ::-1].to_csv("reversed.csv", index=False)
    save(files[0].iloc[[10]].assign(path="reversed.csv").rename(columns=str.upper), "one.tsv")
    slacc("apply m.npz one.tsv --out one")
    assert_allclose(outputs("one")[0], outputs()[10], atol=1e-10)

    write_study(tmp_path / "new", n=8, sites=["C"], seed=1)
    assert "add-sites" in slacc("apply m.npz new/subjects.tsv --out c", fails=True)
    slacc("add-sites m.npz new/subjects.tsv --out more.npz")
    slacc("apply more.npz new/subjects.tsv --out c")
    slacc("apply more.npz subjects.tsv --out same")
    assert outputs("c").shape == (8, 8, 8)
    assert_allclose(outputs("same"), outputs(), atol=1e-11)


def test_short_series_give_valid_correlations_by_default_or_on_request(slacc, files):
    for path in files[0]["path"]:
        save(read(path).head(6), path)
    slacc("fit subjects.tsv --out m.npz")
    slacc("apply m.npz subjects.tsv --out out")
    assert np.linalg.eigvalsh(outputs()).min() > -1e-10
    slacc("fit subjects.tsv --out m.npz --representation fisher-z")
    slacc("apply m.npz subjects.tsv --out out")
    plain = outputs()
    assert "moved correlations by" in slacc(
        "apply m.npz subjects.tsv --out out --valid-correlation"
    )
    assert np.abs(plain).max() <= 1
    assert np.linalg.eigvalsh(plain).min() < -1e-3 < -1e-10 < np.linalg.eigvalsh(outputs()).min()
    moved = np.sqrt(((outputs() - plain) ** 2).sum(axis=(1, 2)) / 56)
    assert_allclose(read("out/subjects.tsv")["validity_shift"], moved, atol=1e-9)


def test_candidates_are_compared(slacc, files):
    printed = slacc("fit subjects.tsv --out m.npz --patterns 1,2 --select cv")
    assert "edge of the grid" in printed
    assert load("m.npz").n_patterns == 2


def test_all_problems_are_reported_together_before_any_fit(slacc, files):
    table = files[0]
    table.loc[7, "age"], table.loc[8, "site"], table.loc[9, "subject"] = None, "lone", "0000011"
    save(table, "subjects.tsv")
    Path("files/12.tsv").unlink()
    save(read("files/13.tsv").assign(R4=0), "files/13.tsv")
    save(read("files/14.tsv").rename(columns={"R1": "other"}), "files/14.tsv")
    message = slacc("fit subjects.tsv --out m.npz", fails=True)
    assert message.startswith("Error: 6 problems")
    for words in ("0000007", "lone", "0000011", "12.tsv: There is no such file", "'R4'", "'other'"):
        assert words in message
    assert not Path("m.npz").exists()


def test_incomplete_subjects_can_be_skipped_by_name(slacc, files):
    save(read("files/13.tsv").assign(R4=0), "files/13.tsv")
    assert "'0000013' is left out" in slacc("fit subjects.tsv --out m.npz --skip-incomplete")
    slacc("apply m.npz subjects.tsv --out out --skip-incomplete")
    assert len(outputs()) == 23


def test_a_missing_covariate_is_skipped_only_if_the_formula_uses_it(slacc, files):
    files[0].loc[13, "age"] = None
    save(files[0], "subjects.tsv")
    assert "24 subjects" in slacc("fit subjects.tsv --out m.npz --skip-incomplete --formula sex")
    printed = slacc("fit subjects.tsv --out m.npz --skip-incomplete")
    assert "'0000013' is left out: age is missing" in printed
    slacc("apply m.npz subjects.tsv --out out --skip-incomplete")
    assert len(outputs()) == 23


@pytest.mark.parametrize(
    "line",
    [
        "fit subjects.tsv --out subjects.tsv",
        "fit subjects.tsv --out link.tsv",
        "fit subjects.tsv --out copy.tsv",
        "apply m.npz subjects.tsv --out .",
        "apply m.npz copy.tsv --out .",
        "apply m.npz numbered.tsv --out files",
        "add-sites m.npz subjects.tsv --out m.npz",
    ],
)
def test_nothing_of_the_users_is_overwritten(slacc, files, tmp_path, line):
    slacc("fit subjects.tsv --out m.npz")
    Path("link.tsv").symlink_to("files/3.tsv")
    save(files[0], "copy.tsv")
    save(files[0].assign(subject=range(24)), "numbered.tsv")
    before = contents(tmp_path, "**/*.*")
    assert "Choose another --out" in slacc(line, fails=True)
    assert contents(tmp_path, "**/*.*") == before


def test_a_model_fitted_in_python_needs_the_input_kind(slacc, files):
    table, z = files[0], from_correlation(files[1])
    SLACC(3).fit(z, sites=table["site"], covariates=table[["age", "sex"]]).save("m.npz")
    assert "give --input" in slacc("apply m.npz subjects.tsv --out out", fails=True)
    slacc("apply m.npz subjects.tsv --out out --input timeseries")
    assert_allclose(outputs(), to_correlation(in_python(table, z)), atol=1e-10)


@pytest.mark.full
def test_errors_come_without_a_traceback(tmp_path):
    pd.DataFrame().to_csv(tmp_path / "model.npz")
    for name, words in {"model.npz": "model.npz is damaged", "absent.npz": "No such file"}.items():
        command = [sys.executable, "-m", "slacc", "apply", name, "s.tsv", "--out", "o"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert (done.returncode, done.stderr.count("\n")) == (1, 1)
        assert words in done.stderr


def test_run_joins_the_demo_to_the_users_config_and_finds_the_profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    found = snakemake_arguments(["--configfile=my.yaml", "--profile", "slurm"], True, Path("r"))
    expected = "--snakefile r/Snakefile --configfile r/config/demo.yaml my.yaml"
    assert " ".join(found) == f"{expected} --profile r/workflow/profiles/slurm"


def test_matrices_are_not_harmonized_twice(slacc, files):
    slacc("harmonize subjects.tsv --patterns 2 --out out")
    line = "apply out/model.npz out/subjects.tsv --input correlation --out twice"
    assert "harmonized already" in slacc(line, fails=True)
    with pytest.raises(ValueError, match="harmonized already"):
        load("out/model.npz").harmonize(read_study("out/subjects.tsv"))


@pytest.mark.parametrize("fit_on", [None, "group=control"])
def test_an_unknown_site_is_learned_once_from_all_its_scans(tmp_path, monkeypatch, fit_on):
    monkeypatch.setattr("slacc.harmonizing.harmonizer.PART", 1)
    scans = correlation_study(400, lengths=(40, 90, 60))
    group = np.where(np.arange(400) % 4, "control", "patient")
    table = scans.covariates.assign(
        site=scans.sites, group=group, path=scans.covariates.index + ".npy"
    )
    for matrix, name in zip(square(scans.edges, 24) + np.eye(24), table["path"], strict=True):
        np.save(tmp_path / name, matrix)
    study = read_study(save(table.reset_index(names="subject"), tmp_path / "subjects.tsv"))
    known = study.sites != "C"

    def labelled(rows):
        labels = {"sites": study.sites[rows], "covariates": study.covariates[rows]}
        return {"X": study.connectomes[rows], **labels}

    model = SLACC(3, formula="age", fit_on=fit_on, unknown_sites="learn").fit(**labelled(known))
    added = model.add_sites(**labelled(~known))
    assert_allclose(model.harmonize(study), added.transform(**labelled(slice(None))), atol=1e-8)
    assert model.score(**labelled(~known)) == pytest.approx(added.score(**labelled(~known)))
