"""The jobs of the segmentation, each on one tile. A tree belongs to the tile that holds its top."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..arrays import take_rows
from ..crowns.buildings import find_buildings
from ..crowns.canopy import TreePoints, cell_for
from ..crowns.flat_faces import trees_with_flat_faces
from ..crowns.outlines import ring_areas
from ..crowns.segment import label_points, segment_tile
from ..crowns.settings import SegmentationMethod, SegmentationSettings
from ..crowns.stems import find_stems
from ..formats.classes import is_in
from .engine.spill import raster_values
from .engine.stored import Stored
from .engine.tasks import Task
from .height_jobs import IS_GROUND
from .tiling.blocks import Part, Window, WindowPoints, read_blocks, read_layer, read_points
from .tiling.copies import for_pieces
from .tiling.tiles import Tile

WIDTHS = ("echo_width", "Pulse width")
STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
# In metres; under the lowest tree point that can be chosen.
_HIGHEST_GROUND = np.float32(0.19)


@dataclass(frozen=True)
class Surroundings:
    """A window's points, with what the tiles that own them have found so far.

    The classes that are `left_out` belong to no tree. Where the survey `is_stepped`, heights stand in for z.
    """

    window: Window
    parts: tuple[Part, ...]
    heights: tuple[Stored, ...]
    left_out: tuple[int, ...]
    is_stepped: bool
    roofs: tuple[Stored, ...] = ()

    def read(self, names: Sequence[str] = ()) -> tuple[WindowPoints, np.ndarray, TreePoints]:
        """All points, with their `marks`; the rows of those that show the trees and the ground between; and those."""
        points = read_points(self.parts, self.window, ("classification", *names))
        points.columns["marks"] = read_layer(self.heights, self.window, "marks")
        ruled_out = read_layer(self.heights, self.window, "noise") | is_in(
            points.columns["classification"], self.left_out
        )
        rows = np.flatnonzero(~(ruled_out | read_layer(self.roofs, self.window, "roof") if self.roofs else ruled_out))

        def first_of(wanted: tuple[str, ...]) -> np.ndarray | None:
            columns = (points.columns[name][rows] for name in wanted if name in points.columns)
            return next((column.astype(float) for column in columns if np.any(column != column[:1])), None)

        x, y, z = (axis[rows] for axis in points.xyz.T)
        height = read_layer(self.heights, self.window, "height")[rows]
        # A smooth terrain passes under the ground points of a ledge, which are no tree for that.
        height = np.where(points.columns["marks"][rows] & IS_GROUND, np.minimum(height, _HIGHEST_GROUND), height)
        z = height.astype(float) if self.is_stepped else z
        usable = TreePoints(x, y, z, height, first_of(WIDTHS), first_of(STRENGTHS), first_of(("gps_time",)))
        return points, rows, usable


def find_roofs(min_height: float, echo_ratio: float, job: Surroundings, task: Task) -> dict[str, Any]:
    points, rows, usable = job.read()
    roof = np.zeros(len(points.xyz), bool)
    if len(rows):
        roof[rows] = find_buildings(usable, min_height, echo_ratio, task.check)
    layer = points.layer(job.window.grown(-1), roof=roof)
    return {**layer, "found": np.count_nonzero(layer["roof"])}


def find_trees(
    names: Sequence[str], cell: float, spacing: float, settings: SegmentationSettings, job: Surroundings, task: Task
) -> dict[str, Any]:
    """The layer `label` numbers the tile's own trees from 1, in its buffer too, and is negative at their tops."""
    points, rows, usable = job.read(names)
    own, label = job.window.grown(-1), np.zeros(len(points.xyz), np.int32)
    marks = points.columns["marks"]
    points = replace(points, xyz=points.xyz[:0].copy(), columns={})
    if not len(rows):
        return {**points.layer(job.window, label=label), "trees": 0, "corners": 0}
    segments = segment_tile(usable, cell, spacing, settings, task.check)
    owned = own.holds(usable.x[segments.top], usable.y[segments.top]) & (np.arange(len(segments.top)) > 0)
    number, top = np.cumsum(owned) * owned, segments.top[owned]
    label[rows] = number[segments.tree]
    label[rows[top]] *= -1
    rings = take_rows(replace(segments.outlines, tree=number[segments.outlines.tree]), owned[segments.outlines.tree])
    canopy = own.cells_of(segments.canopy_height)
    return {
        **points.layer(job.window, label=label.astype(np.int16 if len(top) < 2**15 else np.int32)),
        **raster_values(canopy),
        "covered": np.count_nonzero(np.isfinite(canopy.values)) * cell**2,
        "marks_at_top": marks[rows[top]],
        "is_roof": trees_with_flat_faces(usable, segments.tree, spacing)[owned],
        "trees": len(top),
        "corners": len(rings.tree),
        "top": np.c_[usable.x[top], usable.y[top], usable.z[top]],
        "height": usable.height[top],
        "crown_area": ring_areas(rings, len(top) + 1)[1:],
        "corner_tree": rings.tree.astype(np.uint32),
        "corner_xy": rings.xy,
    }


def number_points(job: tuple[Tile, Stored, tuple[tuple[Stored, int], ...]], task: Task) -> dict[str, Any]:
    """From a tile, its heights, and the trees of the tiles around with the number of trees that precede each."""
    tile, heights, claims = job
    points = read_points(tile.parts, tile.own)
    tree_id = np.zeros(len(points.xyz), np.uint32)
    for trees, before in claims:
        found = read_blocks(trees, tile.own, ["label"])
        rows, label = points.rows_in(found["blocks"]), found["label"]
        # Should two tiles disagree about a point, the first keeps it, unless it is the second's top.
        taken = np.flatnonzero((label < 0) | ((label > 0) & (tree_id[rows] == 0)))
        tree_id[rows[taken]] = np.abs(label[taken]).astype(np.uint32) + np.uint32(before)
    ids, counts = np.unique(tree_id, return_counts=True)
    values = for_pieces(tile, points, HeightAboveGround=heights["height"], tree_id=tree_id)
    return values | {"ids": ids, "point_counts": counts}


def find_tile_stems(names: Sequence[str], spacing: float, job: Surroundings, task: Task) -> dict[str, Any]:
    points, rows, usable = job.read(names)
    if not len(rows):
        return {}
    settings = SegmentationSettings(SegmentationMethod.CANOPY_MODEL)
    stems = find_stems(usable, label_points(usable, cell_for(spacing), spacing, settings, task.check)[0])
    stems = take_rows(stems, job.window.grown(-1).holds(usable.x[stems.row], usable.y[stems.row]))
    top = rows[stems.row]
    tree_id = points.columns["tree_id"][top] if "tree_id" in names else np.zeros(len(top), np.int64)
    return {
        **vars(stems),
        "row": points.columns["row"][top],
        "part": points.columns["part"][top],
        "tree_id": tree_id,
        "stems": len(top),
    }
