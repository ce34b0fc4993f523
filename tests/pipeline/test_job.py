"""What a job passes on to later jobs."""

import warnings

from slacc._files import load_warnings, write_warnings
from slacc.exceptions import Severity, warn
from slacc.pipeline import job


def test_warnings_keep_their_severity_between_jobs(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "import_step", lambda name: warn)
    given = {"A note.": Severity.NOTE, "Something\ngrave.": Severity.ALL_RESULTS}
    files = [tmp_path / "first.txt", tmp_path / "second.txt"]
    for file, (message, severity) in zip(files, given.items(), strict=True):
        arguments = {"message": message, "severity": severity, "warnings": file}
        with warnings.catch_warnings():
            job.run_step("any", arguments, tmp_path / "job.log")
    write_warnings(load_warnings(files), tmp_path / "warnings.txt")
    assert (tmp_path / "warnings.txt").read_text() == "Something grave.\nA note.\n"
