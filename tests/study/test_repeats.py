"""Several scans of a person: sessions and runs, in the table or in the files' names."""

import numpy as np
import pytest

from slacc import StudyWarning
from slacc.study.options import ReadingOptions
from slacc.study.roster import Roster
from slacc.study.table import read_roster

PATTERN = "sub-{subject}/ses-{session}/*_run-{run}_*.tsv"


def roster_of(folder, table, files=(), covariates=None, **options):
    texts = files if isinstance(files, dict) else dict.fromkeys(files, "")
    for name, text in (texts | {"participants.tsv": table}).items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(text.replace(" ", "\t"))
    return read_roster(folder / "participants.tsv", ReadingOptions(**options), covariates)


def scan(subject, session, run, atlas="A"):
    run = f"_run-{run}" if run else ""
    return f"sub-{subject}/ses-{session}/sub-{subject}_ses-{session}_task-x{run}_seg-{atlas}.tsv"


def test_a_pattern_gives_a_row_a_scan_in_numeric_order(tmp_path):
    files = [scan("b", 2, 2), scan("b", 2, 10), scan("b", 10, None), scan("a", 1, 1)]
    combined = scan("b", 2, None)  # XCP-D's join of the runs
    table = "participant_id site age\nsub-b X 20\nsub-a Y n/a\n"
    roster = roster_of(tmp_path, table, [*files, combined], path_pattern=PATTERN)
    names = ["sub-b_ses-2_run-2", "sub-b_ses-2_run-10", "sub-b_ses-10", "sub-a_ses-1_run-1"]
    assert roster.files.to_dict() == {
        n: str(tmp_path / f) for n, f in zip(names, files, strict=True)
    }
    for each in (roster, Roster.from_json(roster.to_json())):
        assert each.subjects.index.tolist() == names
        assert each.people.tolist() == ["sub-b"] * 3 + ["sub-a"]
        assert list(each.table()) == ["subject", "session", "run", "site", "age"]
        assert each.table()["session"].tolist() == ["2", "2", "10", "1"]
    named = roster_of(tmp_path, table, covariates=["session"], path_pattern=PATTERN)
    assert named.covariates["session"].tolist() == [2, 2, 10, 1]


def test_one_scan_each_keeps_the_plain_ids(tmp_path):
    files = [scan("a", "pre", 1), scan("b", "post", 1)]
    roster = roster_of(tmp_path, "subject site\na X\nb X\n", files, path_pattern=PATTERN)
    assert (roster.subjects.index.tolist(), list(roster.covariates)) == (["a", "b"], [])


def test_a_session_column_is_a_covariate_only_where_ids_are_unique(tmp_path):
    table = "subject session site path\na 2 X p\nb 1 X q\n"
    unique = roster_of(tmp_path, table)
    assert (list(unique.covariates), list(unique.table())) == (
        ["session"],
        ["subject", "site", "session"],
    )
    repeated = roster_of(tmp_path, table + "a ses-1 Y r\n")
    assert repeated.subjects.index.tolist() == ["a_ses-2", "b_ses-1", "a_ses-1"]
    assert (list(repeated.covariates), repeated.problems) == ([], [])
    assert "'a' is listed more than once" in roster_of(tmp_path, table + "a 2 Y r\n").problems[0]


def test_the_tables_sessions_fill_both_patterns(tmp_path):
    files = [scan("a", 1, 1), scan("a", 1, 2), scan("a", 2, 1), "c/a-1-1", "c/a-1-2"]
    patterns = {"path_pattern": PATTERN, "confounds_pattern": "c/{subject}-{session}-{run}"}
    roster = roster_of(tmp_path, "subject session_id site\na 1 X\n", files, **patterns)
    assert roster.subjects["confounds"].tolist() == [str(tmp_path / name) for name in files[3:]]


def test_sessions_files_override_the_participants(tmp_path):
    files = dict.fromkeys([scan("a", 1, 1), scan("a", 2, 1), scan("b", 1, 1)], "") | {
        "sub-a/sub-a_sessions.tsv": "session_id site age acq_time\nses-1 X 88 t\nses-2 Y 89+ u\n",
        "sessions.tsv": "participant_id session_id site age mood\nsub-b ses-1 Z 31 n/a\n",
    }
    table = "participant_id age\nsub-a 88\nsub-b 30\n"
    with pytest.warns(StudyWarning, match=r"'89\+' is read as 89.*sub-a_ses-2"):
        roster = roster_of(tmp_path, table, files, path_pattern=PATTERN)
    assert (roster.sites.tolist(), list(roster.covariates)) == (["X", "Y", "Z"], ["age", "mood"])
    assert roster.covariates["age"].tolist() == [88, 89, 31]
    assert np.isnan(roster.covariates["mood"]).all()


@pytest.mark.parametrize(
    ("pattern", "other", "words"),
    [
        (PATTERN, scan("a", 1, 1, "B"), "one of 'seg-A', 'seg-B'"),
        ("sub-{subject}/*/*.tsv", scan("a", 2, 1), "put ses-{session} in"),
    ],
)
def test_a_pattern_that_is_too_wide_says_how_to_narrow_it(tmp_path, pattern, other, words):
    roster = roster_of(
        tmp_path, "subject site\na X\n", [scan("a", 1, 1), other], path_pattern=pattern
    )
    assert words in roster.problems[0]
