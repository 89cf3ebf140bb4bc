"""The stems, basal area and diameters of each field plot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import group_mean, ratio, take_rows
from ..geometry import centroid
from ..units import HECTARE
from .field_data import FieldData, Plots, Stems
from .measures import basal_area_of

PLOT_ALIASES = {
    "area_m2": "Area (m²)",
    "trees": "Trees",
    "stems_ha": "Stems per ha",
    "basal_area_ha": "Basal area (m²/ha)",
    "mean_dbh": "Quadratic mean diameter (cm)",
    "left_out": "Why it is left out",
}


@dataclass(frozen=True)
class PlotFigures:
    """One row for each plot; NaN where its size or its diameters are unknown.

    `trees` were measured, and stand for `stems` and m² of `basal_area` per hectare. `mean_dbh` is the quadratic mean,
    and `weighted_dbh` the root of the mean square weighted by basal area, which thin stems hardly change.
    """

    trees: np.ndarray
    stems: np.ndarray
    basal_area: np.ndarray
    mean_dbh: np.ndarray
    weighted_dbh: np.ndarray


def plot_figures(stems: Stems, plots: Plots) -> PlotFigures:
    """A stem without a diameter counts with the median one."""
    stems = take_rows(stems, stems.is_counted & (stems.plot >= 0))
    is_measured = stems.dbh > 0
    dbh = np.where(is_measured, stems.dbh, np.median(stems.dbh[is_measured]) if is_measured.any() else np.nan)
    weight = np.where(np.isnan(stems.per_hectare), stems.count, stems.per_hectare)

    def total(values: np.ndarray) -> np.ndarray:
        return np.bincount(stems.plot, values, plots.count)

    trees = total(stems.count)
    # An empty plot is known to be one only if it has an outline.
    known = np.where((trees > 0) | (plots.hectares > 0), 1, np.nan)
    return PlotFigures(
        trees,
        stems=total(stems.per_hectare) * known,
        basal_area=total(stems.per_hectare * basal_area_of(dbh)) * known,
        mean_dbh=np.sqrt(ratio(total(weight * dbh**2), total(weight))),
        weighted_dbh=np.sqrt(ratio(total(weight * dbh**4), total(weight * dbh**2))),
    )


def mean_stock(field_data: FieldData) -> tuple[float, float]:
    """The stems and the m² per hectare of the plots that count; NaN where unknown."""
    plots = field_data.plots
    figures = plot_figures(field_data.stems, plots)
    is_known = (plots.fault == "") & np.isfinite(figures.stems)
    if field_data.shares or not is_known.any():
        return np.nan, np.nan
    return float(figures.stems[is_known].mean()), float(figures.basal_area[is_known].mean())


def stem_count(field_data: FieldData) -> int:
    stems = field_data.tally if field_data.stems.have_plots else field_data.stems
    return round(stems.count.sum())


def summary_of(field_data: FieldData) -> str:
    """One line for the log and the first screen of a report."""
    plots = np.count_nonzero(field_data.plots.fault == "")
    if field_data.shares:
        species = len(set(field_data.shares.species.tolist()) - {""})
        return f"{field_data.title}: {plots:,} plots or stands, with {species:,} species."
    counts = f"{stem_count(field_data):,} stems"
    if plots:
        counts = f"{plots:,} {'plot' if plots == 1 else 'plots'}, {counts}"
    stems_per_hectare, basal_area = mean_stock(field_data)
    if np.isnan(stems_per_hectare):
        return f"{field_data.title}: {counts}."
    stock = f"{stems_per_hectare:,.0f} stems" + (f" and {basal_area:,.1f} m²" if np.isfinite(basal_area) else "")
    return f"{field_data.title}: {counts}: {stock} per hectare."


def plot_columns(field_data: FieldData) -> dict[str, np.ndarray]:
    """The fields of a layer of the plots."""
    plots = field_data.plots
    columns = {"plot": plots.name, "cluster": plots.cluster, "area_m2": (plots.hectares * HECTARE).round(1)}
    if not field_data.shares:
        figures = plot_figures(field_data.stems, plots)
        columns |= {
            "trees": figures.trees,
            "stems_ha": figures.stems.round(1),
            "basal_area_ha": figures.basal_area.round(2),
            "mean_dbh": figures.mean_dbh.round(1),
            "year": plots.visit,
        }
    return columns | {"left_out": plots.fault}


def plot_centres(field_data: FieldData) -> np.ndarray:
    """Of their outlines, or else of their stems."""
    plots = field_data.plots
    stems = take_rows(field_data.stems, (field_data.stems.plot >= 0) & np.isfinite(field_data.stems.xy).all(axis=1))
    centres = np.column_stack([group_mean(stems.plot, axis, plots.count) for axis in stems.xy.T])
    for plot, rings in enumerate(plots.outline):
        if rings:
            centres[plot] = centroid(rings)
    return centres
