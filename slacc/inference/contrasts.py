"""The hypotheses of a formula, and tests of them that allow for repeated scans."""

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from slacc._utils import Floats, Integers
from slacc.model.design import Design, term_name
from slacc.model.formula import Term, evaluate

# What is estimated for each term of a formula, as weights on the scans.

_POWER = re.compile(r"I\((.+?) ?\*\* ?\d+\)")
_CURVE = re.compile(r"(?:poly|bs|ns|cr)\((`[^`]+`|\w+)(?:,.*)?\)")
_CATEGORY = re.compile(r"\b(?:C|factor)\(([^()]+)\)")
_TINY = 1e-8


@dataclass(frozen=True)
class Contrast:
    term: str
    meaning: str
    weights: Floats | None  # (n, q): the estimates are weights' y. None if there can be none


@dataclass(frozen=True)
class Regression:
    """An intercept for each site, and the columns of each term."""

    site: Integers
    columns: list[Floats]

    def basis(self, terms: list[int] | None = None) -> Floats:
        """(n, r), orthonormal: the sites and these terms, or all."""
        indicators = self.site[:, None] == np.unique(self.site)
        sites = indicators / np.sqrt(indicators.sum(axis=0))
        chosen = self.columns if terms is None else [self.columns[term] for term in terms]
        rest, _ = _beyond(np.hstack([sites[:, :0], *chosen]), sites)
        vectors, lengths, _ = np.linalg.svd(rest, full_matrices=False)
        return np.hstack([sites, vectors[:, lengths > _TINY]])

    def weights(self, own: Floats, after: list[int]) -> Floats | None:
        """Those that give the coefficients of `own`, with the sites and these terms."""
        rest, scale = _beyond(own, self.basis(after))
        left, lengths, right = np.linalg.svd(rest, full_matrices=False)
        if (lengths > _TINY).sum() < own.shape[1]:
            return None
        return left / lengths @ right / scale


def contrasts(
    design: Design, covariates: pd.DataFrame, site: Integers
) -> tuple[Regression, list[Contrast]]:
    """Each term after the sites and every other term that is not built on it (type II).

    So `age` beside `age:sex` or `I(age**2)` is the overall slope, and not that of one sex at birth.
    """
    blocks = design.blocks(covariates)
    regression = Regression(site, [block.values for block in blocks])
    found: dict[str, Contrast] = {}
    for term, block in zip(design.terms, blocks, strict=True):
        after = [i for i, other in enumerate(design.terms) if not _built_on(other, term)]
        weights = regression.weights(block.values, after)
        for contrast in _rows(term, block.names, weights, design):
            found[contrast.term] = contrast
        if len(term) == 1 and (curve := _CURVE.fullmatch(term[0])):
            line = regression.weights(evaluate(curve[1], covariates, []).values, after)
            name = term_name((curve[1],))
            found.setdefault(name, Contrast(name, "per unit, as a straight line", line))
    return regression, list(found.values())


def _rows(
    term: Term, names: list[str], weights: Floats | None, design: Design
) -> Iterator[Contrast]:
    """The term, and for a category of three or more levels each of its columns too."""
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
    """Empty for a number."""
    return next(iter(Design([], {expression: design.states[expression]}).categories().values()), [])


def _meaning(term: Term, levels: list[list[str]], column: str) -> str:
    if len(term) > 1:
        return _CATEGORY.sub(r"\1", column)
    if not levels[0]:
        return "per unit"
    return f"{column[len(term[0].replace('`', '')) + 1 : -1]} - {levels[0][0]}"


def _built_on(other: Term, term: Term) -> bool:
    """Whether `other` holds each factor of `term`, or a power of it."""
    roots = [power[1] for expression in other if (power := _POWER.fullmatch(expression))]
    return set(term) <= {*other, *roots}


def _beyond(columns: Floats, basis: Floats) -> tuple[Floats, Floats]:
    """The centred columns at unit length, less their part in the basis; and their lengths."""
    centered = columns - columns.mean(axis=0)
    lengths = np.linalg.norm(centered, axis=0)
    lengths[lengths <= 1e-12 * np.linalg.norm(columns, axis=0)] = np.inf
    scaled = centered / lengths
    return scaled - basis @ (basis.T @ scaled), lengths


# Cluster-robust inference that holds in small samples.
#
# The variance is Bell and McCaffrey's CR2, with Satterthwaite's degrees of freedom, and for several
# estimates at once Pustejovsky and Tipton's approximation to Hotelling's test. No n x n matrix is
# formed.

_LEAST_SEEN = 0.9  # of an estimate's variance, that the residuals must be able to show


@dataclass(frozen=True)
class Wald:
    """One hypothesis of q estimates, for each of K outcomes."""

    estimates: Floats  # (q, K)
    errors: Floats  # (q, K)
    freedom: float  # of the denominator; NaN where the variance cannot be estimated
    ratios: Floats  # (K,): F, for all q being zero


class Sandwich:
    """The regression of `outcomes`, (n, K), on an orthonormal `basis`, (n, r)."""

    def __init__(self, basis: Floats, outcomes: Floats, cluster: Integers) -> None:
        self.basis, self.outcomes = basis, outcomes
        self.residuals = outcomes - basis @ (basis.T @ outcomes)
        self.totals = sparse.csr_array((np.ones(len(cluster)), (cluster, np.arange(len(cluster)))))
        # Clusters of one size are handled together: their rows, and their (I - H)^(-1/2).
        order, sizes = np.argsort(cluster, kind="stable"), np.bincount(cluster)[cluster]
        self.groups = [order[sizes[order] == size].reshape(-1, size) for size in np.unique(sizes)]
        self.corrections = [_correction(basis[rows]) for rows in self.groups]

    def test(self, weights: Floats) -> Wald:
        """For the estimates `weights.T @ outcomes`. `weights`, (n, q), lie in the basis' span."""
        count, estimates = weights.shape[1], weights.T @ self.outcomes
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
        """Each cluster's left' right, (G, q, m)."""
        return np.stack([self.totals @ (column[:, None] * right) for column in left.T], axis=1)

    def _hotelling_freedom(self, adjusted: Floats) -> float:
        """That of the Wishart whose total variance is the estimated covariance's.

        With independent errors of variance 1, the sums of clusters g and h have the covariance
        C_gh = [g = h] D_g - B_g B_h', and that total is the sum of tr(C_gh^2) + tr(C_gh)^2.
        """
        count = adjusted.shape[1]
        shares = self._by_cluster(adjusted, self.basis)  # B
        fitted = shares @ shares.transpose(0, 2, 1)
        own = self._by_cluster(adjusted, adjusted) - fitted  # C_gg
        if np.linalg.eigvalsh(own.sum(axis=0))[0] < _LEAST_SEEN:
            return np.nan  # the estimate rests on a person whom the model fits exactly
        total = _traces(own) - _traces(fitted)
        for row in range(count):
            moments = np.tensordot(shares[:, row], shares, (0, 0))
            total += float((moments * (moments + moments.transpose(2, 1, 0))).sum())
        return count * (count + 1) / total


def _correction(rows: Floats) -> Floats:
    """(G, m, r) to the pseudo-inverse square root of each I - H, (G, m, m)."""
    values, vectors = np.linalg.eigh(np.eye(rows.shape[1]) - rows @ rows.transpose(0, 2, 1))
    roots = np.where(values > 1e-10, values, np.inf) ** -0.5
    return vectors * roots[:, None] @ vectors.transpose(0, 2, 1)


def _traces(blocks: Floats) -> float:
    """The sum of tr(C^2) + tr(C)^2 over symmetric blocks."""
    return float((blocks**2).sum() + (np.trace(blocks, axis1=1, axis2=2) ** 2).sum())
