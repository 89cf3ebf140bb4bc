"""Writes an input table again, with more fields."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping

import numpy as np
from qgis.core import QgsField, QgsFields

from ..reading.geopackage import StoredTable
from ..reading.tables import InputTable
from ..run import Run
from .geopackage import RESERVED, takes_copies
from .layers import Row, fields_for, in_batches, rows_of, write_rows
from .reserved_names import note_reserved_names, without_reserved_names
from .sinks import is_geopackage, new_geopackage
from .table_limits import check_fields_fit

_ROWS_AT_ONCE = 2000


def renamed_fields(
    table: InputTable, places: Iterable[int], taken: Collection[str], prefix: str
) -> dict[int, QgsField]:
    """By their place. One whose name is taken gets the prefix."""
    kept, used = {}, {name.lower() for name in taken}
    for place in places:
        field = QgsField(table.fields.at(place))
        while field.name().lower() in used:
            field.setName(prefix + field.name())
        used.add(field.name().lower())
        kept[place] = field
    return kept


def joined_fields(*parts: Iterable[QgsField]) -> QgsFields:
    fields = QgsFields()
    for part in parts:
        for field in part:
            fields.append(field)
    return fields


def own_fields(table: InputTable, taken: Collection[str] = (), dropped: Collection[int] = ()) -> dict[int, QgsField]:
    """A layer may keep its own key, but a column of a sheet that is called so need not be one."""
    places = (place for place in range(len(table.fields)) if place not in dropped)
    kept = renamed_fields(table, places, (*taken, *(() if table.has_key else RESERVED)), "input_")
    names = table.names
    note_reserved_names(((names[place], field.name()) for place, field in kept.items()), table.notes)
    return kept


def write_like(run: Run, output: str, table: InputTable, fields: QgsFields, rows: Iterable[Row]) -> None:
    check_fields_fit(run, output, len(fields))
    fields = without_reserved_names(run, output, table, fields)
    write_rows(run, output, table.common_shape_type, table.layer_crs, fields, iter(rows))


def write_extended(run: Run, table: InputTable, kept: Mapping[int, QgsField], added: Mapping[str, np.ndarray]) -> None:
    fields, monitor = joined_fields(kept.values(), fields_for(added)), run.monitor.part(0.7, 0.98)
    if table.stored and is_geopackage(run, "OUTPUT") and _can_be_copied(table, table.stored, fields):
        check_fields_fit(run, "OUTPUT", len(fields))
        keys, names = table.stored.keys, [table.fields.at(place).name() for place in kept]
        batches = in_batches(zip(keys.tolist(), rows_of(added)), _ROWS_AT_ONCE, monitor)
        with new_geopackage(run, "OUTPUT", fields, table.shape_type, table.layer_crs) as output:
            for batch in batches:
                output.copy(table.stored, names, [(key, *more) for key, more in batch])
                monitor.advance(np.searchsorted(keys, batch[-1][0]) / len(keys))
        return
    pairs = zip(table.rows(monitor), rows_of(added))
    rows = ((shape, [*(values[place] for place in kept), *more]) for (shape, values), more in pairs)
    write_like(run, "OUTPUT", table, fields, rows)


def _can_be_copied(table: InputTable, stored: StoredTable, fields: QgsFields) -> bool:
    return table.common_shape_type == table.shape_type and takes_copies(fields, table.shape_type, stored)
