"""The M-step of the EM algorithm.

The coefficients and variances have closed forms (section 2.5.2). The patterns U minimize
`PatternLoss`, in one of two ways: `admm` solves the penalized problem (section 2.5.3 and supplement
B), and `descend` improves the nonzero loadings without a penalty.

References
----------
Zhang, Tuzhilina and Park (2026). arXiv:2601.09525.
Shen, Pan and Zhu (2012). Likelihood-based selection and sharp parameter estimation. Journal of the
American Statistical Association 107, 223-232. This is the source of the truncated lasso.
"""

from dataclasses import dataclass

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.edges import Layout
from slacc.model.data import Observations, Products
from slacc.model.posterior import Parameters, Posterior, invert

# Variances stay above this share of the data's, so that a pattern which explains nothing, or
# data without noise, leave every matrix invertible.
_FLOOR = 1e-10

# rho = eta, as a share of each pattern's curvature. A fixed rho = 1 diverges on real data.
_STIFFNESS = 0.3

_RIDGE = 0.1  # keeps the preconditioner useful when the support cuts across collinear patterns

# For a pattern of one edge the quartic's leading terms are rounding error, and give absurd roots.
_LONGEST_STEP = 100


def update_slopes(data: Observations, scores: Floats, latent_variances: Floats) -> Floats:
    """Update the covariates' rows of B, (k, L), by weighted least squares (equation 7).

    The weights are constant within a site, so the site intercepts are profiled out.
    """
    within, moments = data.within_covariates
    weights = 1 / latent_variances
    targets = (scores * weights[data.site]).T @ within
    return np.linalg.solve(np.tensordot(weights.T, moments, 1), targets[..., None])[..., 0].T


def update_sites(
    data: Observations, found: Posterior, patterns: Floats, slopes: Floats
) -> Parameters:
    """Complete the patterns and slopes with each site's intercepts and variances.

    The intercepts follow equation 7, sigma^2 follows equation 8, and phi^2 follows equation 9.
    """
    coef = np.vstack([data.site_means(found.scores - data.covariates @ slopes), slopes])
    squares = data.site_means((found.scores - data.design @ coef) ** 2)
    latent = squares + found.covariances.diagonal(axis1=1, axis2=2)
    errors = data.indicators.T @ (data.weights * found.squared_errors)
    noise = errors / (data.indicators.T @ (data.weights * data.n_observed))
    floor = _FLOOR * float(data.squared_norms.mean()) / data.layout.n_edges
    return Parameters(patterns, coef, np.maximum(latent, floor), np.maximum(noise, floor))


@dataclass(frozen=True)
class PatternLoss:
    """The expected negative log-likelihood as a function of U (equation 10).

    It is f(U) = tr(G S'S) / 2 - sum of u_l' M_l u_l / 2, whose statistics do not grow with n. This
    is exact for edge vectors with and without the diagonal, whereas the paper's Frobenius norm is a
    surrogate.
    """

    layout: Layout
    targets: Floats  # M_l = sum of w a_l Y, with the diagonal doubled, (L, V, V)
    moments: Floats  # G = sum of w (a a' + Q), (L, L)

    @classmethod
    def of(
        cls, data: Observations, source: Products, scores: Floats, spread: Floats, noise: Floats
    ) -> "PatternLoss":
        """Build the loss from the posterior means, (n, L), and covariances `spread`, (M, L, L).

        Each scan has the weight w = 1 / phi^2, from its site's `noise`.
        """
        weighted = data.weights[:, None] * scores / noise[data.site, None]
        targets = data.layout.matrices(source.combine(weighted))
        regions = np.arange(data.layout.n_regions)
        targets[:, regions, regions] *= 2
        uncertainty = np.tensordot(data.site_weights / noise, spread, 1)
        return cls(data.layout, targets, weighted.T @ scores + uncertainty)

    def pull(self, patterns: Floats) -> Floats:
        """Compute the columns M_l u_l, (V, L): supplement B's H without the diagonal term."""
        columns = np.ascontiguousarray(patterns.T, self.targets.dtype)[..., None]
        return (self.targets @ columns)[..., 0].T.astype(float, copy=False)

    def curvature(self, patterns: Floats) -> Floats:
        """Compute supplement B's K, (L, L), without rho and eta."""
        return self.moments * (patterns.T @ patterns)

    def diagonal_term(self, patterns: Floats) -> Floats:
        """Compute what the diagonal adds to the gradient of the Frobenius form, (V, L)."""
        return self.layout.sign * patterns * (patterns**2 @ self.moments)

    def gradient(self, patterns: Floats, pull: Floats) -> Floats:
        """Compute the gradient of f at U, given `pull` of U."""
        return patterns @ self.curvature(patterns) + self.diagonal_term(patterns) - pull

    def along(self, patterns: Floats, direction: Floats, pulls: tuple[Floats, Floats]) -> Floats:
        """Return the coefficients of the quartic f(U + t D) - f(U) in t, highest first.

        `pulls` holds `pull` of U and of D.
        """
        cross = patterns.T @ direction
        inner = np.stack([direction.T @ direction, cross + cross.T, patterns.T @ patterns])
        squares = np.stack([direction**2, 2 * patterns * direction, patterns**2])
        products = inner.reshape(3, -1) @ (inner * self.moments).reshape(3, -1).T
        products += self.layout.sign * (
            squares.reshape(3, -1) @ (squares @ self.moments).reshape(3, -1).T
        )
        # Entry (i, j) of the products multiplies t^(4 - i - j). The last is constant, and cancels.
        quartic = np.bincount(np.add.outer(range(3), range(3)).ravel(), products.ravel()) / 4
        quartic[2] -= np.vdot(direction, pulls[1]) / 2
        quartic[3] -= np.vdot(direction, pulls[0])
        return np.append(quartic[:4], 0)


def truncated_lasso(patterns: Floats, tau: float) -> float:
    """Approximate the number of nonzero loadings, as in section 2.5.3."""
    return float(np.minimum(np.abs(patterns) / tau, 1).sum())


def admm(
    loss: PatternLoss,
    start: Floats,
    penalty: float,
    tau: float,
    steps: int,
    shrinkage: Floats | float = 0.0,
) -> Floats:
    """Move U, (V, L), towards the minimum of equation 12.

    `shrinkage`, (L,), adds a plain lasso, which would by itself lower each loading by that much.
    """
    # A modelled diagonal lags a step behind, and would oscillate where one loading dominates.
    lag = 1.5 * (start**2).max(axis=0) * loss.layout.diagonal
    rho = np.maximum(_STIFFNESS, lag) * loss.moments.diagonal()
    cut = penalty / 2 * (np.abs(start) <= tau) / tau / rho  # lambda C / rho
    cut += shrinkage * loss.moments.diagonal() / rho
    pull = loss.pull(start)
    # U and U*, Z and Z*
    copies = [start, start]
    sparse = [start, start]
    # W starts where it would end if `start` were the solution, so that few steps are needed.
    duals = [np.clip(-loss.gradient(start, pull) / rho, -cut, cut)] * 2
    disagreement = np.zeros_like(start)  # Lambda

    for _ in range(steps):
        for side, sign in enumerate((1, -1)):
            other = copies[1 - side]
            target = (pull if other is start else loss.pull(other)) - loss.diagonal_term(other)
            target += rho * (sparse[side] - duals[side] + other - sign * disagreement)
            copies[side] = target @ invert(loss.curvature(other) + np.diag(2 * rho))[0]
        for side in (0, 1):
            shifted = copies[side] + duals[side]
            duals[side] = np.clip(shifted, -cut, cut)
            sparse[side] = shifted - duals[side]
        disagreement += copies[0] - copies[1]

    patterns = (sparse[0] + sparse[1]) / 2
    # A pattern with fewer than two regions has no edge and could never recover.
    return np.where(np.count_nonzero(patterns, axis=0) < 2, start, patterns)


def hard_threshold(patterns: Floats, level: Floats | float) -> Floats:
    """Zero the loadings below `level` times their pattern's norm, except each one's largest two."""
    sizes = np.abs(patterns)
    second_largest = np.partition(sizes, -2, axis=0)[-2]
    cut = np.minimum(level * np.linalg.norm(patterns, axis=0), second_largest)
    return np.where(sizes >= cut, patterns, 0.0)


def descend(loss: PatternLoss, patterns: Floats, steps: int) -> Floats:
    """Improve the nonzero loadings of U, (V, L), by preconditioned conjugate gradients.

    Each line search is exact, so the loss never rises.
    """
    support = patterns != 0
    curvature = loss.curvature(patterns)
    preconditioner, _ = invert(curvature + np.diag(_RIDGE * curvature.diagonal()))
    pull = loss.pull(patterns)
    direction = np.zeros_like(patterns)
    last_gradient = np.zeros_like(patterns)
    last_slope = 1.0

    for _ in range(steps):
        gradient = loss.gradient(patterns, pull) * support
        scaled = gradient @ preconditioner * support
        slope = float(np.vdot(scaled, gradient))
        if slope <= 0:
            break
        memory = max(0.0, (slope - float(np.vdot(scaled, last_gradient))) / last_slope)
        direction = memory * direction - scaled
        last_gradient = gradient
        last_slope = slope

        direction_pull = loss.pull(direction)
        quartic = loss.along(patterns, direction, (pull, direction_pull))
        candidates = np.append(np.roots(np.polyder(quartic)).real, 0.0)
        candidates = candidates[np.abs(candidates) * np.abs(direction).max() < _LONGEST_STEP]
        length = candidates[np.polyval(quartic, candidates).argmin()]
        patterns = patterns + length * direction
        pull = pull + length * direction_pull
    return patterns if loss.layout.diagonal else _with_even_pairs(patterns)


def _with_even_pairs(patterns: Floats) -> Floats:
    """Give both loadings of a one-edge pattern the same size, without changing that edge.

    Only their product counts, so they would otherwise drift apart until S'S is lost in rounding.
    """
    pairs = np.count_nonzero(patterns, axis=0) == 2
    sizes = np.sqrt(np.abs(np.prod(patterns, axis=0, where=(patterns != 0) & pairs)))
    return np.where(pairs, np.sign(patterns) * sizes, patterns)
