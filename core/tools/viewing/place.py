"""The place whose waveforms are shown: a circle, or a tree's crown."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...geometry import Rings, circle, inside_rings
from .settings import GROUND_REACH, SURROUNDINGS


@dataclass(frozen=True)
class Place:
    """In metres. With `rings` it is their inside, and `radius` reaches from `centre` to their furthest corner.

    The centre of a tree is its top. `height` is NaN if it is not a tree's or is unknown.
    """

    centre: np.ndarray
    radius: float
    rings: Rings = ()
    tree: str = ""
    """What to call the tree; empty for a mere point."""
    height: float = np.nan

    @property
    def reach(self) -> float:
        """How far from the centre pulses are needed."""
        return max(self.radius + SURROUNDINGS, GROUND_REACH)

    def distance(self, xyz: np.ndarray) -> np.ndarray:
        """On the map."""
        return np.hypot(*(xyz[:, :2] - self.centre).T)

    def holds(self, xyz: np.ndarray) -> np.ndarray:
        inside = self.distance(xyz) <= self.radius
        if self.rings:
            inside[inside] = inside_rings(self.rings, *xyz[inside, :2].T)
        return inside

    def outline(self) -> Rings:
        return self.rings or (circle(self.centre, self.radius),)


def crown_place(rings: Rings, top: np.ndarray, tree: str, height: float = np.nan) -> Place:
    return Place(top, float(np.linalg.norm(np.concatenate(rings) - top, axis=1).max()), rings, tree, height)
