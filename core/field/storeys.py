"""Which rows of a register are of the storey that a survey sees."""

from __future__ import annotations

import numpy as np

from ..tables.headings import find_heading
from ..tables.table import Table
from ..text import listed
from . import column_names


def of_the_upper_storey(table: Table, plot: np.ndarray) -> np.ndarray:
    """The survey sees little else. A stand without an upper storey keeps what it has."""
    place = find_heading(table.names, column_names.STOREY_NAMES)
    storey = table.labels(place).tolist()
    has_several_storeys = len(set(zip(plot.tolist(), storey))) > len(set(plot.tolist()))
    if place is None or not has_several_storeys:
        return np.ones(len(plot), bool)
    heading = table.names[place]
    table.note_use(place, "storey")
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
