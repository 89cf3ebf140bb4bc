"""Which visit of each plot counts. Two would double its stems."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import group_mean, robust_sigma, take_rows
from ..clusters import find_plots
from ..tables.headings import find_heading, is_named
from ..tables.table import Table
from ..tables.text_table import parse_number
from . import column_names
from .field_data import Plots, Stems
from .row_checks import occurrence_of_rows
from .settings import FieldSettings
from .status import EARLIER_VISIT

OTHER_VISIT = "of another visit"

# In metres: a stem that is measured again is found this near to its earlier place.
_SAME_STEM = 1.0
_YEAR = re.compile(r"(?<!\d)(19[5-9]\d|20\d\d)(?!\d)|^(19[5-9]\d|20\d\d)(?=[01]\d[0-3]\d$)")
_MOST_VISITS, _LEAST_OF_A_VISIT = 12, 0.25
# The width of a diameter class, as a logarithm.
_CLASS_WIDTH = 0.25
# Chi-square over its degrees of freedom is 1 for halves that are drawn at random, and 0 for equal ones.
_MOST_UNLIKE, _STANDARD_ERRORS = 0.5, 4.0


@dataclass(frozen=True)
class _Visits:
    """Each row's visit as a number that rises with time, or NaN. It `is_year`, or else only gives their order."""

    time: np.ndarray
    is_year: bool
    heading: str


def of_one_visit(
    stems: Stems, table: Table, plots: Plots, unread: Mapping[int, np.ndarray], settings: FieldSettings
) -> tuple[Stems, Plots]:
    """That nearest to the flight, or else the latest. The rows of all others get the status `EARLIER_VISIT`."""
    plot = _plot_of_rows(stems)
    visits = _find_visits(stems, plot, table, unread, settings)
    if visits is None:
        return stems, plots
    flight_year = _flight_year(table, settings) if visits.is_year else None
    # Of two visits that are equally near, the later one wins.
    preference = visits.time if flight_year is None else -np.abs(visits.time - flight_year - 0.01)
    preference = np.where(np.isnan(visits.time), np.nan, preference)
    best = np.full(max(plot.max() + 1, plots.count) + 1, np.nan)
    np.fmax.at(best, plot, preference)
    is_other = (plot >= 0) & (preference < best[plot])
    is_placed = np.isfinite(stems.xy).all(axis=1)
    if is_other.any() and _were_measured_again(stems.xy[is_other & is_placed], stems.xy[~is_other & is_placed]):
        kept = "the latest" if flight_year is None else "the one nearest to the flight"
        table.notes.warn(
            f"By {visits.heading}, plots were measured more than once. Of each, {kept} counts, and "
            f"{is_other.sum():,} rows of other visits are left out.",
            "FLIGHT_YEAR chooses the nearest, and VISIT_FIELD another column.",
            code="earlier_visits",
            subject=visits.heading,
        )
        stems = replace(stems.without(is_other, OTHER_VISIT), status=np.where(is_other, EARLIER_VISIT, stems.status))
    year = np.full(plots.count + 1, np.nan)
    if visits.is_year:
        np.fmax.at(year, stems.plot, np.where(stems.status == EARLIER_VISIT, np.nan, np.floor(visits.time)))
    return stems, replace(plots, visit=year[:-1])


def _plot_of_rows(stems: Stems) -> np.ndarray:
    is_placed = np.isfinite(stems.xy).all(axis=1)
    plot = stems.plot.copy()
    if is_placed.any() and not stems.have_plots:
        plot[is_placed] = find_plots(stems.xy[is_placed])
    return plot


def _find_visits(
    stems: Stems, plot: np.ndarray, table: Table, unread: Mapping[int, np.ndarray], settings: FieldSettings
) -> _Visits | None:
    place = table.choose(settings.visit_field, column_names.YEAR_NAMES)
    if place is not None:
        table.note_use(place, "visit")
        return _as_visits(table.texts(place), stems, table.names[place])
    is_date = {place: is_named(table.names[place], column_names.DATE_NAMES) for place in unread}
    for place in sorted(unread, key=lambda place: not is_date[place]):
        visits = _as_visits(unread[place], stems, table.names[place])
        is_candidate = 1 < len(np.unique(visits.time[np.isfinite(visits.time)])) <= _MOST_VISITS or visits.is_year
        if is_candidate and _are_visits(visits.time, stems, plot):
            table.note_use(place, "visit")
            return visits
    # Without any such column, each tree's number comes once for each visit.
    if (stems.number != "").any() and not np.isfinite(stems.xy).any():
        occurrence = occurrence_of_rows(plot, stems.number)
        visits = _as_visits(occurrence.astype(str).astype(object), stems, "their trees' numbers", by_growth=True)
        are_copies = np.array_equal(occurrence, occurrence_of_rows(plot, stems.number, np.nan_to_num(stems.dbh)))
        if not are_copies and _are_visits(visits.time, stems, plot):
            return visits
    return None


def _as_visits(cells: np.ndarray, stems: Stems, heading: str, by_growth: bool = False) -> _Visits:
    """Years and numbers give their own order. For words such as pre and post, the stems' growth does."""
    texts = ["" if cell is None else str(cell) for cell in cells.tolist()]
    labels, label = np.unique(texts, return_inverse=True)
    found = [_YEAR.search(text) for text in labels.tolist()]
    is_filled = labels != ""
    if is_filled.any() and all(match for match, filled in zip(found, is_filled) if filled):
        return _Visits(np.array([int(match[0]) if match else np.nan for match in found])[label], True, heading)
    numbers = np.array([parse_number(text) for text in labels.tolist()])
    if by_growth or not np.isfinite(numbers[is_filled]).all():
        is_measured = stems.dbh > 0
        numbers = np.nan_to_num(group_mean(label[is_measured], stems.dbh[is_measured], len(labels)))
        numbers += 1e-9 * np.arange(len(labels))
        is_later = np.array([bool(re.match(r"(?i)post|after|nach|apr[eè]s", text)) for text in labels.tolist()])
        numbers = np.where(is_filled, numbers + 1e6 * is_later, np.nan)
    return _Visits(numbers[label], False, heading)


def _are_visits(time: np.ndarray, stems: Stems, plot: np.ndarray) -> bool:
    """Whether the last two parts of each plot are far more alike than two random halves of it would be."""
    rows = np.flatnonzero((plot >= 0) & np.isfinite(time) & (stems.dbh > 0))
    last = np.full(plot.max() + 1, -np.inf)
    np.maximum.at(last, plot[rows], time[rows])
    earlier_rows = rows[time[rows] < last[plot[rows]]]
    before = np.full(plot.max() + 1, -np.inf)
    np.maximum.at(before, plot[earlier_rows], time[earlier_rows])
    rows = rows[np.isfinite(before[plot[rows]]) & (time[rows] >= before[plot[rows]])]
    is_later = time[rows] == last[plot[rows]]
    if not len(rows) or not _LEAST_OF_A_VISIT < is_later.mean() < 1 - _LEAST_OF_A_VISIT:
        return False
    stems = take_rows(stems, rows)
    return _have_the_same_trees(stems, plot[rows], is_later) or _are_alike(stems, plot[rows], is_later)


def _have_the_same_trees(stems: Stems, plot: np.ndarray, is_later: np.ndarray) -> bool:
    """By their numbers. Subplots start those again too, but then for trees of other sizes."""
    keys = list(zip(plot.tolist(), stems.number.tolist()))
    earlier = {keys[row]: row for row in np.flatnonzero(~is_later & (stems.number != "")).tolist()}
    pairs = np.array([(earlier[keys[row]], row) for row in np.flatnonzero(is_later).tolist() if keys[row] in earlier])
    if len(pairs) < max(10, min(is_later.sum(), (~is_later).sum()) / 2):
        return False
    first, second = np.log(stems.dbh[pairs]).T
    return bool(np.median(np.abs(second - first - np.median(second - first))) < 0.2 * robust_sigma(first))


def _are_alike(stems: Stems, plot: np.ndarray, is_later: np.ndarray) -> bool:
    log_dbh = np.log(stems.dbh)
    growth = log_dbh[is_later].mean() - log_dbh[~is_later].mean()
    diameter_class = np.floor((log_dbh - growth * is_later) / _CLASS_WIDTH)
    species = np.unique(stems.species, return_inverse=True)[1]
    cell = np.unique(np.c_[plot, species, diameter_class], axis=0, return_inverse=True)[1].ravel()
    share = group_mean(plot, is_later, plot.max() + 1)[plot]
    difference = np.bincount(cell, is_later - share)
    variance = np.bincount(cell, share * (1 - share))
    freedom = len(variance) - len(np.unique(plot))
    if freedom < 1:
        return False
    unlikeness = np.sum(difference**2 / variance) / freedom
    # Cells of few stems vary less than chi-square does, so this standard error is on the safe side.
    return bool(unlikeness < min(_MOST_UNLIKE, 1 - _STANDARD_ERRORS / np.sqrt(freedom)))


def _flight_year(table: Table, settings: FieldSettings) -> np.ndarray | float | None:
    place = find_heading(table.names, column_names.FLIGHT_YEAR_NAMES)
    years = table.column(place) if place is not None else np.empty(0)
    if settings.flight_year is not None or not np.isfinite(years).any():
        return settings.flight_year
    table.note_use(place, "year of the flight")
    return np.where(np.isnan(years), np.nanmedian(years), years)


def _were_measured_again(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Positions can show that the years are of other stems, as when a crew takes two seasons for one plot."""
    if not len(earlier) or not len(later):
        return True
    distance = cKDTree(later).query(earlier)[0]
    return bool(np.mean(distance < _SAME_STEM) > 0.5)
