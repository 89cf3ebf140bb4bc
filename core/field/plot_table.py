"""Joins a table of plots to the table of their trees, by name."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import numpy as np

from ..crs import Crs
from ..errors import FileError
from ..geometry import Rings
from ..monitor import Monitor
from ..tables.headings import coordinate_pairs, find_heading, is_named
from ..tables.labels import label_key
from ..tables.table import Table
from ..text import listed
from . import column_names

_KEY_NAMES = (
    (*column_names.CLUSTER_NAMES, *column_names.STAND_NAMES),
    column_names.PLOT_NAMES,
    column_names.STATION_NAMES,
)
# Of a plot's other columns, a height or a species could pass for that of its trees.
_OF_THE_DESIGN = (
    *(name for names in _KEY_NAMES for name in names),
    *column_names.RADIUS_NAMES,
    *column_names.AREA_NAMES,
    *column_names.ANGLE_FACTOR_NAMES,
    *column_names.EXPANSION_NAMES,
    *column_names.CALLIPER_LIMIT_NAMES,
    *column_names.YEAR_NAMES,
    *column_names.FLIGHT_YEAR_NAMES,
)


class JoinedTable(Table):
    """The rows of the `trees` with the columns of their `plots`, and then a blank row for each plot without trees.

    `plot_row` is each row's in the table of plots, or -1. The plots' coordinates are not among the columns, since they
    could pass for the trees' own.
    """

    def __init__(self, trees: Table, plots: Table, keys: Sequence[tuple[int, int]], plot_row: np.ndarray) -> None:
        self.trees = trees
        self.plots = plots
        self.plot_row = plot_row
        self.size = len(self.plot_row)
        self.has_shapes = trees.has_shapes
        self.has_polygons = trees.has_polygons
        self._keys = dict(keys)
        self.key_columns = list(self._keys)
        of_the_design = [place for place, heading in enumerate(plots.names) if is_named(heading, _OF_THE_DESIGN)]
        self._added = [place for place in of_the_design if place not in self._keys.values()]
        names = [*trees.names, *(plots.names[place] for place in self._added)]
        super().__init__(trees.name, names, trees.notes, trees.crs, trees.projection)

    def cells(self, places: Sequence[int], monitor: Monitor | None = None) -> Iterator[list[Any]]:
        columns = [self._column(place) for place in places]
        return ([column[row] for column in columns] for row in range(self.size))

    def texts(self, place: int) -> np.ndarray:
        if place < len(self.trees.names) and place not in self._keys:
            return np.concatenate([self.trees.texts(place), np.full(self._blank_rows, None)])
        return super().texts(place)

    def is_numeric(self, place: int) -> bool:
        width = len(self.trees.names)
        return self.trees.is_numeric(place) if place < width else self.plots.is_numeric(self._added[place - width])

    def centres(self) -> np.ndarray:
        return np.r_[self.trees.centres(), np.full((self._blank_rows, 6), np.nan)]

    def polygons(self, target: Crs, source: Crs | None = None, mended: bool = False) -> Iterator[Rings]:
        return chain(self.trees.polygons(target, source, mended), [()] * self._blank_rows)

    def row_numbers(self) -> np.ndarray:
        """0 for a plot without trees."""
        return np.r_[self.trees.row_numbers(), np.zeros(self._blank_rows, np.int64)]

    def passed_over(self) -> tuple[int, ...]:
        return self.trees.passed_over()

    @property
    def _blank_rows(self) -> int:
        return self.size - self.trees.size

    def _column(self, place: int) -> list[Any]:
        width = len(self.trees.names)
        in_plots = self._added[place - width] if place >= width else self._keys.get(place)
        of_plots = [None] if in_plots is None else [*(value for (value,) in self.plots.cells([in_plots])), None]
        if place >= width:
            return [of_plots[row] for row in self.plot_row.tolist()]
        without_trees = self.plot_row[self.trees.size :].tolist()
        blank = [None if in_plots is None else of_plots[row] for row in without_trees]
        return [*(value for (value,) in self.trees.cells([place])), *blank]


def join_plots(trees: Table, plots: Table, plot_field: str = "") -> JoinedTable:
    keys = _keys(trees, plots, plot_field)
    if not keys:
        remedy = f"give both a column named like plot; they have {listed(trees.names)}, and {listed(plots.names)}"
        raise FileError(plots.name, f"has no column of plot names in common with {trees.title}", remedy)
    for place, _ in keys:
        trees.fill_down(place)
    of_trees = _key_of_rows(trees, [place for place, _ in keys])
    of_plots = _key_of_rows(plots, [place for _, place in keys])
    # Of a plot that is listed for each visit, the last row counts.
    row_of = {key: row for row, key in enumerate(of_plots) if any(key)}
    plot_of_tree = np.array([row_of.get(key, -1) for key in of_trees], np.int64)
    headings = " and ".join(trees.names[place] for place, _ in keys)
    unknown_names = sorted(set(_names_of_rows(trees, [place for place, _ in keys])[plot_of_tree < 0].tolist()))
    unknown = listed([name or "none" for name in unknown_names])
    if (plot_of_tree < 0).all():
        problem = f"lists none of the plots in {headings} of {trees.title}, such as {unknown}"
        raise FileError(plots.name, problem, "spell their names alike in both tables")
    notes = trees.notes
    notes.say(f"The plots of {plots.title} are joined by {headings}.")
    if unknown:
        seen = f"{np.count_nonzero(plot_of_tree < 0):,} rows are of plots that {plots.title} lacks: {unknown}."
        notes.warn(seen, "Add those to PLOTS, or mend their names.", code="plots_not_listed", subject=unknown)
    empty_rows = _plots_without_trees(plots, keys, plot_of_tree)
    if len(empty_rows):
        # A misspelt name leaves both trees without a plot and a plot without trees.
        may_be_misspelt = 0 < len(unknown_names) <= 2 * len(empty_rows)
        empty = listed(_names_of_rows(plots, [place for _, place in keys])[empty_rows].tolist())
        outcome, remedy = "count as empty", "If they were not measured, take them out of PLOTS."
        if may_be_misspelt:
            outcome, remedy = "are left out", "They count as empty once all trees have found their plots."
        seen = f"{len(empty_rows):,} plots have no row in {trees.title}, and {outcome}: {empty}."
        notes.warn(seen, remedy, code="empty_plots", subject=empty)
        empty_rows = empty_rows[:0] if may_be_misspelt else empty_rows
    return JoinedTable(trees, plots, keys, np.r_[plot_of_tree, empty_rows])


def sheet_of_plots(trees: Table) -> Table | None:
    """Another sheet of the workbook that places the trees' plots. It is no longer among the other sheets."""
    for name, open_sheet in trees.other_sheets.items():
        # A sheet of notes need not be a table.
        with suppress(FileError):
            sheet = open_sheet()
            has_places = coordinate_pairs(sheet.names) or find_heading(sheet.names, column_names.OUTLINE_NAMES)
            keys = _keys(trees, sheet, "")
            if has_places and keys and _are_distinct(_key_of_rows(sheet, [place for _, place in keys])):
                trees.notes.say(f"The sheet {name} holds the plots.")
                del trees.other_sheets[name]
                return sheet
    return None


def _keys(trees: Table, plots: Table, plot_field: str) -> list[tuple[int, int]]:
    """The places in both tables of the columns that name a plot."""
    pairs = [(find_heading(trees.names, names), find_heading(plots.names, names)) for names in _KEY_NAMES]
    if plot_field:
        in_plots = plots.find(plot_field)
        pairs[1] = (trees.require(plot_field), pairs[1][1] if in_plots is None else in_plots)
    keys = [(first, second) for first, second in dict.fromkeys(pairs) if first is not None and second is not None]
    if keys:
        return keys
    # Any column of both tables that tells the plots apart will do.
    coordinates = {place for pair in coordinate_pairs(plots.names) for place in pair}
    for place, heading in enumerate(plots.names):
        in_trees = trees.find(heading)
        is_candidate = in_trees is not None and place not in coordinates and heading.lower() not in ("fid", "objectid")
        if in_trees is not None and is_candidate and _are_distinct(_key_of_rows(plots, [place])):
            return [(in_trees, place)]
    return []


def _key_of_rows(table: Table, places: Sequence[int]) -> list[tuple[str, ...]]:
    columns = []
    for place in places:
        names = table.labels(place).tolist()
        key_of = {name: label_key(name) for name in set(names)}
        columns.append([key_of[name] for name in names])
    return list(zip(*columns))


def _names_of_rows(table: Table, places: Sequence[int]) -> np.ndarray:
    return np.array(["-".join(parts) for parts in zip(*(table.labels(place).tolist() for place in places))], str)


def _are_distinct(keys: Sequence[tuple[str, ...]]) -> bool:
    return 2 * len(set(keys)) > len(keys)


def _plots_without_trees(plots: Table, keys: Sequence[tuple[int, int]], plot_of_tree: np.ndarray) -> np.ndarray:
    """One row of each plot that has no tree."""
    of_plots = _key_of_rows(plots, [place for _, place in keys])
    with_trees = {of_plots[row] for row in np.unique(plot_of_tree[plot_of_tree >= 0]).tolist()}
    rows = {key: row for row, key in enumerate(of_plots) if any(key) and key not in with_trees}
    return np.array([row for key, row in rows.items() if not column_names.is_a_total(" ".join(key))], np.int64)
