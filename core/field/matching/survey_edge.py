"""Which stems lie beyond the edge of the survey."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...clusters import PLOT_GAP, outline

_FEWEST_FOR_AN_EDGE, _EDGE_MARGIN = 20, 1.0


def beyond_the_trees(stems: np.ndarray, tops: cKDTree) -> np.ndarray:
    """The stems of a plot that lie over the edge of the survey."""
    centre = stems.mean(axis=0)
    near = tops.data[tops.query_ball_point(centre, np.linalg.norm(stems - centre, axis=1).max() + PLOT_GAP)]
    ring, area = outline(near) if len(near) >= _FEWEST_FOR_AN_EDGE else (near, 0.0)
    if not area:
        return np.zeros(len(stems), bool)
    side, to_stem = np.diff(ring, axis=0), stems[:, None] - ring[:-1]
    outward = (to_stem[..., 0] * side[:, 1] - to_stem[..., 1] * side[:, 0]) / np.linalg.norm(side, axis=1)
    return outward.max(axis=1) > _EDGE_MARGIN
