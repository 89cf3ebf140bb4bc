"""Large matrix products that stay fast inside QGIS."""

from __future__ import annotations

import numpy as np
from scipy.linalg import blas


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """left @ right, for two matrices of the same float type.

    On Linux QGIS loads GSL, whose plain loops then take the place of NumPy's BLAS and are some twenty times slower.
    SciPy calls BLAS by its Fortran names, which GSL does not have.
    """
    if not left.size or not right.size:
        return left @ right
    multiply = blas.sgemm if left.dtype == np.float32 else blas.dgemm
    # Fortran takes our rows for columns, so this is the transposed product, and nothing needs copying.
    (first, flip_first), (second, flip_second) = (
        (matrix, True) if matrix.flags.f_contiguous else (np.ascontiguousarray(matrix).T, False)
        for matrix in (right, left)
    )
    return multiply(1, first, second, trans_a=flip_first, trans_b=flip_second).T
