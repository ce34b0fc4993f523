"""The model's parameters, the E-step and the likelihood.

The E-step (section 2.5.1) and the likelihood (section 2.3) need the data only through Y S and each
scan's squared norm. The conventions A.2 to A.4 of Theorem 1 make the parameters unique.

A missing edge is imputed with its expected value, and no variance counts it as observed. The scores
and the likelihood of a scan use only its observed edges.

References
----------
Zhang, Tuzhilina and Park (2026). arXiv:2601.09525.
Chen and Chen (2008). Extended Bayesian information criteria for model selection with large model
spaces. Biometrika 95, 759-771.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from slacc._storage import row_blocks, take_rows
from slacc._utils import Floats, Integers
from slacc.exceptions import InputError
from slacc.model.data import Observations

_SWEEPS = 3  # Each sweep multiplies an edge's regression error by the share that is missing.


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


def in_standard_form(parameters: Parameters) -> Parameters:
    """Start each pattern with a positive loading (A.3), and sort them by variance (A.4)."""
    patterns = parameters.patterns
    first = patterns[(patterns != 0).argmax(axis=0), np.arange(patterns.shape[1])]
    signed = replace(parameters, patterns=patterns * np.sign(first) + 0.0)  # + 0.0 clears -0.0
    return signed.select(np.argsort(-parameters.latent_variances[0], kind="stable"))


def invert(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse and the log determinant of a positive definite matrix."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("The matrix is not positive definite.")
    log_determinant = 2 * float(np.log(factor.diagonal()).sum())
    root, _ = lapack.dtrtri(factor, lower=True, overwrite_c=True)
    return root.T @ root, log_determinant


def least_squares_scores(gram: Floats, projections: Floats) -> Floats:
    """Compute the least-squares scores, (..., L), from S'S and the projections Y S."""
    return projections @ np.linalg.pinv(gram, rcond=1e-10, hermitian=True)


def with_expected(data: Observations, parameters: Parameters) -> Observations:
    """Return a copy whose missing edges hold their expected values, given that scan alone."""
    if data.missing_edges is None:
        return data
    data = replace(data, edges=take_rows(data.edges, np.arange(len(data))))
    scores, _ = posterior(data, parameters)
    _fill(data, scores, data.layout.outer(parameters.patterns).T)
    return replace(data)


def refilled(data: Observations, parameters: Parameters) -> Observations:
    """Impute the missing edges again, in place, from the patterns and each edge's regression."""
    scores, _ = posterior(data, parameters)
    products = data.layout.outer(parameters.patterns).T
    solver = np.linalg.pinv(data.design)
    seen = data.observed_by_site
    for _ in range(_SWEEPS):
        rest = data.combine(solver.T) - solver @ scores @ products
        offsets = rest[: data.n_sites]
        average = (seen * offsets).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
        offsets[:] = np.where(seen > 0, offsets, average)
        _fill(data, np.hstack([scores, data.design]), np.vstack([products, rest]))
    return replace(data)  # without the sums that were cached


def posterior(data: Observations, parameters: Parameters) -> tuple[Floats, Floats]:
    """Return the expected scores, (n, L), and the log-likelihoods, (n,), by equations 3 and 5."""
    if data.missing_edges is None:
        found = posterior_of(data, parameters)
        return found.scores, found.log_likelihoods
    scores = data.design @ parameters.coef
    likelihoods = np.empty(len(data))
    for row, (gram, projection, squares) in enumerate(_observed_sums(data, parameters.patterns)):
        site = data.site[row]
        prior = scores[row].copy()
        latent = parameters.latent_variances[site]
        noise = parameters.noise_variances[site]
        covariance, log_determinant = invert(gram / noise + np.diag(1 / latent))
        shift = covariance @ (projection - gram @ prior) / noise
        scores[row] += shift
        errors = squares + (gram @ scores[row] - 2 * projection) @ scores[row]
        log_determinant += data.n_observed[row] * np.log(2 * np.pi * noise) + np.log(latent).sum()
        likelihoods[row] = -(log_determinant + errors / noise + shift**2 @ (1 / latent)) / 2
    return scores, likelihoods


def least_squares(data: Observations, patterns: Floats) -> Floats:
    """Compute the scores, (n, L), that fit the edges best, without sites or covariates."""
    if data.missing_edges is None:
        return least_squares_scores(data.layout.gram(patterns), data.project_patterns(patterns))
    sums = _observed_sums(data, patterns)
    return np.array([least_squares_scores(gram, projection) for gram, projection, _ in sums])


def _fill(data: Observations, factors: Floats, loadings: Floats) -> None:
    """Overwrite the missing edges with the product of `factors` and `loadings`."""
    by_edge = np.ascontiguousarray(loadings.T)
    for rows, block in row_blocks(data.edges):
        for edges, values, missing in zip(block, factors[rows], data.missing(rows), strict=True):
            edges[missing] = data.center[missing] + by_edge[missing] @ values


def _observed_sums(data: Observations, patterns: Floats) -> Iterator[tuple[Floats, Floats, float]]:
    """Yield S'S, S'y and y'y over each scan's observed edges."""
    products = data.layout.outer(patterns)
    gram = data.layout.gram(patterns)
    for rows, block in data.centered_blocks():
        masks = data.missing(rows)
        block[masks] = 0
        for y, projection, missing in zip(block, block @ products, masks, strict=True):
            lost = products[missing]
            yield gram - lost.T @ lost, projection, float(y @ y)
