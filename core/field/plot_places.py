"""Where the plots or stands of a table lie: its polygons, or circles around its centres."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..crs import Crs
from ..errors import FileError
from ..geometry import Rings, circle
from ..tables.headings import coordinate_pairs, find_heading, names_a_plot, stated_unit
from ..tables.positions import read_positions
from ..tables.table import Table
from ..text import listed
from ..units import ACRE, HECTARE, METRES_IN
from . import column_names
from .centres import repeated_below, without_placeholders
from .field_data import Plots, named_plots
from .settings import FieldSettings, Layout
from .weights import is_angle_count

_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 100.0
_LARGEST_PLOT_IN_HECTARES, _ANGLE_COUNT_RADIUS = 3.0, 12.0
_SQUARE_METRES_IN = {"m2": 1.0, "m²": 1.0, "ha": HECTARE, "ac": ACRE, "acre": ACRE, "acres": ACRE}


@dataclass(frozen=True)
class RowsInPlots:
    """For each row of the table, its `plot` among the `plots` or -1, and the `hectares` on which it was counted.

    `columns` are those of the table that gave them.
    """

    plots: Plots
    plot: np.ndarray
    hectares: np.ndarray
    columns: tuple[int, ...] = ()


def place_plots(
    table: Table, crs: Crs, names: np.ndarray, clusters: np.ndarray, settings: FieldSettings
) -> RowsInPlots:
    """`names` and `clusters` are those of each row's plot."""
    may_link_by_name = settings.layout != Layout.PLOTS and (clusters != "").any()
    if settings.layout != Layout.NAMES:
        try:
            if table.has_polygons:
                return _polygons(table, crs, names, clusters)
            return _circles(table, crs, names, clusters, settings)
        except FileError:
            if not may_link_by_name:
                raise
    if not may_link_by_name:
        raise cannot_be_linked(table.name)
    table.notes.say(f"The plots of {table.title} are linked to the trees by their names.")
    plots, plot = named_plots(clusters)
    return RowsInPlots(plots, plot, np.full(table.size, np.nan))


def cannot_be_linked(name: str) -> FileError:
    remedy = "give both tables a column of plot names, and choose it as GROUP_FIELD"
    return FileError(name, "cannot be linked to trees that have no positions", remedy)


def _polygons(table: Table, crs: Crs, names: np.ndarray, clusters: np.ndarray) -> RowsInPlots:
    """Rows with one shape are of one plot."""
    numbers: dict[bytes, int] = {}
    outlines: list[Rings] = []
    plot = np.empty(table.size, np.int64)
    for row, rings in enumerate(table.polygons(crs, mended=True)):
        corners = b"".join(ring.tobytes() for ring in rings)
        if corners not in numbers:
            numbers[corners] = len(outlines)
            outlines.append(rings)
        plot[row] = numbers[corners]
    plots = _plots(tuple(outlines), plot, names, clusters)
    hectares = plots.hectares[plot]
    return RowsInPlots(plots, np.where(hectares > 0, plot, -1), hectares)


def _circles(table: Table, crs: Crs, names: np.ndarray, clusters: np.ndarray, settings: FieldSettings) -> RowsInPlots:
    centre_columns = next((pair for pair in coordinate_pairs(table.names) if names_a_plot(table.names[pair[0]])), None)
    positions = read_positions(table, centre_columns, settings.crs)
    if positions is None:
        remedy = f"give polygons, or columns such as plot_x, plot_y and radius; it has {listed(table.names, 20)}"
        raise FileError(table.name, "does not say where its plots lie", remedy)
    centre = positions.in_metres(without_placeholders(positions.centre), crs)
    centre = repeated_below(centre, names)
    radius, size_columns = _radii(table, settings)

    is_placed = np.isfinite(centre).all(axis=1)
    centres, number = np.unique(centre[is_placed].round(2), axis=0, return_inverse=True)
    plot = np.full(table.size, -1, np.int64)
    plot[is_placed] = number.ravel()
    if len(centres) > max(is_placed.sum() / 2, 1) and _are_crowded(centres, np.fmax.reduce(radius)):
        remedy = "give it as REFERENCE, or add the plots' centres as plot_x and plot_y"
        raise FileError(table.name, "has a position for each tree, and none for its plot", remedy)

    # In a nested plot, thin trees are counted on a smaller circle. The last entry is for the rows of no plot.
    widest = np.full(len(centres) + 1, np.nan)
    np.fmax.at(widest, plot, radius)
    radius = np.where(np.isnan(radius), widest[plot], radius)
    plot[np.isnan(radius)] = -1
    outlines = tuple((circle(xy, size),) if size > 0 else () for xy, size in zip(centres, widest))
    columns = (*(positions.columns or ()), *size_columns)
    return RowsInPlots(_plots(outlines, plot, names, clusters), plot, np.pi * radius**2 / HECTARE, columns)


def _plots(outlines: tuple[Rings, ...], plot: np.ndarray, names: np.ndarray, clusters: np.ndarray) -> Plots:
    rows = np.flatnonzero(plot >= 0)
    one_row_of_each = np.zeros(len(outlines), np.int64)
    one_row_of_each[plot[rows]] = rows
    return Plots(names[one_row_of_each], clusters[one_row_of_each], outlines, np.full(len(outlines), np.nan))


def _radii(table: Table, settings: FieldSettings) -> tuple[np.ndarray, tuple[int, ...]]:
    """In metres, and the columns that state a plot's size."""
    radius_column = find_heading(table.names, column_names.RADIUS_NAMES)
    area_column = find_heading(table.names, column_names.AREA_NAMES)
    columns = tuple(place for place in (radius_column, area_column) if place is not None)
    if settings.plot_radius is not None:
        return np.full(table.size, settings.plot_radius), columns
    if radius_column is not None:
        unit = stated_unit(table.names[radius_column], METRES_IN) or "m"
        radius = table.column(radius_column) * METRES_IN[unit]
    elif area_column is not None:
        radius = np.sqrt(_square_metres(table, area_column) / np.pi)
    elif is_angle_count(table):
        table.notes.say(
            f"An angle count has no edge, so it is compared with the crowns within {_ANGLE_COUNT_RADIUS:g} m."
        )
        return np.full(table.size, _ANGLE_COUNT_RADIUS), columns
    else:
        raise FileError(table.name, "does not say how large its plots are", "set PLOT_RADIUS, or add a column radius")

    heading = table.names[columns[0]]
    radius = np.where(radius > 0, radius, np.nan)
    low = np.fmin.reduce(radius)
    high = np.fmax.reduce(radius)
    if not _SMALLEST_RADIUS <= low <= high <= _LARGEST_RADIUS:
        problem = f"gives radii of {low:.3g} to {high:.3g} m in {heading}, which no plot has"
        raise FileError(table.name, problem, "give them in metres, or set PLOT_RADIUS")
    sizes = f"{high:.3g}" if high - low < 0.05 else f"{low:.3g} to {high:.3g}"
    table.notes.say(f"By {heading}, the plots are circles with a radius of {sizes} m.")
    return radius, columns


def _square_metres(table: Table, place: int) -> np.ndarray:
    """From the unit of the heading, or else from hectares if all are small."""
    heading = table.names[place]
    area = np.abs(table.column(place))
    words = re.findall(r"[^\W_]+", heading.lower())
    unit = next((word for word in words if word in _SQUARE_METRES_IN), "")
    if not unit and not (area > _LARGEST_PLOT_IN_HECTARES).any():
        unit = "ha"
        if (area >= 1).any():
            seen = f"{heading} is taken to be in hectares, which makes very large plots."
            table.notes.warn(seen, "If not, set PLOT_RADIUS.", code="plot_area_in_hectares", subject=heading)
    return area * _SQUARE_METRES_IN[unit or "m2"]


def _are_crowded(centres: np.ndarray, radius: float) -> bool:
    to_nearest = cKDTree(centres).query(centres, 2)[0][:, 1]
    return bool(np.median(to_nearest) < radius / 2)
