"""Reading that is shared among jobs gives what one job gives."""

import numpy as np
import pytest
from support import (
    contents,
    read,
    run_cohort,
    save,
    small_config,
    snakemake,
    write_study,
)

from slacc.checking import holding


def uneven_study(folder):
    table, _ = write_study(folder, n=14)
    save(read(folder / "files/3.tsv").drop(columns="R2"), folder / "files/3.tsv")
    save(
        read(folder / "files/9.tsv").iloc[:, ::-1].mul(np.arange(60) > 2, axis=0),
        folder / "files/9.tsv",
    )
    (last := folder / "files/13.tsv").write_bytes(b"Caf\xe9\n" + last.read_bytes())
    save(table.assign(age=table["age"].mask(table.index == 5)), folder / "subjects.tsv")


@pytest.mark.parametrize("missing", ["error", "keep"])
def test_results_and_warnings_do_not_depend_on_the_shards(tmp_path, missing):
    uneven_study(tmp_path)
    found = []
    for n_shards in (0, 3, 20):
        with holding() as warnings:
            run_cohort(tmp_path, n_shards=n_shards, missing=missing, skip_incomplete=True)
        found.append((contents(tmp_path / "work", "table", "c*", "matrices"), warnings))
    assert found[0] == found[1] == found[2]
    assert "Windows-1252" in found[0][1][0]


def test_the_problems_of_all_shards_come_together(tmp_path):
    write_study(tmp_path, n=12)
    for number in (0, 11):
        (tmp_path / f"files/{number}.tsv").write_text("")
    with pytest.raises(ValueError, match=r"(?s)0000000.*empty.*0000011.*empty"):
        run_cohort(tmp_path, n_shards=2)


@pytest.mark.parametrize(
    ("per_job", "study", "expected"), [(12, {}, 0), (5, {}, 3), (5, {"stack": "all.npy"}, 0)]
)
def test_only_many_files_get_jobs_of_their_own(tmp_path, per_job, study, expected):
    write_study(tmp_path, n=12)
    config = small_config("subjects.tsv", scans_per_job=per_job)
    config["study"] |= study
    assert snakemake(tmp_path, config, "--dry-run").count("rule read_shard:") == expected


@pytest.mark.full
def test_the_workflow_joins_its_shards_and_keeps_none(tmp_path):
    uneven_study(tmp_path)
    config, results = small_config("subjects.tsv", scans_per_job=7), tmp_path / "results/study"
    config["study"]["skip_incomplete"] = True
    assert "read_shard" in snakemake(tmp_path, config, "results/study/cohort.tsv")
    assert (
        np.load(results / "work/matrices.npy") == run_cohort(tmp_path, skip_incomplete=True)[1]
    ).all()
    assert "Windows-1252" in (results / "work/warnings/cohort.txt").read_text()
    assert not list(results.glob("work/shards/*"))
    assert "Nothing to be done" in snakemake(tmp_path, config, "results/study/cohort.tsv")
