"""Finds the mapped trees of each plot or stand of a composition."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, hash_to_unit, order_within, ranks_within, ratio
from ..errors import FileError
from ..field.composition import Composition, CompositionKind
from ..geometry import points_in_polygons, polygon_area
from ..notes import Notes
from ..tables.labels import clean_labels
from ..text import listed
from .plot_shares import PlotShares, Stems

_FEWEST_IN_A_PLOT, _MOST_TREES, _LEAST_CAP = 3, 6000, 10
# Stems whose diameters differ by less than this share are dealt out together.
_DIAMETER_STEP = 0.05


@dataclass(frozen=True)
class PlotTrees:
    """Each tree's `plot` or -1. Of a large stand only a `sampled` share of the trees takes part."""

    composition: Composition
    plot: np.ndarray
    sampled: np.ndarray

    def expected_counts(self) -> dict[str, float]:
        """About how many of these trees are of each species."""
        field, trees = self.composition, np.bincount(self.plot[self.plot >= 0], minlength=len(self.sampled))
        share = field.amount / np.bincount(field.plot, field.amount)[field.plot]
        names, label = np.unique(field.species, return_inverse=True)
        counts = np.bincount(label, share * trees[field.plot])
        return {name: count for name, count in zip(names.tolist(), counts.tolist()) if name and count}

    def shares_of(self, species: np.ndarray, classes: Sequence[str], height: np.ndarray | None) -> PlotShares:
        """`species` are the composition's own, as they are grouped. `height` is that of the trees."""
        field, size = self.composition, len(self.sampled)
        rows = np.flatnonzero(np.isin(species, classes))
        label, plot, amount = np.searchsorted(classes, species[rows]), field.plot[rows], field.amount[rows]
        height = _filled(np.ones(len(self.plot)) if height is None else height)
        has_sizes = field.kind == CompositionKind.TALLY and np.isfinite(field.diameter[rows]).mean() > 0.5
        diameter = _filled(field.diameter[rows]) if has_sizes and np.ptp(height) else None
        shares = np.zeros((size, len(classes)))
        np.add.at(shares, (plot, label), amount if diameter is None else amount * diameter**2)
        shares = np.nan_to_num(ratio(shares, shares.sum(axis=1, keepdims=True)))
        tree_plot = np.where(np.append(shares.any(axis=1), False)[self.plot], self.plot, -1)
        if diameter is None:
            return PlotShares(field.kind, tree_plot, height, shares)
        hectares = np.array([polygon_area(rings) / 10_000 for rings in field.outlines] or np.ones(size))
        count, members = amount * (hectares * self.sampled)[plot], dict(groups_of(plot))
        owns = (members.get(number, rows[:0]) for number in range(size))
        stems = tuple(_in_classes(label[own], diameter[own], count[own]) for own in owns)
        return PlotShares(field.kind, tree_plot, height, shares, stems)


def find_plot_trees(
    composition: Composition, xy: np.ndarray | None, names: np.ndarray | None, measured: np.ndarray, notes: Notes
) -> PlotTrees:
    """By the trees' tops, or else by the `names` of their plots. Only `measured` trees count."""
    size, plot = len(composition.group), _plots_of(composition, xy, names, notes)
    plot[~measured] = -1
    counts = np.bincount(plot[plot >= 0], minlength=size)
    has_species = np.bincount(composition.plot, composition.species != "", size) > 0
    usable = has_species & (counts >= _FEWEST_IN_A_PLOT)
    if not usable.any():
        remedy = "check its CRS, and that x and y are not swapped" if composition.outlines else "check the plots' names"
        raise FileError(composition.name, f"has no plot or stand with {_FEWEST_IN_A_PLOT} mapped trees or more", remedy)
    if (has_species & ~usable).any():
        notes.warn(
            f"{np.count_nonzero(has_species & ~usable):,} of {has_species.sum():,} plots or stands have fewer than "
            f"{_FEWEST_IN_A_PLOT} mapped trees, and are left out."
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
    return PlotTrees(composition, chosen, np.minimum(cap / np.maximum(counts, 1), 1))


def _plots_of(composition: Composition, xy: np.ndarray | None, names: np.ndarray | None, notes: Notes) -> np.ndarray:
    if composition.outlines and xy is not None:
        placed, plot = np.flatnonzero(np.isfinite(xy).all(axis=1)), np.full(len(xy), -1)
        owner, tree = points_in_polygons(composition.outlines, xy[placed, 0], xy[placed, 1], notes.check)
        # Of overlapping ones the smallest is set last, and wins.
        order = np.argsort(-np.array([polygon_area(rings) for rings in composition.outlines])[owner], kind="stable")
        plot[placed[tree[order]]] = owner[order]
        twice = len(tree) - len(np.unique(tree))
        if twice:
            notes.warn(f"The plots or stands overlap, so {twice:,} trees count only in the smaller one.")
        return plot
    if names is None:
        raise FileError(composition.name, "cannot be linked to the trees", "give them positions, or their plots' names")
    number = {name: place for place, name in enumerate(composition.group.tolist()) if name}
    names = clean_labels(names, known=list(number))
    unknown = sorted(set(names.tolist()) - {"", *number})
    if unknown:
        notes.say(f"The composition of these plots is not given: {listed(unknown)}.")
    return np.array([number.get(name, -1) for name in names.tolist()], np.int64)


def _cap(counts: np.ndarray) -> int:
    """The most trees that a plot may give, so that all plots together give no more than learning needs."""
    cap = int(counts.max())
    while cap > _LEAST_CAP and np.minimum(counts, cap).sum() > _MOST_TREES:
        cap = int(0.9 * cap)
    return cap


def _filled(sizes: np.ndarray) -> np.ndarray:
    known = sizes > 0
    return np.where(known, sizes, np.median(sizes[known]) if known.any() else 1.0)


def _in_classes(label: np.ndarray, diameter: np.ndarray, count: np.ndarray) -> Stems:
    step = np.round(np.log(diameter) / _DIAMETER_STEP).astype(np.int64)
    keys, place = np.unique(np.c_[label, step], axis=0, return_inverse=True)
    return Stems(keys[:, 0], np.exp(keys[:, 1] * _DIAMETER_STEP), np.bincount(place.ravel(), count, len(keys)))
