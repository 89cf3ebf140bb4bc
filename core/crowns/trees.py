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
    """One row per tree, in metres. `top` is its highest point and `height` that point's height above the ground."""

    tree_id: np.ndarray
    top: np.ndarray
    height: np.ndarray
    point_count: np.ndarray
    crown_area: np.ndarray


def canopy_layers(trees: Trees) -> np.ndarray:
    """Each tree's layer by name, from its share of the top height: that of the 100 tallest trees per hectare nearby."""
    if not len(trees.height):
        return np.array([], str)
    square = np.unique(np.floor(trees.top[:, :2] / _ONE_TREE_PER), axis=0, return_inverse=True)[1].ravel()
    tallest = group_argmax(square, trees.height)
    distance, near = cKDTree(trees.top[tallest, :2]).query(
        trees.top[tallest, :2], _STAND_SQUARES, distance_upper_bound=_STAND_RADIUS
    )
    top_height = np.r_[trees.height[tallest], 0][near].sum(axis=1) / np.isfinite(distance).sum(axis=1)
    return np.array(CANOPY_LAYERS)[np.digitize(trees.height / top_height[square], _LAYER_EDGES)]
