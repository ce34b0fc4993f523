"""A warning keeps its severity on every route to the user."""

import warnings

import pytest

from slacc._files import load_warnings, save_warnings, write_warnings
from slacc.exceptions import (
    InputError,
    Problem,
    Severity,
    StudyWarning,
    condensed,
    holding_warnings,
    naming,
    recording,
    severity_of,
    warn,
)


def test_recorded_warnings_come_gravest_first():
    messages = []
    with warnings.catch_warnings(record=True) as shown, recording(messages):
        warn("A note.", Severity.NOTE)
        warn("Plain.")
        warn(Problem("Grave.", severity=Severity.ALL_RESULTS))
    assert messages == ["Grave.", "Plain.", "A note."]
    assert [str(each.message) for each in shown] == messages
    assert all(each.category is StudyWarning for each in shown)


def test_a_summary_of_many_subjects_keeps_the_severity():
    with holding_warnings() as held:
        warn("it is odd.", Severity.DESIGN)
    [summary] = condensed(Problem.of_scan(f"s{number}", held[0]) for number in range(5))
    assert "5 in all" in summary
    assert severity_of(summary) is Severity.DESIGN


def test_naming_a_problem_keeps_the_severity():
    with pytest.raises(InputError) as raised, naming("a.tsv"):
        raise InputError(Problem("it is odd", severity=Severity.NOTE))
    assert raised.value.problems == ("a.tsv: it is odd.",)
    assert severity_of(raised.value.problems[0]) is Severity.NOTE


def test_a_later_job_reads_the_severities_and_users_get_plain_lines(tmp_path):
    first, second, plain = (tmp_path / name for name in ("first", "second", "plain"))
    save_warnings([Problem("A note.", severity=Severity.NOTE), "Plain."], first)
    save_warnings(["Plain.", Problem("Grave.", severity=Severity.ALL_RESULTS)], second)
    write_warnings(load_warnings([first, second]), plain)
    assert plain.read_text() == "Grave.\nPlain.\nA note.\n"
    assert load_warnings([plain]) == ["Grave.", "Plain.", "A note."]
