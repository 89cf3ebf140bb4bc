"""The areas that trees are summed over: stands, the strata that they form, and the whole forest."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..arrays import ratio
from ..crowns.survey_cover import SurveyCover
from ..crowns.tree_table import Mixture, TreeTable
from ..field.coverage import covered_shares, guess_cover
from ..geometry import Rings, points_in_polygons, polygon_area
from ..notes import Notes
from ..units import HECTARE
from .tree_stock import counted_trees

# The survey's edge is known only to within a few metres.
_WHOLLY_COVERED = 0.97
_FEWEST_OF_MAPPED, _NAMED_IN_A_WARNING = 0.98, 4


@dataclass(frozen=True)
class Areas:
    """Each has a row in `hectares` and `covered`. `area` and `tree` are pairs of an area and a tree that stands in it.

    `area_of_plot` and `plot` are such pairs for the field plots.
    """

    hectares: np.ndarray
    covered: np.ndarray
    area: np.ndarray
    tree: np.ndarray
    area_of_plot: np.ndarray
    plot: np.ndarray

    @property
    def count(self) -> int:
        return len(self.hectares)

    @property
    def covered_hectares(self) -> np.ndarray:
        return self.hectares * np.nan_to_num(self.covered)

    def sums(self, values: np.ndarray | None = None) -> np.ndarray:
        """Of a column with a row for every tree, in which NaN adds nothing. Without one, it counts the trees."""
        return np.bincount(self.area, None if values is None else np.nan_to_num(values[self.tree]), self.count)

    def sums_by_class(self, mixture: Mixture, values: np.ndarray) -> np.ndarray:
        """A row for each area and a column for each class."""
        sums = [self.sums(probabilities * values) for probabilities in mixture.probabilities.T]
        return np.reshape(sums, (len(mixture.classes), self.count)).T

    def with_plots(self, area_of_plot: np.ndarray, plot: np.ndarray) -> Areas:
        return replace(self, area_of_plot=area_of_plot, plot=plot)

    def joined(self, members: Sequence[np.ndarray]) -> Areas:
        """A larger area for each array of `members`."""
        of_trees = [np.flatnonzero(np.isin(self.area, rows)) for rows in members]
        plots = [np.unique(self.plot[np.isin(self.area_of_plot, rows)]) for rows in members]
        hectares = np.array([self.hectares[rows].sum() for rows in members])
        covered_hectares = np.array([self.covered_hectares[rows].sum() for rows in members])
        numbers = np.arange(len(members), dtype=np.int64)
        return Areas(
            hectares,
            covered=ratio(covered_hectares, hectares),
            area=np.repeat(numbers, [len(rows) for rows in of_trees]),
            tree=self.tree[np.concatenate(of_trees)],
            area_of_plot=np.repeat(numbers, [len(rows) for rows in plots]),
            plot=np.concatenate(plots),
        )


def stands_as_areas(
    stands: Sequence[Rings], names: Sequence[str], trees: TreeTable, all_covered: bool, notes: Notes
) -> Areas:
    """Each stand's figures are of all its ground, also where another lies on it."""
    rows = counted_trees(trees, notes)
    stand, tree = points_in_polygons(stands, trees.top[rows, 0], trees.top[rows, 1], notes.check)
    inside = len(np.unique(tree))
    if trees.count and not inside:
        notes.warn("No tree stands in any stand.", "Check the CRS of both layers.", code="no_tree_in_stands")
    elif outside := len(rows) - inside + np.count_nonzero(~trees.is_placed):
        notes.say(f"{outside:,} trees stand in no stand.")
    if inside < len(tree):
        seen = f"The stands overlap, so {len(tree) - inside:,} trees are counted again in another, and in the totals."
        notes.warn(seen, code="stands_overlap")
    hectares = np.array([polygon_area(rings) for rings in stands]) / HECTARE
    covered = np.where(hectares > 0, 1.0, np.nan) if all_covered else covered_shares(stands, trees, notes.check)
    covered[covered >= _WHOLLY_COVERED] = 1
    _note_cover(covered, names, trees, notes)
    no_plots = np.empty(0, np.int64)
    return Areas(hectares, covered, stand, rows[tree], no_plots, no_plots)


def survey_as_area(trees: TreeTable, notes: Notes) -> Areas:
    rows = counted_trees(trees, notes)
    hectares = np.array([cover_or_guess(trees, notes).square_metres / HECTARE])
    no_plots = np.empty(0, np.int64)
    return Areas(hectares, np.ones(1), np.zeros(len(rows), np.int64), rows, no_plots, no_plots)


def cover_or_guess(trees: TreeTable, notes: Notes) -> SurveyCover:
    if trees.cover:
        return trees.cover
    if trees.count:
        notes.warn(
            "The trees do not say which ground was surveyed, so that is guessed from where they stand. Open land at "
            "the forest's edge does not count.",
            "Map the trees again with this release.",
            code="cover_guessed",
        )
    return guess_cover(trees, notes.check)


def note_selection(trees: TreeTable, notes: Notes) -> bool:
    """Whether trees are missing from the ground that the map covers."""
    share = trees.cover.share_of_trees(trees.top) if trees.cover else np.nan
    is_selection = share < _FEWEST_OF_MAPPED or (trees.is_selection and share != 1)
    if is_selection:
        part = f"{math.floor(100 * share)}%" if trees.cover else "only some"
        ground = "all surveyed ground" if trees.cover else "the whole stands"
        notes.warn(
            f"The layer holds {part} of the trees that were mapped, so it is a selection. The figures are of these "
            f"trees alone, per hectare of {ground}.",
            "For the whole stock, or for each species' own, give all trees.",
            code="selection_of_trees",
        )
    return is_selection


def _note_cover(covered: np.ndarray, names: Sequence[str], trees: TreeTable, notes: Notes) -> None:
    partly = np.flatnonzero(covered < 1)
    if not len(partly):
        return
    parts = [
        f"{f'{covered[row]:.0%}' if covered[row] else 'none'} of stand {names[row]}"
        for row in partly[:_NAMED_IN_A_WARNING]
    ]
    if len(partly) > len(parts):
        parts.append(f"less than all of {len(partly) - len(parts):,} more")
    shares = f"{', '.join(parts[:-1])}, and {parts[-1]}" if len(parts) > 1 else parts[0]
    seen = f"The survey covers {shares}. A stand's figures are of its covered part."
    remedy = "" if trees.cover else "That is judged by the trees. If the rest is surveyed open land, set ALL_COVERED."
    notes.warn(seen, remedy, code="stands_not_covered")
