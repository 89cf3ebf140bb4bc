"""The part of a survey that is to be mapped."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FileError
from ..geometry import Rings, points_in_polygons


@dataclass(frozen=True)
class Area:
    """Polygons in the cloud's CRS, in metres. Each is a tuple of closed rings of x and y; messages use the `name`.

    A tree belongs to the area if its top does.
    """

    name: str
    polygons: Sequence[Rings]

    def __post_init__(self) -> None:
        if not any(len(rings) for rings in self.polygons):
            raise FileError(self.name, "holds no polygon", "draw or select the area to map, or leave AREA empty")

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        inside = np.zeros(len(x), bool)
        inside[points_in_polygons(self.polygons, x, y, lambda: None)[1]] = True
        return inside

    def meets(self, low: np.ndarray, high: np.ndarray) -> np.ndarray:
        """For boxes, as rows of their south-west and north-east corners: whether each touches the area."""
        centre, half = (low + high) / 2, (high - low) / 2
        met = self.holds(centre[:, 0], centre[:, 1])
        edges = np.concatenate([np.c_[ring[:-1], ring[1:]] for rings in self.polygons for ring in rings])
        middle, reach = (edges[:, :2] + edges[:, 2:]) / 2, (edges[:, 2:] - edges[:, :2]) / 2
        near = (np.abs(middle - centre.mean(axis=0)) <= np.abs(reach) + np.ptp(np.r_[low, high], axis=0)).all(axis=1)
        middle, reach = middle[near], reach[near]
        for box in np.flatnonzero(~met):
            # An edge misses a box if they lie apart along an axis, or across the edge.
            offset = middle - centre[box]
            along_axes = (np.abs(offset) <= np.abs(reach) + half[box]).all(axis=1)
            across = np.abs(offset[:, 0] * reach[:, 1] - offset[:, 1] * reach[:, 0])
            met[box] = (along_axes & (across <= (np.abs(reach[:, ::-1]) * half[box]).sum(axis=1))).any()
        return met

    def elsewhere(self, survey: object) -> FileError:
        return FileError(self.name, f"lies where {survey} has no points", "check the CRS of both")
