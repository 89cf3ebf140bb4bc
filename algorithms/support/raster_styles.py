"""Colour ramps for the canopy model and the terrain."""

from __future__ import annotations

import math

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

from . import compat

_CANOPY_COLOURS = ("#ffffe5", "#d9f0a3", "#78c679", "#238443", "#00331e")
_TERRAIN_COLOURS = ("#3f7f6b", "#a3bf7a", "#eedd9a", "#b9854f", "#f5efe8")
_RAMPS = {"CHM": _CANOPY_COLOURS, "OUTPUT_DTM": _TERRAIN_COLOURS}
_SAMPLED_CELLS = 250_000


def style_raster(layer: QgsRasterLayer, output: str) -> None:
    if output not in _RAMPS:
        return
    found = layer.dataProvider().bandStatistics(1, compat.ALL_STATISTICS, layer.extent(), _SAMPLED_CELLS)
    if not found.minimumValue <= found.maximumValue:
        return
    low = 0 if output == "CHM" else math.floor(found.minimumValue)
    high, colours = max(math.ceil(found.maximumValue), low + 1), list(map(QColor, _RAMPS[output]))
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
