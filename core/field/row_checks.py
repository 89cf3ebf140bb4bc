"""Rows of a field table that are no stems: blanks, totals, copies, and values that no tree has."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..arrays import ranks_within, take_rows
from ..notes import Notes
from ..text import listed, rows_named
from . import column_names
from .field_data import Plots, Stems
from .measures import SLENDERNESS, basal_area_of
from .status import GONE

BLANK, TOTAL, COPY = "marks an empty plot", "a row of totals", "a copy of another row"
IMPLAUSIBLE, TOO_THIN = "its diameter is implausible", "under the calliper limit"

# In centimetres.
_THICKEST_TREE, _THICK = 1200.0, 120.0
# As a factor on the next thickest stems, and as the stem's share of its plot's basal area.
_LEAP, _MUCH_OF_A_PLOT = 2.2, 0.25
_STOUTEST = 12
_LEAST_STEP = 1.6
_FEWEST_DISTINCT, _FEWEST_TO_JUDGE = 8, 20


def without_blanks_and_totals(stems: Stems, plot_names: np.ndarray, notes: Notes) -> Stems:
    is_blank = (stems.species == "") & np.isnan(stems.dbh) & np.isnan(stems.height) & np.isnan(stems.xy).all(axis=1)
    # A table may have nothing but its rows.
    if (stems.dbh > 0).any() or (stems.row == 0).any():
        stems = stems.without(is_blank, BLANK)
    is_total = are_totals(stems.species) | are_totals(plot_names)
    if is_total.any():
        notes.say(f"These hold totals or means, and are left out: {rows_named(stems.row[is_total])}.")
        stems = replace(stems.without(is_total, TOTAL), species=np.where(is_total, "", stems.species))
        stems = replace(stems, dbh=np.where(is_total, np.nan, stems.dbh), status=np.where(is_total, GONE, stems.status))
    return stems.without(stems.status == GONE, "no longer standing")


def are_totals(names: np.ndarray) -> np.ndarray:
    return np.isin(names, [name for name in set(names.tolist()) if name and column_names.is_a_total(name)])


def without_copies(stems: Stems, plots: Plots, notes: Notes) -> Stems:
    """Of a tally, such as a join leaves. Without numbers, two trees may well be alike, but not all of a plot."""
    rows = np.flatnonzero(stems.is_counted & (stems.plot >= 0) & (stems.dbh > 0))
    if not len(rows):
        return stems
    counted = take_rows(stems, rows)
    values = (counted.number, counted.species, counted.dbh, np.nan_to_num(counted.height), counted.count)
    kind = _numbered(counted.plot, *values)
    size_of_kind = np.bincount(kind)
    plot_of_kind = np.zeros(len(size_of_kind), np.int64)
    plot_of_kind[kind] = counted.plot
    copies = np.zeros(plots.count, np.int64)
    np.gcd.at(copies, plot_of_kind, size_of_kind)
    kinds_in_plot = np.bincount(plot_of_kind, minlength=plots.count)
    is_sure = (copies > 1) & (kinds_in_plot >= _FEWEST_DISTINCT)
    # Small plots prove nothing alone, but may be doubled along with the others.
    is_doubled = (copies > 1) & (
        is_sure | (kinds_in_plot[copies > 1].sum() > 0.2 * len(size_of_kind) > _FEWEST_DISTINCT)
    )
    occurrence = occurrence_of_rows(kind)
    is_copy = is_doubled[counted.plot] & (occurrence >= size_of_kind[kind] // copies[counted.plot])
    are_numbers_unique = _numbered(counted.plot, counted.number).max() > 0.95 * kind.max()
    if are_numbers_unique:
        is_copy |= (counted.number != "") & (occurrence > 0)
    if not is_copy.any():
        return stems
    names = listed(plots.name[np.unique(counted.plot[is_copy])].tolist())
    notes.warn(
        f"{is_copy.sum():,} rows are copies of others, as a join of tables can make them, and are left out. "
        f"They are in these plots: {names}.",
        "If they are other trees, give each its own number, and choose that as TREE_FIELD.",
        code="rows_repeated",
        subject=names,
    )
    return stems.without(np.isin(np.arange(len(stems.row)), rows[is_copy]), COPY)


def occurrence_of_rows(*columns: np.ndarray) -> np.ndarray:
    """For each row, how many before it have the same values."""
    kind = _numbered(*columns)
    occurrence = np.empty(len(kind), np.int64)
    occurrence[np.argsort(kind, kind="stable")] = ranks_within(np.bincount(kind))
    return occurrence


def without_implausible_diameters(stems: Stems, heading: str, notes: Notes) -> Stems:
    """Those far above the next thickest that carry much of their plot, unless the tree is as tall as that needs."""
    dbh = np.nan_to_num(np.where(stems.is_counted, stems.dbh, np.nan))
    is_implausible = dbh > _THICKEST_TREE
    dbh = np.where(is_implausible, 0, dbh)
    measured = np.sort(dbh[dbh > 0])
    if len(measured) >= _FEWEST_TO_JUDGE:
        next_thickest = measured[-max(4, len(measured) // 200)]
        share = basal_area_of(dbh) / np.maximum(np.bincount(stems.plot + 1, basal_area_of(dbh))[stems.plot + 1], 1e-9)
        suits_its_height = 100 * stems.height > _STOUTEST * dbh
        is_outstanding = (dbh > max(_THICK, _LEAP * next_thickest)) & ~suits_its_height
        is_implausible |= is_outstanding & ((share > _MUCH_OF_A_PLOT) | (dbh > 2 * _LEAP * next_thickest))
    if not is_implausible.any() or is_implausible.mean() > 0.2:
        return stems
    notes.warn(
        f"{heading} gives {listed([f'{value:.4g}' for value in stems.dbh[is_implausible]])} cm in "
        f"{rows_named(stems.row[is_implausible])}, far more than any other stem has. Such a row is left out.",
        "Mend it in the table. If it is true, give that tree's height.",
        code="implausible_diameters",
        subject=heading,
    )
    return replace(stems.without(is_implausible, IMPLAUSIBLE), dbh=np.where(is_implausible, np.nan, stems.dbh))


def check_diameters(stems: Stems, heading: str, notes: Notes) -> None:
    """Against each other, and against the heights."""
    dbh = stems.dbh[stems.is_counted & (stems.dbh > 0)]
    if len(dbh) >= _FEWEST_TO_JUDGE and not np.ptp(dbh):
        seen = f"All diameters in {heading} are the same, {dbh[0]:g} cm, so they teach nothing of sizes."
        notes.warn(seen, "Check DIAMETER_FIELD.", code="diameters_all_alike", subject=heading)
    pairs = take_rows(stems, stems.is_counted & (stems.dbh > 0) & (stems.height > 0))
    if len(pairs.row) < _FEWEST_TO_JUDGE or not np.ptp(pairs.dbh):
        return
    is_thicker = pairs.dbh >= np.median(pairs.dbh)
    slenderness = np.median(100 * pairs.height[is_thicker] / pairs.dbh[is_thicker])
    if not 0.6 * SLENDERNESS[0] <= slenderness <= 1.2 * SLENDERNESS[1]:
        notes.doubt(
            f"By {heading} and the heights, trees are {slenderness:.0f} times as tall as they are thick, where 40 to "
            "120 is usual.",
            "Check DIAMETER_UNIT and HEIGHT_UNIT.",
            code="slenderness",
            subject=heading,
        )
    log_dbh, log_height = np.log(pairs.dbh), np.log(pairs.height)
    is_varied = min(log_dbh.std(), log_height.std()) > 0.25 and len(pairs.row) >= 5 * _FEWEST_TO_JUDGE
    if is_varied and np.corrcoef(log_dbh, log_height)[0, 1] < 0.2:
        notes.doubt(
            f"The heights do not grow with {heading}. One of the two may be another measure, or was sorted alone.",
            "Check DIAMETER_FIELD and HEIGHT_FIELD.",
            code="diameters_unlike_heights",
            subject=heading,
        )


def check_for_inner_circles(stems: Stems, heading: str, notes: Notes) -> None:
    """A forest's diameters have no sharp step up. Those of concentric plots have one, unless they are weighted."""
    stems = take_rows(stems, stems.is_counted & (stems.dbh > 0) & (stems.per_hectare > 0))
    limits = np.arange(7, 45, 0.5)
    steps = [_step_at(limit, stems) for limit in limits] if len(np.unique(stems.dbh)) > _FEWEST_TO_JUDGE else [0]
    if max(steps) > _LEAST_STEP:
        notes.doubt(
            f"By {heading}, stems from {limits[np.argmax(steps)]:g} cm on are at least {max(steps):.1f} times as "
            "common as those just thinner. Those seem to be from a smaller circle, so that too few are counted.",
            "Choose the column of their stems per hectare as WEIGHT_FIELD, add a column radius, or set CALLIPER_LIMIT.",
            code="inner_circle_unweighted",
            subject=heading,
        )


def _step_at(limit: float, stems: Stems) -> float:
    """The factor between two diameter classes above the limit and two below it; 0 where chance could explain it."""
    edges = limit - 0.01 + max(2, round(limit / 6)) * np.arange(-2, 3)
    rows = np.histogram(stems.dbh, edges)[0]
    lowest, below, above, highest = np.histogram(stems.dbh, edges, weights=stems.per_hectare)[0]
    standard_error = np.sqrt(np.sum(1 / np.maximum([rows[:2].sum(), rows[2:].sum()], 1)))
    # The thin end of an even-aged stand rises steeply too, but all the way.
    is_level_below = rows[:2].min() >= 4 and lowest > 0.6 * below and highest < 1.3 * above
    if not is_level_below or np.log((above + highest) / (lowest + below)) < 4 * standard_error:
        return 0.0
    return float(min(above, highest) / max(lowest, below))


def guess_calliper_limit(dbh: np.ndarray) -> float:
    """Where diameters begin to be common, so that a few slips of the pen do not count. Most limits are round."""
    ordered = np.sort(dbh)
    lowest = float(ordered[len(ordered) // 300])
    nearest_half = round(2 * lowest) / 2
    return nearest_half if abs(nearest_half - lowest) < 0.15 else round(lowest, 1)


def _numbered(*columns: np.ndarray) -> np.ndarray:
    """Rows with the same values get one number, from 0 up."""
    codes = np.column_stack([np.unique(column, return_inverse=True)[1] for column in columns])
    return np.unique(codes, axis=0, return_inverse=True)[1].ravel()
