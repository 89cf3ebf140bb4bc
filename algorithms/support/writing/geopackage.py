"""Fills a new GeoPackage, which QGIS has created, in blocks."""

from __future__ import annotations

import operator
import struct
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from qgis.core import NULL, QgsFields, QgsGeometry, QgsWkbTypes

from .. import compat
from ..bridge import MOST_COLUMNS, Bridge, literal, open_bridge, quoted
from ..reading.geopackage import StoredTable, kind_of
from .tally import Tally

# What GeoPackage and its kin call their own columns.
RESERVED = ("fid", "ogc_fid", "geom", "geometry")

_PLAIN = frozenset((float, int, bool, str, type(None)))
# Points, lines and polygons, single and multiple, and none. Other shapes need an extension.
_PLAIN_SHAPES = (1, 2, 3, 4, 5, 6, 100)
_HEADER = struct.Struct("<2sBBi")
_ENVELOPE = struct.Struct("<4d")
_LITTLE_ENDIAN, _HAS_ENVELOPE = 1, 2


def takes_rows(fields: QgsFields, shape: Any) -> bool:
    """Whether `NewTable.add` stores these as QGIS would."""
    return all(map(kind_of, fields)) and _is_plain(fields.names(), shape)


def takes_copies(fields: QgsFields, shape: Any, source: StoredTable) -> bool:
    """Whether `NewTable.copy` does. A key called fid stays the key."""
    names = fields.names()
    return _is_plain(names[1:] if names[0] == source.key == "fid" else names, shape)


def _is_plain(names: Sequence[str], shape: Any) -> bool:
    is_distinct = len({name.lower() for name in names} - set(RESERVED)) == len(names)
    # The old codes for shapes with heights are not those of a GeoPackage.
    is_simple = int(QgsWkbTypes.flatType(shape)) in _PLAIN_SHAPES and 0 < int(shape) < 4000
    return is_distinct and is_simple and len(names) + 1 < MOST_COLUMNS


class NewTable:
    """Triggers would make SQLite copy each row twice, so their work is done here, and they are put back at the end."""

    def __init__(self, bridge: Bridge, path: Path, fields: QgsFields, shape: Any) -> None:
        self._bridge, self._fields, self._shape = bridge, fields, shape
        self._source: StoredTable | None = None
        self._last_key: int | None = None
        bridge.attach_draft(path, "target")
        bridge.execute("CREATE TABLE main.boxes (id INTEGER PRIMARY KEY, west, east, south, north, species, height)")
        self._name, self._system = bridge.query(["table_name", "srs_id"], "target.gpkg_contents")[0]
        self._tables = [name for (name,) in bridge.query(["name"], "target.sqlite_master")]
        self._shape_column = ""
        if shape != compat.NO_SHAPE:
            self._shape_column = bridge.query(["column_name"], "target.gpkg_geometry_columns")[0][0]
        triggers = f"target.sqlite_master WHERE type = 'trigger' AND tbl_name = {literal(self._name)}"
        self._triggers = bridge.query(["name", "sql"], triggers)
        for name, _ in self._triggers:
            bridge.execute("DROP TRIGGER target.$name", name=quoted(name))

    def add(self, columns: Sequence[np.ndarray], rows: Sequence[tuple[QgsGeometry, Sequence[Any]]]) -> None:
        """The first fields come as `columns`, and each row has a shape and the values of the others."""
        names = self._fields.names()
        decimal = [place for place, values in enumerate(columns) if values.dtype.kind == "f"]
        other = [place for place, values in enumerate(columns) if values.dtype.kind != "f"]
        block = np.array([columns[place] for place in decimal], float).reshape(len(decimal), len(rows)).T
        block[np.isinf(block)] = np.nan
        further: list[Sequence[Any]] = []
        further += ([value if value != "" else None for value in columns[place].tolist()] for place in other)
        further += zip(*(self._plain(values, len(columns)) for _, values in rows))
        stored = [names[place] for place in decimal + other] + names[len(columns) :]
        if self._shape_column:
            further.append([self._blob(shape) for shape, _ in rows])
            stored.append(self._shape_column)
        # Row by row, the numbers stay in the processor's cache.
        joined: Iterator[list[Any]] = map(np.ndarray.tolist, np.ascontiguousarray(block))
        if further:
            joined = map(operator.iadd, joined, zip(*further))
        self._bridge.insert("target", self._name, stored, joined)
        self._index_new_rows()

    def copy(self, source: StoredTable, names: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
        """Each row is a key of `source` and further values. They follow the fields of these `names`."""
        if self._source is None:
            source.attach(self._bridge)
            self._source = source
        width = len(self._fields) - len(names) + 1
        self._bridge.put(rows, width)
        values = [*map(source.column, names), *(f"block.c{place}" for place in range(1, width))]
        columns = self._fields.names()
        if self._shape_column:
            values.append(self._in_own_system(source.column(source.shape)))
            columns.append(self._shape_column)
        self._bridge.execute(
            "INSERT INTO target.$table ($columns) SELECT $values "
            "FROM main.block CROSS JOIN $origin ON $key = block.c0 ORDER BY block.rowid",
            table=quoted(self._name),
            columns=", ".join(map(quoted, columns)),
            values=", ".join(values),
            origin=source.origin,
            key=source.column(source.key),
        )
        self._index_new_rows()

    def finish(self) -> None:
        execute = self._bridge.execute
        execute(
            "UPDATE target.gpkg_contents SET (min_x, min_y, max_x, max_y) = "
            "(SELECT min(west), min(south), max(east), max(north) FROM main.boxes)"
        )
        if "gpkg_ogr_contents" in self._tables:
            execute("UPDATE target.gpkg_ogr_contents SET feature_count = (SELECT count(*) FROM main.boxes)")
        for _, statement in self._triggers:
            execute("CREATE TRIGGER target.$rest", rest=statement.removeprefix("CREATE TRIGGER "))

    def tally(self) -> Tally:
        query = self._bridge.query
        species = query(["species", "count(*)"], "main.boxes WHERE typeof(species) = 'text' GROUP BY species")
        tallest, lacking = query(["max(CAST(height AS REAL))", "count(*) - count(height)"], "main.boxes")[0]
        return Tally(
            {name: count for name, count in species if name}, np.nan if tallest is None else tallest, lacking > 0
        )

    def _index_new_rows(self) -> None:
        is_new = "1" if self._last_key is None else f"_rowid_ > {self._last_key}"
        self._bridge.execute(
            "INSERT INTO main.boxes SELECT _rowid_, ST_MinX($shape), ST_MaxX($shape), ST_MinY($shape), "
            "ST_MaxY($shape), $tallied FROM target.$table WHERE $is_new",
            tallied=", ".join(name if name in self._fields.names() else "NULL" for name in ("species", "height")),
            table=quoted(self._name),
            shape=quoted(self._shape_column) if self._shape_column else "NULL",
            is_new=is_new,
        )
        index = f"rtree_{self._name}_{self._shape_column}"
        if index in self._tables:
            self._bridge.execute(
                "INSERT INTO target.$index SELECT id, west, east, south, north FROM main.boxes "
                "WHERE $is_new AND west NOT NULL",
                index=quoted(index),
                is_new=is_new,
            )
        self._last_key = self._bridge.query(["max(id)"], "main.boxes")[0][0]

    def _in_own_system(self, blob: str) -> str:
        """A shape's header repeats the number that its file gives the CRS, in the byte order that its flags state."""
        little, big = (struct.pack(order, self._system or 0).hex() for order in ("<i", ">i"))
        is_little = f"instr('13579BDF', substr(hex(substr({blob}, 4, 1)), 2))"
        system = f"CASE WHEN {is_little} THEN x'{little}' ELSE x'{big}' END"
        return f"CAST(substr({blob}, 1, 4) || {system} || substr({blob}, 9) AS BLOB)"

    def _plain(self, values: Sequence[Any], first: int) -> list[Any]:
        return [
            value if type(value) in _PLAIN else self._converted(value, place)
            for place, value in enumerate(values, first)
        ]

    def _converted(self, value: Any, place: int) -> Any:
        return None if value == NULL else self._fields.at(place).convertCompatible(value)

    def _blob(self, shape: QgsGeometry) -> bytes | None:
        if shape.isEmpty():
            return None
        if shape.wkbType() != self._shape:
            fitted = shape.coerceToType(self._shape)
            shape = fitted[0] if len(fitted) == 1 else shape
        box = shape.boundingBox()
        header = _HEADER.pack(b"GP", 0, _LITTLE_ENDIAN | _HAS_ENVELOPE, self._system)
        return (
            header
            + _ENVELOPE.pack(box.xMinimum(), box.xMaximum(), box.yMinimum(), box.yMaximum())
            + bytes(shape.asWkb())
        )


@contextmanager
def filled_table(path: Path, fields: QgsFields, shape: Any) -> Iterator[NewTable]:
    with open_bridge() as bridge:
        table = NewTable(bridge, path, fields, shape)
        yield table
        table.finish()
