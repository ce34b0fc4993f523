"""The subjects of a fit, and the only products that touch their n x p values."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from slacc.arrays import Floats, Integers, blocks
from slacc.connectivity.edges import Layout


@dataclass(frozen=True)
class Observations:
    """Edges, sites and covariates. `edges` is never copied whole, and may be memory-mapped."""

    edges: Floats  # (n, p), float32 or float64
    center: Floats  # (p,), subtracted on the fly
    layout: Layout
    site: Integers  # (n,), each below n_sites
    n_sites: int
    covariates: Floats  # (n, k), the paper's z

    def __len__(self) -> int:
        return len(self.edges)

    @cached_property
    def indicators(self) -> Floats:
        """(n, M): 1 where the subject belongs to the site."""
        return np.eye(self.n_sites)[self.site]

    @cached_property
    def design(self) -> Floats:
        """The paper's X, (n, M + k): an intercept for each site, then the covariates."""
        return np.hstack([self.indicators, self.covariates])

    @cached_property
    def members(self) -> list[Integers]:
        """The rows of each site."""
        return [np.flatnonzero(self.site == site) for site in range(self.n_sites)]

    @cached_property
    def counts(self) -> Integers:
        """(M,): subjects per site."""
        return np.bincount(self.site, minlength=self.n_sites)

    @cached_property
    def squared_norms(self) -> Floats:
        """(n,): each subject's squared norm."""
        return np.concatenate([np.einsum("ij,ij->i", y, y) for _, y in self.centered_blocks()])

    @cached_property
    def region_axes(self) -> Floats:
        """(V, V): the HOSVD's singular vectors in the region mode, largest first."""
        size = self.layout.n_regions
        scatter = np.zeros((size, size))
        for _, block in self.centered_blocks():
            unfolded = self.layout.matrices(block).reshape(-1, size)
            scatter += unfolded.T @ unfolded
        return np.linalg.eigh(scatter)[1][:, ::-1].copy()

    def site_means(self, values: Floats) -> Floats:
        """(n, m) to (M, m)."""
        return self.indicators.T @ values / self.counts[:, None]

    def within_sites(self, values: Floats) -> Floats:
        """(n, m), less each subject's site mean."""
        return values - self.site_means(values)[self.site]

    def centered_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Successive subjects' centred edges, as fresh float64 arrays."""
        for rows in blocks(*self.edges.shape):
            yield rows, self.edges[rows] - self.center

    def project(self, basis: Floats) -> Floats:
        """Y S: (p, L) to (n, L)."""
        if self.edges.dtype == np.float64:
            return (basis.T @ self.edges.T).T - self.center @ basis  # BLAS's faster orientation
        projections = np.zeros((len(self), basis.shape[1]))
        for edges, block in self._centered_columns():
            projections += block @ basis[edges]
        return projections

    def combine(self, weights: Floats) -> Floats:
        """A' Y: (n, L) to (L, p)."""
        if self.edges.dtype == np.float64:
            sums = weights.T @ self.edges
            for row, total in zip(sums, weights.sum(axis=0), strict=True):
                row -= total * self.center
            return sums
        sums = np.empty((weights.shape[1], self.layout.n_edges))
        for edges, block in self._centered_columns():
            sums[:, edges] = weights.T @ block
        return sums

    def _centered_columns(self) -> Iterator[tuple[slice, Floats]]:
        for edges in blocks(self.layout.n_edges, len(self)):
            yield edges, self.edges[:, edges] - self.center[edges]
