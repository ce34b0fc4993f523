"""Move a scan's sorted eigenvalues to those that the target site would have given it."""

from dataclasses import dataclass, replace

import numpy as np

from slacc._utils import Floats
from slacc.connectivity.linalg import OFFSET
from slacc.model.measures.offsets import UNSHRUNK, Offsets
from slacc.model.observations import Observations
from slacc.model.regression import coefficients

# A scan keeps its own values on the principal axes that hold this share of the variance within
# sites. The other axes show little but where its eigenvalues run out, which is the scan's length.
_KEPT = 0.98
# A scan's departure from the target fades out below this eigenvalue, where it could only be cut
# off at zero, and the cut would show the site.
_FADING = 0.02
_LEAST = 1e-5  # above the rounding of float32 or of a written file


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

    def position(self, eigenvalues: Floats) -> Floats:
        """Return the mean of some scans' eigenvalues, (n, V), on the axes."""
        return _roots(eigenvalues).mean(axis=0) @ self.axes

    def moved(
        self,
        eigenvalues: Floats,
        site: int,
        weights: Floats,
        site_shift: Floats | float = 0.0,
        target_shift: Floats | float = 0.0,
    ) -> Floats:
        """Return new eigenvalues: ascending, positive, and with the sum V of a correlation matrix.

        The shifts are what their products do to the `position` of the site and of the target.
        """
        means, kept = self.offsets.means, self.offsets.groups != UNSHRUNK
        target = self.axes @ (weights @ means + target_shift)
        own = self.axes @ (kept * (_roots(eigenvalues) @ self.axes - means[site] - site_shift))
        usual = np.maximum(target**2 - OFFSET, _LEAST)
        change = (np.maximum(target + own, 0) ** 2 - target**2) * usual / np.hypot(usual, _FADING)
        values = np.sort(np.maximum(usual + change, np.maximum(usual / 10, _LEAST)))
        return values * len(values) / values.sum()


def _roots(eigenvalues: Floats) -> Floats:
    return np.sqrt(np.maximum(eigenvalues, 0) + OFFSET)
