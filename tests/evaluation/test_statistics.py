from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from sklearn.linear_model import RidgeClassifier
from sklearn.metrics import balanced_accuracy_score
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from sklearn.preprocessing import scale
from statsmodels.stats.anova import anova_lm
from support import make_study, reference_sample

from slacc.evaluation.baselines import fit_combat
from slacc.evaluation.statistics import (
    Hypotheses,
    centered_gram,
    covariate_p_values,
    mdmr_of_gram,
    mean_f,
    site_accuracy,
    site_offsets,
    standardized_gram,
    variance_f,
)
from slacc.inference.contrasts import contrasts
from slacc.inference.sandwich import Units
from slacc.model.design import Design
from slacc.model.splits import stratified_folds


@pytest.fixture
def train(reference):
    return reference_sample(reference, "train")


def hypotheses(sample, formula="age + sex"):
    return Hypotheses.of(sample.sites, sample.covariates, Design.learn(formula, sample.covariates))


def test_f_tests_match_r(train, reference):
    assert_allclose(mean_f(train.edges, train.sites), reference["train_tests"]["mean_F"])
    assert_allclose(variance_f(train.edges, train.sites), reference["train_tests"]["variance_F"])


def test_mdmr_matches_vegan(train, reference):
    expected = reference["train_tests"]["mdmr"]
    table = mdmr_of_gram(centered_gram(train.edges), hypotheses(train)).loc[expected["term"]]
    assert_allclose(table["pseudo_f"], expected["pseudo_F"])
    assert_allclose(table["r2"], expected["R2"])


def test_with_interactions_p_values_match_a_type_2_anova(study):
    table = study.covariates.assign(site=study.sites, y=study.edges[:, 0])
    expected = anova_lm(smf.ols("y ~ site + age * sex", table).fit(), typ=2)["PR(>F)"]
    found = covariate_p_values(study.edges, hypotheses(study, "age * sex"))
    for term in ("age", "sex", "age:sex"):
        assert found[term][0] == pytest.approx(expected[term])


def test_a_power_is_adjusted_for_in_the_evaluation_but_not_in_a_reported_effect(study):
    formula = "age + I(age**2)"
    table = study.covariates.assign(site=study.sites, y=study.edges[:, 0])
    with_power = smf.ols(f"y ~ site + {formula}", table).fit()
    found = covariate_p_values(study.edges, hypotheses(study, formula))
    assert found["age"][0] == pytest.approx(with_power.pvalues["age"])

    site = np.unique(study.sites, return_inverse=True)[1]
    person = np.arange(len(site))
    design = Design.learn(formula, study.covariates)
    age, _ = contrasts(design, study.covariates, Units(site, person, person))
    without_power = smf.ols("y ~ site + age", table).fit()
    assert age.model.estimate(study.edges).effect[0] == pytest.approx(without_power.params["age"])


def test_on_one_column_the_permutation_p_is_the_f_tests(study, rng):
    column, tests = rng.normal(size=(120, 1)), hypotheses(study)
    permuted, exact = (
        mdmr_of_gram(centered_gram(column), tests, 4000)["p"],
        covariate_p_values(column, tests),
    )
    assert_allclose(permuted[list(exact)], np.ravel(list(exact.values())), atol=0.03)
    assert mdmr_of_gram(centered_gram(study.edges), tests, 199).loc["site", "p"] == 1 / 200


@pytest.mark.parametrize("unit", [1, 1e-30])
def test_permuting_in_float32_gives_the_same_p_values(study, rng, monkeypatch, unit):
    gram, tests = centered_gram(unit * rng.normal(size=(120, 30))), hypotheses(study)
    found = mdmr_of_gram(gram, tests, 500)
    monkeypatch.setattr("slacc.evaluation.statistics.coarse", np.asarray)
    pd.testing.assert_frame_equal(found, mdmr_of_gram(gram, tests, 500))


def test_combat_matches_combatfamily_for_any_subset_of_sites(train, reference):
    harmonize = fit_combat(train, Design.learn(None, train.covariates))
    test, expected = (
        reference_sample(reference, "test"),
        np.array(reference["combat"]["test_harmonized"]),
    )
    assert_allclose(harmonize(test), expected, atol=1e-6)
    assert_allclose(harmonize(test.rows(test.sites == "B")), expected[test.sites == "B"], atol=1e-6)


def test_combat_leaves_the_global_random_state_alone(train):
    before = np.random.get_bit_generator().state
    fit_combat(train, Design.learn(None, train.covariates))
    np.testing.assert_equal(np.random.get_bit_generator().state, before)


def test_a_constant_edge_is_left_out_of_combat_and_the_tests(train):
    train = replace(train, edges=np.column_stack([train.edges, np.full(75, 0.1)]))
    assert (fit_combat(train, Design.learn(None, train.covariates))(train)[:, -1] == 0.1).all()
    assert np.isnan([test(train.edges, train.sites)[-1] for test in (mean_f, variance_f)]).all()


def test_site_accuracy_is_that_of_a_ridge_classifier_on_all_the_edges():
    study = make_study(n=60, site_effect=0.5)
    folds = PredefinedSplit(stratified_folds(study.sites, 5, 0))
    predicted = cross_val_predict(RidgeClassifier(), scale(study.edges), study.sites, cv=folds)
    expected = balanced_accuracy_score(study.sites, predicted)
    assert site_accuracy(
        standardized_gram(study.edges, study.sites), study.sites, 0
    ) == pytest.approx((expected, 1 / 3))


def test_a_sites_offset_is_its_planted_shift_whatever_its_size_and_covariates(rng):
    sites = np.repeat(["A", "B", "C", "D"], [200, 200, 3, 30])
    covariates = pd.DataFrame({"age": rng.normal(size=433) + 3 * (sites == "C")})
    values = rng.normal(size=(433, 4000)) * np.where(sites == "C", 1.3, 1)[:, None]
    values += covariates.to_numpy() + 0.5 * np.outer(sites == "D", rng.choice([-1, 1], 4000))
    tests = Hypotheses.of(sites, covariates, Design.learn("age", covariates))
    offsets = site_offsets(values, sites, tests).mean(axis=1)
    assert_allclose(
        offsets, [0, 0, 0, 0.25], atol=0.04
    )  # The small site's standard error is 0.015.
