"""Cuts points into square tiles with buffers, on a lattice that does not depend on the file."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from ..arrays import run_starts
from ..monitor import Monitor
from .threads import map_in_order

Result = TypeVar("Result")

BUFFER = 32.0
"""In metres: wider than a crown and the neighbours that shape it."""
_BUFFERS_PER_TILE = 8
TILE_SIZE = BUFFER * _BUFFERS_PER_TILE


@dataclass(frozen=True)
class Tile:
    """`rows` are its points, buffer included."""

    west: float
    south: float
    rows: np.ndarray

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (x >= self.west) & (x < self.west + TILE_SIZE) & (y >= self.south) & (y < self.south + TILE_SIZE)


class Tiling:
    def __init__(self, x: np.ndarray, y: np.ndarray) -> None:
        column, row = np.floor(x / BUFFER).astype(np.int64), np.floor(y / BUFFER).astype(np.int64)
        self._first = int(column.min()), int(row.min())
        self._rows_per_column = int(row.max()) - self._first[1] + 1
        block = (column - self._first[0]) * self._rows_per_column + (row - self._first[1])
        # Short integers are sorted by radix, many times faster.
        self._order = np.argsort(block.astype(np.min_scalar_type(block.max())), kind="stable")
        block = block[self._order]
        starts = np.flatnonzero(run_starts(block))
        self._blocks, self._starts = block[starts], np.r_[starts, len(block)]
        places = np.column_stack(np.divmod(self._blocks, self._rows_per_column)) + self._first
        self._tiles = np.unique(places // _BUFFERS_PER_TILE, axis=0) * _BUFFERS_PER_TILE

    def __iter__(self) -> Iterator[Tile]:
        for column, row in self._tiles.tolist():
            yield Tile(column * BUFFER, row * BUFFER, self._rows_in(column - 1, row - 1, _BUFFERS_PER_TILE + 2))

    def patches(self, count: int) -> list[np.ndarray]:
        """The points of a few small squares, each around a point, taken evenly from all points."""
        blocks = np.searchsorted(self._starts, (np.arange(count) + 0.5) / count * len(self._order), side="right") - 1
        corners = np.column_stack(np.divmod(self._blocks[blocks], self._rows_per_column)) + self._first
        return [self._rows_in(column, row, 2) for column, row in (corners // 2 * 2).tolist()]

    def map(self, work: Callable[[Tile], Result], monitor: Monitor) -> Iterator[Result]:
        for done, result in enumerate(map_in_order(work, self), 1):
            yield result
            monitor.advance(done / len(self._tiles))

    def _rows_in(self, column: int, row: int, side: int) -> np.ndarray:
        ends = np.clip(np.array([0, side]) + row - self._first[1], 0, self._rows_per_column)
        columns = np.arange(side) + column - self._first[0]
        spans = self._starts[np.searchsorted(self._blocks, columns[:, None] * self._rows_per_column + ends)]
        return np.concatenate([self._order[low:high] for low, high in spans])
