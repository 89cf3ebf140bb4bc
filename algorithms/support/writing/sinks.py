"""Writes a layer's features to its draft, which takes the output's place only when the run ends well."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsExpressionContext,
    QgsFeature,
    QgsFeatureStore,
    QgsField,
    QgsFields,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsRemappingProxyFeatureSink,
)

from ....core.errors import UnwritableError
from ....core.threads import cancellable
from ..bridge import BridgeError
from ..run import Run
from .geopackage import NewTable, filled_table
from .output_names import existing_layer
from .outputs import Kind, Output
from .read_back import check_whole
from .server_tables import draft_table


class Sink:
    """`name` is the destination as the user knows it, and `count` the features so far."""

    def __init__(self, sink: Any, name: str) -> None:
        self._sink, self.name = sink, name
        self.count = 0

    def add(self, features: Sequence[QgsFeature]) -> None:
        if not self._sink.addFeatures(features):
            raise write_failure(self.name, self._sink.lastError())
        self.count += len(features)

    def finish(self) -> None:
        if self._sink is None:
            return
        gdal.ErrorReset()
        cause = "" if self._sink.flushBuffer() else self._sink.lastError() or "its last features were refused"
        self.close()
        # Most formats write their last part on closing, where QGIS cannot report an error.
        if cause or gdal.GetLastErrorType() >= gdal.CE_Failure:
            raise write_failure(self.name, cause or gdal.GetLastErrorMsg())

    def close(self) -> None:
        """The file is complete, and can be removed, only once the sink is gone."""
        self._sink = None


def write_failure(name: str, cause: str) -> UnwritableError:
    problem = f"could not be written ({cause.strip().rpartition(' failed: ')[2][:200]})"
    return UnwritableError(name, problem, "free disk space or choose another format")


@contextmanager
def whole_sink(
    run: Run, name: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[Sink | None]:
    """None if the user skips this output."""
    output = run.destinations.outputs.get(name)
    run.aliases[name] = {field.name(): field.alias() for field in fields if field.alias()}
    if output is None:
        opened = _temporary_layer(run, name, fields, shape, crs)
    elif output.kind == Kind.APPENDED:
        opened = _appended_features(run, output, fields)
    else:
        opened = _draft(run, output, fields, shape, crs)
    with opened as sink:
        yield sink


def is_geopackage(run: Run, name: str) -> bool:
    """Whether the output's draft is one, as it is for a table of any SQLite file."""
    output = run.destinations.outputs.get(name)
    return output is not None and output.kind == Kind.TABLE


@contextmanager
def new_geopackage(
    run: Run, name: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[NewTable]:
    """QGIS creates the table and lets go of it."""
    output = run.destinations.outputs[name]
    with whole_sink(run, name, fields, shape, crs):
        pass
    try:
        with _discarded_on_failure(output), filled_table(output.draft(), fields, shape) as table:
            yield table
            run.tallies[name] = table.tally()
    except BridgeError as error:
        raise write_failure(str(output.file), str(error)) from None


@contextmanager
def _temporary_layer(
    run: Run, name: str, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[Sink | None]:
    sink = Sink(*run.algorithm.parameterAsSink(run.parameters, name, run.context, _bare(fields), shape, crs))
    if not sink.name:
        yield None
        return
    layer = run.context.temporaryLayerStore().mapLayer(sink.name)
    if layer is not None:
        for place, field in enumerate(fields):
            layer.setFieldAlias(place, field.alias())
        # Given no CRS, it would claim to be in degrees.
        if not crs.isValid():
            layer.setCrs(crs)
    with _finished(sink):
        yield sink
    run.results[name] = sink.name


@contextmanager
def _draft(
    run: Run, output: Output, fields: QgsFields, shape: Any, crs: QgsCoordinateReferenceSystem
) -> Iterator[Sink]:
    is_on_server = output.kind == Kind.SERVER_TABLE
    destination = QgsProcessingOutputLayerDefinition(_draft_address(output))
    options = getattr(run.parameters[output.name], "createOptions", {})
    destination.createOptions = {option: value for option, value in options.items() if option != "layerName"}
    if output.kind != Kind.TABLE:
        fields = _bare(fields)
    elif not crs.isValid():
        # Given no CRS, a GeoPackage would claim to be in degrees.
        crs = QgsCoordinateReferenceSystem.fromWkt('LOCAL_CS["Undefined Cartesian SRS",UNIT["metre",1]]')
    known_as = str(output.location if is_on_server else output.file)
    with _discarded_on_failure(output):
        try:
            parameters = {output.name: destination}
            sink = Sink(
                run.algorithm.parameterAsSink(parameters, output.name, run.context, fields, shape, crs)[0], known_as
            )
        except QgsProcessingException as error:
            raise write_failure(known_as, str(error).rpartition(f"{Path(known_as).name}: ")[2]) from None
        with _finished(sink):
            yield sink
            if output.kind == Kind.FILE:
                # A spreadsheet is written all at once, on closing.
                cancellable(sink.finish, run.monitor)
        if is_on_server:
            run.destinations.mark_finished(output.name)
        else:
            check_whole(output, sink.count, run.monitor)


def _draft_address(output: Output) -> str:
    if output.kind == Kind.SERVER_TABLE:
        return draft_table(output)
    return str(output.draft().with_name(output.address) if output.kind == Kind.FILE else output.draft())


@contextmanager
def _appended_features(run: Run, output: Output, fields: QgsFields) -> Iterator[Sink]:
    """They wait in memory, with the fields and in the CRS of the layer that gets them."""
    layer = existing_layer(output)
    mapping = run.parameters[output.name].remappingDefinition()
    mapping.setDestinationFields(layer.fields())
    mapping.setDestinationCrs(layer.crs())
    mapping.setDestinationWkbType(layer.wkbType())
    del layer
    expressions = QgsExpressionContext(run.context.expressionContext())
    expressions.setFields(fields)
    store = QgsFeatureStore()
    mapped = QgsRemappingProxyFeatureSink(mapping, store)
    mapped.setExpressionContext(expressions)
    mapped.setTransformContext(run.context.transformContext())
    yield Sink(mapped, str(output.location))
    output.appended = store.features()
    run.destinations.mark_finished(output.name)


@contextmanager
def _finished(sink: Sink) -> Iterator[None]:
    try:
        yield
        sink.finish()
    finally:
        sink.close()


@contextmanager
def _discarded_on_failure(output: Output) -> Iterator[None]:
    """Any draft that stays is whole, and so worth keeping if the run fails later."""
    try:
        yield
    except BaseException:
        output.discard_draft()
        raise


def _bare(fields: QgsFields) -> QgsFields:
    """Newer QGIS warns of each alias and comment that a format cannot store. Aliases are set on loading instead."""
    bare = QgsFields()
    for field in map(QgsField, fields):
        field.setAlias("")
        field.setComment("")
        bare.append(field)
    return bare
