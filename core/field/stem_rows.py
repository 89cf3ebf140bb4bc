"""What a row says of its stem: species, status, height and diameter."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Optional

import numpy as np

from ..errors import FileError
from ..tables.headings import find_heading
from ..tables.labels import clean_species
from ..tables.table import Table
from ..text import listed
from ..units import TALLEST_TREE
from . import column_names
from .field_data import Stems, stems_with
from .measures import diameters_in_cm, heights_in_metres, middles_of_classes, without_codes
from .settings import FieldSettings
from .status import LIVE, label_dead, read_status

StemColumns = dict[str, Optional[int]]
"""The place of each column in the table, by what it is read as."""

_MOST_STEMS_OF_A_TREE = 100


def find_stem_columns(table: Table, settings: FieldSettings, usual_species: Sequence[str]) -> StemColumns:
    return {
        "species": table.choose(settings.species_field, usual_species),
        "height": table.choose(settings.height_field, column_names.HEIGHT_NAMES),
        "diameter": table.choose(settings.diameter_field, column_names.DIAMETER_NAMES),
        "status": table.choose(settings.status_field, column_names.STATUS_NAMES),
        "tree": table.choose(settings.tree_field, column_names.TREE_NAMES),
    }


def read_stems(table: Table, columns: StemColumns, plot: np.ndarray, settings: FieldSettings) -> Stems:
    """Without positions and weights."""
    species, status = read_labels(table, columns["species"], columns["status"], settings)
    diameter = _diameters_as_written(table, columns["diameter"])
    diameter_heading = "" if columns["diameter"] is None else table.names[columns["diameter"]]
    # Each helps to tell the other's unit.
    height = _read_heights(table, columns["height"], diameter, diameter_heading, settings)
    dbh = diameters_in_cm(diameter, diameter_heading, settings.diameter_unit, height, table.notes)
    number = _tree_numbers(table, columns)
    return stems_with(
        table.size,
        row=table.row_numbers(),
        plot=plot,
        number=number,
        species=species,
        dbh=dbh,
        height=height,
        status=status,
    )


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
    if species_column is not None:
        species = label_dead(species, status, settings.dead_trees, notes)
    return species, status


def read_diameters(table: Table, place: int, height: np.ndarray, settings: FieldSettings) -> np.ndarray:
    """In centimetres, for a table whose heights in metres are known."""
    diameter = _diameters_as_written(table, place)
    return diameters_in_cm(diameter, table.names[place], settings.diameter_unit, height, table.notes)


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
) -> np.ndarray:
    if place is None:
        return np.full(table.size, np.nan)
    heading = table.names[place]
    height = without_codes(table.column(place), heading, table.notes)
    height = heights_in_metres(height, heading, settings.height_unit, diameter, diameter_heading, table.notes)
    if not settings.height_field:
        height = table.unless_elevations(place, height, "If they are in dm or cm, set HEIGHT_UNIT.")
    too_tall = height > TALLEST_TREE
    # If many are, the unit is wrong, and the matching says so.
    if 0 < too_tall.sum() <= np.isfinite(height).sum() / 5:
        seen = f"{too_tall.sum():,} values of {heading} are over {TALLEST_TREE} m, and count as not measured."
        table.notes.warn(seen, code="stems_too_tall", subject=heading)
        height[too_tall] = np.nan
    return height


def _tree_numbers(table: Table, columns: StemColumns) -> np.ndarray | None:
    """From the trees' own numbers, or else from those of their stems, which start at 1 for each tree."""
    if columns["tree"] not in (None, columns["species"]):
        return table.labels(columns["tree"])
    stem_column = find_heading(table.names, column_names.STEM_NAMES)
    if stem_column is None:
        return None
    further_numbers = [str(number) for number in range(2, _MOST_STEMS_OF_A_TREE)]
    is_first_stem = ~np.isin(table.labels(stem_column), further_numbers)
    return np.cumsum(is_first_stem, dtype=np.int64).astype(str)
