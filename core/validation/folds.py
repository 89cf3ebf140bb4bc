"""Which trees are held out together. Neighbours resemble each other, so they must not test one another."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import groups_of
from ..clusters import compact_blocks, find_plots
from ..notes import Notes

_FEWEST_PLOTS, _LARGEST_PLOT, _MOST_ALONE = 3, 0.6, 0.1
# In metres: a tree that tests nothing goes with the tested ones this near.
_NEAR = 30.0


@dataclass(frozen=True)
class Folds:
    """`group` numbers the plots or blocks, and `fold` the sets of them that are held out in turn."""

    group: np.ndarray
    fold: np.ndarray

    def splits(self, rows: np.ndarray, label: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Training and test rows within `rows`, for tuning.

        Plots must be divided for that if there are under three folds, or if a common class is all in one.
        """
        fold = self.fold[rows]
        alone = sum(len(members) for _, members in groups_of(label[rows]) if not np.ptp(fold[members]))
        if len(np.unique(fold)) < 3 or alone > _MOST_ALONE * len(rows):
            fold = _runs(label[rows], 3)
        return [(rows[fold != held], rows[fold == held]) for held in np.unique(fold) if (fold != held).any()]


def plan_folds(label: np.ndarray, plots: np.ndarray | None, xy: np.ndarray | None, count: int, notes: Notes) -> Folds:
    """`plots` are names, empty where unknown; `xy` is in metres."""
    if plots is not None and (fault := _fault_of(plots)):
        notes.warn(f"{fault}, so the plots are not used.", code="plots_not_used")
        plots = None
    if plots is not None:
        group, kind = np.unique(plots, return_inverse=True)[1], "plots"
        unnamed = np.count_nonzero(plots == "")
        if unnamed:
            notes.warn(f"{unnamed:,} trees name no plot, and share a fold.", code="trees_without_plot")
    elif xy is not None and len(np.unique(xy[np.isfinite(xy).all(axis=1)], axis=0)) >= count:
        group, kind = _spatial_groups(xy, count, notes)
    else:
        group, kind = _runs(label, count), "runs of rows"
        notes.warn(
            "The trees have neither plots nor positions, so neighbours may test each other and the accuracy may be "
            "too high.",
            "Choose the plot field.",
            code="folds_not_spatial",
        )
    folds = assign_folds(group, label, count)
    notes.say(
        f"Validation held out {len(np.unique(group)):,} whole {kind} in {folds.fold.max() + 1} folds; "
        "all learning was repeated without each."
    )
    return folds


def assign_folds(group: np.ndarray, label: np.ndarray, count: int, xy: np.ndarray | None = None) -> Folds:
    """Puts whole groups into at most `count` folds. All cross-validation gets its folds from here.

    A tree of group -1 tests nothing. It goes with the tested trees near it, or it would give those away.
    """
    tested = np.flatnonzero(group >= 0)
    untested = np.flatnonzero(group < 0)
    fold = np.empty(len(group), np.int64)
    fold[untested] = np.arange(len(untested)) % count
    if len(tested):
        fold[tested] = _stratified(np.unique(group[tested], return_inverse=True)[1], label[tested], count)
    if xy is not None:
        is_placed = np.isfinite(xy).all(axis=1)
        tested = tested[is_placed[tested]]
        untested = untested[is_placed[untested]]
        if len(tested) and len(untested):
            distance, nearest = cKDTree(xy[tested]).query(xy[untested])
            fold[untested] = np.where(distance < _NEAR, fold[tested[nearest]], fold[untested])
    return Folds(group, fold)


def redrawn_folds(folds: Folds, label: np.ndarray, seed: int) -> Folds:
    """The same groups, in other folds."""
    group = np.unique(folds.group, return_inverse=True)[1]
    order = np.random.default_rng(seed).permutation(group.max() + 1)
    return Folds(folds.group, _stratified(group, label, int(folds.fold.max()) + 1, order))


def strips_of_plots(plot: np.ndarray, position: np.ndarray, count: int) -> np.ndarray:
    """For plots too few to hold out whole: each is cut along the `position`, and a group has a strip of each."""
    strip = np.empty(len(plot), np.int64)
    for _, rows in groups_of(plot):
        in_order = rows[np.argsort(position[rows], kind="stable")]
        strip[in_order] = np.arange(len(rows)) * count // len(rows)
    return strip


def _fault_of(plots: np.ndarray) -> str:
    count = len(np.unique(plots))
    if np.mean(plots == "") > 0.5:
        return "Most trees name no plot"
    if count < 2:
        return "All trees are in one plot"
    return "Each tree is a plot of its own" if count == len(plots) else ""


def _spatial_groups(xy: np.ndarray, count: int, notes: Notes) -> tuple[np.ndarray, str]:
    placed = np.isfinite(xy).all(axis=1)
    if not placed.all():
        notes.warn(
            f"{np.count_nonzero(~placed):,} trees have no position, and share a fold.", code="trees_without_position"
        )
    group, kind = find_plots(xy[placed]), "spatial blocks (clusters of trees)"
    sizes = np.bincount(group)
    if len(sizes) < _FEWEST_PLOTS or sizes.max() > _LARGEST_PLOT * len(group):
        group, kind = compact_blocks(xy[placed], 2 * count), "spatial blocks"
        notes.say("The trees form no separate plots, so the accuracy holds for this stand, and may be lower in others.")
    everywhere = np.full(len(xy), group.max() + 1)
    everywhere[placed] = group
    return everywhere, kind


def _runs(label: np.ndarray, count: int) -> np.ndarray:
    """Each class in runs of its rows, which in most tables are near each other."""
    run = np.empty(len(label), np.int64)
    for number, rows in groups_of(label):
        runs = np.arange(len(rows)) * count // len(rows)
        # Small classes start in different runs, or the first run would have them all.
        start = number if len(rows) < count else 0
        run[rows] = (start + runs) % count
    return np.unique(run, return_inverse=True)[1]


def _stratified(group: np.ndarray, label: np.ndarray, count: int, order: np.ndarray | None = None) -> np.ndarray:
    """In this `order`, or the largest first, each group goes to the fold that has the least of its classes.

    Unlike scikit-learn's StratifiedGroupKFold this leaves no fold empty, and takes classes smaller than `count`.
    """
    held = np.zeros((group.max() + 1, label.max() + 1))
    np.add.at(held, (group, label), 1)
    load, fold = np.zeros((min(count, len(held)), held.shape[1])), np.empty(len(held), np.int64)
    for number in np.argsort(-held.sum(axis=1), kind="stable") if order is None else order:
        crowding = (load * held[number] / np.maximum(held.sum(axis=0), 1)).sum(axis=1) / held[number].sum()
        fold[number] = (crowding + load.sum(axis=1) / len(group)).argmin()
        load[fold[number]] += held[number]
    return fold[group]
