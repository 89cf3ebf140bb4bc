"""Recognises a model's own training trees, on which it would seem far better than it is."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..matrices import matrix_product

_TOLERANCE = 1e-7


@dataclass(frozen=True)
class TrainingTrees:
    """`held_out` is the class that validation gave each, without having seen it."""

    fingerprints: np.ndarray
    held_out: np.ndarray

    def recognise(self, scaled: np.ndarray) -> np.ndarray:
        """The held-out class of each training tree, and -1 for any other."""
        found = cKDTree(self.fingerprints).query(_fingerprints(scaled), distance_upper_bound=_TOLERANCE)[1]
        return np.append(self.held_out, -1)[found]


def remember_trees(scaled: np.ndarray, held_out: np.ndarray) -> TrainingTrees:
    """Features that several trees share tell none of them apart."""
    prints, first, count = np.unique(_fingerprints(scaled).round(9), axis=0, return_index=True, return_counts=True)
    return TrainingTrees(prints[count == 1], held_out[first[count == 1]])


def _fingerprints(scaled: np.ndarray) -> np.ndarray:
    """Part of the model file's format."""
    return matrix_product(scaled, np.cos(np.outer(np.arange(1, scaled.shape[1] + 1), [1.0, 2.0])))
