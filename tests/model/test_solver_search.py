"""What the search's sketch, second start and thresholds each earn."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from slacc import SLACC, associations
from slacc.connectivity.edges import Layout
from slacc.inference.consensus import recurring
from slacc.model import em
from slacc.model.data import Coarse, Observations, Sketch
from slacc.model.em import solve
from slacc.model.options import ModelOptions
from slacc.model.posterior import posterior_of, unit_columns


def observed(edges, center=True):
    n = len(edges)
    layout = Layout.of_edges(edges.shape[1])
    mean = edges.mean(axis=0, dtype=float) * center
    return Observations(edges, mean, layout, np.arange(n) % 3, 3, np.cos(np.arange(n))[:, None])


@pytest.fixture(scope="module")
def large():
    """1,200 scans of 60 regions, in which 6 overlapping patterns differ tenfold in strength."""
    rng = np.random.default_rng(0)
    patterns = unit_columns(rng.uniform(0.5, 1, (60, 6)) * (rng.random((60, 6)) < 0.25))
    scores = rng.normal(1, np.geomspace(1, 10, 6), (1200, 6))
    edges = rng.normal(scores @ Layout(60).outer(patterns).T, 0.5)
    return observed(edges), patterns


def test_a_sketch_gives_the_products_of_the_projected_scans(large, rng):
    data, patterns = large
    other = unit_columns(rng.normal(size=(60, 4)))
    sketch = Sketch(Coarse(data), other)
    for each in (patterns, other):
        sketch.span(sketch.source.project_patterns(each))
    centered = data.edges - data.center
    assert sketch.directions.shape == (1200, 4 + 4 + 6)
    # A sketch is in float32, and its sums reach about 100.
    assert_allclose(
        sketch.project_patterns(patterns), centered @ data.layout.outer(patterns), atol=3e-5
    )
    weights = rng.normal(size=(1200, 2))
    projected = sketch.directions @ (sketch.directions.T @ centered)
    assert_allclose(sketch.combine(weights), weights.T @ projected, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_large_study_is_read_a_few_times_and_fitted_as_well(large, dtype, monkeypatch):
    data, truth = large
    exact = solve(data, ModelOptions(6, tol=9e-5))
    passes = []
    project = Coarse.project_patterns
    monkeypatch.setattr(
        Coarse, "project_patterns", lambda *given: passes.append(1) or project(*given)
    )
    found = solve(replace(data, edges=data.edges.astype(dtype)), ModelOptions(6))
    assert 0 < len(passes) <= 10 < len(found.objectives)
    assert found.converged
    assert np.abs(truth.T @ found.parameters.patterns).max(axis=1).min() > 0.99
    assert found.objectives[-1] < exact.objectives[-1] + 20
    likelihood = posterior_of(data, found.parameters).log_likelihoods.sum()
    assert_allclose(found.log_likelihood, likelihood, 1e-7)


def test_a_sketched_fit_does_not_depend_on_the_order_of_the_scans(large, rng):
    data, _ = large
    first, second = (
        solve(each, ModelOptions(6)) for each in (data, data.subset(rng.permutation(1200)))
    )
    assert_allclose(first.parameters.patterns, second.parameters.patterns, atol=1e-5)  # float32


@pytest.mark.parametrize("sign", [1, -1])
def test_the_mean_gives_a_better_start_where_the_missing_diagonal_is_large(sign, monkeypatch):
    rng = np.random.default_rng(0)
    patterns = np.linalg.qr(rng.normal(size=(40, 24)))[0]
    scores = sign * rng.normal(np.linspace(8, 12, 24), 0.5, (60, 24))
    data = observed(rng.normal(scores @ Layout(40).outer(patterns).T, 0.1), center=False)
    both = solve(data, ModelOptions(24, max_iter=40))
    monkeypatch.setattr(em, "_mean_axes", lambda *_: [])
    assert both.log_likelihood > solve(data, ModelOptions(24, max_iter=40)).log_likelihood + 1000


def test_a_pattern_that_carries_the_mean_keeps_its_small_loadings():
    rng = np.random.default_rng(0)
    patterns = np.kron(np.eye(3), np.ones((8, 1)))
    patterns[8:12, 0] = 0.2
    patterns = unit_columns(patterns)
    edges = rng.normal(
        rng.normal([20, 0, 0], [4, 2, 2], (200, 3)) @ Layout(24).outer(patterns).T, 0.3
    )
    found = solve(observed(edges, center=False), ModelOptions(3, tau=0.1)).parameters.patterns
    assert 0 < patterns[8, 0] < 0.1
    assert np.array_equal(found[:, 0] != 0, patterns[:, 0] != 0)


@pytest.mark.filterwarnings("ignore::slacc.exceptions.StudyWarning")
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("seed", range(12))
def test_a_wild_edge_in_a_tiny_study_still_gives_scores_and_tests(seed):
    rng = np.random.default_rng(seed)
    edges = rng.normal(0, 0.15, (24, 28))
    edges[0, 3] = 12
    labels = {"sites": np.arange(24) % 2, "covariates": pd.DataFrame({"x": rng.normal(size=24)})}
    model = SLACC(1 + 2 * (seed % 4)).fit(edges, **labels)
    assert associations(model, edges, **labels)["p"].between(0, 1).all()


def test_stable_patterns_never_describe_one_edge_twice():
    twins = np.array([[1, 1], [1, -1], [0, 0], [0, 0]]) / np.sqrt(2)
    assert recurring([twins] * 3).patterns.shape == (4, 1)
