"""On the real data, which are not part of this repository."""

import re
import runpy

import nibabel
import numpy as np
import pandas as pd
import pytest
from commands import assert_every_folder_beats_raw
from nilearn.image import resample_to_img
from numpy.testing import assert_allclose
from scipy import ndimage
from support import ROOT, lower, read, save, snakemake

from slacc import SLACC, read_study
from slacc._storage import mapped
from slacc.datasets.abide import ATLAS, LABELS, PHENOTYPES, file_name
from slacc.options import ReadingOptions
from slacc.pipeline.job import read_cohort
from slacc.study.images import read_atlas, read_image_scan

pytestmark = pytest.mark.abide

FORMULA = "age + I(age**2) + sex + diagnosis + age:sex + age:diagnosis"
SERIES = "abide/Outputs/cpac/filt_noglobal/rois_ho/{subject}_rois_ho.1D"
SETTINGS = {
    "selection": {"fixed": {"fisher-z": 73, "matrix-log": 41}},
    "evaluation": {"splits": 8},
}


@pytest.fixture(scope="module")
def results(shared, tmp_path_factory):
    folder = tmp_path_factory.mktemp("abide")
    snakemake(folder, SETTINGS | {"abide": {"source": str(shared / "abide")}})
    return folder / "results/abide"


def test_the_cohort_and_the_splits_are_the_papers(results, shared):
    cohort = read(results / "cohort.tsv")
    included = cohort[cohort["included"]]
    assert set(included["subject"]) == set(read(shared / "reference/abide-split.tsv")["subject"])
    assert (len(included), included["site"].nunique()) == (845, 16)
    assert cohort["reason"].notna().tolist() == (~cohort["included"]).tolist()
    assert (read(results / "splits.tsv").iloc[:, 1:] == "held-out").sum().tolist() == [254] * 8
    assert read(results / "regions.tsv")["network"].nunique() == 8


def test_the_fit_on_the_reference_split(results, shared):
    sample = read_cohort(results / "work/cohort.json").sample(
        mapped(results / "work/fisher-z/edges.npy")
    )
    part = read(shared / "reference/abide-split.tsv").set_index("subject")["part"]
    training = (part[sample.covariates.index] == "train").to_numpy()
    model = SLACC(73, formula=FORMULA).fit(**sample.rows(training).arguments)
    assert model.converged_
    assert model.patterns_.any(axis=0).all()
    assert (model.patterns_ == 0).mean() >= 0.5
    assert model.score(**sample.rows(~training).arguments) >= 2400


def means(results, representation):
    summary = read(results / "summary.tsv").query("representation == @representation")
    return summary.groupby(["method", "metric"])["value"].mean()


def test_spectral_leaves_little_site_in_later_analyses(results):
    mean = means(results, "spectral")
    ours, combat = mean["slacc-pooled"], mean["combat"]
    assert ours["least_eigenvalue"] >= 0
    assert ours["mean_f"] <= combat["mean_f"] - 0.02
    assert ours["variance_f"] <= combat["variance_f"] - 0.05
    assert ours["site_accuracy"] < combat["site_accuracy"]
    assert ours["network_f"] < combat["network_f"]
    later = [f"{name}_accuracy" for name in ("logarithm", "partial", "spectrum")]
    assert (ours[later] <= [0.40, 0.28, 0.35]).all()
    assert ours["individual_r"] >= 0.985
    assert ours["pseudo_f:age"] >= 0.97 * combat["pseudo_f:age"]


def test_the_papers_correction_lowers_the_variance_f_as_in_the_paper(results):
    mean = means(results, "fisher-z")
    assert mean["slacc-paper", "variance_f"] <= mean["combat", "variance_f"] - 0.04


def test_every_folder_has_less_site_than_the_raw_data(results):
    assert_every_folder_beats_raw(results)


def test_nothing_is_warned_of_and_patterns_recur(results):
    assert (results / "warnings.txt").read_text() == ""
    assert len(read(results / "patterns/spectral/stable_summary.tsv")) >= 6


def test_the_pooled_map_beats_combat(results):
    mean = means(results, "fisher-z")
    ours, combat = mean["slacc-pooled"], mean["combat"]
    assert ours["mean_f"] <= combat["mean_f"] - 0.02
    assert ours["variance_f"] <= combat["variance_f"] - 0.05
    assert ours["site_accuracy"] < combat["site_accuracy"]
    assert ours["pseudo_f:age"] >= 0.97 * combat["pseudo_f:age"]
    assert ours["shuffled_mean_f"] <= mean["raw", "shuffled_mean_f"] + 0.03


def test_the_series_as_a_users_table_give_the_same_matrices(results, shared, tmp_path):
    cohort = read(results / "cohort.tsv").query("included").drop(columns=["included", "reason"])
    study = {
        "table": str(save(cohort.iloc[::-1], tmp_path / "subjects.tsv")),
        "path_pattern": str(shared / SERIES),
        "formula": FORMULA,
        "drop_regions": [3455],
    }
    snakemake(
        tmp_path,
        SETTINGS | {"source": "study", "study": study},
        "results/study/harmonized/fisher-z",
    )
    for subject in cohort["subject"]:
        name = f"harmonized/fisher-z/{subject}.tsv"
        assert (tmp_path / "results/study" / name).read_bytes() == (results / name).read_bytes()


def test_series_painted_into_the_real_atlas_are_recovered(shared, tmp_path):
    series = pd.read_csv(shared / SERIES.format(subject="NYU_0050954"), sep="\t")
    series = series.rename(columns=lambda name: int(name[1:])).drop(columns=3455)
    atlas, grid = (
        shared / "abide/Resources/ho_roi_atlas.nii.gz",
        shared / "atlases/Mask_ABIDE_85Percent_GM.nii.gz",
    )
    labels = resample_to_img(atlas, grid, "nearest")
    volumes = np.zeros((61, 73, 61, len(series)), np.float32)
    for label in series:
        volumes[labels.get_fdata() == label] = series[label]
    nibabel.save(nibabel.Nifti1Image(volumes, labels.affine), tmp_path / "bold.nii")
    scan = read_image_scan(
        tmp_path / "bold.nii", read_atlas(atlas), {"confounds": "", "mask": ""}, ReadingOptions()
    )
    places = [scan.regions.index(str(label)) for label in series]
    assert_allclose(scan.matrix[np.ix_(places, places)], series.corr(), atol=1e-5)
    assert scan.coverage[places].min() > 0.5


def painted(series, labels, rng):
    """A scan of ABIDE's series, with noise, jitter, and a nod out of the field of view."""
    brain = ndimage.binary_dilation(labels > 0)
    values = series.reindex(columns=np.unique(labels), fill_value=0).to_numpy(np.float32)
    region = np.searchsorted(np.unique(labels), labels)
    volumes = np.zeros((*labels.shape, len(series)), np.int16, order="F")
    for time, row in enumerate(values):
        moved = ndimage.shift(row[region], rng.normal(0, 0.2 / 3, 3), order=1)  # 0.2 mm
        noise = rng.normal(0, values.std() / 2, brain.sum())
        volumes[brain, time] = np.rint(10_000 + moved[brain] + noise)
    volumes[:, :, labels.nonzero()[2].max() - 1 :, 40:43] = 0
    return volumes


def test_painted_images_give_abides_series_back_through_the_workflow(shared, tmp_path, rng):
    subjects = ["NYU_0050954", "NYU_0050956", "Pitt_0050004", "Pitt_0050006"]
    source = tmp_path / "source"
    (source / "Outputs/cpac/filt_noglobal/func_preproc").mkdir(parents=True)
    (source / "Resources").symlink_to(shared / "abide/Resources")
    table = pd.read_csv(shared / "abide" / PHENOTYPES, dtype=str)
    table[table["FILE_ID"].isin(subjects)].to_csv(source / PHENOTYPES, index=False)
    grid = shared / "atlases/Mask_ABIDE_85Percent_GM.nii.gz"
    labels = resample_to_img(source / ATLAS, grid, "nearest")
    expected = []
    for subject in subjects:
        series = pd.read_csv(shared / SERIES.format(subject=subject), sep="\t")
        series = series.rename(columns=lambda name: int(name[1:])).drop(columns=3455)
        path = source / file_name(subject, "cpac", "filt_noglobal", "func_preproc")
        volumes = painted(series, labels.get_fdata().astype(int), rng)
        nibabel.save(nibabel.Nifti1Image(volumes, labels.affine), path)
        expected.append(series.corr().to_numpy())

    abide = {"source": str(source), "input": "image", "min_site_size": 2, "formula": ""}
    snakemake(tmp_path, {"abide": abide}, "results/abide/cohort.tsv", cores=1)
    errors = np.load(tmp_path / "results/abide/work/matrices.npy") - lower(np.array(expected), True)
    # Jitter mixes neighbours, and noise stays in the smallest regions.
    assert np.sqrt(np.mean(errors**2, axis=1)).max() < 0.02
    assert np.abs(errors).max() < 0.1

    save(pd.DataFrame({"subject": ["a"], "site": "A", "path": path}), tmp_path / "t.tsv")
    named = {"atlas": source / ATLAS, "region_names": source / LABELS, "drop_regions": [3455]}
    names = pd.read_csv(source / LABELS, skiprows=2, header=None, index_col=0)[1]
    assert read_study(tmp_path / "t.tsv", **named).regions == names[series.columns].tolist()


def test_the_shipped_networks_are_what_their_script_computes(shared):
    (yeo,) = shared.glob("atlases/Yeo2011_7Networks*")
    script = runpy.run_path(str(ROOT / "benchmarks/ho_networks.py"))
    found = script["assign_networks"](
        read_atlas(shared / "abide/Resources/ho_roi_atlas.nii.gz"), read_atlas(yeo)
    )
    pd.testing.assert_frame_equal(
        found, read(ROOT / "slacc/datasets/ho_networks.tsv"), check_dtype=False
    )


def test_the_scorecard_has_the_papers_cohort_and_the_numbers_of_the_tables(results):
    page = (results / "report.html").read_text().partition('id="scorecard"')[2]
    page = page.partition("</details>")[0]
    rows = re.findall(r"<tr><th>(.*?)</th><td>(.*?)</td><td.*?>(.*?)</td>", page)
    assert "This cohort has the paper's size" in page
    assert [ours for _, _, ours in rows[:8]] == [theirs for _, theirs, _ in rows[:8]]
    ours = {label: ours for label, _, ours in rows}
    loadings = read(results / "tests/fisher-z/patterns.tsv").drop(columns="region").to_numpy()
    assert ours["Loadings that are zero"] == f"{(loadings == 0).mean():.1%}"
    p = read(results / "tests/fisher-z/mdmr.tsv").set_index(["method", "term"])["p"]
    assert ours["MDMR p of diagnosis, ComBat"] == f"{p['combat', 'diagnosis']:.4f}"
    figures = [ours for _, _, ours in rows if ours.endswith(".pdf")]
    assert [(results / name).is_file() for name in figures] == [True] * 4
