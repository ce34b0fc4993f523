"""One study through a series of edits: variants, a further candidate, and a smaller config."""

import re
import shutil
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from painting import write_atlas, write_image
from steps import jobs_in
from support import contents, read, save, small_config, snakemake, write_study

from slacc.pipeline.config import merged

OWN = ("notes.txt", "harmonized/spectral/mine.txt", "figures/fisher-z/mine.png", "models/mine.npz")


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


@pytest.mark.full
def test_the_results_follow_each_edit(tmp_path):
    table, _ = write_study(tmp_path, n=60, sites="ABC")
    results = tmp_path / "results/study"
    config = small_config("subjects.tsv", where=["subject!=0000001"], consensus={"resamples": 0})
    config["connectivity"] = {"representations": ["spectral"]}
    config["selection"] = {"candidates": [2], "halvings": 0}
    config["evaluation"] |= {"splits": 2, "shuffled": False}
    variants = {"variants": {"two-sites": {"where": ["site!=C"]}}}
    snakemake(tmp_path, config | variants)

    main, variant = (
        read(each / "splits.tsv") for each in (results, results / "variants/two-sites")
    )
    assert set(variant["subject"]) == set(table.query("site != 'C'")["subject"])
    assert len(variant.merge(main)) == len(variant) - 1  # The main analysis lacks one of them.
    assert "does not meet site!=C" in (results / "variants/two-sites/report.html").read_text()
    joined = read(results / "variants.tsv")
    own = joined.query("variant == 'main'").drop(columns="variant")
    pd.testing.assert_frame_equal(own, read(results / "summary.tsv"))
    f = joined.query("representation == 'spectral' and metric == 'written_mean_f'")
    f = f.query("method == 'slacc-pooled'").groupby("variant")["value"].mean()
    found = read(results / "variant_differences.tsv").set_index(["variant", "method", "metric"])
    difference = found.loc[("two-sites", "slacc", "mean_f"), "difference"]
    assert difference == pytest.approx(f["two-sites"] - f["main"])

    # Without the variant nothing is computed, and its files go.
    for name in (*OWN, "variants/two-sites/mine.txt"):
        (results / name).write_text("mine")
    shutil.copytree(results / "harmonized/spectral", results / "harmonized/copy")
    copied = files_in(results / "harmonized/copy")
    assert not jobs_in(snakemake(tmp_path, config))
    assert {name for name in files_in(results) if "variant" in name} == {
        "variants/two-sites/mine.txt"
    }

    # BIC does not choose this candidate, so the model and the matrices stay.
    config["selection"]["candidates"].append(7)
    expected = Counter(["fit_candidate", "select", "figures", "report"])
    assert jobs_in(snakemake(tmp_path, config)) == expected
    assert read(results / "selection/fisher-z.tsv")["selected"].tolist() == [True, False]
    assert not jobs_in(snakemake(tmp_path, config, "--dry-run"))

    # A missing matrix is made again. The other target's results are up to date, and stay.
    before = contents(results, "harmonized/spectral/*", "summary.tsv", "selection/*")
    (results / "harmonized/spectral/0000003.tsv").unlink()
    snakemake(tmp_path, config | {"overwrite": True}, "matrices")
    assert contents(results, *before) == before

    # Nothing of the earlier formula stays, although this target would not replace it.
    edit = {"study": {"formula": "age"}, "connectivity": {"representations": ["fisher-z"]}}
    config = merged(config, edit) | {"selection": {"fixed": 3}}
    said = snakemake(tmp_path, config, "matrices", "check")
    assert "does not meet a condition on the ids" in said.partition("What each site loses")[2]
    assert re.search(r"largest request to a cluster is [\d,]+ MB \(\w+\) and \d+ minutes", said)
    users = {*OWN, "variants/two-sites/mine.txt", *(f"harmonized/copy/{name}" for name in copied)}
    left = files_in(results) - users
    assert users <= files_in(results)
    assert not [name for name in left if "spectral" in name or "candidate" in name]
    tops = {"cohort.tsv", "checksums.tsv", "warnings.txt", "harmonized", "models", "patterns"}
    tops |= {"regions.tsv", "quality.tsv", "check.html"}
    assert {name.split("/")[0] for name in left} - {"work", "logs"} == tops

    snakemake(tmp_path, config, "--delete-all-output")
    assert {name for name in files_in(results) if not name.startswith(("logs", "work"))} == users


@pytest.mark.full
def test_variants_and_names_share_the_parcellated_images(tmp_path):
    table, _ = write_study(tmp_path, n=4)
    for path in table["path"]:
        write_image(tmp_path / f"{path}.nii", read(tmp_path / path).to_numpy())
    save(table.assign(path=table["path"] + ".nii"), tmp_path / "subjects.tsv")
    config = small_config(
        "subjects.tsv", images={"atlas": str(write_atlas(tmp_path / "atlas.nii"))}
    )
    config["study"] |= {"input": "image", "formula": "", "drop_regions": [5]}
    assert jobs_in(snakemake(tmp_path, config, "results/study/cohort.tsv"))["parcellate"] == 4

    def parcellations(**edit):
        return jobs_in(snakemake(tmp_path, config | edit, "--dry-run"))["parcellate"]

    variants = {"aged": {"study": {"formula": "age"}}, "fewer": {"where": ["subject!=0000001"]}}
    assert parcellations(variants=variants, name="other") == 0
    assert parcellations(variants={"filtered": {"images": {"low_pass": 0.1}}}) == 4
    write_image(tmp_path / "files/2.tsv.nii", np.random.default_rng(0).normal(size=(60, 8)))
    assert parcellations() == 1
