"""Reads stand polygons, and the table of trees that they are to sum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..crowns.tree_table import TreeTable
from ..crs import GEOGRAPHIC, Crs
from ..errors import FileError
from ..geometry import Rings
from ..tables.positions import require_positions
from ..tables.table import Table
from .stored_species import with_species
from .stored_trees import read_trees, with_cover, with_sizes

_STAND_NAMES = ("stand", "stand_id", "stand_name", "compartment", "name", "plot", "bestand", "parcelle", "id")


@dataclass(frozen=True)
class StandPolygons:
    """`outlines` are in the trees' metres. `strata` is empty unless a field of them was chosen."""

    outlines: list[Rings]
    names: list[str]
    strata: list[str]


def read_stand_polygons(table: Table, crs: Crs, name_field: str = "", stratum_field: str = "") -> StandPolygons:
    no_polygons = FileError(table.name, "holds no polygons", "choose a polygon layer as the stands")
    if not table.has_shapes:
        raise no_polygons
    if table.crs.kind == GEOGRAPHIC and not crs.is_known:
        raise FileError(table.name, "is in degrees, but the trees have no CRS", "give the trees their CRS")
    if not table.size:
        raise FileError(table.name, "holds no stand", "draw or select the stands, or leave STANDS empty")
    outlines = list(table.polygons(crs, mended=True))
    if not (table.has_polygons or any(outlines)):
        raise no_polygons
    place = table.choose(name_field, _STAND_NAMES)
    given = [None] * len(outlines) if place is None else table.texts(place).tolist()
    names = [f"in row {row}" if name in (None, "") else _as_name(name) for row, name in enumerate(given, 1)]
    strata = table.texts(table.require(stratum_field)).tolist() if stratum_field else []
    return StandPolygons(outlines, names, ["" if stratum is None else _as_name(stratum) for stratum in strata])


def _as_name(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float) else str(value).strip()


def read_inventory(table: Table, stands_crs: Crs, species_field: str = "", height_field: str = "") -> TreeTable:
    """The trees with their species and sizes. Without a CRS they are taken to be in that of the stands."""
    positions = require_positions(table)
    if not positions.crs.is_known and stands_crs.kind != GEOGRAPHIC:
        positions = replace(positions, crs=stands_crs)
    trees = read_trees(table, positions, table.choose(height_field, ["height"]))
    if not trees.count:
        table.notes.warn(f"The layer {table.title} is empty, so there are no trees to sum.", code="no_trees")
    elif np.isnan(trees.height).all():
        seen = f"The heights of {table.title} are all empty, so the stands get none."
        table.notes.warn(seen, code="trees_without_height")
    area = table.find("crown_area")
    trees = trees if area is None else replace(trees, crown_area=table.column(area))
    return with_cover(with_sizes(with_species(trees, table, species_field), table), table)
