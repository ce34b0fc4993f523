"""F statistics, MDMR, and a classifier of site."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.special import fdtrc, fdtri
from sklearn import config_context
from sklearn.linear_model import RidgeClassifier

from slacc._utils import Floats, Integers
from slacc.model.design import Design, term_name
from slacc.model.splits import stratified_folds

# Linear hypotheses about site and covariates, as orthonormal bases over the subjects.

SITE, ALL_COVARIATES = "site", "all covariates"


@dataclass(frozen=True)
class Hypotheses:
    """Each term is tested after the sites and every other term that does not contain it.

    These are type II sums of squares: the marginal tests of an additive formula, and with
    interactions still independent of how categories are coded.
    """

    full: Floats  # (n, rank): the sites and every term
    terms: dict[str, Floats]  # (n, df) each

    @classmethod
    def of(cls, sites: NDArray[Any], covariates: pd.DataFrame, design: Design) -> "Hypotheses":
        indicators = (sites[:, None] == np.unique(sites)).astype(float)
        intercept = np.ones((len(sites), 1))
        columns = [block.values - block.values.mean(axis=0) for block in design.blocks(covariates)]
        terms = {}
        for term, own in zip(design.terms, columns, strict=True):
            others = zip(design.terms, columns, strict=True)
            before = [values for other, values in others if not set(term) <= set(other)]
            terms[term_name(term)] = _beyond([own], [indicators, *before])
        if columns:
            terms[ALL_COVARIATES] = _beyond(columns, [indicators])
        terms[SITE] = _beyond([indicators], [intercept, *columns])
        return cls(_span(_unit([indicators, *columns])), terms)

    @property
    def residual_freedom(self) -> int:
        return self.full.shape[0] - self.full.shape[1]


def ratio(explained: Any, freedom: int, residual: Any, residual_freedom: int) -> Any:
    """The F statistic, or NaN where there is nothing to test it with."""
    if not (freedom and residual_freedom):
        return explained * np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return explained / freedom / (residual / residual_freedom)


def _unit(blocks: list[Floats]) -> Floats:
    columns = np.hstack(blocks)
    return columns / np.maximum(np.linalg.norm(columns, axis=0), np.finfo(float).tiny)


def _span(columns: Floats) -> Floats:
    vectors, lengths, _ = np.linalg.svd(columns, full_matrices=False)
    return vectors[:, lengths > 1e-8]


def _beyond(own: list[Floats], before: list[Floats]) -> Floats:
    known, columns = _span(_unit(before)), _unit(own)
    return _span(columns - known @ (known.T @ columns))


# The paper's univariate tests, for each column of an (n, m) array of edges or scores.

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


# Multivariate distance matrix regression with Euclidean distance (Shehzad et al. 2014).

_BATCH = 64  # permutations in one matrix product


def mdmr(
    values: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Each term's `df`, `pseudo_f`, `r2` and, with permutations of the subjects, `p`."""
    centered = values - values.mean(axis=0)
    gram = centered @ centered.T  # Gower's matrix, for Euclidean distance
    total, basis, n = np.trace(gram), hypotheses.full, len(gram)
    # Every term lies within the full model, so one product serves them all.
    parts = [basis.T @ term for term in hypotheses.terms.values()]

    def sums_of_squares(orders: Integers) -> tuple[Floats, Floats]:
        shuffled = basis[orders].transpose(0, 2, 1)
        small = (shuffled.reshape(-1, n) @ gram).reshape(shuffled.shape) @ shuffled.mT
        explained = np.array([((small @ part) * part).sum(axis=(1, 2)) for part in parts])
        return explained, total - np.trace(small, axis1=1, axis2=2)

    def pseudo_f(explained: Floats, residual: Floats) -> Floats:
        pairs, left = zip(explained, parts, strict=True), hypotheses.residual_freedom
        return np.array([ratio(sums, part.shape[1], residual, left) for sums, part in pairs])

    explained, residual = sums_of_squares(np.arange(n)[None])
    observed = pseudo_f(explained, residual)
    table = pd.DataFrame(
        {
            "df": [part.shape[1] for part in parts],
            "pseudo_f": observed[:, 0],
            "r2": explained[:, 0] / total,
        },
        index=pd.Index(hypotheses.terms, name="term"),
    )
    if permutations:
        rng, reached = np.random.default_rng(seed), np.zeros(len(parts))
        for start in range(0, permutations, _BATCH):
            orders = np.array(
                [rng.permutation(n) for _ in range(min(_BATCH, permutations - start))]
            )
            reached += (pseudo_f(*sums_of_squares(orders)) >= observed * (1 - 1e-12)).sum(axis=1)
        table["p"] = np.where(np.isnan(observed[:, 0]), np.nan, (reached + 1) / (permutations + 1))
    return table


# How well a classifier can still tell the sites apart.

_FOLDS = 5


def site_accuracy(
    edges: Floats,
    sites: NDArray[Any],
    seed: int,
    subjects: NDArray[Any] | None = None,
    balanced_penalty: float | None = None,
) -> tuple[float, float]:
    """A ridge classifier's balanced accuracy, cross-validated within these subjects, and chance.

    A site with one subject here could never be predicted, and is left out. `balanced_penalty`
    replaces the ridge's 1, and gives each site the same weight.
    """
    names, counts = np.unique(sites, return_counts=True)
    if (n_sites := int((counts > 1).sum())) < 2:
        return float("nan"), float("nan")
    kept = np.isin(sites, names[counts > 1])
    edges, sites = edges[kept][:, np.ptp(edges[kept], axis=0) > 0], sites[kept]
    standardized = (edges - edges.mean(axis=0)) / edges.std(axis=0)
    # Ridge sees only inner products, so n coordinates give the predictions of all p edges.
    values, vectors = np.linalg.eigh(standardized @ standardized.T)
    features = vectors * np.sqrt(np.maximum(values, 0))
    fold = stratified_folds(sites, _FOLDS, seed, None if subjects is None else subjects[kept])
    if not edges.size or any(len(set(sites[fold != k])) < 2 for k in np.unique(fold)):
        return float("nan"), float("nan")
    classifier = RidgeClassifier()
    if balanced_penalty is not None:
        classifier = RidgeClassifier(balanced_penalty, class_weight="balanced")
    site, right = np.unique(sites, return_inverse=True)[1], np.empty(len(sites), bool)
    with config_context(assume_finite=True, skip_parameter_validation=True):  # most of the time
        for test in (fold == k for k in np.unique(fold)):
            classifier.fit(features[~test], site[~test])
            right[test] = classifier.predict(features[test]) == site[test]
    return float(np.mean(np.bincount(site, right) / np.bincount(site))), 1 / n_sites
