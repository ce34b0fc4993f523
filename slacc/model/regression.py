"""Generalized least squares of edges or other features on sites and covariates."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from slacc._storage import release
from slacc._utils import Floats
from slacc.model.data import Observations, Participants

_HIGHEST_CORRELATION = 0.99  # copies of one scan would make C singular
_TINY = 1e-12


def with_correlation(data: Observations) -> Observations:
    """Estimate rho, the share of an edge's variance that a person's scans have in common."""
    participants = data.participants
    if not participants.repeated:
        return data
    coefficients = data.combine(np.linalg.pinv(data.design).T)
    squares = np.zeros(len(data.center))
    for rows, block in data.centered_blocks():
        squares += ((block - data.design[rows] @ coefficients) ** 2).sum(axis=0)
    precision = np.divide(1, squares, out=0 * squares, where=squares > _TINY * squares.max())
    total = within = 0.0
    for scans, group in participants.repeated_blocks(len(squares)):
        residuals = data.edges[scans] - data.center - data.design[scans] @ coefficients
        total += float((1 - 1 / group.scans) @ residuals**2 @ precision)
        within += float((group.deviations(residuals) ** 2).sum(axis=0) @ precision)
        release(data.edges)
    # The fitted means took up part of the variance between people.
    fitted = data.design.shape[1]
    between = max(total - within * (1 - fitted / len(data)), 0) / max(
        1 - fitted / len(participants), 0.5
    )
    correlation = min(between / max(between + within, _TINY), _HIGHEST_CORRELATION)
    return replace(data, participants=replace(participants, correlation=float(correlation)))


def mean_estimator(data: Observations) -> Floats:
    """(n, M): the weights of the scans in each site's mean. A traveller has a say in several."""
    if not data.participants.repeated:
        return data.indicators / data.counts
    weighted = data.participants.decorrelate(data.indicators)
    return weighted @ np.linalg.inv(data.indicators.T @ weighted)


def slope_estimator(data: Observations, noise_variances: Floats) -> tuple[Floats, Floats]:
    """The scans' weights in each covariate's effect, (n, k), and those effects' covariance.

    A noisy site gets less say. The covariance, (k, k), is that for a feature of unit variance.
    """
    within = data.covariates - (mean_estimator(data).T @ data.covariates)[data.site]
    noise = noise_variances[data.site]
    weighted = (noise.mean() / noise)[:, None] * data.participants.decorrelate(within)
    covariance = np.linalg.inv(within.T @ weighted)
    return weighted @ covariance, (covariance + covariance.T) / 2


def coefficients(data: Observations, values: Floats) -> Floats:
    """(n, m) to (M + k, m): an intercept for each site, then the covariates' effects."""
    slopes = slope_estimator(data, np.ones(data.n_sites))[0].T @ values
    return np.vstack([mean_estimator(data).T @ (values - data.covariates @ slopes), slopes])


@dataclass(frozen=True)
class Sampling:
    """How well each site's mean is known. It follows from the design alone."""

    counts: Floats  # (M,): scans
    participants: Floats  # (M,)
    effective: Floats  # (M,): the independent scans that they are worth
    freedom: Floats  # (M,): the expected sum of squared residuals, at unit variance
    repeats: Floats  # (M,): the same for deviations from a person's own mean
    covariates: Floats  # (M, k): means, less the training subjects' mean
    scan_noise: Floats  # (M, M): the means' covariance, were all variance within people
    person_noise: Floats  # (M, M): the same, were it all between people

    @classmethod
    def of(cls, data: Observations, covariate_center: Floats, fitted_slopes: int) -> "Sampling":
        """`fitted_slopes` counts the slopes that these subjects estimated."""
        estimator, rho = mean_estimator(data), data.participants.correlation
        scan_noise = person_noise = np.diag(1 / data.counts)
        if data.participants.repeated:
            by_person = data.participants.totals(estimator)
            scan_noise, person_noise = estimator.T @ estimator, by_person.T @ by_person
        within = data.counts * (1 - ((1 - rho) * scan_noise + rho * person_noise).diagonal())
        at_site = Participants.of(data.participants.index * data.n_sites + data.site, rho)
        return cls(
            counts=data.counts.astype(float),
            participants=data.head_counts.astype(float),
            effective=data.indicators.T @ at_site.weights,
            freedom=within * max(1 - fitted_slopes / within.sum(), 0.01),
            repeats=data.indicators.T @ (1 - 1 / data.participants.scans),
            covariates=estimator.T @ data.covariates - covariate_center,
            scan_noise=scan_noise,
            person_noise=person_noise,
        )

    @classmethod
    def independent(cls, counts: Floats, freedom: Floats, covariates: Floats) -> "Sampling":
        """For one scan a person."""
        noise = np.diag(1 / counts)
        return cls(counts, counts, counts, freedom, 0 * counts, covariates, noise, noise)

    def joined(self, other: "Sampling") -> "Sampling":
        """With further sites, which share nobody with these."""
        pairs = {name: (value, vars(other)[name]) for name, value in vars(self).items()}
        return Sampling(
            **{
                name: block_diag(*both) if name.endswith("noise") else np.concatenate(both)
                for name, both in pairs.items()
            }
        )

    def noise(self, squares: Floats, changes: float, slope_covariance: Floats) -> Floats:
        """The sampling covariance, (M, M), of the site means of a feature of unit variance.

        `squares`, (M,), sums its squared residuals, and `changes` its squared deviations from each
        person's mean. Error in the covariate effects is shared by sites whose covariates lie on
        the same side.
        """
        variances = np.maximum(squares / self.freedom, _TINY)
        expected = self.repeats @ variances
        own = np.clip(changes / expected, 1 - _HIGHEST_CORRELATION, 1) if expected else 1.0
        unit = own * self.scan_noise + (1 - own) * self.person_noise
        by_slopes = self.covariates @ slope_covariance @ self.covariates.T
        return unit * np.sqrt(np.outer(variances, variances)) + by_slopes
