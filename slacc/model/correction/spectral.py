"""The two parts of the spectral correction: a product for each site, and a move of eigenvalues.

A scanner mixes and amplifies the regions' signals, so it acts on a correlation matrix R more as a
product than as a sum. The product W R W' also keeps every matrix valid. `calibrate` finds each
site's W by a few Newton steps. The site's scans then reach the target's mean Fisher z along their
strong eigenvectors, where a test of edges would see the site, and the target's mean logarithm along
the weak ones, where an inverse would see it.

No product changes a matrix's rank, which shows the length of the scan. `Spectrum` therefore moves
each scan's sorted eigenvalues to those that the target site would have given it.

Subtracting a covariate's effect would not leave a matrix valid either. `calibrate_generators` finds
products that have the same effect on average.

The method is this project's own. See "Spectral" in docs/method.md.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from slacc._utils import Floats, Integers, evenly_spaced, for_each, one_thread
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout, packing
from slacc.connectivity.linalg import LEAST, OFFSET, fisher_z
from slacc.model.correction.shrinkage import UNSHRUNK, Offsets
from slacc.model.data import Observations
from slacc.model.regression import coefficients

# A scan keeps its own values on the principal axes that hold this share of the variance within
# sites. The other axes show little but where its eigenvalues run out, which is the scan's length.
_KEPT = 0.98
# A scan's departure from the target fades out below this eigenvalue, where it could only be cut
# off at zero, and the cut would show the site.
_FADING = 0.02
_STRONG = 6.0  # At this eigenvalue, the edges and the logarithm have equal weights.
# A site's product is found from half of its scans, but from no fewer and no more than these.
_FEWEST_SCANS, _MOST_SCANS = 16, 80

_Decomposed = tuple[Floats, Floats]  # a scan's eigenvalues and eigenvectors
_REMOVAL_STEPS = 4  # Newton steps for the products that remove a covariate
_LARGEST_EXPONENT = 2  # A wild value of a covariate must not make a matrix singular.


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
        """Append the one site in `data`, from its scans' eigenvalues."""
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
        means = self.offsets.means
        kept = self.offsets.groups != UNSHRUNK
        target = self.axes @ (weights @ means + target_shift)
        own = self.axes @ (kept * (_roots(eigenvalues) @ self.axes - means[site] - site_shift))
        usual = np.maximum(target**2 - OFFSET, LEAST)
        change = (np.maximum(target + own, 0) ** 2 - target**2) * usual / np.hypot(usual, _FADING)
        values = np.sort(np.maximum(usual + change, np.maximum(usual / 10, LEAST)))
        return values * len(values) / values.sum()


def calibrate_generators(
    matrices: Sequence[Floats], design: Floats, amounts: Floats, slopes: Floats
) -> Floats:
    """Find a symmetric K for each removed column, with which `without_effect` undoes its slopes.

    Parameters
    ----------
    matrices : sequence of n ndarrays of shape (V, V)
        Some training scans. Only their change is measured, so a sample is enough.
    design : ndarray of shape (n, q)
        Their sites and covariates, with the removed columns last.
    amounts : ndarray of shape (n, r)
        The removed columns, less their centre.
    slopes : ndarray of shape (r, p)
        The effects on Fisher z.

    Returns
    -------
    generators : ndarray of shape (r, V, V)
    """
    layout = Layout(len(matrices[0]))
    scales = np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    estimator = (np.linalg.pinv(design / scales) / scales[:, None])[-len(slopes) :]
    before = np.array([layout.edges(each) for each in matrices])
    steepness = (1 / np.maximum(1 - before**2, 1e-3)).mean(axis=0)  # of Fisher's transform
    wanted = estimator @ fisher_z(before) - slopes
    values, vectors = np.linalg.eigh(np.mean(matrices, axis=0))
    sums = np.maximum(values[:, None] + values, linalg.OFFSET)
    generators = np.zeros((len(slopes), *vectors.shape))

    def corrected(row: int) -> Floats:
        return fisher_z(layout.edges(without_effect(matrices[row], generators, amounts[row])))

    error = -slopes
    for step in range(_REMOVAL_STEPS):
        if step:
            error = wanted - estimator @ np.array(for_each(corrected, range(len(matrices))))
        # To first order, exp(K) adds K R + R K to the mean matrix R.
        change = vectors.T @ layout.matrices(error / steepness) @ vectors
        generators += vectors @ (change / sums) @ vectors.T
    return generators


def without_effect(matrix: Floats, generators: Floats, amounts: Floats) -> Floats:
    """Apply the product W = exp(sum of amount times K) to one correlation matrix."""
    product = linalg.bounded_exponential(np.tensordot(amounts, generators, 1), _LARGEST_EXPONENT)
    return linalg.congruent(matrix, product)


def _roots(eigenvalues: Floats) -> Floats:
    """Take the square roots of eigenvalues, after adding the offset."""
    return np.sqrt(np.maximum(eigenvalues, 0) + OFFSET, dtype=float)


@dataclass(frozen=True)
class Congruences:
    """For each of M sites, the product that takes its matrices to the average site."""

    products: Floats  # (M, V, V): W
    spectrum_shifts: Floats  # (M, V): what W does to the site's mean on the spectrum's axes

    def joined(self, other: "Congruences") -> "Congruences":
        """Append the products of further sites."""
        products = np.concatenate([self.products, other.products])
        return Congruences(products, np.vstack([self.spectrum_shifts, other.spectrum_shifts]))


@dataclass(frozen=True)
class SiteOffsets:
    """What one site's means must change by, to reach the average site's."""

    site: int
    weights: Floats  # (M,), which define the average site
    fisher_z: Floats  # (p,)
    logarithm: Floats  # (V, V), once the spectrum is moved


@dataclass(frozen=True)
class SiteScans:
    """Some scans of one site, from the most to the least typical, before any product."""

    matrices: list[Floats]
    eigenvalues: Floats  # (n, V)
    logarithms: Floats  # (n, V(V+1)/2), once the spectrum is moved

    def take(self, rows: Integers) -> "SiteScans":
        """Select some of the scans."""
        if len(rows) == len(self.matrices):
            return self
        matrices = [self.matrices[row] for row in rows]
        return SiteScans(matrices, self.eigenvalues[rows], self.logarithms[rows])

    @cached_property
    def mean(self) -> Floats:
        return _mean(self.matrices)

    @cached_property
    def mean_z(self) -> Floats:
        """The mean Fisher z of each edge, (p,)."""
        layout = Layout(len(self.mean))
        return _mean(fisher_z(layout.edges(each)) for each in self.matrices)


def calibration_size(n_scans: int) -> int:
    """Return how many scans `calibrate` needs, to add little to the error of the offsets."""
    return min(max(n_scans // 2, _FEWEST_SCANS), _MOST_SCANS)


def calibrate(scans: SiteScans, spectrum: Spectrum, offsets: SiteOffsets) -> tuple[Floats, Floats]:
    """Find the product and the spectrum's shift at which these scans change by the offsets.

    The offsets come from all of the site's scans, and were shrunk. Only the change is measured on
    `scans`, and it varies little between them, so a sample is enough. Fewer still serve for the
    first two steps, which the last corrects, and for that step's small effect on the spectrum.
    """
    count = len(scans.matrices)
    half = evenly_spaced(count, max(count // 2, _FEWEST_SCANS))
    few = evenly_spaced(count, max(count // 4, _FEWEST_SCANS // 2))
    product, _ = _improved(None, scans.take(few), spectrum, offsets, last=False)
    product, _ = _improved(product, scans.take(half), spectrum, offsets, last=False)
    product, before = _improved(product, scans, spectrum, offsets, last=True)

    def eigenvalues(index: int) -> Floats:
        return linalg.eigvalsh(linalg.congruent(scans.matrices[few[index]], product))

    after = np.array(for_each(eigenvalues, range(len(few))))
    shift = spectrum.position(before) - spectrum.position(scans.eigenvalues)
    return product.astype(float), shift + spectrum.position(after) - spectrum.position(before[few])


def _improved(
    product: Floats | None, scans: SiteScans, spectrum: Spectrum, offsets: SiteOffsets, last: bool
) -> tuple[Floats, Floats]:
    """Take one Newton step. Return the new product, and the scans' eigenvalues under the old."""

    def decompose(index: int) -> _Decomposed:
        matrix = scans.matrices[index]
        return linalg.decompose(matrix if product is None else linalg.congruent(matrix, product))

    decomposed = for_each(decompose, range(len(scans.matrices)))
    eigenvalues = np.array([values for values, _ in decomposed])
    shift = spectrum.position(eigenvalues) - spectrum.position(scans.eigenvalues)

    # Until the last step, W must itself change the eigenvalues that a product can reach. Moving
    # them instead would stretch the scans' deviations, by a different factor at each site.
    moved: list[_Decomposed] = []
    for own, vectors in decomposed:
        values = spectrum.moved(own, offsets.site, offsets.weights, site_shift=shift)
        kept = 0 if last else linalg.strength(np.maximum(own, 0) / OFFSET)
        moved.append((kept * own + (1 - kept) * values, vectors))

    wanted_z = scans.mean_z + offsets.fisher_z
    # The last step corrects only the edges. A third step on the logarithm would fit its noise.
    logarithm_error = None
    if not last:
        raw = packing(len(scans.mean)).matrices(scans.logarithms.mean(axis=0, dtype=float))
        logarithm_error = raw + offsets.logarithm - _mean_logarithm(moved)
    mean, mean_z, slope = _means(moved)
    with one_thread():  # NumPy's and SciPy's idle threads would keep each other from the cores.
        step = _newton_step(mean, mean_z, slope, wanted_z, logarithm_error)
        step = step if product is None else step @ product
        # The rows' scale cancels in each scan. It is fixed so that W can be inverted.
        variances = ((step @ scans.mean) * step).sum(axis=1)
    return step / np.sqrt(np.maximum(variances, 1e-3))[:, None], eigenvalues


def _mean_logarithm(scans: list[_Decomposed]) -> Floats:
    return _mean(for_each(lambda index: linalg.logarithm(*scans[index]), range(len(scans))))


def _mean(arrays: Iterable[Floats]) -> Floats:
    arrays = list(arrays)
    return reduce(np.add, arrays) / len(arrays)


def _means(scans: list[_Decomposed]) -> tuple[Floats, ...]:
    """Return the means of the scans' matrices, of their Fisher z, and of that transform's slope."""
    layout = Layout(len(scans[0][0]))

    def rebuilt(index: int) -> tuple[Floats, Floats, Floats]:
        values, vectors = scans[index]
        filled = linalg.beyond_null_space(values)
        matrix = linalg.correlation_of(linalg.scaled(vectors[:, filled], np.sqrt(values[filled])))
        edges = fisher_z(layout.edges(matrix))
        return matrix, edges, np.cosh(edges) ** 2

    return tuple(map(_mean, zip(*for_each(rebuilt, range(len(scans))), strict=True)))


def _newton_step(
    mean: Floats, mean_z: Floats, slope: Floats, wanted_z: Floats, logarithm_error: Floats | None
) -> Floats:
    """Return the product exp(K) that takes the scans' means to their targets, to first order."""
    layout = Layout(len(mean))
    values, vectors = linalg.eigh(mean)

    def in_eigenbasis(error: Floats) -> Floats:
        return vectors.T @ error.astype(vectors.dtype) @ vectors

    step = linalg.first_order_step(
        np.maximum(values, 1e-9),
        change=in_eigenbasis(layout.matrices((wanted_z - mean_z) / slope)),
        log_change=None if logarithm_error is None else in_eigenbasis(logarithm_error),
        strong_from=_STRONG,
    )
    # The first-order approximation fails for exponents beyond 1.
    return vectors @ linalg.bounded_exponential(step, 1) @ vectors.T
