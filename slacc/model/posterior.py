"""The E-step and the likelihood (sections 2.3 and 2.5.1), from Y S and S'S alone."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from slacc._utils import Floats
from slacc.model.observations import Observations
from slacc.model.parameters import Parameters


@dataclass(frozen=True)
class Posterior:
    """What the data say about the scores, at one value of the parameters."""

    scores: Floats  # E(a | y), (n, L)
    covariances: Floats  # Q = Cov(a | y), (M, L, L)
    squared_errors: Floats  # E(|y - S a|^2 | y), (n,)
    log_likelihoods: Floats  # (n,)


def invert(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant of a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root.T @ root, log_determinant


def expect(data: Observations, parameters: Parameters, projections: Floats) -> Posterior:
    """Equations 3 and 5, by the Woodbury identity. `projections` is Y S, (n, L)."""
    gram = data.layout.gram(parameters.patterns)
    latent, noise = parameters.latent_variances, parameters.noise_variances
    prior_scores = data.design @ parameters.coef
    pull = (projections - prior_scores @ gram) / noise[data.site, None]

    shifts = np.empty_like(pull)
    covariances = np.empty((data.n_sites, *gram.shape))
    log_determinants = np.log(latent).sum(axis=1)
    for site, rows in enumerate(data.members):
        covariances[site], log_determinant = invert(gram / noise[site] + np.diag(1 / latent[site]))
        log_determinants[site] += log_determinant
        shifts[rows] = pull[rows] @ covariances[site]

    scores = prior_scores + shifts
    errors = data.squared_norms + ((scores @ gram - 2 * projections) * scores).sum(axis=1)
    distances = errors / noise[data.site] + (shifts**2 / latent[data.site]).sum(axis=1)
    distances += data.n_observed * np.log(2 * np.pi * noise)[data.site]
    spread = covariances.reshape(data.n_sites, -1) @ gram.ravel()
    return Posterior(
        scores=scores,
        covariances=covariances,
        squared_errors=errors + spread[data.site],
        log_likelihoods=-(log_determinants[data.site] + distances) / 2,
    )


def posterior_of(data: Observations, parameters: Parameters) -> Posterior:
    """The E-step, with its pass over the data."""
    return expect(data, parameters, data.project_patterns(parameters.patterns))
