"""How large the plots are, and the circle on which each row was counted."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..errors import FileError
from ..geometry import circle
from ..tables.headings import bracketed, find_heading, stated_area_unit, stated_unit
from ..tables.table import Table
from ..units import HECTARE, METRES_IN, SQUARE_METRES_IN
from . import column_names
from .field_data import Plots
from .plot_places import RowsInPlots
from .settings import FieldSettings
from .unread_columns import rises_in_steps
from .weights import Weights

_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 100.0
_LARGEST_PLOT_IN_HECTARES, _ANGLE_COUNT_RADIUS = 3.0, 12.0
_MOST_CIRCLES = 5


def radii_of_rows(table: Table, plot: np.ndarray, settings: FieldSettings, is_american: bool = False) -> np.ndarray:
    """In metres, and NaN where unknown. PLOT_RADIUS replaces a column, unless that tells concentric circles apart."""
    radius, place = _stated_radii(table, plot >= 0, is_american, may_refuse=settings.plot_radius is None)
    is_concentric = bool((radius < 0.99 * widest_of_plots(radius, plot)[plot]).any())
    if settings.plot_radius is not None and not is_concentric:
        return np.full(table.size, settings.plot_radius)
    if place is not None:
        low, high = np.nanmin(radius), np.nanmax(radius)
        sizes = f"{high:.3g}" if high - low < 0.05 else f"{low:.3g} to {high:.3g}"
        table.notes.say(f"By {table.names[place]}, the plots are circles with a radius of {sizes} m.")
    return np.where(np.isnan(radius), widest_of_plots(radius, plot)[plot], radius)


def concentric_radii(table: Table, plot: np.ndarray, dbh: np.ndarray) -> np.ndarray:
    """For plots with outlines of their own, and for stem maps, where a radius may also be a crown's. Else all NaN."""
    place = find_heading(table.names, column_names.RADIUS_NAMES)
    if place is not None:
        radius = _radius_column(table, place)
        is_in_steps = len(np.unique(radius[radius > 0])) <= _MOST_CIRCLES and rises_in_steps(dbh, radius)
        if is_in_steps and _SMALLEST_RADIUS <= np.nanmin(radius) <= np.nanmax(radius) <= _LARGEST_RADIUS:
            table.note_use(place, "radius of the circle that the stem was counted on")
            return radius
    return np.full(len(plot), np.nan)


def widest_of_plots(radius: np.ndarray, plot: np.ndarray) -> np.ndarray:
    """With a last entry, for the rows of no plot."""
    widest = np.full(plot.max(initial=-1) + 2, np.nan)
    np.fmax.at(widest, plot, radius)
    return widest


def with_circles(table: Table, places: RowsInPlots, radius: np.ndarray, weights: Weights | None) -> Plots:
    """Where the table states no size, the weights may show it."""
    if places.centres is None:
        return places.plots
    widest = widest_of_plots(radius, places.plot)[: places.plots.count]
    if np.isnan(widest).all():
        widest = np.full(places.plots.count, _radius_by_weights(table, weights, places.subplots))
    outlines = tuple((circle(xy, size),) if size > 0 else () for xy, size in zip(places.centres, widest))
    return replace(places.plots, outline=outlines, fault=np.where(widest > 0, "", "its size is unknown"))


def _radius_by_weights(table: Table, weights: Weights | None, subplots: int) -> float:
    if weights and weights.is_angle_count:
        table.notes.say(
            f"An angle count has no edge, so it is compared with the crowns within {_ANGLE_COUNT_RADIUS:g} m."
        )
        return _ANGLE_COUNT_RADIUS
    # A weight may be for one subplot or for all of them.
    if weights and subplots == 1 and (weights.per_hectare > 0).any():
        least = np.quantile(weights.per_hectare[weights.per_hectare > 0], 0.01)
        radius = float(np.sqrt(HECTARE / least / np.pi))
        if _SMALLEST_RADIUS <= radius <= _LARGEST_RADIUS:
            table.notes.say(f"By {weights.heading}, the plots are taken to be circles with a radius of {radius:.3g} m.")
            return radius
    raise FileError(table.name, "does not say how large its plots are", "set PLOT_RADIUS, or add a column radius")


def _stated_radii(
    table: Table, has_plot: np.ndarray, is_american: bool, may_refuse: bool
) -> tuple[np.ndarray, int | None]:
    radius_column = find_heading(table.names, column_names.RADIUS_NAMES)
    area_column = find_heading(table.names, column_names.AREA_NAMES)
    for place in (place for place in (radius_column, area_column) if place is not None):
        if place == radius_column:
            radius = _radius_column(table, place)
        else:
            radius = np.sqrt(_square_metres(table, place, is_american, may_refuse) / np.pi)
        radius = np.where(has_plot, radius, np.nan)
        if np.isnan(radius).all():
            continue
        heading = table.names[place]
        low, high = np.nanmin(radius), np.nanmax(radius)
        if _SMALLEST_RADIUS <= low <= high <= _LARGEST_RADIUS:
            table.note_use(place, "plot radius" if place == radius_column else "plot area")
            return radius, place
        # A single letter can mean anything.
        if may_refuse and len(heading) > 1:
            problem = f"gives radii of {low:.3g} to {high:.3g} m in {heading}, which no plot has"
            raise FileError(table.name, problem, "give them in metres, or set PLOT_RADIUS")
    return np.full(table.size, np.nan), None


def _radius_column(table: Table, place: int) -> np.ndarray:
    radius = table.column(place) * METRES_IN[stated_unit(table.names[place], METRES_IN) or "m"]
    return np.where(radius > 0, radius, np.nan)


def _square_metres(table: Table, place: int, is_american: bool, may_refuse: bool) -> np.ndarray:
    """From the unit of the heading. Without one, small numbers are hectares, or acres beside inches."""
    heading = table.names[place]
    area = np.abs(table.column(place))
    area = np.where(area > 0, area, np.nan)
    unit = stated_area_unit(heading)
    if not unit and bracketed(heading):
        if not may_refuse:
            return np.full(len(area), np.nan)
        problem = f"gives {heading} in a unit that is not known"
        raise FileError(table.name, problem, "give it in m2, ha, ares, acres or ft2, or set PLOT_RADIUS")
    if not unit and not (area > _LARGEST_PLOT_IN_HECTARES).any():
        unit = "acre" if is_american else "ha"
        if may_refuse and (is_american or (area >= 1).any()):
            seen = f"{heading} states no unit, and is taken to be in {'acres' if is_american else 'hectares'}."
            table.notes.warn(seen, "If not, set PLOT_RADIUS.", code="plot_area_unit_assumed", subject=heading)
    return area * SQUARE_METRES_IN[unit or "m2"]
