"""The one reader of field tables. A stem means the same in a stem map as in a tally; only its place differs."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..crowns.tree_table import TreeTable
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
from .canopy_checks import check_against_canopy
from .counting import NO_PLOT, count_stems
from .field_data import FieldData
from .plot_figures import summary_of
from .plot_names import RowNames, read_names
from .plot_places import place_plots, plots_of_stem_map
from .plot_sizes import radii_of_rows, with_circles
from .plot_table import JoinedTable, join_plots, sheet_of_plots
from .registers import read_register
from .row_checks import TOTAL, are_totals
from .settings import FieldSettings, Layout
from .standard_table import is_standard_table, read_standard_table
from .status import LIVE
from .stem_places import place_stems
from .stem_rows import StemColumns, find_stem_columns, read_stems

# In square metres. Larger polygons are plots or stands rather than crowns.
_LARGEST_CROWN = 300.0


def read_field_data(
    table: TableSource,
    crs: CrsSource | None = None,
    settings: FieldSettings = FieldSettings(),
    *,
    plots: TableSource | None = None,
    trees: TreeTable | None = None,
    projection: Projection | None = None,
    monitor: Monitor = LOG_ONLY,
) -> FieldData:
    """Reads a stem map, a tally or a stand register, in any usual layout and units, and checks it.

    Args:
        table: The path of a CSV, XLSX, ODS or GeoJSON file, a dict of columns, a DataFrame or a GeoDataFrame.
        crs: That of the trees, in whose metres the result is. By default that of the `trees`, or the table's own.
        settings: The columns and units that are not recognised by themselves.
        plots: A table of the plots, which is joined by their names. By default another sheet of a workbook may be one.
        trees: The mapped trees. With them, the field data are also checked against the canopy.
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
    wanted_crs = as_crs(crs) if crs is not None else trees.crs if trees else None
    if is_standard_table(opened):
        with opened.named_in_errors():
            field_data = read_standard_table(opened, wanted_crs, settings)
    else:
        plot_table = sheet_of_plots(opened) if plots is None else as_table(plots, monitor, projection)
        opened.note_other_sheets()
        joined = opened if plot_table is None else join_plots(opened, plot_table, settings.plot_field)
        field_data = _read(joined, wanted_crs or _own_crs(plot_table or opened, opened, settings), settings)
    field_data.notes.say(summary_of(field_data))
    return check_against_canopy(field_data, trees) if trees else field_data


def places_each_stem(table: Table, crs: Crs, settings: FieldSettings) -> bool | None:
    """Whether it is a stem map rather than a table of plots; None if it has no coordinates of any kind."""
    if is_standard_table(table):
        return bool(np.isfinite(table.column(table.require("x"))).any())
    layout = _guess_layout(table, crs, settings)
    if layout != Layout.PLOTS_OR_NAMES:
        return layout == Layout.STEM_MAP
    # The centres that these count from may be in a table of plots.
    has_azimuths = table.choose(settings.azimuth_field, column_names.AZIMUTH_NAMES) is not None
    return True if has_azimuths or offset_fields(table, None) else None


def _own_crs(plots: Table, trees: Table, settings: FieldSettings) -> Crs:
    """One in which lengths are true."""
    for table in (plots, trees):
        positions = read_positions(table, None, settings.crs, settings.assumed_crs)
        if positions and positions.crs.is_known:
            return positions.metric_crs()
    return settings.crs


def _read(table: Table, crs: Crs, settings: FieldSettings) -> FieldData:
    settings = replace(settings, layout=settings.layout or _guess_layout(table, crs, settings))
    names = read_names(table, settings)
    read = _read_stem_map if settings.layout == Layout.STEM_MAP else _read_plots
    field_data = read(table, crs, names, settings)
    titles = dict.fromkeys(table.passed_over(), "a title, units, a comment or repeated headings")
    return replace(
        field_data,
        is_complete=settings.is_complete,
        stool_distance=settings.stool_distance,
        crs=crs,
        uses={heading: table.uses.get(place, "") for place, heading in enumerate(table.names)},
        passed_over={**titles, **field_data.passed_over},
    )


def _guess_layout(table: Table, crs: Crs, settings: FieldSettings) -> Layout:
    if table.has_polygons:
        areas = [polygon_area(rings) for rings in table.polygons(crs)]
        come_again = 2 * len(set(areas)) <= len(areas) and 2 * count_places(table.centres()[:, :2]) <= len(areas)
        return Layout.PLOTS if np.median(areas) > _LARGEST_CROWN or come_again else Layout.STEM_MAP
    chosen = (table.require(settings.x_field), table.require(settings.y_field)) if settings.x_field else None
    positions = read_positions(table, chosen)
    origin = positions.columns if positions else None
    has_centres = positions is not None or isinstance(table, JoinedTable)
    has_azimuths = table.choose(settings.azimuth_field, column_names.AZIMUTH_NAMES) is not None
    if has_centres and (has_azimuths or offset_fields(table, origin)):
        return Layout.STEM_MAP
    if positions is None:
        return Layout.PLOTS_OR_NAMES
    is_named_centre = origin and names_a_plot(table.names[origin[0]])
    placed = positions.centre[np.isfinite(positions.centre).all(axis=1)]
    is_a_row_for_each_stand = table.choose(settings.diameter_field, column_names.DIAMETER_NAMES) is None and any(
        find_heading(table.names, names) is not None for names in (column_names.RADIUS_NAMES, column_names.STAND_NAMES)
    )
    are_centres = is_named_centre or is_a_row_for_each_stand or 2 * count_places(placed) <= len(placed)
    return Layout.PLOTS if are_centres else Layout.STEM_MAP


def _read_stem_map(table: Table, crs: Crs, names: RowNames, settings: FieldSettings) -> FieldData:
    notes = table.notes
    columns = find_stem_columns(table, settings, column_names.SPECIES_NAMES)
    headings = _headings(table, columns | {"plot": names.plot_column})
    sources = ", ".join(f"{what} from {heading}" for what, heading in headings.items())
    notes.say(f"The reference has {table.size:,} rows; {sources or 'only positions are used'}.")
    stems, is_american = read_stems(table, columns, settings)
    stems = place_stems(stems, table, crs, names.plot, settings)
    places = plots_of_stem_map(stems, table, crs, names, settings)
    field_data = count_stems(table, replace(stems, plot=places.plot), places, names, headings, is_american, settings)

    unnamed = np.count_nonzero((stems.species == "") & (field_data.stems.status == LIVE) & field_data.stems.is_counted)
    if columns["species"] is not None and unnamed:
        seen = f"{unnamed:,} rows of the reference name no species. They are matched, but label no tree."
        notes.warn(seen, code="stems_without_species", subject=headings["species"])
    return field_data


def _read_plots(table: Table, crs: Crs, names: RowNames, settings: FieldSettings) -> FieldData:
    notes = table.notes
    places = place_plots(table, crs, names, settings)
    is_total = are_totals(names.plot)
    columns = find_stem_columns(table, settings, (*column_names.MAIN_SPECIES_NAMES, *column_names.SPECIES_NAMES))
    for place in (find_heading(table.names, usual) for usual in (column_names.RADIUS_NAMES, column_names.AREA_NAMES)):
        table.note_use(place, "")
    plot = np.where(is_total, -1, places.plot)
    register = read_register(table, plot, columns, settings)
    if register:
        shares, used = register
        radius = radii_of_rows(table, plot, settings) if places.centres is not None else np.empty(0)
        plots = with_circles(table, places, radius, None)
        plots = replace(plots, fault=np.where(are_totals(plots.name), TOTAL, plots.fault))
        skipped = np.flatnonzero(is_total | (places.plot < 0))
        passed_over = dict(
            zip(table.row_numbers()[skipped].tolist(), np.where(is_total, TOTAL, NO_PLOT)[skipped].tolist())
        )
        field_data = FieldData(table.name, plots, shares=shares, notes=notes, passed_over=passed_over)
        field_data = replace(field_data, design=field_data.kind.value)
    else:
        stems, is_american = read_stems(table, columns, settings)
        headings = _headings(table, columns | {"plot": names.plot_column})
        field_data = count_stems(
            table, replace(stems, plot=places.plot), places, names, headings, is_american, settings
        )
        used = headings.get("species") or headings["diameter"]
    lacks_outline = np.isnan(field_data.plots.hectares) & field_data.plots.are_placed
    unplaced = np.count_nonzero(np.append(lacks_outline, True)[places.plot] & ~is_total)
    if unplaced:
        seen = f"{unplaced:,} rows of {table.title} have no plot with a place and a size, and are left out."
        notes.warn(seen, code="rows_without_plot", subject=table.title)
    notes.say(f"{table.title} holds {field_data.kind.value}, from {used}.")
    if not (field_data.species_mix.species != "").any() and not field_data.has_diameters:
        raise FileError(table.name, f"names no species in {used}", "choose COMPOSITION_SPECIES_FIELD or SHARE_FIELDS")
    return field_data


def _headings(table: Table, columns: StemColumns) -> dict[str, str]:
    return {what: table.names[place] for what, place in columns.items() if place is not None}
