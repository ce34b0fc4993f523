"""The package as users get it, outside the checkout."""

import subprocess
import sys

import pytest
from commands import assert_every_folder_beats_raw
from support import ROOT, read

pytestmark = pytest.mark.full


def test_a_wheel_and_a_git_url_each_give_a_working_command(tmp_path):
    def run(*command, cwd=tmp_path):
        done = subprocess.run(command, cwd=cwd, capture_output=True, text=True)
        assert done.returncode == 0, (done.stdout + done.stderr)[-4000:]

    run(sys.executable, "-m", "build", "--outdir", "dist", ROOT)
    run(sys.executable, "-m", "venv", "env")
    pip, slacc = tmp_path / "env/bin/pip", tmp_path / "env/bin/slacc"
    (wheel,) = tmp_path.glob("dist/*.whl")
    sources = {"wheel": [wheel], "git": ["--force-reinstall", "--no-deps", f"git+{ROOT.as_uri()}"]}
    for name, source in sources.items():
        run(pip, "install", *source)
        (folder := tmp_path / name).mkdir()
        table = "results/demo/synthetic-data/subjects.tsv"
        targets = [] if name == "wheel" else ["results/demo/cohort.tsv"]
        run(slacc, "run", *targets, "--demo", "--cores", "2", cwd=folder)
        run(slacc, "harmonize", table, "--out", "out", cwd=folder)
        assert len(read(folder / "out/subjects.tsv")) == 200

    results = tmp_path / "wheel/results/demo"
    assert "These data are synthetic" in (results / "report.html").read_text()
    assert (results / "warnings.txt").read_text() == ""
    assert read(results / "selection/fisher-z.tsv").query("selected")["n_patterns"].item() == 6
    assert_every_folder_beats_raw(results)
