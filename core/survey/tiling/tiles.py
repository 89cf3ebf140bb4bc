"""Square tiles with buffers, on a lattice that depends neither on the survey's files nor on the number of workers."""

from __future__ import annotations

import os
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import numpy as np

from ...monitor import Monitor
from ..engine.progress import Step
from .blocks import (
    ColumnReader,
    Part,
    Window,
    WindowPoints,
    block_keys,
    blocks_at,
    places_of,
    read_points,
    sort_into_blocks,
)
from .clouds import CloudSurvey

Result = TypeVar("Result")

# In blocks. Tiles are smaller where a survey is so dense that one would hold too many points.
_SIDES = (8, 4, 2, 1)
MOST_POINTS_IN_A_TILE = 5_000_000
POINTS_IN_HAND = 10_000_000


@dataclass(frozen=True)
class Tile:
    """`parts` hold all points of the tile and its buffer."""

    own: Window
    parts: tuple[Part, ...]

    @property
    def buffered(self) -> Window:
        return self.own.grown()

    def read(self, *names: str) -> WindowPoints:
        return read_points(self.parts, self.buffered, names)


class Tiling:
    """Reads each file once. `tiles` run from south to north, column by column."""

    def __init__(self, survey: CloudSurvey, read_columns: ColumnReader, monitor: Monitor) -> None:
        self.survey, self.engine = survey, survey.engine
        results = survey.map_pieces("Reading", partial(sort_into_blocks, read_columns), monitor)
        self.parts = {
            piece: Part(zlib.crc32(os.fsencode(piece.source.path)), result) for piece, result in results.items()
        }
        self._parts = list(self.parts.values())
        summary = ("blocks", "counts", "bounds", "marked_noise", "echoes", "filled")
        found = [result.read(summary) for result in results.values()]
        blocks, counts, bounds = (
            np.concatenate([one[name] for one in found]) for name in ("blocks", "counts", "bounds")
        )
        order = np.argsort(blocks, kind="stable")
        self._blocks, self._counts = blocks[order], counts[order]
        self._part_of = np.repeat(np.arange(len(found)), [len(one["blocks"]) for one in found])[order]
        self.low, self.high = bounds.min(axis=0), bounds.max(axis=0)
        self.marked_noise = sum(one["marked_noise"] for one in found)
        self.echoes = np.sum([one["echoes"] for one in found], axis=0)
        self.filled = {name for one in found for name in one["filled"]}
        most = {side: self._most_points(side) for side in _SIDES}
        self.side = next(side for side in _SIDES if most[side] <= max(MOST_POINTS_IN_A_TILE, 1.3 * most[_SIDES[-1]]))
        self._corners = self.tile_counts(self.side)[0]
        windows = [self.window_at(*corner) for corner in self._corners.tolist()]
        self.tiles = [Tile(window, self.parts_in(window.grown())) for window in windows]
        self._sizes = [self.count_in(tile.buffered) for tile in self.tiles]

    def step(self, title: str, sizes: Sequence[float] | None = None) -> Step:
        """By default with a job for each tile."""
        fitting = max(POINTS_IN_HAND // max(self._sizes), 1)
        return Step(title, "tiles", self._sizes if sizes is None else sizes, fitting)

    def window_at(self, west: int, south: int) -> Window:
        return Window(west, south, west + self.side, south + self.side)

    def parts_in(self, window: Window) -> tuple[Part, ...]:
        return tuple(self._parts[place] for place in np.unique(self._part_of[self._rows_in(window)]))

    def count_in(self, window: Window) -> int:
        return int(self._counts[self._rows_in(window)].sum())

    def covers(self, xy: np.ndarray) -> np.ndarray:
        """Whether there are points in the block of each place."""
        return np.isin(block_keys(*blocks_at(np.nan_to_num(xy)).T), self._blocks)

    def block_counts(self) -> tuple[np.ndarray, np.ndarray]:
        """The blocks that hold points, and how many."""
        blocks, place = np.unique(self._blocks, return_inverse=True)
        return blocks, np.bincount(place, self._counts)

    def touching(self, window: Window, results: Sequence[Result]) -> tuple[Result, ...]:
        """Of one result for each tile, those of the tiles that reach into a window."""
        first, end = np.searchsorted(self._corners[:, 0], [window.west - self.side + 1, window.east])
        south = self._corners[first:end, 1]
        inside = np.flatnonzero((south > window.south - self.side) & (south < window.north))
        return tuple(results[place] for place in (first + inside).tolist())

    def tile_counts(self, side: int) -> tuple[np.ndarray, np.ndarray]:
        """The south-western block of each tile of this side that holds points, and how many it holds."""
        keys = block_keys(*(place // side * side for place in places_of(self._blocks)))
        keys, tile = np.unique(keys, return_inverse=True)
        return np.column_stack(places_of(keys)), np.bincount(tile, self._counts)

    def _most_points(self, side: int) -> int:
        corners, counts = self.tile_counts(side)
        fullest = corners[np.argsort(-counts, kind="stable")[:10]].tolist()
        return max(self.count_in(Window(west, south, west + side, south + side).grown()) for west, south in fullest)

    def _rows_in(self, window: Window) -> np.ndarray:
        corners = [block_keys(window.west, window.south), block_keys(window.east - 1, window.north)]
        first, end = np.searchsorted(self._blocks, corners)
        return first + np.flatnonzero(window.has(self._blocks[first:end]))
