"""CR2, its degrees of freedom and the sign flips, against their dense definitions."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.linalg import block_diag, fractional_matrix_power

from slacc.inference.permutations import (
    SignFlips,
    distance_test,
    family_wise_p,
    flip_effects,
    spread,
)
from slacc.inference.sandwich import LinearModel, Units, View


def model_of(design, columns, family, participant=None, within=False):
    participant = np.arange(len(design)) if participant is None else participant
    view = View(Units(0 * family, participant, family), within, np.empty((len(design), 0)))
    lengths = np.linalg.norm(design, axis=0)
    return LinearModel(view, design / lengths, np.diag(1 / lengths)[:, columns], fewest=1)


def dense_cr2(design, y, cluster, column):
    """The estimate, its standard error and Satterthwaite's degrees of freedom."""
    weights, members = np.linalg.pinv(design)[column], cluster == np.unique(cluster)[:, None]
    maker = np.eye(len(y)) - design @ np.linalg.pinv(design)
    roots = block_diag(*(fractional_matrix_power(maker[m][:, m], -0.5).real for m in members))
    parts = members * (roots @ weights) @ maker
    products = parts @ parts.T
    return weights @ y, np.linalg.norm(parts @ y), np.trace(products) ** 2 / (products**2).sum()


def test_it_is_the_dense_formula(rng):
    cluster = np.repeat(np.arange(16), rng.integers(1, 5, 16))
    design = sm.add_constant(rng.exponential(size=(len(cluster), 3)))
    y = rng.normal(size=len(cluster))
    order = rng.permutation(len(y))
    found = model_of(design[order], [1], cluster[order]).estimate(y[order, None])
    expected = dense_cr2(design, y, cluster, 1)
    np.testing.assert_allclose([found.effect[0], found.error[0], found.freedom[0]], expected)


def test_with_one_scan_a_person_it_is_hc2(rng):
    design, y = sm.add_constant(rng.normal(size=(30, 2))), rng.normal(size=30)
    found = model_of(design, [2], np.arange(30)).estimate(y[:, None])
    assert found.error[0] == pytest.approx(sm.OLS(y, design).fit().HC2_se[2])


def test_any_numbers_of_scans_give_the_t_test_of_peoples_means(rng):
    person = np.repeat(np.arange(12), rng.integers(1, 5, 12))
    y = rng.normal(size=len(person))
    model = model_of(sm.add_constant(1.0 * (person < 6)), [1], person, person)
    expected = stats.ttest_ind(*(np.bincount(person, y) / np.bincount(person)).reshape(2, 6))
    assert model.estimate(y[:, None]).p[0] == pytest.approx(expected.pvalue)


def test_a_joint_test_of_equal_groups_is_the_analysis_of_variance_or_more_careful(rng):
    group, y = np.arange(120) % 4, rng.normal(size=(120, 50))
    design = sm.add_constant(np.eye(4)[group][:, 1:])
    found = model_of(design, [1, 2, 3], np.arange(120)).estimate(y)
    expected = stats.f_oneway(*(y[group == each] for each in range(4)))
    np.testing.assert_allclose((found.along**2).sum(axis=0) / found.variance, expected.statistic)
    np.testing.assert_allclose(found.p, expected.pvalue, atol=0.02)


@given(st.integers(0, 999), st.booleans(), st.sampled_from([[1], [1, 2]]))
def test_missing_values_give_the_test_of_the_scans_that_remain(seed, within, columns):
    rng = np.random.default_rng(seed)
    person = np.repeat(np.arange(30), rng.integers(2, 4, 30))
    design = sm.add_constant(rng.normal(size=(len(person), 3)))
    model = model_of(design, columns, person // 2, person, within)
    y = rng.normal(size=(len(person), 12))
    y[:, :3][rng.random((len(y), 3)) < 0.2] = np.nan  # Each of these has a fit of its own,
    y[rng.random(len(y)) < 0.2, 3:11] = np.nan  # and these share one.
    found = model.estimate(y)
    for column, values in enumerate(y.T):
        known = ~np.isnan(values)
        alone = model.rows(known).estimate(values[known, None])
        np.testing.assert_allclose(found.p[column], alone.p[0], rtol=1e-6)


def test_a_flip_passes_the_threshold_where_its_own_t_test_does(rng):
    y = rng.normal(size=(20, 40))
    found = model_of(np.ones((20, 1)), [0], np.arange(20)).estimate(y)
    # The engine centres the values, so the scores are set here: those of a one-sample test.
    found.scores[:, 0] = y / np.sqrt(20)
    flips = SignFlips(20, 50, 0)
    [(_, signs)] = flips.batches(np.arange(20))
    expected = stats.ttest_1samp(signs[:, :, None] * y, 0, axis=1)
    flip, outcome = np.nonzero(expected.pvalue < 0.05)
    graph = 2 * flip + (expected.statistic[flip, outcome] < 0)
    assert flip_effects(flips, found, 0.05).passed.tolist() == np.c_[graph, outcome].tolist()


def test_stepping_down_is_westfall_and_youngs_for_the_strongest_outcomes(rng):
    x = rng.normal(size=40)
    y = rng.normal(size=(40, 128)) + np.outer(x, np.arange(128) % 50 == 0)
    model, flips = model_of(sm.add_constant(x), [1], np.arange(40)), SignFlips(40, 199, 0)
    flipped = flip_effects(flips, model.estimate(y), None)
    p = family_wise_p([flipped])

    found = model.estimate(y)
    scale = spread([found])
    [(_, signs)] = flips.batches(np.arange(40))
    null = np.abs(signs @ found.scores[:, 0] / scale)
    observed = np.sqrt(flipped.statistics)
    order = np.argsort(-observed)
    reached = [(null[:, order[k:]].max(axis=1) >= observed[order[k]]).sum() for k in range(128)]
    exact = np.maximum.accumulate((np.array(reached) + 1) / 200)
    np.testing.assert_allclose(p[order[:5]], exact[:5])
    assert (p[order] >= exact).all()


def test_a_small_study_with_many_terms_is_not_too_careful(rng):
    """The least family-wise p-value should be uniform. The bound is 3 standard errors."""
    least = []
    for seed in range(150):
        design = np.column_stack([np.ones(24), rng.normal(size=(24, 8)), np.arange(24) % 2])
        found = model_of(design, [9], np.arange(24)).estimate(rng.normal(size=(24, 500)))
        least.append(family_wise_p([flip_effects(SignFlips(24, 99, seed), found, None)]).min())
    assert np.mean(least) == pytest.approx(0.5, abs=0.07)


def test_the_connectome_of_many_independent_edges_is_tested_without_bias(rng):
    """A group of 6 in 30 varies a third as much, so its residuals overstate its variance."""
    group = 1.0 * (np.arange(30) < 6)
    design = np.column_stack([np.ones(30), rng.normal(size=(30, 3)), group])
    model = model_of(design, [4], np.arange(30))
    p = []
    for seed in range(100):
        y = rng.normal(size=(30, 3000)) * (3 - 2 * group[:, None])
        p.append(distance_test(SignFlips(30, 99, seed), model, y @ y.T)[2])
    assert 0.4 < np.mean(p) < 0.6
