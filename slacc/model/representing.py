"""A study's matrices as the edges that the estimator takes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from slacc._storage import release, row_blocks, scratch
from slacc._utils import Floats
from slacc.connectivity import linalg
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import from_correlation, on_observed
from slacc.exceptions import collecting, naming, raise_together
from slacc.kinds import FISHER_Z, LOG_OFFSET, MATRIX_LOG, SPECTRAL
from slacc.model.inputs import Inputs
from slacc.model.measures import MEASURES


def represent(
    packed: Floats,
    scans: Sequence[str] | pd.Index,
    representation: str,
    log_offset: float = LOG_OFFSET,
    diagonal: bool = False,
) -> Floats:
    """(n, p), on disk if `packed` is. `scans` names the rows in an error."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)
    layout, (first, second) = replace(packing, diagonal=diagonal), packing.pairs
    wanted, off = (first != second) | diagonal, first != second
    edges = scratch(packed, (len(packed), layout.n_edges), float)
    problems: list[str] = []
    for rows, block in row_blocks(packed):
        for row, half in enumerate(block, rows.start):
            with collecting(problems), naming(f"Subject {scans[row]!r}"):
                if representation == MATRIX_LOG:
                    half = packing.edges(_paper_logarithm(packing.matrices(half), log_offset))
                elif representation in (FISHER_Z, SPECTRAL):
                    half = np.where(off, half, 0)
                    if (np.abs(half) > 1 - 1e-12).any():  # for its message
                        from_correlation(np.nan_to_num(packing.matrices(half)))
                    half = np.arctanh(half) if representation == FISHER_Z else half
                edges[row] = half[wanted]
        release(edges)
    raise_together(problems)
    return edges


def modelled_values(
    packed: Floats, scans: Sequence[str] | pd.Index, space: str, log_offset: float = LOG_OFFSET
) -> Floats:
    """(n, p): the values that the patterns describe, for a model that takes them as given."""
    if space not in MEASURES:
        return represent(packed, scans, space, log_offset)
    measure = MEASURES[space]
    edges = represent(packed, scans, space, diagonal=measure.separate_diagonal)
    names = pd.DataFrame(index=pd.Index(scans))
    inputs = Inputs.of(edges, None, names, measure.separate_diagonal, keep_missing=True)
    if measure.separate_diagonal:
        inputs = inputs.with_diagonal_apart()
    return measure.way_in(inputs).edges


def _paper_logarithm(matrix: Floats, offset: float) -> Floats:
    if not np.isnan(matrix).any():
        return from_correlation(matrix, MATRIX_LOG, log_offset=offset)
    np.fill_diagonal(matrix, 1)
    return on_observed(lambda part: linalg.logarithm(*np.linalg.eigh(part), offset), matrix)
