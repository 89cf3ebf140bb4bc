"""Takes a stem map or a table of plots, whichever of the two a user has given in either place."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

from ..crs import Crs
from ..errors import FileError, FwSpeciesError
from ..tables.table import Table
from .column_names import PLOT_NAMES
from .field_data import FieldData
from .reader import places_each_stem
from .settings import FieldSettings, Layout


@dataclass(frozen=True)
class GivenTable:
    """`read` reads the `table` in one layout."""

    table: Table
    read: Callable[[Layout], FieldData]


def read_either_kind(
    as_stems: GivenTable | None, as_plots: GivenTable | None, crs: Crs, settings: FieldSettings
) -> tuple[FieldData | None, FieldData | None]:
    """The stem map and the table of plots. Each is read as what it was given for, unless it cannot be that."""
    found: dict[Layout, FieldData] = {}
    for given, read in ((as_stems, _read_as_stems), (as_plots, _read_as_plots)):
        if not given:
            continue
        layout, field_data = read(given, crs, settings)
        if layout in found:
            kind = "stems with positions" if layout == Layout.STEM_MAP else "plots or stands"
            problem = f"is a table of {kind}, and so is {found[layout].title}"
            raise FileError(given.table.name, problem, "merge the two into one table")
        found[layout] = field_data
    return found.get(Layout.STEM_MAP), found.get(Layout.PLOTS)


def _read_as_stems(given: GivenTable, crs: Crs, settings: FieldSettings) -> tuple[Layout, FieldData]:
    is_stem_map = not given.table.size or places_each_stem(given.table, crs, settings)
    if is_stem_map:
        return Layout.STEM_MAP, given.read(Layout.STEM_MAP)
    try:
        return Layout.PLOTS, given.read(Layout.PLOTS)
    except FwSpeciesError:
        # Without plots or coordinates, it is most likely a stem map whose headings are not known.
        if is_stem_map is None and given.table.choose("", PLOT_NAMES) is None:
            return Layout.STEM_MAP, given.read(Layout.STEM_MAP)
        raise


def _read_as_plots(given: GivenTable, crs: Crs, settings: FieldSettings) -> tuple[Layout, FieldData]:
    """Stems with positions make a tally too, if the table tells the size of their plots."""
    try:
        field_data = given.read(Layout.PLOTS)
    except FwSpeciesError:
        if not (given.table.size and places_each_stem(given.table, crs, settings)):
            raise
        return Layout.STEM_MAP, given.read(Layout.STEM_MAP)
    if field_data.has_stem_positions and not field_data.plots.are_placed:
        return Layout.STEM_MAP, field_data
    return Layout.PLOTS, field_data
