"""Heights above the ground for one tile of points, from the best ground that is at hand."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum
from pathlib import Path

import numpy as np
from scipy import ndimage

from .background import find_background
from .cliffs import cliff_cells, find_stepped_ground, heights_over_rock
from .extrapolation import distance_beyond
from .grid import Grid, Raster, fill_from_nearest, grid_around
from .ground_checks import MANY_BLIND, blind_cells, true_ground
from .hanging import find_hanging
from .noise import find_noise
from .surface import TERRAIN_CELL, fit_terrain
from .wires import find_wires

_FEWEST_GROUND_POINTS = 10
_TALLEST_TREE, _DEEPEST_GROUND = 125.0, -3.0
_TALLEST_STAND = 45.0
_LEVEL, _ON_GROUND = 0.3, 0.5
# Class 2 is taken to be incomplete if much of a tile lies further from it than this, in metres.
_WIDEST_GAP = 12.0
_LAND = (-500.0, 9000.0)
# A terrain model's 0 is the sea only if the cloud's ground is this near, in metres.
_OFF_SEA_LEVEL = 5.0
_WIDEST_RIM = 10


@dataclass(frozen=True)
class TerrainModel:
    """A terrain model from elsewhere. `sample` gives metres on a grid in the cloud's CRS, and NaN where it has none."""

    path: Path
    sample: Callable[[Grid], np.ndarray]


class GroundSource(Enum):
    MODEL = "the terrain model"
    ATTRIBUTE = "the cloud's own HeightAboveGround"
    NORMALISED = "z itself, since the cloud is already normalised"
    CLASS = "the points of class 2"
    FILTER = "the ground filter"


@dataclass(frozen=True)
class TileHeights:
    """The masks are of points. `noise` includes the `background`, what is `hanging` in the air, and the `wires`.

    `ground` is class 2 as far as it is ground, which all of it is unless it was `no_surface`. `own_ground` is where a
    terrain model had no value, and `model_offset` that model's height over the cloud's ground. Heights are unsure
    where the cloud is `blind` to the ground, `at_cliff`, and `in_heavy_noise`. `beyond_ground` is how many metres the
    terrain under a point is extrapolated.
    """

    height: np.ndarray
    noise: np.ndarray
    terrain: Raster
    sources: set[GroundSource]
    own_ground: np.ndarray
    model_offset: float
    ground: np.ndarray
    no_surface: bool
    hanging: np.ndarray
    wires: np.ndarray
    blind: np.ndarray
    at_cliff: np.ndarray
    background: np.ndarray
    in_heavy_noise: np.ndarray
    beyond_ground: np.ndarray


def tile_heights(
    xyz: np.ndarray,
    is_ground: np.ndarray,
    is_noise: np.ndarray,
    is_building: np.ndarray,
    known_height: np.ndarray | None,
    model: TerrainModel | None,
    in_own_class: np.ndarray | None = None,
) -> TileHeights:
    """The masks come from the classes; those `in_own_class` are a supplier's own. `known_height` is used as it is."""
    x, y, z = xyz.T
    grid = grid_around(x, y, TERRAIN_CELL)
    cell = grid.index(x, y)
    background = find_background(xyz, is_noise, is_building if in_own_class is None else in_own_class)
    stray = _with_clusters_apart(xyz, background.is_noise)
    trusted = true_ground(xyz, is_ground, ~is_noise & (is_ground | ~stray)) if is_ground.any() else is_ground
    no_surface = np.count_nonzero(is_ground) >= _FEWEST_GROUND_POINTS and not trusted.any()
    noise = is_noise | (stray & ~trusted)
    if known_height is not None:
        sources, ground, filtered = {GroundSource.ATTRIBUTE}, np.c_[x, y, z - known_height], np.zeros(grid.shape, bool)
    else:
        sources, ground, filtered = _ground_points(xyz, trusted, ~(noise | is_building), grid)
    terrain = fit_terrain(ground, grid)
    beyond_ground = distance_beyond(ground if known_height is None else xyz[np.abs(known_height) < _LEVEL], grid)
    own_ground, offset = np.zeros(len(x), bool), np.nan
    if model:
        given = model.sample(grid)
        known = np.isfinite(given) & ~_undeclared_holes(given, terrain.values)
        own_ground = ~known.ravel()[cell]
        if not own_ground.all():
            difference = given - terrain.values
            offset = _model_offset(difference, cell[~own_ground], xyz, terrain, filtered)
            # The cloud's own ground fills the holes, and meets the model at their edges.
            nearest, distance = fill_from_nearest(difference, known)
            sources, terrain = {GroundSource.MODEL}, Raster(grid, terrain.values + nearest * np.exp(-distance / 5))
            filtered &= ~known
            beyond_ground = np.minimum(beyond_ground, distance * grid.cell, dtype=np.float32)
    height = z - terrain.at(x, y) if known_height is None else known_height
    cliffs = cliff_cells(terrain)
    if known_height is None and cliffs.any():
        height = heights_over_rock(xyz, height, terrain, cliffs)
    noise |= (height > _TALLEST_TREE) | (height < _DEEPEST_GROUND)
    blind = filtered & blind_cells(x, y, height, grid) if filtered.any() else filtered

    hanging, rows = np.zeros(len(x), bool), np.flatnonzero(~noise)
    if len(rows):
        hanging[rows] = find_hanging(x[rows], y[rows], height[rows])
    wires = find_wires(xyz, height, ~(noise | is_building | trusted))
    return TileHeights(
        height=height.astype(np.float32),
        noise=noise | hanging | wires,
        terrain=terrain,
        sources=sources,
        own_ground=own_ground,
        model_offset=offset,
        ground=is_ground & (height < _ON_GROUND) if no_surface else is_ground,
        no_surface=bool(no_surface),
        hanging=hanging & ~wires,
        wires=wires,
        blind=blind.ravel()[cell],
        at_cliff=cliffs.ravel()[cell],
        background=background.is_noise & noise & ~is_noise,
        in_heavy_noise=background.is_heavy,
        beyond_ground=beyond_ground.ravel()[cell],
    )


def _with_clusters_apart(xyz: np.ndarray, is_background: np.ndarray) -> np.ndarray:
    """The background noise, and the clusters that stand apart once it no longer links them to the trees."""
    if is_background.all() or not is_background.any():
        return find_noise(xyz)
    stray = is_background.copy()
    stray[~is_background] = find_noise(xyz[~is_background])
    return stray


def _model_offset(
    difference: np.ndarray, cells: np.ndarray, xyz: np.ndarray, own: Raster, filtered: np.ndarray
) -> float:
    """Of a terrain model over the cloud's own ground, in these cells. It may lie under a cloud that shows none."""
    offset = float(np.median(difference.ravel()[cells]))
    if -_TALLEST_STAND < offset < 0 and filtered.any():
        x, y, z = xyz.T
        if (filtered & blind_cells(x, y, z - own.at(x, y), own.grid)).ravel()[cells].mean() > MANY_BLIND:
            return 0.0
    return offset


def _undeclared_holes(given: np.ndarray, own: np.ndarray) -> np.ndarray:
    """Cells that hold 0 or a value such as -9999 for none, and the rim into which resampling has mixed that."""
    difference = given - own
    marked = (given < _LAND[0]) | (given > _LAND[1]) | ((given == 0) & (np.abs(difference) > _OFF_SEA_LEVEL))
    others = np.isfinite(given) & ~marked
    if not others.any():
        return marked
    off = np.abs(difference - np.median(difference[others]))
    marked |= off > _TALLEST_TREE
    return ndimage.binary_dilation(marked, np.ones((3, 3), bool), _WIDEST_RIM, mask=off > 1)


def _ground_points(
    xyz: np.ndarray, is_ground: np.ndarray, usable: np.ndarray, grid: Grid
) -> tuple[set[GroundSource], np.ndarray, np.ndarray]:
    """Class 2, and what the filter finds wherever that class is missing. Also the cells that rest on the filter."""
    sources, parts = set(), []
    candidates = xyz if usable.all() or not usable.any() else xyz[usable]
    gap = np.full(grid.size, np.inf)
    if np.count_nonzero(is_ground) >= _FEWEST_GROUND_POINTS:
        sources, parts = {GroundSource.CLASS}, [xyz[is_ground]]
        classified = grid.sums(grid.index(parts[0][:, 0], parts[0][:, 1])) > 0
        gap = ndimage.distance_transform_edt(~classified).ravel() * grid.cell
    sample = candidates[:: len(candidates) // 50_000 + 1]
    if np.mean(gap[grid.index(sample[:, 0], sample[:, 1])] > _WIDEST_GAP) > 0.002:
        found = candidates[find_stepped_ground(candidates, grid)]
        sources.add(GroundSource.FILTER)
        parts.append(found[gap[grid.index(found[:, 0], found[:, 1])] > _WIDEST_GAP / 3])
    is_filtered = (gap > _WIDEST_GAP).reshape(grid.shape) & (GroundSource.FILTER in sources)
    return sources, np.concatenate(parts), is_filtered


def is_normalised(z: np.ndarray, is_ground: np.ndarray) -> bool:
    """Whether z is already a height above the ground, judged from a sample of the points."""
    if np.count_nonzero(is_ground) >= _FEWEST_GROUND_POINTS:
        return bool(np.quantile(np.abs(z[is_ground]), 0.95) < _LEVEL)
    # Level ground at 0 is a thin, crowded layer with next to nothing below it.
    at_zero, just_above = np.mean(np.abs(z) < _LEVEL), np.mean((z >= _LEVEL) & (z < 3 * _LEVEL))
    return bool(np.mean(z < -_LEVEL) < 0.005 and at_zero > max(0.01, 2 * just_above))


def is_height_above_ground(xyz: np.ndarray, height: np.ndarray) -> bool:
    """Whether z less these values is a surface, which it is not for blanks or for heights in another unit."""
    if not np.isfinite(height).all():
        return False
    cell = np.unique(np.floor(xyz[:, :2] / TERRAIN_CELL), axis=0, return_inverse=True)[1].ravel()
    ground = xyz[:, 2] - height
    scatter = np.abs(ground - (np.bincount(cell, ground) / np.bincount(cell))[cell])
    return bool(height.any() and np.quantile(scatter, 0.9) < 0.6)
