"""Test `slacc harmonize` by the files that it writes."""

import json
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from commands import in_python, outputs, site_f
from designs import correlation_study, count_study
from numpy.testing import assert_allclose, assert_array_equal
from planted import write_planted
from support import REGIONS, contents, read, read_matrix, save, square

from slacc import associations, load, read_study

FIXTURES = Path(__file__).parents[1] / "fixtures"
HARMONIZE = "harmonize subjects.tsv --out out --patterns 3"


def write_matrices(sample, size, diagonal):
    matrices = square(sample.edges, size) + diagonal * np.eye(size)
    for row, matrix in enumerate(matrices):
        np.save(f"{row}.npy", matrix)
    ids = [f"s{row:03d}" for row in range(len(matrices))]
    paths = [f"{row}.npy" for row in range(len(matrices))]
    save(sample.covariates.assign(subject=ids, site=sample.sites, path=paths), "subjects.tsv")
    return matrices


def test_it_writes_spectral_matrices_and_prints_their_site_effect(slacc, files):
    table, correlations = files
    printed = slacc(HARMONIZE)
    assert_allclose(outputs(), in_python(table, correlations, measure="correlation"), 0, 1e-8)
    shown = re.findall(r"F of site \w+ +(\S+) +(\S+)", printed)
    sites = table["site"].to_numpy()
    expected = np.transpose([site_f(each, sites) for each in (correlations, outputs())])
    assert_allclose(np.array(shown, float), expected, atol=0.006)
    assert "training subjects" in printed
    slacc("apply out/model.npz subjects.tsv --out again")
    assert_allclose(outputs("again"), outputs(), atol=1e-11)


@pytest.mark.parametrize("name", ["spectral", "fisher-z", "matrix-log"])
def test_each_representation_lowers_the_site_effect_of_low_rank_matrices(slacc, name):
    sample = correlation_study(n=80)
    raw = write_matrices(sample, 24, 1)
    slacc(f"{HARMONIZE} --representation {name}")
    assert (site_f(outputs(), sample.sites) < [0.3, 0.8] * site_f(raw, sample.sites)).all()
    assert (np.linalg.eigvalsh(outputs()).min() > -1e-9) == (name != "fisher-z")


def test_a_matrix_log_model_of_release_1_stops_and_on_request_gives_its_old_numbers(slacc, files):
    shutil.copy(FIXTURES / "model-format-1-matrix-log.npz", "old.npz")
    assert "Fit it again" in slacc("apply old.npz subjects.tsv --out out", fails=True)
    slacc("apply old.npz subjects.tsv --out out --allow old-model")
    expected = read_matrix(FIXTURES / "model-format-1-matrix-log.tsv")
    assert_allclose(read_matrix("out/0000010.tsv"), expected, atol=1e-9)
    assert "Fit it again" in Path("out/warnings.txt").read_text()


def test_counts_stay_counts(slacc):
    raw = write_matrices(count_study(n=45), 12, 0)
    slacc(f"{HARMONIZE} --input counts")
    assert load("out/model.npz").measure == "counts"
    assert outputs().min() == 0 == outputs()[raw == 0].max() < np.abs(outputs() - raw).max()


def test_the_tables_are_those_of_the_saved_model(slacc, files):
    slacc(HARMONIZE)
    model, study = load("out/model.npz"), read_study("subjects.tsv")
    data = {"X": study.connectomes, "sites": study.sites, "covariates": study.covariates}
    patterns, scores = read("out/patterns.tsv"), read("out/scores.tsv")
    assert (
        list(patterns)
        == ["region", *scores.columns[2:]]
        == ["region", "pattern_1", "pattern_2", "pattern_3"]
    )
    assert_allclose(patterns.iloc[:, 1:], model.patterns_)
    assert_allclose(scores.iloc[:, 2:], model.latent_scores(**data, shrunk=False), atol=1e-9)
    pd.testing.assert_frame_equal(
        read("out/associations.tsv"), associations(model, **data), check_dtype=False
    )


def test_a_subject_named_like_a_table_keeps_a_file_of_their_own(slacc, files):
    files[0].loc[6:7, "subject"] = ["scores", "Patterns"]
    save(files[0], "subjects.tsv")
    slacc(HARMONIZE)
    assert outputs().shape == (24, 8, 8)
    assert len(read("out/scores.tsv")) == 24


def test_npy_holds_the_same_numbers(slacc, files):
    slacc(HARMONIZE)
    slacc("harmonize subjects.tsv --out arrays --patterns 3 --format npy --jobs 1")
    arrays = [np.load(Path("arrays", path)) for path in read("arrays/subjects.tsv")["path"]]
    assert_allclose(arrays, outputs(), atol=1e-11)
    assert Path("arrays/0000010.npy").exists()
    assert Path("arrays/regions.txt").read_text().split() == REGIONS


@pytest.mark.parametrize("representation", ["spectral", "fisher-z", "matrix-log"])
def test_a_store_on_disk_gives_the_same_and_leaves_nothing(
    slacc, files, monkeypatch, tmp_path, representation
):
    monkeypatch.setattr("slacc.connectivity.linalg.FLOAT32_FROM", 0)
    slacc(f"{HARMONIZE} --representation {representation}")
    for module in ("_storage", "cli.console"):
        monkeypatch.setattr(f"slacc.{module}.LARGE", 100)
    slacc(f"harmonize subjects.tsv --out large --patterns 3 --representation {representation}")
    assert_allclose(outputs("large"), outputs(), atol=1e-4)  # Its working files are rounded.
    assert {path.name for path in tmp_path.iterdir()} == {"files", "subjects.tsv", "out", "large"}


@pytest.mark.parametrize("lacking", ["memory", "disk"])
def test_a_study_that_cannot_fit_is_told_so_at_once(slacc, files, monkeypatch, lacking):
    if lacking == "memory":
        monkeypatch.setattr("slacc.output.matrices._memory", lambda: 1000)
    else:
        usage = shutil.disk_usage(".")._replace(free=1000)
        monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    message = slacc(HARMONIZE, fails=True)
    assert re.search(f"24 scans of 8 regions at 2 sites need at least .* of {lacking}", message)
    assert not Path("out").exists()


def test_repeated_scans_and_a_missing_region(slacc, files):
    table = files[0].assign(subject=[f"p{row % 12}" for row in range(24)])
    save(table.assign(session=np.arange(24) // 12 + 1), "subjects.tsv")
    save(read("files/13.tsv").assign(R4=np.nan), "files/13.tsv")
    assert "--missing keep" in slacc(HARMONIZE, fails=True)
    assert "24 scans of 12 subjects" in slacc(f"{HARMONIZE} --missing keep")
    gaps = read_matrix("out/p1_ses-2.tsv").isna()
    assert_array_equal(gaps, np.add.outer(*[np.arange(8) == 4] * 2))
    assert np.isnan(outputs()).sum() == 15
    assert list(read("out/scores.tsv"))[:3] == ["subject", "session", "site"]


def test_stability_chooses_among_its_own_candidates(slacc, files):
    printed = slacc("fit subjects.tsv --out m.npz --select stability")
    rows = dict(re.findall(r"^ *(\d+) .* (\S+)$", printed, re.MULTILINE))
    assert list(rows) == ["2", "3", "4", "5", "6"]
    assert load("m.npz").n_patterns == int(max(rows, key=lambda count: float(rows[count])))


def test_a_stop_writes_nothing_and_what_was_allowed_is_recorded(slacc, files):
    files[0].loc[9, "age"] = -9999
    save(files[0], "subjects.tsv")
    message = slacc(HARMONIZE, fails=True)
    assert "'0000009'" in message
    assert message.endswith("--allow values=age")
    assert not Path("out").exists()
    slacc(f"{HARMONIZE} --allow values=age")
    assert "'0000009'" in Path("out/warnings.txt").read_text()
    assert json.loads(Path("out/manifest.json").read_text())["allowed"] == ["values=age"]
    slacc(f"{HARMONIZE} --na-values -9999 --formula sex --strict")
    assert not Path("out/warnings.txt").exists()


def test_a_column_left_out_that_goes_with_site_is_named(slacc, files):
    save(files[0].assign(diagnosis=files[0]["site"].map({"A": "ill", "B": "well"})), "subjects.tsv")
    assert "'diagnosis'" in slacc(f"{HARMONIZE} --formula age --strict", fails=True)


def test_check_describes_a_study_and_fits_nothing(slacc, files, tmp_path):
    before = contents(tmp_path, "**/*.*")
    printed = slacc("check subjects.tsv")
    assert re.search(r"(?s)A +12 +12.*age.*Missing: none.*site means.*Warnings: none", printed)
    assert contents(tmp_path, "**/*.*") == before
    files[0].loc[9, "path"] = "files/8.tsv"
    save(files[0], "subjects.tsv")
    assert re.search(r"'0000008'.*'0000009'", slacc("check subjects.tsv", fails=True))
    Path("files/12.tsv").unlink()
    assert "12.tsv: There is no such file" in slacc("check subjects.tsv", fails=True)


@pytest.mark.full
def test_the_methods_name_the_scans_of_the_fit_and_the_removed_effects(slacc, tmp_path):
    table, _ = write_planted(tmp_path)
    slacc(
        "harmonize subjects.tsv --patterns 2 --fit-on group=control --remove age --report --out o"
    )
    page = Path("o/report.html").read_text()
    controls = (table["group"] == "control").sum()
    assert f"to {controls} scans from 3 sites, in which group was control, and applied" in page
    assert "age were estimated in the same model, and removed" in page
    assert "were preserved" not in page


@pytest.mark.full
def test_the_report_shows_the_same_scans_whether_it_keeps_or_remakes_them(slacc, monkeypatch):
    write_matrices(correlation_study(n=80), 24, 1)
    shown = []
    monkeypatch.setattr("slacc.report.page.write_page", lambda *_, **page: shown.append(page))
    for most in (2**24, 0):
        monkeypatch.setattr("slacc.output.matrices._MOST_KEPT", most)
        slacc(f"{HARMONIZE} --report --representation fisher-z --valid-correlation")
    assert [len(page["written"]) for page in shown] == [80, 0]
    assert_allclose(*(page["quality"].stages["After"].edges for page in shown), atol=1e-12)


@pytest.mark.full
def test_the_report_has_the_same_results_with_any_number_of_workers(slacc, monkeypatch):
    write_matrices(correlation_study(n=80), 24, 1)
    found = []
    monkeypatch.setattr("slacc.inference.consensus._WORTH_WORKERS", 0)
    monkeypatch.setattr("slacc.report.page.Report.write", lambda self, *_: found.append(self))
    for jobs in (1, 2, 4):
        slacc(f"{HARMONIZE} --report --jobs {jobs}")
    alone, *shared = (report.reproductions[0].tables for report in found)
    assert set(alone["summary.tsv"]["split"]) == set(range(8))
    assert len(shared) == 2
    for tables in shared:
        for name, table in alone.items():
            pd.testing.assert_frame_equal(tables[name], table, atol=1e-8, obj=name)


@pytest.mark.full
def test_the_report_comes_without_snakemake_and_goes_with_its_model(slacc):
    sample = correlation_study(n=80)
    sample.covariates.iloc[3, 0] = 999
    write_matrices(sample, 24, 1)
    slacc(f"{HARMONIZE} --report --valid-correlation --allow values=age")
    page = Path("out/report.html").read_text()
    assert "s003" not in page
    assert (
        page.index("Allowed") < page.index("Is the site gone") < page.index("The stable patterns")
    )
    stable = read("out/stable_summary.tsv")["pattern"].tolist()
    assert re.findall(r"<h3>(S\d+)", page) == stable != []
    assert list(read("out/stable_scores.tsv"))[2:] == [f"pattern_{name}" for name in stable]
    slacc(f"{HARMONIZE} --allow values=age")
    assert not [*Path("out").glob("largest_*")]
    assert not [*Path("out").glob("*.html"), *Path("out").glob("stable_*")]
