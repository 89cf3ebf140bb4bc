"""From one CRS to another. `core` has no library for that, so it is handed a function that does it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .crs import GEOGRAPHIC, WGS84, Crs, as_crs
from .errors import FileError

Projection = Callable[[np.ndarray, Crs, Crs], np.ndarray]
"""Takes rows of x and y, their CRS and the wanted one. Gives the rows in that CRS's unit, and NaN where it cannot."""

# UTM and the national grids are truer than this.
_MOST_DISTORTION = 0.005
_FIRST_UTM_ZONE_NORTH, _FIRST_UTM_ZONE_SOUTH = 32601, 32701


def in_metres(xy: np.ndarray, source: Crs, target: Crs, projection: Projection | None, name: str) -> np.ndarray:
    """In metres of the `target`. Coordinates without a CRS are taken to be in it already. `name` is their file's."""
    if source.kind == GEOGRAPHIC and not target.is_known:
        problem = "is in degrees, but the trees have no CRS to project it into"
        raise FileError(name, problem, "give the trees or their cloud its CRS")
    if not source.is_known or not target.is_known or source.is_same_as(target):
        return xy * target.horizontal_unit
    if projection is None:
        problem = f"is in {source.title}, but the trees are in {target.title}"
        raise FileError(name, problem, f"reproject it to {target.title}, or give a projection")
    return projection(xy, source, target) * target.horizontal_unit


def metric_crs(crs: Crs, xy: np.ndarray, projection: Projection | None, name: str) -> Crs:
    """One in which lengths at these places are true: their own, or else their UTM zone."""
    placed = xy[np.isfinite(xy).all(axis=1)]
    if not crs.is_known or not len(placed):
        return crs
    if projection is None:
        if crs.kind == GEOGRAPHIC or crs.is_web_mercator:
            problem = f"is in {crs.title}, whose unit is no metre on the ground"
            raise FileError(name, problem, "reproject it to UTM or the national grid, or give a projection")
        return crs
    middle = np.median(placed, axis=0)
    longitude, latitude = projection(middle[None], crs, as_crs(WGS84))[0]
    if not np.isfinite(longitude + latitude):
        return crs
    first_zone = _FIRST_UTM_ZONE_NORTH if latitude >= 0 else _FIRST_UTM_ZONE_SOUTH
    zone = as_crs(first_zone + int(longitude + 180) // 6 % 60)
    if crs.kind == GEOGRAPHIC:
        return zone
    origin, *steps = projection(middle + np.array([[0, 0], [1, 0], [0, 1]]), crs, zone)
    scales = np.linalg.norm(np.array(steps) - origin, axis=1) / crs.horizontal_unit
    return zone if np.abs(scales - 1).max() > _MOST_DISTORTION else crs
