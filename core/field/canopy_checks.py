"""Checks field data against the canopy over their plots. That needs no heading, so it finds what no reader can.

The limits lie beyond what 13 forests show, from oak savanna and subalpine spruce to the Amazon.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import linregress, theilslopes

from ..arrays import groups_of, robust_sigma, take_rows
from ..clusters import find_plots, outline
from ..crowns.tree_table import TreeTable
from ..notes import Notes
from ..text import listed
from .canopy import Canopy, UsualForest, canopy_of
from .field_data import FieldData, Plots, Stems
from .measured_ground import FEWEST_STEMS
from .plot_figures import PlotFigures, plot_figures, summary_of

# As factors on the diameters and basal area of a usual forest. Either alone may be a real forest: a pole stand has
# thin stems but its basal area, and savanna has thick stems but little basal area.
_THIN, _LITTLE = 0.65, 0.5
_THICK, _MUCH = 1.6, 2.2
_VERY_THIN, _VERY_THICK = 0.5, 2.4
_VERY_LITTLE, _VERY_MUCH = 0.3, 7.0
# Dense conifers have up to 4 times the basal area that their narrow crowns suggest, but seldom this many m² per
# hectare, and per metre of height.
_DENSE, _DENSE_BASAL_AREA, _DENSE_FOR_ITS_HEIGHT = 2.8, 60.0, 3.0
_FEWEST_STEMS, _FEWEST_PLOTS, _FEWEST_FOR_A_TREND = 20, 8, 12
# In a forest whose plots are in their places, diameters and basal area rise at least as this power of the canopy.
_LEAST_SLOPE, _STANDARD_ERRORS, _LEAST_VARIATION = 0.55, 2.0, 0.1
# In robust standard deviations among the plots, and as factors.
_FAR_OFF_TOGETHER, _FAR_OFF_ALONE = 2.5, 5.0
_BASAL_AREA_OFF, _DBH_OFF, _BASAL_AREA_FAR_OFF = 2.0, 1.5, 4.0
# In metres of mean height. More open plots vary too much to judge.
_CLOSED_CANOPY = 6.0

_DIAMETER_CAUSES = {
    1 / 10: "they are in decimetres",
    1 / 2.54: "they are in inches",
    1 / 2: "they are radii",
    2: "they are doubled",
    2.54: "centimetres were read as inches",
    np.pi: "they are girths",
    10: "they are in millimetres",
}
_STOCK_CAUSES = {
    1 / 10: "the plots are a tenth as large as stated",
    1 / 4: "the plots' radius is their diameter, or rows stand for several trees",
    2: "each tree has two rows",
    4: "the plots' radius is twice the stated one",
    10: "the plots are ten times as large as stated",
}


@dataclass(frozen=True)
class CanopyComparison:
    """The `field` and the `canopy` of each plot that has an outline. `has_stock` says that its basal area is known."""

    plots: Plots
    field: PlotFigures
    canopy: Canopy
    has_stock: bool


def check_against_canopy(field_data: FieldData, trees: TreeTable, usual: UsualForest = UsualForest()) -> FieldData:
    """Adds its findings to the field data's notes, and leaves out the plots that disagree with their canopy."""
    field_data.check_crs(trees.crs)
    comparison = None if field_data.is_checked else compare_with_canopy(field_data, trees)
    if comparison is None:
        return field_data
    is_used = comparison.plots.fault == ""
    mean_height = np.where(is_used, comparison.canopy.mean_height, np.nan)
    comparison = replace(comparison, canopy=replace(comparison.canopy, mean_height=mean_height))
    if np.isnan(mean_height).all():
        return field_data
    notes = field_data.notes
    heading = field_data.columns.get("diameter", "the diameters")
    is_misread = _check_diameters(comparison, usual, heading, notes) or _check_stock(comparison, usual, notes)
    is_misplaced = not field_data.has_stem_positions and _check_places(comparison, notes)
    plots = field_data.plots
    if comparison.has_stock and not (is_misread or is_misplaced):
        plots = _without_outliers(comparison, notes)
    checked = replace(field_data, plots=plots, is_checked=True)
    if (plots.fault != field_data.plots.fault).any():
        notes.say(f"Without those plots: {summary_of(checked)}")
    return checked


def compare_with_canopy(field_data: FieldData, trees: TreeTable) -> CanopyComparison | None:
    """None if the field data have too few diameters, or the trees have no crowns over them."""
    stems = field_data.stems
    plots = field_data.plots
    if np.count_nonzero(stems.is_counted & (stems.dbh > 0)) < _FEWEST_STEMS or not trees.is_whole.any():
        return None
    # A stem map without outlines may be a sample, unless the user says otherwise.
    has_stock = plots.are_placed and (field_data.is_complete or not field_data.has_stem_positions)
    has_stock = bool(has_stock and field_data.is_complete is not False)
    if not plots.are_placed and field_data.has_stem_positions:
        stems, plots = _on_their_own_ground(stems)
    canopy = canopy_of(plots.outline, trees, field_data.notes.check)
    if np.isnan(canopy.mean_height).all():
        return None
    return CanopyComparison(plots, plot_figures(stems, plots), canopy, has_stock)


def _on_their_own_ground(stems: Stems) -> tuple[Stems, Plots]:
    stems = take_rows(stems, stems.is_counted & (np.abs(stems.xy) < 1e12).all(axis=1))
    plot = np.unique(stems.plot, return_inverse=True)[1] if stems.have_plots else find_plots(stems.xy)
    outlines = tuple((outline(stems.xy[rows])[0],) if len(rows) >= FEWEST_STEMS else () for _, rows in groups_of(plot))
    names = np.arange(1, len(outlines) + 1).astype(str)
    return replace(stems, plot=plot), Plots(names, names, outlines)


def _usual_factor(measured: np.ndarray, expected: np.ndarray) -> float:
    """1 if no plot tells."""
    is_known = (measured > 0) & (expected > 0)
    return float(np.median(measured[is_known] / expected[is_known])) if is_known.any() else 1.0


def _check_diameters(comparison: CanopyComparison, usual: UsualForest, heading: str, notes: Notes) -> bool:
    field, canopy = comparison.field, comparison.canopy
    expected = np.where(np.isnan(canopy.mean_height), np.nan, usual.weighted_dbh(canopy))
    factor = _usual_factor(field.weighted_dbh, expected)
    stock_factor = _usual_factor(field.basal_area, usual.basal_area(canopy)) if comparison.has_stock else 1.0
    is_too_thin = factor < _THIN and stock_factor < _LITTLE if comparison.has_stock else factor < _VERY_THIN
    is_too_thick = factor > _VERY_THICK or (factor > _THICK and stock_factor > _MUCH)
    if not (is_too_thin or is_too_thick):
        return False
    # Basal area goes with the square of the diameter, but varies more between forests.
    likeliest = factor**0.75 * stock_factor**0.125 if comparison.has_stock else factor
    notes.doubt(
        f"By {heading}, the larger stems are {np.nanmedian(field.weighted_dbh):.0f} cm thick under a canopy of "
        f"{np.nanmedian(canopy.height):.0f} m, where about {np.nanmedian(expected):.0f} cm is usual. "
        f"{_causes(likeliest, _DIAMETER_CAUSES)}",
        "Set DIAMETER_UNIT or DIAMETER_FIELD, or head a column of girths so.",
        code="diameters_unlike_canopy",
        subject=heading,
    )
    return True


def _check_stock(comparison: CanopyComparison, usual: UsualForest, notes: Notes) -> bool:
    if not comparison.has_stock:
        return False
    field, canopy = comparison.field, comparison.canopy
    expected = usual.basal_area(canopy)
    factor = _usual_factor(field.basal_area, expected)
    basal_area = np.median(field.basal_area[np.isfinite(expected)])
    is_beyond_dense = basal_area > max(_DENSE_BASAL_AREA, _DENSE_FOR_ITS_HEIGHT * np.nanmedian(canopy.height))
    if _VERY_LITTLE <= factor <= _VERY_MUCH and not (factor > _DENSE and is_beyond_dense):
        return False
    notes.doubt(
        f"The plots have {basal_area:.1f} m² per hectare, where about {np.nanmedian(expected):.0f} is usual under such "
        f"a canopy. {_causes(factor, _STOCK_CAUSES)}",
        "Check PLOT_RADIUS, WEIGHT_FIELD and VISIT_FIELD. For a sample of single trees, set FIELD_DESIGN.",
        code="stock_unlike_canopy",
    )
    return True


def _causes(factor: float, causes: Mapping[float, str]) -> str:
    """The two that fit best, since forests differ too much to tell them apart."""
    by_fit = sorted(causes, key=lambda known: abs(np.log(factor / known)))
    fitting = [known for known in by_fit[:2] if abs(np.log(factor / known)) < np.log(2) and (known > 1) == (factor > 1)]
    texts = [f"{causes[known]} (a factor of {max(known, 1 / known):.3g})" for known in fitting]
    return f"Perhaps {', or '.join(texts)}." if texts else f"That is a factor of {max(factor, 1 / factor):.2g}."


def _logarithms(comparison: CanopyComparison) -> tuple[np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """The plots with stems and crowns; and of those, the canopy and the field for basal area, and for diameters."""
    field, canopy = comparison.field, comparison.canopy
    rows = np.flatnonzero((canopy.mean_height > 0) & (field.basal_area > 0))
    pairs = (canopy.mean_height, field.basal_area), (canopy.height, field.weighted_dbh)
    return rows, [(np.log(of_canopy[rows]), np.log(of_field[rows])) for of_canopy, of_field in pairs]


def _check_places(comparison: CanopyComparison, notes: Notes) -> bool:
    """Plots that have been swapped or moved far differ from each other, but not as their canopies do."""
    rows, pairs = _logarithms(comparison)
    if len(rows) < _FEWEST_FOR_A_TREND or min(values.std() for pair in pairs for values in pair) < _LEAST_VARIATION:
        return False
    for of_canopy, of_field in pairs:
        trend = linregress(of_canopy, of_field)
        if trend.slope + _STANDARD_ERRORS * trend.stderr >= _LEAST_SLOPE or trend.rvalue > 0.45:
            return False
    notes.doubt(
        f"Over {len(rows):,} plots, neither basal area nor diameters rise with the canopy as they do in any forest. "
        "The plots seem to be in the wrong places, as when a national inventory swaps or blurs its coordinates.",
        "Give their true centres, and check REFERENCE_CRS and the join of PLOTS.",
        code="plots_misplaced",
    )
    return True


def _without_outliers(comparison: CanopyComparison, notes: Notes) -> Plots:
    plots, field, canopy = comparison.plots, comparison.field, comparison.canopy
    rows, pairs = _logarithms(comparison)
    if len(rows) < _FEWEST_PLOTS:
        return plots
    (basal_area, basal_area_sigma), (dbh, dbh_sigma) = (_robust_residuals(*pair) for pair in pairs)
    is_off = np.abs(basal_area) > max(_FAR_OFF_TOGETHER * basal_area_sigma, np.log(_BASAL_AREA_OFF))
    is_off &= dbh * np.sign(basal_area) > max(_FAR_OFF_TOGETHER * dbh_sigma, np.log(_DBH_OFF))
    is_off |= np.abs(basal_area) > max(_FAR_OFF_ALONE * basal_area_sigma, np.log(_BASAL_AREA_FAR_OFF))
    is_closed = canopy.mean_height > _CLOSED_CANOPY
    is_poor = is_closed & (field.trees == 0)
    is_poor[rows] = is_off & (basal_area < 0) & is_closed[rows]
    is_rich = np.zeros(plots.count, bool)
    is_rich[rows] = is_off & (basal_area > 0)
    if not (is_poor | is_rich).any():
        return plots
    for chosen, amount, cause in ((is_poor, "less", "felled after"), (is_rich, "more", "felled before")):
        if chosen.any():
            names = listed(sorted(plots.name[chosen].tolist()), 20)
            notes.warn(
                f"These plots have far {amount} stock than their canopy and the other plots suggest, and are left out: "
                f"{names}. They may be misplaced, or were {cause} the flight.",
                "Check their positions and dates.",
                code="plots_unlike_canopy",
                subject=names,
            )
    fault = np.select([is_poor, is_rich], ["far less stock than its canopy", "far more stock than its canopy"], "")
    return replace(plots, fault=np.where(fault == "", plots.fault, fault))


def _robust_residuals(of_canopy: np.ndarray, of_field: np.ndarray) -> tuple[np.ndarray, float]:
    """From a line that a quarter of the plots cannot bend, and their standard deviation."""
    step = len(of_canopy) // 300 + 1
    slope = theilslopes(of_field[::step], of_canopy[::step])[0] if np.ptp(of_canopy[::step]) else 0
    residuals = of_field - np.clip(slope, 0.3, 1.8) * of_canopy
    residuals -= np.median(residuals)
    # Plots that are far off widen even the robust deviation, so it is taken again without them.
    is_usual = np.abs(residuals) <= 2.5 * robust_sigma(residuals)
    residuals -= np.median(residuals[is_usual])
    return residuals, robust_sigma(residuals[is_usual])
