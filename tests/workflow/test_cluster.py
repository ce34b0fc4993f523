"""What jobs do about a cluster's limits, as far as that shows without a cluster."""

import os
import re
import signal
import subprocess
import sys

import pytest
from support import small_config, snakemake, write_study

from slacc.cli.arguments import use_writable_cache
from slacc.pipeline.planning import partition_minutes

SINFO = "main* 1-02:00:00\nshort 30:00\nhours 4:00:00\nopen infinite\n"


@pytest.mark.parametrize(
    ("partition", "minutes"),
    [(None, 1560), ("short", 30), ("short,hours", 240), ("open", None), ("unknown", None)],
)
def test_the_time_limit_of_a_partition(monkeypatch, partition, minutes):
    answer = subprocess.CompletedProcess([], 0, SINFO)
    monkeypatch.setattr(subprocess, "run", lambda *arguments, **options: answer)
    assert partition_minutes.__wrapped__(partition) == minutes


def test_the_config_caps_the_time_of_every_job(tmp_path):
    write_study(tmp_path)
    config = small_config("subjects.tsv", cluster={"max_minutes": 4})
    output = snakemake(tmp_path, config, "all", "simulations", "--dry-run")
    assert set(re.findall(r"runtime=(\d+)", output)) == {"4"}


def test_a_closed_home_folder_moves_the_cache(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(os, "environ", {"HOME": str(tmp_path)})
    use_writable_cache()
    assert "XDG_CACHE_HOME" not in os.environ
    os.environ["HOME"] = str(tmp_path / "file/home")
    use_writable_cache()
    assert os.environ["XDG_CACHE_HOME"] == str(tmp_path / ".snakemake/cache")


STOPPED_JOB = """
import signal
from pathlib import Path
from slacc._files import atomic
from slacc.pipeline import job

def step(job):
    with atomic("result.txt") as partial:
        partial.write_text("half")
        signal.raise_signal(signal.SIGTERM)

job.import_step = lambda name: step
job.run_step("any", {}, {}, {}, Path("job.log"))
"""


def test_a_job_at_its_time_limit_leaves_only_a_log_that_says_what_to_set(tmp_path):
    done = subprocess.run([sys.executable, "-c", STOPPED_JOB], cwd=tmp_path)
    assert done.returncode == 128 + signal.SIGTERM
    assert [path.name for path in tmp_path.iterdir()] == ["job.log"]
    assert "--set-resources" in (tmp_path / "job.log").read_text()
