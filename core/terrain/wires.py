"""Finds wires that no class marks: straight, nearly level rows of points with air beneath them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from .grid import Grid, fill_from_nearest, grid_around

_CELL = 1.0
# In cells. A bundle of wires is narrower than this, and a crown is wider.
_WIDEST = 5
# In metres: the least height, and the air that a wire has under it.
_LOWEST, _OWN_DEPTH, _CLEARANCE = 4.0, 0.6, 2.0
# Among so many neighbours within this reach, so many lie within a tube around the wire, over at least this length.
_NEIGHBOURS, _REACH, _IN_A_ROW, _TUBE, _SHORTEST = 24, 12.0, 7, 0.2, 7.0
_STEEPEST = np.sin(np.radians(35))
# A wire is followed this far from where it was seen, in cells, and within this many metres.
_FOLLOWED, _BESIDE = 6, 0.5
_CANDIDATES_AT_ONCE = 2000
# Each round shows the wires that the last ones hid.
_MOST_ROUNDS = 3


def find_wires(xyz: np.ndarray, height: np.ndarray, usable: np.ndarray) -> np.ndarray:
    """True for the points of wires, among the `usable` ones."""
    wire, grid = np.zeros(len(xyz), bool), grid_around(xyz[:, 0], xyz[:, 1], _CELL, margin=_WIDEST)
    has_points = grid.sums(grid.index(xyz[:, 0], xyz[:, 1])) > 0
    for _ in range(_MOST_ROUNDS):
        rows = np.flatnonzero(usable & ~wire & (height > _LOWEST - _CLEARANCE))
        x, y, z = (axis[rows] for axis in xyz.T)
        found = _highest_wires(x, y, z, height[rows], grid, has_points) if len(rows) else rows
        if not len(found):
            break
        wire[rows[found]] = True
    return wire


def _highest_wires(
    x: np.ndarray, y: np.ndarray, z: np.ndarray, height: np.ndarray, grid: Grid, has_points: np.ndarray
) -> np.ndarray:
    cell = grid.index(x, y)
    highest = grid.highest(cell, height)
    surface = np.where(highest >= 0, height[highest], 0)
    # Beyond the cloud's edge there may be more canopy, or a sliver of forest would pass for a wire.
    canopy = ndimage.grey_opening(fill_from_nearest(surface, has_points)[0], _WIDEST).ravel()
    surface, highest = surface.ravel(), highest.ravel()
    depth = z[highest[cell]] - z
    has_air = np.bincount(cell[(depth > _OWN_DEPTH) & (depth < _CLEARANCE)], minlength=grid.size) == 0
    candidates = highest[has_air & (surface > _LOWEST) & (surface > canopy + _CLEARANCE)]
    if len(candidates) < _IN_A_ROW:
        return candidates[:0]
    places = np.c_[x[candidates], y[candidates], z[candidates]]
    in_row, heading = _rows_through(places)
    if in_row.any():
        # A few tops can line up by chance, but a wire's points all do.
        fellows = cKDTree(places[in_row]).query(places[in_row], _IN_A_ROW + 1, distance_upper_bound=2 * _REACH)[0]
        in_row[in_row] = np.isfinite(fellows[:, -1])
    if not in_row.any():
        return candidates[:0]

    beside = ndimage.maximum_filter(grid.sums(cell[candidates[in_row]]) > 0, 2 * _FOLLOWED + 1).ravel()
    rows = np.flatnonzero(beside[cell] & (height > _LOWEST))
    places, heading, xyz = places[in_row], heading[in_row], np.c_[x[rows], y[rows], z[rows]]
    # The nearest place that was seen may be on the wire beside.
    nearest = cKDTree(places).query(xyz, min(_IN_A_ROW, len(places)))[1].reshape(len(rows), -1)
    across = np.linalg.norm(np.cross(xyz[:, None] - places[nearest], heading[nearest]), axis=2)
    return rows[across.min(axis=1) < _BESIDE]


def _rows_through(places: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whether each place lies in a straight row of others, and that row's direction."""
    tree, in_row, heading = cKDTree(places), np.zeros(len(places), bool), np.zeros((len(places), 3))
    for first in range(0, len(places), _CANDIDATES_AT_ONCE):
        some = np.arange(first, min(first + _CANDIDATES_AT_ONCE, len(places)))
        distance, near = tree.query(places[some], _NEIGHBOURS, distance_upper_bound=_REACH)
        exists = np.isfinite(distance)
        offset = (places[np.where(exists, near, some[:, None])] - places[some, None]).astype(np.float32)
        length = np.linalg.norm(offset, axis=2)
        # The way to each neighbour is tried as the row's direction.
        direction = offset / np.maximum(length, 0.01)[..., None]
        along = np.einsum("ndi,nki->ndk", direction, offset)
        in_tube = (length[:, None] ** 2 - along**2 < _TUBE**2) & exists[:, None]
        is_level = (np.abs(direction[..., 2]) < _STEEPEST) & (length > _CELL)
        count = in_tube.sum(axis=2) * is_level
        best, each = count.argmax(axis=1), np.arange(len(some))
        members = in_tube[each, best]
        is_row = (count[each, best] >= _IN_A_ROW) & (np.ptp(along[each, best] * members, axis=1) > _SHORTEST)
        in_row[some], heading[some] = is_row, direction[each, best]
    return in_row, heading
