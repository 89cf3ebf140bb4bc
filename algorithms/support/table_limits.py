"""How many fields each table format holds."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.errors import FileError
from .run import Run

# A GeoPackage or SQLite table has 2,000 columns, of which the key and the geometry take two. CSV is as GDAL limits it.
_MOST_FIELDS = {
    "gpkg": 1998,
    "sqlite": 1998,
    "csv": 10_000,
    "shp": 255,
    "dbf": 255,
    "tab": 250,
    "ods": 1024,
    "xlsx": 2000,
}
_LONGEST_NAME = {"shp": 10, "dbf": 10, "tab": 31}
_MOST_IN_A_DATABASE = {"ogr": 1998, "spatialite": 1998, "postgis": 1598, "postgres": 1598}


def check_fields_fit(run: Run, output: str, names: Sequence[str]) -> None:
    path, destination = run.output_file(output), run.text(output)
    kind = path.suffix.lower().lstrip(".") if path else ""
    most = _MOST_FIELDS.get(kind) if path else _MOST_IN_A_DATABASE.get(destination.partition(":")[0])
    if most and len(names) > most:
        roomier = "FlatGeobuf (.fgb)" if len(names) > _MOST_FIELDS["gpkg"] else "GeoPackage or CSV"
        problem = f"would need {len(names):,} fields, but its format holds {most:,}"
        raise FileError(path or destination, problem, f"save it as {roomier}, or choose fewer features")
    longest = max(names, key=len)
    if path and len(longest) > _LONGEST_NAME.get(kind, len(longest)):
        raise FileError(path, f"would cut field names such as {longest} short", "save it as GeoPackage or CSV")
