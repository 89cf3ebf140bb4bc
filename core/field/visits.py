"""Which rows of a plot count: those of its last visit and, where nothing else tells, of its upper storey."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial import cKDTree

from ..clusters import find_plots
from ..tables.headings import find_heading
from ..tables.table import Table
from ..text import listed
from . import column_names
from .field_data import Stems
from .status import EARLIER_VISIT

# In metres: a stem that is measured again is found this near to its earlier place.
_SAME_STEM = 1.0


def of_the_last_visit(stems: Stems, table: Table, plot_count: int) -> tuple[Stems, np.ndarray]:
    """Two visits of a plot would double its stems. Also gives the year of each plot."""
    place = find_heading(table.names, column_names.YEAR_NAMES)
    if place is None:
        return stems, np.full(plot_count, np.nan)
    year = table.column(place)
    is_placed = np.isfinite(stems.xy).all(axis=1)
    plot = stems.plot.copy()
    if is_placed.any() and not stems.have_plots:
        plot[is_placed] = find_plots(stems.xy[is_placed])
    # The last entry is for the rows of no plot.
    last_year = np.full(max(plot_count, plot.max() + 1) + 1, np.nan)
    np.fmax.at(last_year, plot, year)
    is_earlier = (plot >= 0) & (year < last_year[plot])
    if is_earlier.any() and _were_measured_again(stems.xy[is_earlier & is_placed], stems.xy[~is_earlier & is_placed]):
        table.notes.warn(
            f"By {table.names[place]}, plots were measured more than once, so {is_earlier.sum():,} rows of all but "
            "their last year are left out.",
            "If an earlier year is nearer to the flight, give only its rows.",
            code="earlier_visits",
            subject=table.names[place],
        )
        stems = replace(stems, status=np.where(is_earlier, EARLIER_VISIT, stems.status))
    return stems, last_year[:plot_count]


def _were_measured_again(earlier: np.ndarray, later: np.ndarray) -> bool:
    """Positions can show that the years are of other stems, as when a crew takes two seasons for one plot."""
    if not len(earlier) or not len(later):
        return True
    distance = cKDTree(later).query(earlier)[0]
    return bool(np.mean(distance < _SAME_STEM) > 0.5)


def of_the_upper_storey(table: Table, plot: np.ndarray) -> np.ndarray:
    """The survey sees little else. A stand without an upper storey keeps what it has."""
    place = find_heading(table.names, column_names.STOREY_NAMES)
    storey = table.labels(place).tolist()
    has_several_storeys = len(set(zip(plot.tolist(), storey))) > len(set(plot.tolist()))
    if place is None or not has_several_storeys:
        return np.ones(len(plot), bool)
    heading = table.names[place]
    is_upper = np.array([column_names.is_upper_storey(name) for name in storey])
    if not is_upper.any():
        table.notes.warn(
            f"The storeys in {heading} are taken together, since none is called upper: {listed(sorted(set(storey)))}.",
            "Keep only the rows of the trees that are seen from the air.",
            code="storeys_not_understood",
            subject=heading,
        )
    is_kept = is_upper | ~np.isin(plot, plot[is_upper])
    if not is_kept.all():
        table.notes.say(f"By {heading}, {np.count_nonzero(~is_kept):,} rows are of lower storeys, and are left out.")
    return is_kept
