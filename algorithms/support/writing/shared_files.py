"""Puts finished tables into a GeoPackage or SQLite file that holds other layers.

Such a file may be open in QGIS, so no copy can take its place. One transaction swaps the tables in it instead.
"""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from osgeo import gdal, ogr

from ....core.errors import UnwritableError
from ....core.files import replace_file, unwritable
from ....core.monitor import Monitor
from ....core.notes import Notes
from ..containers import is_database
from ..gdal_calls import QuietGdal, query_rows
from ..locations import same_name
from ..styles.style_table import copy_style
from .earlier_files import EarlierFiles
from .outputs import Output

_ROWS_BETWEEN_CHECKS = 200
# In bytes, for the journal and the tables that describe the new one.
_SPARE_ROOM = 1_000_000
# In seconds: how long a run that starts waits for another program's write, and one that has done its work.
_PATIENCE_AT_START, _PATIENCE_AT_END = 1, 30
# In milliseconds: how long SQLite waits between two looks at the cancel button, and for readers when it commits.
_MOMENT, _WAIT_FOR_READERS = 200, 5000


def check_not_locked(path: Path, monitor: Monitor) -> None:
    if is_database(path):
        with _Transaction(path, path, _PATIENCE_AT_START, monitor):
            pass


@contextmanager
def with_new_tables(tables: Sequence[Output], earlier: EarlierFiles, monitor: Monitor) -> Iterator[None]:
    """The file has them once the block ends without an error, and is as it was otherwise."""
    path = tables[0].file
    is_new = not is_database(path)
    written = _new_database(tables[0]) if is_new else path
    try:
        _check_room(written, tables)
        with _Transaction(written, path, _PATIENCE_AT_END, monitor) as transaction:
            for output in tables:
                transaction.replace_table(output)
            yield
            transaction.commit()
        if is_new:
            earlier.keep([path])
            replace_file(written, path)
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        if is_new:
            written.unlink(missing_ok=True)


class _Transaction:
    """Closing the file undoes all that is not committed. `name` is the file as the user knows it."""

    def __init__(self, path: Path, name: Path, patience: float, monitor: Monitor) -> None:
        self._path, self._name, self._patience, self._monitor = path, name, patience, monitor
        self._dataset: Any = None

    def __enter__(self) -> _Transaction:
        try:
            with self._checked():
                self._dataset = gdal.OpenEx(str(self._path), gdal.OF_VECTOR | gdal.OF_UPDATE, ["GPKG", "SQLite"])
                self._require(self._dataset is not None)
                self._start_with_lock()
        except BaseException:
            self._close()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self._close()

    def replace_table(self, output: Output) -> None:
        table = output.location.table
        draft = gdal.OpenEx(str(output.draft()), gdal.OF_VECTOR, ["GPKG"])
        try:
            with self._checked():
                self._drop(table)
                self._copy(draft.GetLayer(0), table)
            cause = copy_style(draft, self._dataset, table) if output.is_geopackage else ""
        finally:
            # A traceback must not keep the draft open.
            draft = None
        if cause:
            # A result is not given up for the sake of its style.
            Notes(self._monitor).warn(
                f"The style could not be stored in {self._name} ({cause}). Save it from QGIS.", code="style_not_stored"
            )

    def commit(self) -> None:
        with self._checked():
            self._require(self._dataset.CommitTransaction() == ogr.OGRERR_NONE)

    def _start_with_lock(self) -> None:
        """GDAL's transaction takes its lock only with the first change, so the file's version is set to what it is.

        BEGIN IMMEDIATE is no way round: GDAL 3.13 does not see it, and then ignores the ROLLBACK that should end it.
        """
        deadline = time.monotonic() + self._patience
        version = self._user_version()
        self._execute(f"PRAGMA busy_timeout = {_MOMENT}")
        self._require(self._dataset.StartTransaction() == ogr.OGRERR_NONE)
        while not self._execute(f"PRAGMA user_version = {version}"):
            self._require(time.monotonic() < deadline)
            self._monitor.check()
        self._execute(f"PRAGMA busy_timeout = {_WAIT_FOR_READERS}")

    def _user_version(self) -> int:
        rows = query_rows(self._dataset, "PRAGMA user_version") or []
        self._require(len(rows) == 1)
        return int(rows[0][0])

    def _execute(self, statement: str) -> bool:
        """Whether it has worked."""
        gdal.ErrorReset()
        with suppress(RuntimeError):
            result = self._dataset.ExecuteSQL(statement)
            if result is not None:
                self._dataset.ReleaseResultSet(result)
        return bool(gdal.GetLastErrorType() < gdal.CE_Failure)

    def _drop(self, table: str) -> None:
        for place in range(self._dataset.GetLayerCount()):
            if same_name(self._dataset.GetLayer(place).GetName(), table):
                self._require(self._dataset.DeleteLayer(place) == ogr.OGRERR_NONE)
                return

    def _copy(self, source: Any, table: str) -> None:
        options = ["FID=fid", "GEOMETRY_NAME=geom"]
        if self._dataset.GetDriver().ShortName == "SQLite":
            options.append("LAUNDER=NO")
        target = self._dataset.CreateLayer(table, source.GetSpatialRef(), source.GetGeomType(), options)
        self._require(target is not None)
        for field in source.schema:
            self._require(target.CreateField(field) == ogr.OGRERR_NONE)
        definition = target.GetLayerDefn()
        places = list(range(definition.GetFieldCount()))
        copied = 0
        for row in source:
            if copied % _ROWS_BETWEEN_CHECKS == 0:
                self._monitor.check()
            feature = ogr.Feature(definition)
            feature.SetFromWithMap(row, True, places)
            feature.SetFID(row.GetFID())
            self._require(target.CreateFeature(feature) == ogr.OGRERR_NONE)
            copied += 1
        self._require(copied == source.GetFeatureCount())
        # GDAL leaves an empty table and the spatial index until now.
        self._require(target.SyncToDisk() == ogr.OGRERR_NONE)

    def _require(self, has_worked: bool) -> None:
        if not has_worked:
            raise RuntimeError(gdal.GetLastErrorMsg())

    @contextmanager
    def _checked(self) -> Iterator[None]:
        """GDAL raises or only returns a code, depending on what other plugins have set."""
        gdal.ErrorReset()
        gdal.PushErrorHandler("CPLQuietErrorHandler")
        try:
            yield
        except RuntimeError as error:
            cause = str(error).strip().rpartition(":")[2].strip() or "GDAL gives no cause"
            raise UnwritableError(self._name, f"could not be written ({cause})", _remedy(cause)) from None
        finally:
            gdal.PopErrorHandler()

    def _close(self) -> None:
        with QuietGdal():
            if self._dataset is not None:
                self._dataset.RollbackTransaction()
        with QuietGdal():
            self._dataset = None


def _remedy(cause: str) -> str:
    if "locked" in cause:
        return "save the edits of its layers and close it in other programs, or choose another file"
    return "free disk space, check that you may write to it, or choose another file"


def _new_database(output: Output) -> Path:
    path = output.draft().with_name(f"{output.file.name}.new{output.file.suffix}")
    driver = gdal.GetDriverByName("GPKG" if output.is_geopackage else "SQLite")
    options = ["SPATIALITE=YES"] if output.provider == "spatialite" else []
    with QuietGdal():
        if driver.Create(str(path), 0, 0, 0, gdal.GDT_Unknown, options) is not None:
            return path
    raise unwritable(output.file, OSError(gdal.GetLastErrorMsg()))


def _check_room(path: Path, tables: Sequence[Output]) -> None:
    """SQLite needs room to undo a write as well, so the file must not run out of it halfway."""
    growth = sum(output.draft().stat().st_size for output in tables) + _SPARE_ROOM
    if shutil.disk_usage(path.parent).free < growth:
        raise OSError("No space left on device")
    if os.name == "posix":
        # A drive or a user may also have a largest file. There, a trial file that is only declared takes no room.
        trial = tables[0].draft().with_name("room")
        try:
            with trial.open("wb") as file:
                file.truncate(path.stat().st_size + growth)
        finally:
            trial.unlink(missing_ok=True)
