"""Orthophotos and hyperspectral rasters, read by window in their own CRS."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from osgeo import gdal, osr
from qgis.core import QgsProcessingParameterFile, QgsRasterLayer

from ....core.arrays import groups_of
from ....core.crs import Crs
from ....core.errors import FileError
from ....core.files import read_start
from ....core.formats.image_files import IMAGE_SUFFIXES, images_in, visible_files
from ....core.text import listed
from .. import compat
from ..gdal_calls import QuietGdal
from ..run import Run
from .crs import layer_crs

if TYPE_CHECKING:
    from ....core.features.spectra import Images
    from ..algorithm import Algorithm

_VALUES_IN_A_WINDOW = 8_000_000
_ALPHA_SAMPLE, _FEWEST_LEVELS = 256, 8
_TABLE = re.compile(r"GPKG:(.+\.gpkg):[^:]+", re.IGNORECASE)
# Bands of 8 and of 16 bits are white at these. Lossy compression leaves a border some levels off.
_WHITE, _WHITE_16_BIT, _JPEG_NOISE = 255, 65_535, 6
_UNDECLARED_NO_DATA = -9999


@dataclass(frozen=True)
class _Raster:
    """GDAL opens its `source`. `to_pixel` is an inverse geotransform, and `wkt` is empty for the cloud's own CRS."""

    source: str
    bands: tuple[int, ...]
    size: tuple[int, int]
    to_pixel: tuple[float, ...]
    wkt: str

    @property
    def path(self) -> Path:
        return _file_of(self.source)


class ImagesParameter(QgsProcessingParameterFile):
    """Also takes a folder, or a loaded raster layer."""

    def checkValueIsAcceptable(self, value: Any, context: Any = None) -> bool:
        return hasattr(value, "source") or super().checkValueIsAcceptable(value, context)


def add_images(algorithm: Algorithm) -> None:
    files = f"Rasters ({' '.join(f'*{ending}' for ending in (*IMAGE_SUFFIXES, '.vrt'))});;All files (*)"
    algorithm.add(
        ImagesParameter("IMAGES", "Orthophotos or hyperspectral images", optional=True, fileFilter=files),
        "A raster in any CRS, or the path of a folder of them. Each crown's spectrum becomes features.",
    )


def read_images(run: Run, crs: Crs, bands_of_model: Collection[int] = ()) -> list[Images]:
    """One source for each number of bands. A model of an earlier release knows no band that is tagged as alpha."""
    from ....core.features.spectra import Images

    if not run.is_set("IMAGES"):
        return []
    given, layer_wkt = _given(run)
    source, by_bands = _file_of(given), defaultdict(list)
    own_crs, without_crs = layer_crs(crs).toWkt(compat.WKT1), []
    for name in map(str, _files(source, run)) if given == str(source) else [given]:
        raster, path = _opened(name, bands_of_model, run), _file_of(name)
        raster = replace(raster, wkt=layer_wkt or raster.wkt)
        if not raster.wkt:
            without_crs.append(path.name)
        elif not own_crs and osr.SpatialReference(raster.wkt).IsGeographic():
            raise FileError(path, "is in degrees, but the cloud has no CRS", "set CRS to that of the cloud")
        elif own_crs and osr.SpatialReference(own_crs).IsLocal() and not osr.SpatialReference(raster.wkt).IsLocal():
            problem = "is in a map projection, but the cloud is in a local CRS that cannot be transformed to it"
            raise FileError(path, problem, "set CRS to the cloud's true one, or georeference the image to the cloud")
        by_bands[len(raster.bands)].append(raster)
    if without_crs:
        run.notes.warn(
            f"These images state no CRS, and are taken to be in the cloud's: {listed(without_crs, 3)}.",
            code="images_without_crs",
        )
    for bands, rasters in by_bands.items():
        run.monitor.info(f"{source.name} holds {len(rasters):,} images with {bands:,} bands.")
    return [
        Images(source.name, bands, partial(_sample, rasters, own_crs, crs.horizontal_unit))
        for bands, rasters in sorted(by_bands.items())
    ]


def _given(run: Run) -> tuple[str, str]:
    """The file, folder or table of a GeoPackage, and the CRS that QGIS has for it if it is a loaded layer."""
    layer = run.input_layer("IMAGES")
    if isinstance(layer, QgsRasterLayer):
        return layer.source(), layer.crs().toWkt(compat.WKT1) if layer.crs().isValid() else ""
    text = run.text("IMAGES")
    return text if _TABLE.fullmatch(text) else str(run.file_behind("IMAGES") or Path(text)), ""


def _file_of(source: str) -> Path:
    table = _TABLE.fullmatch(source)
    return Path(table[1] if table else source)


def _files(source: Path, run: Run) -> list[Path]:
    if not source.is_dir():
        read_start(source, 1)
        return [source]
    files = images_in(source)
    if not files:
        raise FileError(source, "holds no images", "choose a raster, or a folder of GeoTIFF files")
    skipped = len(visible_files(source)) - len(files)
    if skipped:
        run.monitor.info(f"{skipped:,} files of {source.name} are no images, and are skipped.")
    return files


def _opened(source: str, bands_of_model: Collection[int], run: Run) -> _Raster:
    path, kinds, is_light = _file_of(source), [], False
    with QuietGdal():
        image = gdal.OpenEx(source, gdal.OF_RASTER)
        if image:
            place, wkt = image.GetGeoTransform(can_return_null=True), image.GetProjection()
            size = image.RasterXSize, image.RasterYSize
            kinds = [image.GetRasterBand(band + 1).GetColorInterpretation() for band in range(image.RasterCount)]
            is_light = gdal.GCI_AlphaBand in kinds and _is_light(
                image.GetRasterBand(kinds.index(gdal.GCI_AlphaBand) + 1)
            )
    # A traceback must not keep the file open.
    image = None
    if not kinds:
        raise FileError(path, "is not a raster that GDAL can open", "save it as GeoTIFF, or take it out of IMAGES")
    to_pixel = place and gdal.InvGeoTransform(place)
    if not to_pixel:
        raise FileError(path, "is not georeferenced", "give an orthophoto, or georeference it in QGIS")
    if gdal.GCI_PaletteIndex in kinds:
        raise FileError(path, "holds a palette's numbers and no light", "convert it with PCT to RGB")
    is_light = is_light and len(kinds) - 1 not in bands_of_model
    bands = tuple(number for number, kind in enumerate(kinds, 1) if is_light or kind != gdal.GCI_AlphaBand)
    if is_light:
        run.monitor.info("A band that is tagged as alpha is no mask, and is read as near infrared.")
    return _Raster(source, bands, size, tuple(to_pixel), wkt)


def _is_light(alpha: Any) -> bool:
    """GDAL tags a fourth band as alpha by default. A true mask is all or nothing, except at feathered edges."""
    size = min(alpha.XSize, _ALPHA_SAMPLE), min(alpha.YSize, _ALPHA_SAMPLE)
    values = np.frombuffer(alpha.ReadRaster(0, 0, alpha.XSize, alpha.YSize, *size, gdal.GDT_Float32) or b"", np.float32)
    shown = values[values > 0]
    return len(np.unique(shown)) > _FEWEST_LEVELS and np.mean(shown == shown.max()) < 0.5


def _sample(rasters: list[_Raster], own_crs: str, unit: float, xy: np.ndarray) -> np.ndarray:
    """Where images overlap, the first that has a value gives it."""
    values, moved = np.full((len(xy), len(rasters[0].bands)), np.nan, np.float32), {}
    wanted = np.ones(len(xy), bool)
    for raster in rasters:
        if raster.wkt not in moved:
            moved[raster.wkt] = _projected(xy / unit, own_crs, raster.wkt)
        (x, y), step = moved[raster.wkt].T, raster.to_pixel
        column, row = step[0] + step[1] * x + step[2] * y, step[3] + step[4] * x + step[5] * y
        inside = np.flatnonzero(
            wanted & (column >= 0) & (column < raster.size[0]) & (row >= 0) & (row < raster.size[1])
        )
        if len(inside):
            values[inside] = _pixels(raster, column[inside].astype(np.int64), row[inside].astype(np.int64))
            wanted[inside] = np.isnan(values[inside]).all(axis=1)
    return values


def _projected(xy: np.ndarray, source_wkt: str, target_wkt: str) -> np.ndarray:
    if not source_wkt or not target_wkt or not len(xy):
        return xy
    source, target = osr.SpatialReference(source_wkt), osr.SpatialReference(target_wkt)
    for system in (source, target):
        system.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    if source.IsSame(target) or target.IsLocal():
        return xy
    with QuietGdal():
        return np.array(osr.CoordinateTransformation(source, target).TransformPoints(xy.tolist()))[:, :2]
    return np.full(xy.shape, np.nan)


def _pixels(raster: _Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray:
    """NaN for what the file marks as missing, and for the black or white around a photo."""
    values = np.empty((len(row), len(raster.bands)), np.float32)
    side = max(int(np.sqrt(_VALUES_IN_A_WINDOW / len(raster.bands))), 1)
    for _, places in groups_of(row // side * (raster.size[0] // side + 1) + column // side):
        window = None
        with QuietGdal():
            window = _window(raster, column[places], row[places])
        if window is None:
            raise FileError(raster.path, "is damaged or cut short", "copy it again, or take it out of IMAGES")
        values[places] = window
    return values


def _window(raster: _Raster, column: np.ndarray, row: np.ndarray) -> np.ndarray | None:
    image, numbers = gdal.OpenEx(raster.source, gdal.OF_RASTER), raster.bands
    box = int(column.min()), int(row.min()), int(np.ptp(column)) + 1, int(np.ptp(row)) + 1
    raw = image and image.ReadRaster(*box, buf_type=gdal.GDT_Float32, band_list=list(numbers))
    if not raw:
        return None
    place = (row - box[1]) * box[2] + column - box[0]
    values = np.frombuffer(raw, np.float32).reshape(len(numbers), -1)[:, place].T.copy()
    bands = [image.GetRasterBand(number) for number in numbers]
    with np.errstate(over="ignore"):
        blank = np.array([band.GetNoDataValue() for band in bands], float).astype(np.float32)
    values[(values == blank) | (values <= _UNDECLARED_NO_DATA)] = np.nan
    if len(bands) > 1:
        values[_is_border(values, bands[0].DataType == gdal.GDT_Byte)] = np.nan
    is_masked_by_light = bands[0].GetMaskFlags() & gdal.GMF_ALPHA and len(bands) == image.RasterCount
    if bands[0].GetMaskFlags() & gdal.GMF_PER_DATASET and not is_masked_by_light:
        values[np.frombuffer(bands[0].GetMaskBand().ReadRaster(*box), np.uint8)[place] == 0] = np.nan
    return values * [band.GetScale() or 1 for band in bands] + [band.GetOffset() or 0 for band in bands]


def _is_border(stored: np.ndarray, has_8_bits: bool) -> np.ndarray:
    """Black or white in all bands, before any scale and offset."""
    noise = _JPEG_NOISE if has_8_bits else 0
    is_white = (np.abs(stored - _WHITE) <= noise).all(axis=1) | (stored == _WHITE_16_BIT).all(axis=1)
    return is_white | (stored == 0).all(axis=1)
