"""The targets and settings beyond the default run."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from support import contents, read, save, small_config, snakemake, write_study

from slacc import SLACC, compare_n_patterns, from_correlation

pytestmark = pytest.mark.full


def test_each_simulation_joins_its_batches(tmp_path):
    one = {"replicates": 1, "sample_sizes": [100]}
    studies = {"selection": one, "initialization": one}
    studies["estimation"] = one | {"replicates": 3, "batch_size": 2}
    snakemake(tmp_path, {"simulations": studies}, "simulations")
    assert len(contents(tmp_path, "results/abide/simulations/*")) == 9
    assert set(read(tmp_path / "results/abide/simulations/estimation.tsv")["replicates"]) == {3}


def test_cross_validation_sees_training_subjects_alone_and_matches_the_library(tmp_path):
    table, correlations = write_study(tmp_path, n=40)
    config = small_config(
        "subjects.tsv", selection={"rule": "cv", "candidates": [2, 3, 50], "folds": 2}
    )
    config["evaluation"]["planted_replicates"] = 2
    snakemake(tmp_path, config, "all", "planted")
    results = tmp_path / "results/study"
    training = (read(results / "splits.tsv")["split_0"] == "training").to_numpy()
    data = {"sites": table["site"][training], "covariates": table[["age", "sex"]][training]}
    expected = compare_n_patterns(
        SLACC(), from_correlation(correlations[training]), [2, 3], folds=2, **data
    )
    found = read(results / "selection/fisher-z.tsv").set_index("n_patterns")
    pd.testing.assert_frame_equal(found[expected.columns], expected)
    assert found["selected"].idxmax() == expected["cv"].idxmin()
    assert len(read(results / "planted/fisher-z.tsv")) == 32

    snakemake(tmp_path, config, "--report", "snakemake.html")
    assert "latent_f" in (tmp_path / "snakemake.html").read_text()


def test_a_symmetric_measure_with_tiny_sites_no_covariates_and_no_convergence(tmp_path):
    table, correlations = write_study(tmp_path, n=21, sites="AABAABAABC")
    for path, matrix in zip(table["path"], correlations, strict=True):
        np.savetxt(tmp_path / path, np.maximum(matrix - 0.2, 0) * 50)
    config = small_config("subjects.tsv", model={"max_iter": 3}, output={"reference_site": "B"})
    config["study"] |= {"input": "symmetric", "formula": ""}
    config["allow"] = ["kind", "few=C"]
    snakemake(tmp_path, config)
    page = (tmp_path / "results/study/report.html").read_text()
    for words in ("not converge for L = 3, split 0", "had no covariates", "reference site B"):
        assert words in page


def test_the_norms_are_those_of_the_commands(tmp_path):
    table, _ = write_study(tmp_path, n=50)
    save(table.assign(group=["patient"] * 6 + ["control"] * 44), tmp_path / "subjects.tsv")
    config = small_config("subjects.tsv")
    assert "Set norms.controls" in snakemake(tmp_path, config, "norms", "--dry-run", succeeds=False)
    snakemake(tmp_path, config | {"norms": {"controls": "group=control", "patterns": 0}}, "norms")
    for line in (
        "fit-norms subjects.tsv --where group=control --patterns 0 --out norms.npz",
        "deviations norms.npz subjects.tsv --where group=patient --out found",
    ):
        subprocess.run([sys.executable, "-m", "slacc", *line.split()], cwd=tmp_path, check=True)
    found = read(tmp_path / "results/study/norms/deviations/regions.tsv")
    assert found["subject"].nunique() == 6
    pd.testing.assert_frame_equal(found, read(tmp_path / "found/regions.tsv"))

    snakemake(tmp_path, config, "results/study/cohort.tsv")
    assert not (tmp_path / "results/study/norms").exists()
