"""The representations in which the commands model a study's matrices, and their inverses.

A "matrix-log" model carries a second model, its companion, from which matrices are written. The
paper models the logarithm without its diagonal, and with an offset so small that a scan's rank
dominates it. Correlations cannot be recovered from that. The companion models the whole logarithm,
with an offset that limits the effect of the null space.
"""

from dataclasses import replace

import numpy as np

from slacc._storage import by_rows, on_disk, release, row_blocks, scratch
from slacc._utils import Floats, for_each
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.linalg import exponential_correlation
from slacc.connectivity.representations import PERFECT, fisher_z, from_correlation, on_observed
from slacc.exceptions import collecting, naming, raise_together
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, REPRESENTATIONS, SPECTRAL
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES
from slacc.model.splits import Sample


def represent(
    scans: Sample, representation: str, log_offset: float = LOG_OFFSET, diagonal: bool = False
) -> Floats:
    """Convert packed matrices to the edges, (n, p), that the estimator takes.

    The result is on disk if they are, and Fisher z and logarithms are then rounded to float32.
    """
    packed = scans.edges
    packing = scans.packing
    first, second = packing.pairs
    wanted = np.flatnonzero((first != second) | diagonal)
    on_diagonal = np.flatnonzero(first == second)
    rounded = on_disk(packed) and representation in (FISHER_Z, MATRIX_LOG)
    edges = scratch(packed, (len(packed), len(wanted)), np.float32 if rounded else float)
    problems: list[str] = []
    for rows, block in row_blocks(packed):
        for row, half in enumerate(block, rows.start):
            half = half.astype(float)
            with collecting(problems), naming(f"Subject {scans.covariates.index[row]!r}"):
                if representation == MATRIX_LOG:
                    half = packing.edges(_paper_logarithm(packing.matrices(half), log_offset))
                elif representation in (FISHER_Z, SPECTRAL):
                    half[on_diagonal] = 0
                    if (np.abs(half) > PERFECT).any():  # for its message
                        from_correlation(np.nan_to_num(packing.matrices(half)))
                    half = fisher_z(half) if representation == FISHER_Z else half
                edges[row] = half.take(wanted)
        release(edges)
    raise_together(problems)
    return edges


def to_matrix(result: Floats, own: Floats, representation: str, has_diagonal: bool) -> Floats:
    """Invert `represent`, or `whole_logarithms`, for one harmonized matrix, (V, V).

    `own` is the scan's matrix as it was read. `has_diagonal` says whether the model returned one.
    """
    if representation == MATRIX_LOG and has_diagonal:
        result = exponential(result)
    elif representation == MATRIX_LOG:
        result = on_observed(exponential_correlation, result)
    elif representation == FISHER_Z:
        result = np.tanh(result)
    if representation in REPRESENTATIONS:
        np.fill_diagonal(result, np.where(np.isnan(own.diagonal()), np.nan, 1))
    elif not has_diagonal:
        np.fill_diagonal(result, own.diagonal())
    return result


def modelled_values(scans: Sample, space: str, log_offset: float = LOG_OFFSET) -> Floats:
    """Convert packed matrices to the values, (n, p), that the patterns describe in this `space`."""
    if space not in MEASURES:
        return represent(scans, space, log_offset)
    measure = MEASURES[space]

    def convert(rows: slice, block: Floats) -> Floats:
        part = replace(scans.rows(rows), edges=np.array(block))
        edges = represent(part, space, diagonal=measure.separate_diagonal)
        names = part.covariates[[]]
        inputs = Inputs.of(edges, None, names, measure.separate_diagonal, keep_missing=True)
        if measure.separate_diagonal:
            inputs = inputs.with_diagonal_apart()
        return measure.transform(inputs).edges

    return by_rows(convert, scans.edges, float, Layout(scans.packing.n_regions).n_edges)


def whole_logarithms(packed: Floats) -> Floats:
    """Take the logarithm of correlation matrices, as lower triangles with the diagonal."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)

    def convert(row: int) -> Floats:
        matrix = packing.matrices(packed[row].astype(float))
        return packing.edges(on_observed(lambda m: linalg.logarithm(*np.linalg.eigh(m)), matrix))

    return by_rows(lambda rows, _: for_each(convert, range(len(packed))[rows]), packed, float)


def exponential(logarithm: Floats) -> Floats:
    """Invert `whole_logarithms` for one matrix, (V, V), to give valid correlations."""

    def convert(matrix: Floats) -> Floats:
        values, vectors = np.linalg.eigh(matrix)
        powers = np.maximum(np.exp(values) - linalg.OFFSET, 1e-12)
        return linalg.correlation_of(vectors * np.sqrt(powers))

    return on_observed(convert, logarithm)


def companion_inputs(inputs: Inputs, log_offset: float) -> Inputs:
    """Turn the paper's logarithms into the companion's, by way of the correlations."""
    edges = inputs.edges
    layout = Layout.of_edges(edges.shape[1])
    packing = Layout(layout.n_regions, diagonal=True)
    identity = np.eye(layout.n_regions)
    shrunk = (on_observed(exponential_correlation, layout.matrices(each)) for each in edges)
    correlations = (each * (1 + log_offset) - log_offset * identity for each in shrunk)
    whole = whole_logarithms(np.array([packing.edges(each) for each in correlations]))
    return replace(inputs, edges=whole, layout=packing)


def _paper_logarithm(matrix: Floats, offset: float) -> Floats:
    """Take the paper's logarithm of one matrix, which may have missing edges."""
    if not np.isnan(matrix).any():
        return from_correlation(matrix, MATRIX_LOG, log_offset=offset)
    np.fill_diagonal(matrix, 1)
    return on_observed(lambda part: linalg.logarithm(*np.linalg.eigh(part), offset), matrix)
