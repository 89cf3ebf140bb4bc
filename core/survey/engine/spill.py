"""The rasters of all tiles, which can outgrow memory and so are read from disk."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, overload

from ...terrain.grid import Grid, Raster
from .stored import Stored


def raster_values(name: str, raster: Raster) -> dict[str, Any]:
    grid = raster.grid
    return {name: raster.values, f"{name}.grid": [grid.cell, grid.first_column, grid.first_row]}


class StoredRasters(Sequence[Raster]):
    """Each is read when it is asked for, so they last only as long as the work folder."""

    def __init__(self, name: str, results: Sequence[Stored]) -> None:
        self._name = name
        self._results = [result for result in results if f"{name}.grid" in result.plain()]

    def __len__(self) -> int:
        return len(self._results)

    @overload
    def __getitem__(self, index: int) -> Raster: ...
    @overload
    def __getitem__(self, index: slice) -> StoredRasters: ...
    def __getitem__(self, index: int | slice) -> Raster | StoredRasters:
        if isinstance(index, slice):
            return StoredRasters(self._name, self._results[index])
        values, (cell, column, row) = self._results[index].read((self._name, f"{self._name}.grid")).values()
        return Raster(Grid(cell, column, row, values.shape[:2]), values)
