"""The penalized M-step for U: supplement B's ADMM, and the threshold that makes U sparse."""

import numpy as np

from slacc._utils import Floats
from slacc.model.pattern_loss import PatternLoss
from slacc.model.posterior import invert

# rho = eta, as a share of each pattern's curvature. A fixed rho = 1 diverges on real data.
_STIFFNESS = 0.3


def truncated_lasso(patterns: Floats, tau: float) -> float:
    """The paper's stand-in for the number of nonzero loadings (section 2.5.3)."""
    return float(np.minimum(np.abs(patterns) / tau, 1).sum())


def admm(loss: PatternLoss, start: Floats, penalty: float, tau: float, steps: int) -> Floats:
    """Move U, (V, L), towards the minimum of equation 12."""
    # A modelled diagonal lags a step behind, and would oscillate where one loading dominates.
    lag = 1.5 * (start**2).max(axis=0) * loss.layout.diagonal
    rho = np.maximum(_STIFFNESS, lag) * loss.moments.diagonal()
    cut = penalty / 2 * (np.abs(start) <= tau) / tau / rho  # lambda C / rho
    pull = loss.pull(start)
    copies, sparse = [start, start], [start, start]  # U and U*, Z and Z*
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


def hard_threshold(patterns: Floats, level: float) -> Floats:
    """Zero the loadings below `level` times their pattern's norm, except each one's largest two."""
    sizes = np.abs(patterns)
    second_largest = np.partition(sizes, -2, axis=0)[-2]
    cut = np.minimum(level * np.linalg.norm(patterns, axis=0), second_largest)
    return np.where(sizes >= cut, patterns, 0.0)
