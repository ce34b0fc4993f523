"""Riemannian re-centring, a comparator: move each site's mean matrix to the pooled one.

The means are those of R + 0.1 I under the affine-invariant metric. The congruence between them is
applied to R itself, which so stays positive semidefinite. No covariate is protected.
"""

from collections.abc import Callable

import numpy as np

from slacc._utils import Floats
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.evaluation.sample import Sample, filled
from slacc.model.inputs import locate_sites

# The iteration stops at a step that is this share of the mean's standard error. Each step costs an
# eigendecomposition of every scan, and two steps are then usual.
_TOLERANCE = 0.2
_MOST_STEPS = 50


def fit_riemann(
    train: Sample, covariances: bool = False, tolerance: float = _TOLERANCE
) -> Callable[[Sample], Floats]:
    """Learn each site's congruence, and return the function that harmonizes any scans.

    The edges are correlations, or `covariances` with their diagonal. The pooled mean is the mean of
    the sites' means, weighted by their sizes. A missing edge stays missing.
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
        packed = np.array([packing.edges(_definite(scan, offset)) for scan in scans])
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


def _definite(matrix: Floats, offset: Floats) -> Floats:
    """Add the offset. A matrix that is far from valid first loses its negative eigenvalues."""
    try:
        np.linalg.cholesky(matrix + offset / 2)
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(matrix)
        matrix = (vectors * np.maximum(values, 0)) @ vectors.T
    return matrix + offset


def _power(matrix: Floats, exponent: float) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * values**exponent) @ vectors.T
