"""The scans of a fit, and the only products that touch all of their values."""

from collections.abc import Iterator
from dataclasses import dataclass, fields, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from slacc._storage import on_disk, release, row_blocks, scratch, take_rows
from slacc._utils import Flags, Floats, Integers, blocks
from slacc.connectivity.edges import Layout

# Repeated scans: a person's own effect makes any two of their scans correlate.


@dataclass(frozen=True)
class Participants:
    """The scans' covariance is C = (1 - rho) I + rho Z Z', where Z marks whose each scan is."""

    index: Integers  # (n,), counting from 0
    correlation: float = 0.0  # rho

    @classmethod
    def of(cls, ids: NDArray[Any], correlation: float = 0.0) -> "Participants":
        return cls(np.unique(ids, return_inverse=True)[1], correlation)

    def __len__(self) -> int:
        return int(self.index.max()) + 1

    @property
    def repeated(self) -> bool:
        return len(self) < len(self.index)

    @cached_property
    def scans(self) -> Integers:
        """(n,): how many scans each scan's person has."""
        return np.bincount(self.index)[self.index]

    @cached_property
    def weights(self) -> Floats:
        """(n,): what each scan is worth to a mean, where a person's only scan is worth 1."""
        return 1 / (1 + (self.scans - 1) * self.correlation)

    def totals(self, values: Floats) -> Floats:
        """Z' values: (n, m) to (people, m)."""
        n = len(self.index)
        return sparse.csr_array((np.ones(n), (self.index, np.arange(n)))) @ values

    def decorrelate(self, values: Floats) -> Floats:
        """C^-1 values, for (n, m)."""
        if not self.repeated:
            return values
        shared = self.correlation * self.weights[:, None] * self.totals(values)[self.index]
        return (values - shared) / (1 - self.correlation)

    def deviations(self, values: Floats) -> Floats:
        """(n, m), less each person's mean."""
        return values - self.totals(values)[self.index] / self.scans[:, None]

    def repeated_blocks(self, width: int) -> Iterator[tuple[Integers, "Participants"]]:
        """The rows of those with several scans, in blocks that split nobody."""
        several = np.unique(self.index[self.scans > 1])
        for part in blocks(len(several), width * int(self.scans.max())):
            rows = np.flatnonzero(np.isin(self.index, several[part]))
            yield rows, Participants.of(self.index[rows])


# The subjects of a fit, and the only products that touch their n x p values.

_LARGE = 2**21  # scans x edges
_EVERYONE_ONCE = Participants(np.arange(0))


@dataclass(frozen=True)
class Observations:
    """Edges, sites and covariates. `edges` is never copied whole, and may be memory-mapped."""

    edges: Floats  # (n, p), float32 or float64
    center: Floats  # (p,), subtracted on the fly
    layout: Layout
    site: Integers  # (n,), each below n_sites
    n_sites: int
    covariates: Floats  # (n, k), the paper's z
    participants: Participants = _EVERYONE_ONCE
    gaps: sparse.csr_array | None = None  # (n, p): the edges that hold a guess, or NaN
    variances: Floats | None = None  # (n, V): the diagonal of covariances

    def __post_init__(self) -> None:
        if self.participants is _EVERYONE_ONCE:
            object.__setattr__(self, "participants", Participants(np.arange(len(self.edges))))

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
        """(M,): scans per site."""
        return np.bincount(self.site, minlength=self.n_sites)

    @cached_property
    def head_counts(self) -> Integers:
        """(M,): people per site."""
        visits = np.unique(self.participants.index * self.n_sites + self.site)
        return np.bincount(visits % self.n_sites, minlength=self.n_sites)

    @property
    def weights(self) -> Floats:
        """(n,): each scan's weight in the likelihood, below 1 if its person has others."""
        return self.participants.weights

    @cached_property
    def site_weights(self) -> Floats:
        """(M,): their totals."""
        return np.bincount(self.site, self.weights, self.n_sites).astype(float)

    @cached_property
    def n_observed(self) -> Integers:
        """(n,): the edges that are not missing."""
        lacking = np.zeros(len(self), int) if self.gaps is None else np.diff(self.gaps.indptr)
        return self.edges.shape[1] - lacking

    @cached_property
    def observed_by_site(self) -> Floats:
        """(M, p): the scans that have each edge."""
        lacking = (
            np.zeros((self.n_sites, 1)) if self.gaps is None else self.indicators.T @ self.gaps
        )
        return self.counts[:, None] - lacking

    def missing(self, rows: slice) -> Flags:
        """Where these rows have gaps."""
        if self.gaps is None:
            return np.zeros(self.edges[rows].shape, bool)
        return self.gaps[rows].toarray()

    def subset(self, rows: slice | Integers) -> "Observations":
        gaps = None if self.gaps is None else self.gaps[rows]
        return replace(
            self,
            edges=self.edges[rows] if isinstance(rows, slice) else take_rows(self.edges, rows),
            site=self.site[rows],
            covariates=self.covariates[rows],
            participants=Participants.of(
                self.participants.index[rows], self.participants.correlation
            ),
            gaps=gaps if gaps is not None and gaps.nnz else None,
            variances=None if self.variances is None else self.variances[rows],
        )

    @cached_property
    def squared_norms(self) -> Floats:
        """(n,): each subject's squared norm."""
        return np.concatenate([np.einsum("ij,ij->i", y, y) for _, y in self.centered_blocks()])

    @cached_property
    def working_type(self) -> type:
        """float32 where that saves real time and the values fit it. A small fit stays exact."""
        large = self.edges.size >= _LARGE and 1e-15 < self.squared_norms.mean() < 1e15
        return np.float32 if large else np.float64

    @cached_property
    def region_axes(self) -> Floats:
        """(V, V): the HOSVD's singular vectors in the region mode, largest first."""
        size = self.layout.n_regions
        scatter = np.zeros((size, size))
        for _, block in self.centered_blocks():
            unfolded = self.layout.matrices(block.astype(self.working_type, copy=False))
            unfolded = unfolded.reshape(-1, size)
            scatter += unfolded.T @ unfolded
        return np.linalg.eigh(scatter)[1][:, ::-1].copy()

    @cached_property
    def within_covariates(self) -> tuple[Floats, Floats]:
        """The covariates less their site means, weighted, (n, k); and their scatter, (M, k, k)."""
        within = self.within_sites(self.covariates)
        weighted = self.weights[:, None] * within
        return weighted, np.stack([within[rows].T @ weighted[rows] for rows in self.members])

    def site_means(self, values: Floats) -> Floats:
        """(n, m) to (M, m)."""
        return self.indicators.T @ (self.weights[:, None] * values) / self.site_weights[:, None]

    def within_sites(self, values: Floats) -> Floats:
        """(n, m), less each subject's site mean."""
        return values - self.site_means(values)[self.site]

    def centered_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Successive subjects' centred edges, as fresh float64 arrays."""
        for rows, block in row_blocks(self.edges):
            yield rows, block - self.center

    def project(self, basis: Floats) -> Floats:
        """Y S: (p, L) to (n, L)."""
        if on_disk(self.edges):
            parts = [(basis.T @ block.T).T for _, block in row_blocks(self.edges)]
            return np.vstack(parts) - self.center @ basis
        if self.edges.dtype == np.float64:
            return (basis.T @ self.edges.T).T - self.center @ basis  # BLAS's faster orientation
        projections = np.zeros((len(self), basis.shape[1]))
        for edges, block in self._centered_columns():
            projections += block @ basis[edges]
        return projections

    def project_patterns(self, patterns: Floats) -> Floats:
        """Y S for the patterns U, (V, L)."""
        return self.project(self.layout.outer(patterns))

    def combine_scaled(self, weights: Floats) -> tuple[Floats, float]:
        """A' Y, as an array and the factor that it lacks."""
        return self.combine(weights), 1.0

    def combine(self, weights: Floats) -> Floats:
        """A' Y: (n, L) to (L, p)."""
        if on_disk(self.edges):
            sums = -np.outer(weights.sum(axis=0), self.center)
            for rows, block in row_blocks(self.edges):
                sums += weights[rows].T @ block
            return sums
        if self.edges.dtype == np.float64:
            sums = weights.T @ self.edges
            for row, total in zip(sums, weights.sum(axis=0), strict=True):
                row -= total * self.center
            return sums
        sums = np.empty((weights.shape[1], len(self.center)))
        for edges, block in self._centered_columns():
            sums[:, edges] = weights.T @ block
        return sums

    def _centered_columns(self) -> Iterator[tuple[slice, Floats]]:
        for edges in blocks(len(self.center), len(self)):
            yield edges, self.edges[:, edges] - self.center[edges]


# The solver's two products in float32, which halves the time and the bytes of a large fit.

_LEAST_NOISE = 1e-3  # as a share of the values' mean square


@dataclass(frozen=True, kw_only=True)
class CoarseObservations(Observations):
    """`edges` is float32: the input itself if that is, and otherwise a centred copy."""

    exact: Observations

    @classmethod
    def of(cls, data: Observations) -> "CoarseObservations":
        known: dict[str, Any] = {each.name: getattr(data, each.name) for each in fields(data)}
        if data.edges.dtype != np.float32:
            edges = scratch(data.edges, data.edges.shape, np.float32)
            for rows, block in data.centered_blocks():
                edges[rows] = block
                release(edges)
            known |= {"edges": edges, "center": 0 * data.center}
        return cls(**known, exact=data)

    def resolves(self, noise_variance: float) -> bool:
        """Whether noise this small stands clear of the products' rounding."""
        largest = self.squared_norms.max() + self.center @ self.center
        return bool(noise_variance * len(self.center) > _LEAST_NOISE * largest)

    @cached_property
    def squared_norms(self) -> Floats:
        return self.exact.squared_norms

    def project_patterns(self, patterns: Floats) -> Floats:
        basis = self.layout.outer(patterns.astype(np.float32))
        parts = [(basis.T @ block.T).T for _, block in self._blocks()]
        return np.vstack(parts, dtype=float) - self.center.astype(np.float32) @ basis

    def combine_scaled(self, weights: Floats) -> tuple[Floats, float]:
        scale = float(np.abs(weights).max()) or 1.0
        weights = (weights / scale).astype(np.float32)
        parts = (weights[rows].T @ block for rows, block in self._blocks())
        sums = reduce(np.add, parts)
        if self.center.any():
            sums -= np.outer(weights.sum(axis=0), self.center.astype(np.float32))
        return sums, scale

    def _blocks(self) -> Iterator[tuple[slice, Floats]]:
        return row_blocks(self.edges) if on_disk(self.edges) else iter([(slice(None), self.edges)])
