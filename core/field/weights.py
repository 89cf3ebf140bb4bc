"""How many trees a row stands for, in its plot and per hectare."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import groups_of
from ..clusters import find_plots, outline
from ..errors import FileError
from ..notes import Notes
from ..tables.headings import find_heading, is_named, stated_area_unit, stated_ground
from ..tables.table import Table
from ..text import rows_named
from ..units import ACRE, HECTARE, METRES_IN, SQUARE_METRES_IN
from . import column_names
from .field_data import Stems
from .measures import basal_area_of
from .settings import FieldSettings
from .unread_columns import (
    are_counts,
    are_diameter_classes,
    as_numbers,
    behaves_like_weights,
    counts_diameter_classes,
    is_of_angle_count,
    least_of_each_class,
    rises_in_steps,
)

NO_WEIGHT = "stands for no tree"

_SQUARE_FEET_PER_ACRE = SQUARE_METRES_IN["ft2"] * HECTARE / ACRE
_PER_HECTARE = {"ha": 1.0, "acre": HECTARE / ACRE}
# In m²/ha. Hardly any forest has more, and most have more than this many square feet per acre.
_MOST_BASAL_AREA = 90
_USUAL_DBH = 30.0
# A weight that is off by this factor does not suit its plot.
_FAR_OFF = 1.5
# No row counts this many times the trees of the next.
_LARGEST_LEAP = 30


@dataclass(frozen=True)
class Weights:
    """The stems `per_hectare` that each row stands for, by the column with this `heading`; NaN where it has none."""

    per_hectare: np.ndarray
    heading: str
    is_angle_count: bool = False


def with_counts(stems: Stems, table: Table) -> Stems:
    """From a column that says how many trees each row is."""
    place = find_heading(table.names, column_names.COUNT_NAMES)
    if place is None or place in table.uses or column_names.stems_per(table.names[place]):
        return stems
    heading = table.names[place]
    count = table.column(place)
    if _are_plot_totals(count, stems):
        table.notes.say(f"{heading} is the same in all rows of a plot, so it is taken for the plot's total.")
        return stems
    largest = np.unique(count[count > 0])[-2:]
    is_code = np.isin(count, (-9, -99, -999, -9999))
    if len(largest) > 1 and largest[1] > _LARGEST_LEAP * max(largest[0], 3) and np.mean(count == largest[1]) < 0.05:
        is_code |= count == largest[1]
    if is_code.any():
        seen = f"{heading} is {count[is_code][0]:g} in {rows_named(stems.row[is_code])}, which is taken for one tree."
        table.notes.warn(seen, "If it is true, split that row.", code="implausible_count", subject=heading)
    count = np.where(is_code | np.isnan(count), 1, count)
    _refuse_negatives(table, heading, count, stems)
    table.note_use(place, "number of trees")
    table.notes.say(f"Each row counts for as many trees as {heading} says.")
    return replace(stems, count=stems.count * count).without(count == 0, NO_WEIGHT)


def find_weights(
    table: Table,
    stems: Stems,
    hectares: np.ndarray,
    unread: Mapping[int, np.ndarray],
    settings: FieldSettings,
    is_american: bool,
) -> Weights | None:
    """From the column that the user has chosen, else from one with a usual heading, else from one that behaves so.

    Each row was counted on so many `hectares`, or NaN.
    """
    if settings.weight_field:
        return _of_chosen_column(table, table.require(settings.weight_field), stems, hectares, is_american)
    for column, heading in enumerate(table.names):
        if column_names.stems_per(heading) and not is_named(heading, column_names.EXPANSION_NAMES):
            values = table.column(column)
            if (values > 0).any() and not _are_stand_totals(values, stems, hectares):
                return _of_column(table, column, values, stems, hectares, is_american)
    place = find_heading(table.names, column_names.ANGLE_FACTOR_NAMES)
    if place is not None and (table.column(place) > 0).any():
        return _by_angle_count(table, place, stems, is_american)
    place = find_heading(table.names, column_names.EXPANSION_NAMES)
    if place is not None and (table.column(place) > 0).any():
        factors = _of_column(table, place, table.column(place), stems, hectares, is_american)
        return replace(factors, per_hectare=factors.per_hectare * stems.count)
    return _of_unread_column(table, stems, hectares, unread, is_american)


def weigh_stems(stems: Stems, weights: Weights | None, hectares: np.ndarray, subplots: int, notes: Notes) -> Stems:
    """Without `weights`, each tree stands for itself on its `hectares`."""
    if weights is None:
        return replace(stems, per_hectare=np.where(stems.is_counted, stems.count / hectares, 0))
    per_hectare = np.nan_to_num(weights.per_hectare) * stems.is_counted
    usual = least_trees_of_a_row(per_hectare * hectares, stems.plot)
    parts = round(1 / usual)
    if not weights.is_angle_count and 1 < parts <= subplots and abs(parts * usual - 1) < 0.15:
        notes.say(
            f"{weights.heading} is for the {parts} subplots of a plot together, so each takes {parts} times that."
        )
        per_hectare = per_hectare * parts
    if not weights.is_angle_count:
        check_weights(per_hectare * hectares, stems.plot, weights.heading, notes)
    is_unweighted = stems.is_counted & (per_hectare == 0)
    if is_unweighted.any():
        notes.say(f"{is_unweighted.sum():,} rows have no {weights.heading}, and stand for no tree.")
    return replace(stems, per_hectare=per_hectare).without(is_unweighted, NO_WEIGHT)


def least_trees_of_a_row(stems_represented: np.ndarray, plot: np.ndarray) -> float:
    """In a usual plot. It is 1 if the weights suit the plots' size, or if nothing tells."""
    rows = np.flatnonzero((plot >= 0) & (stems_represented > 0))
    least = [stems_represented[rows[members]].min() for _, members in groups_of(plot[rows])]
    # Plots without a thick stem have only the weights of their inner circles.
    return float(np.quantile(least, 0.25)) if least else 1.0


def check_weights(stems_represented: np.ndarray, plot: np.ndarray, heading: str, notes: Notes) -> None:
    usual = least_trees_of_a_row(stems_represented, plot)
    if not 1 / _FAR_OFF < usual < _FAR_OFF and not notes.has("expansion_factors"):
        notes.doubt(
            f"By {heading}, a tree stands for {usual:.2g} times as many stems as the size of its plot suggests. "
            "Stems and basal area are that far off unless it is per hectare of this one plot.",
            "Check WEIGHT_FIELD and PLOT_RADIUS.",
            code="expansion_factors",
            subject=heading,
        )


def _of_chosen_column(table: Table, place: int, stems: Stems, hectares: np.ndarray, is_american: bool) -> Weights:
    heading = table.names[place]
    if is_named(heading, column_names.ANGLE_FACTOR_NAMES):
        return _by_angle_count(table, place, stems, is_american)
    values = table.column(place)
    if not (values > 0).any():
        raise FileError(table.name, f"has no positive numbers in {heading}", "choose another WEIGHT_FIELD")
    if are_counts(values) and not stated_ground(heading) and np.isfinite(hectares).any():
        _refuse_negatives(table, heading, values, stems)
        table.note_use(place, "number of trees")
        return Weights(values / hectares, heading)
    return _of_column(table, place, values, stems, hectares, is_american)


def _of_column(
    table: Table, place: int, values: np.ndarray, stems: Stems, hectares: np.ndarray, is_american: bool
) -> Weights:
    """Per the area in its heading, else per the one that suits the plots' size, else per acre beside inches."""
    heading = table.names[place]
    _refuse_negatives(table, heading, values, stems)
    is_angle_count = is_of_angle_count(values / np.maximum(stems.count, 1), stems.dbh)
    ground = stated_ground(heading) or column_names.stems_per(heading)
    if not ground and np.isfinite(hectares).any() and not is_angle_count:
        per_acre = least_trees_of_a_row(values * _PER_HECTARE["acre"] * hectares, stems.plot)
        ground = "acre" if abs(per_acre - 1) < 0.05 else ""
    elif not ground and is_american:
        ground = "acre"
    unit = "acre" if ground == "acre" else "hectare"
    table.note_use(place, f"stems per {unit}")
    table.notes.say(f"{heading} gives the stems per {unit} that each row stands for.")
    return Weights(values * _PER_HECTARE[ground or "ha"], heading, is_angle_count)


def _of_unread_column(
    table: Table, stems: Stems, hectares: np.ndarray, unread: Mapping[int, np.ndarray], is_american: bool
) -> Weights | None:
    has_classes = are_diameter_classes(stems)
    numbers = {place: as_numbers(cells) for place, cells in unread.items() if place not in table.uses}
    numbers = {place: values for place, values in numbers.items() if np.mean(values[stems.is_counted] > 0) > 0.7}
    for place, values in numbers.items():
        of_one_tree = least_of_each_class(stems.dbh, values) if has_classes else values
        if behaves_like_weights(of_one_tree, stems, hectares, has_classes):
            _note_recognised(table, place, "the stems that each row stands for")
            weights = _of_column(table, place, values, stems, hectares, is_american)
            is_per_tree = not has_classes or np.allclose(of_one_tree, values, equal_nan=True)
            return replace(weights, per_hectare=weights.per_hectare * stems.count) if is_per_tree else weights
    if not np.isfinite(hectares).any():
        return None
    for place, values in numbers.items():
        plot_radius = np.sqrt(np.nanmax(hectares) * HECTARE / np.pi)
        unit = next(
            (unit for unit in ("m", "ft") if abs(np.nanmax(values) * METRES_IN[unit] / plot_radius - 1) < 0.02), ""
        )
        if unit and rises_in_steps(stems.dbh, values):
            _note_recognised(table, place, "the radius of the circle that each stem was counted on")
            table.note_use(place, f"radius of the circle that the stem was counted on, in {unit}")
            return Weights(stems.count * HECTARE / (np.pi * (values * METRES_IN[unit]) ** 2), table.names[place])
        if has_classes and (stems.count <= 1).all() and are_counts(values) and counts_diameter_classes(stems, values):
            _note_recognised(table, place, "the number of trees in each diameter class")
            table.note_use(place, "number of trees")
            return Weights(values / hectares, table.names[place])
    return None


def _by_angle_count(table: Table, place: int, stems: Stems, is_american: bool) -> Weights:
    """Each tree stands for the same basal area, and so a thin one for many stems."""
    heading = table.names[place]
    table.notes.say(f"By {heading}, the plots are angle counts.")
    factor = table.column(place)
    factor = np.where(factor > 0, factor, np.median(factor[factor > 0]))
    ground = stated_ground(heading) or {"ft2": "acre", "m2": "ha"}.get(stated_area_unit(heading), "")
    if not ground:
        basal_areas = np.bincount(stems.plot + 1, stems.count * factor)[1:]
        is_too_large = (basal_areas > 0).any() and np.median(basal_areas[basal_areas > 0]) > _MOST_BASAL_AREA
        ground = "acre" if is_too_large or (is_american and np.median(factor) >= 5) else "ha"
        if ground == "acre":
            seen = f"{heading} states no unit, and is taken to be in square feet per acre."
            table.notes.warn(seen, "If not, add (m2/ha) to its heading.", code="factor_in_square_feet", subject=heading)
    table.note_use(place, f"basal area factor, in {'ft²/acre' if ground == 'acre' else 'm²/ha'}")
    factor = factor * _SQUARE_FEET_PER_ACRE if ground == "acre" else factor
    is_measured = stems.dbh > 0
    usual_dbh = np.median(stems.dbh[is_measured]) if is_measured.any() else _USUAL_DBH
    return Weights(stems.count * factor / basal_area_of(np.where(is_measured, stems.dbh, usual_dbh)), heading, True)


def _is_constant_in_plots(values: np.ndarray, stems: Stems) -> bool:
    rows = np.flatnonzero(stems.is_counted & (values > 0))
    return all(np.ptp(values[rows[members]]) == 0 for _, members in groups_of(stems.plot[rows]))


def _are_plot_totals(count: np.ndarray, stems: Stems) -> bool:
    rows_of_plot = np.bincount(stems.plot + 1)[stems.plot + 1]
    known = (count > 0) & (rows_of_plot > 2)
    return bool(known.any() and _is_constant_in_plots(count, stems) and np.median((count / rows_of_plot)[known]) > 0.5)


def _are_stand_totals(per_hectare: np.ndarray, stems: Stems, hectares: np.ndarray) -> bool:
    """A plot's own stems per hectare, repeated in each of its rows, would put several trees into every one."""
    trees_of_a_row = per_hectare * np.where(np.isnan(hectares), _hectares_among(stems), hectares)
    return _is_constant_in_plots(per_hectare, stems) and bool(np.median(trees_of_a_row[per_hectare > 0]) > 4)


def _hectares_among(stems: Stems) -> np.ndarray:
    """For each row, the ground between the stems of its plot; that of a usual plot if they have no positions."""
    hectares = np.full(len(stems.row), 0.05)
    placed = np.flatnonzero(np.isfinite(stems.xy).all(axis=1))
    if len(placed):
        plot = stems.plot[placed] if stems.have_plots else find_plots(stems.xy[placed])
        for _, members in groups_of(plot):
            hectares[placed[members]] = outline(stems.xy[placed[members]])[1] / HECTARE
    return hectares


def _note_recognised(table: Table, place: int, meaning: str) -> None:
    heading = table.names[place]
    seen = f"{heading} behaves like {meaning}, and is read so."
    table.notes.warn(seen, "If it is not, remove it, or set WEIGHT_FIELD.", code="weights_recognised", subject=heading)


def _refuse_negatives(table: Table, heading: str, values: np.ndarray, stems: Stems) -> None:
    if (values < 0).any():
        problem = f"has negative numbers in {heading}, in {rows_named(stems.row[values < 0])}"
        raise FileError(table.name, problem, "leave a number that is unknown empty")
