"""The ground that a survey covers, with or without trees, and the field in which a map carries it.

Only a column survives filters, merges and exports. So the cover is cut into square blocks, and each tree's row holds
one block as a line of text: mostly its own, and else one without trees nearby.
"""

from __future__ import annotations

import base64
import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import groups_of

if TYPE_CHECKING:
    from ..terrain.grid import Raster

CELL = 2.0
"""In metres. A block of such cells fits into a text field of a shapefile."""

# In cells.
_CELLS_ACROSS, _WIDEST_GAP = 32, 4
_BLOCK = CELL * _CELLS_ACROSS
_LINE = re.compile(r"block (-?\d{1,9}) (-?\d{1,9}) trees (\d{1,9}) (all|[A-Za-z0-9+/=]{8,240})")
_CARRIERS_TO_TRY, _TREES_TO_JUDGE, _LEAST_ON_COVER = 64, 5000, 0.8

Block = tuple[int, int]
"""Its column and row, counted from the origin of the CRS."""


@dataclass(frozen=True)
class SurveyCover:
    """`cells` has a square of booleans for each block, by column and row. `trees` were mapped in each block."""

    cells: Mapping[Block, np.ndarray]
    trees: Mapping[Block, int]

    def holds(self, xy: np.ndarray) -> np.ndarray:
        is_covered = np.zeros(len(xy), bool)
        column, row = (np.floor(np.nan_to_num(xy) / CELL).astype(np.int64) % _CELLS_ACROSS).T
        for block, places in _by_block(xy):
            if block in self.cells:
                is_covered[places] = self.cells[block][column[places], row[places]]
        return is_covered

    def centres(self) -> Iterable[np.ndarray]:
        """Of the covered cells, block by block."""
        for block, cells in self.cells.items():
            yield (np.argwhere(cells) + 0.5) * CELL + np.array(block) * _BLOCK

    @property
    def square_metres(self) -> float:
        return float(sum(cells.sum() for cells in self.cells.values()) * CELL**2)

    def share_of_trees(self, tops: np.ndarray) -> float:
        """How many of the mapped trees are still among these `tops`."""
        present = _count_by_block(tops)
        kept = sum(min(present.get(block, 0), count) for block, count in self.trees.items())
        return kept / sum(self.trees.values()) if any(self.trees.values()) else 1.0

    def suits(self, tops: np.ndarray) -> bool:
        """It does not follow a layer that was projected or moved."""
        sample = tops[:: len(tops) // _TREES_TO_JUDGE + 1]
        return bool(self.holds(sample).sum() >= _LEAST_ON_COVER * np.isfinite(sample).all(axis=1).sum())

    def rectangles(self) -> Iterator[tuple[float, float, float, float]]:
        """The west, south, east and north of pieces that make it up."""
        for (block_column, block_row), cells in self.cells.items():
            west, south = block_column * _BLOCK, block_row * _BLOCK
            if cells.all():
                yield west, south, west + _BLOCK, south + _BLOCK
                continue
            column, row = np.nonzero(np.diff(cells, axis=1, prepend=False, append=False))
            for east, first, end in zip(column[::2].tolist(), row[::2].tolist(), row[1::2].tolist()):
                yield west + east * CELL, south + first * CELL, west + (east + 1) * CELL, south + end * CELL

    def column(self, tops: np.ndarray) -> np.ndarray:
        """A line for each tree. In a survey with fewer trees than blocks, some open land finds no row."""
        # The provider imports this module before it knows that SciPy is there.
        from scipy.spatial import cKDTree

        lines = np.full(len(tops), "", object)
        is_needed = np.zeros(len(tops), bool)
        for block, rows in _by_block(tops):
            if block in self.cells:
                lines[rows] = self._line(block)
                is_needed[rows[0]] = True
        treeless = [block for block in self.cells if not self.trees.get(block)]
        spare = np.flatnonzero(~is_needed)
        if not treeless or not len(spare):
            return lines
        # Nearby rows carry the open land, so that it stays with a part that is cut out of the map.
        centres = (np.array(treeless) + 0.5) * _BLOCK
        ranks = list(range(1, min(_CARRIERS_TO_TRY, len(spare)) + 1))
        nearest = spare[cKDTree(tops[spare]).query(centres, ranks)[1]]
        anywhere = iter(spare.tolist())
        for block, rows in zip(treeless, nearest.tolist()):
            row = next((row for row in chain(rows, anywhere) if not is_needed[row]), None)
            if row is not None:
                lines[row] = self._line(block)
                is_needed[row] = True
        return lines

    def _line(self, block: Block) -> str:
        cells = self.cells[block]
        packed = base64.b64encode(zlib.compress(np.packbits(cells).tobytes())).decode()
        return f"block {block[0]} {block[1]} trees {self.trees.get(block, 0)} {'all' if cells.all() else packed}"


def cover_of(
    canopy_height: Iterable[Raster], tops: np.ndarray, within: Callable[[np.ndarray, np.ndarray], np.ndarray] | None
) -> SurveyCover:
    """A cell is covered if the canopy model has a value at its centre, and that lies `within` the area to map."""
    cells: dict[Block, np.ndarray] = {}
    for raster in canopy_height:
        xy = _covered_centres(raster)
        xy = xy[within(xy[:, 0], xy[:, 1])] if within else xy
        column, row = (np.floor(xy / CELL).astype(np.int64) % _CELLS_ACROSS).T
        for block, places in _by_block(xy):
            square = cells.setdefault(block, np.zeros((_CELLS_ACROSS, _CELLS_ACROSS), bool))
            square[column[places], row[places]] = True
    return SurveyCover(cells, _count_by_block(tops))


def read_cover(lines: Iterable[str]) -> SurveyCover | None:
    """From the different lines of a table. None if there are none, or if one is damaged."""
    cells: dict[Block, np.ndarray] = {}
    trees: dict[Block, int] = {}
    for line in filter(None, map(str.strip, lines)):
        found = _LINE.fullmatch(line)
        square = _unpacked(found[4]) if found else None
        if not found or square is None:
            return None
        block = int(found[1]), int(found[2])
        # A merged map has several lines for the blocks that its parts share.
        cells[block] = square | cells.get(block, False)
        trees[block] = max(int(found[3]), trees.get(block, 0))
    return SurveyCover(cells, trees) if cells else None


def _unpacked(text: str) -> np.ndarray | None:
    if text == "all":
        return np.ones((_CELLS_ACROSS, _CELLS_ACROSS), bool)
    with suppress(ValueError, zlib.error):
        bits = np.unpackbits(np.frombuffer(zlib.decompress(base64.b64decode(text)), np.uint8))
        return bits.reshape(_CELLS_ACROSS, _CELLS_ACROSS).astype(bool)
    return None


def _covered_centres(raster: Raster) -> np.ndarray:
    grid = raster.grid
    centres, places = [], []
    for first, count in ((grid.first_column, grid.shape[1]), (grid.first_row, grid.shape[0])):
        along = (np.arange(first * grid.cell // CELL, (first + count) * grid.cell // CELL + 1) + 0.5) * CELL
        place = np.floor(along / grid.cell + 1e-6).astype(np.int64) - first
        is_on_grid = (place >= 0) & (place < count)
        centres.append(along[is_on_grid])
        places.append(place[is_on_grid])
    row, column = np.nonzero(_without_gaps(np.isfinite(raster.values[np.ix_(places[1], places[0])])))
    return np.c_[centres[0][column], centres[1][row]]


def _without_gaps(has_points: np.ndarray) -> np.ndarray:
    """A morphological closing. Wet ground, and ground from which the trees were deleted, gives few points."""
    if not has_points.any():
        return has_points
    window = (_WIDEST_GAP + 1, _WIDEST_GAP + 1)
    grown = sliding_window_view(np.pad(has_points, _WIDEST_GAP), window).any(axis=(2, 3))
    return sliding_window_view(grown, window).all(axis=(2, 3))


def _by_block(xy: np.ndarray) -> Iterable[tuple[Block, np.ndarray]]:
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    blocks = np.floor(xy[placed] / _BLOCK).astype(np.int64)
    for _, places in groups_of(blocks[:, 0] * 2**32 + blocks[:, 1]):
        column, row = blocks[places[0]].tolist()
        yield (column, row), placed[places]


def _count_by_block(xy: np.ndarray) -> dict[Block, int]:
    return {block: len(rows) for block, rows in _by_block(xy)}
