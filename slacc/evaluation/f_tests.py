"""The paper's univariate tests, for each column of an (n, m) array of edges or scores."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import fdtrc

from slacc.arrays import Floats
from slacc.evaluation.hypotheses import SITE, Hypotheses, ratio


def mean_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """One-way ANOVA by site, with no covariates."""
    counts, means, residuals = site_residuals(values, sites)
    between = counts @ (means - values.mean(axis=0)) ** 2
    within = np.einsum("ij,ij->j", residuals, residuals)
    statistics = ratio(between, len(counts) - 1, within, len(values) - len(counts))
    return np.where(np.ptp(values, axis=0) > 0, statistics, np.nan)


def variance_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Levene's test: the same ANOVA on absolute deviations from the site means."""
    statistics = mean_f(np.abs(site_residuals(values, sites)[2]), sites)
    return np.where(np.ptp(values, axis=0) > 0, statistics, np.nan)


def null_level(sites: NDArray[Any]) -> float:
    """The expected value of either F when the sites do not differ."""
    freedom = len(sites) - len(np.unique(sites))
    return freedom / (freedom - 2) if freedom > 2 else float("nan")


def covariate_p_values(values: Floats, hypotheses: Hypotheses) -> dict[str, Floats]:
    """For each term, and for all of them jointly, with site in the model."""
    residuals = values - hypotheses.full @ (hypotheses.full.T @ values)
    errors = np.where(np.ptp(values, axis=0) > 0, (residuals**2).sum(axis=0), np.nan)
    p_values, left = {}, hypotheses.residual_freedom
    for name, basis in hypotheses.terms.items():
        if name != SITE:
            explained, freedom = ((basis.T @ values) ** 2).sum(axis=0), basis.shape[1]
            p_values[name] = fdtrc(freedom, left, ratio(explained, freedom, errors, left))
    return p_values


def site_residuals(values: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """The sites' sizes and means, and each subject's deviation from their site's mean."""
    _, site, counts = np.unique(sites, return_inverse=True, return_counts=True)
    means = np.eye(len(counts))[:, site] @ values / counts[:, None]
    return counts.astype(float), means, values - means[site]
