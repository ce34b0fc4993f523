"""Build the type II hypotheses of a formula, and test them with robust standard errors.

Every test in the package takes its hypotheses from `Regression` and `adjusting_terms`. The robust
variance is Bell and McCaffrey's CR2, with Satterthwaite's degrees of freedom. Joint tests use
Pustejovsky and Tipton's approximation to Hotelling's test. No n_scans x n_scans matrix is formed.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, stats

from slacc._utils import Floats, Integers
from slacc.model.design import Design, term_name
from slacc.model.formula import Term, evaluate

_POWER = re.compile(r"I\((.+?) ?\*\* ?\d+\)")
_CURVE = re.compile(r"(?:poly|bs|ns|cr)\((`[^`]+`|\w+)(?:,.*)?\)")
_CATEGORY = re.compile(r"\b(?:C|factor)\(([^()]+)\)")
_TINY = 1e-8

_LEAST_VISIBLE = 0.9  # of an estimate's variance, that the residuals must be able to show
ALPHA = 0.05  # A p-value or a false discovery rate below this is significant.


@dataclass(frozen=True)
class Contrast:
    """A hypothesis about one term, with the words that say what its effect measures."""

    term: str
    meaning: str
    weights: Floats | None  # (n_scans, n_estimates), or None if the term cannot be estimated


@dataclass(frozen=True)
class Regression:
    """A linear model with an intercept for each site, and a block of columns for each term."""

    site: Integers
    columns: list[Floats]

    def basis(self, terms: list[int] | None = None) -> Floats:
        """Return an orthonormal basis for the sites and these terms, or for all terms."""
        indicators = self.site[:, None] == np.unique(self.site)
        sites = indicators / np.sqrt(indicators.sum(axis=0))
        chosen = self.columns if terms is None else [self.columns[term] for term in terms]
        return np.hstack([sites, added_axes(np.hstack([sites[:, :0], *chosen]), sites)])

    def weights(self, own: Floats, after: list[int]) -> Floats | None:
        """Return the weights on the scans that give the coefficients of the columns `own`.

        The model holds the sites and the terms `after`. The result is None if they explain `own`.
        """
        rest, scale = _residualize(own, self.basis(after))
        left, lengths, right = np.linalg.svd(rest, full_matrices=False)
        if (lengths > _TINY).sum() < own.shape[1]:
            return None
        return left / lengths @ right / scale


def contrasts(
    design: Design, covariates: pd.DataFrame, site: Integers
) -> tuple[Regression, list[Contrast]]:
    """Build the regression of a formula, and the type II contrasts of each of its terms.

    `site` holds the index of each scan's site.
    """
    blocks = design.blocks(covariates)
    regression = Regression(site, [block.values for block in blocks])
    found: dict[str, Contrast] = {}
    for term, block in zip(design.terms, blocks, strict=True):
        after = adjusting_terms(design.terms, term, adjust_for_powers=False)
        weights = regression.weights(block.values, after)
        for contrast in _contrasts_of(term, block.names, weights, design):
            found[contrast.term] = contrast
        if len(term) == 1 and (curve := _CURVE.fullmatch(term[0])):
            line = regression.weights(evaluate(curve[1], covariates, []).values, after)
            name = term_name((curve[1],))
            found.setdefault(name, Contrast(name, "per unit, as a straight line", line))
    return regression, list(found.values())


def adjusting_terms(terms: list[Term], term: Term, *, adjust_for_powers: bool) -> list[int]:
    """Return the indices of the terms that a type II test of `term` adjusts for.

    These are all terms that do not contain it. So beside `age:sex`, the test of `age` is about the
    overall slope, and does not depend on how sex is coded.

    Parameters
    ----------
    terms : list of Term
        All terms of the formula.
    term : Term
        The term to test.
    adjust_for_powers : bool
        If False, `I(age**2)` counts as containing `age`, whose effect is then the overall slope.
        Tests that report an effect use this rule. If True, the power is a separate variable, and
        `age` is tested for what it adds to it. The evaluation of the methods uses this rule.
    """
    indices = []
    for index, other in enumerate(terms):
        factors = set(other)
        if not adjust_for_powers:
            factors |= {power[1] for each in other if (power := _POWER.fullmatch(each))}
        if not set(term) <= factors:
            indices.append(index)
    return indices


def added_axes(columns: Floats, basis: Floats) -> Floats:
    """Return orthonormal axes for what `columns` add to a basis that includes an intercept."""
    vectors, lengths, _ = np.linalg.svd(_residualize(columns, basis)[0], full_matrices=False)
    return vectors[:, lengths > _TINY]


def false_discovery_rates(p: pd.Series) -> pd.Series:
    """Adjust p-values by Benjamini and Hochberg's method. Missing ones do not count as tests."""
    tested = p.dropna()
    return pd.Series(stats.false_discovery_control(tested), tested.index, float).reindex(p.index)


@dataclass(frozen=True)
class Wald:
    """A robust test of one hypothesis with q estimates, for each of K outcomes."""

    estimates: Floats  # (q, K)
    errors: Floats  # (q, K)
    freedom: float  # of the denominator; NaN where the variance cannot be estimated
    ratios: Floats  # (K,): F, for all q being zero


class Sandwich:
    """A regression with cluster-robust (CR2) standard errors.

    Parameters
    ----------
    basis : ndarray of shape (n_scans, rank)
        Orthonormal basis of the design.
    outcomes : ndarray of shape (n_scans, n_outcomes)
        The values to regress.
    cluster : ndarray of shape (n_scans,)
        Index of each scan's participant.
    """

    def __init__(self, basis: Floats, outcomes: Floats, cluster: Integers) -> None:
        self.basis = basis
        self.outcomes = outcomes
        self.residuals = outcomes - basis @ (basis.T @ outcomes)
        self.totals = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        # Clusters of one size are handled together: their rows, and their (I - H)^(-1/2).
        order = np.argsort(cluster, kind="stable")
        sizes = np.bincount(cluster)[cluster]
        self.groups = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
        self.corrections = [_correction(basis[rows]) for rows in self.groups]

    def test(self, weights: Floats) -> Wald:
        """Test that `weights.T @ outcomes` is zero. The weights must lie in the basis's span."""
        count = weights.shape[1]
        estimates = weights.T @ self.outcomes
        axes, scale = np.linalg.qr(weights)
        adjusted = np.empty_like(axes)
        for rows, correction in zip(self.groups, self.corrections, strict=True):
            adjusted[rows] = correction @ axes[rows]
        freedom = self._hotelling_freedom(adjusted) - count + 1
        if not freedom > 0:
            return Wald(estimates, estimates * np.nan, np.nan, estimates[0] * np.nan)
        sums = self._by_cluster(adjusted, self.residuals).transpose(2, 0, 1)
        covariances = sums.transpose(0, 2, 1) @ sums
        errors = np.sqrt(np.einsum("sa,kst,ta->ak", scale, covariances, scale, optimize=True))
        along = self.outcomes.T @ axes
        wald = np.einsum("ks,kst,kt->k", along, np.linalg.pinv(covariances, hermitian=True), along)
        ratios = wald / count * freedom / (freedom + count - 1)
        return Wald(estimates, errors, freedom, ratios)

    def _by_cluster(self, left: Floats, right: Floats) -> Floats:
        """Compute `left.T @ right` within each cluster."""
        return np.stack([self.totals @ (column[:, None] * right) for column in left.T], axis=1)

    def _hotelling_freedom(self, adjusted: Floats) -> float:
        """Return the degrees of freedom of the Wishart that matches the covariance's variance.

        With independent errors of variance 1, the sums of clusters g and h have the covariance
        C_gh = [g = h] D_g - B_g B_h', and that total is the sum of tr(C_gh^2) + tr(C_gh)^2.
        """
        count = adjusted.shape[1]
        shares = self._by_cluster(adjusted, self.basis)  # B
        fitted = shares @ shares.transpose(0, 2, 1)
        own = self._by_cluster(adjusted, adjusted) - fitted  # C_gg
        if np.linalg.eigvalsh(own.sum(axis=0))[0] < _LEAST_VISIBLE:
            return np.nan  # the estimate rests on a participant whom the model fits exactly
        total = _traces(own) - _traces(fitted)
        for row in range(count):
            moments = np.tensordot(shares[:, row], shares, (0, 0))
            total += float((moments * (moments + moments.transpose(2, 1, 0))).sum())
        return count * (count + 1) / total


def _contrasts_of(
    term: Term, names: list[str], weights: Floats | None, design: Design
) -> Iterator[Contrast]:
    """Yield a term's contrast and, for a category of three or more levels, one for each level."""
    name = _CATEGORY.sub(r"\1", term_name(term))
    levels = [_levels(design, expression) for expression in term]
    meanings = [_meaning(term, levels, column) for column in names]
    if len(names) == 1:
        yield Contrast(name, meanings[0], weights)
        return
    yield Contrast(name, f"all {len(names)} columns", weights)
    if any(levels) and not any(_CURVE.fullmatch(expression) for expression in term):
        for index, (column, meaning) in enumerate(zip(names, meanings, strict=True)):
            own = None if weights is None else weights[:, [index]]
            yield Contrast(_CATEGORY.sub(r"\1", column).replace(" ** ", "**"), meaning, own)


def _levels(design: Design, expression: str) -> list[str]:
    """Return the levels of a category, or an empty list for a numeric variable."""
    return next(iter(Design([], {expression: design.states[expression]}).categories().values()), [])


def _meaning(term: Term, levels: list[list[str]], column: str) -> str:
    """Say what the effect of one column measures."""
    if len(term) > 1:
        return _CATEGORY.sub(r"\1", column)
    if not levels[0]:
        return "per unit"
    return f"{column[len(term[0].replace('`', '')) + 1 : -1]} - {levels[0][0]}"


def _residualize(columns: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """Centre and scale the columns, and remove the basis from them. Also return their scales."""
    centered = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centered, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    scaled = centered / lengths
    return scaled - basis @ (basis.T @ scaled), lengths


def _correction(rows: Floats) -> Floats:
    """Return the pseudo-inverse square root of I - H for each cluster's rows of the basis."""
    values, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - rows @ rows.transpose(0, 2, 1))
    roots = np.where(values > 1e-10, values, np.inf) ** -0.5
    return vectors * roots[:, None] @ vectors.transpose(0, 2, 1)


def _traces(blocks: Floats) -> float:
    """Sum tr(C^2) + tr(C)^2 over symmetric blocks C."""
    return float((blocks**2).sum() + (np.trace(blocks, axis1=1, axis2=2) ** 2).sum())
