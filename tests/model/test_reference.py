"""The model against the authors' R package, and against dense textbook formulas."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal
from support import lower, reference_sample

from slacc import SLACC
from slacc.evaluation.paper import aligned
from slacc.harmonizing.estimator import estimator_of, state_of
from slacc.model.posterior import Parameters


@pytest.fixture(params=[True, False], ids=["with_diagonal", "without_diagonal"])
def case(request, reference):
    diagonal = request.param
    train, test = (reference_sample(reference, part, diagonal) for part in ("train", "test"))
    model = SLACC(3, include_diagonal=diagonal, center=False, harmonization="paper")
    expected = reference["with_diagonal" if diagonal else "without_diagonal"]
    return model.fit(**train.arguments), train, test, expected


def dense_moments(model, sample):
    """Section 2.3's mean and covariance for each subject, with every p x p matrix written out."""
    outer = np.einsum("vl,wl->lvw", model.patterns_, model.patterns_)
    products = lower(outer, model.include_diagonal).T
    for name, covariates in zip(sample.sites, sample.covariates.to_numpy(), strict=True):
        site = list(model.sites_).index(name)
        prior = model.coef_[site] + covariates @ model.coef_[len(model.sites_) :]
        cross = np.diag(model.latent_variances_[site]) @ products.T
        covariance = products @ cross + model.noise_variances_[site] * np.eye(len(products))
        yield prior, cross, products @ prior, covariance


def test_the_authors_parameters_give_the_authors_results(case):
    model, train, test, expected = case
    theirs = Parameters(*(np.array(expected[key]) for key in ("U", "B", "sigma2", "phi2")))
    model = estimator_of(replace(state_of(model), parameters=theirs))
    assert theirs.degrees_of_freedom == expected["df"]
    # The R package's parameters were recorded with a limited number of digits.
    assert_allclose(model.score(**train.arguments) * 75, expected["train_log_likelihood"], 0, 1e-6)
    assert_allclose(model.transform(**test.arguments), expected["test_harmonized"], 0, 1e-6)
    scores = model.latent_scores(**test.arguments, harmonized=True, shrunk=True)
    assert_allclose(scores, expected["test_harmonized_scores"], 0, 1e-6)


def test_our_fit_finds_the_same_zeros_and_as_high_a_likelihood(case):
    model, _, _, expected = case
    theirs = np.array(expected["U"])
    assert np.array_equal(aligned(state_of(model).parameters, theirs).patterns == 0, theirs == 0)
    assert model.log_likelihood_ > expected["train_log_likelihood"] - 0.5


def test_likelihood_and_scores_are_those_of_a_dense_multivariate_normal(case):
    model, _, test, _ = case
    densities, scores = [], []
    for y, (prior, cross, mean, cov) in zip(test.edges, dense_moments(model, test), strict=True):
        densities.append(multivariate_normal(mean, cov).logpdf(y))
        scores.append(prior + cross @ np.linalg.solve(cov, y - mean))
    assert_allclose(model.score(**test.arguments), np.mean(densities), 1e-10)
    assert_allclose(model.latent_scores(**test.arguments, shrunk=True), scores, 1e-8)


def test_bic_and_ebic_follow_their_definition(case):
    model, train, _, expected = case
    bic = -2 * 75 * model.score(**train.arguments) + np.log(75) * expected["df"]
    assert_allclose(model.bic(), bic)
    assert_allclose(model.bic(0.5), bic + np.log(train.edges.shape[1]) * expected["df"])


def test_a_tight_fit_is_a_stationary_point_of_the_likelihood(case):
    model, train, _, _ = case
    model.set_params(tol=1e-12).fit(**train.arguments)
    for name in ("patterns_", "coef_", "latent_variances_", "noise_variances_"):
        values = getattr(model, name)
        for index in zip(*np.nonzero(values), strict=True):
            original, sides = values[index], []
            for step in (1e-5, -1e-5):
                values[index] = original + step
                sides.append(model.score(**train.arguments))
            values[index] = original
            assert abs(sides[0] - sides[1]) / 2e-5 < 1e-3, (name, index)
