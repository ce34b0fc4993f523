"""Each row of the table is read or left out with a reason, and slacc's own table is a study."""

import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from support import run_cohort, save, write_study

from slacc import StudyWarning, read_study
from slacc.exceptions import InputError
from slacc.formats.tables import write_tsv
from slacc.options import ReadingOptions
from slacc.study.read import assemble, load_scans
from slacc.study.subjects import read_subjects


@pytest.fixture
def incomplete(tmp_path):
    """Row 1 has no file, row 2 no path and row 3 no id."""
    table, truth = write_study(tmp_path, n=12)
    (tmp_path / "files/1.tsv").unlink()
    table.loc[2, "path"] = table.loc[3, "subject"] = ""
    save(table, tmp_path / "subjects.tsv")
    return np.delete(truth, [1, 2, 3], axis=0)


def test_a_row_without_a_file_or_an_id_is_left_out_on_request(tmp_path, incomplete):
    with pytest.raises(InputError, match=r"(?s)'0000002'.*'0000001'.*data row 4"):
        read_study(tmp_path / "subjects.tsv")
    with pytest.warns(StudyWarning, match="is left out"):
        study = read_study(tmp_path / "subjects.tsv", skip_incomplete=True)
    assert study.excluded == {
        "0000001": f"file unavailable: {tmp_path}/files/1.tsv: There is no such file",
        "0000002": "file unavailable: The path column is empty",
        "data row 4": "id is missing",
    }
    assert_allclose(study.connectomes, incomplete, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*is left out")
@pytest.mark.parametrize("n_shards", [0, 2])
def test_the_workflows_cohort_has_every_row(tmp_path, incomplete, n_shards):
    cohort, matrices = run_cohort(tmp_path, n_shards=n_shards, skip_incomplete=True)
    reasons = cohort.set_index("subject")["reason"].dropna()
    assert (len(cohort), len(matrices)) == (12, 9)
    assert reasons.index.tolist() == ["0000001", "0000002", "data row 4"]


def test_a_missing_file_is_the_reason_though_its_task_is_then_missing_too(tmp_path):
    table, _ = write_study(tmp_path, n=8)
    for row in table[1:].itertuples():
        (tmp_path / row.path).rename(tmp_path / f"{row.subject}_task-{row.sex}.tsv")
    with pytest.warns(StudyWarning, match="'0000000' is left out: file unavailable"):
        cohort, _ = run_cohort(
            tmp_path, path_pattern="{subject}_task-{task}.tsv", formula="task", skip_incomplete=True
        )
    assert "matches no file" in cohort["reason"][0]


def test_a_pattern_that_matches_nobody_is_an_error_even_when_skipping(tmp_path):
    write_study(tmp_path, n=4)
    with pytest.raises(InputError, match="matches no file"):
        read_study(tmp_path / "subjects.tsv", path_pattern="{subject}.txt", skip_incomplete=True)


def test_a_repeated_id_keeps_its_row_and_is_an_error_even_when_skipping(tmp_path):
    write_study(tmp_path, n=4, ids=["a", "b", "a"])
    scan_table = read_subjects(tmp_path / "subjects.tsv", ReadingOptions(), None)
    assert (len(scan_table.scans), scan_table.reasons) == (
        4,
        {"a (data row 3)": "id is repeated"},
    )
    with pytest.raises(InputError, match="'a' is listed more than once"):
        read_study(tmp_path / "subjects.tsv", skip_incomplete=True)


@pytest.mark.filterwarnings("ignore:.*is left out")
def test_a_row_without_an_id_keeps_its_place_in_a_stack(tmp_path):
    table, truth = write_study(tmp_path, n=5, ids=["a", ""])
    np.save(tmp_path / "all.npy", truth)
    study = read_study(tmp_path / "subjects.tsv", stack="all.npy", skip_incomplete=True)
    assert study.subjects.tolist() == table["subject"].drop(1).tolist()
    assert_allclose(study.connectomes, np.delete(truth, 1, axis=0), atol=1e-9)


def test_a_scan_that_goes_missing_on_the_way_is_noticed(tmp_path):
    write_study(tmp_path, n=4)
    scan_table = read_subjects(tmp_path / "subjects.tsv", ReadingOptions(), None)
    options, loading = load_scans(scan_table, ReadingOptions())
    with pytest.raises(InputError, match=r"Nothing was read for '0000000'"):
        assemble(scan_table, options, list(loading)[1:])


def test_slaccs_own_table_is_read_back_whatever_the_columns_are_called(tmp_path):
    names = ["Site", "path", "path_covariate", "SUBJECT", "harmonized_by", "validity_shift"]
    table = pd.DataFrame({"id": ["a", "b"], "scanner": ["X", "Y"], "file": ["p", "q"]})
    table = table.assign(**{name: [i, 10 + i] for i, name in enumerate(names)})
    options = ReadingOptions(subject_column="id", site_column="scanner", path_column="file")
    first = read_subjects(save(table, tmp_path / "in.tsv"), options, None)
    listing = first.table(path=["a.tsv", "b.tsv"])
    write_tsv(listing.assign(validity_shift=0.5, harmonized_by="slacc 2"), tmp_path / "out.tsv")
    for again in (options, ReadingOptions()):
        second = read_subjects(tmp_path / "out.tsv", again, None)
        assert (second.participants.tolist(), second.sites.tolist()) == (["a", "b"], ["X", "Y"])
        assert second.covariates.to_numpy().tolist() == first.covariates.to_numpy().tolist()
    named = read_subjects(tmp_path / "out.tsv", options, ["Site", "validity_shift"])
    assert named.covariates.loc["a"].tolist() == [0, 5]


def test_an_entity_of_slaccs_own_table_is_no_covariate(tmp_path):
    (tmp_path / "t.csv").write_text(
        "subject,task,site,path,run,harmonized_by\na,rest,X,p,1,slacc 2\nb,rest,X,q,2,slacc 2\n"
    )
    assert list(read_subjects(tmp_path / "t.csv", ReadingOptions(), None).covariates) == ["run"]


@pytest.mark.full
def test_an_accented_id_finds_its_file_under_an_ascii_locale(tmp_path):
    table, _ = write_study(tmp_path, n=12, ids=["Zoë"], sites=("Zürich", "B"))
    for row in table.itertuples():
        (tmp_path / row.path).rename(tmp_path / f"{row.subject}.tsv")
    locale = {"LC_ALL": "C"}
    command = [sys.executable, "-m", "slacc", "check", "subjects.tsv"]
    command += ["--path-pattern", "{subject}.tsv"]
    printed = subprocess.check_output(command, cwd=tmp_path, env=os.environ | locale, text=True)
    assert printed.startswith("12 scans of 12 subjects")
