"""A picture of a canopy model, filled one tile at a time."""

from __future__ import annotations

import numpy as np

from ..terrain.grid import Raster


class Mosaic:
    """At most `pixels` a side, from `corner` over `size`, in metres. Row 0 is in the south, and NaN is no data."""

    def __init__(self, corner: np.ndarray, size: np.ndarray, pixels: int) -> None:
        self.corner, self.size = corner, size
        self._columns, self._rows = np.maximum(np.round(pixels * size / size.max()), 1).astype(np.int64).tolist()
        self._sums, self._counts = np.zeros((2, self._rows, self._columns))

    @property
    def values(self) -> np.ndarray:
        return self._sums / np.where(self._counts > 0, self._counts, np.nan)

    def add(self, raster: Raster) -> None:
        """A pixel is the mean of the cells in it, or the cell that it lies in."""
        grid = raster.grid
        rows, row_cells = self._pairs(1, self._rows, grid.corner[1], grid.cell, grid.shape[0])
        columns, column_cells = self._pairs(0, self._columns, grid.corner[0], grid.cell, grid.shape[1])
        if not (len(rows) and len(columns)):
            return
        cells = raster.values[np.ix_(row_cells, column_cells)]
        known = np.isfinite(cells)
        (rows, row_starts), (columns, column_starts) = (np.unique(own, return_index=True) for own in (rows, columns))
        for total, values in ((self._sums, np.where(known, cells, 0)), (self._counts, known.astype(np.int64))):
            total[np.ix_(rows, columns)] += np.add.reduceat(np.add.reduceat(values, row_starts), column_starts, axis=1)

    def _pairs(self, axis: int, pixels: int, start: float, cell: float, cells: int) -> tuple[np.ndarray, np.ndarray]:
        """Along one axis: ascending pixels, and a cell of the tile for each. A few cells stand for a large pixel."""
        pixel, offset = self.size[axis] / pixels, start - self.corner[axis]
        if pixel < 2 * cell:
            own = np.arange(pixels)
            taken = np.floor(((own + 0.5) * pixel - offset) / cell).astype(np.int64)
        else:
            taken = np.arange(0, cells, max(min(int(pixel / cell), cells) // 6, 1))
            own = np.floor((offset + (taken + 0.5) * cell) / pixel).astype(np.int64)
        inside = (own >= 0) & (own < pixels) & (taken >= 0) & (taken < cells)
        return own[inside], taken[inside]
