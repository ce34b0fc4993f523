"""What the pooled map shares between sites: covariate effects, and the axes it works in."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.model.observations import Observations
from slacc.model.regression import slope_estimator

_NEGLIGIBLE = 1e-9  # an eigenvalue's share of the largest
# Sample variances along principal axes are badly biased with fewer subjects than this per axis.
_SUBJECTS_PER_AXIS = 4


@dataclass(frozen=True)
class Frame:
    """Fixed by the training subjects, and never changed by a site that is added."""

    diagonal: bool
    varying: Flags  # (p,): the edges that are not constant
    patterns: Floats  # (V, L)
    rotation: Floats  # (L, r): turns S into orthonormal axes
    axis_variances: Floats  # (r,), within sites
    region_axes: Floats  # (V, V)
    covariate_center: Floats  # (k,)
    slopes: Floats  # (k, p)
    slope_covariance: Floats  # (k, k), for an edge of unit variance

    @classmethod
    def learn(
        cls, data: Observations, patterns: Floats, noise_variances: Floats, varying: Flags
    ) -> "Frame":
        """Regress the edges on the covariates within sites, and find the span's principal axes."""
        estimator, slope_covariance = slope_estimator(data, noise_variances)
        products = data.layout.outer(patterns)
        products[~varying] = 0
        lengths, directions = _principal_axes(products.T @ products)
        orthonormal = directions / np.sqrt(lengths)
        raw = data.project(products) @ orthonormal
        scores = data.within_sites(raw - data.covariates @ (estimator.T @ raw))
        freedom = max(int(data.weights.sum()) - data.design.shape[1], 1)
        variances, turn = _principal_axes(data.weights * scores.T @ scores / freedom)
        kept = slice(freedom // _SUBJECTS_PER_AXIS)
        return cls(
            diagonal=data.layout.diagonal,
            varying=varying,
            patterns=patterns,
            rotation=orthonormal @ turn[:, kept],
            axis_variances=variances[kept],
            region_axes=data.region_axes,
            covariate_center=data.covariates.mean(axis=0),
            slopes=data.combine(estimator) * varying,
            slope_covariance=slope_covariance,
        )

    @cached_property
    def layout(self) -> Layout:
        return Layout(len(self.patterns), self.diagonal)

    @cached_property
    def axes(self) -> Floats:
        """(p, r): an orthonormal basis in the patterns' span, by falling within-site variance."""
        axes = self.layout.outer(self.patterns) @ self.rotation
        axes[~self.varying] = 0
        return axes

    @cached_property
    def incidence(self) -> sparse.csr_array:
        """(V, p): which edges meet each region."""
        edges = np.tile(np.arange(self.layout.n_edges), 2)
        return sparse.csr_array(
            (np.ones(len(edges), np.float32), (np.concatenate(self.layout.pairs), edges))
        )

    def effects(self, covariates: Floats) -> Floats:
        """The covariates' effects on the edges: (n, k) to (n, p)."""
        return (covariates - self.covariate_center) @ self.slopes

    def split(self, residuals: Floats) -> tuple[Floats, Floats]:
        """(n, p) to the scores on the axes, (n, r), and the remainder, (n, p)."""
        axes = self.axes if residuals.dtype == self.axes.dtype else self._coarse_axes
        scores = residuals @ axes
        return scores, residuals - scores @ axes.T

    def to_modes(self, edges: Floats) -> Floats:
        """The entries of E'YE for the region axes E: (n, p) to (n, V(V+1)/2).

        A correlation matrix's sampling errors are nearly independent in these coordinates.
        """
        axes, matrices = self.region_axes.astype(edges.dtype), self.layout.matrices(edges)
        turned = (matrices.reshape(-1, len(axes)) @ axes).reshape(matrices.shape)
        return self._mode_layout.edges(axes.T @ turned)

    def from_modes(self, modes: Floats) -> Floats:
        axes = self.region_axes
        return self.layout.edges(axes @ self._mode_layout.matrices(modes) @ axes.T)

    @cached_property
    def _coarse_axes(self) -> Floats:
        return self.axes.astype(np.float32)

    @cached_property
    def _mode_layout(self) -> Layout:
        return Layout(self.layout.n_regions, diagonal=True)


def _principal_axes(scatter: Floats) -> tuple[Floats, Floats]:
    """The eigenvalues that are not negligible, largest first, and their eigenvectors."""
    values, vectors = np.linalg.eigh(scatter)
    kept = np.flatnonzero(values > _NEGLIGIBLE * values.max(initial=0))[::-1]
    return values[kept], vectors[:, kept]
