"""quality.tsv, the page of `slacc check`, and what the report says of each site."""

import html
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from browsing import assert_nothing_overflows, opened
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from planted import write_planted
from scipy.spatial.distance import pdist, squareform
from scipy.stats import spearmanr
from sklearn.metrics import roc_auc_score
from support import lower, read, save, square

from slacc import read_study
from slacc.checks.scans import ScanSummaries
from slacc.model.inputs import Inputs, Sample
from slacc.report.quality import Quality


def text_of(path):
    markup = re.sub(r"<style.*?</style>", " ", Path(path).read_text(), flags=re.DOTALL)
    return " ".join(html.unescape(re.sub("<[^>]+>", " ", markup)).split())


@pytest.fixture
def series(tmp_path, rng):
    """Sixty scans. One is short, one has lost a region's signal to noise, and one is only noise."""
    loadings = np.eye(4)[np.arange(20) % 4] + 0.4
    scans = [
        rng.normal(size=(150, 4)) @ (loadings + 0.1 * rng.normal(size=(20, 4))).T
        + rng.normal(size=(150, 20))
        for _ in range(60)
    ]
    scans[7] = scans[7][:25]
    scans[20][:, [3, 9]] = rng.normal(size=(150, 2))
    scans[41] = rng.normal(size=(150, 20))
    for row, scan in enumerate(scans):
        np.savetxt(tmp_path / f"{row}.txt", scan)
    table = pd.DataFrame({"subject": [f"p{row:02d}" for row in range(60)], "site": ["A", "B"] * 30})
    save(table.assign(path=[f"{row}.txt" for row in range(60)]), tmp_path / "subjects.tsv")
    return np.array([np.arctanh(lower(np.corrcoef(scan.T))) for scan in scans])


def test_the_table_describes_each_scan_and_ranks_the_planted_faults_first(slacc, series):
    printed = slacc("check subjects.tsv --out checked")
    assert re.search("series of subject 'p07' has few time points .as few as 25", printed)
    table = read("checked/quality.tsv").set_index("subject")
    assert set(table["distance"].nlargest(3).index) == {"p07", "p20", "p41"}
    assert_allclose(table["mean_connectivity"], series.mean(axis=1), atol=1e-4)
    assert table["time_points"].to_dict() == dict.fromkeys(table.index, 150) | {"p07": 25}
    nearest = (squareform(pdist(series)) + np.diag([np.inf] * 60)).argmin(axis=1)
    assert table["nearest_scan"].tolist() == table.index[nearest].tolist()
    deviations = series - series.mean(axis=0)
    units = deviations / np.linalg.norm(deviations, axis=1, keepdims=True)
    assert_allclose(table["nearest_similarity"], np.vecdot(units, units[nearest]), atol=1e-3)
    assert "p41 at B has a distance of" in text_of("checked/report.html")
    assert "'p07'" in slacc("check subjects.tsv --strict", fails=True)


def test_nothing_is_excluded_unasked_and_one_condition_excludes_with_a_record(slacc, series):
    slacc("harmonize subjects.tsv --out all --patterns 2")
    assert len(read("all/subjects.tsv")) == 60
    distances = read("all/quality.tsv").set_index("subject")["distance"]
    condition = f"distance<{distances.nlargest(4).iloc[2:].mean():.3f}"
    slacc(f"harmonize subjects.tsv --out some --patterns 2 --where {condition}")
    excluded = read("some/excluded.tsv")
    assert excluded["subject"].tolist() == ["p07", "p20", "p41"]
    assert excluded["reason"].str.contains(condition).all()
    assert_allclose(read("some/quality.tsv").set_index("subject")["distance"], distances)
    assert list(read_study("subjects.tsv", where="time_points>=100").excluded) == ["p07"]


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 999), st.floats(1e-3, 1e3), st.booleans())
def test_the_distance_depends_on_neither_the_unit_nor_any_order(seed, unit, has_missing):
    rng = np.random.default_rng(seed)
    matrices = square(rng.normal(size=28) + rng.normal(size=(12, 28)), 8)
    if has_missing:
        matrices[3, 2] = matrices[3, :, 2] = np.nan
    rows, regions = rng.permutation(12), rng.permutation(8)

    def distances(values):
        return ScanSummaries.of(Inputs.of(lower(values), None, None, False, None, True)).unlikeness

    moved = unit * matrices[rows][:, regions][:, :, regions]
    assert_allclose(distances(moved), distances(matrices)[rows])


def test_qcfc_is_the_partial_correlation_within_sites(rng):
    sites = np.repeat(["A", "B"], 40)
    table = pd.DataFrame({"age": rng.normal(size=80), "sex": rng.choice(["F", "M"], 80)})
    table["mean_fd"] = rng.gamma(4, 0.05, 80) + 0.1 * (sites == "A") - 0.02 * table["age"]
    regions = pd.DataFrame(rng.uniform(-60, 60, (8, 3)), columns=list("xyz"))
    lengths = lower(squareform(pdist(regions)))
    edges = rng.normal(size=(80, 28)) + np.outer(table["mean_fd"], 300 / lengths)
    found = Quality({"Raw": Sample(edges, sites, table)}, regions).qcfc["table"].loc["Raw"]
    fits = [
        smf.ols("y ~ mean_fd + age + sex + site", table.assign(y=y, site=sites)) for y in edges.T
    ]
    t, p = np.array(
        [(f.tvalues["mean_fd"], f.pvalues["mean_fd"]) for f in (m.fit() for m in fits)]
    ).T
    r = t / np.sqrt(t**2 + 75)
    expected = np.mean(p < 0.05), np.median(np.abs(r)), spearmanr(r, lengths)[0]
    assert_allclose(found[["significant", "median", "distance"]], expected)
    assert found["distance"] < -0.3


def test_an_unbalanced_diagnosis_is_a_note_and_an_unbalanced_age_is_advice(slacc, tmp_path):
    table, _ = write_planted(tmp_path)
    line = "harmonize subjects.tsv --out out --patterns 2 --formula group+age"
    assert "in their model" not in slacc(line)
    save(table.assign(age=table["age"] + 30 * (table["site"] == "A")), tmp_path / "subjects.tsv")
    assert "covariate 'age' is unbalanced across sites" in slacc(f"{line} --strict")
    ill = (table["site"] == "A") ^ (table.index % 10 == 0)
    save(table.assign(group=np.where(ill, "patient", "control")), tmp_path / "subjects.tsv")
    slacc(line)
    assert re.search("'group' is unbalanced.*need site", Path("out/warnings.txt").read_text())


def write_many_sites(folder, count, size):
    """One site's scanner is far off, and it loses a third of its scans to a missing region."""
    names = [
        f"University_Hospital_of_<b>Somewhere</b>_Prisma_Fit_3T_scanner_{k}" for k in range(count)
    ]
    table, z = write_planted(folder, n=count * size, sites=["one"])
    table["site"] = np.resize(names, len(table))
    rng = np.random.default_rng(0)
    table["mean_fd"] = rng.gamma(4, 0.04, len(table)).round(3)
    z += 0.3 * table[["mean_fd"]].to_numpy() - 0.05
    sizes = np.where(np.arange(count) == 2, 0.06, 0.02)[:, None]
    z += rng.normal(0, sizes, (count, z.shape[1]))[table.index % count]
    for row, edges in enumerate(z):
        matrix = square(np.tanh(edges), 12) + np.eye(12)
        if row % (3 * count) == 2:
            matrix[5] = matrix[:, 5] = np.nan
        np.save(folder / f"{row}.npy", matrix)
    save(table, folder / "subjects.tsv")
    return names


OPTIONS = "subjects.tsv --formula age --skip-incomplete --regions regions.tsv --jobs 1"


@pytest.mark.full
def test_the_report_names_the_worst_site_and_counts_its_losses(slacc, tmp_path):
    names = write_many_sites(tmp_path, 4, 45)
    slacc(f"harmonize {OPTIONS} --out out --report --patterns 3 --remove mean_fd")
    page = text_of("out/report.html")
    assert f"Before harmonization, {names[2]} differs most" in page
    assert "Of 180 scans, 15 were left out" in page
    assert f"The largest loss is 15 of 45 at {names[2]}. excluded.tsv lists them." in page
    for words in ("--missing keep", "skip_incomplete: true", "The model has 3 patterns"):
        assert words in page
    assert re.search("Is the site gone.{,80}than ComBat|not clearly different from ComBat", page)
    before, after = map(float, re.search(r"p < 0.05 ([\d.]+)% ([\d.]+)% 5.0%", page).groups())
    assert before > 50 > 5 > after
    assert not re.search(r"s\d{3}", page)


@pytest.mark.browser
def test_both_pages_fit_a_desktop_and_a_phone_with_many_long_names(slacc, tmp_path):
    names = write_many_sites(tmp_path, 25, 12)
    slacc(f"check {OPTIONS} --out checked")
    slacc(f"harmonize {OPTIONS} --out out --report --patterns 3")
    for folder, width in [(f, w) for f in ("checked", "out") for w in (1280, 375)]:
        with opened(tmp_path / folder / "report.html", width) as page:
            page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
            figure = page.locator("figure.sites").first
            assert sorted(figure.locator(".rows span").all_inner_texts()[1:]) == sorted(names)
            assert figure.locator("svg").first.bounding_box()["width"] > 180
            assert page.locator("b").count() == 0
            assert page.get_by_alt_text("against their length").is_visible()
            assert_nothing_overflows(page)


@pytest.mark.abide
def test_the_distance_ranks_the_scans_that_abides_raters_failed(slacc, shared, tmp_path):
    table = read(shared / "reference/abide-split.tsv")[["subject"]]
    rated = pd.read_csv(shared / "abide/Phenotypic_V1_0b_preprocessed1.csv", index_col="FILE_ID")
    rated = rated.loc[table["subject"]]
    save(table.assign(site=rated["SITE_ID"].to_numpy()), tmp_path / "subjects.tsv")
    pattern = shared / "abide/Outputs/cpac/filt_noglobal/rois_ho/{subject}_rois_ho.1D"
    slacc(f"check subjects.tsv --path-pattern {pattern} --drop-region 3455 --out checked --jobs 1")
    failed = (rated[["qc_rater_1", "qc_func_rater_2", "qc_func_rater_3"]] == "fail").any(axis=1)
    assert failed.sum() == 32
    assert roc_auc_score(failed, read("checked/quality.tsv")["distance"]) > 0.7
