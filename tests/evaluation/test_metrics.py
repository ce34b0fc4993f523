"""The strongest edges, the largest change, values out of range, and the Riemannian comparator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study
from numpy.testing import assert_allclose
from scipy.linalg import eigvalsh, inv, logm, sqrtm
from scipy.stats import f_oneway
from support import lower, make_study, square

from slacc import SLACC
from slacc.checking import holding
from slacc.evaluation.baselines import fit_riemann, riemannian_mean
from slacc.evaluation.compare import comparators
from slacc.evaluation.metrics import (
    apart_from_scans,
    count_out_of_range,
    paired_differences,
    written_metrics,
)
from slacc.evaluation.statistics import SiteEffect, variance_f
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.report.answer import Answer

NO_TERMS = Design.learn("", pd.DataFrame())


def evaluated(edges, raw, representation):
    return written_metrics(edges, raw, representation, Design.learn("age", raw.covariates), 0)


def anova(values, sites):
    return f_oneway(*(values[sites == name] for name in np.unique(sites)))[0]


def test_the_strongest_edges_and_the_scan_that_changed_most():
    raw = correlation_study(n=80)
    edges = 0.99 * raw.edges
    edges[17, 3] = 1.5
    found = evaluated(edges, raw, "spectral")
    strongest = np.argsort(raw.edges.mean(axis=0))[-6:]  # 2% of 276
    expected = np.median(anova(np.arctanh(edges[:, strongest]), raw.sites))
    assert found["strong_f"] == pytest.approx(expected)
    assert found["largest_change"] == found["largest_change:s017"] == 1.5 - raw.edges[17, 3]
    assert found["out_of_range"] == 1


def test_the_f_of_variances_is_compared_with_its_level_in_sites_of_that_size(rng):
    raw = replace(make_study(n=12, sites=4), edges=rng.normal(size=(12, 4950)))
    found = evaluated(raw.edges, raw, "as-given")
    assert found["variance_f"] == pytest.approx(found["null_variance_f"], rel=0.1)
    assert found["variance_f"] > 1.5 * found["null_f"]


def test_the_zeros_of_sparse_matrices_take_no_part_in_f(study, rng):
    present = rng.random((120, 66)) < np.where(study.sites == "A", 0.5, 0.95)[:, None]
    raw = replace(study, edges=rng.normal(0.45, 0.02, (120, 66)) * present)
    each = [anova(edge[edge != 0], raw.sites[edge != 0]) for edge in raw.edges.T]
    assert evaluated(raw.edges, raw, "sparse")["mean_f"] == pytest.approx(np.median(each))
    assert site_effect_of(raw, None, "sparse").table().iloc[0, 0] == pytest.approx(np.median(each))


@pytest.mark.parametrize(
    ("representation", "edges", "count"),
    [
        ("partial-correlation", [1.2, -1, -1.1], 2),
        ("counts", [-1, 0, np.nan], 1),
        ("sparse", [-2, 0.1, -2], 2),
        ("covariance", [1, 2, 1], 1),
        ("covariance", [4, 2, 1], 0),
        ("as-given", [9, -9, 0], 0),
    ],
)
def test_each_kind_has_its_range(representation, edges, count):
    raw = np.array([[1.0, 0, -1]])
    assert count_out_of_range(np.array([edges], float), raw, representation) == count


def test_covariances_are_compared_and_evaluated_with_their_diagonal():
    scans = correlation_study(n=80, lengths=(40, 40))
    matrices = square(scans.edges, 24) + np.eye(24)
    gains = np.where(scans.sites == "A", 1, 4) * np.random.default_rng(0).uniform(0.8, 1.2, 80)
    raw = replace(scans, edges=lower(matrices, True) * gains[:, None])
    methods = comparators(raw, "covariance", Design.learn("age", raw.covariates))
    found = {name: evaluated(method(raw), raw, "covariance") for name, method in methods.items()}
    assert found["raw"]["diagonal_f"] == pytest.approx(anova(gains, raw.sites))
    assert found["riemann"]["diagonal_f"] < found["raw"]["diagonal_f"] / 50
    assert found["raw"]["out_of_range"] == found["riemann"]["out_of_range"] == 0


def test_the_report_takes_the_worst_split():
    rows = [
        ("spectral", method, split, f"written_{metric}", value)
        for method in ("combat", "slacc-pooled")
        for split, (scan, change) in enumerate({"a": 0.2, "b:c": 0.7, "d": 0.4}.items())
        for metric, value in {f"largest_change:{scan}": change, "largest_change": change}.items()
    ]
    summary = pd.DataFrame(rows, columns=["representation", "method", "split", "metric", "value"])
    summary, changes = apart_from_scans(summary)
    assert set(summary["metric"]) == {"written_largest_change"}
    assert changes.loc[changes["largest_change"].idxmax(), "subject"] == "b:c"
    answer = Answer(summary, paired_differences(summary), "spectral", 0.3)
    assert answer.worst("spectral", "largest_change") == 0.7


def geodesic_midpoint(first, second):
    return first @ sqrtm(inv(first) @ second)


def test_the_riemannian_mean_solves_its_equation():
    matrices = square(correlation_study(n=12).edges, 24) + 1.1 * np.eye(24)
    of_two = riemannian_mean(lower(matrices[:2], True), np.ones(2), 1e-9)
    assert_allclose(of_two, geodesic_midpoint(*matrices[:2]), atol=1e-7)
    weights = np.arange(1.0, 13)
    whitening = inv(sqrtm(riemannian_mean(lower(matrices, True), weights, 1e-9)))
    logarithms = [logm(whitening @ matrix @ whitening) for matrix in matrices]
    assert_allclose(np.average(logarithms, axis=0, weights=weights), 0, atol=1e-7)


@pytest.mark.parametrize(("gain", "decomposed"), [(1, False), (1000, True)])
def test_the_riemannian_mean_is_found_to_a_tenth_of_its_standard_error(
    monkeypatch, gain, decomposed
):
    """Inverses are enough for the first step, unless one scan is far from the others."""
    matrices = square(correlation_study(n=20).edges, 24) + 1.1 * np.eye(24)
    matrices[7] *= gain
    exact = riemannian_mean(lower(matrices, True), np.ones(20), 1e-9)
    if not decomposed:
        monkeypatch.delattr("slacc.evaluation.baselines._mean_logarithm")
    found = riemannian_mean(lower(matrices, True), np.ones(20), 1.5)
    error, *spreads = (np.sum(np.log(eigvalsh(each, exact)) ** 2) for each in [found, *matrices])
    assert error < 0.1**2 * np.mean(spreads) / 20


def test_recentring_follows_its_formula():
    scans = correlation_study(n=8, lengths=(30, 90))
    offset = 0.1 * np.eye(24)
    matrices = square(scans.edges, 24) + np.eye(24) + offset
    means = [geodesic_midpoint(matrices[site], matrices[site + 2]) for site in (0, 1)]
    move = sqrtm(geodesic_midpoint(*means)) @ inv(sqrtm(means[1]))
    moved = move @ (matrices[5] - offset) @ move.T
    expected = lower(moved / np.sqrt(np.outer(moved.diagonal(), moved.diagonal())))
    harmonize = fit_riemann(scans.rows(np.arange(8) < 4), tolerance=1e-9)
    assert_allclose(harmonize(scans)[5], expected, atol=1e-6)


def test_recentring_removes_a_gain_from_covariances():
    matrices = square(correlation_study(n=6).edges, 24) + np.eye(24)
    edges = lower(np.vstack([1e4 * matrices, 9e4 * matrices]), True)
    scans = Sample(edges, np.repeat(["A", "B"], 6), pd.DataFrame(index=range(12)))
    harmonized = fit_riemann(scans, covariances=True, tolerance=1e-6)(scans)
    assert_allclose(harmonized, np.tile(3e4 * lower(matrices, True), (2, 1)), atol=0.1)


def site_effect_of(raw, harmonized, representation="as-given"):
    site_effect = SiteEffect(replace(raw, edges=lower(square(raw.edges, 12), True)), representation)
    for matrix in () if harmonized is None else square(harmonized, 12):
        site_effect.add(matrix)
    return site_effect


def test_a_site_statistic_that_rose_is_a_caution():
    raw = make_study(n=300, site_effect=0)
    raw.edges[:, :5] += 3
    first = (raw.sites == "A")[:, None]
    shifted = raw.edges + 0.8 * first * (np.arange(66) < 5)
    (caution,) = site_effect_of(raw, shifted).cautions(NO_TERMS)
    assert "raised the F of the strongest edges" in caution
    spread = raw.edges + 0.5 * first * (raw.edges - raw.edges.mean(axis=0))
    (caution,) = site_effect_of(raw, spread).cautions(NO_TERMS)
    assert "raised the F of site variances" in caution


def test_a_rise_within_the_noise_is_no_caution(rng):
    for seed in range(20):
        raw = make_study(site_effect=0, seed=seed)
        assert not any(
            site_effect_of(raw, raw.edges + rng.normal(0, 0.2, raw.edges.shape)).cautions(NO_TERMS)
        )


def test_a_covariate_that_the_site_effect_hid_is_no_stop(rng):
    raw = make_study(n=300, site_effect=0)
    older = 15 * (raw.sites == "A")
    raw = replace(raw, covariates=raw.covariates.assign(age=rng.normal(30 + older, 8)))
    right = raw.edges + np.outer(raw.covariates["age"], np.full(66, 0.05))
    raw = replace(raw, edges=right - 0.05 * older[:, None])
    with holding():
        harmonized = SLACC(3, formula="age").fit_transform(**raw.arguments)
    design = Design.learn("age", raw.covariates)
    assert any(site_effect_of(raw, harmonized).cautions(NO_TERMS))
    assert not any(site_effect_of(raw, harmonized).cautions(design))
    (stop, *_) = site_effect_of(raw, raw.edges - 0.1 * older[:, None]).cautions(design)
    assert stop.cause == "result"


def test_a_trifling_rise_in_a_large_study_is_no_stop(rng):
    sites = np.resize(["A", "B"], 10_000)
    raw = Sample(rng.normal(size=(10_000, 66)), sites, pd.DataFrame(index=range(10_000)))
    site_effect = site_effect_of(raw, raw.edges + 0.1 * (sites == "A")[:, None])
    assert site_effect.table().loc["F of site means", "harmonized"] > 20
    assert not any(site_effect.cautions(NO_TERMS))


def test_two_participants_a_site_have_no_f_of_variances():
    raw = make_study(n=16, sites=8)
    assert np.isnan(variance_f(raw.edges, raw.sites)).all()
    site_effect = site_effect_of(raw, raw.edges / 2)
    assert site_effect.table()["harmonized"].isna().tolist() == [False, True, False]
    assert not any(site_effect.cautions(NO_TERMS))
