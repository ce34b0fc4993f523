"""Site means of features other than the edges, shrunk as the pooled map shrinks its own."""

from dataclasses import dataclass, replace

import numpy as np

from slacc._storage import release, row_blocks
from slacc._utils import Floats, Integers
from slacc.model.observations import Observations
from slacc.model.pooled.shrinkage import shrink_in_groups
from slacc.model.regression import Sampling, mean_estimator, slope_estimator

UNSHRUNK = -1  # the group of a feature whose site means are taken as they are
_TINY = 1e-12


@dataclass(frozen=True)
class Offsets:
    groups: Integers  # (m,): features with the same number share a prior
    covariate_center: Floats  # (k,)
    slopes: Floats  # (k, m)
    slope_covariance: Floats  # (k, k)
    means: Floats  # (M, m), shrunk
    # Of the T training sites, as the prior for those that are added later:
    sampling: Sampling
    raw_means: Floats  # (T, m)
    squares: Floats  # (T, m)
    changes: Floats  # (m,)

    @classmethod
    def learn(cls, features: Floats, data: Observations, groups: Integers) -> "Offsets":
        """`features`, (n, m), has a row for each scan of `data`."""
        data, center = _holding(features, data), data.covariates.mean(axis=0)
        estimator, covariance = slope_estimator(data, np.ones(data.n_sites))
        slopes, sampling = data.combine(estimator), Sampling.of(data, center, len(center))
        sums = _summarize(data, center, slopes, sampling)
        means = _shrunk(*sums, groups, sampling, covariance)
        return cls(groups, center, slopes, covariance, means, sampling, *sums)

    def with_site(self, features: Floats, data: Observations) -> "Offsets":
        """Append the one site in `data`, shrunk together with the training sites."""
        data, sampling = _holding(features, data), Sampling.of(data, self.covariate_center, 0)
        means, squares, changes = _summarize(data, self.covariate_center, self.slopes, sampling)
        shrunk = _shrunk(
            np.vstack([self.raw_means, means]),
            np.vstack([self.squares, squares]),
            self.changes + changes,
            self.groups,
            self.sampling.joined(sampling),
            self.slope_covariance,
        )
        return replace(self, means=np.vstack([self.means, shrunk[-1]]))


def _holding(features: Floats, data: Observations) -> Observations:
    """The same scans, with features for edges."""
    return replace(data, edges=features, center=np.zeros(features.shape[1]))


def _summarize(
    data: Observations, center: Floats, slopes: Floats, sampling: Sampling
) -> tuple[Floats, Floats, Floats]:
    means = data.combine(mean_estimator(data)) - sampling.covariates @ slopes

    def residuals(rows: slice | Integers) -> Floats:
        return data.edges[rows] - means[data.site[rows]] - (data.covariates[rows] - center) @ slopes

    squares, changes = np.zeros_like(means), np.zeros(means.shape[1])
    for rows, _ in row_blocks(data.edges):
        squares += data.indicators[rows].T @ residuals(rows) ** 2
    for repeated, people in data.people.repeated_blocks(len(changes)):
        changes += (people.deviations(residuals(repeated)) ** 2).sum(axis=0)
        release(data.edges)
    return means, squares, changes


def _shrunk(
    means: Floats,
    squares: Floats,
    changes: Floats,
    groups: Integers,
    sampling: Sampling,
    slope_covariance: Floats,
) -> Floats:
    variances = squares.sum(axis=0)
    labels = np.where(variances > _TINY * variances.max(), groups, UNSHRUNK)
    members = [np.flatnonzero(labels == label) for label in np.unique(labels[labels != UNSHRUNK])]
    return shrink_in_groups(means, squares, changes, members, sampling, slope_covariance)
