"""What sizes are estimated from: a crown's height and area, and those of its neighbours."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..monitor import Monitor

BREAST_HEIGHT = 1.3

# Stored curves rest on these traits, their order and the constants below. A change needs a new model format.
OWN_TRAITS = ("height", "crown area")
TRAITS = (
    *OWN_TRAITS,
    "the neighbours' height",
    "the neighbours' crown area",
    "the tallest neighbour",
    "the distance to the next trees",
    "the neighbours' spacing",
    "the roughness of the canopy",
    "the rise over the next trees",
    "lying at an edge",
)
EDGE = len(TRAITS) - 1

_NEIGHBOURS, _CLOSEST, _REACH = 16, 3, 15.0
_LEAST_AREA, _LEAST_GAP = 0.25, 0.25
_USUAL_GAP = np.radians(120)
_TREES_AT_ONCE = 50_000


@dataclass(frozen=True)
class Crowns:
    """The tops' x and y, the heights and the crown areas, in metres, with NaN where unknown."""

    xy: np.ndarray
    height: np.ndarray
    area: np.ndarray

    @property
    def has_height(self) -> np.ndarray:
        """A lower plant has no diameter at breast height."""
        return np.isfinite(self.height) & (self.height > BREAST_HEIGHT)

    @property
    def has_area(self) -> np.ndarray:
        return self.has_height & np.isfinite(self.area) & (self.area >= 0)

    @property
    def is_whole(self) -> np.ndarray:
        return self.has_area & np.isfinite(self.xy).all(axis=1)


def own_traits(crowns: Crowns) -> np.ndarray:
    """The logarithms of height and area."""
    height = np.where(crowns.has_height, crowns.height, np.nan)
    area = np.where(crowns.has_area, np.maximum(crowns.area, _LEAST_AREA), np.nan)
    return np.log(np.c_[height, area].astype(float))


def all_traits(crowns: Crowns, monitor: Monitor) -> np.ndarray:
    """A column for each of `TRAITS`.

    They are means and never counts, so that they stay much the same where a survey or a clipped plot ends.
    """
    traits = np.full((len(crowns.height), len(TRAITS)), np.nan)
    traits[:, : len(OWN_TRAITS)] = own_traits(crowns)
    rows = np.flatnonzero(crowns.is_whole)
    if not len(rows):
        return traits
    xy, (height, area) = crowns.xy[rows], np.exp(traits[rows, : len(OWN_TRAITS)]).T
    index = cKDTree(xy)
    spacing, prominence = _among_closest(index, height)
    for first in range(0, len(rows), _TREES_AT_ONCE):
        monitor.advance(first / len(rows))
        part = slice(first, first + _TREES_AT_ONCE)
        distance, near = index.query(xy[part], _NEIGHBOURS + 1, distance_upper_bound=_REACH)
        is_near = np.isfinite(distance)
        near = np.where(is_near, near, 0)
        share = is_near * area[near]
        share /= share.sum(axis=1, keepdims=True)
        stand_height = (share * height[near]).sum(axis=1)
        roughness = np.sqrt((share * (height[near] - stand_height[:, None]) ** 2).sum(axis=1))
        traits[rows[part], len(OWN_TRAITS) :] = np.c_[
            np.log(stand_height),
            np.log((share * area[near]).sum(axis=1)),
            np.log((is_near * height[near]).max(axis=1)),
            spacing[part],
            (is_near * spacing[near]).sum(axis=1) / is_near.sum(axis=1),
            np.log(roughness + 0.5),
            prominence[part],
            _edge(xy[near[:, 1:]] - xy[part, None], is_near[:, 1:]),
        ]
    return traits


def _edge(offsets: np.ndarray, is_near: np.ndarray) -> np.ndarray:
    """From 0 amid neighbours to 1 with none on one side. The edge of a cloud cuts crowns, and so makes extra trees."""
    angles = np.arctan2(offsets[..., 1], offsets[..., 0])
    angles = np.sort(np.where(is_near, angles, angles[:, :1]), axis=1)
    widest = np.diff(angles, axis=1, append=angles[:, :1] + 2 * np.pi).max(axis=1)
    return np.clip((widest - _USUAL_GAP) / (np.pi - _USUAL_GAP), 0, 1)


def _among_closest(index: cKDTree, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The logarithm of the distance to the closest tops, and the angle by which a top rises over them."""
    distance, near = (found[:, 1:] for found in index.query(index.data, _CLOSEST + 1, distance_upper_bound=_REACH))
    distance = np.clip(distance, _LEAST_GAP, _REACH)
    # Open ground takes the place of a neighbour that is missing.
    rise = height[:, None] - np.append(height, 0)[near]
    return np.log(distance.mean(axis=1)), np.arctan(rise / distance).mean(axis=1)
