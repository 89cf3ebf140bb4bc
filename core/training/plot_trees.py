"""Finds the mapped trees of each plot or stand of the field data."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, hash_to_unit, order_within, ranks_within, ratio, take_rows
from ..crowns.tree_table import TreeTable
from ..errors import FileError
from ..field.field_data import FieldData
from ..field.trees_in_plots import TreesInPlots, trees_in_plots
from ..notes import Notes
from ..tables.labels import clean_labels
from ..text import listed
from .plot_shares import PlotShares, StemClasses

_FEWEST_IN_A_PLOT, _MOST_TREES, _LEAST_CAP = 3, 6000, 10
# Stems whose diameters differ by less than this share form one diameter class.
_DIAMETER_STEP = 0.05


@dataclass(frozen=True)
class PlotTrees:
    """Each tree's `plot` or -1. Only a `sampled` share of a large or overlapped one's trees takes part."""

    field_data: FieldData
    plot: np.ndarray
    sampled: np.ndarray

    def expected_counts(self, species: np.ndarray) -> dict[str, float]:
        """About how many of these trees are of each of the `species`, which are those of the field data's mix."""
        mix = self.field_data.species_mix
        trees = np.bincount(self.plot[self.plot >= 0], minlength=len(self.sampled))
        share = mix.share / np.bincount(mix.plot, mix.share)[mix.plot]
        names, label = np.unique(species, return_inverse=True)
        counts = np.bincount(label, share * trees[mix.plot])
        return {name: count for name, count in zip(names.tolist(), counts.tolist()) if name and count}

    def shares_of(self, species: np.ndarray, classes: Sequence[str], height: np.ndarray) -> PlotShares:
        """`species` are those of the field data's mix, as they are grouped. `height` is that of the trees."""
        field_data = self.field_data
        rows = np.flatnonzero(np.isin(species, classes))
        label = np.searchsorted(classes, species[rows])
        mix = take_rows(field_data.species_mix, rows)
        height = _filled(height)
        has_sizes = not field_data.shares and np.isfinite(field_data.tally.dbh[rows]).mean() > 0.5
        diameter = _filled(field_data.tally.dbh[rows]) if has_sizes and np.ptp(height) else None
        shares = np.zeros((field_data.plots.count, len(classes)))
        np.add.at(shares, (mix.plot, label), mix.share if diameter is None else mix.share * diameter**2)
        shares = np.nan_to_num(ratio(shares, shares.sum(axis=1, keepdims=True)))
        tree_plot = np.where(np.append(shares.any(axis=1), False)[self.plot], self.plot, -1)
        if diameter is None:
            return PlotShares(field_data.kind, tree_plot, height, shares)
        count = field_data.stems_represented[rows] * self.sampled[mix.plot]
        rows_of = dict(groups_of(mix.plot))
        members = [rows_of.get(plot, rows[:0]) for plot in range(field_data.plots.count)]
        stems = tuple(_in_classes(label[part], diameter[part], count[part]) for part in members)
        return PlotShares(field_data.kind, tree_plot, height, shares, stems)


def find_plot_trees(
    field_data: FieldData, trees: TreeTable, names: np.ndarray | None, measured: np.ndarray, notes: Notes
) -> PlotTrees:
    """By the trees' tops, or else by the `names` of their plots. Only `measured` trees count."""
    size = field_data.plots.count
    mix = field_data.species_mix
    found = _plots_of(field_data, trees, names, notes)
    plot = np.where(measured, found.plot, -1)
    counts = np.bincount(plot[plot >= 0], minlength=size)
    has_species = np.bincount(mix.plot, mix.species != "", size) > 0
    usable = has_species & (counts >= _FEWEST_IN_A_PLOT)
    if not usable.any():
        remedy = (
            "check its CRS, and that x and y are not swapped"
            if field_data.plots.are_placed
            else "check the plots' names"
        )
        raise FileError(field_data.name, f"has no plot or stand with {_FEWEST_IN_A_PLOT} mapped trees or more", remedy)
    if (has_species & ~usable).any():
        notes.warn(
            f"{np.count_nonzero(has_species & ~usable):,} of {has_species.sum():,} plots or stands have fewer than "
            f"{_FEWEST_IN_A_PLOT} mapped trees, and are left out.",
            code="plots_without_trees",
        )
    counts = counts * usable
    notes.say(f"{counts.sum():,} trees stand in {usable.sum():,} plots or stands of known composition.")
    cap = _cap(counts)
    if cap < counts.max():
        notes.say(f"Up to {cap:,} trees of each, drawn at random, are learned from.")
    rows = np.flatnonzero(np.append(usable, False)[plot])
    rows = rows[order_within(plot[rows], hash_to_unit(rows))][ranks_within(counts) < cap]
    chosen = np.full(len(plot), -1)
    chosen[rows] = plot[rows]
    return PlotTrees(field_data, chosen, found.kept * np.minimum(cap / np.maximum(counts, 1), 1))


def _plots_of(field_data: FieldData, trees: TreeTable, names: np.ndarray | None, notes: Notes) -> TreesInPlots:
    if field_data.plots.are_placed and trees.is_placed.any():
        return trees_in_plots(field_data.plots.outline, trees.top, notes)
    if names is None:
        raise FileError(field_data.name, "cannot be linked to the trees", "give them positions, or their plots' names")
    number = {name: place for place, name in enumerate(field_data.plots.cluster.tolist()) if name}
    names = clean_labels(names, known=list(number))
    unknown = sorted(set(names.tolist()) - {"", *number})
    if unknown:
        notes.say(f"The composition of these plots is not given: {listed(unknown)}.")
    plot = np.array([number.get(name, -1) for name in names.tolist()], np.int64)
    return TreesInPlots(plot, np.ones(field_data.plots.count))


def _cap(counts: np.ndarray) -> int:
    """The most trees that a plot may give, so that all plots together give no more than learning needs."""
    cap = int(counts.max())
    while cap > _LEAST_CAP and np.minimum(counts, cap).sum() > _MOST_TREES:
        cap = int(0.9 * cap)
    return cap


def _filled(sizes: np.ndarray) -> np.ndarray:
    known = sizes > 0
    return np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)


def _in_classes(label: np.ndarray, diameter: np.ndarray, count: np.ndarray) -> StemClasses:
    step = np.round(np.log(diameter) / _DIAMETER_STEP).astype(np.int64)
    keys, place = np.unique(np.c_[label, step], axis=0, return_inverse=True)
    return StemClasses(keys[:, 0], np.exp(keys[:, 1] * _DIAMETER_STEP), np.bincount(place.ravel(), count, len(keys)))
