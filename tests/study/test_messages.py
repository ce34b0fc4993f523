"""One message for one cause."""

import pickle

import pytest
from steps import passed_on
from support import read, save, write_study

from slacc import StudyWarning, read_study
from slacc.exceptions import (
    Problem,
)


@pytest.mark.parametrize(
    ("options", "remedy"),
    [({"input": "correlation"}, "time series"), ({"path_pattern": "{subject}.txt"}, "no file")],
)
def test_a_wrong_option_is_one_line_that_counts_and_names_the_subjects(tmp_path, options, remedy):
    write_study(tmp_path, n=12)
    with pytest.raises(
        ValueError, match=rf"'0000000'.*{remedy}.*'0000002'.*'0000011': 12 in"
    ) as caught:
        read_study(tmp_path / "subjects.tsv", **options)
    assert len(str(caught.value).splitlines()) == 1


def test_other_causes_keep_their_own_lines(tmp_path):
    write_study(tmp_path, n=12)
    for i in range(5):
        (tmp_path / f"files/{i}.tsv").unlink()
    (tmp_path / "files/9.tsv").write_text("")
    with pytest.raises(ValueError, match=r"2 problems:\n.*no such file.*5 in all.\n.*is empty"):
        read_study(tmp_path / "subjects.tsv")


@pytest.mark.parametrize("link", ["symlink_to", "hardlink_to", None])
def test_one_file_for_two_subjects(tmp_path, link):
    table, _ = write_study(tmp_path, n=4)
    table.loc[3, "path"] = "link" if link else "files/../files/1.tsv"
    if link:
        getattr(tmp_path / "link", link)(tmp_path / "files/1.tsv")
    with pytest.raises(ValueError, match=r"'0000001'.*same file.*'0000003'.*--allow copies"):
        read_study(save(table, tmp_path / "subjects.tsv"))


def test_a_warning_about_many_files_comes_once(tmp_path):
    table, _ = write_study(tmp_path, n=12)
    for path in table["path"]:
        (tmp_path / path).write_bytes(b"\xe9" + (tmp_path / path).read_bytes())
    with pytest.warns(StudyWarning, match=r"--encoding.*12 in all") as caught:
        read_study(tmp_path / "subjects.tsv")
    assert len(caught) == 1


def test_a_region_that_most_subjects_lack_is_named_with_the_remedy(tmp_path):
    table, _ = write_study(tmp_path, n=6)
    for path in table["path"][:4]:
        save(read(tmp_path / path).assign(R4=0), tmp_path / path)
    words = r"'R4' \(4 subjects\).*--drop-region R4.*drop_regions: \[R4\]"
    with pytest.warns(StudyWarning, match=words):
        read_study(tmp_path / "subjects.tsv", skip_incomplete=True)
    with pytest.raises(ValueError, match=words):
        read_study(tmp_path / "subjects.tsv")


@pytest.mark.parametrize("count", [6, 12])
def test_subjects_who_each_lack_another_region_are_not_said_to_lack_the_same(tmp_path, count):
    table, _ = write_study(tmp_path, n=30)
    for i in range(count):
        path = tmp_path / table["path"][i]
        save(read(path).assign(**{f"R{i % 8}": 0}), path)
    with pytest.raises(ValueError, match="no signal") as caught:
        read_study(tmp_path / "subjects.tsv")
    assert "The same holds" not in str(caught.value)
    assert all(repr(subject) in str(caught.value) for subject in table["subject"][:count])
    excluded = read_study(tmp_path / "subjects.tsv", skip_incomplete=True).excluded
    assert excluded == {f"{i:07d}": f"no signal in region 'R{i % 8}'" for i in range(count)}


def test_many_left_out_scans_are_counted_by_reason_and_site(tmp_path):
    table, _ = write_study(tmp_path, n=12)
    for i in (0, 2, 3):
        (tmp_path / table["path"][i]).unlink()
    for i in (5, 7):
        save(read(path := tmp_path / table["path"][i]).assign(**{f"R{i}": 0}), path)
    with pytest.warns(StudyWarning) as caught:
        read_study(tmp_path / "subjects.tsv", skip_incomplete=True)
    (message,) = (str(each.message) for each in caught)
    assert "file unavailable: 3 (2 of 6 at 'A', 1 of 6 at 'B')" in message
    assert "no signal in a region: 2 (2 of 6 at 'B')" in message
    assert "excluded.tsv" in message


def test_all_stops_come_together_and_each_can_be_allowed(tmp_path):
    table, correlations = write_study(tmp_path, n=4)
    table.loc[3, ["path", "sex"]] = table["path"][1], "?"
    path = save(table, tmp_path / "subjects.tsv")
    with pytest.raises(ValueError, match=r"2 problems:\n.*--allow copies\n.*--allow values=sex"):
        read_study(path)
    with pytest.warns(StudyWarning, match="was allowed"):
        study = read_study(path, allow=["copies", "values=sex"])
    assert study.connectomes[3] == pytest.approx(correlations[1])


@pytest.mark.parametrize(("site", "encoding"), [("東京大学", "shift_jis"), ("Москва", "cp1251")])
def test_another_alphabet_is_not_read_as_western_text(tmp_path, site, encoding):
    table, _ = write_study(tmp_path, n=2, sites=[site])
    table.to_csv(path := tmp_path / "t.tsv", sep="\t", index=False, encoding=encoding)
    with pytest.raises(ValueError, match="--allow encoding"):
        read_study(path)
    assert read_study(path, encoding=encoding).sites.tolist() == [site] * 2


def test_a_problem_keeps_its_parts_between_processes_and_jobs(tmp_path):
    problem = Problem.of_scan("it's: 1", "row 3 is short", "/a, b", cause="short row")
    for copy in (pickle.loads(pickle.dumps(problem)), passed_on(problem, tmp_path)):
        assert copy == """Subject "it's: 1", /a, b: row 3 is short."""
        assert (copy.subject, copy.cause, copy.detail) == ("it's: 1", "short row", "row 3 is short")


def test_one_warning_serves_many_files_whatever_their_names(tmp_path):
    names = ["ash", "beech", "cedar", "elm", "fir"]
    for name in names:
        text = "é,b,c\n1,0.5,0.2\n0.5,1,0.3\n0.2,0.3,1"
        (tmp_path / f"{name}.csv").write_bytes(text.encode("cp1252"))
    rows = [f"{name},A,{name}.csv" for name in names]
    (tmp_path / "t.csv").write_text("\n".join(["subject,site,path", *rows]))
    with pytest.warns(StudyWarning, match="is not UTF-8.*The same holds.*5 in all") as caught:
        read_study(tmp_path / "t.csv")
    assert len(caught) == 1
