"""Fit the methods that SLACC is compared with: ComBat, CovBat and Riemannian re-centring.

ComBat (Johnson, Li and Rabinovic 2007) runs through neuroHarmonize. CovBat follows Chen et al.
(2022). Each `fit_*` function learns from training scans, and returns a function that harmonizes
the edges of any scans from the same sites.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pandas as pd

from slacc._utils import Floats
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.evaluation.splits import Sample, filled
from slacc.exceptions import InputError
from slacc.model.design import Design
from slacc.model.inputs import locate_sites, varying_edges

_EXPLAINED_VARIANCE = 0.95  # by the principal axes that CovBat harmonizes

# The search for a Riemannian mean stops when a step is this fraction of the mean's standard error.
# Each step costs an eigendecomposition of every scan, and two steps are usually enough.
_TOLERANCE = 0.2
_MOST_STEPS = 50


def fit_combat(train: Sample, design: Design) -> Callable[[Sample], Floats]:
    """Fit ComBat, and return a function that harmonizes scans from the same sites.

    ComBat treats scans as independent. For the fit, a missing edge is replaced by its site's mean.
    In the result it stays missing.
    """
    from neuroHarmonize import harmonizationApply, harmonizationLearn  # slow to import

    train = replace(train, edges=filled(train.edges, train.sites))
    names = np.unique(train.sites)
    varying = varying_edges(train.edges)  # neuroHarmonize turns a constant edge into NaN
    trained = design.matrix(train.covariates).to_numpy()
    center, spread = trained.mean(axis=0), trained.std(axis=0)

    def table(sample: Sample) -> pd.DataFrame:
        # neuroHarmonize inverts the normal equations directly, so the columns need similar scales.
        columns = (design.matrix(sample.covariates).to_numpy() - center) / spread
        return pd.DataFrame(columns).assign(SITE=locate_sites(sample.sites, names))

    with np.errstate(divide="ignore", invalid="ignore"):  # its test of convergence may divide by 0
        model, _ = harmonizationLearn(train.edges[:, varying], table(train), seed=0)

    def harmonize(sample: Sample) -> Floats:
        # neuroHarmonize needs every training site, so each gets a row that is dropped afterwards.
        covariates = table(sample)
        fillers = covariates.iloc[[0] * len(names)].assign(SITE=np.arange(len(names)))
        edges = np.vstack([sample.edges[:, varying], np.zeros((len(names), varying.sum()))])
        np.nan_to_num(edges, copy=False)
        result = harmonizationApply(edges, pd.concat([covariates, fillers]), model)
        harmonized = np.array(sample.edges)
        harmonized[:, varying] = result[: len(covariates)]
        if not np.isfinite(result).all():
            raise InputError("ComBat returned missing values. A site may be too small for it.")
        harmonized[np.isnan(sample.edges)] = np.nan
        return harmonized

    return harmonize


def fit_covbat(
    train: Sample, design: Design, combat: Callable[[Sample], Floats]
) -> Callable[[Sample], Floats]:
    """Fit CovBat, and return a function that harmonizes scans from the same sites.

    CovBat applies `combat`, which must have been fitted to `train`. It then removes each site's
    mean and variance from the scores on the leading principal axes.
    """
    train = replace(train, edges=filled(train.edges, train.sites))
    names, site, counts = np.unique(train.sites, return_inverse=True, return_counts=True)
    varying, indicators = varying_edges(train.edges), np.eye(len(names))[site]
    covariates = design.matrix(train.covariates).to_numpy()
    scale = np.maximum(covariates.std(axis=0), np.finfo(float).tiny)
    estimator = np.linalg.pinv(np.hstack([indicators, covariates / scale]))[len(names) :]
    slopes = estimator @ train.edges[:, varying] / scale[:, None]

    def residuals(sample: Sample, harmonized: Floats) -> Floats:
        return harmonized[:, varying] - design.matrix(sample.covariates).to_numpy() @ slopes

    trained = residuals(train, combat(train))
    center, spread = trained.mean(axis=0), trained.std(axis=0)
    axes = _leading_axes((trained - center) / spread)
    scores = (trained - center) / spread @ axes
    means = indicators.T @ scores / counts[:, None]
    squares = indicators.T @ (scores - means[site]) ** 2
    variances = np.maximum(squares / (counts[:, None] - 1), np.finfo(float).tiny)
    ratios = np.sqrt(squares.sum(axis=0) / len(scores) / variances)

    def harmonize(sample: Sample) -> Floats:
        own, harmonized = locate_sites(sample.sites, names), combat(sample)
        before = np.nan_to_num((residuals(sample, harmonized) - center) / spread) @ axes
        harmonized[:, varying] += ((before - means[own]) * ratios[own] - before) @ axes.T * spread
        return harmonized

    return harmonize


def fit_riemann(
    train: Sample, covariances: bool = False, tolerance: float = _TOLERANCE
) -> Callable[[Sample], Floats]:
    """Fit Riemannian re-centring, and return a function that harmonizes scans.

    Each site's mean matrix is moved to the weighted mean of all sites' means. The means are those
    of R + 0.1 I under the affine-invariant metric. The congruence between them is applied to R
    itself, which therefore stays positive semidefinite. No covariate is protected.

    The edges are correlations or, if `covariances` is true, covariances with their diagonal. A
    missing edge stays missing.
    """
    layout = Layout.of_edges(train.edges.shape[1], diagonal=covariances)
    names, sizes = np.unique(train.sites, return_counts=True)
    packing = Layout(layout.n_regions, diagonal=True)
    complete = filled(train.edges, train.sites)
    typical = [complete[train.sites == name].mean(axis=0, dtype=float) for name in names]

    def matrix_of(edges: Floats) -> Floats:
        return layout.matrices(edges) if covariances else linalg.with_unit_diagonal(layout, edges)

    means = []
    for name, usual in zip(names, typical, strict=True):
        # Covariances have a unit, so their offset is a share of the site's own variances.
        variances = matrix_of(usual).diagonal()
        offset = linalg.OFFSET * np.diag(np.where(variances > 0, variances, variances.mean()))
        scans = (matrix_of(edges.astype(float)) for edges in complete[train.sites == name])
        packed = np.array([packing.edges(_positive_definite(scan, offset)) for scan in scans])
        means.append(riemannian_mean(packed, np.ones(len(packed)), tolerance))
    pooled = riemannian_mean(packing.edges(np.array(means)), sizes * 1.0, tolerance / 100)
    root = _power(pooled, 0.5)
    moves = [root @ _power(mean, -0.5) for mean in means]

    def harmonize(sample: Sample) -> Floats:
        harmonized = np.empty(sample.edges.shape)
        for row, site in enumerate(locate_sites(sample.sites, names)):
            missing = np.isnan(sample.edges[row])
            matrix = matrix_of(np.where(missing, typical[site], sample.edges[row]))
            matrix = moves[site] @ matrix @ moves[site].T
            if not covariances:
                spreads = np.sqrt(np.abs(matrix.diagonal()))
                matrix = matrix / np.outer(spreads, spreads)
            harmonized[row] = np.where(missing, np.nan, layout.edges(matrix))
        return harmonized

    return harmonize


def riemannian_mean(packed: Floats, weights: Floats, tolerance: float) -> Floats:
    """Find the Karcher mean of positive definite matrices, given as triangles with the diagonal."""
    layout = Layout.of_edges(packed.shape[1], diagonal=True)
    weights = weights / weights.sum()
    mean = layout.matrices(weights @ packed)
    for _ in range(_MOST_STEPS):
        whitening = _power(mean, -0.5)
        gradient = np.zeros_like(mean)
        squares = 0.0
        curvature = 1.0
        for weight, edges in zip(weights, packed, strict=True):
            values, vectors = np.linalg.eigh(whitening @ layout.matrices(edges) @ whitening)
            logarithms = np.log(values)
            gradient += weight * (vectors * logarithms) @ vectors.T
            squares += weight * logarithms @ logarithms
            curvature += weight * logarithms.var() / 6
        # A full step overshoots where the matrices lie far apart, except in their overall scale.
        scale = np.trace(gradient) / len(mean) * np.eye(len(mean))
        values, vectors = np.linalg.eigh(scale + (gradient - scale) / curvature)
        half = _power(mean, 0.5) @ vectors * np.exp(values / 2)
        mean = half @ half.T
        if np.linalg.norm(gradient) <= tolerance * np.sqrt(squares / len(packed)) + 1e-10:
            break
    return mean


def _leading_axes(standardized: Floats) -> Floats:
    """Return the leading principal axes as columns, from the scans' inner products."""
    variances, vectors = np.linalg.eigh(standardized @ standardized.T)
    variances, vectors = variances[::-1], vectors[:, ::-1]
    count = int((np.cumsum(variances) <= _EXPLAINED_VARIANCE * variances.sum()).sum()) + 1
    return standardized.T @ vectors[:, :count] / np.sqrt(variances[:count])


def _positive_definite(matrix: Floats, offset: Floats) -> Floats:
    """Add the offset, after setting negative eigenvalues to zero if they are too large for it."""
    try:
        np.linalg.cholesky(matrix + offset / 2)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
    return matrix + offset


def _power(matrix: Floats, exponent: float) -> Floats:
    """Raise a positive definite matrix to a power."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
