"""Hands the field tables of a run to `core`, with the settings that its parameters give."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ....core.crs import Crs
from ....core.field.column_names import STATUS_NAMES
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
from .tables import open_table

# These parameters serve both tables, so a name counts for the plots only if they have such a field.
_SHARED_FIELDS = ("species_field", "height_field", "diameter_field", "group_field", "status_field")


def field_settings(run: Run) -> FieldSettings:
    """What the algorithm has no parameter for is left to be recognised."""
    design = chosen_option(run, "FIELD_DESIGN", DESIGNS)
    return FieldSettings(
        species_field=run.string("SPECIES_FIELD"),
        height_field=run.string("HEIGHT_FIELD"),
        diameter_field=run.string("DIAMETER_FIELD"),
        group_field=run.string("GROUP_FIELD"),
        status_field=run.string("STATUS_FIELD"),
        tree_field=run.string("TREE_FIELD"),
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


def read_reference(run: Run, table: Table, crs: Crs) -> FieldData:
    from ....core.field.reader import read_field_data

    return read_field_data(table, crs, replace(field_settings(run), layout=Layout.STEM_MAP))


def read_composition(run: Run, crs: Crs) -> FieldData | None:
    from ....core.field.reader import read_field_data

    if not run.is_set("COMPOSITION"):
        return None
    table, settings = open_composition(run)
    return read_field_data(table, crs, settings)


def open_composition(run: Run, trees: Table | None = None) -> tuple[Table, FieldSettings]:
    """The fields that the user chose may be its own, or those of a reference or of these `trees`."""
    table = open_table(run, "COMPOSITION")
    settings = field_settings(run)
    if not run.is_set("REFERENCE"):
        _check_chosen_fields(run, table, trees)
    lacking: dict[str, Any] = {name: "" for name in _SHARED_FIELDS if table.find(getattr(settings, name)) is None}
    settings = replace(settings, **lacking)
    has_status = table.choose(settings.status_field, STATUS_NAMES) is not None
    return table, replace(
        settings,
        layout=Layout.PLOTS,
        species_field=run.string("COMPOSITION_SPECIES_FIELD") or settings.species_field,
        share_fields=tuple(filter(None, run.value(compat.FIELD_NAMES, "SHARE_FIELDS"))),
        tree_field="",
        dead_values=settings.dead_values if has_status else (),
        crs=Crs() if run.is_set("REFERENCE") and table.crs.is_known else settings.crs,
    )


def _check_chosen_fields(run: Run, plots: Table, trees: Table | None) -> None:
    for parameter in ("SPECIES_FIELD", "GROUP_FIELD"):
        name = run.string(parameter)
        if name and trees is None:
            plots.require(name)
        elif name and trees is not None and trees.find(name) is None and plots.find(name) is None:
            seen = f"Neither {trees.title} nor {plots.title} has the field {name}, so {parameter} is not used."
            plots.notes.warn(seen, code="field_not_found", subject=name)
