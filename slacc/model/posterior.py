"""The model's parameters, the E-step and the likelihood.

The E-step (section 2.5.1) and the likelihood (section 2.3) need the data only through Y S and each
scan's squared norm. The conventions A.2 to A.4 of Theorem 1 make the parameters unique.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from slacc._utils import Floats, Integers
from slacc.exceptions import InputError
from slacc.model.data import Observations


@dataclass(frozen=True)
class Parameters:
    """The model's parameters, which are the paper's Theta."""

    patterns: Floats  # U, (V, L)
    coef: Floats  # B, (M + k, L): an intercept for each site, then the covariates
    latent_variances: Floats  # sigma^2, (M, L)
    noise_variances: Floats  # phi^2, (M,)

    @property
    def degrees_of_freedom(self) -> int:
        """The count qL + ML + M plus the number of nonzero loadings (section 2.7)."""
        dense = self.coef.size + self.latent_variances.size + self.noise_variances.size
        return dense + int(np.count_nonzero(self.patterns))

    def select(self, columns: Integers) -> "Parameters":
        """Keep only these patterns, in this order."""
        return replace(
            self,
            patterns=self.patterns[:, columns],
            coef=self.coef[:, columns],
            latent_variances=self.latent_variances[:, columns],
        )


@dataclass(frozen=True)
class Posterior:
    """The posterior of the scores, and the likelihood, at one value of the parameters."""

    scores: Floats  # E(a | y), (n, L)
    covariances: Floats  # Q = Cov(a | y), (M, L, L)
    squared_errors: Floats  # E(|y - S a|^2 | y), (n,)
    log_likelihoods: Floats  # (n,)


def posterior_of(data: Observations, parameters: Parameters) -> Posterior:
    """Run the E-step, including its pass over the data."""
    return expect(data, parameters, data.project_patterns(parameters.patterns))


def expect(data: Observations, parameters: Parameters, projections: Floats) -> Posterior:
    """Evaluate equations 3 and 5 by the Woodbury identity. `projections` is Y S, (n, L)."""
    gram = data.layout.gram(parameters.patterns)
    latent = parameters.latent_variances
    noise = parameters.noise_variances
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


def extended_bic(
    log_likelihood: float, degrees_of_freedom: int, size: tuple[float, int], gamma: float
) -> float:
    """Compute the extended BIC (equation 13) for data of `size` (n, p).

    With gamma = 0 it is the usual BIC.
    """
    if not 0 <= gamma <= 1:
        raise InputError(f"gamma must be from 0 to 1, got {gamma!r}.")
    n_subjects, n_edges = size
    price = np.log(n_subjects) + 2 * gamma * np.log(n_edges)
    return float(-2 * log_likelihood + price * degrees_of_freedom)


def unit_columns(patterns: Floats) -> Floats:
    """Scale each column to unit length."""
    return patterns / np.linalg.norm(patterns, axis=0)


def with_unit_patterns(parameters: Parameters, patterns: Floats) -> Parameters:
    """Adopt `patterns` at unit norm, and move their scale into the scores (A.2)."""
    scale = (patterns**2).sum(axis=0)
    return replace(
        parameters,
        patterns=patterns / np.sqrt(scale),
        coef=parameters.coef * scale,
        latent_variances=parameters.latent_variances * scale**2,
    )


def with_positive_signs(parameters: Parameters) -> Parameters:
    """Make each pattern's first nonzero loading positive (A.3)."""
    patterns = parameters.patterns
    first = patterns[(patterns != 0).argmax(axis=0), np.arange(patterns.shape[1])]
    return replace(parameters, patterns=patterns * np.sign(first) + 0.0)  # + 0.0 clears -0.0


def in_variance_order(parameters: Parameters) -> Parameters:
    """Sort the patterns by falling variance at the first site (A.4)."""
    return parameters.select(np.argsort(-parameters.latent_variances[0], kind="stable"))


def invert(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log determinant of a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root.T @ root, log_determinant
