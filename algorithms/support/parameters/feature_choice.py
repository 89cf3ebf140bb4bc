"""Which columns of a table are features."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable
from fnmatch import fnmatchcase

import numpy as np
from qgis.core import QgsProcessingParameterField

from ....core.errors import FileError
from ....core.features.catalogue import describe
from ....core.features.subsets import is_predictor
from ....core.monitor import Monitor
from ....core.text import listed
from .. import compat
from ..algorithm import Algorithm
from ..reading.tables import Table
from ..run import Run

_NOT_FROM_LIDAR = re.compile(r"f?id|tag|(top_)?[xy]|easting|northing|lat|lon|plot.*|.*_id|dbh.*|diameter|ref_.*", re.I)


def add_features(algorithm: Algorithm, hint: str, advanced: bool = False) -> None:
    choice = QgsProcessingParameterField("FEATURES", "Features", None, "INPUT", allowMultiple=True, optional=True)
    algorithm.add(choice, f"{hint} In a typed name, * stands for any letters.", advanced)


def chosen_features(run: Run, table: Table, barred: Collection[int | None] = ()) -> list[str]:
    """The fields of FEATURES, where * stands for any letters. A label or plot is never among them."""
    names, places = table.names, []
    for entry in run.value(compat.FIELD_NAMES, "FEATURES"):
        for wanted in filter(None, map(str.strip, [entry] if entry in names else entry.split(","))):
            fits = [place for place, name in enumerate(names) if fnmatchcase(name.lower(), wanted.lower())]
            places += fits if "*" in wanted and fits else [table.require(wanted)]
    left_out = [names[place] for place in dict.fromkeys(places) if place in barred]
    if left_out:
        run.monitor.warn(f"The species and the plot cannot be features, so {listed(left_out)} is left out.")
    chosen = [names[place] for place in dict.fromkeys(places) if place not in barred]
    if places and not chosen:
        raise FileError(table.name, "has no feature among the chosen fields", "choose fields that LiDAR gives")
    odd = list(filter(_NOT_FROM_LIDAR.fullmatch, chosen))
    if odd:
        run.monitor.warn(
            f"These features look like ids, coordinates or field measurements: {listed(odd)}. "
            "Unmeasured trees lack them, and they can make the accuracy far too high."
        )
    return chosen


def default_features(table: Table, barred: Collection[int | None]) -> list[str]:
    names = [
        name for place, name in enumerate(table.names) if place not in barred and is_predictor(catalogue_name(name))
    ]
    # Any field table has a height.
    if not set(map(catalogue_name, names)) - {"height"}:
        remedy = "run Compute features, or choose another program's columns as the features, such as Elev.*"
        raise FileError(table.name, "has none of the features of Compute features", remedy)
    return names


def feature_places(table: Table, wanted: Iterable[str]) -> dict[str, int]:
    """Of those that the table has, whatever their letter case."""
    spellings = [(name, place) for place, own in enumerate(table.names) for name in (own, catalogue_name(own))]
    places = {name.strip().lower(): place for name, place in reversed(spellings)}
    keys = {name: name.strip().lower() for name in wanted}
    return {name: places[key] for name, key in keys.items() if key in places}


def read_features(table: Table, wanted: Iterable[str], monitor: Monitor) -> dict[str, np.ndarray]:
    places = feature_places(table, wanted)
    return dict(zip(places, table.numbers(list(places.values()), monitor)))


def read_density(table: Table, monitor: Monitor) -> np.ndarray | None:
    """Each crown's points per m², if the table tells."""
    from ....core.species.flights import DENSITY_COLUMNS, point_density

    return point_density(read_features(table, DENSITY_COLUMNS, monitor))


def catalogue_name(name: str) -> str:
    """As Compute features spells it, so that a model does not depend on a format's letter case."""
    bare, _, unit = name.strip().removesuffix(")").partition(" (")
    feature = describe(bare)
    # A length in another unit is not our feature.
    return feature.name if feature and unit in ("", "-", feature.unit) else name
