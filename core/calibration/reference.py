"""Level surfaces of known reflectance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class ReferenceArea:
    """Closed rings of (x, y) in metres in the cloud's CRS; a ring inside another is a hole."""

    rings: tuple[np.ndarray, ...]
    reflectance: float

    def contains(self, xyz: np.ndarray) -> np.ndarray:
        corners = np.concatenate(self.rings)
        (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
        x, y = xyz[:, 0], xyz[:, 1]
        inside = (x >= west) & (x <= east) & (y >= south) & (y <= north)
        x, y, odd = x[inside], y[inside], np.zeros(np.count_nonzero(inside), bool)
        for ring in self.rings if len(x) else ():
            for (x0, y0), (x1, y1) in zip(ring[:-1], ring[1:]):
                if y0 != y1:
                    odd ^= ((y0 > y) != (y1 > y)) & (x < x0 + (y - y0) * (x1 - x0) / (y1 - y0))
        inside[inside] = odd
        return inside


def known_reflectance(areas: Sequence[ReferenceArea], xyz: np.ndarray) -> np.ndarray:
    """NaN outside all areas."""
    reflectance = np.full(len(xyz), np.nan)
    for area in areas:
        reflectance[area.contains(xyz)] = area.reflectance
    return reflectance
