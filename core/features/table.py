"""The features of many trees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import taken


@dataclass(frozen=True)
class FeatureTable:
    """One row per tree. A feature that cannot be computed for a tree is NaN, as is the top of one without points."""

    tree_id: np.ndarray
    top: np.ndarray
    point_count: np.ndarray
    names: tuple[str, ...]
    values: np.ndarray

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values.T))


def feature_matrix(features: Mapping[str, np.ndarray], names: tuple[str, ...], rows: np.ndarray | slice) -> np.ndarray:
    values = np.array([taken(np.asarray(features[name]), rows) for name in names], float).T
    values[np.abs(values) >= 1e30] = np.nan
    return np.ascontiguousarray(values)
