"""Vector outputs that appear whole or not at all, even if QGIS is killed."""

from __future__ import annotations

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsDataSourceUri,
    QgsFeature,
    QgsField,
    QgsFields,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
)

from ....core.errors import UnwritableError
from ....core.formats.files import draft_of, replace_file, unwritable
from ..bridge import BridgeError
from ..gdal_calls import QuietGdal
from ..run import Run
from .geopackage import NewTable, filled_table

# What belonged to an earlier file of the same name would contradict the new one.
_JOURNALS, _SHAPEFILE_EXTRAS = ("-wal", "-shm", "-journal"), (".prj", ".qpj", ".qix", ".sbn", ".sbx")
_LEAST_ROOM = 65_536


class Sink:
    """`name` is the destination as the user gave it, and `draft` where QGIS writes a file meanwhile."""

    def __init__(self, sink: Any, name: str) -> None:
        self._sink, self.name = sink, name
        self.draft = Path(name)

    def add(self, features: Sequence[QgsFeature]) -> None:
        if not self._sink.addFeatures(features):
            raise self.failure(self._sink.lastError())

    def finish(self) -> None:
        if self._sink is None:
            return
        gdal.ErrorReset()
        self._sink.flushBuffer()
        self.close()
        # Most formats write their last part on closing, where QGIS cannot report an error.
        if gdal.GetLastErrorType() >= gdal.CE_Failure:
            raise self.failure(gdal.GetLastErrorMsg())

    def close(self) -> None:
        """The file is complete, and can be removed, only once the sink is gone."""
        self._sink = None

    def failure(self, cause: str) -> UnwritableError:
        problem = f"could not be written ({cause.strip().rpartition(' failed: ')[2][:200]})"
        return UnwritableError(self.name, problem, "free disk space or choose another format")


@contextmanager
def whole_sink(
    run: Run, output: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[Sink | None]:
    """None if the user skips this output. A file waits in a hidden folder for the end of the run."""
    path, parameters = run.replaced_file(output), run.parameters
    if path:
        draft = run.open_until_end.enter_context(_drafted(path))
        parameters = {**parameters, output: _redirected(parameters[output], draft, None)}
    # This is how the dialog's "Save to GeoPackage" names one table among others.
    table = QgsDataSourceUri(run.text(output).removeprefix("ogr:")) if run.text(output).startswith("ogr:") else None
    is_new_file = table is not None and not Path(table.database()).exists()
    sink = _open(run, parameters, output, fields, shape, crs)
    if not sink.name:
        yield None
        return
    if not run.is_appended(output):
        run.new_layers[output] = sink.name
        run.aliases[output] = {field.name(): field.alias() for field in fields if field.alias()}
        if table is not None:
            run.open_until_end.enter_context(_dropped_on_failure(Path(table.database()), table.table(), is_new_file))
    if path:
        sink.name = str(path.with_name(sink.draft.name))
    try:
        yield sink
        sink.finish()
    finally:
        sink.close()
    if path:
        # Some drivers cut a file short without a word.
        if shutil.disk_usage(path.parent).free < _LEAST_ROOM:
            raise unwritable(path, OSError("No space left on device"))
        # This has QGIS load the result, if the user wants that.
        final = _redirected(
            run.parameters[output], Path(sink.name), getattr(run.parameters[output], "destinationProject", None)
        )
        run.algorithm.parameterAsOutputLayer({output: final}, output, run.context)
    run.results[output] = sink.name


def is_new_geopackage(run: Run, output: str) -> bool:
    path = run.replaced_file(output)
    return path is not None and path.suffix.lower() == ".gpkg"


@contextmanager
def new_geopackage(
    run: Run, output: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[NewTable]:
    """QGIS creates the table and lets go of it."""
    with whole_sink(run, output, fields, shape, crs) as sink:
        if sink is None:
            raise unwritable(Path(run.text(output)), OSError("QGIS did not create it"))
        sink.finish()
        try:
            with filled_table(sink.draft, fields, shape) as table:
                yield table
                run.tallies[output] = table.tally()
        except BridgeError as error:
            raise sink.failure(str(error)) from None


@contextmanager
def _drafted(path: Path) -> Iterator[Path]:
    """A folder, since a file's name is also its layer's."""
    folder = draft_of(path).with_suffix("")
    # GDAL gives the parts of a shapefile suffixes in lower case.
    name = path.with_suffix(".shp").name if path.suffix.lower() == ".shp" else path.name
    try:
        folder.mkdir(parents=True)
        yield folder / name
        _move_into_place(folder, path.with_name(name))
    except OSError as error:
        raise unwritable(path, error) from None
    finally:
        shutil.rmtree(folder, ignore_errors=True)


@contextmanager
def _dropped_on_failure(path: Path, table: str, is_new_file: bool) -> Iterator[None]:
    """A file that holds other layers may be in use, so it is written in place and no draft can replace it."""
    try:
        yield
    except BaseException:
        if is_new_file:
            path.unlink(missing_ok=True)
        else:
            _drop_table(path, table)
        raise


def _drop_table(path: Path, table: str) -> None:
    with QuietGdal():
        dataset = gdal.OpenEx(str(path), gdal.OF_VECTOR | gdal.OF_UPDATE)
        if dataset is not None and dataset.GetLayerByName(table) is not None:
            dataset.DeleteLayer(table)


def _open(
    run: Run, parameters: dict[str, Any], output: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Sink:
    """Given no CRS, a GeoPackage and a temporary layer would both claim to be in degrees."""
    path = run.output_file(output)
    is_geopackage = path.suffix.lower() == ".gpkg" if path else ".gpkg" in run.text(output).lower()
    if not crs.isValid() and is_geopackage:
        crs = QgsCoordinateReferenceSystem.fromWkt('LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]')
    stored = fields if is_geopackage else _bare(fields)
    sink, destination = run.algorithm.parameterAsSink(parameters, output, run.context, stored, shape, crs)
    temporary = run.context.temporaryLayerStore().mapLayer(destination)
    if temporary is not None:
        for place, field in enumerate(fields):
            temporary.setFieldAlias(place, field.alias())
        if not crs.isValid():
            temporary.setCrs(crs)
    return Sink(sink, destination)


def _bare(fields: QgsFields) -> QgsFields:
    """Newer QGIS warns of each alias and comment that a format cannot store. Aliases are set on loading instead."""
    bare = QgsFields()
    for field in map(QgsField, fields):
        field.setAlias("")
        field.setComment("")
        bare.append(field)
    return bare


def _redirected(given: object, path: Path, project: QgsProject | None) -> QgsProcessingOutputLayerDefinition:
    definition = QgsProcessingOutputLayerDefinition(str(path), project)
    if isinstance(given, QgsProcessingOutputLayerDefinition):
        definition.createOptions, definition.destinationName = given.createOptions, given.destinationName
    return definition


def _move_into_place(folder: Path, path: Path) -> None:
    stale = [Path(f"{path}{ending}") for ending in _JOURNALS]
    if path.suffix == ".shp":
        stale += [path, *map(path.with_suffix, _SHAPEFILE_EXTRAS)]
    for file in stale:
        file.unlink(missing_ok=True)
    for file in sorted(folder.iterdir(), key=lambda file: file.name == path.name):
        replace_file(file, path.with_name(file.name))
