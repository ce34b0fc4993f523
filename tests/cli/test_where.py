"""--where keeps the rows that meet its conditions, as if the table had no others."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from planted import write_planted
from steps import passed_on
from support import read, save, write_study

from slacc import load, read_study
from slacc.model.column import Condition


@pytest.fixture
def table(tmp_path):
    table, _ = write_planted(tmp_path)
    table["qc"] = [1] * 84 + [0] * 5 + [None]
    table.loc[87, ["path", "site"]] = "lost.npy", None  # A failed scan may lack anything.
    save(table, tmp_path / "subjects.tsv")
    return table


def test_the_result_is_that_of_a_table_without_the_other_rows(slacc, table):
    kept = table.query("group == 'patient' and qc > 0")
    save(kept.drop(columns=["group", "qc"]), "kept.tsv")
    slacc("harmonize kept.tsv --patterns 2 --out by-hand")
    said = slacc("harmonize subjects.tsv --where Group=patient --where qc>0 --patterns 2 --out out")
    assert "Warning" not in said
    assert_array_equal(load("out/model.npz").coef_, load("by-hand/model.npz").coef_)
    for name in kept["subject"]:
        assert Path(f"out/{name}.tsv").read_text() == Path(f"by-hand/{name}.tsv").read_text()
    excluded = read("out/excluded.tsv")
    assert {*excluded["subject"]} == {*table["subject"]} - {*kept["subject"]}
    assert {*excluded["reason"]} == {"does not meet Group=patient", "does not meet qc>0"}


def test_every_command_takes_it(slacc, table):
    assert "56 scans" in slacc("check subjects.tsv --where qc=1 --where site!=C")
    slacc("fit subjects.tsv --where qc=1 --where site=A,B --patterns 2 --out model.npz")
    slacc("apply model.npz subjects.tsv --where qc=1 --where site=A --out out")
    assert read("out/subjects.tsv")["site"].tolist() == ["A"] * 28
    slacc("add-sites model.npz subjects.tsv --where qc=1 --where site=C --out more.npz")
    assert load("more.npz").sites_.tolist() == ["A", "B", "C"]
    tests = "--formula group --permutations 199 --patterns 0 --out tests"
    said = slacc(f"associate subjects.tsv --where qc=1 --where subject!=s001,s002 {tests}")
    assert "Tested 82 scans" in said
    assert "s001" not in Path("tests/report.html").read_text()


def test_python_takes_it(tmp_path, table):
    where = ["qc>=1", "age<40"]
    expected = table.query("qc >= 1 and age < 40")["subject"].tolist()
    assert read_study(tmp_path / "subjects.tsv", where=where).subjects.tolist() == expected


def test_the_sites_are_named_by_their_column_before_their_role(tmp_path, table):
    path = save(table.dropna().rename(columns={"site": "Scanner"}), tmp_path / "a.tsv")
    for name in ("scanner", "SITE"):
        assert {*read_study(path, site_column="Scanner", where=f"{name}=B").sites} == {"B"}
    save(read(path).assign(site=lambda each: each["group"]), path)
    assert len({*read_study(path, site_column="Scanner", where="site=control").sites}) == 3
    save(table.dropna().rename(columns={"site": "Site"}), path)
    assert {*read_study(path, where="SITE=B").sites} == {"B"}


@pytest.mark.parametrize(
    ("condition", "message"),
    [
        ("qc", "must be like"),
        ("qc==1", "must be like"),
        ("qc=>1", "No scan has"),
        ("quality=1", "There is no column 'quality'"),
        ("site!=A,Z", "No scan has site=Z"),
        ("group>1", "must compare numbers"),
        ("age>__import__('os')", "must compare numbers"),
        ("age>99", "No scan has age>99"),
        ("age>50 --where age<30", "No scan meets all"),
    ],
)
def test_a_mistake_is_explained(slacc, table, condition, message):
    assert message in slacc(f"check subjects.tsv --where {condition}", fails=True)


@settings(derandomize=True, max_examples=50)
@given(
    st.lists(st.sampled_from([-1.5, 0, 1, 2, np.nan])),
    st.sampled_from(["=", "!=", "<", "<=", ">", ">="]),
)
def test_numbers_are_compared_as_pandas_does(values, sign):
    frame = pd.DataFrame({"x": [-9.0, 1, 9, *values]})
    expected = frame.eval(f"x {'==' if sign == '=' else sign} 1")
    met = Condition.of(f"x {sign} 1.0", "--where", any_sign=True).met_by(frame["x"])
    assert_array_equal(met, expected)


@pytest.fixture
def spoiled(tmp_path):
    """Series of which the fourth has half its regions upside down, and the sixth is censored."""
    table, truth = write_study(tmp_path)
    flipped, short = (tmp_path / table["path"][row] for row in (3, 5))
    save(read(flipped) * ([1, -1] * 4), flipped)
    save(read(short).mul(np.arange(60) < 45, axis=0), short)
    save(table[::-1], tmp_path / "subjects.tsv")
    return truth[::-1]


def test_a_condition_on_quality_waits_for_the_files(tmp_path, spoiled):
    whole = read_study(tmp_path / "subjects.tsv").assessed().scan_table.quality
    assert whole["distance"].idxmax() == "0000003"
    assert whole["time_points"].tolist() == [60] * 18 + [45] + [60] * 5
    limit = whole["distance"].nlargest(2).mean()
    study = read_study(tmp_path / "subjects.tsv", where=[f"Distance<{limit}", "time_points>=50"])
    assert study.excluded == {
        "0000005": "does not meet time_points>=50",
        "0000003": f"does not meet Distance<{limit}",
    }
    assert_allclose(study.connectomes, np.delete(spoiled, [18, 20], axis=0))
    saved = passed_on(study.assessed().scan_table, tmp_path)
    assert saved.quality.assign(excluded="").to_csv() == whole.to_csv()


@pytest.mark.parametrize("on_disk", [False, True])
def test_the_quality_of_those_left_out_is_written_too(slacc, spoiled, monkeypatch, on_disk):
    if on_disk:
        monkeypatch.setattr("slacc.cli.console.LARGE", 1)
    slacc("harmonize subjects.tsv --where time_points>50 --patterns 2 --out out")
    slacc("harmonize subjects.tsv --where subject!=0000005 --patterns 2 --out by-name")
    assert Path("out/0000007.tsv").read_text() == Path("by-name/0000007.tsv").read_text()
    quality = read("out/quality.tsv")
    assert quality["subject"].tolist() == read("subjects.tsv")["subject"].tolist()
    assert quality["excluded"].dropna().to_dict() == {18: "does not meet time_points>50"}


def test_the_tables_own_column_comes_first_and_matrices_have_no_time_points(tmp_path, table):
    with pytest.raises(ValueError, match="Matrices have no time points"):
        read_study(tmp_path / "subjects.tsv", where=["qc=1", "time_points>50"])
    path = save(table.rename(columns={"qc": "time_points"}), tmp_path / "subjects.tsv")
    assert len(read_study(path, where="time_points>0").subjects) == 84
