"""Colour ramps for the canopy model and the terrain."""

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
_RAMPS = {"CHM": _CANOPY_COLOURS, "OUTPUT_DTM": _TERRAIN_COLOURS}


def style_raster(layer: QgsRasterLayer, output: str) -> None:
    if output not in _RAMPS:
        return
    lowest, highest = _value_range(layer.source())
    if not lowest <= highest:
        return
    low = 0 if output == "CHM" else math.floor(lowest)
    high, colours = max(math.ceil(highest), low + 1), list(map(QColor, _RAMPS[output]))
    shares = [place / (len(colours) - 1) for place in range(len(colours))]
    gradient = QgsGradientColorRamp(colours[0], colours[-1], False, list(map(QgsGradientStop, shares, colours))[1:-1])
    ramp, values = QgsColorRampShader(low, high, gradient), [low + share * (high - low) for share in shares]
    ramp.setColorRampItemList(
        [QgsColorRampShader.ColorRampItem(value, colour, f"{value:g}") for value, colour in zip(values, colours)]
    )
    if output == "CHM":
        legend = QgsColorRampLegendNodeSettings()
        legend.setSuffix(" m")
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
