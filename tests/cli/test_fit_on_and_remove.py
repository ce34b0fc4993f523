"""--fit-on learns the sites from some of the scans, and --remove takes an effect out."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import lower, read, run_cohort, save

from slacc import load
from slacc.pipeline.job import read_cohort

QUICK = "--patterns 3 --format npy"


@pytest.fixture
def study(tmp_path):
    """Three quarters of site A are patients, and a quarter of the others."""
    rng = np.random.default_rng(0)
    site = np.arange(240) % 3
    patient = (np.arange(240) // 3 % 4 == 0) ^ (site == 0)
    motion = rng.gamma(3, 0.1, 240)
    truth = []
    for row in range(240):
        series = rng.normal(size=(12, 150))
        series[:4] += np.sqrt(0.2 + 0.6 * patient[row]) * rng.normal(size=150)
        series[8:] += np.sqrt(motion[row]) * rng.normal(size=150)
        truth.append(np.corrcoef(series + 0.4 * rng.normal(size=150)))
        np.save(
            tmp_path / f"{row}.npy", np.corrcoef(series + site[row] * 0.4 * rng.normal(size=150))
        )
    table = pd.DataFrame(
        {
            "subject": [f"s{row:03d}" for row in range(240)],
            "site": np.array(list("ABC"))[site],
            "path": [f"{row}.npy" for row in range(240)],
            "age": rng.uniform(20, 60, 240).round(1),
            "group": np.where(patient, "patient", "control"),
            "mean_fd": motion.round(3),
        }
    )
    save(table, tmp_path / "subjects.tsv")
    return table, np.array(truth)


def written(folder="out"):
    return np.array(
        [np.load(Path(folder, name)) for name in read(f"{folder}/subjects.tsv")["path"]]
    )


def difference(matrices, table):
    values = np.arctanh(lower(matrices[:, :4, :4])).mean(axis=1)
    return values[table["group"] == "patient"].mean() - values[table["group"] == "control"].mean()


@pytest.mark.parametrize("representation", ["spectral", "fisher-z"])
def test_the_patients_keep_their_difference(slacc, study, representation):
    table, truth = study
    options = f"{QUICK} --representation {representation}"
    slacc(f"harmonize subjects.tsv --out all --formula age --allow left-out=group {options}")
    said = slacc(f"harmonize subjects.tsv --out out --fit-on group=control {options}")
    assert difference(written(), table) == pytest.approx(difference(truth, table), rel=0.15)
    assert difference(written("all"), table) < 0.85 * difference(truth, table)
    assert "from 140 subjects with group=control" in said
    assert "Effects kept: age, mean_fd." in said
    assert "Warning" not in said
    assert read("out/subjects.tsv")["group"].tolist() == table["group"].tolist()


def test_no_patient_reaches_the_fit(slacc, study):
    table, _ = study
    save(table[table["group"] == "control"], "controls.tsv")
    save(table.assign(group=table["group"].map({"control": 0, "patient": 1})), "coded.tsv")
    slacc("fit controls.tsv --out alone.npz --formula age --patterns 2,3")
    slacc("fit coded.tsv --out chosen.npz --formula age --patterns 2,3 --fit-on Group=0")
    assert_allclose(load("chosen.npz").coef_, load("alone.npz").coef_)


def test_a_new_site_is_learned_from_its_controls(slacc, study):
    table, truth = study
    save(table[table["site"] != "A"], "old.tsv")
    save(table[table["site"] == "A"], "new.tsv")
    slacc("fit old.tsv --out model.npz --formula age --patterns 3 --fit-on group=control")
    assert "Warning" not in slacc("add-sites model.npz new.tsv --out more.npz")
    slacc("apply more.npz subjects.tsv --out out --format npy")
    assert difference(written(), table) == pytest.approx(difference(truth, table), rel=0.2)
    save(table[table["site"] == "A"].drop(columns="group"), "new.tsv")
    assert "group=control" in slacc("add-sites model.npz new.tsv --out x.npz", fails=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--fit-on group", "must be like group=control"),
        ("--fit-on group=healthy", "holds 'control', 'patient'"),
        ("--fit-on grp=control", "There is no column"),
        ("--fit-on group=control --formula age+group", "Leave 'group' out of the formula"),
        ("--remove motion", "There is no column"),
        ("--remove mean_fd --formula age+mean_fd", "is both in the formula"),
    ],
)
def test_a_mistake_is_explained(slacc, study, options, message):
    assert message in slacc(f"harmonize subjects.tsv --out out {options}", fails=True)


def test_a_site_with_no_or_few_controls_is_named(slacc, study):
    table, _ = study
    controls = table.index[(table["site"] == "A") & (table["group"] == "control")]
    save(table.drop(controls), "none.tsv")
    save(table.drop(controls[4:]), "few.tsv")
    said = slacc("harmonize none.tsv --out out --fit-on group=control", fails=True)
    assert "group=control" in said
    assert "'A' has 0" in said
    assert "'A' has few participants" in slacc("check few.tsv --fit-on group=control")


@pytest.mark.parametrize("representation", ["spectral", "fisher-z", "matrix-log"])
def test_the_saved_model_removes_motion_as_the_command_did(slacc, study, representation):
    table, _ = study
    options = f"{QUICK} --representation {representation} --remove Mean_FD --formula age+group"
    said = slacc(f"harmonize subjects.tsv --out out {options}")
    assert "Effects kept: age, group[patient]. Effects removed: Mean_FD." in said
    values = lower(written()[:, 8:, 8:]).mean(axis=1)
    assert abs(np.corrcoef(values, table["mean_fd"])[0, 1]) < 0.15
    slacc("apply out/model.npz subjects.tsv --out again --format npy")
    assert_allclose(written("again"), written(), atol=1e-10)


def test_a_scan_without_a_group_is_kept_and_not_fitted(study, tmp_path):
    table, _ = study
    save(table.assign(group=table["group"].mask(table.index == 4)), tmp_path / "subjects.tsv")
    cohort, _ = run_cohort(tmp_path, fit_on="group=control", remove="mean_fd", formula="age")
    assert cohort["included"].all()
    scans = read_cohort(tmp_path / "work/cohort").scan_table
    assert scans.fitted.sum() == 139
    assert list(scans.covariates) == ["age", "mean_fd"]


def test_the_bids_settings_name_the_fitted_scans_also_after_apply(slacc, study):
    slacc("fit subjects.tsv --out model.npz --patterns 3 --fit-on group=control")
    slacc("apply model.npz subjects.tsv --out out --format bids")
    assert '"fit_on": "group=control"' in Path("out/dataset_description.json").read_text()
