"""What a job passes on to later jobs."""

import warnings

import numpy as np
import pandas as pd
import pytest

from slacc.checking import flag
from slacc.pipeline import job
from slacc.pipeline.results import gather_warnings


def test_a_stop_waits_for_the_job_that_has_allow(tmp_path, monkeypatch):
    monkeypatch.setattr(job, "import_step", lambda name: lambda job: flag(*job.params.finding))
    log = tmp_path / "job.log"
    earlier = {"earlier_warnings": [tmp_path / "first.txt"]}
    first, second = {"finding": ("kind", "These are counts.")}, {"finding": ("copies", "A copy.")}
    with warnings.catch_warnings(action="always"):
        job.run_step("any", {}, {"warnings": tmp_path / "first.txt"}, first, log)
        with pytest.raises(SystemExit):
            job.run_step("any", earlier, {}, second | {"allow": []}, log)
        assert "--allow kind" in log.read_text()
        assert "--allow copies" in log.read_text()
        job.run_step("any", earlier, {}, second | {"allow": ["kind", "copies"]}, log)
    assert log.read_text().count("This was allowed") == 2


def test_tables_and_arrays_come_back_as_they_were_saved(tmp_path):
    table = pd.DataFrame({"name": ["007", "NA"], "value": [np.nan, 0.1], "kept": [True, False]})
    array = np.arange(6).reshape(2, 3) / 7
    job.save_result([{"table": table, "array": array}], tmp_path / "result.json")
    (found,) = job.read_results([tmp_path / "result.json"])
    pd.testing.assert_frame_equal(found["table"], table)
    np.testing.assert_array_equal(found["array"], array, strict=True)


def test_the_warnings_of_a_run_are_those_of_all_its_jobs(tmp_path, monkeypatch):
    def step(job):
        for text in job.params.texts:
            flag("reading", text)

    monkeypatch.setattr(job, "import_step", lambda name: step)
    (tmp_path / "logs/fit_candidate").mkdir(parents=True)
    notes = {"cohort": ["A."], "report": ["B.", "A."], "fit_candidate/3": ["Two\nlines."]}
    with warnings.catch_warnings(action="always"):
        for name, texts in notes.items():
            job.run_step("any", {}, {}, {"texts": texts}, tmp_path / f"logs/{name}.log")
    gather_warnings(tmp_path)
    assert (tmp_path / "warnings.txt").read_text() == "B.\nA.\nTwo lines.\n"
