"""The paper's univariate tests, for each column of an (n, m) array of edges or scores."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import fdtrc, fdtri

from slacc._utils import Floats, Integers
from slacc.evaluation.hypotheses import SITE, Hypotheses, ratio

_STRONG_SHARE = 0.02
_FEWEST_STRONG = 5  # edges, since 2% of a small atlas is one edge or none


def mean_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """One-way ANOVA by site, with no covariates, on the values that are not missing."""
    counts, means, residuals = site_residuals(values, sites)
    total, n_sites = counts.sum(axis=0), (counts > 0).sum(axis=0)
    overall = (counts * means).sum(axis=0) / np.maximum(total, 1)
    between = (counts * (means - overall) ** 2).sum(axis=0)
    within = np.einsum("ij,ij->j", residuals, residuals)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = between / (n_sites - 1) / (within / (total - n_sites))
    # Levene's deviations are equal in a site of two, so that only rounding is left within sites.
    defined = _varies(values) & (n_sites > 1) & (total > n_sites) & (within > 1e-18 * between)
    return np.where(defined, statistics, np.nan)


def variance_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Levene's test: the same ANOVA on absolute deviations from the site means."""
    sizes = np.abs(site_residuals(values, sites)[2])
    sizes[np.isnan(values)] = np.nan
    return np.where(_varies(values), mean_f(sizes, sites), np.nan)


def median_f(statistics: Floats) -> float:
    """Return the median of the statistics that are defined, or NaN if none is."""
    defined = statistics[~np.isnan(statistics)]
    return float(np.median(defined)) if defined.size else float("nan")


def strongest_edges(means: Floats) -> Integers:
    """Return the indices of the 2% of edges with the highest mean, the strongest first."""
    count = max(round(_STRONG_SHARE * len(means)), _FEWEST_STRONG)
    return np.argsort(-means, kind="stable")[:count]


def null_level(sites: NDArray[Any]) -> float:
    """The expected value of either F when the sites do not differ."""
    freedom = len(sites) - len(np.unique(sites))
    return freedom / (freedom - 2) if freedom > 2 else float("nan")


def null_median(sites: NDArray[Any]) -> float:
    """The median of either F when the sites do not differ."""
    n_sites = len(np.unique(sites))
    return float(fdtri(n_sites - 1, len(sites) - n_sites, 0.5))


def covariate_p_values(values: Floats, hypotheses: Hypotheses) -> dict[str, Floats]:
    """For each term, and for all of them jointly, with site in the model."""
    errors, left = _errors(values, hypotheses), hypotheses.residual_freedom
    return {
        name: fdtrc(basis.shape[1], left, _f(values, basis, errors, left))
        for name, basis in hypotheses.terms.items()
        if name != SITE
    }


def term_f(values: Floats, hypotheses: Hypotheses, term: str) -> Floats:
    """The F of one term, or of the sites, after the others."""
    errors = _errors(values, hypotheses)
    return _f(values, hypotheses.terms[term], errors, hypotheses.residual_freedom)


def site_residuals(values: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """The sites' counts and means, and each deviation from its site's mean: 0 where missing."""
    names, site = np.unique(sites, return_inverse=True)
    members = csr_array((np.ones(len(site)), (site, np.arange(len(site)))), (len(names), len(site)))
    missing = np.isnan(values)
    if not missing.any():
        counts = np.bincount(site)[:, None].astype(float)
        means = members @ values / counts
        return counts, means, values - means[site]
    counts = members @ ~missing
    means = members @ np.nan_to_num(values) / np.maximum(counts, 1)
    return counts, means, np.nan_to_num(values - means[site])


def _varies(values: Floats) -> Floats:
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def _errors(values: Floats, hypotheses: Hypotheses) -> Floats:
    residuals = values - hypotheses.full @ (hypotheses.full.T @ values)
    return np.where(np.ptp(values, axis=0) > 0, (residuals**2).sum(axis=0), np.nan)


def _f(values: Floats, basis: Floats, errors: Floats, left: int) -> Floats:
    return ratio(((basis.T @ values) ** 2).sum(axis=0), basis.shape[1], errors, left)
