"""Outputs that no file can stand in for: a table on a database server, and features added to an existing layer."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

from qgis.core import QgsDataSourceUri, QgsProviderConnectionException, QgsProviderRegistry

from ....core.errors import UnwritableError
from ..containers import is_database
from .earlier_files import EarlierFiles
from .output_names import existing_layer
from .outputs import Output


def check_server_table(output: Output) -> None:
    with _connected(output) as server:
        server.tableExists(_schema(output), output.location.table)


def draft_table(output: Output) -> str:
    """The destination that QGIS writes to meanwhile."""
    uri = QgsDataSourceUri(output.address)
    uri.setDataSource(_schema(output), _hidden_name(output, "partial"), uri.geometryColumn(), "", uri.keyColumn())
    return f"{output.provider}:{uri.uri(False)}"


@contextmanager
def swapped_table(output: Output) -> Iterator[str]:
    """Gives its source. The earlier table steps aside, and is dropped only if the block ends without an error."""
    schema, table = _schema(output), output.location.table
    draft, earlier = _hidden_name(output, "partial"), _hidden_name(output, "earlier")
    with _connected(output) as server:
        is_replaced = server.tableExists(schema, table)
        if is_replaced:
            server.renameVectorTable(schema, table, earlier)
        is_in_place = False
        try:
            server.renameVectorTable(schema, draft, table)
            is_in_place = True
            yield f"{output.provider}:{output.address}"
            if is_replaced:
                server.dropVectorTable(schema, earlier)
        except BaseException:
            if is_in_place:
                server.renameVectorTable(schema, table, draft)
            if is_replaced:
                server.renameVectorTable(schema, earlier, table)
            raise


def drop_draft_table(output: Output) -> None:
    draft = _hidden_name(output, "partial")
    with suppress(UnwritableError), _connected(output) as server:
        if server.tableExists(_schema(output), draft):
            server.dropVectorTable(_schema(output), draft)


def append_features(output: Output, earlier: EarlierFiles) -> str:
    """Gives the layer's source. A database takes all features in one transaction, and a plain file is copied first."""
    if output.location.file and not is_database(output.file):
        earlier.keep(output.location.files, written_in_place=True)
    layer = existing_layer(output)
    expected = layer.featureCount() + len(output.appended)
    is_added = layer.dataProvider().addFeatures(output.appended)[0]
    cause = layer.dataProvider().lastError() or "; ".join(layer.dataProvider().errors())
    source = layer.source() if output.provider == "ogr" else f"{output.provider}:{layer.source()}"
    del layer
    if is_added and output.location.file and existing_layer(output).featureCount() < expected:
        is_added, cause = False, "it ends before its last features"
    if not is_added:
        remedy = "check the field mapping and the free disk space"
        raise UnwritableError(str(output.location), f"could not be written ({cause})", remedy)
    return str(source)


@contextmanager
def _connected(output: Output) -> Iterator[Any]:
    try:
        yield QgsProviderRegistry.instance().providerMetadata(output.provider).createConnection(output.address, {})
    except QgsProviderConnectionException as error:
        cause = " ".join(str(error).split())
        remedy = "check the connection and your rights, or choose another name"
        raise UnwritableError(str(output.location), f"could not be written ({cause})", remedy) from None


def _schema(output: Output) -> str:
    return QgsDataSourceUri(output.address).schema() or "public"


def _hidden_name(output: Output, purpose: str) -> str:
    """A table's indexes keep the name that it was made with, so each run needs a new one."""
    return f"fw_{purpose}_{output.token}"
