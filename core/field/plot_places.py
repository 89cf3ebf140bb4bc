"""Where the plots or stands of a table lie: its polygons, or its centres."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import group_mean, groups_of
from ..crs import Crs
from ..errors import FileError
from ..geometry import Rings, centroid, polygon_area, rings_from_wkt
from ..projection import in_metres
from ..tables.headings import coordinate_pairs, find_heading, names_a_plot
from ..tables.positions import read_positions
from ..tables.table import Table
from ..text import listed
from . import column_names
from .centres import repeated_below, without_placeholders
from .field_data import Plots, Stems, named_plots
from .plot_names import RowNames, named, plots_by_name, subplots_in_a_plot
from .plot_table import JoinedTable
from .settings import FieldSettings, Layout

# In metres. A centre is rounded, or measured again at another visit, but subplots lie farther apart.
_SAME_CENTRE, _WIDEST_PLOT = 6.0, 200.0


@dataclass(frozen=True)
class RowsInPlots:
    """For each row of the table its `plot` among the `plots`, or -1.

    Plots that are circles have `centres`, and no outlines until their size is known. One plot of the table may have so
    many `subplots`, each of which is a plot here.
    """

    plots: Plots
    plot: np.ndarray
    centres: np.ndarray | None = None
    subplots: int = 1


def place_plots(table: Table, crs: Crs, names: RowNames, settings: FieldSettings) -> RowsInPlots:
    """Of a tally or a register."""
    link_names = np.where(names.is_fixed, names.cluster, names.plot)
    may_link_by_name = settings.layout != Layout.PLOTS and (link_names != "").any()
    if settings.layout != Layout.NAMES:
        outlines = outlines_of_rows(table, crs, settings, are_own_shapes_plots=True)
        if outlines is not None:
            return plots_of_outlines(outlines, names)
        centre = centres_of_rows(table, crs, settings)
        if centre is None:
            centre = _own_positions(table, crs, settings)
        if centre is not None:
            centre = repeated_below(centre, names.plot)
            if not _are_tree_positions(centre):
                return plots_of_centres(centre, names)
        if not may_link_by_name:
            raise _not_placed(table, has_positions=centre is not None)
    if not may_link_by_name:
        raise cannot_be_linked(table.name)
    table.notes.say(f"The plots of {table.title} are linked to the trees by their names.")
    return RowsInPlots(*named_plots(link_names))


def plots_of_stem_map(stems: Stems, table: Table, crs: Crs, names: RowNames, settings: FieldSettings) -> RowsInPlots:
    """By their names. Where the table has their outlines or centres, those place them and tell subplots apart."""
    if not (names.plot != "").any():
        return RowsInPlots(*named_plots(names.plot))
    outlines = outlines_of_rows(table, crs, settings)
    if outlines is not None:
        return plots_of_outlines(outlines, names)
    centre = stems.polar.centre if stems.polar else centres_of_rows(table, crs, settings)
    distance = np.linalg.norm(stems.xy - centre, axis=1) if centre is not None else np.empty(0)
    distance = distance[np.isfinite(distance)]
    # Coordinates that are called a plot's may be the stems' own, or lie within the plot.
    if centre is not None and len(distance) and 0 < np.median(distance) < _WIDEST_PLOT:
        return plots_of_centres(centre, names, max(1.5 * float(np.quantile(distance, 0.95)), _SAME_CENTRE))
    plots, plot = named_plots(names.plot)
    members = [rows for number, rows in groups_of(plot) if number >= 0]
    is_placed = np.isfinite(stems.xy).all(axis=1)
    placed = np.flatnonzero(is_placed & (plot >= 0))
    centres = np.column_stack([group_mean(plot[placed], axis, plots.count) for axis in stems.xy[placed].T])
    return RowsInPlots(named(names, np.array([rows[0] for rows in members]), centres), plot)


def cannot_be_linked(name: str) -> FileError:
    remedy = "give both tables a column of plot names, and choose it as GROUP_FIELD"
    return FileError(name, "cannot be linked to trees that have no positions", remedy)


def outlines_of_rows(
    table: Table, crs: Crs, settings: FieldSettings, are_own_shapes_plots: bool = False
) -> list[Rings] | None:
    """Of each row's plot, in metres: from the table of plots, from its own shapes, or from a column of WKT."""
    if isinstance(table, JoinedTable):
        outlines = outlines_of_rows(table.plots, crs, settings, are_own_shapes_plots=True)
        if outlines is not None:
            outlines.append(())
            return [outlines[row] for row in table.plot_row.tolist()]
    source = next((one for one in (settings.crs, table.crs, settings.assumed_crs) if one.is_known), Crs())
    if table.has_polygons:
        return list(table.polygons(crs, source, mended=True)) if are_own_shapes_plots else None
    place = find_heading(table.names, column_names.OUTLINE_NAMES)
    texts = [str(text or "") for text in table.texts(place)] if place is not None else []
    rings_of = {text: rings_from_wkt(text) for text in set(texts)}
    if not any(rings_of.values()):
        return None
    table.note_use(place, "plot outline")
    for text, rings in rings_of.items():
        rings_of[text] = tuple(in_metres(ring, source, crs, table.projection, table.name) for ring in rings)
    return [rings_of[text] for text in texts]


def centres_of_rows(table: Table, crs: Crs, settings: FieldSettings) -> np.ndarray | None:
    """Of each row's plot, in metres: from the table of plots, or from columns whose headings say so."""
    if isinstance(table, JoinedTable):
        centres = _own_positions(table.plots, crs, replace(settings, x_field="", y_field=""))
        if centres is not None:
            return np.r_[centres, [[np.nan, np.nan]]][table.plot_row]
    columns = next((pair for pair in coordinate_pairs(table.names) if names_a_plot(table.names[pair[0]])), None)
    is_overruled = settings.x_field and settings.layout != Layout.STEM_MAP
    return _in_metres(table, columns, crs, settings) if columns and not is_overruled else None


def plots_of_outlines(outlines: Sequence[Rings], names: RowNames) -> RowsInPlots:
    """Rows with one shape and one name are of one plot."""
    numbers: dict[tuple[str, bytes], int] = {}
    first_rows: list[int] = []
    plot = np.full(len(outlines), -1, np.int64)
    for row, (name, rings) in enumerate(zip(names.plot.tolist(), outlines)):
        key = (name, b"".join(ring.tobytes() for ring in rings))
        if key not in numbers:
            has_area = polygon_area(rings) > 0
            numbers[key] = len(first_rows) if has_area else -1
            first_rows += [row] if has_area else []
        plot[row] = numbers[key]
    distinct = tuple(outlines[row] for row in first_rows)
    centres = np.reshape([centroid(rings) for rings in distinct], (-1, 2))
    plots = replace(named(names, np.array(first_rows, np.int64), centres), outline=distinct)
    return RowsInPlots(plots, plot, subplots=subplots_in_a_plot(names, plot))


def plots_of_centres(centre: np.ndarray, names: RowNames, reach: float = _SAME_CENTRE) -> RowsInPlots:
    plots, plot, centres = plots_by_name(names, centre, reach)
    return RowsInPlots(plots, plot, centres, subplots_in_a_plot(names, plot))


def _own_positions(table: Table, crs: Crs, settings: FieldSettings) -> np.ndarray | None:
    has_chosen = settings.x_field and settings.y_field
    chosen = (table.require(settings.x_field), table.require(settings.y_field)) if has_chosen else None
    return _in_metres(table, chosen, crs, settings)


def _in_metres(table: Table, columns: tuple[int, int] | None, crs: Crs, settings: FieldSettings) -> np.ndarray | None:
    positions = read_positions(table, columns, settings.crs, settings.assumed_crs)
    if positions is None:
        return None
    for place, axis in zip(positions.columns or (), "xy"):
        table.note_use(place, f"plot centre, {axis}")
    return positions.in_metres(without_placeholders(positions.centre), crs)


def _are_tree_positions(xy: np.ndarray) -> bool:
    """Nearly each row has its own, and they lie closer than plots do."""
    placed = xy[np.isfinite(xy).all(axis=1)]
    distinct = np.unique(placed.round(2), axis=0)
    if len(distinct) <= max(len(placed) / 2, 1):
        return False
    to_nearest = cKDTree(distinct).query(distinct, 2)[0][:, 1]
    return bool(np.median(to_nearest) < _SAME_CENTRE)


def _not_placed(table: Table, has_positions: bool) -> FileError:
    if has_positions:
        remedy = "give it as REFERENCE, give its PLOTS, or add the plots' centres as plot_x and plot_y"
        return FileError(table.name, "has a position for each tree, and none for its plot", remedy)
    remedy = (
        "give a table of them as PLOTS, polygons, or columns such as plot_x, plot_y and radius; "
        f"it has {listed(table.names, 20)}"
    )
    return FileError(table.name, "does not say where its plots lie", remedy)
