"""Compute the statistics that measure site and covariate effects in edges or scores.

The F tests and multivariate distance matrix regression (MDMR; Shehzad et al. 2014) follow section
4.2 of Zhang, Tuzhilina and Park (2026). They treat the rows as independent, so callers pass one
scan of each participant. `values` has shape (n_scans, n_outcomes) throughout, and is read in blocks
of columns. MDMR and the classifier need only the scans' inner products, which add up over blocks.
`SiteEffect` is the quick summary that the commands print for the scans that they harmonize.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.special import fdtrc, fdtri

from slacc._storage import (
    by_rows,
    edge_blocks,
    for_each_edge,
    from_edge_blocks,
    mean_of,
    row_blocks,
)
from slacc._utils import Flags, Floats, Integers
from slacc.checking import finding
from slacc.connectivity.linalg import coarse, fisher_z
from slacc.inference.contrasts import added_axes, adjusting_terms, basis_of
from slacc.kinds import COUNTS, PARTIAL_CORRELATION, REPRESENTATIONS, SPARSE
from slacc.model.data import LARGE_FIT
from slacc.model.design import Design, term_name
from slacc.model.inputs import Sample
from slacc.model.regression import site_means, site_sums
from slacc.model.splits import stratified_folds

SITE = "site"
ALL_COVARIATES = "all covariates"

_STRONG_SHARE = 0.02
_FEWEST_STRONG = 5  # edges, since 2% of a small atlas is one edge or none

_BATCH = 64  # permutations in one matrix product

_CLASSIFIER_FOLDS = 5

CORRELATIONS = (*REPRESENTATIONS, PARTIAL_CORRELATION)

_MOST_VALUES = 1_000_000  # in a larger study, `SiteEffect` follows a random subset of the edges
_SHUFFLES = 30  # of the site labels, to estimate the noise of a median F
_SHUFFLED_EDGES = 300
_NOISE_LIMIT = 3  # standard deviations
_LEAST_RISE = 0.01  # of the variance; in a large study, a smaller rise is clear but harmless

_Test = Callable[[Floats, NDArray[Any]], Floats]


@dataclass(frozen=True)
class Scale:
    """The scale on which a kind of value is evaluated, and on which ComBat is run.

    These are not quite the model's transforms, which refuse or clip values that are out of range.
    A method may return such values, as ComBat does with negative counts, and they must be measured.
    """

    to_values: Callable[[Floats], Floats]
    from_values: Callable[[Floats], Floats]

    @classmethod
    def of(cls, representation: str) -> "Scale":
        """Return the scale of a representation. Other kinds of value are evaluated as given."""
        if representation in CORRELATIONS:
            return cls(fisher_z, np.tanh)
        if representation == COUNTS:
            return cls(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        return UNCHANGED


UNCHANGED = Scale(np.asarray, np.asarray)


def rounded(scans: Sample, representation: str) -> Sample:
    """Round a large study's correlations to float32, in which they are measured twice as fast."""
    if representation in REPRESENTATIONS and scans.edges.size >= LARGE_FIT:
        return replace(scans, edges=by_rows(lambda _, block: block, scans.edges, np.float32))
    return scans


def tested_edges(raw: Floats, representation: str) -> Flags:
    """Choose the edges to test: all, or where zero means no edge, those that most scans have."""
    if representation in (COUNTS, SPARSE):
        present = sum((np.abs(block) > 0).sum(axis=0) for _, block in row_blocks(raw))
        common = np.asarray(present) > len(raw) / 2
        if common.any():
            return common
    return np.ones(raw.shape[1], bool)


def without_absent(values: Floats, raw: Floats, representation: str) -> Floats:
    """Mark the zeros of sparse matrices as missing, so that F statistics ignore them."""
    return np.where(raw == 0, np.nan, values) if representation == SPARSE else values


@dataclass(frozen=True)
class Hypotheses:
    """The type II hypotheses about each term, about all terms jointly, and about site.

    Attributes
    ----------
    full : ndarray of shape (n_scans, rank)
        Orthonormal basis of the sites and all terms.
    terms : dict of ndarray of shape (n_scans, df)
        For each hypothesis, orthonormal axes for what it adds to the terms that it is adjusted for.
    covariates : ndarray of shape (n_scans, n_columns)
        The columns of all terms.
    """

    full: Floats
    terms: dict[str, Floats]
    covariates: Any = None

    @classmethod
    def of(cls, sites: NDArray[Any], covariates: pd.DataFrame, design: Design) -> "Hypotheses":
        """Build the hypotheses of a design for these scans."""
        columns = [block.values for block in design.blocks(covariates)]
        site = np.unique(sites, return_inverse=True)[1]
        terms = {}
        for term, own in zip(design.terms, columns, strict=True):
            after = adjusting_terms(design.terms, term, adjust_for_powers=True)
            terms[term_name(term)] = added_axes(own, basis_of(site, [columns[i] for i in after]))
        if columns:
            terms[ALL_COVARIATES] = added_axes(np.hstack(columns), basis_of(site))
        terms[SITE] = added_axes(basis_of(site), basis_of(np.zeros_like(site), columns))
        return cls(basis_of(site, columns), terms, np.hstack(columns) if columns else None)

    @property
    def residual_freedom(self) -> int:
        return self.full.shape[0] - self.full.shape[1]

    @cached_property
    def parts(self) -> list[Floats]:
        """The axes of each hypothesis, in the coordinates of `full`."""
        return [self.full.T @ axes for axes in self.terms.values()]

    def ratios(self, explained: Floats, residual: Floats) -> Floats:
        """Return F from each hypothesis's sums of squares, or NaN without degrees of freedom."""
        freedom = np.array([[part.shape[1] or np.nan] for part in self.parts])
        with np.errstate(divide="ignore", invalid="ignore"):
            return explained / freedom / (residual / (self.residual_freedom or np.nan))


def mean_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return the F of a one-way ANOVA by site for each column, ignoring missing values."""
    return for_each_edge(lambda block: _anova(block, sites)[0], values)


def variance_f(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return Levene's F for each column: the ANOVA of absolute deviations from the site means."""
    return for_each_edge(lambda block: site_f(block, sites)[1], values)


def site_f(block: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats, Floats]:
    """Return `mean_f`, `variance_f` and the deviations from the site means, for one block."""
    of_means, residuals = _anova(block, sites)
    of_variances = np.where(np.isnan(of_means), np.nan, _anova(np.abs(residuals), sites)[0])
    return of_means, of_variances, residuals


def median_f(statistics: Floats) -> float:
    """Return the median of the statistics that are defined, or NaN if none is."""
    return float(pd.Series(statistics).dropna().median())


def null_level(freedom: int) -> float:
    """Return the mean of an F without an effect, given its residuals' degrees of freedom."""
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
    return {
        name: fdtrc(hypotheses.terms[name].shape[1], hypotheses.residual_freedom, statistics)
        for name, statistics in term_f(values, hypotheses).items()
        if name != SITE
    }


def term_f(values: Floats, hypotheses: Hypotheses) -> dict[str, Floats]:
    """Return each column's F for each of the hypotheses, or NaN if the column is constant."""

    def of_block(block: Floats) -> Floats:
        block = block - block[0]  # A constant column is then exactly zero.
        scores = hypotheses.full.T.astype(block.dtype) @ block
        errors = np.maximum(np.einsum("ij,ij->j", block, block) - (scores**2).sum(axis=0), 0)
        sums = [((part.T @ scores) ** 2).sum(axis=0) for part in hypotheses.parts]
        return hypotheses.ratios(np.array(sums), errors)

    return dict(zip(hypotheses.terms, for_each_edge(of_block, values), strict=True))


def site_offsets(values: Floats, sites: NDArray[Any], hypotheses: Hypotheses) -> Floats:
    """Return each site's squared distance from the others in each column, (M, n_outcomes).

    It is in units of the variance within sites, and is adjusted for the covariates. What sampling
    alone would give is subtracted, so its mean is zero where a site does not differ, at any size.
    """
    members = np.unique(sites)[:, None] == sites
    sizes = members.sum(axis=1, keepdims=True)
    contrasts = np.where(members, 1 / sizes, -1 / np.maximum(len(sites) - sizes, 1))
    if (within := hypotheses.terms.get(ALL_COVARIATES)) is not None:
        columns = hypotheses.covariates
        contrasts -= contrasts @ columns @ np.linalg.pinv(within.T @ columns) @ within.T
    values = values - values[0]  # A constant column is then exactly zero.
    full, contrasts = hypotheses.full.astype(values.dtype), contrasts.astype(values.dtype)
    squares = (values - full @ (full.T @ values)) ** 2
    variances = squares.sum(axis=0) / max(hypotheses.residual_freedom, 1)
    # A scan's own residual shows its noise, unless the model fits that scan exactly.
    free = 1 - (hypotheses.full**2).sum(axis=1)
    shown = free > 1e-6
    noise = contrasts**2 * (shown / np.maximum(free, 1e-6)).astype(values.dtype) @ squares
    noise += np.outer(contrasts**2 @ ~shown, variances)
    return ((contrasts @ values) ** 2 - noise) / np.where(variances > 1e-24, variances, np.nan)


def site_residuals(values: Floats, sites: NDArray[Any]) -> Floats:
    """Return each value's deviation from its site's mean, or 0 where the value is missing."""
    site = np.unique(sites, return_inverse=True)[1]
    residuals = values - site_means(values, site)[site]
    residuals[np.isnan(residuals)] = 0
    return residuals


def centered_gram(values: Floats) -> Floats:
    """Return the inner products of the centred rows: Gower's matrix for Euclidean distance.

    Callers pass one block of columns at a time, and add up the results.
    """
    centered = values - values.mean(axis=0)
    return (centered @ centered.T).astype(float, copy=False)


def mdmr_of_gram(
    gram: Floats, hypotheses: Hypotheses, permutations: int = 0, seed: int = 0
) -> pd.DataFrame:
    """Run MDMR on Gower's matrix, and return each term's `df`, `pseudo_f` and `r2`.

    With `permutations`, the table also has `p`. As in the paper, the scans are permuted freely, so
    site can be tested too. `distance_test` has another null hypothesis: it permutes residuals
    within sites.
    """
    n, total = len(gram), np.trace(gram)

    def squares(gram: Floats, orders: Integers) -> tuple[Floats, Floats]:
        """Return the explained and the residual sums of squares, for each order of the scans."""
        bases = hypotheses.full.T.astype(gram.dtype).take(orders, axis=1)
        products = (bases.reshape(-1, n) @ gram).reshape(bases.shape)
        small = products.transpose(1, 0, 2) @ bases.transpose(1, 2, 0)
        explained = [((small @ part) * part).sum(axis=(1, 2)) for part in hypotheses.parts]
        return np.array(explained), np.trace(gram) - np.trace(small, axis1=1, axis2=2)

    explained, residual = squares(gram, np.arange(n)[None])
    observed = hypotheses.ratios(explained, residual)
    freedom = [part.shape[1] for part in hypotheses.parts]
    table = pd.DataFrame(
        {"df": freedom, "pseudo_f": observed[:, 0], "r2": explained[:, 0] / total},
        pd.Index(hypotheses.terms, name="term"),
    )
    if permutations:
        rng = np.random.default_rng(seed)
        reached = np.zeros(len(table))
        gram = coarse(gram / (total or 1))
        least = observed * (1 - 10 * np.finfo(gram.dtype).eps - 1e-12)  # A tie counts too.
        for start in range(0, permutations, _BATCH):
            orders = [rng.permutation(n) for _ in range(min(_BATCH, permutations - start))]
            permuted = hypotheses.ratios(*squares(gram, np.array(orders)))
            reached += (permuted >= least).sum(axis=1)
        table["p"] = np.where(np.isnan(observed[:, 0]), np.nan, (reached + 1) / (permutations + 1))
    return table


def standardized_gram(edges: Floats, sites: NDArray[Any]) -> Floats:
    """Return the inner products of the standardized edges of the scans that are classified."""
    kept = _classified(sites)
    gram = np.zeros((kept.sum(), kept.sum()))
    for block in edge_blocks(edges) if kept.any() else ():
        block = block[kept]
        block -= block[0].copy()  # A constant column is then exactly zero.
        block -= block.mean(axis=0)
        spreads = np.sqrt(np.einsum("ij,ij->j", block, block) / len(block))
        block /= np.where(spreads > 0, spreads, np.inf)
        gram += block @ block.T
    return gram


def site_accuracy(
    gram: Floats,
    sites: NDArray[Any],
    seed: int,
    subjects: NDArray[Any] | None = None,
    balanced_penalty: float | None = None,
) -> tuple[float, float]:
    """Return the cross-validated balanced accuracy of a ridge classifier of site, and chance.

    `gram` is the `standardized_gram` of the features. A site with one scan could never be
    predicted, so it is left out. A participant's scans stay in one fold. If `balanced_penalty` is
    given, it replaces the ridge penalty of 1, and each site gets the same weight.
    """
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
    with_train = gram.compress(train, axis=1)
    system = with_train[train]
    system[np.diag_indices_from(system)] += penalty / weights
    factor = cho_factor(system.T, overwrite_a=True, check_finite=False)
    unit = cho_solve(factor, np.ones(len(weights)), check_finite=False)
    intercepts = unit @ targets / unit.sum()
    coefficients = cho_solve(factor, targets - intercepts, check_finite=False)
    return intercepts + with_train[test] @ coefficients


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
    _, site, sizes = np.unique(sites, return_inverse=True, return_counts=True)
    return sizes[site] > 1


def _anova(block: Floats, sites: NDArray[Any]) -> tuple[Floats, Floats]:
    """Return each column's one-way F, and the deviations from the site means, which keep NaN."""
    site = np.unique(sites, return_inverse=True)[1]
    has_missing = np.isnan(block.sum())
    counts = site_sums(~np.isnan(block), site) if has_missing else np.bincount(site)[:, None]
    means = site_means(block, site)
    residuals = means[site]
    np.subtract(block, residuals, out=residuals)
    known = np.nan_to_num(residuals) if has_missing else residuals
    total = counts.sum(axis=0)
    n_sites = (counts > 0).sum(axis=0)
    overall = (counts * means).sum(axis=0) / np.maximum(total, 1)
    between = (counts * (means - overall) ** 2).sum(axis=0)
    within = np.einsum("ij,ij->j", known, known)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistics = between / (n_sites - 1) / (within / (total - n_sites))
    # Only rounding error is left of a constant column, or of Levene's deviations at a site of two.
    eps = np.finfo(residuals.dtype).eps
    varies = within > eps * (between / 100 + 1e5 * eps * total * overall**2)
    return np.where(varies & (n_sites > 1) & (total > n_sites), statistics, np.nan), residuals


class SiteEffect:
    """The site effect in the scans that a command harmonizes, before and after.

    It keeps only some edges of each matrix, so that large studies fit in memory.
    """

    def __init__(self, study: Sample, representation: str) -> None:
        """Choose the edges to follow. `study` holds packed matrices."""
        rows, columns = study.packing.pairs
        off_diagonal = np.flatnonzero(rows != columns)
        most = _MOST_VALUES // len(study.edges)
        rng = np.random.default_rng(0)
        typical = rng.permutation(off_diagonal)[:most]
        strong = off_diagonal[strongest_edges(mean_of(study.edges, has_missing=True)[off_diagonal])]
        strong = rng.permutation(strong)[:most]
        chosen = np.union1d(typical, strong)
        edges = np.vstack([block[:, chosen] for _, block in row_blocks(study.edges)])
        self.raw = replace(study, edges=edges)  # of some edges, in the input's values
        self.cells = rows[chosen], columns[chosen]  # where those edges are in a matrix
        self.representation = representation
        self.typical = np.isin(chosen, typical)  # which of those edges were drawn at random
        self.strong = np.isin(chosen, strong)  # which of them are among the strongest
        self.harmonized: list[Floats] = []

    def add(self, matrix: Floats) -> None:
        """Record the next scan's harmonized matrix. Add every scan before asking for a result."""
        self.harmonized.append(matrix[self.cells])

    def table(self) -> pd.DataFrame:
        """Return the median F over edges, using one scan of each participant at each site."""
        rows = {
            name: dict(zip(["raw", "harmonized"], medians, strict=False))
            | {"no site effect": null_median(scans.sites)}
            for name, (_, scans, _, medians) in self._tests.items()
        }
        return pd.DataFrame.from_dict(rows, orient="index")

    def cautions(self, design: Design) -> Iterator[str]:
        """Yield a stop for each site statistic that harmonizing raised beyond its noise.

        A site effect can hide the effect of a covariate that differs by site, and removing it then
        rightly raises F. So the rise must remain when the effects of the `design` are taken out.
        """
        for name, (test, scans, values, (before, after)) in self._tests.items():
            if not _rose(test, scans.sites, values[1], before, after):
                continue
            matrix = design.matrix(scans.covariates).to_numpy()
            slopes = np.linalg.pinv(site_residuals(matrix, scans.sites))
            adjusted = [y - matrix @ (slopes @ site_residuals(y, scans.sites)) for y in values]
            medians = (median_f(test(each, scans.sites)) for each in adjusted)
            if not _rose(test, scans.sites, adjusted[1], *medians):
                continue
            yield finding(
                "result",
                f"Harmonizing raised the {name} from {before:.2f} to {after:.2f}, which is more "
                "than chance explains: the sites differ more than before. Check the kind of input "
                "(--input) and the formula.",
            )

    @cached_property
    def _tests(self) -> dict[str, tuple[_Test, Sample, list[Floats], list[float]]]:
        """Each statistic's test and scans, and its values and median F before and after."""
        scans = self.raw.one_each(0)
        typical = self.typical & tested_edges(self.raw.edges[scans], self.representation)
        # Two scans are equally far from their mean, so Levene's test needs sites of at least three.
        names, sizes = np.unique(self.raw.sites[scans], return_counts=True)
        with_spread = scans & np.isin(self.raw.sites, names[sizes > 2])
        raw, to_values = self.raw.edges, Scale.of(self.representation).to_values
        stages = [raw, np.array(self.harmonized)] if self.harmonized else [raw]
        stages = [without_absent(to_values(each), raw, self.representation) for each in stages]
        found: dict[str, Any] = {}
        for name, test, rows, edges in [
            ("F of site means", mean_f, scans, typical),
            ("F of site variances", variance_f, with_spread, typical),
            ("F of the strongest edges", mean_f, scans, self.strong),
        ]:
            part = self.raw.rows(rows)
            values = [each.compress(edges, axis=1)[rows] for each in stages]
            medians = [median_f(test(each, part.sites)) if each.size else np.nan for each in values]
            found[name] = test, part, values, medians
        return found


def _rose(test: _Test, sites: NDArray[Any], values: Floats, before: float, after: float) -> bool:
    """Tell whether a median F rose by enough to matter, and by more than chance explains."""
    # F - 1 is about the variance between sites over that within them, times a site's size.
    if not after > before + _LEAST_RISE * len(sites) / max(len(set(sites)), 1):
        return False
    # Edges are correlated, so the noise of their median is found by shuffling the sites.
    rng = np.random.default_rng(0)
    some = values[:, rng.permutation(values.shape[1])[:_SHUFFLED_EDGES]]
    by_chance = [median_f(test(some, rng.permutation(sites))) for _ in range(_SHUFFLES)]
    roots = pd.Series(np.sqrt(by_chance))  # Their spread hardly depends on the size of the effect.
    limit = max(np.sqrt(before), roots.mean()) + _NOISE_LIMIT * roots.std(ddof=0)
    return bool(after > limit**2)
