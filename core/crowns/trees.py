"""The trees of a survey, and the canopy layer of each."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import group_argmax

CANOPY_LAYERS = ("lower", "intermediate", "upper")

_LAYER_EDGES = (0.5, 0.8)
_ONE_TREE_PER = 10.0
"""The side of a square, in metres, of which a hectare has 100."""
_STAND_RADIUS, _STAND_SQUARES = 25.0, 20


@dataclass(frozen=True)
class Trees:
    """One row per tree, in metres. `top` is its highest point and `height` that point's height above the ground.

    The ground under a top `is_extrapolated` if it lies beyond the last ground echo; None if that is not known.
    `growing_space` has a column for each of `SPACE_FIELDS`.
    """

    tree_id: np.ndarray
    top: np.ndarray
    height: np.ndarray
    point_count: np.ndarray
    crown_area: np.ndarray
    is_extrapolated: np.ndarray | None = None
    growing_space: np.ndarray | None = None


def canopy_layers(trees: Trees) -> np.ndarray:
    if not len(trees.height):
        return np.array([], str)
    return layer_names(trees.height / top_heights(trees.top[:, :2], trees.height))


def layer_names(share_of_top_height: np.ndarray) -> np.ndarray:
    """Empty for NaN."""
    names = np.array(CANOPY_LAYERS)[np.digitize(share_of_top_height, _LAYER_EDGES)]
    return np.where(np.isnan(share_of_top_height), "", names)


def top_heights(xy: np.ndarray, height: np.ndarray) -> np.ndarray:
    """At each tree, the mean height of the 100 tallest trees per hectare nearby."""
    square = np.unique(np.floor(xy / _ONE_TREE_PER), axis=0, return_inverse=True)[1].ravel()
    tallest = group_argmax(square, height)
    distance, near = cKDTree(xy[tallest]).query(xy[tallest], _STAND_SQUARES, distance_upper_bound=_STAND_RADIUS)
    return (np.r_[height[tallest], 0][near].sum(axis=1) / np.isfinite(distance).sum(axis=1))[square]
