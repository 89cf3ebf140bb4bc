"""The terrain's elevation as the heights of a cloud's points imply it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import run_starts

_CELL = 1.0


def ground_cells(xyz: np.ndarray, height: np.ndarray, origin: np.ndarray) -> np.ndarray:
    """The mean x, y and elevation of the ground in each square metre that holds points, counted from `origin`."""
    known = np.flatnonzero(np.isfinite(height))
    xy = xyz[known, :2]
    cells = np.floor((xy - origin) / _CELL + 1e-6).astype(np.int64) @ [2**32, 1]
    order = np.argsort(cells, kind="stable")
    cell, columns = np.cumsum(run_starts(cells[order])) - 1, (*xy.T, xyz[known, 2] - height[known])
    return np.column_stack([np.bincount(cell, values[order]) / np.bincount(cell) for values in columns])


def ground_from(cells: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """Gives the elevation at rows of x and y, from the nearest cell."""
    index = cKDTree(cells[:, :2], balanced_tree=False)
    return lambda places: cells[index.query(places)[1], 2]
