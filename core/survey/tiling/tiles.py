"""Square tiles with buffers, on a lattice that depends neither on the survey's files nor on the number of workers."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from ...monitor import Monitor
from ..engine.progress import Step
from .blocks import Part, Window, block_keys, blocks_at, places_of
from .clouds import CloudSurvey
from .first_read import FirstRead, read_piece

# In blocks. Tiles are smaller where a survey is so dense that one would hold too many points.
_SIDES = (8, 4, 2, 1)
MOST_POINTS_IN_A_TILE = 5_000_000
# What a point takes at most, in the stages that a tile goes through.
_BYTES_OF_A_POINT = 400


@dataclass(frozen=True)
class Tile:
    """The results are for its `own` blocks. The `window` adds their buffer, and `parts` hold all of its points."""

    own: Window
    window: Window
    parts: tuple[Part, ...]


class Tiling:
    """Reads each file once. Each of the `parts` has what the stages' readers found in its piece."""

    def __init__(self, survey: CloudSurvey, first_read: FirstRead, monitor: Monitor) -> None:
        self.survey = survey
        results = survey.map_pieces("Reading", partial(read_piece, first_read), monitor)
        self.parts = {
            piece: Part(zlib.crc32(os.fsencode(piece.source.path)), result) for piece, result in results.items()
        }
        if first_read.is_sorted:
            self._list_blocks()

    def _list_blocks(self) -> None:
        self._parts = list(self.parts.values())
        summary = ("blocks", "counts", "bounds", "class_counts", "channels", "filled")
        found = [part.stored.read(summary) for part in self._parts]
        blocks = np.concatenate([one["blocks"] for one in found])
        if self.survey.area and not len(blocks):
            raise self.survey.area.elsewhere(self.survey.path.name)
        order = np.argsort(blocks, kind="stable")
        self._blocks = blocks[order]
        self._counts = np.concatenate([one["counts"] for one in found])[order]
        self._part_of = np.repeat(np.arange(len(found)), [len(one["blocks"]) for one in found])[order]
        self.count = int(self._counts.sum())
        self.low = np.min([one["bounds"][0] for one in found], axis=0)
        self.high = np.max([one["bounds"][1] for one in found], axis=0)
        self.class_counts = np.sum([one["class_counts"] for one in found], axis=0, dtype=np.int64)
        self.channels = sorted({channel for one in found for channel in one["channels"]})
        self.filled = {name for one in found for name in one["filled"]}

    @cached_property
    def side(self) -> int:
        most = {side: self._most_points(side) for side in _SIDES}
        limit = max(MOST_POINTS_IN_A_TILE, 1.3 * most[_SIDES[-1]])
        return next(side for side in _SIDES if most[side] <= limit)

    @cached_property
    def tiles(self) -> list[Tile]:
        """From south to north, column by column."""
        corners = self._tile_counts(self.side)[0].tolist()
        return [self.tile(Window.square(west, south, self.side)) for west, south in corners]

    def tile(self, own: Window, window: Window | None = None) -> Tile:
        """By default with a buffer of one block."""
        window = window or own.grown()
        places = np.unique(self._part_of[self._rows_in(window)])
        return Tile(own, window, tuple(self._parts[place] for place in places))

    def step(self, title: str, tiles: Sequence[Tile]) -> Step:
        sizes = [self.count_in(tile.window) for tile in tiles]
        return Step(title, "tiles", sizes, _BYTES_OF_A_POINT * max(sizes))

    def count_in(self, window: Window) -> int:
        return int(self._counts[self._rows_in(window)].sum())

    def covers(self, xy: np.ndarray) -> np.ndarray:
        """Whether there are points in the block of each place."""
        return np.isin(block_keys(*blocks_at(np.nan_to_num(xy)).T), self._blocks)

    def block_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks that hold points, and how many."""
        blocks, place = np.unique(self._blocks, return_inverse=True)
        return blocks, np.bincount(place, self._counts)

    def _tile_counts(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The south-western block of each tile of this side that holds points, and how many it holds."""
        keys = block_keys(*(place // side * side for place in places_of(self._blocks)))
        keys, tile = np.unique(keys, return_inverse=True)
        return np.column_stack(places_of(keys)), np.bincount(tile, self._counts)

    def _most_points(self, side: int) -> int:
        corners, counts = self._tile_counts(side)
        fullest = corners[np.argsort(-counts, kind="stable")[:10]].tolist()
        return max(self.count_in(Window.square(west, south, side).grown()) for west, south in fullest)

    def _rows_in(self, window: Window) -> np.ndarray:
        corners = [block_keys(window.west, window.south), block_keys(window.east - 1, window.north)]
        first, end = np.searchsorted(self._blocks, corners)
        return first + np.flatnonzero(window.has(self._blocks[first:end]))
