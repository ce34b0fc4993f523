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

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from slacc._utils import Floats, for_each
from slacc.connectivity import lapack, linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import OFFSET
from slacc.connectivity.representations import fisher_z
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
_NEWTON_STEPS = 3

_Decomposed = tuple[Floats, Floats]  # a scan's eigenvalues and eigenvectors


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
    return np.sqrt(np.maximum(eigenvalues, 0) + OFFSET, dtype=float)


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
    mean = _mean(matrices)
    wanted_z = _mean(fisher_z(layout.edges(each)) for each in matrices) + offsets.fisher_z
    scans = _decompose_all(matrices, None)
    raw_position = spectrum.position(np.array([values for values, _ in scans]))

    def moved(scans: list[_Decomposed], weak_only: bool) -> list[_Decomposed]:
        shift = spectrum.position(np.array([values for values, _ in scans])) - raw_position
        result: list[_Decomposed] = []
        for own, vectors in scans:
            values = spectrum.moved(own, offsets.site, offsets.weights, site_shift=shift)
            kept = linalg.strength(np.maximum(own, 0) / OFFSET) if weak_only else 0
            result.append((kept * own + (1 - kept) * values, vectors))
        return result

    wanted_logarithm = _mean_logarithm(moved(scans, weak_only=False)) + offsets.logarithm
    product = np.eye(layout.n_regions, dtype=mean.dtype)
    for step in range(1, _NEWTON_STEPS + 1):
        # Until the last step, W must itself change the eigenvalues that a product can reach.
        # Moving them instead would stretch the scans' deviations, by a different factor at each
        # site. The last step mends the edges, and a third aim at the logarithm would fit its noise.
        last = step == _NEWTON_STEPS
        scans = moved(scans, weak_only=not last)
        logarithm_miss = None if last else wanted_logarithm - _mean_logarithm(scans)
        product = _newton_step(scans, wanted_z, logarithm_miss) @ product
        # The rows' scale cancels in each scan. It is fixed so that W can be inverted.
        variances = ((product @ mean) * product).sum(axis=1)
        product /= np.sqrt(np.maximum(variances, 1e-3))[:, None]
        scans = [] if last else _decompose_all(matrices, product)

    def eigenvalues(index: int) -> Floats:
        return lapack.eigvalsh(linalg.congruent(matrices[index], product))

    position = spectrum.position(np.array(for_each(eigenvalues, range(len(matrices)))))
    return product.astype(float), position - raw_position


def _decompose_all(matrices: Sequence[Floats], product: Floats | None) -> list[_Decomposed]:
    def decompose(index: int) -> _Decomposed:
        matrix = matrices[index]
        return linalg.decompose(matrix if product is None else linalg.congruent(matrix, product))

    return for_each(decompose, range(len(matrices)))


def _mean_logarithm(scans: list[_Decomposed]) -> Floats:
    return _mean(for_each(lambda index: linalg.logarithm(*scans[index]), range(len(scans))))


def _mean(arrays: Iterable[Floats]) -> Floats:
    arrays = list(arrays)
    return reduce(np.add, arrays) / len(arrays)


def _newton_step(
    scans: list[_Decomposed], wanted_z: Floats, logarithm_miss: Floats | None
) -> Floats:
    """Return the exp(K) whose congruence takes the scans' means to the aims, to first order."""
    layout = Layout.of_edges(len(wanted_z))

    def rebuilt(index: int) -> tuple[Floats, Floats, Floats]:
        values, vectors = scans[index]
        matrix = linalg.correlation_of(linalg.scaled(vectors, np.sqrt(values)))
        edges = fisher_z(layout.edges(matrix))
        return matrix, edges, np.cosh(edges) ** 2  # the slope of Fisher's transform

    mean, mean_z, slope = map(_mean, zip(*for_each(rebuilt, range(len(scans))), strict=True))
    values, vectors = lapack.eigh(mean)

    def turned(miss: Floats) -> Floats:
        return vectors.T @ miss.astype(vectors.dtype) @ vectors

    step = linalg.first_order_step(
        np.maximum(values, 1e-9),
        change=turned(layout.matrices((wanted_z - mean_z) / slope)),
        log_change=None if logarithm_miss is None else turned(logarithm_miss),
        strong_from=_STRONG,
    )
    # Beyond 1, the first order says little.
    return vectors @ linalg.bounded_exponential(step, 1) @ vectors.T
