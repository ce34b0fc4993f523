"""How rules find their steps, also within another workflow."""

import re
import subprocess
import sys
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread

import pytest
from support import ROOT, read, small_config, write_study

from slacc.pipeline.job import import_step


def test_each_rule_names_its_step():
    text = "".join(path.read_text() for path in ROOT.glob("workflow/rules/*.smk"))
    steps = re.findall(r'step="([\w.]+)"', text)
    rules = re.findall(r"use rule step as (\w+)", text)
    assert [import_step(step).__name__ for step in steps] == rules


@pytest.mark.parametrize(
    ("modules", "libraries"),
    [
        (
            ["read_steps", "job"],
            {"sklearn", "neuroHarmonize", "nilearn", "matplotlib"},
        ),
        (["fit_steps"], {"neuroHarmonize", "nilearn", "matplotlib"}),
    ],
)
def test_light_jobs_import_no_slow_library(modules, libraries):
    names = ", ".join(f"slacc.pipeline.{module}" for module in modules)
    code = f"import sys, {names}; print(*{libraries} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).split() == []


@pytest.fixture(params=["Snakefile", "by URL"])
def snakefile(request):
    if request.param == "Snakefile":
        yield str(ROOT / "Snakefile")
        return
    handler = partial(SimpleHTTPRequestHandler, directory=ROOT)
    with ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/workflow/Snakefile"
        server.shutdown()


@pytest.mark.full
def test_another_workflow_loads_this_one_as_a_module(tmp_path, snakefile):
    write_study(tmp_path)
    (tmp_path / "Snakefile").write_text(
        "module slacc:\n"
        f"    snakefile: {snakefile!r}\n"
        f"    config: {small_config('subjects.tsv')!r}\n"
        "use rule * from slacc as slacc_*_report\n"
    )

    def run(*arguments):
        command = [sys.executable, "-m", "snakemake", "--cores", "1", *arguments]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == 0, done.stdout + done.stderr
        return done.stdout + done.stderr

    assert "rule slacc_report_report:" in run("--dry-run")
    run("results/study/cohort.tsv")
    assert read(tmp_path / "results/study/cohort.tsv")["included"].sum() == 24
