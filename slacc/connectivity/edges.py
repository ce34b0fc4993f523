"""Convert between symmetric matrices and edge vectors.

An edge vector is the lower triangle, in the order (1,0), (2,0), (2,1), ... It is the paper's T(Y).
Shapes are written with the paper's letters: n scans, V regions, p edges and L patterns.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from math import isqrt

import numpy as np

from slacc._utils import Flags, Floats, Integers
from slacc.exceptions import InputError

_ASYMMETRY = 1e-5  # Rounding may cause this much, as a share of a matrix's largest entry.


@dataclass(frozen=True)
class Layout:
    """The position in a V x V matrix of each of the p entries of an edge vector."""

    n_regions: int
    diagonal: bool = False

    @classmethod
    def of_edges(cls, n_edges: int, diagonal: bool = False) -> "Layout":
        """Return the layout whose vectors have `n_edges` entries."""
        side = (isqrt(8 * n_edges + 1) - 1) // 2
        if side * (side + 1) // 2 != n_edges:
            raise InputError(
                f"{n_edges} values per subject are not the lower triangle of a square matrix."
            )
        return cls(side if diagonal else side + 1, diagonal)

    @property
    def pairs(self) -> tuple[Integers, Integers]:
        """The row and the column of each edge."""
        return _indices(self)[:2]

    @property
    def n_edges(self) -> int:
        return len(self.pairs[0])

    def edges(self, matrices: Floats) -> Floats:
        """Flatten the lower triangle of each matrix, from (..., V, V) to (..., p)."""
        flat = matrices.reshape(*matrices.shape[:-2], self.n_regions**2)
        return flat.take(_indices(self)[2], axis=-1, mode="wrap")

    def matrices(self, edges: Floats) -> Floats:
        """Build symmetric matrices, (..., V, V), from edge vectors, (..., p).

        The diagonal is zero if the layout leaves it out.
        """
        matrices = np.take(edges, _indices(self)[3], axis=-1, mode="wrap")
        if not self.diagonal:
            np.einsum("...ii->...i", matrices)[:] = 0
        return matrices

    def regions_with(self, chosen: Flags) -> Flags:
        """Find the regions, (V,), that any of the chosen edges, (p,), meets."""
        return np.asarray(self.matrices(1.0 * chosen).any(axis=0))

    def outer(self, patterns: Floats) -> Floats:
        """Compute the paper's S, (p, L), from the patterns U, (V, L).

        Column l holds the edges of the outer product of pattern l with itself.
        """
        rows, columns = self.pairs
        products = patterns.take(rows, axis=0)
        products *= patterns.take(columns, axis=0)
        return products

    def gram(self, patterns: Floats) -> Floats:
        """Compute S'S, (L, L), without forming S."""
        squares = patterns**2
        return ((patterns.T @ patterns) ** 2 + self.sign * (squares.T @ squares)) / 2

    @property
    def sign(self) -> int:
        """The sign s in: sum over edges = (sum over all cells + s * sum over the diagonal) / 2."""
        return 1 if self.diagonal else -1


@lru_cache(maxsize=8)
def _indices(layout: Layout) -> tuple[Integers, Integers, Integers, Integers]:
    """Return each edge's row, column and place in a flat matrix, and the edge in each cell."""
    size = layout.n_regions
    rows, columns = np.tril_indices(size, 0 if layout.diagonal else -1)
    cells = np.zeros((size, size), dtype=np.intp)
    cells[rows, columns] = cells[columns, rows] = np.arange(len(rows))
    return rows, columns, rows * size + columns, cells


def packing(n_regions: int) -> Layout:
    """Return the layout of a lower triangle with its diagonal."""
    return Layout(n_regions, diagonal=True)


def diagonals(packed: Floats) -> Floats:
    """Return the diagonals, (n, V), of lower triangles that hold them."""
    rows, columns = Layout.of_edges(packed.shape[1], diagonal=True).pairs
    return packed[:, rows == columns]


def matrix_problem(matrix: Floats, regions: Sequence[str] | None = None) -> str | None:
    """Say why a square matrix is not finite and symmetric, or return None if it is.

    The text completes a sentence that starts with "The matrix".
    """
    names = range(len(matrix)) if regions is None else regions

    def place(row: int, column: int) -> str:
        return f"row {names[row]!r}, column {names[column]!r}"

    if not np.isfinite(matrix).all():
        row, column = np.argwhere(~np.isfinite(matrix))[0]
        return f"has a missing or infinite value ({matrix[row, column]}) at {place(row, column)}"
    differences = np.abs(matrix - matrix.T)
    if differences.max() <= _ASYMMETRY * np.abs(matrix).max():
        return None
    if not (np.tril(matrix, -1).any() and np.triu(matrix, 1).any()):
        return "is not symmetric: only one triangle is filled in"
    row, column = divmod(int(differences.argmax()), len(matrix))
    return (
        f"is not symmetric: {place(row, column)} holds {matrix[row, column]:.6g}, but the entry "
        f"across the diagonal holds {matrix[column, row]:.6g}"
    )
