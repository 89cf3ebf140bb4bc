"""How a layer's fields show in the attribute table: their aliases, order and digits, and which are hidden."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

from qgis.core import QgsEditorWidgetSetup, QgsVectorLayer

from ....core.crowns.field_names import COVER_FIELD, SPACE_FIELDS
from ....core.features.catalogue import describe
from ....core.inventory.quantities import PLOT_FIELD, is_share_field
from ....core.maps.tree_fields import FIRST_FIELDS
from .aliases import aliases_for, stored_name

# These are features too, but describe the tree to anyone.
_ALWAYS_SHOWN = (*FIRST_FIELDS, "crown_area")
_PIXELS_PER_LETTER, _USUAL_WIDTH = 7, 100
_FRACTION = {"Style": "SpinBox", "Min": 0.0, "Max": 1.0, "Step": 0.01, "Precision": 3, "AllowNull": True}


def present_fields(layer: QgsVectorLayer, written: Mapping[str, str] | None = None) -> None:
    """Changes no value. `written` are the aliases that its fields were written with."""
    fields = layer.fields()
    names = fields.names()
    aliases = {**aliases_for(names), **{name: alias for name, alias in (written or {}).items() if alias}}
    fractions = _fractions(names)
    for index, name in enumerate(names):
        if name in aliases and layer.attributeAlias(index) != aliases[name]:
            layer.setFieldAlias(index, aliases[name])
        if name in fractions and fields.at(index).isNumeric():
            layer.setEditorWidgetSetup(index, QgsEditorWidgetSetup("Range", _FRACTION))
    if aliases:
        table = layer.attributeTableConfig()
        table.update(layer.fields())
        columns = _widened(table.columns(), aliases)
        is_trees = "tree_id" in names or stored_name("probability", names)
        table.setColumns(_arranged(columns, names) if is_trees else columns)
        layer.setAttributeTableConfig(table)


def _fractions(names: Sequence[str]) -> list[str]:
    if "stems_ha" in names:
        return [name for name in names if name.startswith("share_") or name == "dead_share"]
    probability = stored_name("probability", names)
    return [probability, *_class_probabilities(names)] if probability else []


def _class_probabilities(names: Sequence[str]) -> list[str]:
    return [name for name in names if name.startswith("p_") and not describe(name)]


def _widened(columns: list[Any], aliases: Mapping[str, str]) -> list[Any]:
    """QGIS cuts off both ends of a long heading. Fonts cannot be measured without a screen."""
    for column in columns:
        if column.name in aliases:
            column.width = max(_PIXELS_PER_LETTER * (len(aliases[column.name]) + 2), _USUAL_WIDTH)
    return columns


def _arranged(columns: list[Any], names: Sequence[str]) -> list[Any]:
    first = [stored_name(name, names) for name in FIRST_FIELDS] + _class_probabilities(names)
    places = {name: place for place, name in enumerate(first) if name}
    # In a table of features alone, they are the result.
    hides_features = "species" in names or "dbh" in names
    for column in columns:
        is_for_sums = column.name in (*SPACE_FIELDS, COVER_FIELD, PLOT_FIELD) or is_share_field(column.name)
        if is_for_sums:
            column.hidden = True
        elif column.name and column.name not in _ALWAYS_SHOWN and describe(column.name):
            column.hidden = hides_features
    return sorted(columns, key=lambda column: places.get(column.name, len(first)))
