"""What a row of a tally or register stands for: how many stems per hectare, and of which year and storey."""

from __future__ import annotations

import numpy as np

from ....core.arrays import groups_of
from ....core.field import column_names
from ....core.inventory.volume import basal_area_of
from ....core.notes import Notes
from ....core.tables import headings
from ....core.tables.labels import clean_labels
from ....core.text import listed
from ....core.units import METRES_IN
from .tables import Table

_ACRES_IN_A_HECTARE = 2.47105
_SQUARE_FEET_PER_ACRE = METRES_IN["ft"] ** 2 * _ACRES_IN_A_HECTARE
# In m²/ha. Hardly any forest has more, and most have more than this many square feet per acre.
_MOST_BASAL_AREA = 90
_FAR_OFF = 2.0


def stems_per_hectare(
    table: Table, plot: np.ndarray, hectares: np.ndarray, diameter: np.ndarray, notes: Notes
) -> np.ndarray:
    """Of each row of a tally. It was counted on so many `hectares`, unless the table says otherwise."""
    counts, factors, angles = (
        headings.find_heading(table.names, usual)
        for usual in (column_names.COUNT_NAMES, column_names.EXPANSION_NAMES, column_names.ANGLE_FACTOR_NAMES)
    )
    densities = next((at for at, name in enumerate(table.names) if column_names.stems_per(name)), None)
    count = np.ones(len(plot))
    if counts is not None and counts != densities:
        notes.say(f"Each row counts for as many trees as {table.names[counts]} says.")
        count = np.nan_to_num(table.numbers([counts])[0], nan=1)
    if densities is not None:
        in_hectares = _ACRES_IN_A_HECTARE if column_names.stems_per(table.names[densities]) == "acre" else 1
        stems = table.numbers([densities])[0] * in_hectares
        if _is_of_rows(stems, plot, hectares):
            return _checked(stems, table.names[densities], plot, hectares, notes)
    if angles is not None:
        return count * _by_angle_count(table, angles, plot, count, diameter, notes)
    if factors is not None:
        return count * _checked(table.numbers([factors])[0], table.names[factors], plot, hectares, notes)
    return count / hectares


def _is_of_rows(stems: np.ndarray, plot: np.ndarray, hectares: np.ndarray) -> bool:
    """A plot's own total, repeated in each of its rows, would put several trees into every one."""
    rows = np.flatnonzero((plot >= 0) & (stems > 0))
    repeats = all(np.ptp(stems[rows[own]]) == 0 for _, own in groups_of(plot[rows]))
    return bool(len(rows) and not (repeats and np.median((stems * hectares)[rows]) > _FAR_OFF**2))


def _checked(stems: np.ndarray, heading: str, plot: np.ndarray, hectares: np.ndarray, notes: Notes) -> np.ndarray:
    """The row that stands for least should be about one tree of the plot's circle."""
    rows = (plot >= 0) & (stems > 0)
    notes.say(f"{heading} gives the stems per hectare that each row stands for.")
    in_the_plot = (stems * hectares)[rows]
    least = [in_the_plot[own].min() for _, own in groups_of(plot[rows])]
    if least and not 1 / _FAR_OFF < np.median(least) < _FAR_OFF:
        notes.doubt(
            f"By {heading}, a tree stands for {np.median(least):.2g} times as many stems as the size of its plot "
            "suggests. Stems and basal area are that far off unless it is per hectare of this one plot."
        )
    return np.where(np.isnan(stems), 1 / hectares, stems)


def _by_angle_count(
    table: Table, place: int, plot: np.ndarray, count: np.ndarray, diameter: np.ndarray, notes: Notes
) -> np.ndarray:
    """Each tree stands for the same basal area, and so a thin one for many stems."""
    factor, heading = table.numbers([place])[0], table.names[place]
    notes.say(f"By {heading}, the plots are angle counts.")
    if not (factor > 0).any():
        return np.zeros(len(plot))
    factor = np.where(factor > 0, factor, np.median(factor[factor > 0]))
    totals = np.bincount(plot[plot >= 0], (count * factor)[plot >= 0])
    if (totals > 0).any() and np.median(totals[totals > 0]) > _MOST_BASAL_AREA:
        notes.warn(f"{heading} is too large for m² per hectare, and is taken to be in square feet per acre.")
        factor = factor * _SQUARE_FEET_PER_ACRE
    measured = diameter > 0
    return factor / basal_area_of(np.where(measured, diameter, np.median(diameter[measured]) if measured.any() else 30))


def of_the_last_inventory(table: Table, plot: np.ndarray, notes: Notes) -> np.ndarray:
    """Two inventories of a plot would double its stems."""
    place = headings.find_heading(table.names, column_names.YEAR_NAMES)
    if place is None:
        return np.ones(len(plot), bool)
    year, last = table.numbers([place])[0], np.full(plot.max() + 2, np.nan)
    np.fmax.at(last, plot, year)
    is_older = (plot >= 0) & (year < last[plot])
    if is_older.any():
        notes.warn(
            f"By {table.names[place]}, plots were measured more than once, so {is_older.sum():,} rows of all but their "
            "last year are left out. If an earlier year is nearer to the flight, give only its rows."
        )
    return ~is_older


def of_the_upper_storey(table: Table, plot: np.ndarray, notes: Notes) -> np.ndarray:
    """The survey sees little else. A stand without an upper storey keeps what it has."""
    place = headings.find_heading(table.names, column_names.STOREY_NAMES)
    storey = np.full(len(plot), "") if place is None else clean_labels(table.texts(place))
    if place is None or len(set(zip(plot.tolist(), storey.tolist()))) == len(set(plot.tolist())):
        return np.ones(len(plot), bool)
    is_upper = np.array([column_names.is_upper_storey(name) for name in storey.tolist()])
    if not is_upper.any():
        notes.warn(
            f"The storeys in {table.names[place]} are taken together, since none is called upper: "
            f"{listed(sorted(set(storey.tolist())))}. Keep only the rows of the trees that are seen from the air."
        )
    kept = is_upper | ~np.isin(plot, plot[is_upper])
    if not kept.all():
        notes.say(f"By {table.names[place]}, {np.count_nonzero(~kept):,} rows are of lower storeys, and are left out.")
    return kept
