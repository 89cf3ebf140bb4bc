"""The report on a field table, in which a forester sees a misreading at a glance."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import take_rows
from ..field.canopy import UsualForest
from ..field.canopy_checks import CanopyComparison
from ..field.field_data import FieldData, Plots, Stems
from ..field.plot_figures import PLOT_ALIASES, plot_centres, plot_columns, summary_of
from ..field.row_checks import guess_calliper_limit
from ..inventory.quantities import BASAL_AREA
from ..text import listed
from ..units import HECTARE
from .colours import PALETTE
from .figures import embedded, label_map, literal
from .page import bullets, folded, heading, number, paragraph, table, verdict, warning

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PLOTS_LISTED, _MOST_PLOTS_NAMED, _MOST_STEMS_DRAWN = 500, 30, 5000
_BLUE, _RED = PALETTE[0], PALETTE[5]


def field_sections(field_data: FieldData, comparison: CanopyComparison | None) -> list[str]:
    """With the `comparison` of the plots with their canopy, if there are trees."""
    sections = [
        verdict(
            "What was read",
            paragraph(summary_of(field_data)),
            paragraph(_design(field_data)),
            *(warning(str(finding)) for finding in field_data.findings if not finding.is_grave),
        ),
        _columns_section(field_data),
    ]
    if field_data.has_diameters:
        explanation = (
            "A step up in the diameters shows an inner circle without weights. Most heights lie between the two lines."
        )
        draw = partial(_draw_stems, stems=take_rows(field_data.stems, field_data.stems.is_counted))
        sections += [heading("Stems"), paragraph(explanation), embedded("Diameters and heights", (8.4, 3.2), draw)]
    if comparison:
        explanation = (
            "The line is that of a usual forest. A real one may lie a third above or below it in diameter, and a "
            "factor of two in basal area. Plots that are left out are red."
        )
        draw_canopy = partial(_draw_canopy, comparison=comparison, plots=field_data.plots)
        figure = embedded("Field stock against the canopy", (8.4, 3.6), draw_canopy)
        sections += [heading("Against the canopy"), paragraph(explanation), figure, _key(field_data.plots)]
    if field_data.plots.count:
        sections.append(_plots_section(field_data))
    return [*sections, _skipped_section(field_data), folded("All that was assumed", bullets(field_data.notes.facts))]


def _design(field_data: FieldData) -> str:
    plots = field_data.plots
    sentences = [f"It is read as {field_data.design}."]
    if plots.are_placed:
        low, high = HECTARE * np.nanmin(plots.hectares), HECTARE * np.nanmax(plots.hectares)
        sizes = f"{high:,.0f}" if high < 1.01 * low else f"{low:,.0f} to {high:,.0f}"
        sentences.append(f"A plot has {sizes} m².")
    clusters = len(set(plots.cluster.tolist()))
    if clusters < plots.count:
        sentences.append(f"The plots form {clusters:,} clusters, which are held out whole.")
    dbh = field_data.stems.dbh[field_data.stems.is_counted & (field_data.stems.dbh > 0)]
    if len(dbh):
        limit = field_data.calliper_limit or guess_calliper_limit(dbh)
        sentences.append(f"The calliper limit is {limit:g} cm, and the thickest stem has {dbh.max():.0f} cm.")
    return " ".join(sentences)


def _key(plots: Plots) -> str:
    """Numbers stand for the plots that are left out, since their names would cover each other."""
    names = plots.name[plots.fault != ""][:_MOST_PLOTS_NAMED]
    numbered = ", ".join(f"{number} is {name}" for number, name in enumerate(names.tolist(), 1))
    return paragraph(f"In the figures, {numbered}.") if numbered else ""


def _columns_section(field_data: FieldData) -> str:
    used = [(name, use) for name, use in field_data.uses.items() if use]
    unused = [name for name, use in field_data.uses.items() if not use]
    note = f"Not used: {listed(unused, 60)}." if unused else "All columns were used."
    return (
        "\n".join([heading("Columns"), table(["Column", "Read as"], used, words=True), paragraph(note)]) if used else ""
    )


def _plots_section(field_data: FieldData) -> str:
    plots = field_data.plots
    columns = plot_columns(field_data)
    shown = {"area_m2": ",.0f", "trees": ",.0f", "stems_ha": ",.0f", "basal_area_ha": ".1f", "mean_dbh": ".1f"}
    shown = {name: style for name, style in shown.items() if name in columns}
    rows = [
        [
            plots.name[row],
            plots.cluster[row],
            *(number(columns[name][row], shown[name]) for name in shown),
            plots.fault[row],
        ]
        for row in np.lexsort((plots.name, plots.fault == ""))[:_MOST_PLOTS_LISTED]
    ]
    parts = [heading("Plots")]
    if plots.are_placed or field_data.has_stem_positions:
        parts.append(embedded("The plots on a map", (7, 5), partial(_draw_map, field_data=field_data)))
        parts.append(_key(plots))
    if plots.count > _MOST_PLOTS_LISTED:
        parts.append(paragraph(f"These are the first {_MOST_PLOTS_LISTED}; the plot summary has all."))
    header = ["Plot", "Cluster", *(PLOT_ALIASES[name] for name in shown), "Left out"]
    return "\n".join([*parts, table(header, rows)])


def _skipped_section(field_data: FieldData) -> str:
    stems = field_data.stems
    rows_by_fault = defaultdict(list)
    for row, fault in field_data.passed_over.items():
        rows_by_fault[fault].append(row)
    plot_fault = np.append(field_data.plots.fault, "")[stems.plot]
    faults = np.where((stems.fault == "") & (plot_fault != ""), np.char.add("its plot: ", plot_fault), stems.fault)
    for row, fault in zip(stems.row.tolist(), faults.tolist()):
        if fault and row:
            rows_by_fault[fault].append(row)
    if not rows_by_fault:
        return heading("Skipped rows") + paragraph("Every row counts.")
    lines = [(fault, f"{len(rows):,}", _ranges(rows)) for fault, rows in rows_by_fault.items()]
    return heading("Skipped rows") + table(["Why", "Rows", "Their numbers in the file"], lines, words=True)


def _ranges(numbers: Sequence[int]) -> str:
    ordered = np.unique(numbers)
    runs = np.split(ordered, np.flatnonzero(np.diff(ordered) > 1) + 1)
    return ", ".join(f"{run[0]}\N{EN DASH}{run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)


def _draw_stems(figure: Figure, stems: Stems) -> None:
    stems = take_rows(stems, stems.dbh > 0)
    has_weights = np.isfinite(stems.per_hectare).all() and stems.have_plots
    weight = stems.per_hectare / len(np.unique(stems.plot)) if has_weights else stems.count
    width = 2 if stems.dbh.max() < 100 else 5 * np.ceil(stems.dbh.max() / 250)
    distribution, heights = figure.subplots(1, 2)
    distribution.hist(stems.dbh, np.arange(0, stems.dbh.max() + 2 * width, width), weights=weight, color=_BLUE)
    distribution.set(xlabel="Diameter (cm)", ylabel="Stems per ha" if has_weights else "Stems")
    drawn = slice(None, None, len(weight) // _MOST_STEMS_DRAWN + 1)
    heights.plot(stems.dbh[drawn], stems.height[drawn], ".", color=_BLUE, alpha=0.4, markersize=4)
    end = 1.05 * stems.dbh.max()
    for slenderness in (30, 120):
        heights.plot([0, end], [0, slenderness * end / 100], color="#777777", linewidth=0.8)
    has_heights = np.isfinite(stems.height).any()
    top = 1.1 * np.nanmax(stems.height) if has_heights else 40
    heights.set(xlabel="Diameter (cm)", ylabel="Height (m)", xlim=(0, end), ylim=(0, top))
    if not has_heights:
        heights.text(0.5, 0.5, "The table has no heights", ha="center", transform=heights.transAxes)


def _draw_canopy(figure: Figure, comparison: CanopyComparison, plots: Plots) -> None:
    field, canopy, usual = comparison.field, comparison.canopy, UsualForest()
    is_left_out = plots.fault != "" if comparison.has_stock else np.zeros(comparison.plots.count, bool)
    panels = {
        "Diameter of the larger stems (cm)": (canopy.height, field.weighted_dbh, usual.weighted_dbh(canopy)),
        BASAL_AREA.title: (canopy.mean_height, field.basal_area, usual.basal_area(canopy)),
    }
    x_labels = ("Height of the larger crowns (m)", "Mean height of the canopy (m)")
    all_axes = figure.subplots(1, 2 if np.isfinite(field.basal_area).any() else 1, squeeze=False)[0]
    for axes, x_label, (y_label, (x, y, expected)) in zip(all_axes, x_labels, panels.items()):
        known = np.flatnonzero(np.isfinite(x + expected))
        power = np.polyfit(np.log(x[known]), np.log(expected[known]), 1) if np.ptp(x[known]) > 1 else None
        if power is not None:
            along = np.linspace(x[known].min(), x[known].max())
            axes.plot(along, np.exp(np.polyval(power, np.log(along))), color="#777777", linewidth=1)
        axes.scatter(x, y, 16, np.where(is_left_out, _RED, _BLUE), lw=0)
        _name_plots(axes, np.arange(1, is_left_out.sum() + 1).astype(str), np.c_[x, y][is_left_out])
        axes.set(xlabel=x_label, ylabel=y_label, xlim=(0, None), ylim=(0, None))


def _draw_map(figure: Figure, field_data: FieldData) -> None:
    plots = field_data.plots
    centre = plot_centres(field_data)
    is_known = np.isfinite(centre).all(axis=1)
    margin = max(0.08 * np.ptp(centre[is_known], axis=0).max(), 30)
    centre = centre - centre[is_known].min(axis=0) + margin
    basal_area = plot_columns(field_data).get("basal_area_ha", np.full(plots.count, np.nan))
    axes = figure.subplots()
    if np.isfinite(basal_area[is_known]).all():
        dots = axes.scatter(*centre[is_known].T, 30, basal_area[is_known], cmap="viridis", vmin=0, lw=0)
        figure.colorbar(dots, ax=axes, label=BASAL_AREA.title, shrink=0.8)
    else:
        axes.scatter(*centre.T, 30, _BLUE, lw=0)
    is_left_out = plots.fault != ""
    axes.scatter(*centre[is_left_out].T, 90, facecolors="none", edgecolors=_RED)
    if len(set(plots.cluster.tolist())) == plots.count <= _MOST_PLOTS_NAMED:
        _name_plots(axes, plots.name, centre)
    else:
        _name_plots(axes, np.arange(1, is_left_out.sum() + 1).astype(str), centre[is_left_out])
    label_map(axes, centre[is_known].max(axis=0) + margin)


def _name_plots(axes: Axes, names: np.ndarray, places: np.ndarray) -> None:
    for name, place in list(zip(names.tolist(), places))[:_MOST_PLOTS_NAMED]:
        if np.isfinite(place).all():
            axes.annotate(literal(name), place, (4, 3), textcoords="offset points", fontsize=7)
