"""Several scans of a person: sessions and runs, in the table or in the files' names."""

import numpy as np
import pytest
from steps import passed_on

from slacc import StudyWarning
from slacc.options import ReadingOptions
from slacc.study.subjects import read_subjects

PATTERN = "sub-{subject}/ses-{session}/*_run-{run}_*.tsv"


def scan_table_of(folder, table, files=(), covariates=None, **options):
    texts = files if isinstance(files, dict) else dict.fromkeys(files, "")
    for name, text in (texts | {"participants.tsv": table}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(" ", "\t"))
    return read_subjects(folder / "participants.tsv", ReadingOptions(**options), covariates)


def scan(subject, session, run, atlas="A"):
    run = f"_run-{run}" if run else ""
    return f"sub-{subject}/ses-{session}/sub-{subject}_ses-{session}_task-x{run}_seg-{atlas}.tsv"


def test_a_pattern_gives_a_row_a_scan_in_numeric_order(tmp_path):
    files = [scan("b", 2, 2), scan("b", 2, 10), scan("b", 10, None), scan("a", 1, 1)]
    combined = scan("b", 2, None)  # XCP-D's join of the runs
    table = "participant_id site age\nsub-b X 20\nsub-a Y n/a\n"
    scan_table = scan_table_of(tmp_path, table, [*files, combined], path_pattern=PATTERN)
    names = ["sub-b_ses-2_run-2", "sub-b_ses-2_run-10", "sub-b_ses-10", "sub-a_ses-1_run-1"]
    assert scan_table.files.to_dict() == {
        n: str(tmp_path / f) for n, f in zip(names, files, strict=True)
    }
    for each in (scan_table, passed_on(scan_table, tmp_path)):
        assert each.scans.index.tolist() == names
        assert each.participants.tolist() == ["sub-b"] * 3 + ["sub-a"]
        assert list(each.table()) == ["subject", "session", "run", "site", "age"]
        assert each.table()["session"].tolist() == ["2", "2", "10", "1"]
    named = scan_table_of(tmp_path, table, covariates=["session"], path_pattern=PATTERN)
    assert named.covariates["session"].tolist() == [2, 2, 10, 1]


def test_one_scan_each_keeps_the_plain_ids(tmp_path):
    files = [scan("a", "pre", 1), scan("b", "post", 1)]
    scan_table = scan_table_of(tmp_path, "subject site\na X\nb X\n", files, path_pattern=PATTERN)
    assert (scan_table.scans.index.tolist(), list(scan_table.covariates)) == (["a", "b"], [])


def test_a_session_column_is_a_covariate_only_where_ids_are_unique(tmp_path):
    table = "subject session site path\na 2 X p\nb 1 X q\n"
    unique = scan_table_of(tmp_path, table)
    assert (list(unique.covariates), list(unique.table())) == (
        ["session"],
        ["subject", "site", "session"],
    )
    repeated = scan_table_of(tmp_path, table + "a ses-1 Y r\n")
    assert repeated.scans.index.tolist() == ["a_ses-2", "b_ses-1", "a_ses-1"]
    assert (list(repeated.covariates), repeated.problems) == ([], [])
    assert (
        "'a' is listed more than once" in scan_table_of(tmp_path, table + "a 2 Y r\n").problems[0]
    )


def test_the_tables_sessions_fill_both_patterns(tmp_path):
    files = [scan("a", 1, 1), scan("a", 1, 2), scan("a", 2, 1), "c/a-1-1", "c/a-1-2"]
    patterns = {"path_pattern": PATTERN, "confounds_pattern": "c/{subject}-{session}-{run}"}
    scan_table = scan_table_of(tmp_path, "subject session_id site\na 1 X\n", files, **patterns)
    assert scan_table.scans["confounds"].tolist() == [str(tmp_path / name) for name in files[3:]]


def test_sessions_files_override_the_participants(tmp_path):
    files = dict.fromkeys([scan("a", 1, 1), scan("a", 2, 1), scan("b", 1, 1)], "") | {
        "sub-a/sub-a_sessions.tsv": "session_id site age acq_time\nses-1 X 88 t\nses-2 Y 89+ u\n",
        "sessions.tsv": "participant_id session_id site age mood\nsub-b ses-1 Z 31 n/a\n",
    }
    table = "participant_id age\nsub-a 88\nsub-b 30\n"
    with pytest.warns(StudyWarning, match=r"'89\+' is read as 89.*sub-a_ses-2"):
        scan_table = scan_table_of(tmp_path, table, files, path_pattern=PATTERN)
    assert (scan_table.sites.tolist(), list(scan_table.covariates)) == (
        ["X", "Y", "Z"],
        ["age", "mood"],
    )
    assert scan_table.covariates["age"].tolist() == [88, 89, 31]
    assert np.isnan(scan_table.covariates["mood"]).all()


@pytest.mark.parametrize(
    ("pattern", "other", "words"),
    [
        (PATTERN, scan("a", 1, 1, "B"), "one of 'seg-A', 'seg-B'"),
        ("sub-{subject}/*/*.tsv", scan("a", 2, 1), "put ses-{session} in"),
    ],
)
def test_a_pattern_that_is_too_wide_says_how_to_narrow_it(tmp_path, pattern, other, words):
    scan_table = scan_table_of(
        tmp_path, "subject site\na X\n", [scan("a", 1, 1), other], path_pattern=pattern
    )
    assert words in scan_table.problems[0]


def test_any_entity_in_a_pattern_tells_scans_apart(tmp_path):
    names = ["task-nback_run-1", "task-rest_dir-LR_run-2", "task-rest_dir-LR_run-10"]
    names += ["task-rest_dir-RL", "task-sleep"]
    files = [f"sub-a_{name}_relmat.tsv" for name in names]
    joined = "sub-a_task-rest_relmat.tsv"
    pattern = "sub-{subject}_task-{task}_dir-{direction}_run-{run}_relmat.tsv"
    scan_table = scan_table_of(
        tmp_path, "subject site\na X\n", [*files, joined], ["task"], path_pattern=pattern
    )
    for each in (scan_table, passed_on(scan_table, tmp_path)):
        assert list(each.files.items()) == [
            (f"a_{name}", str(tmp_path / file)) for name, file in zip(names, files, strict=True)
        ]
        assert list(each.table()) == ["subject", "task", "dir", "run", "site"]
        assert each.covariates["task"].tolist() == ["nback", "rest", "rest", "rest", "sleep"]


def test_an_entity_column_enters_the_names_only_where_sessions_and_runs_are_not_enough(tmp_path):
    table = "subject session task acq site path\na 1 rest mb X p\na 2 nback mb X q\n"
    enough = scan_table_of(tmp_path, table)
    assert enough.scans.index.tolist() == ["a_ses-1", "a_ses-2"]
    assert list(enough.covariates) == ["task", "acq"]
    more = scan_table_of(tmp_path, table + "a 2 task-rest mb X r\n")
    assert more.files.index.tolist() == [
        "a_ses-1_task-rest",
        "a_ses-2_task-nback",
        "a_ses-2_task-rest",
    ]
    assert (list(more.covariates), more.problems) == (["acq"], [])


def test_any_column_may_stand_in_a_pattern(tmp_path):
    files = ["x/1/Pitt_01.1D", "y/[{run}]*.1D"]
    table = "subject site FILE_ID dir\n1 X Pitt_01 x/1\n2 Y [{run}]* y\n"
    scan_table = scan_table_of(tmp_path, table, files, path_pattern="{dir}/{FILE_ID}.1D")
    assert scan_table.files.to_dict() == {
        "1": str(tmp_path / files[0]),
        "2": str(tmp_path / files[1]),
    }


def test_an_entity_fills_the_pattern_of_the_confounds(tmp_path):
    files = ["a_task-x.nii", "a_task-y.nii", "a_task-x.tsv", "a_task-y.tsv"]
    patterns = {
        "path_pattern": "{subject}_task-{task}.nii",
        "confounds_pattern": "{subject}_task-{task}.tsv",
    }
    scan_table = scan_table_of(tmp_path, "subject site\na X\n", files, **patterns)
    assert scan_table.scans["confounds"].tolist() == [str(tmp_path / name) for name in files[2:]]


@pytest.mark.parametrize(("typed", "saved"), [("1", "01"), ("001", "1"), ("run-1", "01")])
def test_an_index_matches_with_or_without_its_zeros(tmp_path, typed, saved):
    files = [scan("a", 1, saved), scan("a", 1, 10), scan("a", 1, 11)]
    scan_table = scan_table_of(
        tmp_path, f"subject run site\na {typed} X\n", files, path_pattern=PATTERN
    )
    assert scan_table.files.tolist() == [str(tmp_path / files[0])]


@pytest.mark.parametrize(
    ("subject", "pattern", "words"),
    [
        ("10001", "sub-{subject}_fc.tsv", "A near match is 'sub-0010001_fc.tsv'"),
        ("AB", "sub-{subject}_*.tsv", "A near match is 'sub-ab_fc.tsv'"),
        ("0010001", "sub-{subject}_fc.csv", "A near match is 'sub-0010001_fc.tsv'"),
        ("ab", "sub-{subject}_{kind}.tsv", "{kind} is neither a column of the table nor a BIDS"),
    ],
)
def test_a_pattern_without_a_match_shows_why(tmp_path, subject, pattern, words):
    files = ["sub-0010001_fc.tsv", "sub-0010002_fc.tsv", "sub-ab_fc.tsv"]
    scan_table = scan_table_of(
        tmp_path, f"subject site\n{subject} X\n", files, path_pattern=pattern
    )
    assert words in scan_table.problems[0]


def test_another_subjects_file_is_no_near_match(tmp_path):
    scan_table = scan_table_of(
        tmp_path, "subject site\n11 X\n", ["12.tsv"], path_pattern="{subject}.tsv"
    )
    assert scan_table.problems == [f"Subject '11': '11.tsv' matches no file in {tmp_path}."]


def test_sessions_files_are_found_in_each_sites_folder(tmp_path):
    files = {f"X/{scan('a', 1, 1)}": "", "X/sub-a/sub-a_sessions.tsv": "session_id age\nses-1 9\n"}
    scan_table = scan_table_of(
        tmp_path, "subject site\na X\n", files, path_pattern="{site}/" + PATTERN
    )
    assert scan_table.covariates["age"].tolist() == [9]


def test_a_column_that_names_the_files_is_no_covariate_but_a_group_is(tmp_path):
    table = "subject site FILE_ID group\n" + "".join(f"{i} X f{i} g{i % 2}\n" for i in range(6))
    files = [f"g{i % 2}/f{i}.1D" for i in range(6)]
    scan_table = scan_table_of(tmp_path, table, files, path_pattern="{group}/{FILE_ID}.1D")
    assert (list(scan_table.covariates), scan_table.problems) == (["group"], [])


def test_sessions_that_are_spelled_otherwise_than_in_the_file_names_are_shown(tmp_path):
    files = {scan("a", "01", 1): "", "sessions.tsv": "participant_id session_id age\na 1 9\n"}
    with pytest.raises(
        ValueError, match=r"no row for 'sub-a_ses-01'.*'sub-a_ses-1' match no.*--allow ids"
    ):
        scan_table_of(tmp_path, "subject site\na X\n", files, path_pattern=PATTERN)


def test_a_visit_without_a_row_takes_only_what_does_not_change(tmp_path):
    files = dict.fromkeys([scan(who, visit, 1) for who in "ab" for visit in (1, 2)], "")
    rows = "a 1 20 F\na 2 22 F\nb 1 30 M\nc 1 40 M\n"
    files["sessions.tsv"] = f"participant_id session_id age sex\n{rows}"
    table = "subject site age sex\na X 20 F\nb X 30 M\n"
    with pytest.warns(StudyWarning, match="no 'age' for 'b_ses-2_run-1'"):
        covariates = scan_table_of(tmp_path, table, files, path_pattern=PATTERN).covariates
    assert covariates["age"].fillna(0).tolist() == [20, 22, 30, 0]
    assert covariates["sex"].tolist() == [*"FFMM"]


@pytest.mark.parametrize("pattern", ["sub-{participant_id}.tsv", "{participant_id}.tsv"])
def test_the_ids_own_column_may_stand_in_a_pattern(tmp_path, pattern):
    table = "participant_id site\nsub-a X\n"
    scan_table = scan_table_of(tmp_path, table, ["sub-a.tsv"], path_pattern=pattern)
    assert scan_table.files.tolist() == [str(tmp_path / "sub-a.tsv")]


@pytest.mark.parametrize(
    ("typed", "saved", "form"),
    [("10001", "0010001", "07d"), ("sub-7", "007", "03d"), ("0042", "42", "d")],
)
def test_the_remedy_for_lost_zeros_finds_the_file(tmp_path, typed, saved, form):
    table, file = f"subject site code\n{typed} X 0{saved}\n", f"sub-{saved}/sub-{saved}_run-1.tsv"
    pattern = "sub-{subject}/sub-{subject}_run-{run}.tsv"
    (problem,) = scan_table_of(tmp_path, table, [file], path_pattern=pattern).problems
    assert f"write {{subject:{form}}} in the pattern" in problem
    for name in ("subject", "code"):
        mended = pattern.replace("{subject}", f"{{{name}:{form}}}")
        found = scan_table_of(tmp_path, table, path_pattern=mended)
        assert found.files.to_dict() == {typed: str(tmp_path / file)}
