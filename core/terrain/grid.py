"""Rasters on a lattice that every tile shares."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage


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
        grid = self.grid
        place = [y / grid.cell - (grid.first_row + 0.5), x / grid.cell - (grid.first_column + 0.5)]
        return ndimage.map_coordinates(self.values, place, order=1, mode="nearest")

    def within(self, west: float, south: float, size: float) -> Raster:
        """The cells whose centres lie in this square."""
        grid = self.grid
        first = np.array([grid.first_column, grid.first_row])
        low, high = (
            np.clip(np.ceil(np.array([west, south]) / grid.cell + extent / grid.cell - 0.5).astype(int) - first, 0, grid.shape[::-1])
            for extent in (0, size)
        )
        values = self.values[low[1] : high[1], low[0] : high[0]].copy()
        return Raster(Grid(grid.cell, *(first + low).tolist(), (values.shape[0], values.shape[1])), values)


def grid_around(x: np.ndarray, y: np.ndarray, cell: float, margin: int = 0) -> Grid:
    west, east, south, north = (int(np.floor(edge / cell)) for edge in (x.min(), x.max(), y.min(), y.max()))
    return Grid(cell, west - margin, south - margin, (north - south + 1 + 2 * margin, east - west + 1 + 2 * margin))


def highest_in_groups(group: np.ndarray, values: np.ndarray, size: int) -> np.ndarray:
    """The row of the largest value in each of `size` groups, or -1."""
    best = np.full(size, -1)
    rows = np.arange(len(group))
    # Scattering and keeping only what beats the winner takes a few short rounds, where a sort would take one long one.
    while len(rows):
        best[group[rows]] = rows
        rows = rows[values[rows] > values[best[group[rows]]]]
        if len(rows) < 0.1 * len(group):
            rows = rows[np.argsort(values[rows], kind="stable")]
    return best


def fill_from_nearest(values: np.ndarray, known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each cell's nearest known value, and its distance in cells."""
    distance, nearest = ndimage.distance_transform_edt(~known, return_indices=True)
    return values[tuple(nearest)], distance
