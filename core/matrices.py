"""Large matrix products that stay fast inside QGIS, and let other threads run meanwhile."""

from __future__ import annotations

import ctypes
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, eigh

# Below this many multiplications, handing Python's lock over takes longer than the product.
_LEAST_WITHOUT_LOCK = 5_000_000
_KNOWN_SIGNATURE = b"void (char *, char *, int *, int *, int *, "


def matrix_product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, for two matrices of the same float type.

    On Linux QGIS loads GSL, whose plain loops then take the place of NumPy's BLAS and are some twenty times slower.
    SciPy calls BLAS by its Fortran names, which GSL does not have.
    """
    if not left.size or not right.size:
        return left @ right
    # For a small product, the checks below would take as long as the arithmetic.
    small = left.size * right.shape[1] < _LEAST_WITHOUT_LOCK
    if small and left.dtype == np.float64 and left.flags.c_contiguous and right.flags.f_contiguous:
        return blas.dgemm(1, right, left.T, trans_a=True).T
    name, kind = ("sgemm", np.float32) if left.dtype == np.float32 else ("dgemm", np.float64)
    # Fortran takes our rows for columns, so this is the transposed product, and nothing needs copying.
    (first, flip_first), (second, flip_second) = (
        (matrix, True) if matrix.flags.f_contiguous else (np.ascontiguousarray(matrix).T, False)
        for matrix in (right, left)
    )
    fits = first.dtype == second.dtype == kind and left.shape[1] == len(right) and max(left.size, right.size) < 2**31
    if not fits or small or not (multiply := _without_lock(name)):
        return getattr(blas, name)(1, first, second, trans_a=flip_first, trans_b=flip_second).T
    result, factors = np.empty((len(left), right.shape[1]), kind), np.array([1, 0], kind)
    rows, columns, inner, first_stride, second_stride = (
        ctypes.byref(ctypes.c_int(size)) for size in (*result.shape[::-1], len(right), len(first), len(second))
    )
    one, zero = factors.ctypes.data, factors[1:].ctypes.data
    operands = (first.ctypes.data, first_stride, second.ctypes.data, second_stride)
    flips = (b"T" if flip else b"N" for flip in (flip_first, flip_second))
    multiply(*flips, rows, columns, inner, one, *operands, zero, result.ctypes.data, rows)
    return result


def eigen_pairs(symmetric: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Values and vectors by the fastest driver, which in some releases of SciPy fails on a matrix of one number."""
    return eigh(symmetric, driver="evd" if len(symmetric) > 1 else None)


@cache
def _without_lock(name: str) -> Any:
    """SciPy's wrappers for Python hold the lock; those for Cython need none. None if they are not as expected."""
    capsule, api = getattr(cython_blas, "__pyx_capi__", {}).get(name), ctypes.pythonapi
    signature_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", api))
    if capsule is None or not (signature := signature_of(capsule)).startswith(_KNOWN_SIGNATURE):
        return None
    address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(("PyCapsule_GetPointer", api))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 13)(address_of(capsule, signature))
