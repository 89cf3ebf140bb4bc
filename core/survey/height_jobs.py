"""The job that finds one tile's heights, and sees what is odd about its points."""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from ..formats.classes import BUILDING, GROUND, NOISE, is_in
from ..terrain.class_looks import look_at_classes
from ..terrain.grid import Grid, Raster, grid_around
from ..terrain.ground_checks import blind_cells
from ..terrain.heights import GroundSource, TerrainModel, TileHeights, tile_heights
from ..terrain.seams import find_seams
from ..terrain.surface import TERRAIN_CELL
from .engine.spill import raster_values
from .engine.tasks import Task
from .tiling.blocks import WindowPoints
from .tiling.tiles import Tile

HEIGHT = "HeightAboveGround"

IS_GROUND, IS_BLIND, AT_CLIFF = 1, 2, 4
"""The bits of the layer `marks`."""

_MASKS = ("noise", "ground", "hanging", "wires", "blind", "at_cliff", "own_ground")
# In metres: files this near each other meet, and land this near 0 may be the shore rather than a normalised file.
_MEETING, _SEA_LEVEL = 3.0, 1.5


@dataclass(frozen=True)
class HeightPlan:
    """Heights are `known` for all files, or z itself in the `normalised` ones. A tile with `fewest` points is stray.

    The user has said which classes are `kept` for trees whatever they look like, and which are `dropped`.
    """

    known: GroundSource | None
    normalised: frozenset[int]
    fewest: float
    kept: tuple[int, ...] = ()
    dropped: tuple[int, ...] = ()


def find_tile_heights(plan: HeightPlan, job: tuple[Tile, Raster | None], task: Task) -> dict[str, Any]:
    """From a tile and the terrain model under it. Gives the layers `height`, `noise` and `marks`."""
    tile, sampled = job
    points = tile.read("classification", "strip", *[HEIGHT] * (plan.known == GroundSource.ATTRIBUTE))
    xyz, classes = points.xyz, points.columns["classification"]
    files = np.array([part.file for part in tile.parts], np.uint32)
    is_level = np.isin(files, list(plan.normalised))[points.columns["part"]]
    model = TerrainModel(Path(), partial(_cut_out, sampled)) if sampled else None
    task.check()
    if is_level.any() and not is_level.all():
        level, raw = _heights(plan, points, is_level, True, None), _heights(plan, points, ~is_level, False, model)
        found, steps = _joined(level, raw, xyz, is_level)
    else:
        found, steps = _heights(plan, points, slice(None), bool(is_level.any()), model), False
    task.check()

    # A few points far from all others would stretch every raster to reach them.
    stray, own = len(xyz) < plan.fewest, np.repeat(tile.own.has(points.blocks), points.counts)
    kept = is_in(classes, plan.kept)
    noise, building = (found.noise & ~kept) | stray, (classes == BUILDING) & ~kept
    marks = (IS_GROUND * found.ground + IS_BLIND * found.blind + AT_CLIFF * found.at_cliff).astype(np.uint8)
    unclassed = noise & (classes <= 1)
    counted = {
        "points": own,
        "noise": noise,
        "marked": is_in(classes, NOISE) & noise,
        "building": building,
        "usable": ~(noise | building),
        "hanging": found.hanging & noise,
        "wires": found.wires & noise,
        "unclassed_wires": found.wires & unclassed,
        "false_ground": (classes == GROUND) & found.no_surface,
        "blind": found.blind,
        "uncovered": found.own_ground,
    }
    values = points.layer(tile.own, height=found.height, noise=noise, marks=marks)
    tally = {"tally": {name: np.count_nonzero(mask & own) for name, mask in counted.items()}}
    if stray:
        return values | tally
    return {
        **values,
        **tally,
        **raster_values(tile.own.cells_of(found.terrain)),
        "sources": [source.name for source in found.sources],
        "model_offset": found.model_offset,
        "looks": look_at_classes(xyz, found.height, classes, own),
        "steps_from_normalised": steps,
        **_seams(points, files, ~noise & (is_level.all() | ~is_level)),
    }


def _heights(
    plan: HeightPlan, points: WindowPoints, rows: np.ndarray | slice, is_level: bool, model: TerrainModel | None
) -> TileHeights:
    xyz, classes = points.xyz[rows], points.columns["classification"][rows]
    known = GroundSource.NORMALISED if is_level else plan.known
    given = xyz[:, 2] if known == GroundSource.NORMALISED else points.columns[HEIGHT][rows] if known else None
    if given is not None and not np.isfinite(given).all():
        known = given = None
    is_noise = is_in(classes, set(NOISE) - set(plan.kept))
    is_built = is_in(classes, {BUILDING, *plan.dropped} - set(plan.kept))
    found = tile_heights(xyz, classes == GROUND, is_noise, is_built, given, None if is_level else model)
    if is_level and not (classes == GROUND).any():
        # Without classes, a shore with hills behind it passes for a normalised cloud.
        grid = found.terrain.grid
        blind = blind_cells(xyz[:, 0], xyz[:, 1], found.height, grid).ravel()[grid.index(xyz[:, 0], xyz[:, 1])]
        found = replace(found, blind=blind)
    return replace(found, sources={known}) if known else found


def _joined(level: TileHeights, raw: TileHeights, xyz: np.ndarray, is_level: np.ndarray) -> tuple[TileHeights, bool]:
    """The normalised points and the others as one tile; and whether the land steps down to 0 where they meet."""
    columns: dict[str, Any] = {}
    for name in ("height", *_MASKS):
        columns[name] = np.empty(len(xyz), getattr(raw, name).dtype)
        columns[name][is_level], columns[name][~is_level] = getattr(level, name), getattr(raw, name)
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


def _seams(points: WindowPoints, files: np.ndarray, usable: np.ndarray) -> dict[str, Any]:
    distinct, file_of_part = np.unique(files, return_inverse=True)
    between_files = find_seams(points.xyz, file_of_part[points.columns["part"]], usable, are_files=True)
    return {
        "file_seams": [
            asdict(replace(seam, first=int(distinct[seam.first]), second=int(distinct[seam.second])))
            for seam in between_files
        ],
        "strip_seams": list(map(asdict, find_seams(points.xyz, points.columns["strip"], usable, are_files=False))),
    }


def _cut_out(raster: Raster, grid: Grid) -> np.ndarray:
    row, column = grid.first_row - raster.grid.first_row, grid.first_column - raster.grid.first_column
    return raster.values[row : row + grid.shape[0], column : column + grid.shape[1]]
