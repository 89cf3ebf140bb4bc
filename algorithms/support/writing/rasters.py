"""Tiles of `core` as one GeoTIFF."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from osgeo import gdal

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.files import staged
from ....core.monitor import Monitor
from .. import compat
from ..reading.crs import layer_crs
from ..run import Run

if TYPE_CHECKING:
    from ....core.terrain.grid import Raster

_NO_DATA = -9999.0
_BYTES_IN_HAND, _MOST_CELLS = 100_000_000, 4e12
_GEOTIFF_OPTIONS = ["TILED=YES", "SPARSE_OK=YES", "COMPRESS=DEFLATE", "ZLEVEL=1", "BIGTIFF=IF_SAFER", "INTERLEAVE=BAND"]


def raster_destination(run: Run, name: str) -> Path | None:
    path = run.output_path(name)
    if path and path.suffix.lower() not in (".tif", ".tiff"):
        raise FileError(path, "is not a name for a GeoTIFF", "end it in .tif")
    return path


def write_raster(
    run: Run,
    path: Path | None,
    tiles: Sequence[Raster],
    crs: Crs,
    value_unit: float = 1.0,
    bands: Sequence[str] = ("",),
) -> None:
    """Writes tiles of one lattice as a GeoTIFF; does nothing without a path.

    Several `bands` lie along a tile's last axis. Those that a tile lacks are 0 wherever it has any value.
    """
    if path:
        with staged(path) as draft:
            _write_geotiff(draft, tiles, crs, value_unit, bands, run.monitor)


def _write_geotiff(
    path: Path, tiles: Sequence[Raster], crs: Crs, value_unit: float, bands: Sequence[str], monitor: Monitor
) -> None:
    grids = [tile.grid for tile in tiles if tile.values.size]
    west, east = min(grid.first_column for grid in grids), max(grid.first_column + grid.shape[1] for grid in grids)
    south, north = min(grid.first_row for grid in grids), max(grid.first_row + grid.shape[0] for grid in grids)
    cell = grids[0].cell / crs.horizontal_unit
    if (east - west) * (north - south) > _MOST_CELLS:
        problem = f"would span {max(east - west, north - south) * grids[0].cell / 1000:,.0f} km, too far for one raster"
        raise FileError(path, problem, "skip this output, or remove the files or points that lie far from the rest")
    gdal.ErrorReset()
    try:
        dataset = gdal.GetDriverByName("GTiff").Create(
            str(path), east - west, north - south, len(bands), gdal.GDT_Float32, _GEOTIFF_OPTIONS
        )
        if dataset is None:
            raise OSError(gdal.GetLastErrorMsg())
        dataset.SetGeoTransform((west * cell, cell, 0, north * cell, 0, -cell))
        dataset.SetProjection(layer_crs(crs).toWkt(compat.WKT1))
        for number, description in enumerate(bands, 1):
            dataset.GetRasterBand(number).SetNoDataValue(_NO_DATA)
            dataset.GetRasterBand(number).SetDescription(description)
        waiting = 0
        for tile in (tile for tile in tiles if tile.values.size):
            monitor.check()
            grid = tile.grid
            values = np.nan_to_num(_band_by_band(tile, len(bands)) / value_unit, nan=_NO_DATA).astype(np.float32)
            dataset.WriteRaster(
                grid.first_column - west,
                north - grid.first_row - grid.shape[0],
                *grid.shape[::-1],
                values.tobytes(),
            )
            # GDAL would keep up to a twentieth of the machine's memory.
            waiting = waiting + values.nbytes
            if waiting > _BYTES_IN_HAND:
                dataset.FlushCache()
                waiting = 0
        dataset.FlushCache()
    except RuntimeError as error:
        raise OSError(str(error)) from None
    finally:
        dataset = None
    if gdal.GetLastErrorType() >= gdal.CE_Failure:
        raise OSError(gdal.GetLastErrorMsg())


def _band_by_band(tile: Raster, count: int) -> np.ndarray:
    """With the north at the top."""
    values = np.moveaxis(np.atleast_3d(tile.values[::-1]), 2, 0)
    nothing = np.where(np.isfinite(values).any(axis=0), 0, np.nan)
    return np.concatenate([values, np.broadcast_to(nothing, (count - len(values), *nothing.shape))])
