"""Which rows are of one plot, and which plots of one cluster."""

from __future__ import annotations

from collections import Counter, defaultdict
from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of
from ..clusters import groups_by_distance, groups_by_name, join_groups
from ..tables.table import Table
from . import column_names
from .field_data import Plots
from .plot_table import JoinedTable
from .settings import FieldSettings, Layout

ONE_CLUSTER = 100.0
"""Plots within so many metres of each other are alike, so one must not test another."""

_FEWEST_CLUSTERS, _LARGEST_CLUSTER = 4, 0.5


@dataclass(frozen=True)
class RowNames:
    """What each row calls its `plot`, `subplot` and `cluster`; empty text where it does not.

    A cluster that the user has chosen `is_fixed`, however few there are.
    """

    plot: np.ndarray
    subplot: np.ndarray
    cluster: np.ndarray
    is_fixed: bool
    plot_column: int | None


def read_names(table: Table, settings: FieldSettings) -> RowNames:
    is_stem_map = settings.layout == Layout.STEM_MAP
    plot_field = settings.plot_field or (settings.group_field if is_stem_map else "")
    cluster_field = settings.cluster_field or settings.group_field
    plot_column = table.choose(plot_field, column_names.PLOT_NAMES)
    if plot_column is None and not is_stem_map:
        plot_column = table.choose("", column_names.STAND_NAMES)
    if plot_column is None and isinstance(table, JoinedTable):
        plot_column = table.key_columns[-1]
    cluster_column = table.choose(cluster_field, (*column_names.CLUSTER_NAMES, *column_names.STAND_NAMES))
    subplot_column = table.choose("", column_names.STATION_NAMES)
    plot, subplot, cluster = (_filled(table, place) for place in (plot_column, subplot_column, cluster_column))
    table.note_use(cluster_column, "cluster")
    table.note_use(plot_column, "plot")

    # Plots are often numbered from 1 in each cluster.
    named = plot != ""
    if len(set(zip(plot[named].tolist(), cluster[named].tolist()))) > 1.5 * len(set(plot[named].tolist())):
        plot = np.where(named, np.char.add(np.char.add(cluster, "-"), plot), "")
    return RowNames(plot, subplot, cluster, bool(cluster_field), plot_column)


def plots_by_name(names: RowNames, centre: np.ndarray, reach: float) -> tuple[Plots, np.ndarray, np.ndarray]:
    """The plots without outlines, each row's place among them or -1, and their centres.

    Rows with one name are one plot while their centres lie within `reach` of each other, and beyond that its subplots.
    """
    is_placed = np.isfinite(centre).all(axis=1)
    name_number = np.unique(names.plot, return_inverse=True)[1]
    rows = np.flatnonzero(is_placed)
    spots, spot_of_row = np.unique(np.c_[centre[rows].round(2), name_number[rows]], axis=0, return_inverse=True)
    # A third axis keeps different names apart.
    plot_of_spot = groups_by_distance(spots * [1, 1, 2 * reach], reach) if len(spots) else np.empty(0, np.int64)
    plot = np.full(len(centre), -1, np.int64)
    plot[rows] = plot_of_spot[spot_of_row.ravel()]
    plot = _with_unplaced_rows(plot, names.plot)

    members = [part for number, part in groups_of(plot) if number >= 0]
    centres = np.reshape([np.nanmedian(centre[part], axis=0) for part in members], (-1, 2))
    first_rows = np.array([part[0] for part in members], np.int64)
    return named(names, first_rows, centres), plot, centres


def named(names: RowNames, rows: np.ndarray, centres: np.ndarray) -> Plots:
    """From one of the `rows` of each plot, and their centres. They have no outlines yet."""
    parents = names.plot[rows].tolist()
    sizes = Counter(parents)
    subplots_so_far: Counter[str] = Counter()
    distinct: dict[str, None] = {}
    for parent, subplot in zip(parents, names.subplot[rows].tolist()):
        subplots_so_far[parent] += 1
        name = parent
        if not parent or sizes[parent] > 1:
            name = "-".join(filter(None, (parent, subplot or str(subplots_so_far[parent]))))
        while name in distinct:
            name += "'"
        distinct[name] = None
    plot_names = np.array(list(distinct), str)
    return Plots(plot_names, _clusters(names, rows, plot_names, centres), ((),) * len(rows))


def subplots_in_a_plot(names: RowNames, plot: np.ndarray) -> int:
    """The most that one name has."""
    pairs = {(name, number) for name, number in zip(names.plot.tolist(), plot.tolist()) if name and number >= 0}
    return max(Counter(name for name, _ in pairs).values(), default=1)


def _with_unplaced_rows(plot: np.ndarray, names: np.ndarray) -> np.ndarray:
    """A row without a centre is of the plot that has its name, if only one has."""
    plots_of_name = defaultdict(set)
    for name, number in zip(names[plot >= 0].tolist(), plot[plot >= 0].tolist()):
        plots_of_name[name].add(number)
    only_plot = {name: numbers.pop() for name, numbers in plots_of_name.items() if name and len(numbers) == 1}
    completed = plot.copy()
    completed[plot < 0] = [only_plot.get(name, -1) for name in names[plot < 0].tolist()]
    return completed


def _clusters(names: RowNames, rows: np.ndarray, plot_names: np.ndarray, centres: np.ndarray) -> np.ndarray:
    """From the first that leaves enough of them: the table's column, the plots' distances, the names of their plots."""
    stated = np.where(names.cluster[rows] == "", plot_names, names.cluster[rows])
    if names.is_fixed or not len(rows):
        return stated
    parents = np.where(names.plot[rows] == "", plot_names, names.plot[rows])
    candidates = [stated] if (stated != plot_names).any() and (stated != parents).any() else []
    if np.isfinite(centres).all():
        group = join_groups(groups_by_distance(centres, ONE_CLUSTER), groups_by_name(parents))
        by_name = np.argsort(parents, kind="stable")
        first_of_group = by_name[np.unique(group[by_name], return_index=True)[1]]
        candidates.append(parents[first_of_group][np.unique(group, return_inverse=True)[1]])
    for clusters in (*candidates, parents):
        sizes = np.unique(clusters, return_counts=True)[1]
        if len(sizes) >= _FEWEST_CLUSTERS and sizes.max() <= _LARGEST_CLUSTER * len(rows):
            return clusters
    return plot_names


def _filled(table: Table, place: int | None) -> np.ndarray:
    if place is not None:
        table.fill_down(place)
    return table.labels(place)
