"""Compute correlation matrices, and change them through their eigenvalues so that they stay valid.

The functions for the spectral correction compute in the type of the matrix that they are given,
which may be float32. `exponential_correlation` and `nearest_correlation` turn a matrix logarithm,
or a matrix that is not positive semidefinite, into a correlation matrix.

The last part is the eigendecomposition itself. NumPy computes it in float64 whatever the input, and
SciPy's wrappers hold Python's global lock. So the LAPACK routines that SciPy exports for compiled
code are called through ctypes, which keeps float32 and lets several threads work side by side.

References
----------
Archakov and Hansen (2021). A new parametrization of correlation matrices. Econometrica 89,
1699-1715.
Qi and Sun (2006). A quadratically convergent Newton method for computing the nearest correlation
matrix. SIAM Journal on Matrix Analysis and Applications 28, 360-385.
"""

import ctypes
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack
from scipy.sparse.linalg import LinearOperator, cg

from slacc._utils import Flags, Floats
from slacc.connectivity.edges import Layout

# Added to eigenvalues before a root or a logarithm, so that a null space does not rule the result.
OFFSET = 0.1
LEAST = 1e-5  # The least eigenvalue stays above the rounding of float32 or of a written file.
FLOAT32_FROM = 250  # From this many regions, scans are decomposed in float32, in half the time.
ROUNDING = 1e-6  # how far a stored correlation may stray beyond 1
PERFECT = 1 - 1e-12  # a correlation beyond this has no Fisher z that can be modelled
_TIE_BREAK = 1e-3
_UNEXPLAINED = 5e-5  # Rounding to float32 may leave this share of a region's variance.
_MOST_STEPS = 200
_TOLERANCE = 1e-9

# A function that gives F, f = F' and f' of the eigenvalues. See `_solve`.
_Function = Callable[[Floats], tuple[Floats, Floats, Floats]]


def pearson(series: Floats) -> Floats:
    """Correlate time series, (T, V), to give a matrix, (V, V).

    There is no shrinkage, because its amount would vary with scan length, and therefore by site.
    """
    centered = series - series.mean(axis=0)
    standardized = centered / np.linalg.norm(centered, axis=0)
    return standardized.T @ standardized


def fisher_z(correlations: Floats) -> Floats:
    """Apply Fisher's transform. A correlation of 1 or -1 gives a large value that is finite."""
    below_one = np.nextafter(1, 0, dtype=np.result_type(correlations, np.float32))
    clipped = np.clip(correlations, -below_one, below_one)
    return np.arctanh(clipped, out=clipped)


def on_observed(convert: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """Apply a matrix function to the regions that are present, and keep every NaN.

    A missing edge between two present regions is first imputed from their other edges.
    """
    missing = np.isnan(matrix)
    if not missing.any():
        return convert(matrix)
    seen = ~(missing | np.eye(len(matrix), dtype=bool))
    present = seen.any(axis=0)
    means = np.where(seen, matrix, 0).sum(axis=0) / np.maximum(seen.sum(axis=0), 1)
    imputed = np.where(missing, (means[:, None] + means) / 2, matrix)
    cells = np.ix_(present, present)
    result = np.full(matrix.shape, np.nan)
    result[cells] = convert(imputed[cells])
    result[missing] = np.nan
    return result


def with_unit_diagonal(layout: Layout, edges: Floats) -> Floats:
    """Build a correlation matrix, (V, V), from its edges."""
    matrix = layout.matrices(edges)
    np.fill_diagonal(matrix, 1)
    return matrix


def is_semidefinite(matrix: Floats, diagonal: Floats | float, slack: float = 1e-6) -> bool:
    """Tell whether a matrix is positive semidefinite once it has the given diagonal.

    `slack` is added to the diagonal to allow for rounding. The answer is False if a value is
    missing.
    """
    matrix = np.array(matrix, dtype=float)
    np.fill_diagonal(matrix, diagonal + slack)
    try:
        # This takes a tenth of the time that eigenvalues take.
        np.linalg.cholesky(np.asarray_chkfinite(matrix))
    except ValueError:  # NumPy's LinAlgError is one too.
        return False
    return True


def decompose(matrix: Floats, product: Floats | None = None) -> tuple[Floats, Floats]:
    """Return the ascending eigenvalues, and the eigenvectors as columns, after any `congruent`.

    Within a null space rounding would choose the vectors. A trace of the entrywise cube, which has
    full rank and is the scan's own, chooses them in its place, alike on every machine. A large
    matrix in float32 would lose that trace, so it needs float64 where those directions matter.
    If such a matrix has a `_narrow_root`, the vectors of its null space are left out.
    """
    if (root := _narrow_root(matrix, product)) is not None:
        values, vectors = eigh(root.T @ root)
        return np.pad(values, (len(root) - len(values), 0)), root @ (vectors / np.sqrt(values))
    matrix = matrix if product is None else congruent(matrix, product)
    if matrix.dtype == np.float32 and len(matrix) >= FLOAT32_FROM:
        return eigh(matrix)
    vectors = eigh(matrix + _TIE_BREAK * matrix * matrix * matrix)[1]
    return np.sort(np.vecdot(vectors.T, vectors.T @ matrix)), vectors


def eigenvalues(matrix: Floats, product: Floats | None = None) -> Floats:
    """Return only the eigenvalues of `decompose`."""
    if (root := _narrow_root(matrix, product)) is not None:
        return np.pad(eigh(root.T @ root, b"N")[0], (len(root) - root.shape[1], 0))
    return eigh(matrix if product is None else congruent(matrix, product), b"N")[0]


def _narrow_root(matrix: Floats, product: Floats | None) -> Floats | None:
    """Find an A, (V, r), for which A A' is a large float32 matrix after any `congruent`.

    A scan with fewer time points than regions has one, and A'A is decomposed in half the time.
    The result is None unless a clear gap parts the null space from the other eigenvalues.
    """
    if matrix.dtype != np.float32 or (size := len(matrix)) < FLOAT32_FROM or not _routine("spstrf"):
        return None
    factor, order, rank = matrix.copy().T, np.empty(size, np.intc), np.zeros((), np.intc)
    tolerance, work = np.array(_UNEXPLAINED, np.float32), np.empty(2 * size, np.float32)
    _call("spstrf", b"L", size, factor, size, order, rank, tolerance, work)  # a pivoted Cholesky
    if not 0 < rank <= 0.8 * size or factor[rank - 1, rank - 1] ** 2 < 20 * _UNEXPLAINED:
        return None
    root = np.tril(factor[:, :rank])[np.argsort(order)]
    if np.abs(np.vecdot(root, root) - 1).max() > _UNEXPLAINED:  # It is not semidefinite.
        return None
    return root if product is None else _with_unit_rows(product.astype(np.float32) @ root)


def coarse(matrix: Floats) -> Floats:
    """Round a matrix to float32 if that saves time. It suits what has no null space to protect."""
    return matrix.astype(np.float32 if len(matrix) >= 64 else float, copy=False)


def scaled(vectors: Floats, factors: Floats) -> Floats:
    """Multiply each column by its factor, without changing the type."""
    return vectors * factors.astype(vectors.dtype)


def logarithm(values: Floats, vectors: Floats, offset: float = OFFSET) -> Floats:
    """Compute the matrix function log(max(x, 0) + offset)."""
    # A product of the form A A' takes half the time of a general one.
    logarithms = np.log(np.maximum(values, 0) + offset)
    root = scaled(vectors, np.sqrt(logarithms - logarithms.min())[-vectors.shape[1] :])
    matrix = root @ root.T
    matrix.flat[:: len(matrix) + 1] += logarithms.min()
    return matrix


def correlation_of(root: Floats) -> Floats:
    """Return A A' for the root A, scaled to a unit diagonal."""
    root = _with_unit_rows(root)
    matrix = root @ root.T
    np.fill_diagonal(matrix, 1)
    return matrix


def _with_unit_rows(root: Floats, weights: Floats | None = None) -> Floats:
    """Scale each row to a (weighted) sum of squares of 1. A row of zeros stays as it is."""
    squares = np.vecdot(root, root if weights is None else root * weights)
    return root / np.sqrt(np.maximum(squares, np.finfo(root.dtype).tiny))[:, None]


def beyond_null_space(values: Floats, vectors: Floats) -> slice:
    """Select the ascending eigenvalues that are clearly above `LEAST`, and have a vector."""
    return slice(-min(int((values > 2 * LEAST).sum()), vectors.shape[1]), None)


def congruent(matrix: Floats, product: Floats) -> Floats:
    """Return W R W', scaled to a unit diagonal."""
    product = product.astype(matrix.dtype, copy=False)
    matrix = product @ matrix @ product.T
    # A thresholded matrix is not positive semidefinite, and could lose its diagonal.
    deviations = np.sqrt(np.maximum(matrix.diagonal(), 1e-3 * np.abs(matrix.diagonal()).max()))
    matrix /= np.outer(deviations, deviations)
    np.fill_diagonal(matrix, 1)
    return matrix


def matrix_function(function: Callable[[Floats], Floats], matrix: Floats) -> Floats:
    """Apply a function to the eigenvalues of a symmetric matrix."""
    values, vectors = eigh(matrix)
    return (vectors * function(values)) @ vectors.T


def matrix_power(matrix: Floats, exponent: float) -> Floats:
    """Raise a positive definite matrix to a power."""
    return matrix_function(lambda values: values**exponent, matrix)


def bounded_exponential(matrix: Floats, bound: float) -> Floats:
    """Compute the exponential of a symmetric matrix, with its eigenvalues kept within a bound."""
    return matrix_function(lambda values: np.exp(values.clip(-bound, bound)), matrix)


def first_order_step(
    values: Floats, change: Floats, log_change: Floats | None = None, strong_from: float = 1.0
) -> Floats:
    """Return the K for which (I + K) R (I + K) changes R as asked. All are in R's eigenbasis.

    To first order, that congruence adds (x + y) K to the entry of R between eigenvalues x and y.
    Where either is strong, K adds `change` to R. Elsewhere it adds any `log_change` to the
    logarithm. If `change` has only the last columns, so has the result.
    """
    sums = values[:, None] + values[-change.shape[1] :]
    strong = strength(sums / 2 / strong_from)
    if log_change is None:
        return strong * change / sums
    # The logarithmic mean of x and y, by Polya's rule: a change in R over that in its logarithm.
    roots = np.sqrt(values + OFFSET)
    slopes = (sums / 2 + OFFSET + 2 * np.outer(roots, roots)) / 3
    return strong * change / sums + (1 - strong) * log_change * slopes / (sums + OFFSET)


def small_transport(values: Floats, vectors: Floats, change: Floats, lost: float = 0.0) -> Floats:
    """Add a small change to R, less the share `lost` of R, without a further decomposition.

    This approximates `transport`. The result is M diag(values) M', where M is V (I + K). Each of
    its eigenvalues grows by about the squared length of what its column of M adds to the stronger
    columns, which is the diagonal of a Cholesky factor.
    """
    filled = beyond_null_space(values, vectors)
    pulled = change @ vectors[:, filled]
    gains = first_order_step(values, np.ones_like(pulled))
    # All directions get the gain of the weakest, so that those of the null space are not needed.
    moved = vectors[:, filled] * (1 - lost * strength(values[filled]) / 2) + pulled * gains[0]
    moved += vectors @ ((gains[-vectors.shape[1] :] - gains[0]) * (vectors.T @ pulled))
    values = (values[filled] - 2 * LEAST)[::-1].astype(float)  # strongest first
    columns = _with_unit_rows(moved[:, ::-1].astype(float), values)
    gram = columns.T @ columns
    gram[np.diag_indices_from(gram)] *= 1 + _TOLERANCE
    growth = np.linalg.cholesky(gram).diagonal() ** (1 - strength(values) ** 2)
    # The null space is lifted last, so that its eigenvalues are the same at every site.
    matrix = (1 - LEAST) * correlation_of(columns * (np.sqrt(values) / growth))
    np.fill_diagonal(matrix, 1)
    return matrix


def transport(values: Floats, vectors: Floats, step: Floats) -> Floats:
    """Apply a `first_order_step` to R = V diag(values) V', and restore its weak eigenvalues."""
    step = np.eye(len(values), dtype=step.dtype) + step
    reached, vectors = eigh(correlation_of(vectors @ step * np.sqrt(values)))
    # The congruence scatters the weak eigenvalues by an amount that differs between sites.
    share = strength(values) ** 2
    values = share * np.maximum(reached, 0) + (1 - share) * values
    return correlation_of(vectors * np.sqrt(values))


def strength(values: Floats) -> Floats:
    """Weigh eigenvalues from 0 to 1. A correlation matrix's mean eigenvalue, 1, gets a half."""
    squares = values * values
    return squares / (squares + 1)


def completed(matrix: Floats, present: Flags, typical: Floats) -> Floats:
    """Give each absent region the signal that `typical` predicts from the others, plus noise."""
    if present.all():
        return matrix
    absent = ~present
    ridge = OFFSET * np.eye(present.sum())
    links = typical[np.ix_(present, absent)]
    loadings = np.linalg.solve(typical[np.ix_(present, present)] + ridge, links)
    cross = matrix[np.ix_(present, present)] @ loadings
    own = loadings.T @ cross + typical[np.ix_(absent, absent)] - loadings.T @ links
    spreads = np.sqrt(np.maximum(own.diagonal(), OFFSET))
    matrix = matrix.copy()
    matrix[np.ix_(present, absent)] = cross / spreads
    matrix[np.ix_(absent, present)] = (cross / spreads).T
    matrix[np.ix_(absent, absent)] = own / np.outer(spreads, spreads)
    np.fill_diagonal(matrix, 1)
    return matrix


def exponential_correlation(logarithm: Floats) -> Floats:
    """Find the one correlation matrix whose logarithm has these off-diagonal entries."""
    matrix = logarithm - np.diag(logarithm.diagonal())
    for _ in range(2):  # fixed-point steps are slow near the end, but safe from afar
        values, vectors = np.linalg.eigh(matrix)
        diagonal = np.maximum(vectors**2 @ np.exp(values - values[-1]), 1e-300)
        matrix = matrix - np.diag(np.log(diagonal) + values[-1])
    return _solve(matrix, _exponential)


def nearest_correlation(matrix: Floats) -> Floats:
    """Find the correlation matrix that is nearest in the Frobenius norm."""
    return _solve(matrix + np.diag(1 - matrix.diagonal()), _positive_part)


def _exponential(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return F, f and f' for f(x) = exp(x)."""
    powers = np.exp(np.minimum(values, 300))
    return powers, powers, powers


def _positive_part(values: Floats) -> tuple[Floats, Floats, Floats]:
    """Return F, f and f' for f(x) = max(x, 0)."""
    positive = np.maximum(values, 0)
    return positive**2 / 2, positive, np.sign(positive)


def _solve(matrix: Floats, function: _Function) -> Floats:
    """Find the x at which f(A + diag x) has a unit diagonal, and return that correlation matrix.

    Inverting the matrix logarithm (Archakov and Hansen 2021) and finding the nearest correlation
    matrix (Qi and Sun 2006) both ask for this x. It minimizes the convex function
    tr F(A + diag x) - sum(x), where F' = f, so one Newton method serves both.
    """
    values, vectors = np.linalg.eigh(matrix)
    for _ in range(_MOST_STEPS):
        potential, mapped, slopes = function(values)
        gradient = vectors**2 @ mapped - 1
        if np.abs(gradient).max() < _TOLERANCE:
            return np.clip(correlation_of(vectors * np.sqrt(mapped)), -1, 1)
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
    """Return (f(x) - f(y)) / (x - y) for each pair of eigenvalues, or f' where they are equal."""
    gaps = values[:, None] - values
    ties = (slopes[:, None] + slopes) / 2
    return np.divide(mapped[:, None] - mapped, gaps, out=ties, where=np.abs(gaps) > 1e-8)


def _newton_step(gradient: Floats, vectors: Floats, differences: Floats) -> Floats:
    """Solve for the Newton step by conjugate gradients, without forming the Hessian."""
    ridge = 1e-10

    def hessian(x: Floats) -> Floats:
        turned = differences * ((vectors.T * x) @ vectors)
        return ((vectors @ turned) * vectors).sum(axis=1) + ridge * x

    diagonal = ((vectors**2 @ differences) * vectors**2).sum(axis=1) + ridge
    operator = LinearOperator(vectors.shape, hessian, dtype=float)
    tolerance = min(0.1, float(np.abs(gradient).max()))
    return cg(operator, -gradient, rtol=tolerance, M=np.diag(1 / diagonal))[0]


def eigh(matrix: Floats, job: bytes = b"V") -> tuple[Floats, Floats]:
    """Return the ascending eigenvalues, and the eigenvectors as columns, in the matrix's type.

    With LAPACK's job "N", the eigenvectors are not computed.
    """
    if matrix.dtype != np.float32 or not _routine("ssyevd"):
        return np.linalg.eigh(matrix) if job == b"V" else (np.linalg.eigvalsh(matrix), matrix)
    size = len(matrix)
    vectors = np.array(matrix, order="C").T  # LAPACK overwrites this copy, by columns.
    values = np.empty(size, np.float32)
    # These are the sizes that LAPACK documents, with room for its blocked reduction.
    work = np.empty(1 + 70 * size + 2 * size**2, np.float32)
    integers = np.empty(3 + 5 * size, np.intc)
    room = work, len(work), integers, len(integers)
    if _call("ssyevd", job, b"L", size, vectors, size, values, *room):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


def _call(name: str, *arguments: Any) -> int:
    """Call a routine of LAPACK, which takes pointers to its arguments, and return its status."""
    status = ctypes.c_int()
    pointers = (
        ctypes.byref(ctypes.c_int(each)) if isinstance(each, int) else getattr(each, "ctypes", each)
        for each in arguments
    )
    _routine(name)(*pointers, ctypes.byref(status))
    return status.value


@cache
def _routine(name: str) -> Any:
    """Find a routine, or return None if this build of SciPy does not use C's `int` for sizes."""
    capsule = cython_lapack.__pyx_capi__[name]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if b"char *, int *," not in signature:
        return None
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * signature.count(b"*"))(address)
