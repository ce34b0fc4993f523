"""The tutorial leads from a phenotype table to figures and methods, and so does its config."""

import re
import runpy
import shutil

import pytest
import yaml
from support import read, snakemake
from test_docs import DOCS, TUTORIAL, examples, run_examples

pytestmark = pytest.mark.full


def assert_finds_what_was_planted(folder):
    terms = read(folder / "terms.tsv").query("p_overall < 0.05")
    pairs = {"schizophrenia - control", "schizophrenia - bipolar"}
    assert set(terms["contrast"]) == {"all 2 columns", "per unit", *pairs}
    edges = read(folder / "edges.tsv").query("p_fwe < 0.05 and term != 'group'")
    assert (edges["effect"] < 0).all()
    network = edges["term"].map(lambda term: "Default" if term == "age" else "Attention")
    assert ((edges["network_1"] == network) & (edges["network_2"] == network)).all()
    assert (edges["term"] == "age").sum() == 28
    assert len(read(folder / "measures.tsv")) == 236
    assert (folder / "figures/term-3-brain.pdf").is_file()

    page = (folder / "report.html").read_text()
    methods = re.search(r'(?s)<details id="methods">(.*?)</details>', page)[1]
    assert "<code>" not in methods
    text = " ".join(methods.split())
    assert "Of 240 listed scans, 4 were excluded" in text
    assert "not meeting the condition that qc was pass" in text
    assert "with 8 patterns" in text
    assert "The pooled and spectral corrections are the software's own work" in text
    assert "Every pair of the 3 levels of group was compared" in text


def test_the_commands_give_what_the_page_says(tmp_path):
    shutil.copy(DOCS / "scripts/make_tutorial_data.py", tmp_path)
    printed = run_examples(TUTORIAL, tmp_path)

    _, table, *outputs = examples(TUTORIAL, "text")
    written = (tmp_path / "xcpd/participants.tsv").read_text()
    assert written.split()[: len(table.split())] == table.split()
    for line in "".join(outputs).splitlines():
        assert " ".join(line.split()) in " ".join(printed.split())

    folder = tmp_path / "harmonized"
    assert len(read(folder / "subjects.tsv")) == 236
    assert (folder / "report.html").exists()
    assert not (folder / "warnings.txt").exists()

    tests = read(folder / "stable_associations.tsv")
    clearest = tests.loc[tests["p"].idxmin()]
    column = "pattern_" + clearest["pattern"]
    loadings = read(folder / "stable_patterns.tsv").set_index("region")[column]
    assert clearest["term"] == "age"
    assert clearest["effect"] < 0
    assert loadings.abs().nlargest(8).index.str.startswith("Default").all()

    assert_finds_what_was_planted(tmp_path / "associations")


def test_the_config_gives_the_same_findings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(DOCS / "scripts/make_tutorial_data.py"))
    [config] = map(yaml.safe_load, examples(TUTORIAL, "yaml"))
    snakemake(tmp_path, config, "associate", cores=1)
    assert_finds_what_was_planted(tmp_path / "results/study/associations")
