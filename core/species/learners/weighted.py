"""Logistic regressions on all features at once, each weighted by how well it parts the classes alone.

With few trees, many weak features together tell more than any few that selection could find.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...matrices import eigen_pairs, matrix_product
from ..predictors import Kernel, Linear, Predictor, squared_distances
from .logistic import fit_logistic
from .sample import Sample, best_first

_RIDGES, _KERNEL_RIDGES = (1, 0.3, 0.1, 0.03), (0.3, 0.06)
_GAMMAS = (0.25, 0.6)
_MOST_FEATURES, _MOST_EXAMPLES = 600, 500


def weighted_linear(sample: Sample, ridges: Sequence[float] = _RIDGES) -> list[Predictor]:
    (columns, stretch), fitted = _stretch(sample), None
    values = sample.values[:, columns] * stretch
    # A ridge is the same along any axes, and along uncorrelated ones the solver is quickest.
    axes = eigen_pairs(matrix_product(values.T, values))[1]
    turned = matrix_product(values, axes)
    predictors: list[Predictor] = []
    for ridge in ridges:
        fitted = fit_logistic(sample, turned, ridge / len(sample.label), start=fitted)[0]
        predictors.append(Linear(columns, matrix_product(axes, fitted[:-1]) * stretch[:, None], fitted[-1]))
    return predictors


def weighted_kernel(
    sample: Sample, ridges: Sequence[float] = _KERNEL_RIDGES, gammas: Sequence[float] = _GAMMAS
) -> list[Predictor]:
    columns, stretch = _stretch(sample)
    by_class = np.argsort(sample.label, kind="stable")
    rows = by_class[np.linspace(0, len(by_class) - 1, min(len(by_class), _MOST_EXAMPLES)).astype(np.int64)]
    values = sample.values[:, columns] * stretch
    distance = squared_distances(values, values[rows])
    predictors: list[Predictor] = []
    for gamma in gammas:
        likeness, fitted, scale = np.exp(-gamma * distance), None, np.sqrt(gamma)
        strength, directions = eigen_pairs(likeness[rows])
        # In these directions an ordinary ridge is the kernel's own penalty.
        basis = directions[:, strength > 1e-4] / np.sqrt(strength[strength > 1e-4])
        turned = matrix_product(likeness, basis)
        for ridge in ridges:
            fitted = fit_logistic(sample, turned, ridge / len(values), start=fitted)[0]
            slopes = matrix_product(basis, fitted[:-1])
            predictors.append(Kernel(columns, stretch * scale, values[rows] * scale, slopes, fitted[-1]))
    return predictors


def _stretch(sample: Sample) -> tuple[np.ndarray, np.ndarray]:
    columns = np.sort(best_first(sample.f_values)[:_MOST_FEATURES])
    # One feature that parts the classes perfectly must not silence all others.
    weight = np.minimum(sample.f_values[columns], 10 * len(sample.label)) + 0.3
    return columns, np.sqrt(weight / weight.sum())
