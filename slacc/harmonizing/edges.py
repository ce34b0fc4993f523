"""A study's matrices as the edges that are modelled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from slacc.arrays import Floats
from slacc.connectivity.conventions import AS_GIVEN
from slacc.connectivity.edges import Layout
from slacc.connectivity.representations import from_correlation
from slacc.errors import collecting, naming, raise_together


def represent(
    packed: Floats, subjects: Sequence[str], representation: str, log_offset: float, diagonal: bool
) -> Floats:
    """The edges to model, (n, p)."""
    packing = Layout.of_edges(packed.shape[1], diagonal=True)
    layout = replace(packing, diagonal=diagonal)
    edges = np.empty((len(packed), layout.n_edges))
    problems: list[str] = []
    for row, subject in enumerate(subjects):
        with collecting(problems), naming(f"Subject {subject!r}"):
            matrix = packing.matrices(packed[row])
            if representation != AS_GIVEN:
                matrix = from_correlation(matrix, representation, log_offset=log_offset)
            edges[row] = layout.edges(matrix)
    raise_together(problems)
    return edges
