"""The M-step for U on a fixed support, where no penalty acts."""

import numpy as np

from slacc._utils import Floats
from slacc.model.pattern_loss import PatternLoss
from slacc.model.posterior import invert

_RIDGE = 0.1  # keeps the preconditioner useful when the support cuts across collinear patterns


def descend(loss: PatternLoss, patterns: Floats, steps: int) -> Floats:
    """Improve the nonzero loadings of U, (V, L), by preconditioned conjugate gradients.

    Each line search is exact, so the loss never rises.
    """
    support = patterns != 0
    curvature = loss.curvature(patterns)
    preconditioner, _ = invert(curvature + np.diag(_RIDGE * curvature.diagonal()))
    pull = loss.pull(patterns)
    direction, last_gradient, last_slope = np.zeros_like(patterns), np.zeros_like(patterns), 1.0

    for _ in range(steps):
        gradient = loss.gradient(patterns, pull) * support
        scaled = gradient @ preconditioner * support
        slope = float(np.vdot(scaled, gradient))
        if slope <= 0:
            break
        memory = max(0.0, (slope - float(np.vdot(scaled, last_gradient))) / last_slope)
        direction = memory * direction - scaled
        last_gradient, last_slope = gradient, slope

        direction_pull = loss.pull(direction)
        quartic = loss.along(patterns, direction, (pull, direction_pull))
        candidates = np.append(np.roots(np.polyder(quartic)).real, 0.0)
        length = candidates[np.polyval(quartic, candidates).argmin()]
        patterns, pull = patterns + length * direction, pull + length * direction_pull
    return patterns
