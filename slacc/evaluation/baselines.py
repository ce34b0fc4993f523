"""Fit the methods that SLACC is compared with: ComBat, CovBat and Riemannian re-centring.

Each `fit_*` function learns from training scans, and returns a function that harmonizes the edges
of any scans from the same sites. CovBat follows Chen et al. (2022).

ComBat (Johnson, Li and Rabinovic 2007) is fitted by neuroHarmonize (Pomponio et al. 2020). That
holds about ten copies of the data, and adds a site only together with its old ones. So for a large
study or a new site, the sites' moments are gathered here in blocks of edges, with the same result.
"""

import warnings
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
from neuroCombat.neuroCombat import aprior, bprior, postmean, postvar
from numpy.typing import NDArray
from scipy.linalg import get_lapack_funcs

from slacc._storage import (
    each_scan,
    edge_slices,
    for_each_edge,
    from_edge_blocks,
    from_scans,
    on_disk,
    read_edges,
    row_blocks,
)
from slacc._utils import Flags, Floats, Integers, once
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import matrix_power
from slacc.evaluation.statistics import UNCHANGED, Scale, filled
from slacc.exceptions import InputError
from slacc.model.design import Design
from slacc.model.inputs import Sample, locate_sites, varying_edges
from slacc.model.regression import joined, site_means

_MOST_IN_MEMORY = 2**23  # values, of which neuroHarmonize then holds about 0.6 GB
_FAILED = "ComBat returned missing values. A site may be too small for it."
_CONVERGED = 1e-4  # the relative change at which neuroCombat stops its iteration
_EXPLAINED_VARIANCE = 0.95  # by the principal axes that CovBat harmonizes

# The search for a Riemannian mean stops after a step of at most this many of its standard errors,
# which leaves a twentieth of that. One step is usually enough.
_TOLERANCE = 1.5
_MISFIT = 0.05  # A first step may rest on logarithms that are wrong by this share.
_MOST_STEPS = 50


@dataclass(frozen=True)
class ComBat:
    """A fitted ComBat. Call it with a sample to harmonize its edges. Missing edges stay missing.

    For M sites, k covariates and p edges, `slopes` has the shape (k, p), and `shifts` and `factors`
    have the shape (M, p). An edge that was constant in training is left unchanged.
    """

    design: Design
    scale: Scale  # on which the edges are harmonized
    sites: NDArray[np.str_]
    varying: Flags
    intercepts: Floats
    slopes: Floats
    spreads: Floats  # of the residuals, pooled over the sites
    shifts: Floats  # in units of `spreads`
    factors: Floats  # by which a site's spread exceeds `spreads`

    def __call__(self, sample: Sample) -> Floats:
        blocks = self.blocks(sample, edge_slices(sample.edges))
        harmonized = (self.scale.from_values(fixed + residuals) for _, fixed, residuals in blocks)
        return from_edge_blocks(harmonized, sample.edges)

    def blocks(
        self, sample: Sample, slices: list[slice], fill: bool = False
    ) -> Iterator[tuple[slice, Floats, Floats]]:
        """Yield each slice of edges, and its harmonized values as two parts of a sum.

        They are what the covariates predict, and the rest. With `fill`, a missing edge is first
        replaced by its site's mean.
        """
        site = locate_sites(sample.sites, self.sites)
        covariates = self.design.matrix(sample.covariates).to_numpy(sample.edges.dtype)
        for columns in slices:
            values = _values(sample, columns, self.scale, fill)
            fixed = covariates @ self.slopes[:, columns].astype(values.dtype)
            fixed += self.intercepts[columns].astype(values.dtype)
            residuals = values - fixed
            residuals -= (self.shifts[:, columns] * self.spreads[columns]).astype(fixed.dtype)[site]
            residuals /= self.factors[:, columns].astype(values.dtype)[site]
            yield columns, fixed, residuals

    def with_sites(self, sample: Sample) -> "ComBat":
        """Learn further sites from their own scans, while all else stays fixed."""
        names, site, counts = np.unique(sample.sites, return_inverse=True, return_counts=True)
        covariates = self.design.matrix(sample.covariates).to_numpy()
        means, variances = np.empty((2, len(names), len(self.varying)))
        for columns in edge_slices(sample.edges):
            fixed = self.intercepts[columns] + covariates @ self.slopes[:, columns]
            values = _values(sample, columns, self.scale, fill=False)
            # An edge that none of these scans has is taken to be as the covariates predict.
            absent = np.isnan(values).all(axis=0)
            residuals = np.where(absent, 0, filled(values, site) - fixed)
            means[:, columns], variances[:, columns] = _moments(residuals, site)
        shifts = np.zeros(means.shape)
        factors = np.ones(means.shape)
        varying = self.varying
        spreads = self.spreads[self.varying]
        with np.errstate(divide="ignore", invalid="ignore"):
            for row, count in enumerate(counts):
                shifts[row, varying], factors[row, varying] = _shrunk(
                    means[row, varying] / spreads, variances[row, varying] / spreads**2, count
                )
        if not (np.isfinite(shifts).all() and (factors > 0).all()):
            raise InputError(_FAILED)
        return joined(self, sites=names, shifts=shifts, factors=factors)


def fit_combat(train: Sample, design: Design, scale: Scale = UNCHANGED) -> ComBat:
    """Fit ComBat to the edges on the given scale.

    ComBat treats scans as independent. For the fit, a missing edge is replaced by its site's mean.
    """
    names, site, counts = np.unique(train.sites, return_inverse=True, return_counts=True)
    covariates = design.matrix(train.covariates).to_numpy()
    within = covariates - site_means(covariates, site)[site]
    sizes = np.maximum(covariates.std(axis=0), np.finfo(float).tiny)
    estimator = np.linalg.pinv(within / sizes, rtol=1e-10) / sizes[:, None]
    estimable = np.isclose(np.vdot(estimator.T, within), len(sizes))  # neuroHarmonize needs that.
    if estimable and train.edges.size <= _MOST_IN_MEMORY and not on_disk(train.edges):
        values = _values(train, slice(None), scale, fill=True)
        return ComBat(design, scale, names, *_by_neuroharmonize(values, covariates, site))

    n_edges = train.edges.shape[1]
    varying = np.empty(n_edges, bool)
    slopes = np.empty((covariates.shape[1], n_edges))
    means, variances = np.empty((2, len(names), n_edges))
    for columns in edge_slices(train.edges):
        values = _values(train, columns, scale, fill=True)
        varying[columns] = varying_edges(values)
        slopes[:, columns] = estimator @ values * varying[columns]
        residuals = values - covariates @ slopes[:, columns]
        means[:, columns], variances[:, columns] = _moments(residuals, site)
    weights = counts / counts.sum()
    intercepts = weights @ means * varying
    spreads = np.sqrt(weights @ variances)
    none = np.empty((0, n_edges))
    pooled = ComBat(design, scale, names[:0], varying, intercepts, slopes, spreads, none, none)
    return pooled.with_sites(train)


def _by_neuroharmonize(values: Floats, covariates: Floats, site: Integers) -> tuple[Any, ...]:
    """Return the arrays of a `ComBat`, from neuroHarmonize's model of the edges that vary."""
    from neuroHarmonize import harmonizationLearn  # It is slow to import.

    varying = varying_edges(values)
    table = pd.DataFrame(covariates).assign(SITE=site)
    # Nothing is random, but without a seed it would reseed NumPy's global generator.
    with warnings.catch_warnings(action="ignore"):  # It uses np.matrix, and may divide by zero.
        model, _ = harmonizationLearn(values.T[varying].T, table, seed=0)

    def of_all_edges(found: Floats, otherwise: float) -> Floats:
        if not np.isfinite(found).all():
            raise InputError(_FAILED)
        result = np.full((*found.shape[:-1], len(varying)), otherwise)
        result[..., varying] = found
        return result

    return (
        varying,
        of_all_edges(model["stand_mean"][:, 0], 0.0),
        of_all_edges(model["B_hat"][site.max() + 1 :], 0.0),
        of_all_edges(np.sqrt(model["var_pooled"][:, 0]), 0.0),
        of_all_edges(model["gamma_star"], 0.0),
        of_all_edges(np.sqrt(model["delta_star"]), 1.0),
    )


def fit_covbat(train: Sample, combat: ComBat) -> Callable[[Sample], Floats]:
    """Fit CovBat, and return a function that harmonizes scans from the same sites.

    CovBat applies `combat`, which must have been fitted to `train`. It then removes each site's
    mean and variance from the scores on the leading principal axes. The axes would be as large as
    the data, so each is held as a weighted sum of the training scans.
    """
    names, site, counts = np.unique(train.sites, return_inverse=True, return_counts=True)
    center, spread = np.empty((2, len(combat.varying)), train.edges.dtype)
    gram = np.zeros((len(site), len(site)))

    def standardized() -> Iterator[Floats]:
        for columns, _, residuals in combat.blocks(train, edge_slices(train.edges), fill=True):
            center[columns] = residuals.mean(axis=0)
            residuals -= center[columns]
            spread[columns] = np.sqrt(np.einsum("ij,ij->j", residuals, residuals) / len(site))
            residuals /= np.where(combat.varying[columns], spread[columns], np.inf)
            gram[:] += residuals @ residuals.T
            yield residuals

    trained = from_edge_blocks(standardized(), train.edges)
    weights = combat.varying / np.where(combat.varying, spread, 1)
    lengths, vectors = _leading_axes(gram)
    scores = vectors * lengths
    axes = vectors / lengths
    means, mean_squares = _moments(scores, site)
    squares = mean_squares * counts[:, None]
    variances = np.maximum(squares / (counts[:, None] - 1), np.finfo(float).tiny)
    ratios = np.sqrt(squares.sum(axis=0) / len(scores) / variances)

    def harmonize(sample: Sample) -> Floats:
        own = locate_sites(sample.sites, names)
        slices = edge_slices(train.edges, sample.edges)
        products = np.zeros((len(own), len(site)))
        for columns, _, residuals in combat.blocks(sample, slices):
            residuals = (residuals - center[columns]) * weights[columns]
            products += np.where(np.isnan(residuals), 0, residuals) @ read_edges(trained, columns).T
        before = products @ axes
        changes = ((before - means[own]) * ratios[own] - before) @ axes.T
        changes = changes.astype(trained.dtype)
        blocks = (
            fixed + residuals + changes @ read_edges(trained, columns) * spread[columns]
            for columns, fixed, residuals in combat.blocks(sample, slices)
        )
        return from_edge_blocks(map(combat.scale.from_values, blocks), sample.edges)

    return harmonize


def fit_riemann(
    train: Sample, covariances: bool = False, tolerance: float = _TOLERANCE
) -> Callable[[Sample], Floats]:
    """Fit Riemannian re-centring (after Zanini et al. 2018), and return a function to apply it.

    Each site's mean matrix is moved to the weighted mean of all sites' means. The means are those
    of R + 0.1 I under the affine-invariant metric. The congruence between them is applied to R
    itself, which therefore stays positive semidefinite. No covariate is protected.

    The edges are correlations or, if `covariances` is true, covariances with their diagonal. A
    missing edge stays missing.
    """
    layout = Layout.of_edges(train.edges.shape[1], diagonal=covariances)
    names, sizes = np.unique(train.sites, return_counts=True)
    packing = Layout(layout.n_regions, diagonal=True)
    typical = for_each_edge(lambda block: site_means(block, train.sites), train.edges)

    means = []
    for name, size, usual in zip(names, sizes, typical, strict=True):
        scans = compress(each_scan(train.edges), train.sites == name)
        matrices = map(packing.edges, regularized(scans, usual, layout))
        packed = from_scans(matrices, train.edges, (size, packing.n_edges))
        means.append(riemannian_mean(packed, np.ones(size), tolerance))
    pooled = riemannian_mean(packing.edges(np.array(means)), sizes * 1.0, tolerance / 100)
    root = matrix_power(pooled, 0.5)
    moves = [(root @ matrix_power(mean, -0.5)).astype(train.edges.dtype) for mean in means]

    def moved(edges: Floats, site: int) -> Floats:
        missing = np.isnan(edges)
        matrix = _matrix(np.where(missing, typical[site], edges), layout)
        matrix = moves[site] @ matrix @ moves[site].T
        if not covariances:
            spreads = np.sqrt(np.abs(matrix.diagonal()))
            matrix = matrix / np.outer(spreads, spreads)
        return np.where(missing, np.nan, layout.edges(matrix))

    def harmonize(sample: Sample) -> Floats:
        scans = map(moved, each_scan(sample.edges), locate_sites(sample.sites, names))
        return from_scans(scans, sample.edges, sample.edges.shape)

    return harmonize


def regularized(scans: Iterable[Floats], usual: Floats, layout: Layout) -> Iterator[Floats]:
    """Yield R + 0.1 I for each scan's correlations, or the like for covariances with a diagonal.

    `usual` holds the mean edges, which replace the missing ones.
    """
    # Covariances have a unit, so their offset is a share of the usual variances.
    variances = _matrix(usual, layout).diagonal()
    offset = linalg.OFFSET * np.diag(np.where(variances > 0, variances, variances.mean()))
    for edges in scans:
        yield _positive_definite(_matrix(np.where(np.isnan(edges), usual, edges), layout), offset)


def riemannian_mean(packed: Floats, weights: Floats, tolerance: float) -> Floats:
    """Find the Karcher mean of positive definite matrices, given as triangles with the diagonal.

    The mean is held as F F'. Each step moves it by the mean logarithm of the matrices, once they
    are whitened by the inverse of F.
    """
    layout = Layout.of_edges(packed.shape[1], diagonal=True)
    weights = weights / weights.sum()
    total = sum(weights[rows] @ block for rows, block in row_blocks(packed, float))
    # The mean lies close to the geometric mean of the arithmetic and the harmonic one.
    root = np.linalg.cholesky(layout.matrices(np.asarray(total)))
    pairs = zip(weights, each_scan(packed), strict=True)
    inverse: Any = sum(weight * once(_inverse, edges) for weight, edges in pairs)
    ratios, vectors = np.linalg.eigh(root.T @ layout.matrices(inverse) @ root)
    factor = root @ vectors * ratios**-0.25
    for step in range(_MOST_STEPS):
        found = None if step else _first_logarithm(packed, weights, factor, np.sqrt(ratios))
        gradient, spectra = found or _mean_logarithm(packed, weights, factor)
        # A full step overshoots where the matrices lie far apart, except in their overall scale.
        curvature = 1 + spectra.var(axis=1).mean() / 6
        scale = np.trace(gradient) / len(factor) * np.eye(len(factor))
        values, vectors = np.linalg.eigh(scale + (gradient - scale) / curvature)
        factor = factor @ vectors * np.exp(values / 2)
        error = np.sqrt(np.vecdot(spectra, spectra).mean() / len(packed))
        if np.linalg.norm(gradient) <= tolerance * error + 1e-10:
            break
    return factor @ factor.T


def _mean_logarithm(packed: Floats, weights: Floats, factor: Floats) -> tuple[Floats, Floats]:
    """Return the whitened matrices' mean logarithm, and the logarithms of their eigenvalues."""
    layout = Layout(len(factor), diagonal=True)
    whitening = linalg.coarse(np.linalg.inv(factor))
    total = np.zeros_like(factor)
    spectra = []
    for weight, edges in zip(weights.tolist(), each_scan(packed), strict=True):
        matrix = layout.matrices(edges.astype(whitening.dtype))
        values, vectors = linalg.eigh(whitening @ matrix @ whitening.T)
        spectra.append(np.log(values))
        total += (vectors * (weight * spectra[-1])) @ vectors.T
    return total, np.array(spectra)


def _first_logarithm(
    packed: Floats, weights: Floats, factor: Floats, usual: Floats
) -> tuple[Floats, Floats] | None:
    """Approximate `_mean_logarithm` at the start, with inverses in place of decompositions.

    log x is close to a + b x + c / x + d / (x + 1). At the start, the whitened matrices and their
    inverses both average to the diagonal matrix of `usual`. The smallest, the middle and the
    largest matrix give the coefficients, or show that the fit is too poor.
    """
    layout = Layout(len(factor), diagonal=True)
    mean = layout.edges(factor @ factor.T).astype(packed.dtype)
    whitening = np.linalg.inv(factor)
    sizes = layout.edges((2 - np.eye(len(factor))) * (whitening.T @ whitening))
    traces = np.concatenate([block @ sizes for _, block in row_blocks(packed)])
    few = layout.matrices(packed[np.argsort(traces)[[0, len(traces) // 2, -1]]])
    spectra = np.log([linalg.eigenvalues(linalg.coarse(whitening @ a @ whitening.T)) for a in few])
    exact = spectra.ravel()
    x = np.exp(exact, dtype=float)
    terms = np.column_stack([np.ones(len(x)), x, 1 / x, 1 / (x + 1)])
    a, b, c, d = fit = np.linalg.lstsq(terms, exact)[0]
    if np.linalg.norm(terms @ fit - exact) > _MISFIT * np.linalg.norm(exact):
        return None
    pairs = zip(weights, each_scan(packed), strict=True)
    inverse: Any = sum(weight * _inverse(edges + mean) for weight, edges in pairs)
    return np.diag(a + (b + c) * usual) + d * factor.T @ layout.matrices(inverse) @ factor, spectra


def _inverse(packed: Floats) -> Floats:
    """Invert a positive definite matrix. Both are triangles with the diagonal, of one type."""
    layout = Layout.of_edges(len(packed), diagonal=True)
    factorize, invert = get_lapack_funcs(("potrf", "potri"), [packed])
    root, failed = factorize(layout.matrices(packed).T, clean=False, overwrite_a=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    return layout.edges(invert(root, overwrite_c=True)[0].T)


def _values(sample: Sample, columns: slice, scale: Scale, fill: bool) -> Floats:
    """Read some edges on the given scale. With `fill`, a missing one gets its site's mean."""
    values = scale.to_values(read_edges(sample.edges, columns))
    return filled(values, sample.sites) if fill else values


def _moments(values: Floats, site: Integers) -> tuple[Floats, Floats]:
    """Return each site's means, and its mean squared deviations from them."""
    means = site_means(values, site)
    return means, site_means((values - means[site]) ** 2, site)


def _shrunk(means: Floats, variances: Floats, count: int) -> tuple[Floats, Floats]:
    """Return ComBat's empirical Bayes shifts and factors for one site, from its `_moments`."""
    shifts = means
    squares = variances * count / (count - 1)
    center = means.mean()
    scatter = means.var(ddof=1)
    shape = aprior(squares)
    rate = bprior(squares)
    change = 1.0
    while change > _CONVERGED:
        new_shifts = postmean(means, center, count, squares, scatter)
        new_squares = postvar(count * (variances + (means - new_shifts) ** 2), count, shape, rate)
        change = max(
            (np.abs(new_shifts - shifts) / shifts).max(),
            (np.abs(new_squares - squares) / squares).max(),
        )
        shifts = new_shifts
        squares = new_squares
    return shifts, np.sqrt(squares)


def _leading_axes(gram: Floats) -> tuple[Floats, Floats]:
    """Return the leading singular values and left singular vectors, from the inner products."""
    variances, vectors = np.linalg.eigh(gram)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    count = int((np.cumsum(variances) <= _EXPLAINED_VARIANCE * variances.sum()).sum()) + 1
    return np.sqrt(variances[:count]), vectors[:, :count]


def _matrix(edges: Floats, layout: Layout) -> Floats:
    """Build the matrix of covariances, which come with their diagonal, or of correlations."""
    return layout.matrices(edges) if layout.diagonal else linalg.with_unit_diagonal(layout, edges)


def _positive_definite(matrix: Floats, offset: Floats) -> Floats:
    """Add the offset, after setting negative eigenvalues to zero if they are too large for it."""
    slack = np.zeros(())  # Covariances may be in a unit that is smaller than any fixed slack.
    if not once(linalg.is_semidefinite, matrix, matrix.diagonal() + offset.diagonal() / 2, slack):
        matrix = linalg.matrix_function(lambda values: np.maximum(values, 0), matrix)
    return matrix + offset
