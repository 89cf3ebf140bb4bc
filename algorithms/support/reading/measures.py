"""The heights and diameters of a field table, whatever its units."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ....core.field.measures import TALLEST_TREE, diameters_in_cm, heights_in_metres, middles_of_classes, without_codes
from ....core.notes import Notes
from ....core.units import DIAMETER_UNITS, HEIGHT_UNITS
from ..parameters.options import add_option, chosen_option
from ..run import Run
from .tables import Table

if TYPE_CHECKING:
    from ..algorithm import Algorithm


def add_height_unit(algorithm: Algorithm) -> None:
    hint = "By default the one in the heading, or else metres."
    add_option(algorithm, "HEIGHT_UNIT", "Unit of the field heights", HEIGHT_UNITS, hint)


def add_diameter_unit(algorithm: Algorithm) -> None:
    hint = "By default the one in the heading, or else one that suits the values."
    add_option(algorithm, "DIAMETER_UNIT", "Unit of the field diameters", DIAMETER_UNITS, hint)


def read_measures(
    run: Run, table: Table, heights: int | None, diameters: int | None, size: int, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Heights in metres and diameters in centimetres. Each helps to tell the other's unit."""
    height, diameter = np.full((2, size), np.nan)
    diameter_name = "" if diameters is None else table.names[diameters]
    if diameters is not None:
        diameter = without_codes(_diameters(table, diameters, notes), diameter_name, notes)
    if heights is not None:
        name, unit = table.names[heights], chosen_option(run, "HEIGHT_UNIT", HEIGHT_UNITS)
        height = without_codes(table.numbers([heights])[0], name, notes)
        height = heights_in_metres(height, name, unit, diameter, diameter_name, notes)
        if not run.is_set("HEIGHT_FIELD"):
            height = table.unless_elevations(heights, height, "If they are in dm or cm, set HEIGHT_UNIT.")
        # If many are, the unit is wrong, and the matching says so.
        too_tall = height > TALLEST_TREE
        if 0 < too_tall.sum() <= np.isfinite(height).sum() / 5:
            notes.warn(f"{too_tall.sum():,} values of {name} are over {TALLEST_TREE} m, and count as not measured.")
            height[too_tall] = np.nan
    unit = chosen_option(run, "DIAMETER_UNIT", DIAMETER_UNITS)
    return height, diameters_in_cm(diameter, diameter_name, unit, height, notes)


def _diameters(table: Table, place: int, notes: Notes) -> np.ndarray:
    middles = None if table.fields.at(place).isNumeric() else middles_of_classes(table.texts(place).tolist())
    if middles is None:
        return table.numbers([place])[0]
    notes.say(f"{table.names[place]} holds classes, and each stem gets the middle of its own.")
    return middles
