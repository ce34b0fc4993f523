"""Run with the extra `slurm`, on the cluster of .ci/slurm, and with --basetemp in its folder."""

import getpass
import subprocess
import sys
import time

import pytest
from support import contents

pytestmark = pytest.mark.slurm

# The test cluster keeps no accounts, and is polled often to save time.
TEST_CLUSTER = [
    *("--slurm-status-command", "squeue", "--slurm-no-account"),
    *("--slurm-init-seconds-before-status-checks", "1", "--seconds-between-status-checks", "1"),
]
LESS = """
connectivity: {representations: [spectral]}
selection: {candidates: [3, 6], halvings: 1}
evaluation: {splits: 2, shuffled: false}
"""
RESULTS = ("*.tsv", "report.html", "models/*", "harmonized/*/*", "tests/*/*", "patterns/*/*")


def queue(fields, *flags):
    command = ["squeue", "--noheader", f"--format={fields}", *flags]
    return subprocess.check_output(command, text=True).split()


def start_demo(folder, *flags):
    folder.mkdir()
    (folder / "less.yaml").write_text(LESS)
    command = [sys.executable, "-m", "slacc", "run", "--demo", "--configfile", "less.yaml", *flags]
    with (folder / "said.txt").open("w") as said:
        return subprocess.Popen(command, cwd=folder, stderr=said)


def test_two_nodes_give_the_local_results_although_a_job_is_killed(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("HOME", str(tmp_path / "file/home"))  # Even root cannot write there.
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.setenv("USER", getpass.getuser())  # The plugin reads it, and a container has none.
    local, cluster = tmp_path / "local", tmp_path / "cluster"
    short = ["--default-resources", "slurm_partition=short"]
    runs = [start_demo(local, "--cores", "1")]
    runs.append(start_demo(cluster, "--profile", "slurm", *TEST_CLUSTER, *short))
    try:
        # A job has begun its step once its log exists.
        while runs[1].poll() is None and not any(cluster.glob("results/*/logs/fit_candidate/*")):
            time.sleep(0.05)
        killed = queue("%i", "--states=running")
        subprocess.run(["scancel", "--signal=KILL", "--full", *killed], check=True)
        statuses = [run.wait(900) for run in runs]
    finally:
        for run in runs:
            run.kill()
    said = (cluster / "said.txt").read_text()
    assert statuses == [0, 0], said[-4000:]
    assert "Trying to restart" in said
    assert said.count("has been submitted with SLURM jobid") < 20  # Short jobs are grouped.
    assert set(queue("%N", "--states=completed")) == {"one", "two"}
    assert max(queue("%l", "--states=all")) == "7:00"  # the limit of that partition

    expected, found = (contents(each / "results/demo", *RESULTS) for each in (local, cluster))
    del expected["checksums.tsv"]  # It has the folder's own path.
    assert [name for name in expected if expected[name] != found.get(name)] == []
