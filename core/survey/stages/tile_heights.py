"""Finds one tile's heights, and sees what is odd about its points."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ...formats.classes import BUILDING, GROUND, NOISE, is_in
from ...terrain.extrapolation import BEYOND_GROUND
from ...terrain.grid import Grid, Raster, grid_around
from ...terrain.ground_checks import blind_cells
from ...terrain.heights import GroundSource, TerrainModel, TileHeights, tile_heights
from ...terrain.scattered import are_scattered, scattered_heights
from ...terrain.seams import find_seams
from ...terrain.surface import TERRAIN_CELL
from ..engine.spill import raster_values
from ..tiling.blocks import BLOCK, WindowPoints
from ..tiling.copies import for_pieces
from .stage import LoadedTile

HEIGHT = "HeightAboveGround"

_OF_POINTS = (
    "height",
    "noise",
    "ground",
    "hanging",
    "wires",
    "blind",
    "at_cliff",
    "own_ground",
    "background",
    "in_heavy_noise",
    "beyond_ground",
)
# Unclassified, ground, vegetation and overlap.
_ORDINARY_CLASSES = (0, 1, 2, 3, 4, 5, 12)
# In metres: files this near each other meet, and land this near 0 may be the shore rather than a normalised file.
_MEETING, _SEA_LEVEL = 3.0, 1.5


@dataclass(frozen=True)
class HeightPlan:
    """The files' own heights may be `reused`, and are z itself in the `normalised` ones.

    The user has said which classes are `kept` for trees whatever they look like, and which are `dropped`. A tile with
    under `fewest` points is stray.
    """

    reused: bool
    kept: tuple[int, ...]
    dropped: tuple[int, ...]
    with_terrain: bool
    normalised: frozenset[int]
    fewest: float


def find_tile_heights(plan: HeightPlan, tile: LoadedTile, under: Raster | None) -> dict[str, Any]:
    """`under` is the terrain model there, if one is given."""
    points = tile.points
    files = np.array([part.file for part in tile.parts], np.uint32)
    is_level = np.isin(files, list(plan.normalised))[points.columns["part"]]
    model = TerrainModel(Path(), partial(_cut_out, under)) if under else None
    tile.is_scattered = are_scattered(points.xyz, int(points.counts.max()), BLOCK)
    if tile.is_scattered:
        found = _rough_heights(plan, points, is_level, under)
    elif is_level.any() and not is_level.all():
        level = _heights(plan, points, is_level, True, None)
        raw = _heights(plan, points, ~is_level, False, model)
        found, tile.is_stepped = _joined(level, raw, points.xyz, is_level)
    else:
        found = _heights(plan, points, slice(None), bool(is_level.any()), model)

    # A few points far from all others would stretch every raster to reach them.
    is_stray = len(points.xyz) < plan.fewest
    noise = (found.noise & ~is_in(points.columns["classification"], plan.kept)) | is_stray
    tile.heights, points.columns[HEIGHT] = replace(found, noise=noise), found.height
    facts: dict[str, Any] = {"tally": _tally(plan, tile)}
    result = {"heights": facts, **for_pieces("heights", points, tile.is_own, height=found.height, noise=noise)}
    if is_stray:
        return result
    facts |= {
        "sources": [source.name for source in found.sources],
        "model_offset": found.model_offset,
        "is_stepped": tile.is_stepped,
        **_seams(points, files, ~noise & (is_level.all() | ~is_level) & (not tile.is_scattered)),
    }
    if plan.with_terrain:
        terrain = found.terrain
        if tile.is_scattered:
            grid = grid_around(points.xyz[:, 0], points.xyz[:, 1], TERRAIN_CELL)
            terrain = Raster(grid, terrain.at(*grid.centres()).reshape(grid.shape))
        result |= raster_values("terrain", tile.own.cells_of(terrain))
    return result


def _heights(
    plan: HeightPlan, points: WindowPoints, rows: np.ndarray | slice, is_level: bool, model: TerrainModel | None
) -> TileHeights:
    xyz, classes = points.xyz[rows], points.columns["classification"][rows]
    source, given = None, None
    if is_level:
        source, given = GroundSource.NORMALISED, xyz[:, 2]
    elif plan.reused and np.isfinite(points.columns[HEIGHT][rows]).all():
        source, given = GroundSource.ATTRIBUTE, points.columns[HEIGHT][rows]
    is_noise = is_in(classes, set(NOISE) - set(plan.kept))
    is_built = is_in(classes, {BUILDING, *plan.dropped} - set(plan.kept))
    in_own_class = ~is_in(classes, _ORDINARY_CLASSES)
    found = tile_heights(xyz, classes == GROUND, is_noise, is_built, given, None if is_level else model, in_own_class)
    if is_level and not (classes == GROUND).any():
        # Without classes, a shore with hills behind it passes for a normalised cloud.
        x, y, grid = xyz[:, 0], xyz[:, 1], found.terrain.grid
        found = replace(found, blind=blind_cells(x, y, found.height, grid).ravel()[grid.index(x, y)])
    if is_level:
        # The ground that such a cloud was normalised with is unknown, and may have reached further.
        found = replace(found, beyond_ground=np.zeros_like(found.beyond_ground))
    return replace(found, sources={source}) if source else found


def _rough_heights(plan: HeightPlan, points: WindowPoints, is_level: np.ndarray, under: Raster | None) -> TileHeights:
    x, y, z = points.xyz.T
    known, source = np.full(len(z), np.nan), None
    if under:
        known, source = z - under.at(x, y), GroundSource.MODEL
    elif plan.reused:
        known, source = points.columns[HEIGHT], GroundSource.ATTRIBUTE
    if is_level.any():
        known, source = np.where(is_level, z, known), GroundSource.NORMALISED
    classes = points.columns["classification"]
    return scattered_heights(points.xyz, classes == GROUND, is_in(classes, NOISE), known, source)


def _joined(level: TileHeights, raw: TileHeights, xyz: np.ndarray, is_level: np.ndarray) -> tuple[TileHeights, bool]:
    """The normalised points and the others as one tile; and whether the land steps down to 0 where they meet."""
    columns: dict[str, Any] = {}
    for name in _OF_POINTS:
        columns[name] = np.empty(len(xyz), getattr(raw, name).dtype)
        columns[name][is_level] = getattr(level, name)
        columns[name][~is_level] = getattr(raw, name)
    grid = grid_around(xyz[:, 0], xyz[:, 1], TERRAIN_CELL)
    cell = grid.index(xyz[:, 0], xyz[:, 1])
    to_level, to_raw = (ndimage.distance_transform_edt(grid.sums(cell[rows]) == 0) for rows in (is_level, ~is_level))
    land = raw.terrain.at(*grid.centres()).reshape(grid.shape)
    meeting = (to_raw == 0) & (to_level * grid.cell <= _MEETING)
    whole = replace(
        raw,
        **columns,
        terrain=Raster(grid, np.where(to_raw <= to_level, land, 0)),
        sources=level.sources | raw.sources,
        no_surface=level.no_surface or raw.no_surface,
    )
    return whole, bool(meeting.any() and np.median(np.abs(land[meeting])) > _SEA_LEVEL)


def _tally(plan: HeightPlan, tile: LoadedTile) -> dict[str, int]:
    found, classes = tile.found_heights(), tile.points.columns["classification"]
    building = (classes == BUILDING) & (BUILDING not in plan.kept)
    kinds = {
        "points": tile.is_own,
        "noise": found.noise,
        "marked": is_in(classes, NOISE) & found.noise,
        "building": building,
        "usable": ~(found.noise | building),
        "background": found.background & found.noise,
        "in_heavy_noise": found.in_heavy_noise,
        "extrapolated": (found.beyond_ground >= BEYOND_GROUND) & ~found.noise,
        "hanging": found.hanging & found.noise,
        "wires": found.wires & found.noise,
        "unclassed_wires": found.wires & found.noise & (classes <= 1),
        "false_ground": (classes == GROUND) & found.no_surface,
        "blind": found.blind,
        "uncovered": found.own_ground,
        "scattered": ~found.noise & tile.is_scattered,
    }
    return {name: np.count_nonzero(mask & tile.is_own) for name, mask in kinds.items()}


def _seams(points: WindowPoints, files: np.ndarray, usable: np.ndarray) -> dict[str, Any]:
    distinct, file_of_part = np.unique(files, return_inverse=True)
    between_files = find_seams(points.xyz, file_of_part[points.columns["part"]], usable, are_files=True)
    between_strips = find_seams(points.xyz, points.columns["point_source_id"], usable, are_files=False)
    return {
        "file_seams": [
            asdict(replace(seam, first=int(distinct[seam.first]), second=int(distinct[seam.second])))
            for seam in between_files
        ],
        "strip_seams": list(map(asdict, between_strips)),
    }


def _cut_out(raster: Raster, grid: Grid) -> np.ndarray:
    row, column = grid.first_row - raster.grid.first_row, grid.first_column - raster.grid.first_column
    return raster.values[row : row + grid.shape[0], column : column + grid.shape[1]]
