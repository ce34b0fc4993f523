"""The M-step's loss in U (equation 10), reduced to statistics whose size is free of n."""

from dataclasses import dataclass

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.model.observations import Observations


@dataclass(frozen=True)
class PatternLoss:
    """f(U) = tr(G S'S) / 2 - sum of u_l' M_l u_l / 2: the expected negative log-likelihood.

    It is exact for edge vectors with and without the diagonal, where the paper's Frobenius norm
    is a surrogate.
    """

    layout: Layout
    targets: Floats  # M_l = sum of w a_l Y, with the diagonal doubled, (L, V, V)
    scale: float  # a factor that `targets` lacks
    moments: Floats  # G = sum of w (a a' + Q), (L, L)

    @classmethod
    def of(
        cls, data: Observations, scores: Floats, covariances: Floats, noise_variances: Floats
    ) -> "PatternLoss":
        """From the posterior's means (n, L) and covariances (M, L, L), with w = 1 / phi^2."""
        weighted = data.weights[:, None] * scores / noise_variances[data.site, None]
        sums, scale = data.combine_scaled(weighted)
        targets = data.layout.matrices(sums)
        regions = np.arange(data.layout.n_regions)
        targets[:, regions, regions] *= 2
        uncertainty = np.tensordot(data.site_weights / noise_variances, covariances, 1)
        return cls(data.layout, targets, scale, weighted.T @ scores + uncertainty)

    def pull(self, patterns: Floats) -> Floats:
        """The columns M_l u_l, (V, L): supplement B's H, before the diagonal is allowed for."""
        columns = np.ascontiguousarray(patterns.T, self.targets.dtype)[..., None]
        return np.multiply((self.targets @ columns)[..., 0].T, self.scale, dtype=float)

    def curvature(self, patterns: Floats) -> Floats:
        """Supplement B's K without rho and eta, (L, L)."""
        return self.moments * (patterns.T @ patterns)

    def diagonal_term(self, patterns: Floats) -> Floats:
        """What the diagonal adds to the gradient of the Frobenius form, (V, L)."""
        return self.layout.sign * patterns * (patterns**2 @ self.moments)

    def gradient(self, patterns: Floats, pull: Floats) -> Floats:
        return patterns @ self.curvature(patterns) + self.diagonal_term(patterns) - pull

    def along(self, patterns: Floats, direction: Floats, pulls: tuple[Floats, Floats]) -> Floats:
        """f(U + t D) - f(U) is a quartic in t: its coefficients, highest first.

        `pulls` holds `pull` of U and of D.
        """
        cross = patterns.T @ direction
        inner = np.stack([direction.T @ direction, cross + cross.T, patterns.T @ patterns])
        squares = np.stack([direction**2, 2 * patterns * direction, patterns**2])
        products = inner.reshape(3, -1) @ (inner * self.moments).reshape(3, -1).T
        products += self.layout.sign * (
            squares.reshape(3, -1) @ (squares @ self.moments).reshape(3, -1).T
        )
        return np.array(
            [
                products[0, 0] / 4,
                products[0, 1] / 2,
                products[0, 2] / 2 + products[1, 1] / 4 - np.vdot(direction, pulls[1]) / 2,
                products[1, 2] / 2 - np.vdot(direction, pulls[0]),
                0.0,
            ]
        )
