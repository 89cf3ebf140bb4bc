"""Where the plots or stands of a table lie: its polygons, or circles around its centres."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.field import column_names
from ....core.field.centres import repeated_below, without_placeholders
from ....core.geometry import Rings, polygon_area
from ....core.notes import Notes
from ....core.tables import headings
from ....core.text import listed
from ....core.units import METRES_IN
from ..run import Run
from .polygons import ring_reader, untangled
from .positions import read_positions
from .tables import Table

_CORNERS = 72
_SMALLEST_RADIUS, _LARGEST_RADIUS = 0.5, 100.0
_LARGEST_PLOT_IN_HECTARES, _ANGLE_COUNT_RADIUS = 3.0, 12.0
_SQUARE_METRES_IN = {"m2": 1.0, "m²": 1.0, "ha": 10_000.0, "ac": 4046.86, "acre": 4046.86, "acres": 4046.86}


@dataclass(frozen=True)
class PlotOutlines:
    """For each row, its `plot` among the `outlines` or -1, and the `hectares` on which it was counted.

    `columns` are the table's fields that gave them.
    """

    outlines: tuple[Rings, ...]
    plot: np.ndarray
    hectares: np.ndarray
    columns: tuple[int, ...] = ()


def read_outlines(run: Run, table: Table, crs: Crs, names: np.ndarray | None, notes: Notes) -> PlotOutlines:
    """`names` are those of each row's plot, if the table has them."""
    if table.has_polygons:
        return _polygons(run, table, crs)
    of_plots = [pair for pair in headings.coordinate_pairs(table.names) if headings.names_a_plot(table.names[pair[0]])]
    # Beside a reference, that parameter is the reference's.
    given_crs = None if run.is_set("REFERENCE") and table.crs.isValid() else run.crs("REFERENCE_CRS")
    positions = read_positions(table, of_plots[0] if of_plots else None, given_crs)
    if positions is None:
        remedy = f"give polygons, or columns such as plot_x, plot_y and radius; it has {listed(table.names, 20)}"
        raise FileError(table.name, "does not say where its plots lie", remedy)
    centre = repeated_below(positions.in_metres(run, without_placeholders(positions.centre), crs), names)
    radius, column = _radii(run, table, len(centre), notes)
    placed, plot = np.isfinite(centre).all(axis=1), np.full(len(centre), -1)
    centres, number = np.unique(centre[placed].round(2), axis=0, return_inverse=True)
    plot[placed] = number.ravel()
    if len(centres) > max(placed.sum() / 2, 1) and _are_crowded(centres, np.fmax.reduce(radius)):
        remedy = "give it as REFERENCE, or add the plots' centres as plot_x and plot_y"
        raise FileError(table.name, "has a position for each tree, and none for its plot", remedy)
    # In a nested plot, thin trees are counted on a smaller circle.
    widest = np.full(len(centres) + 1, np.nan)
    np.fmax.at(widest, plot, radius)
    radius = np.where(np.isnan(radius), widest[plot], radius)
    plot[np.isnan(radius)] = -1
    outlines = tuple((_circle(xy, size),) if size > 0 else () for xy, size in zip(centres, widest))
    return PlotOutlines(outlines, plot, np.pi * radius**2 / 10_000, (*(positions.columns or ()), *column))


def _polygons(run: Run, table: Table, crs: Crs) -> PlotOutlines:
    """Rows with one shape are of one plot."""
    rings_of = ring_reader(run, table.name, table.crs, crs)
    numbers, outlines, rows = dict[bytes, int](), list[Rings](), []
    for shape, _ in table.rows():
        key = bytes(shape.asWkb())
        if key not in numbers:
            numbers[key] = len(outlines)
            outlines.append(rings_of(untangled(shape)))
        rows.append(numbers[key])
    hectares = np.array([polygon_area(rings) for rings in outlines])[rows] / 10_000
    return PlotOutlines(tuple(outlines), np.where(hectares > 0, rows, -1), hectares)


def _radii(run: Run, table: Table, size: int, notes: Notes) -> tuple[np.ndarray, tuple[int, ...]]:
    """In metres, and the field that they are from."""
    radii, areas = (
        headings.find_heading(table.names, usual) for usual in (column_names.RADIUS_NAMES, column_names.AREA_NAMES)
    )
    column = tuple(place for place in (radii, areas) if place is not None)
    if run.is_set("PLOT_RADIUS"):
        return np.full(size, run.number("PLOT_RADIUS")), column
    if radii is not None:
        radius = table.numbers([radii])[0] * METRES_IN[headings.stated_unit(table.names[radii], METRES_IN) or "m"]
    elif areas is not None:
        radius = np.sqrt(_square_metres(np.abs(table.numbers([areas])[0]), table.names[areas], notes) / np.pi)
    elif headings.find_heading(table.names, column_names.ANGLE_FACTOR_NAMES) is not None:
        notes.say(f"An angle count has no edge, so it is compared with the crowns within {_ANGLE_COUNT_RADIUS:g} m.")
        return np.full(size, _ANGLE_COUNT_RADIUS), column
    else:
        raise FileError(table.name, "does not say how large its plots are", "set PLOT_RADIUS, or add a column radius")
    radius = np.where(radius > 0, radius, np.nan)
    low, high = np.fmin.reduce(radius), np.fmax.reduce(radius)
    if not _SMALLEST_RADIUS <= low <= high <= _LARGEST_RADIUS:
        problem = f"gives radii of {low:.3g} to {high:.3g} m in {table.names[column[0]]}, which no plot has"
        raise FileError(table.name, problem, "give them in metres, or set PLOT_RADIUS")
    sizes = f"{high:.3g}" if high - low < 0.05 else f"{low:.3g} to {high:.3g}"
    notes.say(f"By {table.names[column[0]]}, the plots are circles with a radius of {sizes} m.")
    return radius, column


def _square_metres(area: np.ndarray, heading: str, notes: Notes) -> np.ndarray:
    """In the unit of the heading, or else in hectares if all are small."""
    words = re.findall(r"[^\W_]+", heading.lower())
    unit = next((word for word in words if word in _SQUARE_METRES_IN), "")
    if not unit and not (area > _LARGEST_PLOT_IN_HECTARES).any():
        unit = "ha"
        if (area >= 1).any():
            notes.warn(f"{heading} is taken to be in hectares, which makes very large plots. If not, set PLOT_RADIUS.")
    return area * _SQUARE_METRES_IN[unit or "m2"]


def _are_crowded(centres: np.ndarray, radius: float) -> bool:
    from scipy.spatial import cKDTree

    return bool(np.median(cKDTree(centres).query(centres, 2)[0][:, 1]) < radius / 2)


def _circle(centre: np.ndarray, radius: float) -> np.ndarray:
    """A closed ring with the circle's area."""
    step = 2 * np.pi / _CORNERS
    angle = np.r_[np.arange(_CORNERS) * step, 0]
    return centre + radius * np.sqrt(step / np.sin(step)) * np.c_[np.cos(angle), np.sin(angle)]
