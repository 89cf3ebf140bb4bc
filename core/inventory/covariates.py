"""What sizes are estimated from: a crown's height and area, and those of its neighbours."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..crowns.tree_table import TreeTable
from ..monitor import Monitor

# Stored models rest on these covariates, their order and the constants below. A change needs a new model format.
CROWN_COVARIATES = ("height", "crown area")
COVARIATES = (
    *CROWN_COVARIATES,
    "the neighbours' height",
    "the neighbours' crown area",
    "the tallest neighbour",
    "the distance to the next trees",
    "the neighbours' spacing",
    "the roughness of the canopy",
    "the rise over the next trees",
    "lying at an edge",
)
EDGE = len(COVARIATES) - 1

_NEIGHBOURS, _CLOSEST, _REACH = 16, 3, 15.0
_LEAST_AREA, _LEAST_GAP = 0.25, 0.25
_USUAL_GAP = np.radians(120)
_TREES_AT_ONCE = 50_000


def crown_covariates(trees: TreeTable) -> np.ndarray:
    """The logarithms of height and area."""
    height = np.where(trees.has_height, trees.height, np.nan)
    area = np.where(trees.has_area, np.maximum(trees.crown_area, _LEAST_AREA), np.nan)
    return np.log(np.c_[height, area].astype(float))


def covariates_of(trees: TreeTable, monitor: Monitor) -> np.ndarray:
    """A column for each of `COVARIATES`.

    They are means and never counts, so that they stay much the same where a survey or a clipped plot ends.
    """
    covariates = np.full((len(trees.height), len(COVARIATES)), np.nan)
    covariates[:, : len(CROWN_COVARIATES)] = crown_covariates(trees)
    rows = np.flatnonzero(trees.is_whole)
    if not len(rows):
        return covariates
    xy = trees.top[rows]
    height, area = np.exp(covariates[rows, : len(CROWN_COVARIATES)]).T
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
        covariates[rows[part], len(CROWN_COVARIATES) :] = np.c_[
            np.log(stand_height),
            np.log((share * area[near]).sum(axis=1)),
            np.log((is_near * height[near]).max(axis=1)),
            spacing[part],
            (is_near * spacing[near]).sum(axis=1) / is_near.sum(axis=1),
            np.log(roughness + 0.5),
            prominence[part],
            _edge(xy[near[:, 1:]] - xy[part, None], is_near[:, 1:]),
        ]
    return covariates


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


def heights_in(covariates: np.ndarray) -> np.ndarray:
    """In metres."""
    return np.exp(covariates[:, COVARIATES.index("height")])
