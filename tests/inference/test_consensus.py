import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import FORMULA, lower, modelled, square

from slacc import SLACC, associations, compare_n_patterns, consensus_patterns, simulate
from slacc.harmonizing.estimator import options_of
from slacc.inference import consensus
from slacc.inference.consensus import (
    combine_resamples,
    recurring,
    refit,
    resample_patterns,
    subsample,
)
from slacc.model.options import ModelOptions


def best_cosines(truth, found):
    return np.abs(truth.T @ found).max(axis=1)


@pytest.mark.full
def test_the_true_patterns_recur_and_the_spare_ones_do_not():
    study = simulate(300, random_state=0)
    stable = consensus_patterns(SLACC(10), study.connectomes, sites=study.sites)
    assert stable.method == "refit"
    assert stable.patterns.shape == stable.selection.shape == (50, 5)
    assert best_cosines(study.patterns, stable.patterns).min() > 0.97
    np.testing.assert_allclose(np.linalg.norm(stable.patterns, axis=0), 1)
    assert (np.diff([1, *stable.stability, 0]) <= 0).all()
    support = study.patterns[:, np.abs(study.patterns.T @ stable.patterns).argmax(axis=0)] != 0
    assert stable.selection[support].mean() > 0.9 > 0.1 > stable.selection[~support].mean()


def test_the_rotation_finds_networks_under_a_brain_wide_mode(rng):
    networks = np.kron(np.eye(4), np.ones((6, 1))) / np.sqrt(6)
    truth = np.column_stack([np.full(24, 24**-0.5), networks])
    scores = rng.normal(0, [8, 4, 4, 3, 3], (150, 5))
    edges = rng.normal(lower(np.einsum("nl,vl,wl->nvw", scores, truth, truth)), 0.1)
    stable = consensus_patterns(SLACC(5), edges, method="rotation")
    assert len(stable.stability) == 5
    assert best_cosines(truth, stable.patterns).min() > 0.9


def test_the_rotation_keeps_opposite_signs_and_ignores_a_few_wild_scans(rng):
    truth = np.kron(np.eye(4), np.array([[1, 1, 1, 1, -1, -1]]).T) / np.sqrt(6)
    scores = rng.normal(0, [5, 4, 4, 3], (300, 4))
    edges = rng.normal(lower(np.einsum("nl,vl,wl->nvw", scores, truth, truth)), 0.1)
    edges[:3] = rng.normal(0, 10, (3, 276))
    stable = consensus_patterns(SLACC(5), edges, method="rotation")
    assert best_cosines(truth, stable.patterns).min() > 0.97


def test_nothing_recurs_in_noise_though_some_regions_are_noisier(rng):
    spreads = np.exp(rng.normal(0, 0.3, 40))
    edges = rng.normal(size=(80, 780)) * lower(np.outer(spreads, spreads))
    stable = consensus_patterns(SLACC(8), edges, method="rotation")
    assert (stable.patterns.shape, stable.stability.shape) == ((40, 0), (0,))


@given(st.integers(0, 999))
def test_the_order_and_signs_within_a_fit_do_not_matter(seed):
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(30, 30)))[0]
    fits = [axes[:, [0, 1 if k < 4 else 10 + k, 2 if k < 2 else 20 + k]] for k in range(6)]
    found = recurring([rng.permutation(fit, axis=1) * rng.choice([-1, 1], 3) for fit in fits])
    assert list(found.stability) == [1, 4 / 6]  # The third is in only a third of the fits.
    np.testing.assert_allclose(np.abs(found.patterns.T @ axes[:, :2]), np.eye(2), atol=1e-12)


@pytest.mark.full
def test_separate_jobs_give_the_same_consensus(study):
    model = SLACC(3, init="random")
    inputs = modelled(model, **study.arguments)
    jobs = [resample_patterns(options_of(model), inputs, number, 5) for number in (2, 1, 0)][::-1]
    together = consensus_patterns(model, **study.arguments, n_resamples=3, random_state=5, n_jobs=2)
    np.testing.assert_allclose(combine_resamples(jobs, inputs.layout).patterns, together.patterns)


@pytest.mark.parametrize(("rotated", "refits"), [(7, 12), (8, 3)])
def test_refits_end_early_if_the_rotation_is_far_ahead(monkeypatch, study, rng, rotated, refits):
    """Two refitted patterns recur, which count as 2.5. Separate jobs must choose alike."""
    axes = np.linalg.qr(rng.normal(size=(12, 12)))[0]
    fitted = []
    monkeypatch.setattr(consensus, "_rotated_axes", lambda *_: axes[:, :rotated])
    monkeypatch.setattr(consensus, "refit", lambda *_: fitted.append(1) or axes[:, -2:])
    found = consensus_patterns(SLACC(3), **study.arguments)
    assert (len(fitted), found.method, list(found.stability)) == (refits, "rotation", [1] * rotated)
    first, later = ({"rotation": axes[:, :rotated], "refit": axes[:, :k]} for k in (2, 12))
    apart = combine_resamples([first] * 3 + [later] * 9, study.inputs().layout)
    assert apart.method == ("rotation" if refits == 3 else "refit")


def test_one_participants_own_pattern_is_not_stable(study):
    own = np.resize([1, -1], 12) / np.sqrt(12)
    edges = study.edges + 100 * np.outer(np.arange(120) == 7, lower(np.outer(own, own)))
    inputs = modelled(SLACC(4), **study.but(edges=edges))
    fits = [resample_patterns(ModelOptions(4), inputs, k, 0, "refit")["refit"] for k in range(6)]
    assert np.abs(own @ refit(ModelOptions(4), inputs, 0)).max() > 0.9
    assert np.abs(own @ recurring(fits).patterns).max() < 0.9


def test_halves_are_disjoint_and_keep_a_persons_scans_together(study):
    inputs = modelled(SLACC(3), **study.arguments, subjects=np.arange(120) % 60)
    first, second = (subsample(inputs, 2, number, 0) for number in (2, 3))
    assert not set(first.subjects) & set(second.subjects)
    assert list(np.unique(first.sites, return_counts=True)[1]) == [20, 20, 20]


@pytest.mark.parametrize("sites", [np.arange(120) // 2, np.arange(120) < 2])
def test_tiny_sites_and_rare_categories_are_no_obstacle(study, sites):
    covariates = study.covariates.assign(sex=["M"] + ["F"] * 119)
    data = study.but(sites=sites, covariates=covariates)
    stable = consensus_patterns(SLACC(3, formula=FORMULA), **data, n_resamples=3)
    assert best_cosines(study.patterns, stable.patterns).min() > 0.95


@pytest.mark.parametrize("measure", ["correlation", "counts"])
def test_measures_with_missing_edges_and_repeated_scans(study, measure, rng):
    rows = np.repeat(np.arange(120), rng.integers(1, 3, 120))
    z = square(study.edges[rows] + rng.normal(0, 0.1, (len(rows), 66)), 12)
    X = np.tanh(z / 30) + np.eye(12) if measure == "correlation" else (z + 10) ** 2
    X[::7, 5], X[::7, :, 5] = np.nan, np.nan
    data = {"sites": study.sites[rows], "covariates": study.covariates.iloc[rows], "subjects": rows}
    model = SLACC(3, formula=FORMULA, measure=measure, missing="keep").fit(X, **data)
    stable = consensus_patterns(model, X, **data, n_resamples=3)
    assert best_cosines(study.patterns, stable.patterns).min() > 0.95
    assert associations(stable, X, **data).query("term == 'age'")["q"].min() < 0.001
    assert compare_n_patterns(model, X, [2, 3], **data, stability=1)["stability"].idxmax() == 3


def test_sites_may_be_a_column_of_x(study):
    X = pd.DataFrame(study.edges).add_prefix("e").assign(site=study.sites)
    X = X.assign(age=study.covariates["age"].to_numpy())
    model = SLACC(3, formula="age", site_column="site").fit(X)
    assert len(associations(consensus_patterns(model, X, n_resamples=3), X)) == 3


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"n_resamples": 1}, "n_resamples must be a whole number of at least 2, got 1"),
        ({"random_state": None}, "random_state must be a whole number"),
        ({"method": "ica"}, "method must be one of"),
        ({"subjects": np.arange(120) % 6}, "needs 8 participants, but got 6"),
    ],
)
def test_bad_options_are_named(study, changes, message):
    with pytest.raises(ValueError, match=message):
        consensus_patterns(SLACC(3), **study.arguments | changes)
