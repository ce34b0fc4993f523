"""CR2 and its degrees of freedom, against their dense definitions."""

from itertools import product

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.linalg import block_diag, fractional_matrix_power

from slacc.inference.contrasts import Sandwich


def run_test(design, outcomes, cluster, columns):
    return Sandwich(np.linalg.qr(design)[0], outcomes, cluster).test(
        np.linalg.pinv(design)[columns].T
    )


@pytest.mark.parametrize("columns", [[1], [1, 2, 3]])
def test_it_is_the_dense_formula(rng, columns):
    cluster = np.repeat(np.arange(16), rng.integers(1, 5, 16))
    n, q = len(cluster), len(columns)
    design, y = np.column_stack([np.ones(n), rng.exponential(size=(n, 3))]), rng.normal(size=n)
    weights, members = np.linalg.pinv(design)[columns].T, cluster == np.arange(16)[:, None]
    maker = np.eye(n) - design @ np.linalg.pinv(design)
    roots = block_diag(*(fractional_matrix_power(maker[m][:, m], -0.5).real for m in members))
    sums = members @ (roots @ weights * (maker @ y)[:, None])
    covariance, estimate = sums.T @ sums, weights.T @ y

    standard = roots @ weights @ fractional_matrix_power(weights.T @ weights, -0.5).real
    p = [maker @ (members.T * column[:, None]) for column in standard.T]
    total = sum(
        (p[s].T @ p[t] * (p[t].T @ p[s]) + p[s].T @ p[s] * (p[t].T @ p[t])).sum()
        for s, t in product(range(q), repeat=2)
    )
    eta = q * (q + 1) / total
    ratio = estimate @ np.linalg.solve(covariance, estimate) * (eta - q + 1) / (eta * q)

    order = rng.permutation(n)
    wald = run_test(design[order], y[order, None], cluster[order], columns)
    np.testing.assert_allclose(wald.errors[:, 0], np.sqrt(covariance.diagonal()))
    np.testing.assert_allclose([wald.freedom, wald.ratios[0]], [eta - q + 1, ratio])


def test_with_one_scan_a_person_it_is_hc2(rng):
    design, y = sm.add_constant(rng.normal(size=(30, 2))), rng.normal(size=30)
    wald = run_test(design, y[:, None], np.arange(30), [1, 2])
    np.testing.assert_allclose(wald.errors[:, 0], sm.OLS(y, design).fit().HC2_se[1:])


def test_equal_numbers_of_scans_give_the_t_test_of_peoples_means(rng):
    person, y = np.repeat(np.arange(12), 3), rng.normal(size=36)
    wald = run_test(sm.add_constant(1.0 * (person < 6)), y[:, None], person, [1])
    expected = stats.ttest_ind(*y.reshape(2, 6, 3).mean(axis=2))
    np.testing.assert_allclose([wald.ratios[0], wald.freedom], [expected.statistic**2, 10])
