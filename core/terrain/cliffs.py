"""Rock steps, which a smooth terrain cuts through: the ground up to their rims, and heights beside them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ..arrays import groups_of
from .grid import Grid, Raster, grid_around, lowest_in_cells, spread
from .ground import find_ground
from .ground_checks import blind_cells
from .surface import TERRAIN_CELL, fit_terrain

_CELL = 2.0
# In metres: how far the next cell's lowest point may lie from the plane of those behind it, and how even they are.
_IN_PLANE, _EVEN = 0.6, 0.3
_FEWEST_BEHIND, _MOST_STEPS = 4, 15
# Ground counts as missed only where so many cells in one piece lie this many metres from the terrain.
_FEWEST_MISSED, _MISSED_BY = 10, 3.0
_STEEPEST_GROUND = 1.5
# In metres, square metres, and as the share of its ground that lies under branches.
_TERRACE_CELL, _TERRACE_STEP, _SMALLEST_TERRACE, _LEAST_WOODED = 3.0, 9.0, 100.0, 0.2
# As rise over run. The underside of crowns that overhang the edge of a swath is far steeper.
_STEEPEST_TERRACE = 1.0
_AROUND = np.argwhere(np.ones((5, 5), bool)) - 2

CLIFF = 2.5
"""The terrain of a cliff rises more than this many metres from one cell of a metre to the next."""
_FACE_REACH = 2


def find_stepped_ground(xyz: np.ndarray, grid: Grid) -> np.ndarray:
    """The rows of the ground filter's points, with the terraces and rims that it passes under."""
    ground = find_ground(xyz)
    terrain = fit_terrain(xyz[ground], grid)
    return _follow_to_rims(xyz, ground, _terraces(xyz, terrain), terrain)


def _terraces(xyz: np.ndarray, terrain: Raster) -> np.ndarray:
    """Rows of the ground of wide areas that lie wholly above the terrain. Unlike a roof, a terrace bears trees."""
    x, y, z = xyz.T
    grid = grid_around(x, y, _TERRACE_CELL)
    cell = grid.index(x, y)
    lowest = grid.highest(cell, -z).ravel()
    rise = (z[lowest] - terrain.at(x[lowest], y[lowest])) * (lowest >= 0)
    # A step's face and foot would draw the filter down again. The least of nine cells is ground even in forest.
    floor = ndimage.minimum_filter(np.where(lowest >= 0, z[lowest], np.inf).reshape(grid.shape), 3)
    on_face = ndimage.maximum_filter(np.where(np.isfinite(floor), floor, -np.inf), 3) > floor + _TERRACE_STEP
    patch = ndimage.label((rise > _MISSED_BY).reshape(grid.shape) & ~on_face)[0].ravel()
    is_wide = np.bincount(patch) * grid.cell**2 >= _SMALLEST_TERRACE
    is_wide[0] = False
    within, found = np.flatnonzero(is_wide[patch[cell]]), [np.empty(0, np.int64)]
    for _, members in groups_of(patch[cell[within]]):
        rows = within[members]
        ground = find_ground(xyz[rows])
        if _is_terrace(xyz[rows], ground):
            found.append(rows[ground])
    return np.concatenate(found)


def _is_terrace(xyz: np.ndarray, ground: np.ndarray) -> bool:
    """Whether the `ground` rows are wide, not too steep, and under trees. The filter finds some in crowns too."""
    ground_area = len(lowest_in_cells(xyz[ground], _TERRACE_CELL)) * _TERRACE_CELL**2
    if ground_area < _SMALLEST_TERRACE:
        return False
    x, y, z = xyz.T
    grid = grid_around(x, y, TERRAIN_CELL, margin=1)
    cell = grid.index(x, y)
    terrain = fit_terrain(xyz[ground], grid)
    slope = np.hypot(*np.gradient(terrain.values, grid.cell)).ravel()
    if np.median(slope[cell[ground]]) > _STEEPEST_TERRACE:
        return False
    height = z - terrain.at(x, y)
    has_branches = grid.sums(cell[height > _MISSED_BY]).ravel() > 0
    is_blind = blind_cells(x, y, height, grid).ravel()
    return bool(has_branches[cell[ground]].mean() > _LEAST_WOODED and is_blind[cell].mean() < 0.5)


def _follow_to_rims(xyz: np.ndarray, ground: np.ndarray, terraces: np.ndarray, terrain: Raster) -> np.ndarray:
    """The rows of the `ground`, with the even floor that continues it where the `terrain` has left it behind."""
    x, y, z = xyz.T
    grid = grid_around(x, y, _CELL, margin=2)
    cell = grid.index(x, y)
    lowest = grid.highest(cell, -z).ravel()
    floor, filled = xyz[lowest], lowest >= 0
    off = np.abs(floor[:, 2] - terrain.at(floor[:, 0], floor[:, 1])) * filled
    if np.count_nonzero(off > _MISSED_BY) < _FEWEST_MISSED:
        return ground
    known = filled & (off < _IN_PLANE) & (grid.sums(cell[ground]).ravel() > 0)
    seeds = known | np.isin(lowest, terraces)
    grown = _grown(floor, seeds, filled, _AROUND @ [grid.shape[1], 1]) & ~known
    patch = ndimage.label(grown.reshape(grid.shape), np.ones((3, 3)))[0].ravel()
    missed = grown & (np.bincount(patch, grown & (off > _MISSED_BY)) >= _FEWEST_MISSED)[patch]
    return np.unique(np.r_[ground[~missed[cell[ground]]], lowest[missed], terraces])


def _grown(floor: np.ndarray, known: np.ndarray, filled: np.ndarray, around: np.ndarray) -> np.ndarray:
    """Cell by cell, each judged by the plane through the known cells near it and on its own level."""
    known, latest = known.copy(), np.flatnonzero(known)
    for _ in range(_MOST_STEPS):
        is_next = np.zeros(len(known), bool)
        is_next[latest[:, None] + around] = True
        trial = np.flatnonzero(is_next & filled & ~known)
        offset = floor[trial[:, None] + around] - floor[trial, None]
        on_its_level = np.abs(offset[..., 2]) < _IN_PLANE + _STEEPEST_GROUND * np.hypot(offset[..., 0], offset[..., 1])
        counts = known[trial[:, None] + around] & on_its_level
        design = np.dstack([np.ones(counts.shape), offset[..., :2]]) * counts[..., None]
        rise = offset[..., 2] * counts
        normal = np.einsum("nki,nkj->nij", design, design) + np.diag([1e-6, 0.05, 0.05])
        plane = np.linalg.solve(normal, np.einsum("nki,nk->ni", design, rise)[..., None])
        behind = counts.sum(axis=1)
        misfit = (((design @ plane)[..., 0] - rise) ** 2).sum(axis=1)
        fits = (behind >= _FEWEST_BEHIND) & (misfit < _EVEN**2 * behind) & (np.abs(plane[:, 0, 0]) < _IN_PLANE)
        latest = trial[fits]
        if not len(latest):
            break
        known[latest] = True
    return known


def cliff_cells(terrain: Raster) -> np.ndarray:
    """The faces of cliffs, with the strips at their feet and rims where the terrain is unsure."""
    values, beside = terrain.values, np.array([[0, 1, 0], [1, 1, 1], [0, 1, 0]], bool)
    is_face = spread(values, beside) - values > CLIFF * terrain.grid.cell
    return ndimage.maximum_filter(is_face, 2 * _FACE_REACH + 1) if is_face.any() else is_face


def heights_over_rock(xyz: np.ndarray, height: np.ndarray, terrain: Raster, cliffs: np.ndarray) -> np.ndarray:
    """A metre sideways is many metres up on a cliff, so there only what rises over the rock beside it has a height."""
    cell = terrain.grid.index(xyz[:, 0], xyz[:, 1])
    rows = np.flatnonzero(cliffs.ravel()[cell])
    rock = ndimage.maximum_filter(terrain.values, 2 * (_FACE_REACH + 1) + 1).ravel()
    height = height.copy()
    height[rows] = np.maximum(xyz[rows, 2] - rock[cell[rows]], 0)
    return height
