"""Level surfaces of known reflectance."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..geometry import Rings, inside_rings


@dataclass(frozen=True)
class ReferenceArea:
    """In metres, in the cloud's CRS."""

    rings: Rings
    reflectance: float

    def contains(self, xyz: np.ndarray) -> np.ndarray:
        corners = np.concatenate(self.rings)
        (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
        x, y = xyz[:, 0], xyz[:, 1]
        inside = (x >= west) & (x <= east) & (y >= south) & (y <= north)
        inside[inside] = inside_rings(self.rings, x[inside], y[inside])
        return inside


def known_reflectance(areas: Sequence[ReferenceArea], xyz: np.ndarray) -> np.ndarray:
    """NaN outside all areas."""
    reflectance = np.full(len(xyz), np.nan)
    for area in areas:
        reflectance[area.contains(xyz)] = area.reflectance
    return reflectance
