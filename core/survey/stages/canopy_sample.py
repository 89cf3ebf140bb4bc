"""What all tiles must agree on before they look for trees: the points' spacing, and which classes hold none.

Both come from a few squares that go through the stage of heights beforehand.
"""

from __future__ import annotations

from collections import Counter, defaultdict
from collections.abc import Sequence
from functools import cache
from typing import Any

import numpy as np

from ...arrays import hash_to_unit
from ...crowns.canopy import SPARSE, point_spacing
from ...formats.classes import BUILDING, MAY_BE_VEGETATION, OF_CERTAIN_MEANING, STRUCTURES, is_in
from ...formats.cloud import Cloud, Points
from ...monitor import Monitor
from ...notes import Notes
from ...terrain.class_looks import RAISED, VEGETATION, Looks, Verdict, judge_classes, look_at_classes
from ..engine.stored import Stored
from ..tiling.blocks import Window, block_keys, blocks_at, places_of, read_points
from ..tiling.first_read import Columns, classes_of
from ..tiling.tiles import Tile, Tiling
from .height_notes import note_classes
from .heights import HeightStage
from .run import map_tiles
from .stage import LoadedTile, Stage

Corner = tuple[int, int]

# In blocks.
_SQUARE = 2
_SQUARES_FOR_SPACING, _SQUARES_FOR_A_CLASS = 9, 4
# Rounding to this ratio lets finished tiles stand when a file is added or repaired.
_SPACING_STEP = 1.03


class CanopySample:
    """`spacing` is in metres. The classes that are `left_out` belong to no tree, besides noise and ground."""

    def __init__(self, tiling: Tiling, heights: HeightStage, monitor: Monitor) -> None:
        self._kept, self._dropped = heights.kept, heights.dropped
        corners, unusual = drawn_squares(tiling), _squares_of_classes(tiling)
        tiles = tiles_around(tiling, [*corners, *(corner for own in unusual.values() for corner in own)])
        surely_out = tuple(sorted({BUILDING, *self._dropped} - set(self._kept)))
        results = map_tiles("Sampling", tiling, tiles, [heights, _Looking(corners, surely_out)], monitor)
        facts = [result.plain() for result in results]
        self.spacing = _usual([spacing for one in facts for spacing in one["spacings"]])
        # No raised point of these showed in their squares, so their number must decide.
        by_number = {code: Verdict(code not in STRUCTURES, "are few", sure=False) for code in unusual}
        verdicts = by_number | judge_classes(_survey_looks(facts, tiling.class_counts))
        self._verdicts = {code: one for code, one in verdicts.items() if code not in (*self._kept, *self._dropped)}
        judged_out = [code for code, verdict in self._verdicts.items() if not verdict.holds_trees]
        self.left_out = tuple(sorted({*surely_out, *judged_out}))

    def note(self, results: Sequence[Stored], notes: Notes) -> None:
        """From results that hold `raised_classes`."""
        raised = np.sum([result["raised_classes"] for result in results], axis=0, dtype=np.int64)
        note_classes(self._verdicts, raised, self._kept, self._dropped, notes)


def raised_classes(tile: LoadedTile) -> dict[str, Any]:
    is_raised = tile.is_own & (tile.found_heights().height > RAISED)
    return {"raised_classes": np.bincount(tile.points.columns["classification"][is_raised], minlength=256)}


def locate_classes(cloud: Cloud, points: Points) -> tuple[Columns, dict[str, Any]]:
    """A reader. It gives rows of a class of no certain meaning, a block, and the class's points in that."""
    classes = classes_of(points)
    rows = np.flatnonzero(~is_in(classes, OF_CERTAIN_MEANING))
    blocks = block_keys(*blocks_at(cloud.xyz(points[rows])[:, :2]).T) if len(rows) else rows
    found = [np.empty((0, 3), np.int64)]
    for code in np.flatnonzero(np.bincount(classes[rows])):
        own, counts = np.unique(blocks[classes[rows] == code], return_counts=True)
        found.append(np.c_[np.full(len(own), code, np.int64), own, counts])
    return {}, {"class_blocks": np.concatenate(found)}


def drawn_squares(tiling: Tiling) -> list[Corner]:
    """Draws by block, weighted by its distinct points, depend neither on the cut nor on other parts of the survey."""
    blocks, counts = tiling.block_counts()

    @cache
    def distinct_points(row: int) -> int:
        west, south = map(int, places_of(blocks[row]))
        own = Window.square(west, south, 1)
        tile = tiling.tile(own, own)
        is_one_file = len({part.file for part in tile.parts}) == 1
        return int(counts[row]) if is_one_file else len(read_points(tile.parts, own).xyz)

    corners = []
    for number in range(_SQUARES_FOR_SPACING):
        lots = _lots(blocks, number)
        best, winner = np.inf, 0
        # Overlapping files only swell a count, so no later block can beat a draw that is under its bound.
        for row in np.argsort(lots / counts).tolist():
            if lots[row] / counts[row] >= best:
                break
            best, winner = min((best, winner), (lots[row] / distinct_points(row), row))
        corners.append(_corner_of(blocks[winner]))
    return corners


def tiles_around(tiling: Tiling, corners: Sequence[Corner]) -> list[Tile]:
    """Squares in one tile share a job if that reads fewer points, so a small plot is read once."""
    side, groups = max(tiling.side // _SQUARE * _SQUARE, _SQUARE), defaultdict(list)
    for west, south in sorted(set(corners)):
        groups[west // side, south // side].append((west, south))
    windows = []
    for own in groups.values():
        apart = [Window.square(*corner, _SQUARE) for corner in own]
        together = Window(*np.min(own, axis=0).tolist(), *(np.max(own, axis=0) + _SQUARE).tolist())
        is_cheaper = tiling.count_in(together.grown()) < sum(tiling.count_in(square.grown()) for square in apart)
        windows += [together] if is_cheaper else apart
    # In the densest surveys a square is larger than a tile already.
    return [tiling.tile(own, own if tiling.side < _SQUARE else None) for own in windows]


class _Looking(Stage):
    def __init__(self, corners: Sequence[Corner], left_out: tuple[int, ...]) -> None:
        self._corners, self._left_out, self.work = corners, left_out, _look_at_tile

    def data_for(self, tile: Tile) -> tuple[list[Corner], tuple[int, ...]]:
        return [corner for corner in self._corners if tile.own.has(block_keys(*corner))], self._left_out


def _look_at_tile(tile: LoadedTile, data: tuple[list[Corner], tuple[int, ...]]) -> dict[str, Any]:
    corners, left_out = data
    xyz, classes, heights = tile.points.xyz, tile.points.columns["classification"], tile.found_heights()
    usable = ~heights.noise & ~is_in(classes, left_out)
    x, y = xyz[usable, 0], xyz[usable, 1]
    spacings = {}
    for corner in set(corners):
        inside = Window.square(*corner, _SQUARE).holds(x, y)
        spacings[corner] = point_spacing(x[inside], y[inside]) if inside.any() else np.nan
    return {
        "spacings": [spacings[corner] for corner in corners],
        "looks": look_at_classes(xyz, heights.height, classes, tile.is_own),
        "classes": np.bincount(classes[tile.is_own], minlength=256).tolist(),
    }


def _squares_of_classes(tiling: Tiling) -> dict[int, list[Corner]]:
    found = np.concatenate([part.stored["class_blocks"] for part in tiling.parts.values()])
    found = found[np.isin(found[:, 1], tiling.block_counts()[0])]
    squares = {}
    for code in np.unique(found[:, 0]).tolist():
        own = found[found[:, 0] == code]
        blocks, place = np.unique(own[:, 1], return_inverse=True)
        counts = np.bincount(place, own[:, 2])
        draws = (_lots(blocks, number) / counts for number in range(_SQUARES_FOR_A_CLASS))
        squares[code] = [_corner_of(blocks[draw.argmin()]) for draw in draws]
    return squares


def _lots(blocks: np.ndarray, number: int) -> np.ndarray:
    """The least of these over the blocks' weights falls on a block in proportion to its weight."""
    return -np.log(hash_to_unit(blocks * _SQUARES_FOR_SPACING + number))


def _corner_of(block: np.ndarray) -> Corner:
    west, south = places_of(block)
    return int(west) // _SQUARE * _SQUARE, int(south) // _SQUARE * _SQUARE


def _survey_looks(facts: Sequence[dict[str, Any]], class_counts: np.ndarray) -> dict[int, Looks]:
    """With the raised points scaled up to the whole survey, since the squares were drawn to hold the classes."""
    looks: dict[int, Looks] = defaultdict(Counter)
    for one in facts:
        for code, look in one["looks"].items():
            looks[int(code)].update(look)
    sampled = np.sum([one["classes"] for one in facts], axis=0, dtype=np.int64)
    for code, look in looks.items():
        codes = list(MAY_BE_VEGETATION) if code == VEGETATION else [code]
        look["points"] = round(look["points"] * class_counts[codes].sum() / max(sampled[codes].sum(), 1))
    return looks


def _usual(spacings: Sequence[float]) -> float:
    if not np.isfinite(spacings).any():
        return SPARSE
    return float(_SPACING_STEP ** np.rint(np.log(np.nanmedian(spacings)) / np.log(_SPACING_STEP)))
