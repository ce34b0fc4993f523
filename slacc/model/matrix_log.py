"""The second model that a "matrix-log" model carries, from which matrices are written.

The paper models the logarithm without its diagonal, and with an offset so small that a scan's rank
rules it. No correlations can be had back from that. The companion takes the logarithm with its
diagonal, and with an offset that tames the null space.
"""

import numpy as np

from slacc._storage import release, row_blocks, scratch
from slacc._utils import Floats, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import exponential_correlation
from slacc.connectivity.representations import on_observed
from slacc.kinds import LOG_OFFSET


def whole_logarithms(packed: Floats) -> Floats:
    """Correlations to their logarithms, both as lower triangles with the diagonal."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)

    def convert(row: int) -> Floats:
        matrix = packing.matrices(packed[row])
        return packing.edges(on_observed(lambda m: linalg.logarithm(*np.linalg.eigh(m)), matrix))

    result = scratch(packed, packed.shape, float)
    for rows, _ in row_blocks(packed):
        result[rows] = for_each(convert, range(len(packed))[rows])
        release(result)
    return result


def exponential(logarithm: Floats) -> Floats:
    """The way back from one whole logarithm, (V, V), to valid correlations."""

    def convert(matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        powers = np.maximum(np.exp(values) - linalg.OFFSET, 1e-12)
        return linalg.correlation_of(vectors * np.sqrt(powers))

    return on_observed(convert, logarithm)


def from_paper_logarithms(edges: Floats, log_offset: float = LOG_OFFSET) -> Floats:
    """The paper's edges, (n, p), to the companion's, by way of the correlations."""
    layout = Layout.of_edges(edges.shape[1])
    packing, identity = Layout(layout.n_regions, diagonal=True), np.eye(layout.n_regions)
    shrunk = (on_observed(exponential_correlation, layout.matrices(each)) for each in edges)
    correlations = (each * (1 + log_offset) - log_offset * identity for each in shrunk)
    return whole_logarithms(np.array([packing.edges(each) for each in correlations]))
