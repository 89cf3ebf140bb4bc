"""Reads stand polygons, and the table of trees that they are to sum."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ..crowns.tree_table import TreeTable
from ..crs import GEOGRAPHIC, Crs
from ..errors import FileError
from ..geometry import Rings
from ..tables.positions import require_positions
from ..tables.table import Table
from .stored_species import with_species
from .stored_trees import read_trees, with_sizes

_STAND_NAMES = ("stand", "stand_id", "stand_name", "compartment", "name", "plot", "bestand", "parcelle", "id")


@dataclass(frozen=True)
class StandPolygons:
    """`outlines` are in the trees' metres."""

    outlines: list[Rings]
    names: list[str]


def read_stand_polygons(table: Table, crs: Crs, name_field: str = "") -> StandPolygons:
    if not table.has_polygons:
        raise FileError(table.name, "holds no polygons", "choose a polygon layer as the stands")
    if table.crs.kind == GEOGRAPHIC and not crs.is_known:
        raise FileError(table.name, "is in degrees, but the trees have no CRS", "give the trees their CRS")
    outlines = list(table.polygons(crs, mended=True))
    place = table.choose(name_field, _STAND_NAMES)
    given = [None] * len(outlines) if place is None else table.texts(place).tolist()
    names = [f"in row {row}" if name in (None, "") else str(name) for row, name in enumerate(given, 1)]
    return StandPolygons(outlines, names)


def read_inventory(table: Table, stands_crs: Crs, species_field: str = "", height_field: str = "") -> TreeTable:
    """The trees with their species and sizes. Without a CRS they are taken to be in that of the stands."""
    positions = require_positions(table)
    if not positions.crs.is_known and stands_crs.kind != GEOGRAPHIC:
        positions = replace(positions, crs=stands_crs)
    trees = read_trees(table, positions, table.choose(height_field, ["height"]))
    return with_sizes(with_species(trees, table, species_field), table)
