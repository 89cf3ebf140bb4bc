"""Deals given trees out to tiles, each of which holds its trees whole."""

from __future__ import annotations

import numpy as np

from ...arrays import groups_of
from ...notes import Notes
from ..tiling.blocks import BLOCK, Window, block_keys, blocks_at, window_around
from ..tiling.tiles import Tile, Tiling
from .tree_list import TreeList

POINTS_IN_HAND = 10_000_000
# In metres: how far beyond a crown its features look for the forest floor.
_MARGIN = BLOCK / 2


def group_trees(trees: TreeList, tiling: Tiling, notes: Notes) -> dict[Tile, np.ndarray]:
    """The trees' rows for each of the survey's tiles, and then further tiles for those that no buffer holds."""
    placed = np.flatnonzero(np.isfinite(trees.anchor[:, 0]))
    corner = blocks_at(trees.anchor[placed]) // tiling.side * tiling.side
    west_south, east_north = corner * BLOCK - _MARGIN, (corner + tiling.side) * BLOCK + _MARGIN
    key = block_keys(*corner.T)
    tiles = {int(block_keys(tile.own.west, tile.own.south)): tile for tile in tiling.tiles}
    fits = ((trees.low[placed] >= west_south) & (trees.high[placed] < east_north)).all(axis=1)
    fits &= np.isin(key, list(tiles))
    usual = _split(placed, key, fits)
    groups = {tile: usual.get(name, placed[:0]) for name, tile in tiles.items()}
    too_wide = 0
    for together in _split(placed, key, ~fits).values():
        is_light = tiling.count_in(_around(trees, together)) <= POINTS_IN_HAND
        for rows in [together] if is_light else together[:, None]:
            notes.check()
            window = _around(trees, rows)
            count = tiling.count_in(window)
            too_wide += count > POINTS_IN_HAND
            if 0 < count <= POINTS_IN_HAND:
                # It owns no block, or its points would be counted twice.
                tile = tiling.tile(Window(0, 0, 0, 0), window)
                groups[tile] = np.sort(np.r_[groups.get(tile, placed[:0]), rows])
    if too_wide:
        notes.warn(
            f"{too_wide:,} trees spread over more than {POINTS_IN_HAND:,} points, so their features are empty.",
            code="trees_too_wide",
        )
    return groups


def _split(rows: np.ndarray, key: np.ndarray, chosen: np.ndarray) -> dict[int, np.ndarray]:
    rows = rows[chosen]
    return {name: rows[places] for name, places in groups_of(key[chosen])}


def _around(trees: TreeList, rows: np.ndarray) -> Window:
    return window_around(trees.low[rows].min(axis=0) - _MARGIN, trees.high[rows].max(axis=0) + _MARGIN)
