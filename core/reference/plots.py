"""Field plots, where only their stems are known."""

from __future__ import annotations

import numpy as np
from scipy.spatial import ConvexHull, QhullError, cKDTree

from ..links import linked_groups

_GAP, _CELL = 25.0, 2.0
_FEWEST_FOR_AN_EDGE, _EDGE_MARGIN = 20, 1.0


def find_plots(xy: np.ndarray) -> np.ndarray:
    """Numbers the clusters of trees that wide gaps part."""
    cells, cell = np.unique(np.floor(xy / _CELL), axis=0, return_inverse=True)
    near = cKDTree(cells).query_pairs(_GAP / _CELL, output_type="ndarray")
    return linked_groups(near[:, 0], near[:, 1], len(cells))[cell.ravel()]


def outline(xy: np.ndarray) -> tuple[np.ndarray, float]:
    """The closed ring around the stems and its area; no area if they stand in a line."""
    try:
        hull = ConvexHull(xy - xy[0])
    except QhullError:
        return xy[[0, 0]], 0.0
    return xy[np.r_[hull.vertices, hull.vertices[0]]], float(hull.volume)


def beyond_the_trees(stems: np.ndarray, tops: cKDTree) -> np.ndarray:
    """The stems of a plot that lie over the edge of the survey."""
    centre = stems.mean(axis=0)
    near = tops.data[tops.query_ball_point(centre, np.linalg.norm(stems - centre, axis=1).max() + _GAP)]
    ring, area = outline(near) if len(near) >= _FEWEST_FOR_AN_EDGE else (near, 0.0)
    if not area:
        return np.zeros(len(stems), bool)
    side, to_stem = np.diff(ring, axis=0), stems[:, None] - ring[:-1]
    outward = (to_stem[..., 0] * side[:, 1] - to_stem[..., 1] * side[:, 0]) / np.linalg.norm(side, axis=1)
    return outward.max(axis=1) > _EDGE_MARGIN
