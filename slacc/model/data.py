"""The scans of a fit, and the matrix products that read all of their values.

The solver reads the data only through `Observations`, so it need not know whether they are in
memory or on disk. `Coarse` computes the same products in float32, which halves the time and the
memory of a large fit. `Sketch` computes them from a few weighted sums of the scans.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from slacc._storage import by_rows, on_disk, release, row_blocks, take_rows
from slacc._utils import Flags, Floats, Integers, blocks, evenly_spaced, for_each
from slacc.connectivity.edges import Layout
from slacc.model.inputs import Inputs

LARGE_FIT = 2**20  # A fit is large from this many values (scans times edges).

_AXES_SCANS = 2000  # The axes of the regions are found from at most this many scans.
_LEAST_NOISE = 1e-3  # Below this share of the values' mean square, noise needs float64.

_NEGLIGIBLE = 1e-5  # A direction that is new by less than this share is rounding error.


@dataclass(frozen=True)
class Participants:
    """The participant of each scan, and the correlation between their repeated scans.

    The scans' covariance is C = (1 - rho) I + rho Z Z', where Z has an indicator column for each
    participant.
    """

    index: Integers  # (n,), counting from 0
    correlation: float = 0.0  # rho

    @classmethod
    def of(cls, ids: NDArray[Any], correlation: float = 0.0) -> "Participants":
        """Number the participants from their ids."""
        return cls(np.unique(ids, return_inverse=True)[1], correlation)

    def __len__(self) -> int:
        return int(self.index.max()) + 1

    @property
    def repeated(self) -> bool:
        return len(self) < len(self.index)

    @cached_property
    def scans(self) -> Integers:
        """The number of scans, (n,), that each scan's participant has."""
        return np.bincount(self.index)[self.index]

    @cached_property
    def weights(self) -> Floats:
        """Each scan's weight in a mean, (n,). A participant's only scan has a weight of 1."""
        return 1 / (1 + (self.scans - 1) * self.correlation)

    def totals(self, values: Floats) -> Floats:
        """Sum values, (n, m), over each participant's scans."""
        n = len(self.index)
        return sparse.csr_array((np.ones(n), (self.index, np.arange(n)))) @ values

    def decorrelate(self, values: Floats) -> Floats:
        """Multiply values, (n, m), by the inverse of C."""
        shared = self.correlation * self.weights[:, None] * self.totals(values)[self.index]
        return (values - shared) / (1 - self.correlation)

    def deviations(self, values: Floats) -> Floats:
        """Subtract each participant's mean from values, (n, m)."""
        return values - self.totals(values)[self.index] / self.scans[:, None]

    def repeated_blocks(self, width: int) -> Iterator[tuple[Integers, "Participants"]]:
        """Yield the rows of repeated scans, in blocks that hold whole participants."""
        several = np.unique(self.index[self.scans > 1])
        for part in blocks(len(several), width * int(self.scans.max())):
            rows = np.flatnonzero(np.isin(self.index, several[part]))
            yield rows, Participants.of(self.index[rows])


_ONE_SCAN_EACH = Participants(np.arange(0))


@dataclass(frozen=True)
class Observations:
    """Edges, sites and covariates. `edges` is never copied whole, and may be memory-mapped."""

    edges: Floats  # (n, p), float32 or float64
    center: Floats  # (p,), subtracted on the fly
    layout: Layout
    site: Integers  # (n,), each below n_sites
    n_sites: int
    covariates: Floats  # (n, k), the paper's z
    participants: Participants = _ONE_SCAN_EACH
    missing_edges: sparse.csr_array | None = None  # (n, p): the edges that are NaN or imputed
    variances: Floats | None = None  # (n, V): the diagonal of covariances

    def __post_init__(self) -> None:
        if self.participants is _ONE_SCAN_EACH:
            object.__setattr__(self, "participants", Participants(np.arange(len(self.edges))))

    @classmethod
    def of(
        cls, inputs: Inputs, center: Floats, site: Integers, n_sites: int, covariates: Floats
    ) -> "Observations":
        """Wrap the inputs for the solver, without imputing missing edges."""
        missing = None
        if inputs.has_missing:
            parts = [sparse.csr_array(np.isnan(block)) for _, block in row_blocks(inputs.edges)]
            missing = sparse.csr_array(sparse.vstack(parts))
        labels = site, n_sites, covariates, Participants.of(inputs.subjects)
        return cls(inputs.edges, center, inputs.layout, *labels, missing, inputs.variances)

    def __len__(self) -> int:
        return len(self.edges)

    @cached_property
    def indicators(self) -> Floats:
        """Indicators, (n, M), of each scan's site."""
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
        """The number of scans at each site, (M,)."""
        return np.bincount(self.site, minlength=self.n_sites)

    @cached_property
    def participant_counts(self) -> Integers:
        """The number of participants at each site, (M,)."""
        visits = np.unique(self.participants.index * self.n_sites + self.site)
        return np.bincount(visits % self.n_sites, minlength=self.n_sites)

    @property
    def weights(self) -> Floats:
        """Each scan's weight in the likelihood, (n,). It is below 1 for a repeated scan."""
        return self.participants.weights

    @cached_property
    def site_weights(self) -> Floats:
        """The total weight of each site's scans, (M,)."""
        return np.bincount(self.site, self.weights, self.n_sites).astype(float)

    @cached_property
    def n_observed(self) -> Integers:
        """The number of edges that each scan has, (n,)."""
        if self.missing_edges is None:
            return np.full(len(self), self.edges.shape[1])
        return self.edges.shape[1] - np.diff(self.missing_edges.indptr)

    @cached_property
    def observed_by_site(self) -> Floats:
        """The number of scans at each site that have each edge, (M, p)."""
        if self.missing_edges is None:
            return self.counts[:, None].astype(float)
        return self.counts[:, None] - self.indicators.T @ self.missing_edges

    def missing(self, rows: slice | Integers, columns: slice = slice(None)) -> Flags:
        """Return a mask of the edges that are missing in these rows and columns."""
        if self.missing_edges is None:
            return np.zeros(self.edges[rows, columns].shape, bool)
        return self.missing_edges[rows, columns].toarray()

    def subset(self, rows: slice | Integers) -> "Observations":
        """Select some of the scans."""
        missing = None if self.missing_edges is None else self.missing_edges[rows]
        participants = self.participants
        return replace(
            self,
            edges=take_rows(self.edges, rows),
            site=self.site[rows],
            covariates=self.covariates[rows],
            participants=Participants.of(participants.index[rows], participants.correlation),
            missing_edges=missing if missing is not None and missing.nnz else None,
            variances=None if self.variances is None else self.variances[rows],
        )

    def sample(self, most: int, rows: Integers | None = None) -> Integers:
        """Choose among the rows from the most to the least typical, whatever order they came in."""
        rows = np.arange(len(self)) if rows is None else rows
        ranked = rows[np.argsort(self.squared_norms[rows])]
        return ranked[evenly_spaced(len(rows), most)]

    @cached_property
    def squared_norms(self) -> Floats:
        """The squared norm of each scan's centred edges, (n,)."""
        norms = by_rows(
            lambda _, y: np.c_[((y - self.center) ** 2).sum(axis=1)], self.edges, float, 1
        )
        return np.array(norms[:, 0])

    @cached_property
    def working_type(self) -> type:
        """The type for large products: float32 if it saves time and can hold the values."""
        large = self.edges.size >= LARGE_FIT and 1e-15 < self.squared_norms.mean() < 1e15
        return np.float32 if large else np.float64

    @cached_property
    def region_axes(self) -> Floats:
        """The HOSVD's singular vectors in the region mode, (V, V), largest first."""
        size = self.layout.n_regions
        sample = np.sort(self.sample(_AXES_SCANS))

        def scatter_of(rows: Integers) -> Floats:
            scatter = np.zeros((size, size))
            for part in np.array_split(rows, 1 + len(rows) * size**2 // 2**19):
                block: Any = (self.edges[part] - self.center).astype(self.working_type, copy=False)
                release(self.edges)
                unfolded = self.layout.matrices(block).reshape(-1, size)
                scatter += unfolded.T @ unfolded
            return scatter

        scatter = np.sum(for_each(scatter_of, np.array_split(sample, 8)), axis=0)
        return np.linalg.eigh(scatter)[1][:, ::-1].copy()

    @cached_property
    def within_covariates(self) -> tuple[Floats, Floats]:
        """The weighted within-site covariates, (n, k), and their scatter, (M, k, k)."""
        within = self.within_sites(self.covariates)
        weighted = self.weights[:, None] * within
        return weighted, np.stack([within[rows].T @ weighted[rows] for rows in self.members])

    def site_means(self, values: Floats) -> Floats:
        """Average values, (n, m), within each site, to give (M, m)."""
        return self.indicators.T @ (self.weights[:, None] * values) / self.site_weights[:, None]

    def within_sites(self, values: Floats) -> Floats:
        """Subtract each scan's site mean from values, (n, m)."""
        return values - self.site_means(values)[self.site]

    def centered_blocks(self) -> Iterator[tuple[slice, Floats]]:
        """Yield successive scans' centred edges, as new float64 arrays."""
        for rows, block in row_blocks(self.edges):
            yield rows, block - self.center

    def project(self, basis: Floats) -> Floats:
        """Compute Y S, (n, L), for a basis S, (p, L)."""
        parts = [block @ basis for _, block in self._blocks(basis.dtype)]
        return np.vstack(parts, dtype=float) - self.center.astype(basis.dtype) @ basis

    def project_patterns(self, patterns: Floats) -> Floats:
        """Compute Y S, (n, L), for the patterns U, (V, L)."""
        return self.project(self.layout.outer(patterns))

    def combine(self, weights: Floats) -> Floats:
        """Compute A'Y, (L, p), for weights A, (n, L)."""
        parts = (weights[rows].T @ block for rows, block in self._blocks(weights.dtype))
        sums = reduce(np.add, parts)
        if self.center.any():
            center = self.center.astype(sums.dtype)
            for row, total in zip(sums, weights.sum(axis=0), strict=True):
                row -= total * center
        return sums

    def _blocks(self, dtype: Any) -> Iterator[tuple[slice, Floats]]:
        """Yield the edges whole, or in blocks if they are on disk or must be converted."""
        if on_disk(self.edges) or self.edges.dtype != dtype:
            return row_blocks(self.edges)
        return iter([(slice(None), self.edges)])


# A function that takes a few scans, and returns their harmonized edges, still centred.
Corrector = Callable[[Observations], Floats]


class Coarse:
    """The solver's two products in float32, from a centred copy unless the edges have that type."""

    def __init__(self, data: Observations) -> None:
        self._largest = data.squared_norms.max()
        if data.edges.dtype != np.float32:
            edges = by_rows(lambda _, block: block - data.center, data.edges, np.float32)
            data = replace(data, edges=edges, center=0 * data.center)
        self.data = data

    def resolves(self, noise_variance: float) -> bool:
        """Tell whether noise this small is well above the products' rounding error."""
        center = self.data.center
        return bool(noise_variance * len(center) > _LEAST_NOISE * (self._largest + center @ center))

    def project_patterns(self, patterns: Floats) -> Floats:
        return self.data.project_patterns(patterns.astype(np.float32))

    def combine(self, weights: Floats) -> Floats:
        return self.data.combine(weights.astype(np.float32))


class Sketch:
    """The solver's two products, computed from P and P'Y in float32.

    The solver needs the edges Y only for the products Y S and A'Y, and the scores A vary in few
    directions among the scans. If the orthonormal columns of P span those directions, P P'Y can
    stand in for Y. An iteration then reads the r rows of P'Y, however many scans there are. What P
    leaves out still counts as noise, so the result is the same model of slightly different data.
    """

    def __init__(self, source: Coarse, patterns: Floats) -> None:
        """Summarize the effects of the design, and the scores of these patterns."""
        self.source = source
        self.directions = np.empty((len(source.data), 0))  # P, (n, r)
        self.sums = np.empty((0, source.data.layout.n_edges), np.float32)  # P'Y, (r, p)
        self.span(np.hstack([source.data.design, source.project_patterns(patterns)]))

    def span(self, columns: Floats) -> None:
        """Add the directions that are needed to span `columns`, (n, m). This reads the data."""
        lengths = np.linalg.norm(columns, axis=0)
        columns = columns / np.where(lengths > 0, lengths, 1)
        columns -= self.directions @ (self.directions.T @ columns)
        new, sizes, _ = np.linalg.svd(columns, full_matrices=False)
        if (new := new[:, sizes > _NEGLIGIBLE]).size:
            self.directions = np.hstack([self.directions, new])
            self.sums = np.vstack([self.sums, self.source.combine(new)], dtype=np.float32)

    def project_patterns(self, patterns: Floats) -> Floats:
        basis = self.source.data.layout.outer(patterns.astype(np.float32))
        return self.directions @ (self.sums @ basis)

    def combine(self, weights: Floats) -> Floats:
        return (weights.T @ self.directions).astype(np.float32) @ self.sums


Products = Observations | Coarse | Sketch
