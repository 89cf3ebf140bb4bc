"""An input's field may have a name that the output's format keeps for its own key or shapes."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from qgis.core import QgsDataSourceUri, QgsField, QgsFields

from ....core.notes import Notes
from ....core.text import listed
from .. import compat
from ..reading.tables import InputTable
from ..run import Run
from .geopackage import RESERVED
from .outputs import Kind


def without_reserved_names(run: Run, name: str, table: InputTable, fields: QgsFields) -> QgsFields:
    """The `fields` of a copy of the table. Its fid stays the key if it can be one."""
    reserved = _reserved_in(run, name)
    used = {field.name().lower() for field in fields}
    safe = QgsFields()
    for field in map(QgsField, fields):
        if field.name().lower() == "fid" and "fid" in reserved and _can_be_key(table, field):
            field = compat.new_field(field.name(), int)
        elif field.name().lower() in reserved:
            while field.name().lower() in used:
                field.setName(f"input_{field.name()}")
        safe.append(field)
    note_reserved_names(zip(fields.names(), safe.names()), run.notes)
    return safe


def note_reserved_names(old_and_new: Iterable[tuple[str, str]], notes: Notes) -> None:
    changes = [f"{old} is written as {new}" for old, new in old_and_new if old != new and old.lower() in RESERVED]
    if changes:
        notes.say(f"GeoPackages and databases reserve some field names, so {listed(changes)}.")


def _reserved_in(run: Run, name: str) -> tuple[str, ...]:
    output = run.destinations.outputs.get(name)
    if output is None or output.kind == Kind.APPENDED:
        return ()
    if output.kind == Kind.TABLE:
        return ("fid", "geom")
    if output.kind == Kind.SERVER_TABLE:
        return (QgsDataSourceUri(output.address).geometryColumn().lower(),)
    return ("ogc_fid", "geometry") if output.file.suffix.lower() == ".sqlite" else ()


def _can_be_key(table: InputTable, field: QgsField) -> bool:
    if table.stored and table.stored.key == field.name():
        return True
    if not field.isNumeric() or field.name() not in table.names:
        return False
    values = table.numbers([table.names.index(field.name())])[0]
    are_whole = np.isfinite(values).all() and (values == values.round()).all()
    return bool(are_whole and (values >= 0).all() and len(np.unique(values)) == len(values))
