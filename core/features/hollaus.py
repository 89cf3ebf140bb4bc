"""The features of Hollaus et al. (2009), sections 3.1 and 3.2."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import ratio
from ..crowns.echo_ratio import SEARCH_RADIUS, ratios_in_cylinders
from ..formats.waveforms import METRES_PER_NS
from ..waveforms.gaussians import FWHM_PER_SIGMA
from .crown_points import Columns, CrownPoints, Returns
from .pairs import pairs_in_cylinders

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
        x, y, _ = crowns.points.xyz.T
        east, north = crowns.mean(x), crowns.mean(y)
        distance = np.sqrt((x - crowns.at_points(east)) ** 2 + (y - crowns.at_points(north)) ** 2)
        radius = np.maximum(_SHARE_OF_RADIUS * crowns.quantiles(distance, [0.95])[0], _LEAST_RADIUS)
        inside = (distance <= crowns.at_points(radius)) & np.isfinite(crowns.relative_height)
        own = crowns.total(inside)
        upper = crowns.total(inside & (crowns.relative_height > 0.5))
        below = self._index.query_ball_point(top[:, :2] + np.c_[east, north], radius, return_length=True)
        has_floor = np.isfinite(self._index.query(top[:, :2], distance_upper_bound=_FARTHEST_FLOOR)[0])
        return ratio(upper, (own + below) * (has_floor & (own > 0)))


def shape_features(crowns: CrownPoints) -> Columns:
    share = crowns.relative_height
    return {"d50": crowns.mean(share > 0.5, np.isfinite(share))}


def band_features(crowns: CrownPoints) -> Columns:
    points, upper = crowns.points, crowns.relative_height > 0.5
    return {
        "ew_mean": crowns.mean(points.width, upper),
        "ew_sd": crowns.deviation(points.width, upper),
        "ew_spread": _width_spread(crowns.only(upper & np.isfinite(points.width))),
        "bcs_mean": crowns.mean(points.cross_section, upper),
    }


def _width_spread(crowns: CrownPoints) -> np.ndarray:
    """The standard deviation that the errors of the fits do not explain, by DerSimonian and Laird's estimator.

    A Gaussian's sigma is known about as well as its position. Without that error, the echoes are only weighted by
    their squared amplitude.
    """
    width = crowns.points.width.astype(float)
    error = crowns.points.range_sigma.astype(float) * FWHM_PER_SIGMA / METRES_PER_NS
    has_errors = crowns.total(error > 0) > crowns.counts / 2
    weight = np.where(
        crowns.at_points(has_errors), ratio(np.ones(len(width)), error**2), (crowns.points.intensity / width) ** 2
    )
    weight = np.nan_to_num(weight)
    total = crowns.total(weight)
    mean = np.nan_to_num(ratio(crowns.total(weight * width), total))
    squares = crowns.total(weight * (width - crowns.at_points(mean)) ** 2)
    count = crowns.total(weight > 0)
    of_noise = has_errors * (count - 1)
    variance = ratio(np.maximum(squares - of_noise, 0), (total - ratio(crowns.total(weight**2), total)) * (count > 2))
    return np.sqrt(variance)


def mean_echo_ratio(crowns: CrownPoints) -> np.ndarray:
    thinned = crowns.only(crowns.sample(_MOST_NEIGHBOURS)) if crowns.counts.max() > _MOST_NEIGHBOURS else crowns
    centres = thinned.sample(_MOST_CENTRES)
    ratios = np.empty(len(centres))
    for pairs in pairs_in_cylinders(thinned, centres, SEARCH_RADIUS):
        xyz = thinned.points.xyz[pairs.points]
        rows = centres[pairs.centres] - pairs.points.start
        ratios[pairs.centres] = ratios_in_cylinders(xyz, rows, np.diff(pairs.bounds), pairs.neighbour)[0]
    return thinned.only(centres).mean(ratios)
