import json
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study, count_study, repeated_study, without_regions
from numpy.testing import assert_allclose, assert_equal
from scipy.sparse.csgraph import shortest_path
from scipy.stats import f_oneway, levene
from support import lower, reference_sample, square

from slacc.checking import flag
from slacc.connectivity.edges import Layout
from slacc.evaluation.baselines import fit_combat, fit_covbat, regularized
from slacc.evaluation.compare import Methods, compare, evaluate_split
from slacc.evaluation.metrics import discriminability, network_measures, paired_differences
from slacc.evaluation.statistics import mean_f, variance_f
from slacc.kinds import estimator_settings
from slacc.model.design import Design
from slacc.model.inputs import Sample
from slacc.model.options import ModelOptions
from slacc.model.splits import Split, at_most


def test_covbat_gives_its_authors_results(reference):
    expected = json.loads((Path(__file__).parents[1] / "fixtures/covbat.json").read_text())
    train = reference_sample(reference, "train")
    design = Design.learn("age + sex", train.covariates)
    combat = fit_combat(train, design)
    covbat = fit_covbat(train, combat)
    assert_allclose(covbat(train)[:: expected["every"]], expected["harmonized"], 0, 1e-4)
    assert np.abs(covbat(train) - combat(train)).max() > 0.05
    assert_allclose(covbat(train.rows(np.arange(75) == 9))[0], covbat(train)[9])


def test_network_measures_follow_their_definitions():
    matrix = square(correlation_study(n=4).edges[3], 24) + np.eye(24)
    both = np.array([matrix / 2 + np.eye(24) / 2, matrix])
    found = pd.DataFrame(network_measures(lower(both), np.linalg.eigvalsh(both))).iloc[1]
    linked = (matrix >= np.quantile(lower(matrix), 0.85)) & ~np.eye(24, dtype=bool)
    paths = [(a, b, c) for a, b in np.argwhere(linked) for c in np.flatnonzero(linked[b]) if c != a]
    assert found["transitivity"] == pytest.approx(np.mean([linked[a, c] for a, _, c in paths]))
    assert found["efficiency"] == pytest.approx(np.mean(1 / lower(shortest_path(linked))))
    weights = np.cbrt(matrix.clip(0)) - np.eye(24)
    assert found["weighted_triangles"] == pytest.approx(np.trace(weights @ weights @ weights) / 6)
    assert found["participation_ratio"] == pytest.approx(24**2 / (matrix**2).sum())


def test_f_statistics_leave_out_what_is_missing(study, rng):
    edges = np.where(rng.random(study.edges.shape) < 0.2, np.nan, study.edges)
    edges[study.sites == "A", 1] = np.nan
    for column in (0, 1):
        groups = [edges[study.sites == name, column] for name in "ABC"[column:]]
        groups = [group[~np.isnan(group)] for group in groups]
        assert mean_f(edges, study.sites)[column] == pytest.approx(f_oneway(*groups)[0])
        expected = levene(*groups, center="mean")[0]
        assert variance_f(edges, study.sites)[column] == pytest.approx(expected)


def test_discriminability_on_a_line():
    places = np.array([[0.0], [1], [1.5], [9]])
    scans = Sample(places, np.full(4, "A"), pd.DataFrame(), subjects=np.array(list("aabb")))
    assert discriminability(scans) == pytest.approx((1 + 0.5 + 0 + 1) / 4)


@pytest.mark.parametrize(("gap", "verdict"), [(-1, "lower"), (0.1, "tie"), (1, "higher")])
def test_a_difference_within_its_uncertainty_is_a_tie(gap, verdict):
    ours = pd.DataFrame(
        {"method": "ours", "split": range(40), "value": gap + np.resize([-0.2, 0.2], 40)}
    )
    summary = pd.concat([ours, ours.assign(method="combat", value=0)]).assign(
        representation="r", metric="m"
    )
    assert paired_differences(summary)["verdict"].item() == verdict


def evaluated(scans, *representations, size, diagonal=1):
    packed = replace(scans, edges=lower(square(scans.edges, size) + diagonal * np.eye(size), True))
    templates = {
        name: ModelOptions(4, missing="keep", **estimator_settings(name))
        for name in representations
    }
    table, _ = evaluate_split(Split(0, 0.4, 0), packed, {}, templates, False)
    table = table[table["metric"].str.startswith("written_")].drop(columns="split")
    return (
        table.assign(metric=table["metric"].str.removeprefix("written_"))
        .set_index(list(table)[:3])["value"]
        .sort_index()
    )


@pytest.mark.full
def test_every_output_is_evaluated_as_written_even_with_missing_regions(rng):
    scans = correlation_study(n=240)
    scans = replace(scans, edges=without_regions(scans.edges, rng.random((240, 24)) < 0.02))
    value = evaluated(scans, "fisher-z", "matrix-log", "spectral", size=24)
    ours = value.xs("slacc-pooled", level="method").unstack()
    assert (ours["mean_f"] < value["spectral", "raw", "mean_f"] / 1.5).all()
    assert ours["least_eigenvalue"].gt(-1e-9).tolist() == [False, True, True]
    assert ours["spectrum_accuracy"].idxmin() == "spectral"
    assert_equal(value["fisher-z", "covbat"].to_numpy(), value["spectral", "covbat"].to_numpy())


@pytest.mark.parametrize(("large_from", "tolerance"), [(2**20, 1e-9), (0, 0.01)])
def test_sharing_a_splits_fit_changes_no_metric(monkeypatch, large_from, tolerance):
    """A large study's shared fit is in float32, which may move a metric in its third digit."""
    scans = correlation_study(n=240)
    packed = replace(scans, edges=lower(square(scans.edges, 24) + np.eye(24), True))
    modelled = replace(scans, edges=np.arctanh(scans.edges))
    split, options = Split(0, 0.4, 0), ModelOptions(4, **estimator_settings("spectral"))
    held_out = split.held_out(modelled)
    methods = Methods.fit(options, modelled.rows(~held_out))
    alone = compare(methods.harmonizers, methods.design, modelled.rows(held_out), split.draw)
    written, _ = evaluate_split(split, packed, {}, {"spectral": options}, False)
    monkeypatch.setattr("slacc.harmonizing.harmonizer.LARGE_FIT", large_from)
    shared, _ = evaluate_split(split, packed, {"fisher-z": modelled}, {"spectral": options}, False)
    values = shared.set_index(["representation", "method", "metric"])["value"]
    expected = pd.DataFrame(alone).T.stack()
    assert values["fisher-z"].index.tolist() == expected.index.tolist()
    assert_allclose(values["fisher-z"], expected, tolerance, tolerance)
    assert_allclose(values["spectral"], written["value"], tolerance, tolerance)


def test_counts_and_repeated_scans_have_metrics_of_their_own():
    value = evaluated(count_study(), "counts", size=12, diagonal=0)["counts"]
    assert value["combat", "zeros_filled"] > 0.5
    assert value["slacc-pooled", "zeros_filled"] == value["slacc-pooled", "negative_share"] == 0
    person = np.repeat(np.arange(90), 4)
    value = evaluated(repeated_study(person, person % 3)[0], "as-given", size=16)["as-given"]
    assert value["raw", "discriminability"] > 0.9
    assert value["raw", "site_accuracy"] < 0.55  # a person's other scans would give them away
    assert value["raw", "mean_f"] < 1.2


def test_a_split_gives_no_stop_and_no_note(study, monkeypatch):
    monkeypatch.setattr("slacc.checks.kinds.of_result", lambda *_: flag("result", "!") or [])
    packed = replace(study, edges=lower(square(study.edges, 12), True))
    model = ModelOptions(3, max_iter=1)
    with warnings.catch_warnings(action="error"):
        spaces, templates = {"as-given": study}, {"as-given": model}
        _, (fit,) = evaluate_split(Split(0, 0.3, 0), packed, spaces, templates, False)
    assert not fit["converged"]


def test_a_large_study_is_cut_down_within_each_site(study):
    among = np.arange(120) < 90
    part = at_most(study, 30 * 66, among, 0)
    assert not (part & ~among).any()
    assert np.unique(study.sites[part], return_counts=True)[1].tolist() == [10, 10, 10]
    assert_equal(at_most(study, 10**9, among, 0, scans=30), part)


@pytest.mark.parametrize("unit", [1, 1e-10])
def test_an_indefinite_covariance_is_made_positive_definite_in_any_unit(unit):
    edges = unit * np.array([1, 0.9, 1, 0.9, -0.9, 1])
    (matrix,) = regularized([edges], edges, Layout(3, diagonal=True))
    assert np.linalg.eigvalsh(matrix)[0] == pytest.approx(0.1 * unit, abs=0, rel=1e-9)
