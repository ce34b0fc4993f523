"""Compute the statistics that measure site and covariate effects in edges or scores.

The F tests and multivariate distance matrix regression (MDMR; Shehzad et al. 2014) follow section
4.2 of Zhang, Tuzhilina and Park (2026). They treat the rows as independent, so callers pass one
scan of each participant. `values` has shape (n_scans, n_outcomes) throughout, and is read in blocks
of columns. MDMR and the classifier need only the scans' inner products, which add up over blocks.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import fdtrc, fdtri

from slacc._storage import edge_blocks, for_each_edge, from_edge_blocks, row_blocks
from slacc._utils import Flags, Floats, Integers
from slacc.inference.contrasts import Regression, added_axes, adjusting_terms
from slacc.inference.permutations import distance_squares
from slacc.model.design import Design, term_name
from slacc.model.regression import site_means, site_sums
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
    return for_each_edge(lambda block: _anova(block, sites)[0], values)


def variance_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return Levene's F for each column: the ANOVA of absolute deviations from the site means."""
    return for_each_edge(lambda block: site_f(block, sites)[1], values)


def site_f(block: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return both `mean_f` and `variance_f` for one block of columns."""
    of_means, residuals = _anova(block, sites)
    sizes = np.abs(residuals, out=residuals)
    sizes[np.isnan(block)] = np.nan
    return of_means, np.where(_varies(block), _anova(sizes, sites)[0], np.nan)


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
    terms = {name: axes for name, axes in hypotheses.terms.items() if name != SITE}
    freedom = hypotheses.residual_freedom

    def p_values(block: Floats) -> Floats:
        errors = _residual_squares(block, hypotheses)
        rows = []
        for axes in terms.values():
            rows.append(fdtrc(axes.shape[1], freedom, _term_f(block, axes, errors, freedom)))
        return np.array(rows)

    return dict(zip(terms, for_each_edge(p_values, values), strict=True)) if terms else {}


def term_f(values: Floats, hypotheses: Hypotheses, term: str) -> Floats:
    """Return each column's F for one term, or for site."""
    errors = _residual_squares(values, hypotheses)
    return _term_f(values, hypotheses.terms[term], errors, hypotheses.residual_freedom)


def site_residuals(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return each value's deviation from its site's mean, or 0 where the value is missing."""
    site = np.unique(sites, return_inverse=True)[1]
    residuals = values - site_means(values, site)[site]
    residuals[np.isnan(residuals)] = 0
    return residuals


def mdmr(
    values: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Run MDMR with Euclidean distance, and return each term's `df`, `pseudo_f` and `r2`.

    With `permutations`, the table also has `p`. As in the paper, the scans are permuted freely, so
    site can be tested too. `distance_test` has another null hypothesis: it permutes residuals
    within sites.
    """
    return mdmr_of_gram(centered_gram(values), hypotheses, permutations, seed)


def centered_gram(values: Floats) -> Floats:
    """Return the inner products of the centred rows: Gower's matrix for Euclidean distance."""
    gram = np.zeros((len(values), len(values)))
    for block in edge_blocks(values):
        centered = block - block.mean(axis=0)
        gram += centered @ centered.T
    return gram


def mdmr_of_gram(
    gram: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Run `mdmr` on the `centered_gram` of the values."""
    total = np.trace(gram)
    basis = hypotheses.full
    n = len(gram)
    parts = [basis.T @ term for term in hypotheses.terms.values()]

    def sums_of_squares(orders: Integers) -> tuple[Floats, Floats]:
        return distance_squares(gram, basis.T.take(orders, axis=1), parts)

    def pseudo_f(explained: Floats, residual: Floats) -> Floats:
        return np.array(
            [
                _f_ratio(sums, part.shape[1], residual, hypotheses.residual_freedom)
                for sums, part in zip(explained, parts, strict=True)
            ]
        )

    explained, residual = sums_of_squares(np.arange(n)[None])
    observed = pseudo_f(explained, residual)
    table = pd.DataFrame(index=pd.Index(hypotheses.terms, name="term"))
    table["df"] = [part.shape[1] for part in parts]
    table["pseudo_f"] = observed[:, 0]
    table["r2"] = explained[:, 0] / total
    if permutations:
        rng = np.random.default_rng(seed)
        reached = np.zeros(len(parts))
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
    gram = standardized_gram(edges, sites)
    return accuracy_of_gram(gram, sites, seed, subjects, balanced_penalty)


def standardized_gram(edges: Floats, sites: NDArray[Any]) -> Floats:
    """Return the inner products of the standardized edges of the scans that are classified."""
    kept = _classified(sites)
    gram = np.zeros((kept.sum(), kept.sum()))
    for block in edge_blocks(edges) if kept.any() else ():
        block = block[kept]
        varying = np.ptp(block, axis=0) > 0
        block -= block.mean(axis=0)
        spreads = np.sqrt(np.einsum("ij,ij->j", block, block) / len(block))
        block /= np.where(varying, spreads, np.inf)
        gram += block @ block.T
    return gram


def accuracy_of_gram(
    gram: Floats,
    sites: NDArray[Any],
    seed: int,
    subjects: NDArray[Any] | None = None,
    balanced_penalty: float | None = None,
) -> tuple[float, float]:
    """Compute `site_accuracy` from the `standardized_gram` of the edges."""
    kept = _classified(sites)
    names, site = np.unique(sites[kept], return_inverse=True)
    if len(names) < 2 or not gram.any():
        return float("nan"), float("nan")
    participants = None if subjects is None else subjects[kept]
    fold = stratified_folds(sites[kept], _CLASSIFIER_FOLDS, seed, participants)
    correct = np.empty(len(site), bool)
    for test in (fold == k for k in np.unique(fold)):
        seen, label, counts = np.unique(site[~test], return_inverse=True, return_counts=True)
        if len(seen) < 2:
            return float("nan"), float("nan")
        weights = np.ones(len(label))
        if balanced_penalty is not None:
            weights = counts.mean() / counts[label]
        targets = 2 * np.eye(len(seen))[label] - 1
        scores = ridge(gram, ~test, test, targets, weights, balanced_penalty or 1.0)
        correct[test] = seen[scores.argmax(axis=1)] == site[test]
    return float(np.mean(np.bincount(site, correct) / np.bincount(site))), 1 / len(names)


def ridge(
    gram: Floats, train: Flags, test: Flags, targets: Floats, weights: Floats, penalty: float
) -> Floats:
    """Predict the `test` rows by a weighted ridge regression with an intercept.

    The regression sees only the inner products of the rows, so its cost does not depend on the
    number of features. `targets`, of shape (n, k), and `weights` belong to the `train` rows.
    """
    system = gram[np.ix_(train, train)]
    system[np.diag_indices_from(system)] += penalty / weights
    factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
    unit = cho_solve(factor, np.ones(len(weights)), check_finite=False)
    intercepts = unit @ targets / unit.sum()
    coefficients = cho_solve(factor, targets - intercepts, check_finite=False)
    return intercepts + gram[np.ix_(test, train)] @ coefficients


def filled(edges: Floats, sites: NDArray[Any] | None = None) -> Floats:
    """Replace each missing edge by its site's mean, or without `sites` by the mean of all scans."""
    if not any(np.isnan(block).any() for _, block in row_blocks(edges)):
        return edges
    site = np.zeros(len(edges), int) if sites is None else np.unique(sites, return_inverse=True)[1]
    blocks = (
        np.where(np.isnan(block), site_means(block, site)[site], block)
        for block in edge_blocks(edges)
    )
    return from_edge_blocks(blocks, edges)


def _classified(sites: NDArray[Any]) -> Flags:
    """Return a mask of the scans that are not alone at their site."""
    _, site, counts = np.unique(sites, return_inverse=True, return_counts=True)
    return counts[site] > 1


def _anova(block: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return each column's one-way F, and the deviations from the site means."""
    site = np.unique(sites, return_inverse=True)[1]
    missing = np.isnan(block)
    counts = site_sums(~missing, site) if missing.any() else np.bincount(site)[:, None]
    means = site_means(block, site)
    residuals = block - means[site]
    residuals[missing] = 0
    total = counts.sum(axis=0)
    n_sites = (counts > 0).sum(axis=0)
    overall = (counts * means).sum(axis=0) / np.maximum(total, 1)
    between = (counts * (means - overall) ** 2).sum(axis=0)
    within = np.einsum("ij,ij->j", residuals, residuals)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = between / (n_sites - 1) / (within / (total - n_sites))
    # In a site of two scans, Levene's deviations are equal, and only rounding error is left.
    defined = _varies(block) & (n_sites > 1) & (total > n_sites) & (within > 1e-18 * between)
    return np.where(defined, statistics, np.nan), residuals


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


def _term_f(values: Floats, axes: Floats, errors: Floats, residual_freedom: int) -> Floats:
    """Return each column's F for a term's axes. `errors` are the residual sums of squares."""
    return _f_ratio(((axes.T @ values) ** 2).sum(axis=0), axes.shape[1], errors, residual_freedom)
