"""Any raster as the terrain under a tile."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from osgeo import gdal

from ....core.crs import Crs, crs_from_wkt
from ....core.errors import FileError
from .. import compat
from ..run import Run
from .crs import defined, layer_crs

if TYPE_CHECKING:
    from ....core.terrain.grid import Grid
    from ....core.terrain.heights import TerrainModel

_METRES_BY_UNIT = {
    **dict.fromkeys(("m", "metre", "meter", "metres", "meters"), 1.0),
    **dict.fromkeys(("ft", "foot", "feet"), 0.3048),
    **dict.fromkeys(("us survey foot", "ftus", "us-ft"), 1200 / 3937),
}


def terrain_model(run: Run, crs: Crs) -> TerrainModel | None:
    """The DTM parameter, reprojected tile by tile. Its heights are in the unit that it states, else in its CRS's."""
    from ....core.terrain.heights import TerrainModel

    layer = run.value("RasterLayer", "DTM")
    if layer is None:
        return None
    source, cloud_crs = layer.source(), layer_crs(crs)
    if layer.providerType() != "gdal":
        raise FileError(layer.name(), "is not a raster file", "save the terrain model as GeoTIFF")
    own = crs_from_wkt(defined(layer.crs()).toWkt(compat.WKT1))
    # Given a vertical CRS, GDAL would convert the heights too.
    own_crs = layer_crs(own)
    elsewhere = own_crs.isValid() and cloud_crs.isValid() and own_crs != cloud_crs
    source_wkt, cloud_wkt = (own_crs.toWkt(compat.WKT1), cloud_crs.toWkt(compat.WKT1)) if elsewhere else ("", "")
    usual_unit = own.stated_vertical_unit or (own if elsewhere else crs).to_metres[2]

    def sample(grid: Grid) -> np.ndarray:
        rows, columns = grid.shape
        bounds = np.r_[grid.corner, grid.corner + grid.cell * np.array([columns, rows])] / crs.horizontal_unit
        try:
            dataset = gdal.Open(source)
            warped = dataset and gdal.Warp(
                "",
                dataset,
                format="MEM",
                outputBounds=bounds.tolist(),
                width=columns,
                height=rows,
                srcSRS=source_wkt or None,
                dstSRS=cloud_wkt or None,
                resampleAlg="bilinear",
                outputType=gdal.GDT_Float32,
                dstNodata=np.nan,
            )
        except RuntimeError:
            warped = None
        if not warped:
            raise FileError(
                source, f"cannot be read ({gdal.GetLastErrorMsg()})", "export the terrain model again as GeoTIFF"
            )
        band = dataset.GetRasterBand(1)
        stored = np.frombuffer(warped.GetRasterBand(1).ReadRaster(), np.float32).reshape(rows, columns)[::-1]
        to_metres = _METRES_BY_UNIT.get(band.GetUnitType().lower(), usual_unit)
        return (stored.astype(float) * (band.GetScale() or 1) + (band.GetOffset() or 0)) * to_metres

    return TerrainModel(Path(source), sample)
