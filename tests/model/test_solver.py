import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from sklearn.exceptions import ConvergenceWarning
from support import lower, make_study

from slacc import SLACC, simulate
from slacc.connectivity.edges import Layout
from slacc.evaluation.paper import aligned
from slacc.harmonizing.estimator import state_of
from slacc.model.data import Observations
from slacc.model.m_step import PatternLoss, admm


def random_loss(seed, diagonal, size=6, count=2, n=30):
    """A PatternLoss, the same loss written out subject by subject, and the true U."""
    rng, layout = np.random.default_rng(seed), Layout(size, diagonal)
    truth = rng.normal(size=(size, count)) * (rng.random((size, count)) < 0.7) / 2
    scores, site = rng.normal(size=(n, count)), np.arange(n) % 2
    edges = scores @ layout.outer(truth).T + rng.normal(0, 0.1, (n, layout.n_edges))
    roots = rng.normal(0, 0.1, (2, count, count))
    covariances, noise = roots @ roots.mT, np.array([0.5, 2.0])
    data = Observations(edges, np.zeros(layout.n_edges), layout, site, 2, np.empty((n, 0)))

    def dense(patterns):
        products = lower(np.einsum("vl,wl->lvw", patterns, patterns), diagonal)
        errors = ((edges - scores @ products) ** 2).sum(axis=1)
        errors += np.einsum("ikl,kp,lp->i", covariances, products, products)[site]
        return (errors / noise[site]).sum() / 2

    return PatternLoss.of(data, data, scores, covariances, noise), dense, truth


@given(st.integers(0, 999), st.booleans(), st.floats(-2, 2))
def test_the_loss_along_a_line_is_the_expected_squared_error(seed, diagonal, length):
    loss, dense, _ = random_loss(seed, diagonal)
    start, direction = np.random.default_rng(seed).normal(size=(2, 6, 2))
    quartic = loss.along(start, direction, (loss.pull(start), loss.pull(direction)))
    change = dense(start + length * direction) - dense(start)
    assert_allclose(np.polyval(quartic, length), change, 1e-8, 1e-8)
    assert_allclose(np.vdot(loss.gradient(start, loss.pull(start)), direction), quartic[-2], 1e-8)


@pytest.mark.parametrize("diagonal", [True, False])
def test_admm_reaches_the_minimum_that_a_general_optimizer_finds(diagonal):
    loss, dense, truth = random_loss(1, diagonal)
    penalty, tau = 0.2, 0.1
    weights = (penalty / 2 / tau * (np.abs(truth) <= tau)).ravel()

    def split_objective(parts):  # U = plus - minus, both positive, makes the lasso smooth
        plus, minus = parts.reshape(2, -1)
        return dense((plus - minus).reshape(truth.shape)) + weights @ (plus + minus)

    start = np.maximum([truth.ravel(), -truth.ravel()], 0).ravel()
    best = minimize(split_objective, start, bounds=[(0, None)] * len(start), tol=1e-14).x
    expected = np.subtract(*best.reshape(2, *truth.shape))
    found = admm(loss, truth, penalty, tau, steps=2000)
    assert_allclose(found, expected, atol=3e-5)  # The optimizer uses finite differences.
    assert (found == 0).any()


@pytest.mark.parametrize("init", ["hosvd", "cp", "random"])
def test_planted_patterns_and_effects_are_recovered(init):
    study = make_study(outside=0)
    model = SLACC(3, formula="age", init=init, random_state=0).fit(**study.arguments)
    fit = aligned(state_of(model).parameters, study.patterns)
    assert np.array_equal(fit.patterns != 0, study.patterns != 0)
    assert_allclose(fit.patterns, study.patterns, atol=0.06)
    assert_allclose(fit.coef[-1], [0.2, -0.1, 0], atol=0.07)


def test_the_simulators_parameters_are_recovered():
    drawn = simulate(1500, scenario=2, random_state=0)
    model = SLACC(5, include_diagonal=True, center=False, harmonization="paper")
    model.fit(drawn.connectomes, sites=drawn.sites, covariates=drawn.covariates)
    fit = aligned(state_of(model).parameters, drawn.patterns)
    assert ((fit.patterns - drawn.patterns) ** 2).sum() < 0.05
    assert_allclose(fit.coef, drawn.coef, atol=0.3)
    assert_allclose(fit.latent_variances, drawn.latent_variances, 0.15, 0.4)
    assert_allclose(fit.noise_variances, drawn.noise_variances, 0.01)


@given(st.integers(0, 999), st.integers(1, 11), st.integers(1, 3), st.booleans())
def test_any_fit_meets_theorem_1_and_never_worsens_once_the_support_is_set(
    seed, count, sites, threshold
):
    study = make_study(n=30, sites=sites, seed=seed)
    model = SLACC(count, threshold=threshold, max_iter=3000).fit(**study.arguments)
    patterns = model.patterns_
    assert_allclose(np.linalg.norm(patterns, axis=0), 1)
    assert all(column[column != 0][0] > 0 for column in patterns.T)
    assert (np.diff(model.latent_variances_[0]) <= 0).all()
    assert (model.latent_variances_ > 0).all()
    assert len(model.objective_) == model.n_iter_
    model.set_params(init=np.eye(12, count) + 0.1).fit(**study.arguments)  # a search of 15 steps
    assert (np.diff(model.objective_[14:]) <= 0).all()
    assert np.isfinite(model.transform(**study.arguments)).all()


def test_no_penalty_gives_dense_patterns_and_a_higher_likelihood(study):
    sparse, dense = (SLACC(3, penalty=p).fit(**study.arguments) for p in (None, 0))
    assert (dense.patterns_ != 0).all()
    assert dense.log_likelihood_ > sparse.log_likelihood_


def test_the_objective_as_written_charges_the_truncated_lasso(study):
    model = SLACC(3, threshold=False, penalty=40, tau=0.1).fit(**study.arguments)
    charge = 40 / 2 * np.minimum(np.abs(model.patterns_) / 0.1, 1).sum()
    assert_allclose(model.objective_[-1], charge - model.log_likelihood_)
    assert (model.patterns_ == 0).mean() > 0.4


@pytest.mark.parametrize(
    "settings", [{"tau": 5}, {"penalty": 1e9, "tau": 1, "threshold": False}, {}]
)
def test_patterns_that_die_do_no_harm(rng, settings):
    noise = rng.normal(size=(40, 45))
    model = SLACC(6, **settings).fit(noise, sites=np.arange(40) % 2)
    assert (np.count_nonzero(model.patterns_, axis=0) >= 2).all()
    assert np.isfinite(model.transform(noise, sites=np.arange(40) % 2)).all()


def test_more_patterns_than_noise_free_data_hold(study, rng):
    exact = rng.normal(size=(50, 3)) @ Layout(12).outer(study.patterns).T
    assert_allclose(
        SLACC(5, max_iter=5000).fit_transform(exact, sites=["A"] * 50), exact, atol=1e-8
    )


@pytest.mark.parametrize("max_iter", [1, 16, 18])
def test_stopping_early_warns_and_still_gives_the_patterns_asked_for(study, max_iter):
    with pytest.warns(ConvergenceWarning, match="max_iter"):
        model = SLACC(3, max_iter=max_iter, tol=0).fit(**study.arguments)
    assert (model.converged_, model.n_iter_, model.patterns_.shape) == (False, max_iter, (12, 3))


def test_progress_is_shown_only_on_request(study, capsys):
    SLACC(3).fit(**study.arguments)
    assert capsys.readouterr().err == ""
    model = SLACC(11, verbose=True).fit(**study.arguments)
    assert f"iteration {model.n_iter_}" in capsys.readouterr().err
