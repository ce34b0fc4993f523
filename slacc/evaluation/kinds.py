"""How each kind of value is judged: on which scale, on which edges, and against which range."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout
from slacc.kinds import COUNTS, COVARIANCE, PARTIAL_CORRELATION, REPRESENTATIONS, SPARSE

PREFIX = "written_"  # of the metrics of matrices as a user gets them
# The name of the scan follows, as that of a term does in "pseudo_f:age".
CHANGED_SCAN = "largest_change:"

_CORRELATIONS = (*REPRESENTATIONS, PARTIAL_CORRELATION)
_ROUNDING = 1e-6  # of a correlation, and of an eigenvalue as a share of the largest


@dataclass(frozen=True)
class Scale:
    """The values in which a kind of matrix is judged, and in which ComBat would be run on it."""

    to_values: Callable[[Floats], Floats]
    from_values: Callable[[Floats], Floats]

    @classmethod
    def of(cls, representation: str) -> "Scale":
        if representation in _CORRELATIONS:
            return cls(lambda r: np.arctanh(np.clip(r, -1 + 1e-12, 1 - 1e-12)), np.tanh)
        if representation == COUNTS:
            return cls(lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: x * np.abs(x))
        return cls(np.asarray, np.asarray)


def tested_edges(raw: Floats, representation: str) -> Flags:
    """Choose the edges whose F is judged: where zero means no edge, those that most scans have."""
    if representation in (COUNTS, SPARSE):
        common = (np.abs(raw) > 0).mean(axis=0) > 0.5
        if common.any():
            return common
    return np.ones(raw.shape[1], bool)


def without_absent(values: Floats, raw: Floats, representation: str) -> Floats:
    """Mark the edges that a sparse matrix lacks as missing, so that they take no part in an F."""
    return np.where(raw == 0, np.nan, values) if representation == SPARSE else values


def count_out_of_range(edges: Floats, raw: Floats, representation: str) -> int:
    """Count the values that their kind does not allow. Values modelled as given have no range.

    Covariances come with their diagonal, and it is their negative eigenvalues that are counted.
    """
    if representation in _CORRELATIONS:
        return int((np.abs(edges) > 1 + _ROUNDING).sum())
    if representation == COUNTS:
        return int((edges < 0).sum())
    if representation == SPARSE:
        return int((np.abs(np.sign(edges) - np.sign(raw)) > 0).sum())
    if representation == COVARIANCE:
        layout = Layout.of_edges(edges.shape[1], diagonal=True)
        return sum(_negative_eigenvalues(layout.matrices(scan)) for scan in edges)
    return 0


def _negative_eigenvalues(matrix: Floats) -> int:
    """Count them among the regions that are present. A single missing edge leaves no matrix."""
    present = ~np.isnan(matrix).all(axis=0, where=~np.eye(len(matrix), dtype=bool))
    matrix = matrix[np.ix_(present, present)]
    if np.isnan(matrix).any():
        return 0
    values = np.linalg.eigvalsh(matrix)
    return int((values < -_ROUNDING * np.abs(values).max()).sum())
