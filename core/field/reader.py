"""The one reader of field tables. A stem means the same in a stem map as in a tally; only its place differs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crs import Crs, CrsSource, as_crs
from ..errors import FileError
from ..geometry import polygon_area
from ..monitor import LOG_ONLY, Monitor
from ..projection import Projection
from ..tables.headings import find_heading, names_a_plot
from ..tables.positions import count_places, offset_fields, read_positions
from ..tables.python_tables import TableSource, as_table
from ..tables.table import Table
from . import column_names
from .field_data import FieldData, Stems, named_plots
from .plot_places import place_plots
from .registers import read_register
from .settings import FieldSettings, Layout
from .status import LIVE
from .stem_places import place_stems
from .stem_rows import StemColumns, find_stem_columns, read_stems
from .visits import of_the_last_visit, of_the_upper_storey
from .weights import weigh_stems

# In square metres. Larger polygons are plots or stands rather than crowns.
_LARGEST_CROWN = 300.0


def read_field_data(
    table: TableSource,
    crs: CrsSource | None = None,
    settings: FieldSettings = FieldSettings(),
    *,
    projection: Projection | None = None,
    monitor: Monitor = LOG_ONLY,
) -> FieldData:
    """Reads a stem map, a tally or a stand register, in any usual layout and units.

    Args:
        table: The path of a CSV or GeoJSON file, a dict of columns, a DataFrame or a GeoDataFrame.
        crs: That of the trees, in whose metres the result is. By default the table's own.
        settings: The columns and units that are not recognised by themselves.
        projection: Is needed only if the table is in another CRS than the trees.
        monitor: Takes the log, which says how each column was read.

    Example:
        >>> tally = {"plot_x": [0] * 3, "plot_y": [0] * 3, "radius": [15] * 3, "species": ["fir"] * 3, "dbh": [30] * 3}
        >>> round(read_field_data(tally).stems.per_hectare.sum())
        42
    """
    opened = as_table(table, monitor, projection)
    if not opened.size:
        raise FileError(opened.name, "has no rows", "choose a table of trees, or of plots or stands with their species")
    trees_crs = opened.crs if crs is None else as_crs(crs)
    layout = settings.layout or _guess_layout(opened, trees_crs)
    if layout == Layout.STEM_MAP:
        field_data = _read_stem_map(opened, trees_crs, settings)
    else:
        field_data = _read_plots(opened, trees_crs, replace(settings, layout=layout))
    return replace(field_data, is_complete=settings.is_complete, stool_distance=settings.stool_distance)


def _guess_layout(table: Table, crs: Crs) -> Layout:
    if table.has_polygons:
        usual_area = np.median([polygon_area(rings) for rings in table.polygons(crs)])
        return Layout.PLOTS if usual_area > _LARGEST_CROWN else Layout.STEM_MAP
    positions = read_positions(table)
    if positions is None:
        return Layout.PLOTS_OR_NAMES
    has_azimuths = table.choose("", column_names.AZIMUTH_NAMES) is not None
    if has_azimuths or offset_fields(table, positions.columns):
        return Layout.STEM_MAP
    is_named_centre = positions.columns and names_a_plot(table.names[positions.columns[0]])
    places_repeat = 2 * count_places(positions.centre) <= table.size
    return Layout.PLOTS if is_named_centre or places_repeat else Layout.STEM_MAP


def _read_stem_map(table: Table, crs: Crs, settings: FieldSettings) -> FieldData:
    notes = table.notes
    columns = find_stem_columns(table, settings, column_names.SPECIES_NAMES)
    columns["plot"] = table.choose(settings.group_field, column_names.PLOT_NAMES)
    headings = _headings(table, columns)
    sources = ", ".join(f"{what} from {heading}" for what, heading in headings.items())
    notes.say(f"The reference has {table.size:,} rows; {sources or 'only positions are used'}.")

    plot_names = _plot_names(table, columns["plot"])
    plots, plot = named_plots(plot_names)
    stems = read_stems(table, columns, plot, settings)
    stems = place_stems(stems, table, crs, settings)
    stems, visit = of_the_last_visit(stems, table, plots.count)
    stems = weigh_stems(stems, table, np.full(table.size, np.nan))

    unnamed = np.count_nonzero((stems.species == "") & (stems.status == LIVE))
    if columns["species"] is not None and unnamed:
        seen = f"{unnamed:,} rows of the reference name no species. They are matched, but label no tree."
        notes.warn(seen, code="stems_without_species", subject=headings["species"])
    return FieldData(table.name, replace(plots, visit=visit), stems, None, notes, columns=headings)


def _read_plots(table: Table, crs: Crs, settings: FieldSettings) -> FieldData:
    notes = table.notes
    name_column = find_heading(table.names, (*column_names.PLOT_NAMES, *column_names.STAND_NAMES))
    cluster_column = table.require(settings.group_field) if settings.group_field else name_column
    names = _plot_names(table, name_column)
    clusters = _plot_names(table, cluster_column)
    places = place_plots(table, crs, names, clusters, settings)
    unplaced = np.count_nonzero(places.plot < 0)
    if unplaced:
        seen = f"{unplaced:,} rows of {table.title} have no plot with a place and a size, and are left out."
        notes.warn(seen, code="rows_without_plot", subject=table.title)

    usual_species = (*column_names.MAIN_SPECIES_NAMES, *column_names.SPECIES_NAMES)
    columns = find_stem_columns(table, settings, usual_species)
    taken = {name_column, cluster_column, *places.columns}
    register = read_register(table, places.plot, columns, taken, settings)
    if register:
        shares, used = register
        field_data = FieldData(table.name, places.plots, shares=shares, notes=notes)
    else:
        stems = read_stems(table, columns, places.plot, settings)
        stems, visit = of_the_last_visit(stems, table, places.plots.count)
        stems = weigh_stems(stems, table, places.hectares)
        stems = _seen_from_the_air(stems, table)
        headings = _headings(table, columns | {"plot": name_column, "cluster": cluster_column})
        field_data = FieldData(table.name, replace(places.plots, visit=visit), stems, None, notes, columns=headings)
        used = headings["species"]
    notes.say(f"{table.title} holds {field_data.kind.value}, from {used}.")
    if not (field_data.species_mix.species != "").any():
        raise FileError(table.name, f"names no species in {used}", "choose COMPOSITION_SPECIES_FIELD or SHARE_FIELDS")
    return field_data


def _seen_from_the_air(stems: Stems, table: Table) -> Stems:
    """Diameters tell the storeys themselves, and the lower ones are the hidden stems."""
    if (stems.dbh > 0).any():
        return stems
    is_upper = of_the_upper_storey(table, stems.plot)
    return replace(stems, count=stems.count * is_upper, per_hectare=stems.per_hectare * is_upper)


def _plot_names(table: Table, place: int | None) -> np.ndarray:
    if place is not None:
        table.fill_down(place)
    return table.labels(place)


def _headings(table: Table, columns: StemColumns) -> dict[str, str]:
    return {what: table.names[place] for what, place in columns.items() if place is not None}
