"""Field plots, where only their stems are known."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

_GAP, _CELL = 25.0, 2.0


def find_plots(xy: np.ndarray) -> np.ndarray:
    """Numbers the clusters of trees that wide gaps part."""
    cells, cell = np.unique(np.floor(xy / _CELL), axis=0, return_inverse=True)
    near = cKDTree(cells).query_pairs(_GAP / _CELL, output_type="ndarray")
    links = coo_matrix((np.ones(len(near), bool), tuple(near.T)), (len(cells), len(cells)))
    return connected_components(links, directed=False)[1][cell.ravel()]


def outline(xy: np.ndarray) -> tuple[np.ndarray, float]:
    """The closed ring around the stems and its area; no area if they stand in a line."""
    try:
        hull = ConvexHull(xy - xy[0])
    except QhullError:
        return xy[[0, 0]], 0.0
    return xy[np.r_[hull.vertices, hull.vertices[0]]], float(hull.volume)
