"""Rasters on a lattice that every tile shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

# Working arrays of this length stay in the processor's cache.
_POINTS_AT_ONCE = 32_000


@dataclass(frozen=True)
class Grid:
    """Row 0 is in the south. Cell (0, 0) has its corner at (first_column, first_row) times `cell` metres."""

    cell: float
    first_column: int
    first_row: int
    shape: tuple[int, int]

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def corner(self) -> np.ndarray:
        return np.array([self.first_column, self.first_row]) * self.cell

    def index(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """The flat index of each point's cell; the points must lie on the grid."""
        row = np.floor(y / self.cell).astype(np.int64) - self.first_row
        return row * self.shape[1] + (np.floor(x / self.cell).astype(np.int64) - self.first_column)

    def centres(self, index: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        row, column = np.divmod(np.arange(self.size) if index is None else index, self.shape[1])
        return (column + (self.first_column + 0.5)) * self.cell, (row + (self.first_row + 0.5)) * self.cell

    def sums(self, index: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(index, values, self.size).reshape(self.shape)

    def highest(self, index: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The row of the largest value in each cell, or -1."""
        return highest_in_groups(index, values, self.size).reshape(self.shape)


@dataclass(frozen=True)
class Raster:
    """NaN is no data."""

    grid: Grid
    values: np.ndarray

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Bilinear between cell centres, and constant beyond the outermost."""
        grid, values = self.grid, np.pad(self.values, ((0, 1), (0, 1)), mode="edge").ravel()
        width, result = grid.shape[1] + 1, np.empty(len(x))
        for first in range(0, len(x), _POINTS_AT_ONCE):
            part = slice(first, first + _POINTS_AT_ONCE)
            row, north = _cell_and_share(y[part] / grid.cell - (grid.first_row + 0.5), grid.shape[0])
            column, east = _cell_and_share(x[part] / grid.cell - (grid.first_column + 0.5), grid.shape[1])
            index = row * width + column
            low, high = (
                _between(values[offset:].take(index), values[offset + 1 :].take(index), east) for offset in (0, width)
            )
            result[part] = _between(low, high, north)
        return result

    def within(self, west: float, south: float, size: float) -> Raster:
        """The cells whose centres lie in this square."""
        grid = self.grid
        first = np.array([grid.first_column, grid.first_row])
        low, high = (
            np.clip(
                np.ceil(np.array([west, south]) / grid.cell + extent / grid.cell - 0.5).astype(np.int64) - first,
                0,
                grid.shape[::-1],
            )
            for extent in (0, size)
        )
        values = self.values[low[1] : high[1], low[0] : high[0]].copy()
        column, row = (first + low).tolist()
        return Raster(Grid(grid.cell, column, row, (values.shape[0], values.shape[1])), values)


def grid_around(x: np.ndarray, y: np.ndarray, cell: float, margin: int = 0) -> Grid:
    west, east, south, north = (int(np.floor(edge / cell)) for edge in (x.min(), x.max(), y.min(), y.max()))
    return Grid(cell, west - margin, south - margin, (north - south + 1 + 2 * margin, east - west + 1 + 2 * margin))


def lowest_in_cells(xyz: np.ndarray, cell: float) -> np.ndarray:
    """The row of the lowest point in each cell that has one."""
    grid = grid_around(xyz[:, 0], xyz[:, 1], cell)
    lowest = grid.highest(grid.index(xyz[:, 0], xyz[:, 1]), -xyz[:, 2])
    return lowest[lowest >= 0]


def highest_in_groups(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The row of the largest value in each of `size` groups, or -1. Among equals it is the first, in any tile."""
    best, level = np.full(size, -1), np.full(size, -np.inf, np.result_type(values, np.float32))
    # Any member of a group is a first guess. A few rounds of keeping only what beats the guess leave little to sort.
    step = max(len(group) // (8 * size + 1), 1)
    rows = np.arange(0, len(group), step)
    if step > 1:
        rows = rows[np.argsort(values[rows])]
    level[group[rows]] = values[rows]
    rows = np.flatnonzero(values > level[group])[::-1]
    level[group[rows]] = values[rows]
    rows = rows[values[rows] > level[group[rows]]]
    rows = rows[np.argsort(values[rows])]
    level[group[rows]] = values[rows]
    rows = np.flatnonzero(values == level[group])[::-1]
    best[group[rows]] = rows
    return best


def spread(values: np.ndarray, footprint: np.ndarray, combine: np.ufunc = np.maximum) -> np.ndarray:
    """A maximum or minimum filter; for the small footprints used here it is several times faster than SciPy's."""
    rows, columns = values.shape
    padded, result = np.pad(values, len(footprint) // 2, mode="edge"), values.copy()
    for down, right in np.argwhere(footprint):
        combine(result, padded[down : down + rows, right : right + columns], out=result)
    return result


def fill_from_nearest(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's nearest known value, and its distance in cells."""
    distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
    return values[tuple(nearest)], distance


def _cell_and_share(place: np.ndarray, cells: int) -> tuple[np.ndarray, np.ndarray]:
    place = np.minimum(np.maximum(place, 0), cells - 1)
    cell = place.astype(np.int64)
    return cell, place - cell


def _between(low: np.ndarray, high: np.ndarray, share: np.ndarray) -> np.ndarray:
    return low + share * (high - low)
