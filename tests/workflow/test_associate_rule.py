"""The workflow's rule `associate`."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from planted import write_planted
from support import read, save, small_config, snakemake


def test_the_rule_works_out_its_memory_once_the_scans_are_read(tmp_path):
    write_planted(tmp_path / "data")
    config = small_config("data/subjects.tsv")
    snakemake(tmp_path, config, "results/study/cohort.tsv")
    config["associations"] = {"matrices": "raw", "patterns": 0}
    planned = snakemake(tmp_path, config, "--dry-run", "associate")
    assert re.search(r"mem_mb=\d+", planned.partition("rule associations:")[2].split("\n\n")[0])


@pytest.mark.full
def test_the_rule_gives_what_the_command_gives_on_the_written_matrices(tmp_path):
    table, _ = write_planted(tmp_path / "data")
    config = small_config("data/subjects.tsv", regions="data/regions.tsv")
    config["study"]["formula"] = "group"
    config["consensus"] = {"resamples": 3}
    config["associations"] = {"permutations": 199}
    assert "rule associations:" not in snakemake(tmp_path, config, "--dry-run")
    results = tmp_path / "results/study"
    snakemake(tmp_path, config, "associate", "results/study/harmonized/fisher-z")
    line = "associate results/study/harmonized/fisher-z --permutations 199 --patterns 0 --out out"
    subprocess.run([sys.executable, "-m", "slacc", *line.split()], cwd=tmp_path, check=True)
    ours, theirs = (
        read(folder / "edges.tsv").set_index(["region_1", "region_2"]).sort_index()
        for folder in (results / "associations", tmp_path / "out")
    )
    np.testing.assert_allclose(ours[["effect", "p"]], theirs[["effect", "p"]], atol=1e-4)
    pd.testing.assert_frame_equal(
        read(results / "associations/stable_patterns.tsv"),
        read(results / "patterns/fisher-z/stable_patterns.tsv"),
    )

    # Raw matrices need no fit, and a column outside the model may have missing values.
    save(table.assign(age=table["age"].mask(table.index == 5)), tmp_path / "data/subjects.tsv")
    (results / "associations/notes.txt").write_text("mine")
    config["study"]["skip_incomplete"] = True
    config["associations"] |= {"formula": "group + Age", "matrices": "raw", "patterns": 0}
    assert "rule fit_everyone:" not in snakemake(tmp_path, config, "associate")
    assert read(results / "associations/terms.tsv")["n_edges"].tolist() == [6, 0]
    assert read(results / "associations/excluded.tsv")["subject"].tolist() == ["s005"]
    assert (results / "associations/notes.txt").read_text() == "mine"
    assert not (results / "associations/stable_patterns.tsv").exists()

    config["associations"]["enabled"] = True
    config["associations"]["threshold"] = 0.01
    assert "rule associations:" in snakemake(tmp_path, config, "--dry-run")
