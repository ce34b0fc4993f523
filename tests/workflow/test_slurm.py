"""Run with an environment that has the extra `slurm`, and a cluster's commands on the PATH."""

import getpass
import subprocess
import sys

import pytest
from support import ROOT, contents

pytestmark = pytest.mark.slurm

# The test cluster keeps no accounts, and is polled often to save time.
TEST_CLUSTER = [
    *("--slurm-status-command", "squeue", "--slurm-no-account"),
    *("--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"),
]
LESS = "{connectivity: {representations: [spectral]}, evaluation: {splits: 2}}"


def test_the_demo_through_the_profile_gives_the_results_of_a_local_run(tmp_path, monkeypatch):
    monkeypatch.setenv("USER", getpass.getuser())  # the plugin reads it, and a container has none
    logs = {}
    for name, flags in {
        "local": ["--cores", "2"],
        "slurm": ["--profile", "slurm", *TEST_CLUSTER],
    }.items():
        (folder := tmp_path / name).mkdir()
        (folder / "less.yaml").write_text(LESS)
        command = [sys.executable, "-m", "slacc", "run", "--demo", "--configfile", "less.yaml"]
        command += flags
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=900)
        assert done.returncode == 0, done.stderr[-4000:]
        logs[name] = done.stderr
    assert 5 < logs["slurm"].count("has been submitted with SLURM jobid") < 15  # of 19 jobs
    patterns = [
        "summary.tsv",
        "cohort.tsv",
        "report.html",
        "models/*",
        "harmonized/*/*",
        "tests/*/*",
        "patterns/*/*",
    ]
    local, submitted = (contents(tmp_path / name / "results/demo", *patterns) for name in logs)
    assert [name for name in local if local[name] != submitted.get(name)] == []


def test_a_short_partition_and_a_closed_home_folder(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file/home"))  # even root cannot write there
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("USER", getpass.getuser())
    partition = ["scontrol", "create", "PartitionName=short", "Nodes=ALL", "MaxTime=7"]
    subprocess.run(partition, check=True)
    command = [sys.executable, "-m", "snakemake", "results/demo/regions.tsv", *TEST_CLUSTER]
    command += ["--snakefile", ROOT / "Snakefile", "--configfile", ROOT / "config/demo.yaml"]
    command += ["--profile", ROOT / "workflow/profiles/slurm"]
    command += ["--default-resources", "slurm_partition=short"]
    try:
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=240)
        query = ["squeue", "--noheader", "--states=all", "--partition=short", "--format=%l"]
        limits = subprocess.check_output(query, text=True).split()
    finally:
        subprocess.run(["scancel", "--partition=short"], check=True)
        subprocess.run(["scontrol", "delete", "PartitionName=short"], check=True)
    assert done.returncode == 0, done.stderr[-4000:]
    assert limits == ["7:00", "7:00"]  # a job that wants 15 minutes, and a group that wants 10
