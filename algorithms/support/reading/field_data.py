"""Hands the field tables of a run to `core`, with the settings that its parameters give."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ....core.crs import Crs
from ....core.errors import FwSpeciesError
from ....core.field.column_names import PLOT_NAMES, STATUS_NAMES
from ....core.field.field_data import FieldData
from ....core.field.polar import DISTANCE_UNITS
from ....core.field.settings import DeadTrees, FieldSettings, Layout
from ....core.tables.table import Table
from ....core.units import DIAMETER_UNITS, HEIGHT_UNITS
from .. import compat
from ..parameters.field_options import AZIMUTH_UNITS, DESIGNS, SLOPE_OPTIONS
from ..parameters.options import chosen_option, typed_values
from ..run import Run
from .crs import core_crs
from .tables import InputTable, open_table

if TYPE_CHECKING:
    from ....core.maps.learning import FieldTables

# These parameters serve several tables, so a name counts for a table only if it has such a field.
_STEM_FIELDS = ("species_field", "height_field", "diameter_field", "group_field", "status_field")
_DESIGN_FIELDS = ("weight_field", "visit_field", "cluster_field")


def field_settings(run: Run, assumed_crs: Crs = Crs(), flight_year: int | None = None) -> FieldSettings:
    """What the algorithm has no parameter for is left to be recognised. `assumed_crs` is that of the trees' layer."""
    design = chosen_option(run, "FIELD_DESIGN", DESIGNS)
    return FieldSettings(
        species_field=run.string("SPECIES_FIELD"),
        height_field=run.string("HEIGHT_FIELD"),
        diameter_field=run.string("DIAMETER_FIELD"),
        group_field=run.string("GROUP_FIELD"),
        status_field=run.string("STATUS_FIELD"),
        tree_field=run.string("TREE_FIELD"),
        cluster_field=run.string("CLUSTER_FIELD"),
        weight_field=run.string("WEIGHT_FIELD"),
        visit_field=run.string("VISIT_FIELD"),
        share_fields=tuple(filter(None, run.value(compat.FIELD_NAMES, "SHARE_FIELDS")))
        if run.is_set("SHARE_FIELDS")
        else (),
        calliper_limit=run.number("CALLIPER_LIMIT") if run.is_set("CALLIPER_LIMIT") else None,
        flight_year=run.number("FLIGHT_YEAR") if run.is_set("FLIGHT_YEAR") else flight_year,
        assumed_crs=assumed_crs,
        x_field=run.string("X_FIELD"),
        y_field=run.string("Y_FIELD"),
        crs=core_crs(run.crs("REFERENCE_CRS")) if run.is_set("REFERENCE_CRS") else Crs(),
        distance_field=run.string("DISTANCE_FIELD"),
        azimuth_field=run.string("AZIMUTH_FIELD"),
        slope_field=run.string("SLOPE_FIELD"),
        declination=run.number("DECLINATION") if run.is_set("DECLINATION") else None,
        plot_radius=run.number("PLOT_RADIUS") if run.is_set("PLOT_RADIUS") else None,
        height_unit=chosen_option(run, "HEIGHT_UNIT", HEIGHT_UNITS),
        diameter_unit=chosen_option(run, "DIAMETER_UNIT", DIAMETER_UNITS),
        distance_unit=chosen_option(run, "DISTANCE_UNIT", DISTANCE_UNITS),
        azimuth_unit=chosen_option(run, "AZIMUTH_UNIT", AZIMUTH_UNITS),
        slope_unit=chosen_option(run, "SLOPE_UNIT", SLOPE_OPTIONS),
        unknown_species=tuple(typed_values(run, "UNKNOWN_SPECIES")),
        dead_values=tuple(typed_values(run, "DEAD_VALUES")),
        dead_trees=DeadTrees(run.value("Enum", "DEAD_TREES")) if run.is_set("DEAD_TREES") else FieldSettings.dead_trees,
        stool_distance=run.number("STOOL_DISTANCE") if run.is_set("STOOL_DISTANCE") else FieldSettings.stool_distance,
        is_complete=design == DESIGNS[0] if design else None,
    )


def open_plots(run: Run) -> Table | None:
    return open_table(run, "PLOTS") if run.is_set("PLOTS") else None


def open_reference(run: Run) -> InputTable:
    return open_table(run, "REFERENCE", may_use_other_sheets=True)


def read_reference(run: Run, table: Table, crs: Crs, settings: FieldSettings) -> FieldData:
    """As a stem map."""
    from ....core.field.reader import read_field_data

    has_second_table = run.is_set("REFERENCE") and run.is_set("COMPOSITION")
    if has_second_table:
        # The design may be that of the other table alone.
        settings = replace(_without_lacking_fields(settings, table, _DESIGN_FIELDS), plot_radius=None)
    is_joined = not has_second_table or table.choose(settings.group_field, PLOT_NAMES) is not None
    settings = replace(settings, layout=Layout.STEM_MAP)
    return read_field_data(table, crs, settings, plots=open_plots(run) if is_joined else None)


def read_stems_and_plots(run: Run, crs: Crs, settings: FieldSettings) -> tuple[FieldData | None, FieldData | None]:
    """The stem map and the table of plots, whichever of REFERENCE and COMPOSITION each was given as."""
    from ....core.field.either_kind import GivenTable, read_either_kind
    from ....core.field.reader import read_field_data

    def given(name: str) -> GivenTable | None:
        if not run.is_set(name):
            return None
        table = open_table(run, name, may_use_other_sheets=True)

        def read(layout: Layout) -> FieldData:
            if layout == Layout.STEM_MAP:
                return read_reference(run, table, crs, settings)
            tables = _as_composition(run, table, settings)
            return read_field_data(tables.table, crs, tables.settings, plots=tables.plots)

        return GivenTable(table, read)

    if run.is_set("PLOTS") and not (run.is_set("REFERENCE") or run.is_set("COMPOSITION")):
        raise FwSpeciesError("PLOTS are given, but no table of their trees; give that as REFERENCE.")
    return read_either_kind(given("REFERENCE"), given("COMPOSITION"), crs, settings)


def open_composition(run: Run, settings: FieldSettings, trees: Table | None = None) -> FieldTables:
    """The fields that the user chose may be its own, or those of a reference or of these `trees`."""
    return _as_composition(run, open_table(run, "COMPOSITION", may_use_other_sheets=True), settings, trees)


def _as_composition(run: Run, table: Table, settings: FieldSettings, trees: Table | None = None) -> FieldTables:
    from ....core.maps.learning import FieldTables

    plots = open_plots(run)
    has_reference = run.is_set("REFERENCE") and run.is_set("COMPOSITION")
    if not has_reference:
        _check_chosen_fields(run, table, trees)
    names = _STEM_FIELDS + _DESIGN_FIELDS if has_reference else _STEM_FIELDS
    settings = _without_lacking_fields(settings, table, names)
    has_status = table.choose(settings.status_field, STATUS_NAMES) is not None
    settings = replace(
        settings,
        layout=Layout.PLOTS,
        species_field=run.string("COMPOSITION_SPECIES_FIELD") or settings.species_field,
        dead_values=settings.dead_values if has_status else (),
    )
    if has_reference:
        settings = replace(
            settings, tree_field="", x_field="", y_field="", crs=table.crs if table.crs.is_known else settings.crs
        )
    return FieldTables(table, settings, plots)


def _without_lacking_fields(settings: FieldSettings, table: Table, names: Sequence[str]) -> FieldSettings:
    lacking: dict[str, Any] = {name: "" for name in names if table.find(getattr(settings, name)) is None}
    return replace(settings, **lacking)


def _check_chosen_fields(run: Run, plots: Table, trees: Table | None) -> None:
    for parameter in ("SPECIES_FIELD", "GROUP_FIELD"):
        name = run.string(parameter)
        if name and trees is None:
            plots.require(name)
        elif name and trees is not None and trees.find(name) is None and plots.find(name) is None:
            seen = f"Neither {trees.title} nor {plots.title} has the field {name}, so {parameter} is not used."
            plots.notes.warn(seen, code="field_not_found", subject=name)
