"""Deals a survey's trees out to jobs, each of which reads one window of points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import groups_of
from ...notes import Notes
from ..tiling.blocks import BLOCK, Window, block_keys, blocks_at, window_around
from ..tiling.tiles import POINTS_IN_HAND, Tiling
from .tree_list import TreeList

# In metres: how far beyond a crown its features look for the forest floor.
_MARGIN = BLOCK / 2


@dataclass(frozen=True)
class TreeGroup:
    """`rows` are the trees' places in the list. `own` is the tile, unless they reach too far beyond one."""

    rows: np.ndarray
    window: Window
    own: Window | None


def group_trees(trees: TreeList, tiling: Tiling, notes: Notes) -> list[TreeGroup]:
    """A group for each tile, even without trees, and more for the trees that its buffer does not hold."""
    placed = np.flatnonzero(np.isfinite(trees.anchor[:, 0]))
    corner = blocks_at(trees.anchor[placed]) // tiling.side * tiling.side
    west_south, east_north = corner * BLOCK - _MARGIN, (corner + tiling.side) * BLOCK + _MARGIN
    key, tiles = block_keys(*corner.T), {block_keys(tile.own.west, tile.own.south): tile for tile in tiling.tiles}
    fits = ((trees.low[placed] >= west_south) & (trees.high[placed] < east_north)).all(axis=1)
    fits &= np.isin(key, list(tiles))
    usual = _split(placed, key, fits)
    groups = [TreeGroup(usual.get(name, placed[:0]), tile.buffered, tile.own) for name, tile in tiles.items()]
    too_wide = 0
    for rows in _split(placed, key, ~fits).values():
        together = _around(trees, rows)
        alone = (_around(trees, one) for one in rows[:, None])
        for group in [together] if tiling.count_in(together.window) <= POINTS_IN_HAND else alone:
            notes.check()
            count = tiling.count_in(group.window)
            groups += [group] * (0 < count <= POINTS_IN_HAND)
            too_wide += count > POINTS_IN_HAND
    if too_wide:
        notes.warn(f"{too_wide:,} trees spread over more than {POINTS_IN_HAND:,} points, so their features are empty.")
    return groups


def _split(rows: np.ndarray, key: np.ndarray, chosen: np.ndarray) -> dict[int, np.ndarray]:
    rows = rows[chosen]
    return {name: rows[places] for name, places in groups_of(key[chosen])}


def _around(trees: TreeList, rows: np.ndarray) -> TreeGroup:
    low, high = trees.low[rows].min(axis=0) - _MARGIN, trees.high[rows].max(axis=0) + _MARGIN
    return TreeGroup(rows, window_around(low, high), None)
