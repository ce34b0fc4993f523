"""Cluster-robust inference that holds in small samples.

The variance is Bell and McCaffrey's CR2, with Satterthwaite's degrees of freedom, and for several
estimates at once Pustejovsky and Tipton's approximation to Hotelling's test. No n x n matrix is
formed.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from slacc._utils import Floats, Integers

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
