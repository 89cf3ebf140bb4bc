"""Which columns of a table are features, and reading them."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from ..crowns.tree_table import TreeTable
from ..errors import FileError
from ..features.catalogue import describe
from ..features.subsets import is_predictor, matching_names
from ..monitor import Monitor
from ..species.flights import DENSITY_COLUMNS, point_density
from ..tables.table import Table
from ..text import listed
from .stored_trees import read_crown_rules

_NOT_FROM_LIDAR = re.compile(r"f?id|tag|(top_)?[xy]|easting|northing|lat|lon|plot.*|.*_id|dbh.*|diameter|ref_.*", re.I)


def chosen_features(table: Table, entries: Sequence[str], barred: Collection[int | None] = ()) -> list[str]:
    """The fields that the `entries` name, where * stands for any letters. A label or plot is never among them."""
    names = table.names
    places = []
    for entry in entries:
        for wanted in filter(None, map(str.strip, [entry] if entry in names else entry.split(","))):
            fits = [names.index(name) for name in matching_names(names, wanted)]
            places += fits if "*" in wanted and fits else [table.require(wanted)]
    left_out = listed([names[place] for place in dict.fromkeys(places) if place in barred])
    if left_out:
        seen = f"The species and the plot cannot be features, so {left_out} is left out."
        table.notes.warn(seen, code="label_as_feature", subject=left_out)
    chosen = [names[place] for place in dict.fromkeys(places) if place not in barred]
    if places and not chosen:
        raise FileError(table.name, "has no feature among the chosen fields", "choose fields that LiDAR gives")
    note_odd_features(table, chosen)
    return chosen


def note_odd_features(table: Table, names: Sequence[str]) -> None:
    odd = listed(list(filter(_NOT_FROM_LIDAR.fullmatch, names)))
    if odd:
        table.notes.warn(
            f"These features look like ids, coordinates or field measurements: {odd}. "
            "Unmeasured trees lack them, and they can make the accuracy far too high.",
            code="features_not_from_lidar",
            subject=odd,
        )


def with_features(trees: TreeTable, table: Table, names: Sequence[str], monitor: Monitor) -> TreeTable:
    """With all that a model learns from, and keeps, of the trees."""
    return replace(
        trees,
        features=read_features(table, map(catalogue_name, names), monitor),
        point_density=point_density(read_features(table, DENSITY_COLUMNS, monitor.part(1, 1))),
        crown_rules=read_crown_rules(table),
    )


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
    spellings = [
        (name, place) for place, heading in enumerate(table.names) for name in (heading, catalogue_name(heading))
    ]
    places = {name.strip().lower(): place for name, place in reversed(spellings)}
    keys = {name: name.strip().lower() for name in wanted}
    return {name: places[key] for name, key in keys.items() if key in places}


def read_features(table: Table, wanted: Iterable[str], monitor: Monitor) -> dict[str, np.ndarray]:
    places = feature_places(table, wanted)
    return dict(zip(places, table.numbers(list(places.values()), monitor)))


def catalogue_name(name: str) -> str:
    """As Compute features spells it, so that a model does not depend on a format's letter case."""
    bare, _, unit = name.strip().removesuffix(")").partition(" (")
    feature = describe(bare)
    # A length in another unit is not our feature.
    return feature.name if feature and unit in ("", "-", feature.unit) else name
