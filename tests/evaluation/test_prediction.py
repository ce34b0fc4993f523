"""Prediction at left-out sites: what may reach a fit, what is found, and how it is scored."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from designs import correlation_study, count_study, without_regions
from numpy.testing import assert_allclose
from scipy.linalg import inv, logm, sqrtm
from sklearn.metrics import roc_auc_score
from support import lower, make_study, square

from slacc.evaluation.prediction import (
    Outcome,
    absolute_error,
    auc,
    correlation,
    predict_fold,
    score_predictions,
    site_groups,
    tangent_vectors,
    without_column,
)
from slacc.exceptions import InputError
from slacc.kinds import estimator_settings
from slacc.model.formula import parse
from slacc.model.options import ModelOptions


def packed(scans, size, diagonal=1.0):
    return replace(scans, edges=lower(square(scans.edges, size) + diagonal * np.eye(size), True))


def predicted(scans, representation="as-given", left_out="C", fit_on=None, **settings):
    """Predict age at one site, with a column for each set of features and method."""
    outcome = Outcome.of("age", scans.covariates["age"], scans.sites)
    template = ModelOptions(3, missing="keep", **estimator_settings(representation), **settings)
    fit_on = np.ones(len(scans.sites), bool) if fit_on is None else fit_on
    table = predict_fold(scans, outcome, scans.sites == left_out, template, representation, fit_on)
    return table.pivot_table("predicted", "row", ["features", "method"])


def with_ages(scans, chosen, ages):
    return replace(
        scans, covariates=scans.covariates.assign(age=scans.covariates["age"].mask(chosen, ages))
    )


@pytest.mark.parametrize(
    "settings", [{}, {"formula": "age * sex + I(age**2)"}, {"formula": "sex", "remove": "age"}]
)
def test_the_left_out_outcomes_change_no_prediction(study, rng, settings):
    scans = packed(study, 12)
    ages = np.where(rng.random(120) < 0.3, np.nan, rng.normal(50, 20, 120))
    found = predicted(scans, **settings)
    assert found.equals(predicted(with_ages(scans, scans.sites == "C", ages), **settings))
    assert found.equals(predicted(scans, formula="sex"))
    assert not found.equals(predicted(with_ages(scans, scans.sites == "A", ages), **settings))


def test_one_left_out_site_does_not_reach_the_raw_predictions_of_another():
    scans = packed(make_study(sites=4), 12)
    outcome = Outcome.of("age", scans.covariates["age"], scans.sites)

    def at_site_c(edges):
        sample, everyone = replace(scans, edges=edges), np.ones(120, bool)
        table = predict_fold(
            sample, outcome, scans.sites >= "C", ModelOptions(3), "as-given", everyone
        )
        return table.loc[scans.sites[table["row"]] == "C", "predicted"]

    changed = np.where((scans.sites == "D")[:, None], 3 * scans.edges + 1, scans.edges)
    assert_allclose(at_site_c(changed), at_site_c(scans.edges), 1e-9)


def test_a_travelling_subject_is_not_trained_on(study):
    # The first 10 participants at A are scanned at C too.
    subjects = np.where((np.arange(120) < 30) & (study.sites == "C"), -2, 0) + np.arange(120)
    scans = replace(packed(study, 12), subjects=subjects)
    at_home = (np.arange(120) < 30) & (study.sites == "A")
    assert_allclose(predicted(scans), predicted(scans.rows(~at_home)))
    with pytest.raises(InputError, match="No site is left to train on"):
        predicted(replace(scans, subjects=np.arange(120) // 3))


def test_harmonizing_removes_a_shift_that_misleads_the_raw_regression():
    study = make_study(n=240, site_effect=0)
    new = study.sites == "C"
    scans = packed(replace(study, edges=study.edges + np.outer(new, 30 * study.age_effect)), 12)
    ages = study.covariates["age"].to_numpy()[new]
    errors = predicted(scans)["edges"].sub(ages, axis=0).mean()
    assert errors["raw"] > 5
    assert errors[["combat", "slacc-pooled"]].abs().max() < 2


def test_sites_are_learned_only_from_the_scans_to_fit(study):
    scans, fit_on = packed(study, 12), np.arange(120) != 2
    other = replace(scans, edges=scans.edges + 5 * ~fit_on[:, None])
    found = [predicted(each, fit_on=fit_on).drop(2) for each in (scans, other)]
    assert_allclose(*found)


@pytest.mark.parametrize(
    "kind",
    ["spectral", "counts"]
    + [
        pytest.param(kind, marks=pytest.mark.full)
        for kind in ("fisher-z", "matrix-log", "covariance", "partial-correlation", "sparse")
    ],
)
def test_each_kind_of_value_predicts_from_one_training_site(kind, rng):
    if kind in ("counts", "sparse"):
        scans = count_study(n=180)
        gains = np.outer(scans.covariates["age"] / 40, np.ones(66))
        scans = packed(replace(scans, edges=np.round(scans.edges * gains)), 12, 0)
        scans = scans.rows(scans.sites != "A")
    else:
        scans = correlation_study(n=120, regions=12, lengths=(80, 120))
        gone = rng.random((120, 12)) < 0.01
        scans = packed(replace(scans, edges=without_regions(scans.edges, gone)), 12)
    found = predicted(scans, kind, left_out="B")
    has_tangent = kind in ("spectral", "fisher-z", "matrix-log", "covariance")
    assert found.shape == (60, 6 if has_tangent else 3)
    assert found.corrwith(scans.covariates["age"].reset_index(drop=True)).min() > 0.5


def test_tangent_vectors_follow_their_formula():
    edges, train = correlation_study(n=8, regions=8).edges, np.arange(8) < 5
    matrices = square(edges, 8) + 1.1 * np.eye(8)
    whitening = inv(sqrtm(matrices[train].mean(axis=0)))
    first, second = (logm(whitening @ matrix @ whitening) for matrix in matrices[6:])
    vectors = tangent_vectors(edges, train, covariances=False)
    assert 2 * vectors[6] @ vectors[7] == pytest.approx((first * second).sum(), rel=1e-5)


def test_every_term_that_reads_the_outcome_is_dropped():
    formula = "Age * C(`a b`) + bs(age, df=4) + {x + 1} + page + a.b:`c d` + I(x * age)"
    assert parse(without_column(formula, "age")) == parse("C(`a b`) + {x + 1} + page + a.b:`c d`")
    assert without_column("age", "age") == ""


def test_folds_hold_whole_sites_and_are_of_similar_size():
    sites = np.repeat(list("ABCDE"), [10, 60, 20, 30, 40])
    assert np.bincount(site_groups(sites, 2)).tolist() == [80, 80]
    assert pd.Series(site_groups(sites, 9)).groupby(sites).agg(set).tolist() == [
        {fold} for fold in (4, 0, 3, 2, 1)
    ]


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (list("abcabc"), "has 3 categories"),
        ([1, 1, 1, 2, 2, 2], "does not vary within any site"),
        ([np.nan] * 6, "does not vary within any site"),
    ],
)
def test_an_outcome_that_cannot_be_predicted_is_refused(values, message):
    with pytest.raises(InputError, match=f"'group' {message}"):
        Outcome.of("group", pd.Series(values), np.repeat(["A", "B"], 3))


def test_too_few_known_outcomes_name_the_fold(study):
    scans = with_ages(packed(study, 12), np.arange(120) > 8, np.nan)
    with pytest.raises(InputError, match=r"'age' with the site 'C' left out: 6 participants"):
        predicted(scans)


def test_weighted_scores_are_those_of_repeated_rows(rng):
    labels, values = rng.integers(2, size=40) * 1.0, rng.normal(size=40).round(1)
    counts = rng.integers(3, size=40)
    rows, weights = np.repeat(np.arange(40), counts), counts[None] * 1.0
    assert_allclose(auc(labels, values, weights), roc_auc_score(labels[rows], values[rows]))
    assert_allclose(
        correlation(labels, values, weights), np.corrcoef([labels[rows], values[rows]])[0, 1]
    )
    assert_allclose(absolute_error(labels, values, weights), np.abs(labels - values)[rows].mean())
    assert np.isnan([score(labels, values, weights * labels) for score in (auc, correlation)]).all()


def scored(rng, noises, repeats=1, sites=8):
    site = np.arange(20 * sites) % sites
    observed = rng.normal(size=len(site)) + site
    scans = pd.DataFrame({"subject": range(len(site)), "site": site, "fold": site % 2})
    columns = {
        ("edges", name): observed + noise * rng.normal(size=len(site))
        for name, noise in noises.items()
    }
    rows = np.repeat(np.arange(len(site)), repeats)
    scans = scans.assign(observed=observed).iloc[rows]
    return score_predictions(scans, pd.DataFrame(columns).iloc[rows], False, 200, 0)


def test_differences_get_verdicts_and_copies_of_a_scan_add_no_certainty():
    noises = {"raw": 1.0, "combat": 3.0, "ours": 0.3}
    once, thrice = (scored(np.random.default_rng(0), noises, repeats) for repeats in (1, 3))
    assert once["differences"]["verdict"].tolist() == ["worse", "better", "better"] * 2
    assert once["scores"]["value"][0] == pytest.approx(np.sqrt(0.5), abs=0.08)
    for name, table in once.items():
        pd.testing.assert_frame_equal(table, thrice[name])


@pytest.mark.full
@pytest.mark.parametrize("sites", [2, 8])
def test_equally_good_methods_are_rarely_told_apart(rng, sites):
    tables = [scored(rng, {"raw": 1, "ours": 1}, sites=sites)["differences"] for _ in range(100)]
    assert (pd.concat(tables)["verdict"] != "tie").mean() < 0.09  # 5%, and two standard errors
