"""Colour ramps for all rasters. One of several bands shows its first."""

from __future__ import annotations

import math

from osgeo import gdal
from qgis.core import (
    QgsColorRampLegendNodeSettings,
    QgsColorRampShader,
    QgsGradientColorRamp,
    QgsGradientStop,
    QgsRasterLayer,
    QgsRasterShader,
    QgsSingleBandPseudoColorRenderer,
)
from qgis.PyQt.QtGui import QColor

from ..gdal_calls import QuietGdal, gdal_options

_CANOPY_COLOURS = ("#ffffe5", "#d9f0a3", "#78c679", "#238443", "#00331e")
_TERRAIN_COLOURS = ("#3f7f6b", "#a3bf7a", "#eedd9a", "#b9854f", "#f5efe8")
_ECHO_COLOURS = ("#440154", "#3b528b", "#21918c", "#5ec962", "#fde725")
# Map stock alone has a raster as its OUTPUT.
_RAMPS = {
    "CHM": _CANOPY_COLOURS,
    "OUTPUT_DTM": _TERRAIN_COLOURS,
    **dict.fromkeys(("ECHO_WIDTH_RASTER", "CROSS_SECTION_RASTER", "ECHO_RATIO_RASTER", "D50_RASTER"), _ECHO_COLOURS),
    **dict.fromkeys(("COVER", "PLANT_AREA", "UNDERSTOREY", "PROFILE", "OUTPUT"), _CANOPY_COLOURS),
}
_UNITS = {"CHM": " m", "OUTPUT": " m²/ha"}
# The ends of a ramp are rounded to these, where whole numbers would be too coarse.
_STEPS = {"CROSS_SECTION_RASTER": 0.01, "UNDERSTOREY": 0.1, "PROFILE": 0.1}


def style_raster(layer: QgsRasterLayer, output: str) -> None:
    if output not in _RAMPS:
        return
    lowest, highest = _value_range(layer.source())
    if not lowest <= highest:
        return
    step = _STEPS.get(output, 1)
    low = 0 if _RAMPS[output] == _CANOPY_COLOURS else step * math.floor(lowest / step)
    high, colours = max(step * math.ceil(highest / step), low + step), list(map(QColor, _RAMPS[output]))
    shares = [place / (len(colours) - 1) for place in range(len(colours))]
    gradient = QgsGradientColorRamp(colours[0], colours[-1], False, list(map(QgsGradientStop, shares, colours))[1:-1])
    ramp, values = QgsColorRampShader(low, high, gradient), [low + share * (high - low) for share in shares]
    ramp.setColorRampItemList(
        [QgsColorRampShader.ColorRampItem(value, colour, f"{value:g}") for value, colour in zip(values, colours)]
    )
    if output in _UNITS:
        legend = QgsColorRampLegendNodeSettings()
        legend.setSuffix(_UNITS[output])
        ramp.setLegendSettings(legend)
    shader = QgsRasterShader(low, high)
    shader.setRasterShaderFunction(ramp)
    renderer = QgsSingleBandPseudoColorRenderer(layer.dataProvider(), 1, shader)
    renderer.setClassificationMin(low)
    renderer.setClassificationMax(high)
    layer.setRenderer(renderer)


def _value_range(path: str) -> tuple[float, float]:
    """From the file, since QGIS keeps the statistics of an earlier one. NaN if it has no values."""
    # A sample of a large raster's blocks can miss a few scattered plots.
    for from_sample in (True, False):
        with gdal_options({"GDAL_PAM_ENABLED": "NO"}), QuietGdal():
            dataset = gdal.Open(path)
            gdal.ErrorReset()
            found = dataset.GetRasterBand(1).ComputeRasterMinMax(from_sample) if dataset else None
            if found and gdal.GetLastErrorType() < gdal.CE_Failure:
                return found
    return math.nan, math.nan
