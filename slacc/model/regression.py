"""Generalized least squares of edges, or other features, on sites and covariates.

The scans of one participant are taken to be equally correlated, as `Participants` describes. With
one scan for each participant, this is least squares with a weight for each site.
"""

from collections.abc import Iterable
from dataclasses import dataclass, is_dataclass, replace
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.sparse import csr_array

from slacc._storage import by_rows, release
from slacc._utils import Floats, Integers
from slacc.model.data import Observations, Participants

_HIGHEST_CORRELATION = 0.99  # copies of one scan would make C singular
_TINY = 1e-12

_Part = TypeVar("_Part", bound=Any)  # a dataclass


def with_correlation(data: Observations) -> Observations:
    """Estimate rho, the share of an edge's variance that a participant's scans share."""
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
    # The fitted means took up part of the variance between participants.
    fitted = data.design.shape[1]
    between = max(total - within * (1 - fitted / len(data)), 0) / max(
        1 - fitted / len(participants), 0.5
    )
    correlation = min(between / max(between + within, _TINY), _HIGHEST_CORRELATION)
    return replace(data, participants=replace(participants, correlation=float(correlation)))


def mean_estimator(data: Observations) -> Floats:
    """Return the weights, (n, M), of the scans in each site's mean.

    A travelling subject's scans have weight in the means of several sites.
    """
    if not data.participants.repeated:
        return data.indicators / data.counts
    weighted = data.participants.decorrelate(data.indicators)
    return weighted @ np.linalg.inv(data.indicators.T @ weighted)


def slope_estimator(data: Observations, noise_variances: Floats) -> tuple[Floats, Floats]:
    """Return the scans' weights in the covariate effects, (n, k), and the effects' covariance.

    A noisy site gets less weight. The covariance, (k, k), is that for a feature of unit variance.
    """
    within = data.covariates - (mean_estimator(data).T @ data.covariates)[data.site]
    noise = noise_variances[data.site]
    weighted = (noise.mean() / noise)[:, None] * data.participants.decorrelate(within)
    covariance = np.linalg.inv(within.T @ weighted)
    return weighted @ covariance, (covariance + covariance.T) / 2


def coefficients(data: Observations, values: Floats) -> Floats:
    """Regress values, (n, m), to give (M + k, m): the site intercepts, and then the slopes."""
    slopes = slope_estimator(data, np.ones(data.n_sites))[0].T @ values
    return np.vstack([mean_estimator(data).T @ (values - data.covariates @ slopes), slopes])


@dataclass(frozen=True)
class Sampling:
    """The precision of each site's mean, which follows from the design alone."""

    counts: Floats  # (M,): scans
    participants: Floats  # (M,)
    effective: Floats  # (M,): the independent scans that they are worth
    freedom: Floats  # (M,): the expected sum of squared residuals, at unit variance
    repeats: Floats  # (M,): the same for deviations from a participant's own mean
    covariates: Floats  # (M, k): means, less the training subjects' mean
    scan_noise: Floats  # (M, M): the means' covariance if all variance is within participants
    person_noise: Floats  # (M, M): the same if it is all between participants

    @classmethod
    def of(cls, data: Observations, covariate_center: Floats, fitted_slopes: int) -> "Sampling":
        """Describe a design. `fitted_slopes` is the number of slopes that its scans estimated."""
        estimator = mean_estimator(data)
        rho = data.participants.correlation
        scan_noise = person_noise = np.diag(1 / data.counts)
        if data.participants.repeated:
            by_person = data.participants.totals(estimator)
            scan_noise = estimator.T @ estimator
            person_noise = by_person.T @ by_person
        within = data.counts * (1 - ((1 - rho) * scan_noise + rho * person_noise).diagonal())
        at_site = Participants.of(data.participants.index * data.n_sites + data.site, rho)
        return cls(
            counts=data.counts.astype(float),
            participants=data.participant_counts.astype(float),
            effective=data.indicators.T @ at_site.weights,
            freedom=within * max(1 - fitted_slopes / within.sum(), 0.01),
            repeats=data.indicators.T @ (1 - 1 / data.participants.scans),
            covariates=estimator.T @ data.covariates - covariate_center,
            scan_noise=scan_noise,
            person_noise=person_noise,
        )

    def noise(self, squares: Floats, changes: float, slope_covariance: Floats) -> Floats:
        """Return the sampling covariance, (M, M), of a standardized feature's site means.

        `squares`, (M,), sums its squared residuals, and `changes` sums its squared deviations from
        each participant's mean. An error in the covariate effects is shared by sites whose
        covariates lie on the same side of the mean.
        """
        variances = np.maximum(squares / self.freedom, _TINY)
        expected = self.repeats @ variances
        own = np.clip(changes / expected, 1 - _HIGHEST_CORRELATION, 1) if expected else 1.0
        unit = own * self.scan_noise + (1 - own) * self.person_noise
        by_slopes = self.covariates @ slope_covariance @ self.covariates.T
        return unit * np.sqrt(np.outer(variances, variances)) + by_slopes


def joined(part: _Part, **further: Any) -> _Part:
    """Append further sites to these fields of a dataclass. They share no participant with its own.

    Most fields have a row for each site. Those that end in "noise" are covariances between the
    sites, and those that end in "changes" are totals over them.
    """
    longer: dict[str, Any] = {}
    for name, new in further.items():
        old = getattr(part, name)
        if is_dataclass(old):
            longer[name] = joined(old, **vars(new))
        elif name.endswith("changes"):
            longer[name] = old + new
        elif name.endswith("noise"):
            longer[name] = block_diag(old, new)
        else:
            longer[name] = np.concatenate([old, new])
    return replace(part, **longer)


def site_sums(values: NDArray[Any], sites: NDArray[Any]) -> Floats:
    """Add up each column at each site. The result has a row for each site, in sorted order."""
    site = np.unique(sites, return_inverse=True)[1]
    ones = np.ones(len(site), np.result_type(values, np.float32))
    return csr_array((ones, (site, np.arange(len(site))))) @ values


def site_means(values: Floats, sites: NDArray[Any]) -> Floats:
    """Average each column at each site. The result has a row for each site, in sorted order.

    Missing values are left out. Where a site has no value, the mean over all sites is used, and
    where no site has one, 0.
    """
    if not np.isnan(sums := site_sums(values, sites)).any():
        return sums / np.unique(sites, return_counts=True)[1][:, None].astype(sums.dtype)
    missing = np.isnan(values)
    return _means(site_sums(np.where(missing, 0, values), sites), site_sums(~missing, sites))


def site_means_by_blocks(blocks: Iterable[tuple[slice, Floats]], site: Integers) -> Floats:
    """Compute `site_means` from blocks of rows. `site` numbers the sites from 0."""
    sums: Any = 0.0
    counts: Any = 0.0
    for rows, block in blocks:
        members = (site[rows] == np.arange(site.max() + 1)[:, None]).astype(float)
        missing = np.isnan(block)
        sums += members @ (np.where(missing, 0, block) if missing.any() else block)
        counts += members @ ~missing
    return _means(sums, counts)


def _means(sums: Floats, counts: Floats) -> Floats:
    """Divide each site's sums by their counts, or use the overall mean where a count is zero."""
    overall = sums.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)
    return np.where(counts > 0, sums / np.maximum(counts, 1), overall)


def with_site_means(data: Observations) -> Observations:
    """Return a copy in which each missing edge is imputed with its site's mean.

    If the whole site misses the edge, the overall mean is used, or failing that the centre.
    """
    if data.missing_edges is None:
        return data
    means = data.center + site_means_by_blocks(data.centered_blocks(), data.site)
    edges = by_rows(lambda rows, x: np.where(np.isnan(x), means[data.site[rows]], x), data.edges)
    return replace(data, edges=edges)
