"""Compute the statistics that measure site and covariate effects in edges or scores.

The F tests and multivariate distance matrix regression (MDMR; Shehzad et al. 2014) follow section
4.2 of Zhang, Tuzhilina and Park (2026). They treat the rows as independent, so callers pass one
scan of each participant. `values` has shape (n_scans, n_outcomes) throughout.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import fdtrc, fdtri

from slacc._utils import Floats, Integers
from slacc.inference.contrasts import Regression, added_axes, adjusting_terms
from slacc.inference.resampling import site_means
from slacc.model.design import Design, term_name
from slacc.model.splits import stratified_folds

SITE = "site"
ALL_COVARIATES = "all covariates"

_STRONG_SHARE = 0.02
_FEWEST_STRONG = 5  # edges, since 2% of a small atlas is one edge or none

_BATCH = 64  # permutations in one matrix product

_CLASSIFIER_FOLDS = 5


@dataclass(frozen=True)
class Hypotheses:
    """The type II hypotheses about each term, about all terms jointly, and about site.

    Attributes
    ----------
    full : ndarray of shape (n_scans, rank)
        Orthonormal basis of the sites and all terms.
    terms : dict of ndarray of shape (n_scans, df)
        For each hypothesis, orthonormal axes for what it adds to the terms that it is adjusted for.
    """

    full: Floats
    terms: dict[str, Floats]

    @classmethod
    def of(cls, sites: NDArray[Any], covariates: pd.DataFrame, design: Design) -> "Hypotheses":
        """Build the hypotheses of a design for these scans."""
        columns = [block.values for block in design.blocks(covariates)]
        regression = Regression(np.unique(sites, return_inverse=True)[1], columns)
        terms = {}
        for term, own in zip(design.terms, columns, strict=True):
            after = adjusting_terms(design.terms, term, adjust_for_powers=True)
            terms[term_name(term)] = added_axes(own, regression.basis(after))
        if columns:
            terms[ALL_COVARIATES] = added_axes(np.hstack(columns), regression.basis([]))
        without_site = Regression(np.zeros(len(sites), int), columns)
        terms[SITE] = added_axes(regression.basis([]), without_site.basis())
        return cls(regression.basis(), terms)

    @property
    def residual_freedom(self) -> int:
        return self.full.shape[0] - self.full.shape[1]


def mean_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return the F of a one-way ANOVA by site for each column, ignoring missing values."""
    counts, means, residuals = site_residuals(values, sites)
    total, n_sites = counts.sum(axis=0), (counts > 0).sum(axis=0)
    overall = (counts * means).sum(axis=0) / np.maximum(total, 1)
    between = (counts * (means - overall) ** 2).sum(axis=0)
    within = np.einsum("ij,ij->j", residuals, residuals)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = between / (n_sites - 1) / (within / (total - n_sites))
    # In a site of two scans, Levene's deviations are equal, and only rounding error is left.
    defined = _varies(values) & (n_sites > 1) & (total > n_sites) & (within > 1e-18 * between)
    return np.where(defined, statistics, np.nan)


def variance_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return Levene's F for each column: the ANOVA of absolute deviations from the site means."""
    sizes = np.abs(site_residuals(values, sites)[2])
    sizes[np.isnan(values)] = np.nan
    return np.where(_varies(values), mean_f(sizes, sites), np.nan)


def median_f(statistics: Floats) -> float:
    """Return the median of the statistics that are defined, or NaN if none is."""
    defined = statistics[~np.isnan(statistics)]
    return float(np.median(defined)) if defined.size else float("nan")


def null_level(sites: NDArray[Any]) -> float:
    """Return the mean of `mean_f` or `variance_f` when the sites do not differ."""
    freedom = len(sites) - len(np.unique(sites))
    return freedom / (freedom - 2) if freedom > 2 else float("nan")


def null_median(sites: NDArray[Any]) -> float:
    """Return the median of `mean_f` or `variance_f` when the sites do not differ."""
    n_sites = len(np.unique(sites))
    return float(fdtri(n_sites - 1, len(sites) - n_sites, 0.5))


def strongest_edges(means: Floats) -> Integers:
    """Return the indices of the 2% of edges with the highest mean, the strongest first."""
    count = max(round(_STRONG_SHARE * len(means)), _FEWEST_STRONG)
    return np.argsort(-means, kind="stable")[:count]


def covariate_p_values(values: Floats, hypotheses: Hypotheses) -> dict[str, Floats]:
    """Return each column's p-value for each term and for all terms, with site in the model."""
    errors, left = _residual_squares(values, hypotheses), hypotheses.residual_freedom
    return {
        name: fdtrc(basis.shape[1], left, _term_f(values, basis, errors, left))
        for name, basis in hypotheses.terms.items()
        if name != SITE
    }


def term_f(values: Floats, hypotheses: Hypotheses, term: str) -> Floats:
    """Return each column's F for one term, or for site."""
    errors = _residual_squares(values, hypotheses)
    return _term_f(values, hypotheses.terms[term], errors, hypotheses.residual_freedom)


def site_residuals(values: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """Return the sites' counts and means, and the deviations from them, with 0 where missing."""
    site = np.unique(sites, return_inverse=True)[1]
    means, counts = site_means(values, site)
    residuals = values - means[site]
    residuals[np.isnan(residuals)] = 0
    return counts, means, residuals


def mdmr(
    values: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Run MDMR with Euclidean distance, and return each term's `df`, `pseudo_f` and `r2`.

    With `permutations`, the table also has `p`. As in the paper, the scans are permuted freely, so
    site can be tested too. The MDMR of `slacc.inference.permutations` has another null hypothesis:
    it permutes residuals within sites.
    """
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
        return np.array([_f_ratio(sums, part.shape[1], residual, left) for sums, part in pairs])

    explained, residual = sums_of_squares(np.arange(n)[None])
    observed = pseudo_f(explained, residual)
    table = pd.DataFrame(index=pd.Index(hypotheses.terms, name="term"))
    table["df"] = [part.shape[1] for part in parts]
    table["pseudo_f"] = observed[:, 0]
    table["r2"] = explained[:, 0] / total
    if permutations:
        rng, reached = np.random.default_rng(seed), np.zeros(len(parts))
        for start in range(0, permutations, _BATCH):
            count = min(_BATCH, permutations - start)
            orders = np.array([rng.permutation(n) for _ in range(count)])
            reached += (pseudo_f(*sums_of_squares(orders)) >= observed * (1 - 1e-12)).sum(axis=1)
        table["p"] = np.where(np.isnan(observed[:, 0]), np.nan, (reached + 1) / (permutations + 1))
    return table


def site_accuracy(
    edges: Floats,
    sites: NDArray[Any],
    seed: int,
    subjects: NDArray[Any] | None = None,
    balanced_penalty: float | None = None,
) -> tuple[float, float]:
    """Return the cross-validated balanced accuracy of a ridge classifier of site, and chance.

    A site with one scan could never be predicted, so it is left out. A participant's scans stay in
    one fold. If `balanced_penalty` is given, it replaces the ridge penalty of 1, and each site gets
    the same weight.
    """
    # Jobs that only summarize import this module, and do not need scikit-learn.
    from sklearn import config_context
    from sklearn.linear_model import RidgeClassifier

    names, counts = np.unique(sites, return_counts=True)
    if (n_sites := int((counts > 1).sum())) < 2:
        return float("nan"), float("nan")
    kept = np.isin(sites, names[counts > 1])
    edges, sites = edges[kept][:, np.ptp(edges[kept], axis=0) > 0], sites[kept]
    standardized = (edges - edges.mean(axis=0)) / edges.std(axis=0)
    # Ridge sees only inner products, so n coordinates give the predictions of all p edges.
    values, vectors = np.linalg.eigh(standardized @ standardized.T)
    features = vectors * np.sqrt(np.maximum(values, 0))
    fold = stratified_folds(
        sites, _CLASSIFIER_FOLDS, seed, None if subjects is None else subjects[kept]
    )
    if not edges.size or any(len(set(sites[fold != k])) < 2 for k in np.unique(fold)):
        return float("nan"), float("nan")
    classifier = RidgeClassifier()
    if balanced_penalty is not None:
        classifier = RidgeClassifier(balanced_penalty, class_weight="balanced")
    site, right = np.unique(sites, return_inverse=True)[1], np.empty(len(sites), bool)
    with config_context(assume_finite=True, skip_parameter_validation=True):  # checks are slow
        for test in (fold == k for k in np.unique(fold)):
            classifier.fit(features[~test], site[~test])
            right[test] = classifier.predict(features[test]) == site[test]
    return float(np.mean(np.bincount(site, right) / np.bincount(site))), 1 / n_sites


def _f_ratio(explained: Any, freedom: int, residual: Any, residual_freedom: int) -> Any:
    """Return the F statistic, or NaN where either degrees of freedom is zero."""
    if not (freedom and residual_freedom):
        return explained * np.nan
    with np.errstate(divide="ignore", invalid="ignore"):
        return explained / freedom / (residual / residual_freedom)


def _varies(values: Floats) -> Floats:
    """Return whether each column has two different values."""
    return np.fmax.reduce(values) > np.fmin.reduce(values)


def _residual_squares(values: Floats, hypotheses: Hypotheses) -> Floats:
    """Return each column's residual sum of squares, or NaN if the column is constant."""
    residuals = values - hypotheses.full @ (hypotheses.full.T @ values)
    return np.where(np.ptp(values, axis=0) > 0, (residuals**2).sum(axis=0), np.nan)


def _term_f(values: Floats, basis: Floats, errors: Floats, left: int) -> Floats:
    return _f_ratio(((basis.T @ values) ** 2).sum(axis=0), basis.shape[1], errors, left)
