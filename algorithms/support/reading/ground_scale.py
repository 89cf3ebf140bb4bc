"""How long a projection's metre is on the ground. In Web Mercator it is half a metre at 60 degrees of latitude."""

from __future__ import annotations

from collections.abc import Callable
from typing import Optional

import numpy as np

from ....core.crs import Crs

ToDegrees = Callable[[np.ndarray], Optional[np.ndarray]]

# Of WGS 84, in metres.
_EQUATORIAL_RADIUS, _ECCENTRICITY_SQUARED = 6_378_137.0, 0.00669438
_STEP = 100.0
# UTM and the national grids are truer than this, and keep their round numbers.
_NEGLIGIBLE = 0.01
_POSSIBLE = (0.05, 1.5)


def with_ground_scale(crs: Crs, places: np.ndarray, to_degrees: ToDegrees) -> Crs:
    """From some places of a survey, in the CRS's unit. One scale serves all, and keeps areas true in their middle."""
    found = [_stretches(place, _STEP / crs.map_unit, to_degrees) for place in places]
    stretches = np.array([pair for pair in found if pair is not None]).reshape(-1, 2)
    if not len(stretches):
        return crs
    scale = round(float(np.median(np.sqrt(stretches.prod(axis=1)))), 3)
    if not _POSSIBLE[0] < scale < _POSSIBLE[1]:
        return crs
    scale = 1.0 if abs(scale - 1) < _NEGLIGIBLE else scale
    return crs.with_scale(scale, round(float(np.abs(stretches / scale - 1).max()), 2))


def _stretches(place: np.ndarray, step: float, to_degrees: ToDegrees) -> np.ndarray | None:
    """The most and the least metres on the ground in one metre of the map, over all directions."""
    degrees = to_degrees(place + np.array([[0, 0], [step, 0], [0, step]]))
    if degrees is None or not np.isfinite(degrees).all():
        return None
    latitude = np.radians(degrees[0, 1])
    flattening = 1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2
    parallel = _EQUATORIAL_RADIUS * np.cos(latitude) / np.sqrt(flattening)
    meridian = _EQUATORIAL_RADIUS * (1 - _ECCENTRICITY_SQUARED) / flattening**1.5
    turns = np.radians((degrees[1:] - degrees[0] + 180) % 360 - 180)
    return np.linalg.svd(turns * [parallel, meridian] / _STEP, compute_uv=False)
