"""Which rows of a stem map or tally count, and for how many stems per hectare."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import take_rows
from ..tables.headings import find_heading, stated_unit
from ..tables.table import Table
from ..units import HECTARE, METRES_IN
from . import column_names
from .field_data import FieldData, Plots, Stems
from .measures import unit_name
from .plot_names import RowNames
from .plot_places import RowsInPlots
from .plot_sizes import concentric_radii, radii_of_rows, with_circles
from .row_checks import (
    TOO_THIN,
    TOTAL,
    are_totals,
    check_diameters,
    check_for_inner_circles,
    without_blanks_and_totals,
    without_copies,
    without_implausible_diameters,
)
from .settings import FieldSettings, Layout
from .storeys import of_the_upper_storey
from .unread_columns import rises_in_steps, unread_columns
from .visits import of_one_visit
from .weights import Weights, find_weights, weigh_stems, with_counts

NO_PLOT = "has no plot with a place and a size"


def count_stems(
    table: Table,
    stems: Stems,
    places: RowsInPlots,
    names: RowNames,
    headings: dict[str, str],
    is_american: bool,
    settings: FieldSettings,
) -> FieldData:
    """`headings` are those of the stems' columns, by what they hold. `is_american` says that they are in inches."""
    notes = table.notes
    is_tally = settings.layout != Layout.STEM_MAP
    stems = without_blanks_and_totals(stems, names.plot, notes)
    if is_tally:
        stems = stems.without(stems.plot < 0, NO_PLOT)
    stems = with_counts(stems, table)
    radius = concentric_radii(table, stems.plot, stems.dbh)
    if places.centres is not None and np.isnan(radius).all():
        radius = radii_of_rows(table, np.where(stems.fault == TOTAL, -1, stems.plot), settings, is_american)
    calliper_limit = _calliper_limit(table, settings)

    unread = unread_columns(table)
    stems, plots = of_one_visit(stems, table, places.plots, unread, settings)
    if is_tally:
        stems = without_copies(stems, plots, notes)
    stems = without_implausible_diameters(stems, headings.get("diameter", ""), notes)
    check_diameters(stems, headings.get("diameter", ""), notes)

    hectares = np.where(np.isnan(radius), np.append(plots.hectares, np.nan)[stems.plot], np.pi * radius**2 / HECTARE)
    weights = find_weights(table, stems, hectares, unread, settings, is_american)
    if is_tally or np.isfinite(radius).any():
        plots = with_circles(table, replace(places, plots=plots), radius, weights)
    if np.isnan(hectares).all():
        hectares = np.append(plots.hectares, np.nan)[stems.plot]
    stems = weigh_stems(stems, weights, hectares, places.subplots, notes)
    if calliper_limit is not None:
        is_too_thin = stems.is_counted & (stems.dbh.round(1) < calliper_limit)
        if is_too_thin.any():
            notes.say(
                f"{is_too_thin.sum():,} stems are under the calliper limit of {calliper_limit:g} cm, and do not count."
            )
        stems = stems.without(is_too_thin, TOO_THIN)
    if is_tally:
        check_for_inner_circles(stems, headings.get("diameter", ""), notes)
    if is_tally and not (stems.dbh > 0).any():
        # Diameters would tell the storeys themselves, and the lower ones would be the hidden stems.
        stems = stems.without(~of_the_upper_storey(table, stems.plot), "of a lower storey")
    plots = replace(plots, fault=np.where(are_totals(plots.name), TOTAL, plots.fault))
    design = _design(stems, plots, places, weights, is_tally)
    return FieldData(
        table.name, plots, stems, None, notes, columns=headings, calliper_limit=calliper_limit, design=design
    )


def _calliper_limit(table: Table, settings: FieldSettings) -> float | None:
    """The user's, or else the least that the table states."""
    place = find_heading(table.names, column_names.CALLIPER_LIMIT_NAMES)
    if settings.calliper_limit is not None or place is None:
        return settings.calliper_limit
    unit = stated_unit(table.names[place], METRES_IN) or "cm"
    limits = table.column(place) * 100 * METRES_IN[unit]
    table.note_use(place, f"calliper limit, in {unit_name(unit)}")
    return round(float(np.nanmin(limits)), 1) if np.isfinite(limits).any() else None


def _design(stems: Stems, plots: Plots, places: RowsInPlots, weights: Weights | None, is_tally: bool) -> str:
    counted = take_rows(stems, stems.is_counted)
    if weights and weights.is_angle_count:
        sample = "angle counts"
    elif rises_in_steps(counted.dbh, -counted.per_hectare / counted.count):
        sample = "concentric plots"
    elif plots.are_placed:
        sample = "plots with outlines" if places.centres is None else "circular plots"
    else:
        sample = "plots of unknown size" if plots.count else "no named plots"
    subplots = f", with up to {places.subplots} subplots each" if places.subplots > 1 else ""
    return f"{'a tally' if is_tally else 'a stem map'} of {sample}{subplots}"
