"""Groups of things that are linked or lie close together, and the outline of such a group."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

PLOT_GAP = 25.0
"""Stems that lie further apart than this many metres are not in one plot."""
_CELL = 2.0


def linked_groups(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The group of each of so many things, numbered from 0. Each `first` is linked to its `second`."""
    links = coo_matrix((np.ones(len(first), bool), (first, second)), (size, size))
    return connected_components(links, directed=False)[1]


def find_plots(xy: np.ndarray) -> np.ndarray:
    """Numbers the clusters of trees that wide gaps part."""
    cells, cell = np.unique(np.floor(xy / _CELL), axis=0, return_inverse=True)
    near = cKDTree(cells).query_pairs(PLOT_GAP / _CELL, output_type="ndarray")
    return linked_groups(near[:, 0], near[:, 1], len(cells))[cell.ravel()]


def outline(xy: np.ndarray) -> tuple[np.ndarray, float]:
    """The closed ring around the stems and its area; no area if they stand in a line."""
    try:
        hull = ConvexHull(xy - xy[0])
    except QhullError:
        return xy[[0, 0]], 0.0
    return xy[np.r_[hull.vertices, hull.vertices[0]]], float(hull.volume)
