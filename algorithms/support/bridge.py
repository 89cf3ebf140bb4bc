"""Carries rows between Python and GeoPackages in blocks, many times faster than feature by feature.

Only GDAL's SQLite opens a user's GeoPackage. Python's may be another copy of the library, and closing a file in one
copy drops the locks that the other holds on it. So the two take turns at files that nothing else has open: a scratch
database, and drafts.
"""

from __future__ import annotations

import sqlite3
import struct
import sys
import tempfile
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from string import Template
from typing import Any

import numpy as np
from osgeo import gdal

from ...core.files import unwritable
from .gdal_calls import QuietGdal, gdal_options

MOST_COLUMNS = 2000 if sqlite3.sqlite_version_info >= (3, 32) else 999

# An SQL function takes up to 127 arguments.
_PACKED_AT_ONCE = 100
_NULL_MARK = -sys.float_info.max


class BridgeError(Exception):
    """SQLite's own words, for the caller to say which file they concern."""


class Bridge:
    """Its table `block` has the columns c0, c1 and so on, which keep any value as it is."""

    def __init__(self, path: Path) -> None:
        self._dataset: Any = None
        # As a GeoPackage it has the functions that measure shapes.
        with gdal_options({"OGR_SQLITE_JOURNAL": "MEMORY", "OGR_SQLITE_SYNCHRONOUS": "OFF"}), QuietGdal():
            self._dataset = gdal.GetDriverByName("GPKG").Create(str(path), 0, 0, 0, gdal.GDT_Unknown)
        if self._dataset is None:
            raise sqlite3.OperationalError(gdal.GetLastErrorMsg())
        self._connection = sqlite3.connect(path)
        self._columns: list[str] = []
        self._drop_safeguards("main")

    def execute(self, statement: str, **parts: object) -> None:
        """By GDAL, which binds no parameters: every name or text among the `parts` must be `quoted` or a `literal`."""
        cause = "GDAL refuses the statement"
        gdal.ErrorReset()
        with QuietGdal():
            result = self._dataset.ExecuteSQL(Template(statement).substitute(parts))
            if result is not None:
                self._dataset.ReleaseResultSet(result)
            if gdal.GetLastErrorType() < gdal.CE_Failure:
                return
        raise BridgeError((gdal.GetLastErrorMsg() or cause).rpartition("):")[2].strip())

    def attach(self, path: Path, schema: str) -> None:
        self.execute("ATTACH DATABASE $path AS $schema", path=literal(str(path.absolute())), schema=quoted(schema))

    def attach_draft(self, path: Path, schema: str) -> None:
        """A file that nothing else has open, and that is thrown away on failure. `insert` can write to it too."""
        self.attach(path, schema)
        self._connection.execute("ATTACH DATABASE ? AS ?", (str(path), schema))
        self._drop_safeguards(schema)

    def insert(self, schema: str, table: str, columns: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
        """NaN becomes NULL."""
        statement = Template("INSERT INTO $schema.$table ($columns) VALUES ($marks)").substitute(
            schema=quoted(schema),
            table=quoted(table),
            columns=", ".join(map(quoted, columns)),
            marks=", ".join("?" * len(columns)),
        )
        # Only a query makes SQLite notice what GDAL has changed in the table's definition.
        refresh = Template("SELECT count(*) FROM $schema.sqlite_master").substitute(schema=quoted(schema))
        try:
            self._connection.execute(refresh).fetchall()
            with self._connection:
                self._connection.executemany(statement, rows)
        except sqlite3.DatabaseError as error:
            raise BridgeError(str(error)) from None

    def put(self, rows: Iterable[Sequence[Any]], width: int) -> None:
        """Makes these rows the block."""
        self._renew(width, self._connection.execute)
        self.insert("main", "block", self._columns, rows)

    def fetch(self, values: Sequence[str], origin: str) -> None:
        """Makes the result of a query the block. `origin` is all that follows its FROM."""
        self._renew(len(values), self.execute)
        self.execute("INSERT INTO main.block SELECT $values FROM $origin", values=", ".join(values), origin=origin)

    def query(self, values: Sequence[str], origin: str) -> list[tuple[Any, ...]]:
        """The result, which also replaces the block."""
        self.fetch(values, origin)
        return self._connection.execute("SELECT * FROM block ORDER BY rowid").fetchall()

    def numbers(self) -> np.ndarray:
        """The block, with NaN for NULL. Handing a row to a function takes a quarter of the time of fetching it."""
        cells, calls = [f"ifnull({name}, :mark)" for name in self._columns], []
        for first in range(0, len(cells), _PACKED_AT_ONCE):
            part = cells[first : first + _PACKED_AT_ONCE]
            self._connection.create_function("pack", len(part), struct.Struct(f"{len(part)}d").pack)
            calls.append(f"pack({', '.join(part)})")
        query = Template("SELECT $calls FROM block ORDER BY rowid").substitute(calls=", ".join(calls))
        packed = b"".join(part for row in self._connection.execute(query, {"mark": _NULL_MARK}) for part in row)
        values = np.frombuffer(packed).reshape(-1, len(cells))
        return np.where(values == _NULL_MARK, np.nan, values)

    def close(self) -> None:
        self._connection.close()
        # GDAL holds its files until the last reference is gone.
        self._dataset = None

    def _renew(self, width: int, execute: Callable[[str], object]) -> None:
        """By the side that fills it, which would not notice that the other has changed the columns."""
        self._columns = [f"c{place}" for place in range(width)]
        execute("DROP TABLE IF EXISTS main.block")
        execute(f"CREATE TABLE main.block ({', '.join(self._columns)})")

    def _drop_safeguards(self, schema: str) -> None:
        for setting in ("journal_mode = MEMORY", "synchronous = OFF", "secure_delete = OFF"):
            self.execute("PRAGMA $schema.$setting", schema=quoted(schema), setting=setting)
            self._connection.execute(f"PRAGMA {quoted(schema)}.{setting}").fetchall()


@contextmanager
def open_bridge() -> Iterator[Bridge]:
    try:
        with tempfile.TemporaryDirectory() as folder, closing(Bridge(Path(folder) / "bridge.gpkg")) as bridge:
            yield bridge
    except sqlite3.OperationalError as error:
        raise unwritable(Path(tempfile.gettempdir()), OSError(str(error))) from None


def quoted(name: str) -> str:
    return '"' + name.replace('"', '""') + '"'


def literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"
