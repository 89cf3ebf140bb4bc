"""A cloud to trees and stems, tile by tile. A tree belongs to the tile that holds its top."""

from __future__ import annotations

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import join_rows, take_rows
from ..crowns.buildings import find_buildings
from ..crowns.canopy import TreePoints, cell_for, point_spacing
from ..crowns.outlines import Outlines, ring_areas
from ..crowns.segment import Segments, label_points, segment_tile
from ..crowns.settings import SegmentationMethod, SegmentationSettings
from ..crowns.stems import Stems, find_stems
from ..crowns.trees import CANOPY_LAYERS, Trees, canopy_layers
from ..errors import FileError
from ..formats.cloud import Cloud
from ..formats.cloud_writer import check_cloud_output
from ..formats.crs import Crs
from ..formats.sources import open_cloud
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..terrain.grid import Raster
from ..terrain.heights import TerrainModel
from .heights import BUILDING, NormalisedCloud, load_with_heights, write_with
from .tiles import TILE_SIZE, Tile

_WIDTHS = ("echo_width", "Pulse width")
_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
_ECHO_COLUMNS = (*_WIDTHS, *_STRENGTHS, "gps_time")
_SPACING_PATCHES = 9
# Beyond this spacing, in metres, a crown gets only a handful of points.
_SPARSE = 0.9


@dataclass(frozen=True)
class Segmentation:
    """Everything in metres. `layer` names each tree's canopy layer, and `canopy_height` is in tiles."""

    trees: Trees
    layer: np.ndarray
    outlines: Outlines
    canopy_height: tuple[Raster, ...]
    crs: Crs
    notes: Notes


@dataclass(frozen=True)
class StemMap:
    """`tree_id` is that of the input cloud, or 0 if it has none."""

    stems: Stems
    tree_id: np.ndarray
    crs: Crs
    notes: Notes


def segment_crowns(
    source: Path | str,
    output: Path | str,
    settings: SegmentationSettings = SegmentationSettings(),
    *,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> Segmentation:
    """Writes the cloud with `HeightAboveGround` and `tree_id`, and returns its trees."""
    cloud, output, notes = open_cloud(Path(source), crs), Path(output), Notes(monitor)
    check_cloud_output(output, [cloud.path])
    wanted = _ECHO_COLUMNS if settings.method == SegmentationMethod.NORMALIZED_CUT else ()
    loaded = load_with_heights(cloud, wanted, terrain_model, notes, monitor.part(0, 0.3))
    usable = _may_be_tree(cloud, loaded, notes)
    spacing = _spacing(loaded, usable)
    if settings.exclude_buildings:
        usable &= ~_roofs(loaded, usable, settings, notes, monitor.part(0.3, 0.4))
    cell = settings.cell_size or cell_for(spacing)
    notes.say(f"Points lie about {spacing:.2f} m apart; the canopy model has {cell:g} m cells.")
    if spacing > _SPARSE:
        notes.warn("The cloud is too sparse to show small crowns; expect only the largest trees to be found.")

    def work(tile: Tile) -> tuple[Tile, Segments | None]:
        tile = replace(tile, rows=tile.rows[usable[tile.rows]])
        return tile, segment_tile(_tree_points(loaded, tile.rows), cell, spacing, settings, monitor.check) if len(
            tile.rows
        ) else None

    tree_id, tops, rings, rasters, known = np.zeros(cloud.count, np.uint32), [], [], [], 0
    for tile, segments in loaded.tiling.map(work, monitor.part(0.4, 0.85)):
        if segments:
            top = tile.rows[segments.top]
            owned = tile.holds(loaded.xyz[top, 0], loaded.xyz[top, 1]) & (np.arange(len(top)) > 0)
            number = ((known + np.cumsum(owned)) * owned).astype(np.uint32)
            # Should two tiles disagree about a point, the first keeps it, unless it is the second's top.
            tree_id[tile.rows] = np.where(tree_id[tile.rows], tree_id[tile.rows], number[segments.tree])
            tree_id[top[owned]] = number[owned]
            tops.append(top[owned])
            rings.append(
                take_rows(
                    replace(segments.outlines, tree=number[segments.outlines.tree]), owned[segments.outlines.tree]
                )
            )
            rasters.append(segments.canopy_height.within(tile.west, tile.south, TILE_SIZE))
            known += int(owned.sum())
    write_with(cloud, output, {"HeightAboveGround": loaded.height, "tree_id": tree_id}, monitor.part(0.85, 1))
    top, outlines = np.concatenate(tops), join_rows(rings)
    counts, areas = np.bincount(tree_id, minlength=known + 1)[1:], ring_areas(outlines, known + 1)[1:]
    trees = Trees(np.arange(1, known + 1), loaded.xyz[top], loaded.height[top], counts, areas)
    layer = canopy_layers(trees)
    if known:
        notes.say(
            f"Found {known:,} trees: "
            f"{', '.join(f'{np.count_nonzero(layer == name):,} {name}' for name in CANOPY_LAYERS[::-1])}."
        )
    else:
        notes.warn(f"No trees of {settings.min_height:g} m or more were found, so the tree layers are empty.")
    return Segmentation(trees, layer, outlines, tuple(rasters), cloud.crs, notes)


def detect_stems(
    source: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> StemMap:
    """The stems that show in a cloud, segmented or not."""
    cloud, notes = open_cloud(Path(source), crs), Notes(monitor)
    loaded = load_with_heights(cloud, (*_ECHO_COLUMNS, "tree_id"), terrain_model, notes, monitor.part(0, 0.4))
    usable = _may_be_tree(cloud, loaded, notes)
    spacing, settings = _spacing(loaded, usable), SegmentationSettings(SegmentationMethod.CANOPY_MODEL)

    def work(tile: Tile) -> Stems | None:
        rows = tile.rows[usable[tile.rows]]
        if not len(rows):
            return None
        points = _tree_points(loaded, rows)
        stems = find_stems(points, label_points(points, cell_for(spacing), spacing, settings, monitor.check)[0])
        return take_rows(replace(stems, row=rows[stems.row]), tile.holds(points.x[stems.row], points.y[stems.row]))

    stems = join_rows([part for part in loaded.tiling.map(work, monitor.part(0.4, 1)) if part])
    notes.say(f"Found {len(stems.x):,} stems, {np.count_nonzero(stems.trunk_echoes):,} of them with trunk echoes.")
    notes.say("A stem shows only where at least three pulses hit it, so this is no count of the trees.")
    tree_id = loaded.columns["tree_id"][stems.row] if "tree_id" in loaded.columns else np.zeros(len(stems.x), int)
    return StemMap(stems, tree_id, cloud.crs, notes)


def _may_be_tree(cloud: Cloud, loaded: NormalisedCloud, notes: Notes) -> np.ndarray:
    building = loaded.columns["classification"] == BUILDING
    if building.any():
        notes.say(f"{building.sum():,} points of class 6 (building) belong to no tree.")
    usable = ~(loaded.noise | building)
    if not usable.any():
        raise FileError(cloud.path, "has only noise and building points", "check its classes and the terrain model")
    return usable


def _roofs(
    loaded: NormalisedCloud, usable: np.ndarray, settings: SegmentationSettings, notes: Notes, monitor: Monitor
) -> np.ndarray:
    def work(tile: Tile) -> np.ndarray:
        rows = tile.rows[usable[tile.rows]]
        if not len(rows):
            return rows
        points = _tree_points(loaded, rows)
        found = find_buildings(points, settings.min_height, settings.building_echo_ratio, monitor.check)
        return rows[found & tile.holds(points.x, points.y)]

    roofs = np.zeros(len(usable), bool)
    for rows in loaded.tiling.map(work, monitor):
        roofs[rows] = True
    notes.say(f"{roofs.sum():,} points lie on or under roofs by their echo ratio, and belong to no tree.")
    return roofs


def _spacing(loaded: NormalisedCloud, usable: np.ndarray) -> float:
    """One spacing for the whole cloud, so that all tiles share a lattice."""
    patches = [rows[usable[rows]] for rows in loaded.tiling.patches(_SPACING_PATCHES)]
    spacings = [point_spacing(loaded.xyz[rows, 0], loaded.xyz[rows, 1]) for rows in patches if len(rows)]
    return float(np.median(spacings)) if spacings else _SPARSE


def _tree_points(loaded: NormalisedCloud, rows: np.ndarray) -> TreePoints:
    def first_of(names: tuple[str, ...]) -> np.ndarray | None:
        columns = (loaded.columns[name][rows] for name in names if name in loaded.columns)
        return next((column.astype(float) for column in columns if np.any(column != column[0])), None)

    x, y, z = (axis[rows] for axis in loaded.xyz.T)
    return TreePoints(x, y, z, loaded.height[rows], first_of(_WIDTHS), first_of(_STRENGTHS), first_of(("gps_time",)))
