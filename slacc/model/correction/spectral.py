"""The two parts of the spectral correction: a product for each site, and a move of eigenvalues.

A scanner mixes and amplifies the regions' signals, so it acts on a correlation matrix R more as a
product than as a sum. The product W R W' also keeps every matrix valid. `calibrate` finds each
site's W by a few Newton steps. The site's scans then reach the target's mean Fisher z along their
strong eigenvectors, where a test of edges would see the site, and the target's mean logarithm along
the weak ones, where an inverse would see it.

No product changes a matrix's rank, which shows the length of the scan. `Spectrum` therefore moves
each scan's sorted eigenvalues to those that the target site would have given it.

The method is this project's own. See "Spectral" in docs/method.md.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from slacc._utils import Floats, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import OFFSET
from slacc.model.correction.shrinkage import UNSHRUNK, Offsets
from slacc.model.data import Observations
from slacc.model.regression import coefficients

# A scan keeps its own values on the principal axes that hold this share of the variance within
# sites. The other axes show little but where its eigenvalues run out, which is the scan's length.
_KEPT = 0.98
# A scan's departure from the target fades out below this eigenvalue, where it could only be cut
# off at zero, and the cut would show the site.
_FADING = 0.02
_LEAST = 1e-5  # The least eigenvalue stays above the rounding of float32 or of a written file.
_STRONG = 6.0  # At this eigenvalue, the edges and the logarithm have equal weights.
# The weight of the logarithm in each Newton step. A third full step would fit its sampling error.
_LOGARITHM_STEPS = (1, 1, 0)


@dataclass(frozen=True)
class Spectrum:
    """Each site's mean of the square roots of the sorted eigenvalues, on their principal axes."""

    axes: Floats  # (V, V): of the eigenvalues' roots, by falling variance within sites
    offsets: Offsets

    @classmethod
    def learn(cls, eigenvalues: Floats, data: Observations) -> "Spectrum":
        """Learn the axes and the sites' means from ascending eigenvalues, of shape (n, V)."""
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


@dataclass(frozen=True)
class Congruences:
    """For each of M sites, the product that takes its matrices to the average site."""

    products: Floats  # (M, V, V): W
    spectrum_shifts: Floats  # (M, V): what W does to the site's mean on the spectrum's axes

    def joined(self, other: "Congruences") -> "Congruences":
        products = np.concatenate([self.products, other.products])
        return Congruences(products, np.vstack([self.spectrum_shifts, other.spectrum_shifts]))


@dataclass(frozen=True)
class SiteOffsets:
    """What one site's means must change by, to reach the average site's."""

    site: int
    weights: Floats  # (M,), which define the average site
    fisher_z: Floats  # (p,)
    logarithm: Floats  # (V, V), once the spectrum is moved


def calibrate(
    matrices: Sequence[Floats], spectrum: Spectrum, offsets: SiteOffsets
) -> tuple[Floats, Floats]:
    """Find the product and the spectrum's shift at which these scans change by the offsets.

    The offsets come from all of the site's scans, and were shrunk. Only the change is measured on
    `matrices`, and it varies little between scans, so a sample of them is enough.
    """
    layout = Layout(len(matrices[0]))
    fisher_z = sum(np.arctanh(_within_range(layout.edges(each))) for each in matrices)
    wanted_z = fisher_z / len(matrices) + offsets.fisher_z
    product = np.eye(layout.n_regions)
    for step, weight in enumerate(_LOGARITHM_STEPS):
        decomposed = _decompose_all(matrices, product)
        position = spectrum.position(np.array([values for values, _ in decomposed]))
        if step == 0:
            raw_position = position
        means = _means_after_move(decomposed, spectrum, offsets, position - raw_position)
        if step == 0:
            wanted_logarithm = means.logarithm + offsets.logarithm
        edge_miss = layout.matrices((wanted_z - means.fisher_z) / means.fisher_slope)
        logarithm_miss = weight * (wanted_logarithm - means.logarithm)
        product = _newton_step(means.matrix, edge_miss, logarithm_miss) @ product
        # The rows' scale cancels in each scan. It is fixed so that W can be inverted.
        variances = ((product @ (sum(matrices) / len(matrices))) * product).sum(axis=1)
        product /= np.sqrt(np.maximum(variances, 1e-3))[:, None]

    def eigenvalues(index: int) -> Floats:
        return np.linalg.eigvalsh(linalg.congruent(matrices[index], product))

    position = spectrum.position(np.array(for_each(eigenvalues, range(len(matrices)))))
    return product, position - raw_position


@dataclass(frozen=True)
class _Means:
    matrix: Floats  # (V, V)
    logarithm: Floats  # (V, V)
    fisher_z: Floats  # (p,)
    fisher_slope: Floats  # (p,): the derivative of Fisher z by the correlation


def _decompose_all(matrices: Sequence[Floats], product: Floats) -> list[tuple[Floats, Floats]]:
    def decompose(index: int) -> tuple[Floats, Floats]:
        return linalg.decompose(linalg.congruent(matrices[index], product))

    return for_each(decompose, range(len(matrices)))


def _means_after_move(
    decomposed: list[tuple[Floats, Floats]], spectrum: Spectrum, offsets: SiteOffsets, shift: Floats
) -> _Means:
    """Average the scans as they are once their eigenvalues have been moved."""
    size = len(shift)
    layout = Layout(size)
    total, logarithm = np.zeros((2, size, size))
    fisher_z, slope = np.zeros((2, layout.n_edges))
    for values, vectors in decomposed:
        values = spectrum.moved(values, offsets.site, offsets.weights, site_shift=shift)
        matrix = linalg.correlation_of(vectors * np.sqrt(values))
        edges = _within_range(layout.edges(matrix))
        total += matrix
        logarithm += linalg.logarithm(values, vectors)
        fisher_z += np.arctanh(edges)
        slope += 1 / (1 - edges**2)
    count = len(decomposed)
    return _Means(total / count, logarithm / count, fisher_z / count, slope / count)


def _newton_step(mean: Floats, edge_miss: Floats, logarithm_miss: Floats) -> Floats:
    """Return the exp(K) whose congruence adds the misses to the mean matrix, to first order."""
    values, vectors = np.linalg.eigh(mean)
    values = np.maximum(values, 1e-9)
    change, log_change = (vectors.T @ miss @ vectors for miss in (edge_miss, logarithm_miss))
    step: Any = linalg.first_order_step(values, change, log_change, _STRONG)
    # Beyond 1, the first order says little.
    return vectors @ linalg.bounded_exponential(step, 1) @ vectors.T


def _within_range(correlations: Floats) -> Floats:
    return np.clip(correlations, -1 + 1e-9, 1 - 1e-9)
