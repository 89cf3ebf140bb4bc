"""What a row says of its stem: species, status, height and diameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Optional

import numpy as np

from ..errors import FileError
from ..tables.headings import find_heading, is_named
from ..tables.labels import clean_species
from ..tables.table import Table
from ..text import listed
from ..units import TALLEST_TREE
from . import column_names
from .field_data import Stems, stems_with
from .measures import diameters_in_cm, heights_in_metres, middles_of_classes, unit_name, without_codes
from .settings import FieldSettings
from .status import DEAD, GONE, LIVE, label_dead, read_status

StemColumns = dict[str, Optional[int]]
"""The place of each column in the table, by what it is read as."""

_MOST_STEMS_OF_A_TREE = 100


def find_stem_columns(table: Table, settings: FieldSettings, usual_species: Sequence[str]) -> StemColumns:
    columns = {
        "species": table.choose(settings.species_field, usual_species),
        "height": table.choose(settings.height_field, column_names.HEIGHT_NAMES),
        "diameter": table.choose(settings.diameter_field, column_names.DIAMETER_NAMES),
        "status": table.choose(settings.status_field, column_names.STATUS_NAMES),
        "tree": table.choose(settings.tree_field, column_names.TREE_NAMES),
    }
    if columns["species"] is None and columns["diameter"] is not None:
        columns["species"] = _column_of_german_codes(table)
    return columns


def read_stems(table: Table, columns: StemColumns, settings: FieldSettings) -> tuple[Stems, bool]:
    """Without plots, positions and weights; and whether their diameters were in inches."""
    species, status = read_labels(table, columns["species"], columns["status"], settings)
    diameter = _diameters_as_written(table, columns["diameter"])
    diameter_heading = "" if columns["diameter"] is None else table.names[columns["diameter"]]
    # Each helps to tell the other's unit.
    height, height_unit = _read_heights(table, columns["height"], diameter, diameter_heading, settings)
    dbh, unit = diameters_in_cm(
        diameter, diameter_heading, settings.diameter_unit, height, table.notes, height_unit == "ft"
    )
    measure = "girth" if is_named(diameter_heading, column_names.GIRTH_NAMES) else "diameter"
    table.note_use(columns["diameter"], f"{measure}, in {unit_name(unit)}")
    table.note_use(columns["height"], f"height, in {unit_name(height_unit)}")
    table.note_use(columns["tree"], "tree number")
    table.note_use(columns["status"], "status")
    table.note_use(columns["species"], "species")
    stems = stems_with(
        table.size,
        row=table.row_numbers(),
        number=_tree_numbers(table, columns),
        species=species,
        dbh=dbh,
        height=height,
        status=status,
    )
    return stems, unit == "in"


def _column_of_german_codes(table: Table) -> int | None:
    """Ba is Baumart there, and elsewhere a basal area."""
    place = table.find("ba")
    if place is None:
        return None
    values = table.sample([place])[:, 0]
    values = values[np.isfinite(values)]
    return place if (values % 1 == 0).all() and len(np.unique(values)) <= len(values) / 5 else None


def read_labels(
    table: Table, species_column: int | None, status_column: int | None, settings: FieldSettings
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's label and status."""
    notes = table.notes
    if species_column is None:
        species = np.full(table.size, "")
    else:
        species = clean_species(table.texts(species_column), notes.say, settings.unknown_species)
    if status_column is None:
        if settings.dead_values:
            remedy = f"choose STATUS_FIELD among {listed(table.names, 20)}"
            raise FileError(table.name, "is given DEAD_VALUES, but no field that holds them", remedy)
        return species, np.full(len(species), LIVE)
    status = read_status(table.labels(status_column), table.names[status_column], settings.dead_values, notes)
    standing_column = find_heading(table.names, column_names.STANDING_DEAD_NAMES)
    if standing_column is not None:
        table.note_use(standing_column, "whether a dead tree stands")
        status = np.where((status == DEAD) & (table.column(standing_column) == 0), GONE, status)
    if species_column is not None:
        species = label_dead(species, status, settings.dead_trees, notes)
    return species, status


def read_diameters(table: Table, place: int, height: np.ndarray, settings: FieldSettings) -> np.ndarray:
    """In centimetres, for a table whose heights in metres are known."""
    diameter = _diameters_as_written(table, place)
    return diameters_in_cm(diameter, table.names[place], settings.diameter_unit, height, table.notes)[0]


def _diameters_as_written(table: Table, place: int | None) -> np.ndarray:
    if place is None:
        return np.full(table.size, np.nan)
    heading = table.names[place]
    diameter = None if table.is_numeric(place) else middles_of_classes(table.texts(place).tolist())
    if diameter is None:
        diameter = table.column(place)
    else:
        table.notes.say(f"{heading} holds classes, and each stem gets the middle of its own.")
    return without_codes(diameter, heading, table.notes)


def _read_heights(
    table: Table, place: int | None, diameter: np.ndarray, diameter_heading: str, settings: FieldSettings
) -> tuple[np.ndarray, str]:
    if place is None:
        return np.full(table.size, np.nan), "m"
    heading = table.names[place]
    height = without_codes(table.column(place), heading, table.notes)
    height, unit = heights_in_metres(height, heading, settings.height_unit, diameter, diameter_heading, table.notes)
    if not settings.height_field:
        height = table.unless_elevations(place, height, "If they are in dm or cm, set HEIGHT_UNIT.")
    too_tall = height > TALLEST_TREE
    # If many are, the unit is wrong, and the matching says so.
    if 0 < too_tall.sum() <= np.isfinite(height).sum() / 5:
        seen = f"{too_tall.sum():,} values of {heading} are over {TALLEST_TREE} m, and count as not measured."
        table.notes.warn(seen, code="stems_too_tall", subject=heading)
        height[too_tall] = np.nan
    return height, unit


def _tree_numbers(table: Table, columns: StemColumns) -> np.ndarray | None:
    """From the trees' own numbers, or else from those of their stems, which start at 1 for each tree."""
    if columns["tree"] not in (None, columns["species"]):
        return table.labels(columns["tree"])
    stem_column = find_heading(table.names, column_names.STEM_NAMES)
    if stem_column is None:
        return None
    table.note_use(stem_column, "number of a tree's stem")
    further_numbers = [str(number) for number in range(2, _MOST_STEMS_OF_A_TREE)]
    is_first_stem = ~np.isin(table.labels(stem_column), further_numbers)
    return np.cumsum(is_first_stem, dtype=np.int64).astype(str)
