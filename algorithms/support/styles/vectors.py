"""Symbols for trees, stems and stands. A layer's fields tell which it is."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Iterable, Mapping

from qgis.core import (
    QgsCategorizedSymbolRenderer,
    QgsExpression,
    QgsFeatureRenderer,
    QgsFeatureRequest,
    QgsFillSymbol,
    QgsGraduatedSymbolRenderer,
    QgsMarkerSymbol,
    QgsPalLayerSettings,
    QgsRendererCategory,
    QgsRendererRange,
    QgsRuleBasedRenderer,
    QgsSimpleLineSymbolLayer,
    QgsSingleSymbolRenderer,
    QgsSymbol,
    QgsTextBufferSettings,
    QgsTextFormat,
    QgsVectorLayer,
    QgsVectorLayerSimpleLabeling,
)
from qgis.PyQt.QtGui import QColor

from ....core.field.species_names import full_name
from ....core.reports.colours import GREY, MOST_COLOURS, SURE_FROM, class_colours
from ....core.tables.table import as_number
from .. import compat
from ..writing.tally import Tally
from .aliases import stored_name

_HEIGHT_CLASS_COLOURS = ("#fde725", "#a0da39", "#4ac16d", "#1fa187", "#277f8e", "#365c8d", "#46327e", "#440154")
# They are drawn on the labelled trees, so they take no colour of a species.
_UNMATCHED = {
    "stem": ("Field stem without a tree", {"name": "circle", "color": "white", "outline_color": "black"}),
    "tree": ("Tree without a field stem", {"name": "triangle", "color": "black", "outline_color": "white"}),
}
_STEM_COLOUR = "#8c510a"
# Sorting reads all features before the first is drawn.
_MOST_SORTED = 100_000


def style_vector(layer: QgsVectorLayer, tally: Tally | None = None) -> None:
    """Leaves a layer that is none of ours as it is. Without a `tally`, its features are read."""
    names = layer.fields().names()
    if layer.geometryType() not in (compat.POINT_LAYER, compat.POLYGON_LAYER):
        return
    renderer = _renderer(layer, names, tally)
    if renderer:
        if "height" in names and layer.featureCount() <= _MOST_SORTED:
            # Low crowns lie beneath tall ones, as in the forest.
            renderer.setOrderBy(QgsFeatureRequest.OrderBy([QgsFeatureRequest.OrderByClause("height")]))
            renderer.setOrderByEnabled(True)
        layer.setRenderer(renderer)
    if "stems_ha" in names:
        _label_stands(layer, names)


def _renderer(layer: QgsVectorLayer, names: list[str], tally: Tally | None) -> QgsFeatureRenderer | None:
    if "stems_ha" in names:
        return _by_leading_species(layer, names) or _by_height(layer, "top_height")
    if "row_or_id" in names:
        kinds = [
            QgsRendererCategory(kind, QgsMarkerSymbol.createSimple(look | {"size": "2.8"}), label)
            for kind, (label, look) in _UNMATCHED.items()
        ]
        return QgsCategorizedSymbolRenderer("kind", kinds)
    if "trunk_hits" in names:
        return QgsSingleSymbolRenderer(_symbol(layer, _STEM_COLOUR))
    if "species" in names:
        counts = tally.species if tally else _species_counts(layer)
        if counts:
            return _by_species(layer, names, counts)
    if "height" not in names:
        return None
    if layer.geometryType() == compat.POINT_LAYER and "crown_area" in names:
        # Tops are drawn on their crowns, which carry the colour.
        top = {"name": "triangle", "size": "1.8", "color": "black", "outline_color": "white", "outline_width": "0.15"}
        return QgsSingleSymbolRenderer(QgsMarkerSymbol.createSimple(top))
    return _by_height(layer, "height", tally)


def _species_counts(layer: QgsVectorLayer) -> Counter[str]:
    """Really counted only where the colours do not suffice for all, since that reads every tree."""
    index = layer.fields().indexOf("species")
    values: Iterable[object] = layer.uniqueValues(index)
    if len(_counted(values)) > MOST_COLOURS:
        request = QgsFeatureRequest().setSubsetOfAttributes([index]).setFlags(compat.WITHOUT_SHAPES)
        values = (tree[index] for tree in layer.getFeatures(request))
    return _counted(values)


def _counted(values: Iterable[object]) -> Counter[str]:
    return Counter(value for value in values if isinstance(value, str) and value)


def _by_species(layer: QgsVectorLayer, names: list[str], counts: Mapping[str, int]) -> QgsFeatureRenderer:
    """Rules, so that the marks of doubt have their own line in the legend and can be switched off."""
    colours, probability = class_colours(counts), stored_name("probability", names)
    root = QgsRuleBasedRenderer.Rule(None)

    def add(symbol: QgsSymbol, condition: str, label: str) -> None:
        root.appendChild(QgsRuleBasedRenderer.Rule(symbol, 0, 0, condition, label))

    remark = " (estimate)" if probability and "novelty" not in names else ""
    for name, colour in colours.items():
        add(_symbol(layer, colour), f'"species" = {QgsExpression.quotedString(name)}', name + remark)
    listed = ", ".join(map(QgsExpression.quotedString, colours))
    add(_symbol(layer, GREY), f'"species" IS NULL OR "species" NOT IN ({listed})', "other or none")
    if probability:
        unusual = "unusual" in names
        condition = f'"{probability}" < {SURE_FROM}' + ' OR "unusual" = 1' * unusual
        if "corrected" in names:
            condition = f'({condition}) AND NOT coalesce("corrected", 0)'
        add(_mark_of_doubt(layer), condition, f"doubtful: probability under {SURE_FROM:g}" + ", or unusual" * unusual)
    return QgsRuleBasedRenderer(root)


def _by_leading_species(layer: QgsVectorLayer, names: list[str]) -> QgsFeatureRenderer | None:
    """By basal area, as in the plan, or else by the visible trees."""
    fields = {_class_of(layer, name): name for name in names if name.startswith("share_")}
    if not fields:
        return None
    trees = dict.fromkeys(fields, 0.0)
    for stand in layer.getFeatures(QgsFeatureRequest().setFlags(compat.WITHOUT_SHAPES)):
        for species, field in fields.items():
            share = as_number(stand[field])
            if share > 0:
                trees[species] += share * as_number(stand["stem_count"])
    # A species of the tree layer that stands in no stand still takes up its colour there.
    colours = class_colours({species: count + 1 for species, count in trees.items()})
    main = stored_name("main_species", names) if stored_name("dominant_height", names) else ""
    if main:
        shown = _counted(layer.uniqueValues(names.index(main)))
        colours = {name: class_colours(shown).get(name, GREY) for name in shown} | colours
        colours = {name: colour for name, colour in colours.items() if name in shown}
    categories = [
        QgsRendererCategory(name, _stand_symbol(colour), f"mainly {full_name(name)}")
        for name, colour in colours.items()
    ]
    categories.append(QgsRendererCategory("", _stand_symbol(GREY), "other or none"))
    return QgsCategorizedSymbolRenderer(main or _largest_of(fields), categories)


def _class_of(layer: QgsVectorLayer, field: str) -> str:
    """A field's name lacks the signs of its class, but its alias has them."""
    return str(layer.fields().field(field).alias().partition(": ")[2]) or field.removeprefix("share_")


def _largest_of(fields: Mapping[str, str]) -> str:
    shares = {species: QgsExpression.quotedColumnRef(field) for species, field in fields.items()}
    largest = f"max({', '.join(shares.values())})"
    cases = " ".join(
        f"WHEN {share} = {largest} THEN {QgsExpression.quotedString(name)}" for name, share in shares.items()
    )
    return f"CASE {cases} END"


def _stand_symbol(colour: str) -> QgsSymbol:
    """A band inside a heavy line. A fill would change the colours of the crowns under it."""
    symbol = QgsFillSymbol.createSimple({"style": "no", "outline_color": "#222222", "outline_width": "0.7"})
    pale = QColor(colour)
    pale.setAlpha(150)
    band = QgsSimpleLineSymbolLayer(pale, 5)
    band.setDrawInsidePolygon(True)
    symbol.insertSymbolLayer(0, band)
    return symbol


def _by_height(layer: QgsVectorLayer, field: str, tally: Tally | None = None) -> QgsFeatureRenderer | None:
    tallest = tally.tallest if tally else as_number(layer.maximumValue(layer.fields().indexOf(field)))
    if not 0 < tallest < math.inf:
        return None
    least = tallest / len(_HEIGHT_CLASS_COLOURS)
    step = next((step for step in (1, 2, 5, 10) if step >= least), math.ceil(least))
    classes = [
        QgsRendererRange(low, low + step, _symbol(layer, colour), f"{low} to {low + step} m")
        for low, colour in zip(range(0, math.ceil(tallest), step), _HEIGHT_CLASS_COLOURS)
    ]
    # A graduated renderer leaves out what has no value.
    unknown = QgsRendererRange(-1, -1, _symbol(layer, GREY), "no height")
    lacking = QgsFeatureRequest().setFilterExpression(f'"{field}" IS NULL').setLimit(1)
    if tally.some_lack_height if tally else next(layer.getFeatures(lacking), None):
        return QgsGraduatedSymbolRenderer(f'coalesce("{field}", -1)', [*classes, unknown])
    return QgsGraduatedSymbolRenderer(field, classes)


def _label_stands(layer: QgsVectorLayer, names: list[str]) -> None:
    labels, text, halo = QgsPalLayerSettings(), QgsTextFormat(), QgsTextBufferSettings()
    halo.setEnabled(True)
    text.setBuffer(halo)
    labels.setFormat(text)
    labels.isExpression = True
    labels.fieldName = "concat(round(\"stems_ha\"), ' visible trees/ha')"
    if "map_label" in names:
        labels.fieldName = "regexp_replace(\"map_label\", ', (?=[0-9n])', '\\n')"
    layer.setLabeling(QgsVectorLayerSimpleLabeling(labels))
    layer.setLabelsEnabled(True)


def _symbol(layer: QgsVectorLayer, colour: str) -> QgsSymbol:
    look = {"color": colour, "outline_color": QColor(colour).darker(170).name(), "outline_width": "0.15"}
    if layer.geometryType() == compat.POINT_LAYER:
        return QgsMarkerSymbol.createSimple(look | {"size": "2.4"})
    symbol = QgsFillSymbol.createSimple(look)
    symbol.setOpacity(0.9)
    return symbol


def _mark_of_doubt(layer: QgsVectorLayer) -> QgsSymbol:
    if layer.geometryType() == compat.POINT_LAYER:
        return QgsMarkerSymbol.createSimple({"name": "cross2", "size": "2.4", "outline_color": "black"})
    return QgsFillSymbol.createSimple({"style": "b_diagonal", "color": "black", "outline_style": "no"})
