"""Correlations: modelled as Fisher z, and returned as valid matrices. See docs/method.md.

Adding a site's offset to a matrix of low rank leaves that offset alone in its null space, where a
logarithm or an inverse magnifies it. So the way back reaches the harmonized edges only along the
scan's strong eigenvectors, and removes the site from the spectrum and the logarithm elsewhere.
"""

from dataclasses import dataclass, replace
from typing import ClassVar, Self

import numpy as np

from slacc.arrays import Floats, Integers
from slacc.connectivity import spectral
from slacc.connectivity.edges import Layout
from slacc.errors import InputError, warn
from slacc.model.inputs import Inputs
from slacc.model.measures.as_given import AsGiven, converted
from slacc.model.measures.offsets import Offsets
from slacc.model.measures.spectrum import Spectrum
from slacc.model.observations import Observations
from slacc.storage import release, row_blocks, scratch
from slacc.threads import for_each

_INDEFINITE = 0.12  # absolute correlations stay below this, and thresholded ones do not
_SMALLEST_GROUP = 40  # entries of the logarithm that share a prior


@dataclass(frozen=True)
class Correlation(AsGiven):
    name: ClassVar[str] = "correlation"

    typical: Floats  # (V, V): the training mean, from which a missing region is predicted
    spectrum: Spectrum
    logarithm: Offsets  # of its lower triangle with the diagonal, once the spectrum is moved

    @staticmethod
    def way_in(inputs: Inputs) -> Inputs:
        if inputs.layout.diagonal:
            raise InputError(
                "The diagonal of correlations is 1, so include_diagonal must be False."
            )
        reason = "and a correlation of two regions lies between -1 and 1. Is it Fisher z"
        return converted(inputs, np.arctanh, lambda edges: np.abs(edges) > 1 - 1e-12, reason)

    @classmethod
    def learn(cls, data: Observations) -> Self:
        total = sum(np.tanh(block).sum(axis=0, dtype=float) for _, block in row_blocks(data.edges))
        typical = spectral.with_unit_diagonal(data.layout, np.asarray(total) / len(data))
        eigenvalues = _eigenvalues(data, typical)
        if (negative := np.median(np.maximum(-eigenvalues, 0).mean(axis=1))) > _INDEFINITE:
            warn(
                "These matrices are far from valid correlations: their negative eigenvalues sum "
                f"to {negative:.0%} of the trace, so making them valid changes them much. If they "
                "are thresholded or partial, model them as given (--input symmetric)."
            )
        spectrum = Spectrum.learn(eigenvalues, data)
        weights = data.head_counts / data.head_counts.sum()
        logarithms, mean = _logarithms(data, typical, eigenvalues, spectrum, data.site, weights)
        return cls(typical, spectrum, Offsets.learn(logarithms, data, _by_strength(mean)))

    def with_site(self, data: Observations) -> Self:
        eigenvalues = _eigenvalues(data, self.typical)
        spectrum, people = (
            self.spectrum.with_site(eigenvalues, data),
            self.logarithm.sampling.people,
        )
        n_sites = len(spectrum.offsets.means)
        weights = np.pad(people / people.sum(), (0, n_sites - len(people)))
        site = np.full(len(data), n_sites - 1)
        logarithms, _ = _logarithms(data, self.typical, eigenvalues, spectrum, site, weights)
        return replace(
            self, spectrum=spectrum, logarithm=self.logarithm.with_site(logarithms, data)
        )

    def way_back(self, harmonized: Floats, data: Observations, weights: Floats) -> Floats:
        packing, target = Layout(data.layout.n_regions, True), weights @ self.logarithm.means

        def valid(row: int) -> Floats:
            matrix, site = _matrix(data, row, self.typical), data.site[row]
            values, vectors = spectral.decompose(matrix)
            values = self.spectrum.moved(values, site, weights)
            change = np.tanh(harmonized[row]) - np.tanh(data.edges[row], dtype=float)
            wanted = matrix + data.layout.matrices(change)
            shift = packing.matrices(target - self.logarithm.means[site])
            return data.layout.edges(spectral.transport(values, vectors, wanted, shift))

        return np.array(for_each(valid, range(len(data))))

    @staticmethod
    def diagonals(matrices: Floats) -> Floats:
        """1, whatever the input held, except for a region that is missing altogether."""
        return np.array([np.where(np.isnan(each).all(axis=0), np.nan, 1) for each in matrices])


def _matrix(data: Observations, row: int, typical: Floats) -> Floats:
    """One scan's correlations, (V, V)."""
    matrix = spectral.with_unit_diagonal(data.layout, np.tanh(data.edges[row], dtype=float))
    if data.n_observed[row] == data.layout.n_edges:
        return matrix
    present = data.layout.matrices(1.0 - data.missing(slice(row, row + 1))[0]).any(axis=0)
    return spectral.completed(matrix, np.asarray(present), typical)


def _eigenvalues(data: Observations, typical: Floats) -> Floats:
    def of_scan(row: int) -> Floats:
        return np.linalg.eigvalsh(_matrix(data, row, typical))

    everyone = range(len(data))
    return np.vstack([for_each(of_scan, everyone[rows]) for rows, _ in row_blocks(data.edges)])


def _logarithms(
    data: Observations,
    typical: Floats,
    eigenvalues: Floats,
    spectrum: Spectrum,
    site: Integers,
    weights: Floats,
) -> tuple[Floats, Floats]:
    """Each scan's logarithm with its spectrum moved, (n, V(V+1)/2), and their mean."""
    packing = Layout(data.layout.n_regions, diagonal=True)
    logarithms, total = scratch(data.edges, (len(data), packing.n_edges), float), 0.0

    def logarithm(row: int) -> Floats:
        vectors = spectral.eigenvectors(_matrix(data, row, typical))
        values = spectrum.moved(eigenvalues[row], site[row], weights)
        return packing.edges(spectral.logarithm(values, vectors))

    for rows, block in row_blocks(logarithms):
        block[:] = for_each(logarithm, range(len(data))[rows])
        total = total + block.sum(axis=0)
        release(data.edges)
    return logarithms, np.asarray(total) / len(data)


def _by_strength(mean: Floats) -> Integers:
    """Halve the entries again and again towards the strongest, where sites differ most."""
    rows, columns = Layout.of_edges(len(mean), diagonal=True).pairs
    stronger = np.argsort(np.argsort(-np.where(rows == columns, np.inf, mean)))
    halvings = np.log2(len(mean) / np.maximum(stronger + 1, _SMALLEST_GROUP + 1))
    most = max(int(np.log2(len(mean) / _SMALLEST_GROUP)), 0)
    return np.clip(halvings.astype(int), 0, most)
