"""Symmetric eigendecompositions that keep float32, and that run side by side in threads.

NumPy computes them in float64 whatever the input, and SciPy's wrappers hold Python's global lock.
So the LAPACK routines that SciPy exports for compiled code are called here through ctypes.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_lapack

from slacc._utils import Floats


def eigh(matrix: Floats) -> tuple[Floats, Floats]:
    """Return the ascending eigenvalues, and the eigenvectors as columns, in the matrix's type."""
    if matrix.dtype != np.float32 or _ssyevd() is None:
        return np.linalg.eigh(matrix)
    return _decompose(matrix, b"V")


def eigvalsh(matrix: Floats) -> Floats:
    """Return the ascending eigenvalues, in the matrix's type."""
    if matrix.dtype != np.float32 or _ssyevd() is None:
        return np.linalg.eigvalsh(matrix)
    return _decompose(matrix, b"N")[0]


def _decompose(matrix: Floats, job: bytes) -> tuple[Floats, Floats]:
    size = len(matrix)
    vectors = np.array(matrix, order="C").T  # LAPACK overwrites this copy, by columns.
    values = np.empty(size, np.float32)
    # These are the sizes that LAPACK documents, with room for its blocked reduction.
    work = np.empty(1 + 70 * size + 2 * size**2, np.float32)
    integers = np.empty(3 + 5 * size, np.intc)
    status = ctypes.c_int()

    def number(value: int) -> Any:
        return ctypes.byref(ctypes.c_int(value))

    _ssyevd()(
        job,
        b"L",
        number(size),
        vectors.ctypes,
        number(size),
        values.ctypes,
        work.ctypes,
        number(len(work)),
        integers.ctypes,
        number(len(integers)),
        ctypes.byref(status),
    )
    if status.value:
        raise np.linalg.LinAlgError("Eigenvalues did not converge")
    return values, vectors


@cache
def _ssyevd() -> Any:
    """Find the routine, or return None if this build of SciPy does not use C's `int` for sizes."""
    capsule = cython_lapack.__pyx_capi__["ssyevd"]
    name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    signature = name_of(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    if not signature.startswith(b"void (char *, char *, int *,"):
        return None
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    address = address_of(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)
