"""What a column holds whose heading says nothing, judged by how it behaves beside the diameters."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..arrays import take_rows
from ..tables.headings import coordinate_pairs
from ..tables.table import Table, as_number
from ..units import ACRE, HECTARE, METRES_IN
from .field_data import Stems
from .measures import basal_area_of

_MOST_COLUMNS = 80
_MOST_LEVELS, _FEWEST_ROWS = 5, 15
_MOST_DIAMETER_CLASSES = 80
_ROUNDING = 0.02


def unread_columns(table: Table) -> dict[int, np.ndarray]:
    """The cells of the columns that nothing has used yet, by their places. Coordinates are not among them."""
    coordinates = {place for pair in coordinate_pairs(table.names) for place in pair}
    places = [place for place in range(len(table.names)) if place not in table.uses and place not in coordinates]
    places = places[:_MOST_COLUMNS]
    cells = np.empty((table.size, len(places)), object)
    for row, values in enumerate(table.cells(places) if places else ()):
        cells[row] = [value if isinstance(value, (str, int, float)) else _as_text(value) for value in values]
    return dict(zip(places, cells.T))


def as_numbers(cells: np.ndarray) -> np.ndarray:
    number_of = {cell: as_number(cell) for cell in set(cells.tolist())}
    return np.array([number_of.get(cell, np.nan) for cell in cells.tolist()], float)


def rises_in_steps(dbh: np.ndarray, values: np.ndarray) -> bool:
    """Whether the values have a few levels, and each holds for a range of thicker stems than the one below it."""
    known = (dbh > 0) & np.isfinite(values)
    if known.sum() < _FEWEST_ROWS:
        return False
    rounded = _levels_of(values[known])
    counts = np.sort(np.unique(rounded, return_counts=True)[1])
    if len(counts) < 2 or counts[-_MOST_LEVELS:].sum() < 0.97 * known.sum():
        return False
    by_diameter = rounded[np.lexsort((rounded, dbh[known]))]
    out_of_order = np.count_nonzero(by_diameter != np.sort(rounded))
    # A diameter that was rounded across a limit puts a few rows out of order.
    return bool(out_of_order <= 0.3 * counts[:-1].sum() and len(np.unique(dbh[known])) > len(counts))


def are_diameter_classes(stems: Stems) -> bool:
    """Whether each species and diameter comes only once in a plot, as when a row counts the trees of a class."""
    rows = np.flatnonzero(stems.is_counted & (stems.dbh > 0))
    classes = len(np.unique(stems.dbh[rows]))
    if not rows.size or classes > _MOST_DIAMETER_CLASSES or len(rows) < max(3 * classes, _FEWEST_ROWS):
        return False
    distinct = set(zip(stems.plot[rows].tolist(), stems.species[rows].tolist(), stems.dbh[rows].tolist()))
    return len(distinct) > 0.98 * len(rows)


def least_of_each_class(dbh: np.ndarray, values: np.ndarray) -> np.ndarray:
    """For each row, the least value among those with its diameter."""
    diameter_class = np.unique(np.nan_to_num(dbh), return_inverse=True)[1]
    least = np.full(diameter_class.max() + 1, np.nan)
    np.fmin.at(least, diameter_class, np.where(values > 0, values, np.nan))
    return least[diameter_class]


def _levels_of(values: np.ndarray) -> np.ndarray:
    """Their ranks, where values that differ only by rounding share one."""
    distinct, place = np.unique(values, return_inverse=True)
    level = np.zeros(len(distinct), np.int64)
    lowest_of_level = distinct[0]
    for row, value in enumerate(distinct[1:].tolist(), 1):
        is_new = value - lowest_of_level > _ROUNDING * abs(value)
        lowest_of_level = value if is_new else lowest_of_level
        level[row] = level[row - 1] + is_new
    return level[place]


def _as_text(value: Any) -> str | None:
    """A date of a layer, or None for NULL."""
    is_date = hasattr(value, "toString") and not value.isNull()
    return str(value.toString("yyyy-MM-dd")) if is_date else None


def behaves_like_weights(values: np.ndarray, stems: Stems, hectares: np.ndarray, has_classes: bool) -> bool:
    """Those of an angle count, or of circles that grow with the diameter."""
    values = np.where(stems.is_counted & (values > 0), values, np.nan)
    if is_of_angle_count(values, stems.dbh):
        return True
    if np.nanmin(values) < 1.5:
        return False
    if not np.isfinite(hectares).any():
        return rises_in_steps(stems.dbh, -values) and all(map(_is_usual_weight, np.nanquantile(values, [0.02, 0.98])))
    trees = values * hectares
    least = float(np.nanquantile(trees, 0.02))
    # For one plot or for up to five subplots together, per hectare or per acre.
    parts = [1 / (least * factor) for factor in (1, HECTARE / ACRE)]
    suits_the_plot = any(1 <= round(part) <= 5 and abs(part / round(part) - 1) < 0.03 for part in parts)
    is_constant = np.nanmax(trees) < 1.03 * least
    return suits_the_plot and (rises_in_steps(stems.dbh, -trees) or (has_classes and is_constant))


def _is_usual_weight(weight: float) -> bool:
    """Of a plot with a round radius or a round area, in metric or American units."""
    area = HECTARE / weight
    radius = np.sqrt(area / np.pi)
    in_feet = np.sqrt(ACRE / weight / np.pi) / METRES_IN["ft"]
    is_round = [
        abs(size / step - round(size / step)) < 0.02 for size, step in ((radius, 0.5), (area, 25), (in_feet, 1))
    ]
    return bool(2 <= weight <= 5000 and any(is_round))


def is_of_angle_count(per_hectare: np.ndarray, dbh: np.ndarray) -> bool:
    """Each tree then stands for the same basal area, except the thickest where the plot has a largest radius."""
    known = (per_hectare > 0) & (dbh > 0)
    if known.sum() < 10:
        return False
    for judged in (known, known & (dbh <= np.quantile(dbh[known], 0.6))):
        factor = per_hectare[judged] * basal_area_of(dbh[judged])
        is_varied = judged.sum() >= 10 and np.ptp(np.log(dbh[judged])) >= 0.5
        if is_varied and np.mean(np.abs(factor / np.median(factor) - 1) < 0.08) > 0.8:
            return True
    return False


def are_counts(values: np.ndarray) -> bool:
    positive = values[values > 0]
    return bool(len(positive) and positive.min() == 1 and (positive % 1 == 0).all() and np.mean(positive == 1) > 0.2)


def counts_diameter_classes(stems: Stems, values: np.ndarray) -> bool:
    """A species and diameter that many plots have is also numerous in each."""
    stems, values = take_rows(stems, values > 0), values[values > 0]
    species = np.unique(stems.species, return_inverse=True)[1]
    kind = np.unique(np.c_[species, np.nan_to_num(stems.dbh)], axis=0, return_inverse=True)[1].ravel()
    plots_with_kind = np.bincount(kind)[kind]
    if not np.ptp(plots_with_kind) or not np.ptp(values):
        return False
    return bool(np.corrcoef(plots_with_kind, np.log(values))[0, 1] > max(0.15, 2.5 / np.sqrt(len(values))))
