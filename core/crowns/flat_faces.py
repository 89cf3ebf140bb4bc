"""Sees roofs, decks and bare rock among the trees, at a small share of what finding their points costs."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..terrain.grid import grid_around
from .canopy import TreePoints

_LEAST_CELL = 1.0
# In metres: how far a face's points lie from its plane. The smoothest crowns have more.
_FLAT = 0.06
_FEWEST_NEIGHBOURS, _FEWEST_CELLS = 7, 10
_STEEPEST = np.tan(np.radians(62))
_LEAST_SHARE = 0.2


def trees_with_flat_faces(points: TreePoints, tree: np.ndarray, spacing: float) -> np.ndarray:
    """For each tree from 0 on, whether a good part of what is seen of it from above is plane."""
    size = int(tree.max()) + 1
    grid = grid_around(points.x, points.y, max(_LEAST_CELL, 1.5 * spacing), margin=1)
    highest = grid.highest(grid.index(points.x, points.y), points.z).ravel()
    owner = tree[highest] * (highest >= 0)
    cells = np.flatnonzero(owner)
    around = cells[:, None] + (np.argwhere(np.ones((3, 3))) - 1) @ [grid.shape[1], 1]
    counts = owner[around] > 0
    east, north, up = (axis[highest[around]] - axis[highest[cells], None] for axis in (points.x, points.y, points.z))
    misfit, slope = _planes(east, north, up, counts)
    is_flat = np.zeros(grid.size, bool)
    is_flat[cells] = (counts.sum(axis=1) >= _FEWEST_NEIGHBOURS) & (misfit < _FLAT) & (slope < _STEEPEST)
    face = ndimage.label(is_flat.reshape(grid.shape), np.ones((3, 3)))[0].ravel()
    is_flat &= (np.bincount(face) >= _FEWEST_CELLS)[face]
    return np.bincount(owner, is_flat, size) > _LEAST_SHARE * np.bincount(owner, minlength=size)


def _planes(east: np.ndarray, north: np.ndarray, up: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The root mean square misfit and the slope of the plane through each row's points that count."""
    total = counts.sum(axis=1, keepdims=True)
    u, v, w = ((axis - (axis * counts).sum(axis=1, keepdims=True) / total) * counts for axis in (east, north, up))
    uu, vv, uv, uw, vw = (np.einsum("ij,ij->i", *pair) for pair in ((u, u), (v, v), (u, v), (u, w), (v, w)))
    determinant = uu * vv - uv**2 + 1e-9
    along_u, along_v = (uw * vv - vw * uv) / determinant, (vw * uu - uw * uv) / determinant
    residual = w - along_u[:, None] * u - along_v[:, None] * v
    return np.sqrt((residual**2).sum(axis=1) / total[:, 0]), np.hypot(along_u, along_v)
