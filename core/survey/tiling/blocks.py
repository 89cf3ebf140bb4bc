"""Points on disk by 32 m block, so that any window can be read without the rest.

Within a block, points are ordered by position. So a window is the same array however the survey was cut into files.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import run_starts
from ...formats.classes import OVERLAP, is_marked_noise
from ...terrain.grid import Raster
from ..engine.stored import Stored

BLOCK = 32.0
"""In metres: wider than a crown and the neighbours that shape it."""

# Whole steps remove the last digits, in which files with different offsets disagree.
_STEPS_PER_METRE, _Z_STEPS_PER_METRE = 1_000_000, 100_000
_STEPS_PER_BLOCK = int(BLOCK) * _STEPS_PER_METRE
_FARTHEST, _HIGHEST = 1e10, 21_000.0
_POSITION_BITS = 52


@dataclass(frozen=True)
class Window:
    """In blocks; `east` and `north` are just outside."""

    west: int
    south: int
    east: int
    north: int

    @classmethod
    def square(cls, west: int, south: int, side: int) -> Window:
        return cls(west, south, west + side, south + side)

    def grown(self, blocks: int = 1) -> Window:
        return Window(self.west - blocks, self.south - blocks, self.east + blocks, self.north + blocks)

    def has(self, blocks: np.ndarray) -> np.ndarray:
        column, row = places_of(blocks)
        return (column >= self.west) & (column < self.east) & (row >= self.south) & (row < self.north)

    def holds(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return (x >= self.west * BLOCK) & (x < self.east * BLOCK) & (y >= self.south * BLOCK) & (y < self.north * BLOCK)

    def cells_of(self, raster: Raster) -> Raster:
        """For a square window."""
        return raster.within(self.west * BLOCK, self.south * BLOCK, (self.east - self.west) * BLOCK)


@dataclass(frozen=True)
class Part:
    """A piece of a file, sorted into blocks. The `file`'s number does not depend on which others there are."""

    file: int
    stored: Stored


@dataclass(frozen=True)
class WindowPoints:
    """Block by block, with `counts` points in each. A point that several files hold is here once.

    `same_as` gives the row here of each point in the parts, of which there were `part_counts`, and `piece_rows` each
    one's row in its piece, if that was stored.
    """

    xyz: np.ndarray
    columns: dict[str, np.ndarray]
    blocks: np.ndarray
    counts: np.ndarray
    same_as: np.ndarray
    part_counts: np.ndarray
    piece_rows: np.ndarray | None


def block_keys(column: Any, row: Any) -> Any:
    """They ascend column by column."""
    return (np.asarray(column, np.int64) << 32) + row + 2**31


def blocks_at(xy: np.ndarray) -> np.ndarray:
    """The column and row of each place's block."""
    return np.floor(np.clip(xy, -_FARTHEST, _FARTHEST) / BLOCK).astype(np.int64)


def window_around(low: np.ndarray, high: np.ndarray) -> Window:
    """From two corners in metres."""
    return Window(*blocks_at(low).tolist(), *(blocks_at(high) + 1).tolist())


def places_of(blocks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return blocks >> 32, (blocks & (2**32 - 1)) - 2**31


def sort_into_blocks(xyz: np.ndarray, columns: Mapping[str, np.ndarray]) -> dict[str, Any]:
    """Points with their columns, in the form that `read_points` wants stored."""
    east, north = (_in_steps(axis, _FARTHEST, _STEPS_PER_METRE) for axis in xyz.T[:2])
    column, row = east // _STEPS_PER_BLOCK, north // _STEPS_PER_BLOCK
    columns = {
        "x": (east - column * _STEPS_PER_BLOCK).astype(np.int32),
        "y": (north - row * _STEPS_PER_BLOCK).astype(np.int32),
        "z": _in_steps(xyz[:, 2], _HIGHEST, _Z_STEPS_PER_METRE).astype(np.int32),
        **columns,
    }
    blocks, rank = _ranked(column, row)
    order = _by_position(rank, _positions(columns), "quicksort")
    ordered = {name: values.take(order, 0) for name, values in columns.items()}
    return ordered | {"columns": list(columns), "blocks": blocks, "counts": np.bincount(rank)}


def read_points(parts: Sequence[Part], window: Window) -> WindowPoints:
    """The column `part` is each point's place in `parts`. Where there is an `id`, the same point has the same id."""
    found = [_read_blocks(part.stored, window) for part in parts]
    part_counts = np.array([len(one["x"]) for one in found])
    columns = {name: np.concatenate([one.pop(name) for one in found]) for name in list(found[0])}
    blocks, rank = np.unique(columns.pop("blocks"), return_inverse=True)
    rank = np.repeat(rank, columns.pop("counts"))
    columns["part"] = np.repeat(np.arange(len(parts), dtype=np.min_scalar_type(len(parts))), part_counts)
    piece_rows, same_as = columns.get("row"), np.arange(len(rank), dtype=np.uint32)
    if len(parts) > 1:
        order, same_as = _merged(parts, rank, columns)
        rank = rank[order]
        for name in columns:
            columns[name] = columns[name].take(order, 0)
    counts = np.bincount(rank, minlength=len(blocks))
    xyz = np.empty((len(rank), 3), order="F")
    for axis, (name, place) in enumerate(zip("xy", places_of(blocks))):
        steps = np.repeat(place * _STEPS_PER_BLOCK, counts) + columns.pop(name)
        np.divide(steps, _STEPS_PER_METRE, xyz[:, axis])
    np.divide(columns.pop("z"), _Z_STEPS_PER_METRE, xyz[:, 2])
    return WindowPoints(xyz, columns, blocks, counts, same_as, part_counts, piece_rows)


def _in_steps(metres: np.ndarray, limit: float, steps_per_metre: int) -> np.ndarray:
    return np.rint(np.clip(metres, -limit, limit) * steps_per_metre).astype(np.int64)


def _read_blocks(stored: Stored, window: Window) -> dict[str, np.ndarray]:
    """The columns within the window, and its `blocks` with their `counts`."""
    names, blocks, counts = stored.read(("columns", "blocks", "counts")).values()
    inside = window.has(blocks)
    edges = np.flatnonzero(np.diff(np.r_[False, inside, False]))
    spans = np.r_[0, np.cumsum(counts)][edges].reshape(-1, 2)
    return stored.read(names, spans) | {"blocks": blocks[inside], "counts": counts[inside]}


def _merged(
    parts: Sequence[Part], rank: np.ndarray, columns: Mapping[str, np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """The rows of the distinct points in their order, and each row's place among those."""
    position = _positions(columns)
    # Each part is in order already, and a stable sort only merges them.
    order = _by_position(rank, position, "stable")
    original = np.arange(len(order))
    if len({part.file for part in parts}) > 1:
        tree = columns["id"][order] if "id" in columns else None
        file = np.array([part.file for part in parts], np.uint32)[columns["part"][order]]
        is_new = run_starts(position[order], rank[order])
        original = _originals(is_new, file, tree, columns["classification"][order])
    kept = original == np.arange(len(order))
    same_as = np.empty(len(order), np.uint32)
    same_as[order] = (np.cumsum(kept) - 1)[original]
    return order[kept], same_as


def _ranked(column: np.ndarray, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The blocks that hold points, and each point's place among them."""
    if not len(row) or (int(np.ptp(column)) + 1) * (int(np.ptp(row)) + 1) > 10 * len(row):
        return np.unique(block_keys(column, row), return_inverse=True)
    # Counting is faster than sorting.
    west, south, rows = int(column.min()), int(row.min()), int(np.ptp(row)) + 1
    cell = (column - west) * rows + (row - south)
    filled = np.bincount(cell) > 0
    east_of, north_of = np.divmod(np.flatnonzero(filled), rows)
    return block_keys(east_of + west, north_of + south), (np.cumsum(filled, dtype=np.int64) - 1)[cell]


def _positions(columns: Mapping[str, np.ndarray]) -> np.ndarray:
    """Equal for points of a block that lie in the same millimetre."""
    x, y, z = ((columns[name] >> bits).astype(np.int64) for name, bits in (("x", 10), ("y", 10), ("z", 6)))
    return x << 37 | y << 22 | z & (2**22 - 1)


def _by_position(rank: np.ndarray, position: np.ndarray, kind: Any) -> np.ndarray:
    if rank.max(initial=0) < 2 ** (63 - _POSITION_BITS):
        return np.argsort(rank.astype(np.int64, copy=False) << _POSITION_BITS | position, kind=kind)
    return np.lexsort((position, rank))


def _originals(new_position: np.ndarray, file: np.ndarray, tree: np.ndarray | None, classes: np.ndarray) -> np.ndarray:
    """Each point's own row, or its row in the file that stands for all that hold it."""
    original, rows = np.arange(len(file)), np.flatnonzero(~new_position | ~np.roll(new_position, -1))
    keys = (np.cumsum(new_position)[rows], *(() if tree is None else (tree[rows],)))
    # A buffer is often withheld, or classed as overlap.
    order = np.lexsort((2 * is_marked_noise(classes[rows]) + (classes[rows] == OVERLAP), *keys[::-1]))
    rows = rows[order]
    starts = run_starts(*(key[order] for key in keys))
    first = rows[starts][np.cumsum(starts) - 1]
    original[rows] = np.where(file[rows] == file[first], rows, first)
    return original
