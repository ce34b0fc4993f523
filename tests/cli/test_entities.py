"""BIDS entities and slacc's own table, through the commands."""

import numpy as np
import pandas as pd
from support import make_series, read, read_matrix, save, write_study


def test_tasks_in_a_table_are_harmonized_and_the_output_is_a_study(slacc, tmp_path):
    table, _ = write_study(tmp_path, n=48)
    table["subject"] = [f"p{i % 16}" for i in range(48)]
    table["task"] = np.repeat(["rest", "learn", "recall"], 16)
    save(table, tmp_path / "subjects.tsv")
    slacc("harmonize subjects.tsv --out out --formula age+task --patterns 2")
    listing = read("out/subjects.tsv")
    assert (
        listing["path"].tolist() == (table["subject"] + "_task-" + table["task"] + ".tsv").tolist()
    )
    assert listing["task"].tolist() == table["task"].tolist()
    assert "48 scans of 16 subjects" in slacc("check out/subjects.tsv")


def test_each_direction_and_run_in_a_pattern_gets_its_own_matrix(slacc, tmp_path, rng):
    participants = pd.DataFrame({"subject": [f"p{i}" for i in range(10)], "site": [*"AB"] * 5})
    save(participants, tmp_path / "subjects.tsv")
    truth = {}
    for name in (
        f"{p}_dir-{d}_run-{r}" for p in participants["subject"] for d in "LR" for r in (1, 2)
    ):
        truth[name] = np.corrcoef(make_series(rng).T)
        np.savetxt(f"sub-{name}.txt", truth[name])
    pattern = "sub-{subject}_dir-{dir}_run-{run}.txt"
    slacc(f"harmonize subjects.tsv --out out --path-pattern {pattern} --patterns 2")
    inputs = np.array(list(truth.values()))
    for place, name in enumerate(truth):
        written = read_matrix(f"out/{name}.tsv").to_numpy()
        assert np.abs(inputs - written).sum(axis=(1, 2)).argmin() == place
