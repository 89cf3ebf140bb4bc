"""How many fields each table format holds."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

from qgis.core import QgsProcessingParameterBoolean

from ....core.errors import FileError
from ..run import Run

if TYPE_CHECKING:
    from ..algorithm import Algorithm

# Of the 2,000 columns of an SQLite table, key and geometry take two. QGIS reads no more than 2,000 of a CSV.
_MOST_FIELDS = {
    "gpkg": 1998,
    "sqlite": 1998,
    "csv": 2000,
    "shp": 255,
    "dbf": 255,
    "tab": 250,
    "ods": 1024,
    "xlsx": 2000,
}
_LONGEST_NAME = {"shp": 10, "dbf": 10, "tab": 31}
_MOST_IN_A_DATABASE = {"ogr": 1998, "spatialite": 1998, "postgis": 1598, "postgres": 1598}


def check_fields_fit(run: Run, output: str, count: int) -> None:
    path, destination = run.output_file(output), run.text(output)
    kind = path.suffix.lower().lstrip(".") if path else ""
    most = _MOST_FIELDS.get(kind) if path else _MOST_IN_A_DATABASE.get(destination.partition(":")[0])
    if most and count > most:
        roomier = "FlatGeobuf (.fgb)" if count > _MOST_FIELDS["gpkg"] else "GeoPackage or CSV"
        problem = f"would need {count:,} fields, but its format holds {most:,}"
        raise FileError(path or destination, problem, f"save it as {roomier}, or choose fewer features")


def add_feature_choice(algorithm: Algorithm) -> None:
    algorithm.add(
        QgsProcessingParameterBoolean(
            "LEAVE_OUT_FEATURES", "Leave the columns of LiDAR features out of the map", False, True
        ),
        "The file is then far smaller, but Correct species cannot learn from it.",
        advanced=True,
    )


def features_fit(run: Run, features: int, others: int) -> bool:
    """Whether a map of species is to repeat its features, and has room for them."""
    if run.value("Boolean", "LEAVE_OUT_FEATURES"):
        return False
    try:
        check_fields_fit(run, "OUTPUT", features + others)
    except FileError:
        run.notes.warn(
            f"The output's format has no room for the {features:,} features, so they are left out.",
            code="features_left_out",
        )
        return False
    return True


def check_names_fit(run: Run, output: str, features: Sequence[str]) -> None:
    """A feature is known by its name alone."""
    path, longest = run.output_file(output), max(features, key=len)
    if path and len(longest) > _LONGEST_NAME.get(path.suffix.lower().lstrip("."), len(longest)):
        raise FileError(path, f"would cut field names such as {longest} short", "save it as GeoPackage or CSV")
