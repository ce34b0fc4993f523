"""Model the mean and the spread of many features, as they follow the covariates and the site.

All sites share the covariates' effects, which are estimated within sites. A site's own means and
spreads come from its controls, and are shrunk towards the reference by empirical Bayes. What is
still uncertain after that widens the spread, so that a new control's z is standard normal however
few controls its site has.
"""

from dataclasses import dataclass

import numpy as np

from slacc._utils import Floats, Integers
from slacc.evaluation.statistics import filled, site_residuals
from slacc.model.regression import joined

_LEAST_SPREAD = 0.5  # as a share of the usual one; a tract that few controls have needs a limit
_LEAST_BETWEEN = 0.03  # the variance between sites, in units of that within them
_FURTHEST = 2  # Shrinkage moves a site's mean by at most this many standard errors.
# The reference counts as this many controls for a site's overall spread, and for one feature's.
_OVERALL_WEIGHT, _FEATURE_WEIGHT = 3, 40


@dataclass(frozen=True)
class Moments:
    """The expected values of m features, given k covariate columns and one of M sites."""

    center: Floats  # (k,): of the covariates
    covariance: Floats  # (k, k): of the slopes, for a feature of unit variance
    mean: Floats  # (m,)
    slopes: Floats  # (k, m)
    spread: Floats  # (m,)
    spread_slopes: Floats  # (k, m): of its logarithm
    # (M, 3, m): each site's offset, its variance and that offset's error, in units of `spread`
    sites: Floats
    site_centers: Floats  # (M, k)

    @classmethod
    def fit(cls, values: Floats, site: Integers, columns: Floats) -> tuple["Moments", Floats]:
        """Estimate what the sites share, but no site yet. Also return the scans' residual z."""
        center = columns.mean(axis=0)
        within = site_residuals(columns, site)
        sizes = np.maximum(within.std(axis=0), 1e-300)
        estimator = np.linalg.pinv(within / sizes, rtol=1e-8) / sizes[:, None]
        covariance = estimator @ estimator.T
        freedom = (~np.isnan(values)).sum(axis=0) - len(set(site)) - len(center)
        values = filled(values, site)
        slopes = estimator @ values
        residuals = site_residuals(values, site) - within @ slopes

        def spread_of(errors: Floats) -> Floats:
            spread = np.sqrt(np.einsum("ij,ij->j", errors, errors) / np.maximum(freedom, 1))
            varying = spread[spread > 1e-9 * spread.max(initial=0)]
            return np.maximum(spread, _LEAST_SPREAD * np.median(varying) if varying.size else 1)

        # The features share one effect on their spread, from which each may depart a little.
        squares = (residuals / spread_of(residuals)) ** 2
        levels = np.maximum(squares.sum(axis=1) / max(len(freedom), 1), 0.01)
        shared = estimator @ np.log(levels) / 2
        squares /= np.exp(2 * (columns - center) @ shared)[:, None]
        own = estimator @ squares / 2
        own -= own.sum(axis=1, keepdims=True) / max(len(freedom), 1)
        noise = covariance.diagonal() * squares.var(axis=0).sum() / 4
        weights = np.maximum(1 - noise / np.maximum((own**2).sum(axis=1), 1e-300), 0)
        spread_slopes = shared[:, None] + weights[:, None] * own
        residuals /= _factors(columns - center, spread_slopes)
        spread = spread_of(residuals)
        none = np.empty((0, 3, len(spread))), np.empty((0, len(center)))
        moments = cls(center, covariance, values.mean(axis=0), slopes, spread, spread_slopes, *none)
        return moments, residuals / spread

    def with_site(self, values: Floats, columns: Floats) -> "Moments":
        """Append the site of these controls."""
        columns = columns - self.center
        residuals = (values - self.mean - columns @ self.slopes) / self.spread
        factors = _factors(columns, self.spread_slopes)
        counts = (~np.isnan(residuals)).sum(axis=0)
        means = np.nansum(residuals, axis=0) / np.maximum(counts, 1)
        squares = np.nansum(((residuals - means) / factors) ** 2, axis=0)
        freedom = np.maximum(counts - 1, 0)
        overall = max(squares.sum() / max(freedom.sum(), 1), 1e-3)
        overall /= np.clip(overall ** (_OVERALL_WEIGHT / (len(values) + _OVERALL_WEIGHT)), 0.9, 1.1)
        variances = (squares + _FEATURE_WEIGHT * overall) / (freedom + _FEATURE_WEIGHT)
        noise = overall * (factors**2).mean(axis=0) / np.maximum(counts, 1e-9)
        seen = counts > 0
        between = max((means**2 - noise)[seen].sum() / max(seen.sum(), 1), _LEAST_BETWEEN)
        weights = between / (between + noise)
        reach = _FURTHEST * np.sqrt(noise)
        offsets = np.clip(weights * means, means - reach, means + reach)
        site = [offsets, variances, weights * noise]
        return joined(self, sites=[site], site_centers=[columns.mean(axis=0)])

    def expected(self, site: Integers, columns: Floats) -> tuple[Floats, Floats]:
        """Return the mean and the standard deviation, (n, m), of new controls like these scans."""
        columns = columns - self.center
        offsets, variances, errors = self.sites[site].transpose(1, 0, 2)
        apart = columns - self.site_centers[site]
        of_slopes = np.vecdot(apart @ self.covariance, apart)[:, None]
        variances = variances * _factors(columns, self.spread_slopes) ** 2 + errors + of_slopes
        means = self.mean + columns @ self.slopes + offsets * self.spread
        return means, self.spread * np.sqrt(variances)


def _factors(columns: Floats, spread_slopes: Floats) -> Floats:
    """Return the factors, (n, m), by which the covariates change the spread."""
    return np.exp(np.clip(columns @ spread_slopes, -1.5, 1.5))
