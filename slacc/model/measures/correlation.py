"""Model correlations as Fisher z, and return valid correlation matrices: the spectral correction.

Adding a site's offset to a matrix R of low rank leaves that offset alone in its null space, where a
logarithm or an inverse magnifies it. So the harmonized Fisher z are only a target, which each scan
approaches by steps that keep it valid.

`Calibration` finds each site's product W R W'. The site's scans then reach the target's mean Fisher
z along their strong eigenvectors, and the target's mean logarithm along the weak ones. No product
changes a matrix's rank, which shows the length of the scan, so `Spectrum` moves the eigenvalues.
`calibrate_generators` finds the products that remove a covariate's effect.

The method is this project's own. See "Spectral" in docs/method.md.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, ClassVar, Self

import numpy as np

from slacc._storage import mean_of, on_disk, release, row_blocks, scratch
from slacc._utils import (
    Flags,
    Floats,
    Integers,
    evenly_spaced,
    for_each,
    once,
    one_thread,
    remembering,
    thread_count,
    threads_for,
)
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout, packing
from slacc.connectivity.linalg import LEAST, OFFSET, fisher_z
from slacc.model.correction.shrinkage import UNSHRUNK, Offsets
from slacc.model.data import Observations
from slacc.model.inputs import Inputs
from slacc.model.measures.as_given import AsGiven, Correction, Removal, as_fisher_z
from slacc.model.regression import coefficients, joined

# A scan keeps its own values on the principal axes that hold this share of the variance within
# sites. The other axes show little but where its eigenvalues run out, which is the scan's length.
_KEPT = 0.98
# A scan's departure from the target fades out below this eigenvalue, where it could only be cut
# off at zero, and the cut would show the site.
_FADING = 0.02
_STRONG = 6.0  # At this eigenvalue, the edges and the logarithm have equal weights.
# A site's product is found from half of its scans, but from no fewer and no more than these.
# That adds little to the error of the offsets.
_FEWEST_SCANS, _MOST_SCANS = 16, 80

_Decomposed = tuple[Floats, Floats]  # a scan's eigenvalues and eigenvectors
_REMOVAL_STEPS = 4  # Newton steps for the products that remove a covariate
_LARGEST_EXPONENT = 2  # A wild value of a covariate must not make a matrix singular.
_NEARLY_SINGULAR = 0.03  # A matrix with this least eigenvalue counts as half of full rank.
_REMOVAL_SCANS = 500  # The products that remove a covariate are found from at most this many scans.
_SITES_PER_THREAD = 4  # With this many sites for each thread, each calibrates whole sites.
_NULL = 1e-3  # An eigenvalue below this belongs to the null space,
_FILLED = 5e-3  # and above this it has been filled.
_SMALLEST_GROUP = 40  # At least this many entries of the logarithm share a prior.


@dataclass(frozen=True)
class Correlation(AsGiven):
    """The measure behind the `spectral` representation."""

    name: ClassVar[str] = "correlation"

    typical: Floats  # (V, V): the training mean, from which a missing region is predicted
    spectrum: "Spectrum"
    logarithm: Offsets  # of its lower triangle with the diagonal, once the spectrum is moved
    congruences: "Congruences | None"  # None for the paper's correction, and in formats 1 and 2

    @staticmethod
    def transform(inputs: Inputs) -> Inputs:
        """Apply Fisher's transform."""
        reason = (
            "but a correlation lies between -1 and 1, and no two regions may correlate perfectly"
        )
        return as_fisher_z(inputs, f"{reason}. Is it Fisher z?")

    @classmethod
    def fit(cls, data: Observations, pooled: Correction | None) -> Self:
        """Estimate each site's mean eigenvalues and mean logarithm, and from them its product W."""
        total = sum(np.tanh(block).sum(axis=0, dtype=float) for _, block in row_blocks(data.edges))
        typical = linalg.with_unit_diagonal(data.layout, np.asarray(total) / len(data))
        with remembering(data.edges) as with_vectors, threads_for(data.edges):
            eigenvalues = _eigenvalues(data, typical, with_vectors)
            spectrum = Spectrum.fit(eigenvalues, data)
            logarithms = _logarithms(data, typical, eigenvalues, spectrum)
            groups = _by_strength(mean_of(logarithms, has_missing=False))
            logarithm = Offsets.fit(logarithms, data, groups)
            fitted = cls(typical, spectrum, logarithm, None)
            if pooled is None:
                return fitted
            congruences = fitted._calibrated(data, eigenvalues, logarithms, pooled)
        return replace(fitted, congruences=congruences)

    def in_float32(self) -> Self:
        """Return the same measure as one that harmonizes in float32, also with few regions."""
        return replace(self, typical=self.typical.astype(np.float32))

    def with_site(self, data: Observations, pooled: Correction | None) -> Self:
        """Estimate the same for a new site. The target stays the average of the training sites."""
        eigenvalues = _eigenvalues(data, self.typical)
        spectrum = self.spectrum.with_site(eigenvalues, data)
        logarithms = _logarithms(data, self.typical, eigenvalues, spectrum)
        added = replace(
            self, spectrum=spectrum, logarithm=self.logarithm.with_site(logarithms, data)
        )
        if self.congruences is None or pooled is None:
            return added
        own = added._calibrated(data, eigenvalues, logarithms, pooled)
        return joined(added, congruences=own)

    def inverse_transform(
        self, harmonized: Floats, data: Observations, weights: Floats, pooled: Correction | None
    ) -> Floats:
        """Return valid correlations that lie close to the harmonized Fisher z.

        Each scan takes three steps. It is multiplied by its site's product, its eigenvalues are
        moved to the target's, and one first-order step corrects its spread.
        """
        if self.congruences is None or pooled is None:
            return self._by_sums(harmonized, data, weights)
        products = self.congruences.products
        shifts = self.congruences.spectrum_shifts
        target = weights @ pooled.means
        # A scan reaches a reference site through the average site, by undoing that site's product.
        reference = int(weights.argmax()) if weights.max() == 1 else None
        target_shift = 0.0 if reference is None else shifts[reference]
        to_reference = None if reference is None else np.linalg.inv(products[reference])
        dtype = np.float32 if len(self.typical) >= linalg.FLOAT32_FROM else self.typical.dtype

        def with_new_spectrum(matrix: Floats, site: int) -> tuple[Floats, Floats, Floats]:
            own, vectors = linalg.decompose(matrix, products[site])
            values = self.spectrum.moved(own, site, weights, shifts[site], target_shift)
            if matrix.dtype == np.float32 and _needs_float64(own, values):
                return with_new_spectrum(matrix.astype(float), site)
            return own, values, vectors

        def correct(row: int) -> Floats:
            site = data.site[row]
            matrix = _exact_matrix(data, row, self.typical).astype(dtype, copy=False)
            own, values, vectors = with_new_spectrum(matrix, site)
            values = values.astype(dtype)
            vectors = vectors.astype(dtype, copy=False)
            # This is 0 for a matrix with a null space, and nearly 1 for one that is far from any.
            least = max(float(own[0]), 0)
            full_rank = least**2 / (least**2 + _NEARLY_SINGULAR**2)
            # The product has removed the site's mean, so only its spread is left to correct.
            wanted = np.tanh(harmonized[row])
            shifted = np.tanh(data.edges[row] + target - pooled.means[site])
            change = data.layout.matrices(((1 - full_rank) * (wanted - shifted)).astype(dtype))
            # Without a null space, a scan can also regain the deviations that the product bent.
            if full_rank:
                wanted = linalg.with_unit_diagonal(data.layout, wanted.astype(dtype))
                if reference is not None:
                    wanted = linalg.congruent(wanted, products[reference])
                change += full_rank * wanted
            matrix = linalg.small_transport(values, vectors, change, full_rank)
            if to_reference is not None:
                matrix = linalg.congruent(matrix, to_reference)
            return data.layout.edges(matrix)

        return np.array(for_each(correct, range(len(data))))

    def diagonals(self, original: Floats, data: Observations, weights: Floats) -> Floats:
        """Return 1, whatever the input held, except for a region that is missing altogether."""
        diagonals = np.ones(original.shape)
        for row in np.flatnonzero(data.n_observed < data.layout.n_edges).tolist():
            diagonals[row, ~_present(data, row) & np.isnan(original[row])] = np.nan
        return diagonals

    def fit_removal(self, data: Observations, plain: Removal, pooled: Correction | None) -> Removal:
        """Find the products that undo the slopes, from a sample of the training scans."""
        rows = data.sample(_REMOVAL_SCANS)
        matrices = [_exact_matrix(data, row, self.typical) for row in rows]
        amounts = plain.amounts(data)[rows]
        generators = calibrate_generators(matrices, data.design[rows], amounts, plain.slopes)
        return Removal(plain.center, packing(data.layout.n_regions).edges(generators))

    def remove_from_edges(self, edges: Floats, amounts: Floats, removal: Removal) -> Floats:
        """Remove the effects by a product, so that each matrix stays valid."""
        layout = Layout(len(self.typical))
        generators = packing(layout.n_regions).matrices(removal.slopes)

        def correct(row: int) -> Floats:
            matrix = linalg.with_unit_diagonal(layout, edges[row])
            return layout.edges(without_effect(matrix, generators, amounts[row]))

        return np.array(for_each(correct, range(len(edges))))

    def _by_sums(self, harmonized: Floats, data: Observations, weights: Floats) -> Floats:
        """Without products, approach the harmonized edges and logarithm to first order."""

        def valid(row: int) -> Floats:
            matrix = _exact_matrix(data, row, self.typical)
            site = data.site[row]
            values, vectors = linalg.decompose(matrix)
            values = self.spectrum.moved(values, site, weights)
            change = np.tanh(harmonized[row]) - np.tanh(data.edges[row], dtype=float)
            wanted = vectors.T @ (matrix + data.layout.matrices(change)) @ vectors
            log_change = vectors.T @ self._logarithm_offset(site, weights) @ vectors
            step = linalg.first_order_step(values, wanted - np.diag(values), log_change)
            return data.layout.edges(linalg.transport(values, vectors, step))

        return np.array(for_each(valid, range(len(data))))

    def _logarithm_offset(self, site: int, weights: Floats) -> Floats:
        """Return what takes a site's mean logarithm to the target's, (V, V)."""
        means = self.logarithm.means
        return packing(len(self.typical)).matrices(weights @ means - means[site])

    def _calibrated(
        self, data: Observations, eigenvalues: Floats, logarithms: Floats, pooled: Correction
    ) -> "Congruences":
        """Find the product of each site in `data`. These are the last that the measure knows."""
        weights = self.spectrum.average_site
        target = weights @ pooled.means

        def of_site(index: int) -> tuple[Floats, Floats]:
            site = len(weights) - data.n_sites + index
            size = min(max(data.counts[index] // 2, _FEWEST_SCANS), _MOST_SCANS)
            sample = data.sample(size, data.members[index])
            matrices = [_matrix(data, row, self.typical) for row in sample]
            release(data.edges)
            spectra = eigenvalues[sample]
            moved = partial(self.spectrum.moved, site=site, weights=weights)
            if _needs_float64(spectra, moved(spectra)):
                matrices = [each.astype(float, copy=False) for each in matrices]
            offsets = target - pooled.means[site], self._logarithm_offset(site, weights)
            found = Calibration(
                matrices, spectra, logarithms[sample], self.spectrum, moved, offsets
            )
            release(logarithms)
            return found.solve()

        # With few sites, the threads are better spent on each site's scans.
        each = for_each if data.n_sites >= _SITES_PER_THREAD * thread_count() else map
        products, shifts = zip(*each(of_site, range(data.n_sites)), strict=True)
        return Congruences(np.array(products), np.array(shifts))


def _present(data: Observations, row: int) -> Flags:
    """Find the regions, (V,), of which a scan has any edge."""
    return data.layout.regions_with(~data.missing(slice(row, row + 1))[0])


def _matrix(data: Observations, row: int, typical: Floats) -> Floats:
    """Return the `_exact_matrix`, in the type in which it is decomposed."""
    return _exact_matrix(data, row, typical, _working_type(data))


def _working_type(data: Observations) -> type:
    """Return the type in which a fit decomposes the scans. Many scans in float32 stay in it."""
    if data.layout.n_regions >= linalg.FLOAT32_FROM:
        return np.float32
    return data.working_type if data.edges.dtype == np.float32 else np.float64


def _needs_float64(own: Floats, moved: Floats) -> bool:
    """Tell whether a move fills a null space whose directions rounding would choose in float32."""
    most = np.where(own == 0, 2 * LEAST, _FILLED)  # An exact zero has no vector at all.
    return own.shape[-1] >= linalg.FLOAT32_FROM and bool((moved > most)[own < _NULL].any())


def _exact_matrix(data: Observations, row: int, typical: Floats, dtype: type = float) -> Floats:
    """Return one scan's correlation matrix, with any missing regions predicted."""
    matrix = linalg.with_unit_diagonal(data.layout, np.tanh(data.edges[row], dtype=dtype))
    if data.n_observed[row] == data.layout.n_edges:
        return matrix
    return linalg.completed(matrix, _present(data, row), typical)


def _eigenvalues(data: Observations, typical: Floats, with_vectors: bool = False) -> Floats:
    """Return each scan's ascending eigenvalues, (n, V). The vectors may be remembered for later."""

    def of_scan(row: int) -> Floats:
        matrix = _matrix(data, row, typical)
        return once(linalg.decompose, matrix)[0] if with_vectors else linalg.eigenvalues(matrix)

    everyone = range(len(data))
    return np.vstack([for_each(of_scan, everyone[rows]) for rows, _ in row_blocks(data.edges)])


def _logarithms(
    data: Observations, typical: Floats, eigenvalues: Floats, spectrum: "Spectrum"
) -> Floats:
    """Return each scan's logarithm with its spectrum moved, (n, V(V+1)/2).

    The sites in `data` are the last that the `spectrum` knows.
    """
    weights = spectrum.average_site
    site = len(weights) - data.n_sites + data.site
    layout = packing(data.layout.n_regions)
    dtype = _working_type(data)
    if on_disk(data.edges):  # Half the precision is enough, since only their means are used.
        dtype = np.float16 if dtype is np.float32 else np.float32
    logarithms = scratch(data.edges, (len(data), layout.n_edges), dtype)

    def logarithm(row: int) -> Floats:
        matrix, values = _matrix(data, row, typical), moved[row - rows.start]
        if _needs_float64(eigenvalues[row], values):
            matrix = matrix.astype(float, copy=False)
        return layout.edges(linalg.logarithm(values, once(linalg.decompose, matrix)[1]))

    for rows, block in row_blocks(logarithms):
        moved = spectrum.moved(eigenvalues[rows], site[rows], weights)
        block[:] = for_each(logarithm, range(len(data))[rows])
        release(data.edges)
    return logarithms


def _by_strength(mean: Floats) -> Integers:
    """Group the entries by strength. The strongest differ most by site, and get small groups."""
    rows, columns = Layout.of_edges(len(mean), diagonal=True).pairs
    stronger = np.argsort(np.lexsort((-mean, rows != columns)))  # the diagonal first
    halvings = np.log2(len(mean) / np.maximum(stronger + 1, _SMALLEST_GROUP + 1))
    most = max(int(np.log2(len(mean) / _SMALLEST_GROUP)), 0)
    return np.clip(halvings.astype(int), 0, most)


@dataclass(frozen=True)
class Spectrum:
    """Each site's mean of the square roots of the sorted eigenvalues, on their principal axes."""

    axes: Floats  # (V, V): of the eigenvalues' roots, by falling variance within sites
    offsets: Offsets

    @classmethod
    def fit(cls, eigenvalues: Floats, data: Observations) -> "Spectrum":
        """Estimate the axes and the sites' means from ascending eigenvalues, of shape (n, V)."""
        roots = _roots(eigenvalues)
        residuals = roots - data.design @ coefficients(data, roots)
        variances, axes = np.linalg.eigh(residuals.T @ residuals)
        variances, axes = variances[::-1], axes[:, ::-1]
        kept = np.cumsum(variances) - variances <= _KEPT * variances.sum()
        groups = np.where(kept, np.arange(len(kept)), UNSHRUNK)
        return cls(axes.copy(), Offsets.fit(roots @ axes, data, groups))

    def with_site(self, eigenvalues: Floats, data: Observations) -> "Spectrum":
        """Append the one site in `data`, from its scans' eigenvalues."""
        return replace(self, offsets=self.offsets.with_site(_roots(eigenvalues) @ self.axes, data))

    @property
    def average_site(self) -> Floats:
        """The weight of each site, (M,), in the average of the training sites."""
        counts = self.offsets.sampling.participants
        return np.pad(counts / counts.sum(), (0, len(self.offsets.means) - len(counts)))

    def position(self, eigenvalues: Floats) -> Floats:
        """Return the mean of some scans' eigenvalues, (n, V), on the axes."""
        return _roots(eigenvalues).mean(axis=0) @ self.axes

    def moved(
        self,
        eigenvalues: Floats,
        site: int | Integers,
        weights: Floats,
        site_shift: Floats | float = 0.0,
        target_shift: Floats | float = 0.0,
    ) -> Floats:
        """Return new eigenvalues: ascending, positive, and with the sum V of a correlation matrix.

        They are those of one scan, (V,), or of several, (n, V). The shifts are what their products
        do to the `position` of the site and of the target.
        """
        means = self.offsets.means
        kept = self.offsets.groups != UNSHRUNK
        target = self.axes @ (weights @ means + target_shift)
        own = (kept * (_roots(eigenvalues) @ self.axes - means[site] - site_shift)) @ self.axes.T
        usual = np.maximum(target**2 - OFFSET, LEAST)
        change = (np.maximum(target + own, 0) ** 2 - target**2) * usual / np.hypot(usual, _FADING)
        values = np.sort(np.maximum(usual + change, np.maximum(usual / 10, LEAST)))
        return values * len(target) / values.sum(axis=-1, keepdims=True)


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


@dataclass(frozen=True)
class Calibration:
    """Some scans of one site, from the most to the least typical, and what must become of them.

    The offsets come from all of the site's scans, and were shrunk. Only the change is measured on
    these scans, and it varies little between them, so a sample is enough.
    """

    matrices: list[Floats]  # before any product
    eigenvalues: Floats  # (n, V)
    logarithms: Floats  # (n, V(V+1)/2), once the spectrum is moved
    spectrum: Spectrum
    moved: Callable[..., Floats]  # `spectrum.moved`, from this site to the average one
    offsets: tuple[Floats, Floats]  # of the mean Fisher z, (p,), and the mean logarithm, (V, V)

    def solve(self) -> tuple[Floats, Floats]:
        """Find the product and the spectrum's shift at which the scans change by the offsets.

        Fewer scans serve for the first two steps, which the last corrects, and for that step's
        small effect on the spectrum.
        """
        count = len(self.matrices)
        half = evenly_spaced(count, max(count // 2, _FEWEST_SCANS * 3 // 4))
        few = evenly_spaced(count, max(count // 4, _FEWEST_SCANS // 2))
        product, _ = self._improved(None, few, last=False)
        product, _ = self._improved(product, half, last=False)
        product, before = self._improved(product, np.arange(count), last=True)
        after = for_each(lambda i: linalg.eigenvalues(self.matrices[i], product), few)
        position = self.spectrum.position
        shift = position(before) - position(self.eigenvalues)
        return product.astype(float), shift + position(np.array(after)) - position(before[few])

    def _improved(
        self, product: Floats | None, rows: Integers, last: bool
    ) -> tuple[Floats, Floats]:
        """Take one Newton step. Return the new product, and the rows' eigenvalues under the old."""
        layout = Layout(len(self.spectrum.axes))
        matrices = [self.matrices[row] for row in rows]

        def decompose(matrix: Floats) -> _Decomposed:
            if product is None:
                return once(linalg.decompose, matrix)
            return linalg.decompose(matrix, product)

        def rebuilt(scan: int) -> tuple[Any, ...]:
            """Return its matrix, its Fisher z, that transform's slope, and its logarithm."""
            values, vectors = moved[scan], decomposed[scan][1]
            filled = linalg.beyond_null_space(values, vectors)
            matrix = linalg.correlation_of(linalg.scaled(vectors[:, filled], values[filled] ** 0.5))
            z = fisher_z(layout.edges(matrix))
            return matrix, z, np.cosh(z) ** 2, 0 if last else linalg.logarithm(values, vectors)

        decomposed = for_each(decompose, matrices)
        eigenvalues = np.array([values for values, _ in decomposed])
        shift = self.spectrum.position(eigenvalues) - self.spectrum.position(self.eigenvalues[rows])
        # Until the last step, W must itself change the eigenvalues that a product can reach.
        # Moving them instead would stretch the deviations, by another factor at each site.
        kept = 0 if last else linalg.strength(np.maximum(eigenvalues, 0) / OFFSET)
        moved = kept * eigenvalues + (1 - kept) * self.moved(eigenvalues, site_shift=shift)
        scans = for_each(rebuilt, range(len(rows)))
        mean, z, slope, logarithm = map(_mean, zip(*scans, strict=True))
        wanted_z = _mean(fisher_z(layout.edges(each)) for each in matrices) + self.offsets[0]
        raw = packing(len(mean)).matrices(self.logarithms[rows].mean(axis=0, dtype=float))
        errors = layout.matrices((wanted_z - z) / slope), raw + self.offsets[1] - logarithm
        with one_thread():  # NumPy's and SciPy's idle threads would keep each other from the cores.
            values, vectors = linalg.eigh(mean)
            turned = (vectors.T @ each.astype(vectors.dtype) @ vectors for each in errors)
            # The last step corrects only the edges. A third on the logarithm would fit its noise.
            change, log_change = next(turned), None if last else next(turned)
            step = linalg.first_order_step(np.maximum(values, 1e-9), change, log_change, _STRONG)
            # The first-order approximation fails for exponents beyond 1.
            step = vectors @ linalg.bounded_exponential(step, 1) @ vectors.T
            step = step if product is None else step @ product
            # The rows' scale cancels in each scan. It is fixed so that W can be inverted.
            variances = ((step @ _mean(matrices)) * step).sum(axis=1)
        return step / np.sqrt(np.maximum(variances, 1e-3))[:, None], eigenvalues


def _mean(arrays: Iterable[Floats]) -> Floats:
    arrays = list(arrays)
    return reduce(np.add, arrays) / len(arrays)
