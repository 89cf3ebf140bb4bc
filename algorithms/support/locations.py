"""What a layer's source or an output's name really is, however it is spelled: a file, or a table."""

from __future__ import annotations

import os
import re
import sys
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from qgis.core import QgsDataSourceUri, QgsProviderRegistry
from qgis.PyQt.QtCore import QUrl

_SIDE_FILES = {
    ".shp": (".shx", ".dbf", ".prj", ".cpg"),
    ".dbf": (".shp", ".shx", ".cpg"),
    ".tab": (".dat", ".id", ".map"),
    ".mif": (".mid",),
    ".gml": (".xsd",),
}
_DATABASES = ("postgres", "postgresraster", "mssql", "oracle", "hana")
_THIS_COMPUTER = ("", "localhost", "127.0.0.1", "::1")
# GDAL reads a file inside an archive through one of these.
_ARCHIVE = re.compile(r"/vsi(?:zip|gzip|tar|7z|rar)/\{?(.+?\.(?:zip|gz|tgz|tar|kmz|7z|rar))\}?(?:/.*)?", re.IGNORECASE)


@dataclass(frozen=True)
class Location:
    """A `file` or a `database` on a server, and a `table` in it if one is meant.

    A layer that is made by a `query` reads every table that the query names.
    """

    file: Path | None = None
    table: str = ""
    database: str = ""
    query: str = ""

    def __str__(self) -> str:
        """Without the database's address, which can hold a password."""
        if not self.file:
            return f"The table {self.table}"
        return f"The table {self.table} of {self.file}" if self.table else str(self.file)

    @property
    def files(self) -> list[Path]:
        """The file, and those beside it that belong to it."""
        if not self.file:
            return []
        suffixes = _SIDE_FILES.get(self.file.suffix.lower(), ())
        return [self.file, *map(self.file.with_suffix, suffixes)]

    @cached_property
    def _identities(self) -> set[object]:
        return {self.database} if self.database else set(map(_identity, self.files))

    def shares_storage_with(self, other: Location) -> bool:
        """Whether both lie in one file or database."""
        return not self._identities.isdisjoint(other._identities)

    def reads_table(self, name: str) -> bool:
        if same_name(self.table, name):
            return True
        return bool(re.search(rf"(?<!\w){re.escape(name)}(?!\w)", self.query, re.IGNORECASE))


def same_name(table: str, other: str) -> bool:
    """SQLite ignores the case of plain letters, but not of accented ones."""
    return table.encode().lower() == other.encode().lower()


def split_provider(destination: str) -> tuple[str, str]:
    """The provider and the address of an output, as in ogr:dbname=... The provider is empty for a plain file name."""
    found = re.fullmatch(r"(\w{3,}):(?://)?(.*)", destination, re.DOTALL)
    if not found:
        return "", destination
    provider = "postgres" if found[1] == "postgis" else found[1]
    return provider, found[2]


def locate(provider: str, address: str) -> Location | None:
    """None for a layer in memory or from a web service."""
    if provider in _DATABASES:
        return _in_database(provider, QgsDataSourceUri(address))
    if provider == "spatialite" or (provider == "ogr" and address.lstrip().startswith("dbname=")):
        uri = QgsDataSourceUri(address)
        if uri.table().startswith("("):
            return Location(Path(uri.database()), query=uri.table())
        return Location(Path(uri.database()), uri.table())
    if provider == "delimitedtext":
        return Location(Path(QUrl.fromEncoded(address.encode()).toLocalFile()))
    if provider == "gpx":
        return Location(Path(address.partition("?")[0]))
    if provider == "gdal":
        # A raster may be one part of its file, as in GPKG:forest.gpkg:terrain.
        parts = QgsProviderRegistry.instance().decodeUri(provider, address)
        return Location(_outermost_file(parts.get("path") or address))
    if provider in ("", "ogr"):
        return _in_file(address)
    return None


def _in_file(address: str) -> Location:
    """From QGIS's form, file|layername=trees|subset=height > 20."""
    address, _, subset = address.partition("|subset=")
    name, *options = address.split("|")
    values = dict(option.partition("=")[::2] for option in options)
    query = subset if re.search(r"\bselect\b", subset, re.IGNORECASE) else ""
    return Location(_outermost_file(name), values.get("layername", ""), query=query)


def _outermost_file(name: str) -> Path:
    archive = _ARCHIVE.fullmatch(name)
    return Path(archive[1] if archive else name)


def _in_database(provider: str, uri: QgsDataSourceUri) -> Location:
    # A host that is a folder is that of a local server's socket.
    host = "" if uri.host() in _THIS_COMPUTER or uri.host().startswith("/") else uri.host().lower()
    port = "" if uri.port() == "5432" else uri.port()
    schema = uri.schema() or "public"
    database = "/".join([provider.removesuffix("raster"), uri.service(), host, port, uri.database(), schema])
    if uri.table().startswith("("):
        return Location(database=database, query=uri.table())
    return Location(database=database, table=uri.table())


def _identity(path: Path) -> object:
    """The same for all names of one file: relative ones, links, and those in another letter case."""
    try:
        status = path.stat()
        if status.st_ino:
            return status.st_dev, status.st_ino
    except (OSError, ValueError):
        pass
    # It does not exist yet, or lies on a drive that does not number its files.
    name = os.path.realpath(str(path).replace("\0", ""))
    return name if sys.platform == "linux" else name.casefold()
