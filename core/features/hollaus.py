"""The features of Hollaus et al. (2009), sections 3.1 and 3.2."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import ratio
from ..crowns.echo_ratio import echo_ratios
from .crown_points import Columns, CrownPoints, Returns

# The echo ratio is a share, so thinning a dense tree does not bias it.
_MOST_NEIGHBOURS, _MOST_CENTRES = 2000, 32
_UNDERGROWTH, _SHARE_OF_RADIUS, _LEAST_RADIUS, _FARTHEST_FLOOR = 2.0, 0.9, 0.5, 15.0


class ForestFloor:
    """The echoes of ground and undergrowth, which belong to no tree but show how much light passed one."""

    def __init__(self, points: Returns, tree_rows: np.ndarray) -> None:
        low = points.height < _UNDERGROWTH
        low[tree_rows] = False
        self._index = cKDTree(points.xyz[low, :2], balanced_tree=False, compact_nodes=False)

    def d50_with_ground(self, crowns: CrownPoints, top: np.ndarray) -> np.ndarray:
        """In a cylinder a tenth narrower than the crown. NaN where the cloud was stripped of its floor."""
        xy = crowns.points.xyz[:, :2]
        centre = np.column_stack([crowns.mean(axis) for axis in xy.T])
        distance = np.linalg.norm(xy - centre[crowns.tree], axis=1)
        radius = np.maximum(_SHARE_OF_RADIUS * crowns.quantiles(distance, [0.95])[0], _LEAST_RADIUS)
        inside = (distance <= radius[crowns.tree]) & np.isfinite(crowns.relative_height)
        own = np.bincount(crowns.tree, inside, crowns.size)
        upper = np.bincount(crowns.tree, inside & (crowns.relative_height > 0.5), crowns.size)
        below = self._index.query_ball_point(top[:, :2] + centre, radius, return_length=True)
        has_floor = np.isfinite(self._index.query(top[:, :2], distance_upper_bound=_FARTHEST_FLOOR)[0])
        return ratio(upper, (own + below) * (has_floor & (own > 0)))


def shape_features(crowns: CrownPoints) -> Columns:
    thinned = crowns.only(crowns.sample(_MOST_NEIGHBOURS))
    centres, ratios = thinned.sample(_MOST_CENTRES), np.full(len(thinned.tree), np.nan)
    ratios[centres] = echo_ratios(thinned.points.xyz, centres, thinned.tree)[0]
    share = crowns.relative_height
    return {"d50": crowns.mean(share > 0.5, np.isfinite(share)), "echo_ratio": thinned.mean(ratios)}


def band_features(crowns: CrownPoints) -> Columns:
    points, upper = crowns.points, crowns.relative_height > 0.5
    return {
        "ew_mean": crowns.mean(points.width, upper),
        "ew_sd": crowns.deviation(points.width, upper),
        "bcs_mean": crowns.mean(points.cross_section, upper),
    }
