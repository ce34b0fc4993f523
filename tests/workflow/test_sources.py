"""The workflow on a small study in ABIDE's layout, and on images."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from painting import fmriprep_table, write_atlas, write_image
from server import refusing, serving, write_abide
from support import lower, make_series, read, save, small_config, snakemake, write_study

from slacc import StudyWarning, read_study

COHORT = "results/abide/cohort.tsv"


def abide_config(source, **settings):
    return {"abide": {"source": source, "min_site_size": 2, **settings}, "download": {"retries": 1}}


@pytest.mark.full
def test_a_missing_file_stops_the_run_unless_that_is_allowed(tmp_path):
    with serving(write_abide(tmp_path / "served")) as server:
        server.faults = {"S_009_rois_ho.1D": [404] * 9, "S_010_rois_ho.1D": ["html"]}
        output = snakemake(tmp_path, abide_config(server.url), COHORT, succeeds=False)
        assert "S_009_rois_ho.1D: HTTP 404" in output
        assert "abide.allow_missing" in output
        allowed = abide_config(server.url, allow_missing=True)
        snakemake(tmp_path, allowed, COHORT, "results/abide/regions.tsv")
        assert server.requests["S_011_rois_ho.1D"] == 1
    cohort = read(tmp_path / COHORT).set_index("subject")
    reasons = cohort.loc[~cohort["included"], "reason"].str.split(":").str[0]
    assert reasons.to_dict() == {
        "0050000": "no preprocessed file",
        "S_001": "mean framewise displacement of 0.2 mm or more",
        "S_002": "no signal in region '3'",
        "S_003": "site has fewer than 2 subjects",
        "S_009": "file unavailable",
    }
    assert cohort.loc["S_006", ["site", "sex", "diagnosis"]].tolist() == ["UM", "female", "control"]
    assert read(tmp_path / "results/abide/regions.tsv").loc[1, ["name", "x"]].tolist() == [
        "Region 7",
        5.5,
    ]


@pytest.mark.full
def test_an_unreachable_source_ends_with_advice(tmp_path):
    with refusing() as url:
        output = snakemake(tmp_path, abide_config(url), succeeds=False)
    assert all(words in output[-800:] for words in (url, "abide.source", "make demo"))
    assert "Traceback" not in output


@pytest.mark.full
def test_abides_images_give_what_its_series_give_and_are_not_kept(tmp_path):
    served = write_abide(tmp_path / "served", n=8, images=True)
    with serving(served) as server:
        config = abide_config(server.url, input="image", drop_regions=[5])
        snakemake(tmp_path / "images", config, COHORT)
    local = abide_config(str(served), input="image", drop_regions=[5])
    snakemake(tmp_path / "local", local, COHORT)
    snakemake(tmp_path / "series", abide_config(str(served)), COHORT)
    matrices = [np.load(path) for path in tmp_path.glob("*/results/abide/work/matrices.npy")]
    assert_allclose(matrices[1:], [matrices[0]] * 2, atol=1e-5)
    assert [path.name for path in (tmp_path / "images").rglob("*.nii.gz")] == [
        "ho_roi_atlas.nii.gz"
    ]
    assert len(list(served.rglob("*_func_preproc.nii.gz"))) == 8


@pytest.mark.full
def test_a_users_images_are_parcellated_and_poor_coverage_is_an_exclusion(tmp_path):
    table, correlations = write_study(tmp_path, n=5, ids=["0 ../x;{y}"])
    for row, path in enumerate(table["path"]):
        mask = np.ones((16, 4, 4, 1))
        mask[:2, 1:] = row != 4
        write_image(tmp_path / f"{path}.nii", read(tmp_path / path).to_numpy(), mask.__mul__)
    table.loc[5] = ["without", "A", "files/absent", 30, "F"]
    save(table.assign(path=table["path"] + ".nii"), tmp_path / "subjects.tsv")
    config = small_config(
        "subjects.tsv", images={"atlas": str(write_atlas(tmp_path / "atlas.nii"))}
    )
    config["study"] |= {
        "input": "image",
        "formula": "",
        "drop_regions": [5],
        "skip_incomplete": True,
    }
    snakemake(tmp_path, config, "results/study/cohort.tsv")
    assert (
        read(tmp_path / "results/study/cohort.tsv")["reason"][4]
        == "coverage below 50% in region '90'"
    )
    assert read(tmp_path / "results/study/cohort.tsv")["reason"][5].startswith("file unavailable")
    found = np.load(tmp_path / "results/study/work/matrices.npy")
    assert_allclose(found, lower(correlations[:4], diagonal=True), atol=1e-5)


@pytest.mark.full
def test_a_study_of_images_stops_before_any_is_parcellated_or_gives_what_python_gives(
    tmp_path, rng
):
    paths = [f"sub-{i}_space-MNI_desc-preproc_bold.nii" for i in range(5)]
    for i, path in enumerate(paths):
        write_image(tmp_path / path, make_series(rng, length=200))
        (tmp_path / path).with_suffix(".json").write_text('{"RepetitionTime": 2}')
        confounds = fmriprep_table(rng)
        confounds.loc[45 if i == 4 else 200 :, "framewise_displacement"] = 0.9
        save(confounds, tmp_path / f"sub-{i}_desc-confounds_timeseries.tsv")
    table = pd.DataFrame({"subject": range(5), "site": [*"ABABA"], "path": paths})
    images = {"atlas": str(write_atlas(tmp_path / "atlas.nii"))}
    config = small_config(save(table, tmp_path / "t.tsv"), images=images)
    reading = {"input": "image", "drop_regions": [5], "skip_incomplete": True}
    config["study"] |= reading | {"formula": ""}
    output = snakemake(tmp_path, config, "results/study/cohort.tsv", cores=1, succeeds=False)
    assert "--allow confounds" in output
    assert not list(tmp_path.glob("results/study/work/scans/*"))

    images |= {"confound_strategy": "scrubbing", "low_pass": 0.1}
    snakemake(tmp_path, config, "results/study/cohort.tsv", cores=1)
    assert "too few degrees of freedom" in read(tmp_path / "results/study/cohort.tsv")["reason"][4]
    with pytest.warns(StudyWarning, match="'4' is left out"):
        expected = read_study(tmp_path / "t.tsv", **reading, **images).connectomes
    assert_allclose(np.load(tmp_path / "results/study/work/matrices.npy"), lower(expected, True))
