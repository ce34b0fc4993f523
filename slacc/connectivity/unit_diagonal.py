"""Find the diagonal at which a function of a symmetric matrix is a correlation matrix.

Inverting the matrix logarithm (Archakov and Hansen 2021) and finding the nearest correlation
matrix (Qi and Sun 2006) both ask for the x at which f(A + diag x) has a unit diagonal. With
F' = f, that x minimizes the convex tr F(A + diag x) - sum(x), so one Newton method serves both.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg

from slacc.arrays import Floats

# Eigenvalues to F, f and f' of them.
_Function = Callable[[Floats], tuple[Floats, Floats, Floats]]
_MOST_STEPS, _TOLERANCE = 200, 1e-9


def exponential_correlation(logarithm: Floats) -> Floats:
    """The one correlation matrix whose logarithm has these off-diagonal entries."""
    matrix = logarithm - np.diag(logarithm.diagonal())
    for _ in range(2):  # fixed-point steps are slow near the end, but safe from afar
        values, vectors = np.linalg.eigh(matrix)
        diagonal = np.maximum(vectors**2 @ np.exp(values - values[-1]), 1e-300)
        matrix = matrix - np.diag(np.log(diagonal) + values[-1])
    return _solve(matrix, _exponential)


def nearest_correlation(matrix: Floats) -> Floats:
    """The positive semidefinite matrix with a unit diagonal that is nearest in Frobenius norm."""
    return _solve(matrix + np.diag(1 - matrix.diagonal()), _positive_part)


def _exponential(values: Floats) -> tuple[Floats, Floats, Floats]:
    powers = np.exp(np.minimum(values, 300))
    return powers, powers, powers


def _positive_part(values: Floats) -> tuple[Floats, Floats, Floats]:
    positive = np.maximum(values, 0)
    return positive**2 / 2, positive, np.sign(positive)


def _solve(matrix: Floats, function: _Function) -> Floats:
    values, vectors = np.linalg.eigh(matrix)
    for _ in range(_MOST_STEPS):
        potential, mapped, slopes = function(values)
        gradient = vectors**2 @ mapped - 1
        if np.abs(gradient).max() < _TOLERANCE:
            root = vectors * np.sqrt(mapped)
            root /= np.linalg.norm(root, axis=1, keepdims=True)
            correlation = np.clip(root @ root.T, -1, 1)
            np.fill_diagonal(correlation, 1)
            return correlation
        step = _newton_step(gradient, vectors, _divided_differences(values, mapped, slopes))
        for length in 0.5 ** np.arange(40):
            trial = matrix + np.diag(length * step)
            values, vectors = np.linalg.eigh(trial)
            change = function(values)[0].sum() - potential.sum() - length * step.sum()
            if change <= 1e-4 * length * (gradient @ step) + 1e-12 * potential.sum():
                break
        matrix = trial
    raise ArithmeticError("No correlation matrix was found for these values.")


def _divided_differences(values: Floats, mapped: Floats, slopes: Floats) -> Floats:
    gaps = values[:, None] - values
    ties = (slopes[:, None] + slopes) / 2
    return np.divide(mapped[:, None] - mapped, gaps, out=ties, where=np.abs(gaps) > 1e-8)


def _newton_step(gradient: Floats, vectors: Floats, differences: Floats) -> Floats:
    ridge, shape = 1e-10, (len(gradient), len(gradient))

    def hessian(x: Floats) -> Floats:
        turned = differences * ((vectors.T * x) @ vectors)
        return ((vectors @ turned) * vectors).sum(axis=1) + ridge * x

    diagonal = ((vectors**2 @ differences) * vectors**2).sum(axis=1) + ridge
    step, _ = cg(
        LinearOperator(shape, hessian, dtype=float),
        -gradient,
        rtol=min(0.1, float(np.abs(gradient).max())),
        M=LinearOperator(shape, lambda x: x / diagonal, dtype=float),
    )
    return step
