"""Starting values (section 2.6 and supplement C)."""

import numpy as np

from slacc._utils import Floats
from slacc.model.descent import descend
from slacc.model.observations import Observations
from slacc.model.parameters import Parameters, unit_columns
from slacc.model.pattern_loss import PatternLoss
from slacc.model.posterior import Posterior
from slacc.model.updates import update_all_but_patterns

METHODS = ("hosvd", "cp", "random")
_CP_SWEEPS = 25


def initial_patterns(
    data: Observations, count: int, method: str, rng: np.random.Generator
) -> Floats:
    """U, (V, count), with unit columns."""
    if method == "hosvd":
        return data.region_axes[:, :count]
    patterns = unit_columns(rng.standard_normal((data.layout.n_regions, count)))
    return _cp(data, patterns) if method == "cp" else patterns


def initial_parameters(data: Observations, patterns: Floats, projections: Floats) -> Parameters:
    """The other parameters, from least-squares scores taken as exact. `projections` is Y S."""
    count = patterns.shape[1]
    scores = least_squares_scores(data, patterns, projections)
    exact = Posterior(
        scores=scores,
        covariances=np.zeros((data.n_sites, count, count)),
        squared_errors=data.squared_norms - (scores * projections).sum(axis=1),
        log_likelihoods=np.zeros(len(data)),
    )
    unweighted = Parameters(
        patterns,
        coef=np.zeros((data.design.shape[1], count)),
        latent_variances=np.ones((data.n_sites, count)),
        noise_variances=np.ones(data.n_sites),
    )
    return update_all_but_patterns(data, unweighted, exact)


def least_squares_scores(data: Observations, patterns: Floats, projections: Floats) -> Floats:
    """(n, L), from Y S."""
    return projections @ np.linalg.pinv(data.layout.gram(patterns), rcond=1e-10, hermitian=True)


def _cp(data: Observations, patterns: Floats) -> Floats:
    """A symmetric CP decomposition, by alternating between the scores and the patterns."""
    no_uncertainty = np.zeros((data.n_sites, patterns.shape[1], patterns.shape[1]))
    for _ in range(_CP_SWEEPS):
        scores = least_squares_scores(data, patterns, data.project_patterns(patterns))
        loss = PatternLoss.of(data, scores, no_uncertainty, np.ones(data.n_sites))
        patterns = unit_columns(descend(loss, patterns, steps=3))
    return patterns
