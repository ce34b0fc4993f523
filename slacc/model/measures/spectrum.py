"""Move a scan's sorted eigenvalues to those that the target site would have given it."""

from dataclasses import dataclass, replace

import numpy as np

from slacc.arrays import Floats
from slacc.connectivity.spectral import OFFSET
from slacc.model.measures.offsets import UNSHRUNK, Offsets
from slacc.model.observations import Observations
from slacc.model.regression import coefficients

# A scan keeps its own values on the principal axes that hold this share of the variance within
# sites. The other axes show little but where its eigenvalues run out, which is the scan's length.
_KEPT = 0.99
# No eigenvalue falls below this share of the target's, so a logarithm of the result is tame.
_LEAST_SHARE, _LEAST = 0.1, 1e-5


@dataclass(frozen=True)
class Spectrum:
    axes: Floats  # (V, V): of the eigenvalues' roots, by falling variance within sites
    offsets: Offsets

    @classmethod
    def learn(cls, eigenvalues: Floats, data: Observations) -> "Spectrum":
        """`eigenvalues` is (n, V), ascending."""
        roots = _roots(eigenvalues)
        residuals = roots - data.design @ coefficients(data, roots)
        variances, axes = np.linalg.eigh(residuals.T @ residuals)
        variances, axes = variances[::-1], axes[:, ::-1]
        kept = np.cumsum(variances) - variances <= _KEPT * variances.sum()
        groups = np.where(kept, np.arange(len(kept)), UNSHRUNK)
        return cls(axes.copy(), Offsets.learn(roots @ axes, data, groups))

    def with_site(self, eigenvalues: Floats, data: Observations) -> "Spectrum":
        return replace(self, offsets=self.offsets.with_site(_roots(eigenvalues) @ self.axes, data))

    def moved(self, eigenvalues: Floats, site: int, covariates: Floats, weights: Floats) -> Floats:
        """(V,) to (V,): ascending, positive, and with the sum V of a correlation matrix."""
        offsets = self.offsets
        target = weights @ offsets.means
        own = _roots(eigenvalues) @ self.axes + target - offsets.means[site]
        scores = np.where(offsets.groups == UNSHRUNK, target + offsets.effects(covariates), own)
        least = np.maximum(_LEAST_SHARE * _from_roots(self.axes @ target), _LEAST)
        values = np.sort(np.maximum(_from_roots(self.axes @ scores), least))
        return values * len(values) / values.sum()


def _roots(eigenvalues: Floats) -> Floats:
    return np.sqrt(np.maximum(eigenvalues, 0) + OFFSET)


def _from_roots(roots: Floats) -> Floats:
    return np.maximum(roots, 0) ** 2 - OFFSET
