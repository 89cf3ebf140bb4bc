"""How many trees a row stands for, in its plot and per hectare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import groups_of
from ..clusters import find_plots, outline
from ..errors import FileError
from ..notes import Notes
from ..tables.headings import find_heading
from ..tables.table import Table
from ..units import ACRE, HECTARE, METRES_IN
from . import column_names
from .field_data import Stems
from .measures import basal_area_of

_SQUARE_FEET_PER_ACRE = METRES_IN["ft"] ** 2 * HECTARE / ACRE
# In m²/ha. Hardly any forest has more, and most have more than this many square feet per acre.
_MOST_BASAL_AREA = 90
_USUAL_DBH = 30.0
FAR_OFF = 2.0
"""A weight that is off by this factor does not suit its plot."""


def weigh_stems(stems: Stems, table: Table, hectares: np.ndarray) -> Stems:
    """Each row was counted on so many `hectares`, or NaN, unless the table states its stems per hectare."""
    density_column = next((at for at, name in enumerate(table.names) if column_names.stems_per(name)), None)
    count = _counts(table, density_column)
    plot = np.where(stems.is_standing, stems.plot, -1)
    per_hectare = _stated_densities(table, density_column, stems, hectares)
    if per_hectare is None:
        per_hectare = count * _expansion_factors(table, stems, plot, count, hectares)
    if (count < 0).any() or (per_hectare < 0).any():
        row = stems.row[(count < 0) | (per_hectare < 0)][0]
        remedy = "leave a number that is unknown empty"
        raise FileError(table.name, f"has negative numbers of trees, first in row {row}", remedy)
    counts = stems.is_standing & (per_hectare != 0)
    return replace(stems, count=count * counts, per_hectare=per_hectare * counts)


def check_weights(trees_in_plot: np.ndarray, plot: np.ndarray, heading: str, notes: Notes) -> None:
    """In each plot, the row that stands for least should be about one tree of that plot."""
    rows = np.flatnonzero((plot >= 0) & (trees_in_plot > 0))
    least = [trees_in_plot[rows[members]].min() for _, members in groups_of(plot[rows])]
    usual = float(np.median(least)) if least else 1.0
    if not 1 / FAR_OFF < usual < FAR_OFF:
        notes.doubt(
            f"By {heading}, a tree stands for {usual:.2g} times as many stems as the size of its plot "
            "suggests. Stems and basal area are that far off unless it is per hectare of this one plot.",
            "Check that column and the plots' size.",
            code="expansion_factors",
            subject=heading,
        )


def is_angle_count(table: Table) -> bool:
    return find_heading(table.names, column_names.ANGLE_FACTOR_NAMES) is not None


def _counts(table: Table, density_column: int | None) -> np.ndarray:
    place = find_heading(table.names, column_names.COUNT_NAMES)
    if place is None or place == density_column:
        return np.ones(table.size)
    table.notes.say(f"Each row counts for as many trees as {table.names[place]} says.")
    return np.nan_to_num(table.column(place), nan=1)


def _stated_densities(table: Table, place: int | None, stems: Stems, hectares: np.ndarray) -> np.ndarray | None:
    """From a column of stems per hectare or acre; None if there is none, or if it holds the plots' totals."""
    if place is None:
        return None
    is_per_acre = column_names.stems_per(table.names[place]) == "acre"
    per_hectare = table.column(place) * (HECTARE / ACRE if is_per_acre else 1)
    rows = np.flatnonzero(stems.is_standing & (per_hectare > 0))
    if not len(rows):
        return None
    # A plot's own total, repeated in each of its rows, would put several trees into every one.
    repeats = all(np.ptp(per_hectare[rows[members]]) == 0 for _, members in groups_of(stems.plot[rows]))
    trees_of_a_row = per_hectare * np.where(np.isnan(hectares), _hectares_among(stems), hectares)
    if repeats and np.median(trees_of_a_row[rows]) > FAR_OFF**2:
        return None
    return _checked(table, place, per_hectare, np.where(stems.is_standing, stems.plot, -1), hectares)


def _hectares_among(stems: Stems) -> np.ndarray:
    """For each row, the ground between the stems of its plot; one hectare if they have no positions."""
    hectares = np.ones(len(stems.row))
    placed = np.flatnonzero(np.isfinite(stems.xy).all(axis=1))
    if len(placed):
        plot = stems.plot[placed] if stems.have_plots else find_plots(stems.xy[placed])
        for _, members in groups_of(plot):
            hectares[placed[members]] = outline(stems.xy[placed[members]])[1] / HECTARE
    return hectares


def _expansion_factors(
    table: Table, stems: Stems, plot: np.ndarray, count: np.ndarray, hectares: np.ndarray
) -> np.ndarray:
    """The stems per hectare that one tree of each row stands for."""
    angle_column = find_heading(table.names, column_names.ANGLE_FACTOR_NAMES)
    if angle_column is not None:
        return _by_angle_count(table, angle_column, plot, count, stems.dbh)
    factor_column = find_heading(table.names, column_names.EXPANSION_NAMES)
    if factor_column is not None:
        return _checked(table, factor_column, table.column(factor_column), plot, hectares)
    return 1 / hectares


def _checked(table: Table, place: int, per_hectare: np.ndarray, plot: np.ndarray, hectares: np.ndarray) -> np.ndarray:
    heading = table.names[place]
    table.notes.say(f"{heading} gives the stems per hectare that each row stands for.")
    check_weights(per_hectare * hectares, plot, heading, table.notes)
    return np.where(np.isnan(per_hectare), 1 / hectares, per_hectare)


def _by_angle_count(table: Table, place: int, plot: np.ndarray, count: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """Each tree stands for the same basal area, and so a thin one for many stems."""
    heading = table.names[place]
    table.notes.say(f"By {heading}, the plots are angle counts.")
    factor = table.column(place)
    if not (factor > 0).any():
        return np.zeros(len(plot))
    factor = np.where(factor > 0, factor, np.median(factor[factor > 0]))
    basal_areas = np.bincount(plot[plot >= 0], (count * factor)[plot >= 0])
    if (basal_areas > 0).any() and np.median(basal_areas[basal_areas > 0]) > _MOST_BASAL_AREA:
        seen = f"{heading} is too large for m² per hectare, and is taken to be in square feet per acre."
        table.notes.warn(seen, code="factor_in_square_feet", subject=heading)
        factor = factor * _SQUARE_FEET_PER_ACRE
    is_measured = dbh > 0
    usual_dbh = np.median(dbh[is_measured]) if is_measured.any() else _USUAL_DBH
    return factor / basal_area_of(np.where(is_measured, dbh, usual_dbh))
