"""The growing stock of stands: stems, basal area and volume per hectare, by species and diameter, with intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from ..crowns.tree_table import Mixture, TreeTable
from ..notes import Notes
from .basis import MODEL, ROUGH, Basis, read_basis
from .diameter_classes import CLASS_STARTS, stems_by_class
from .precision import FEWEST_PLOTS
from .quantities import BASAL_AREA, QUANTITIES, STEMS, VOLUME, OwnStems, Quantity

MOST_OUTSIDE = 0.2
_MOST_MISSING = 0.05
_TREES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Stock:
    """One row per stand, per hectare of its covered part. The last axis of most arrays is that of `QUANTITIES`.

    Unless it `has_hidden` stems, it counts the visible trees alone. `low` and `high` bound `total` with 95 %, and are
    NaN without errors from cross-validation. `by_species` has a row for each of the mixture's classes, and
    `by_diameter` the stems of each diameter class. `outside` is the share of basal area in trees unlike those that the
    size model saw.
    """

    has_hidden: bool
    basis: Basis | None
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray
    by_species: np.ndarray
    by_diameter: np.ndarray
    outside: np.ndarray

    def estimate(self, quantity: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Its total in each stand, and the lower and upper limits."""
        place = QUANTITIES.index(quantity)
        return self.total[:, place], self.low[:, place], self.high[:, place]

    def of_species(self, quantity: Quantity) -> np.ndarray:
        """A row for each stand, and a column for each class."""
        return self.by_species[:, :, QUANTITIES.index(quantity)]


def sums_by_class(stand: np.ndarray, tree: np.ndarray, size: int, mixture: Mixture, weight: np.ndarray) -> np.ndarray:
    """A row for each stand and a column for each class. `weight` is for each pair of a `stand` and a `tree` in it."""
    sums = np.zeros((size, len(mixture.classes)))
    for number, probabilities in enumerate(mixture.probabilities.T):
        sums[:, number] = np.bincount(stand, np.nan_to_num(probabilities[tree] * weight), size)
    return sums


def stock_of(
    stand: np.ndarray, tree: np.ndarray, hectares: np.ndarray, trees: TreeTable, mixture: Mixture, notes: Notes
) -> Stock:
    """From pairs of a `stand` and a `tree` in it. Of the trees' sizes, only dbh must be there."""
    count = len(hectares)
    has_hidden = STEMS.tree_field in trees.sizes and BASAL_AREA.tree_field in trees.sizes
    basis = _basis(trees.sizes, tree, notes)
    values = {quantity: _of_trees(quantity, trees, has_hidden)[tree] for quantity in QUANTITIES}
    sums = {quantity: np.bincount(stand, np.nan_to_num(values[quantity]), count) for quantity in QUANTITIES}

    total, low, high = np.full((3, count, len(QUANTITIES)), np.nan)
    by_species = np.empty((count, len(mixture.classes), len(QUANTITIES)))
    per_hectare = {}
    for place, quantity in enumerate(QUANTITIES):
        is_known = _is_known(quantity, stand, values[quantity], count, notes)
        per_hectare[quantity] = ratio(is_known / quantity.stand_unit, hectares * is_known)
        total[:, place] = sums[quantity] * per_hectare[quantity]
        by_class = sums_by_class(stand, tree, count, mixture, values[quantity])
        by_species[:, :, place] = by_class * per_hectare[quantity][:, None]
        if has_hidden and basis and basis.precision:
            low[:, place], high[:, place] = basis.precision.intervals(total[:, place], sums[STEMS], quantity.follows)

    is_outside = trees.sizes.get("size_doubt", np.zeros(trees.count))[tree] == 1
    outside = ratio(np.bincount(stand, np.nan_to_num(values[BASAL_AREA]) * is_outside, count), sums[BASAL_AREA])
    by_diameter = _by_diameter(stand, count, trees.sizes["dbh"][tree], values, basis or Basis("", ""))
    by_diameter *= per_hectare[BASAL_AREA][:, None]
    stock = Stock(has_hidden, basis, total, low, high, by_species, by_diameter, outside)
    _note(stock, notes)
    return stock


def _of_trees(quantity: Quantity, trees: TreeTable, has_hidden: bool) -> np.ndarray:
    unknown = np.full(trees.count, np.nan)
    if has_hidden:
        return trees.sizes.get(quantity.tree_field, unknown)
    if quantity.stem_field:
        return trees.sizes.get(quantity.stem_field, unknown)
    volume = trees.sizes.get(VOLUME.stem_field, unknown)
    return quantity.of_stem(OwnStems(trees.sizes["dbh"], trees.height, volume, trees.species))


def _basis(sizes: Mapping[str, np.ndarray], tree: np.ndarray, notes: Notes) -> Basis | None:
    lines = sizes.get("size_basis")
    if lines is None or not len(lines):
        return None
    is_one_line_repeated = not lines.strides[0]
    rows = [0] if is_one_line_repeated or not len(tree) else tree.tolist()
    # As one array of text, a million lines would take half a gigabyte.
    different = {str(lines[row]) for row in rows}
    if len(different) > 1:
        seen = f"The trees' sizes come from {len(different):,} different runs."
        notes.warn(seen, "Estimate them again in one.", code="sizes_of_several_runs")
        return None
    return read_basis(different.pop())


def _is_known(quantity: Quantity, stand: np.ndarray, values: np.ndarray, count: int, notes: Notes) -> np.ndarray:
    """For each stand. A sum over trees of which many lack the figure would be too low."""
    missing = np.bincount(stand, np.isnan(values), count)
    is_known = missing <= _MOST_MISSING * np.bincount(stand, minlength=count)
    if missing.any():
        notes.warn(
            f"{missing.sum():,.0f} trees in the stands have no {quantity.name}, and add none. That figure is NULL for "
            f"the {np.count_nonzero(~is_known):,} stands in which they are over {_MOST_MISSING:.0%}.",
            code="trees_without_sizes",
            subject=quantity.name,
        )
    return is_known


def _by_diameter(
    stand: np.ndarray, count: int, dbh: np.ndarray, values: Mapping[Quantity, np.ndarray], basis: Basis
) -> np.ndarray:
    rows = np.flatnonzero(np.isfinite(dbh + values[STEMS] + values[BASAL_AREA]))
    sums = np.zeros((count, len(CLASS_STARTS)))
    for first in range(0, len(rows), _TREES_AT_ONCE):
        part = rows[first : first + _TREES_AT_ONCE]
        stems = stems_by_class(dbh[part], values[STEMS][part], values[BASAL_AREA][part], basis)
        sums += np.stack([np.bincount(stand[part], column, count) for column in stems.T], axis=1)
    return sums


def _note(stock: Stock, notes: Notes) -> None:
    basis = stock.basis
    if basis and basis.origin == ROUGH:
        seen = "Basal area and volume are rough, since no field diameters taught the sizes. They may be off by half."
        notes.warn(seen, code="rough_sizes")
    if not stock.has_hidden:
        notes.warn("Basal area and volume are of the visible trees alone, and have no intervals.", code="no_intervals")
    elif not basis:
        seen = "There are no intervals, since the trees have no single size_basis that holds the errors."
        notes.warn(seen, code="no_intervals")
    elif not basis.precision:
        notes.warn(f"There are no intervals, since that takes {FEWEST_PLOTS} field plots.", code="no_intervals")
    else:
        notes.say(
            f"The estimates include hidden stems from {basis.calliper_limit:g} cm on. Their 95 % intervals are from "
            f"cross-validation on {basis.precision.plots:,} plots, and leave out the error of the volume function."
        )
    if basis and basis.origin == MODEL:
        seen = "The sizes are from a stored model. In another forest or survey, errors can be far larger than its own."
        notes.warn(seen, code="sizes_from_model")
    unlike = np.count_nonzero(stock.outside > MOST_OUTSIDE)
    if unlike:
        notes.warn(
            f"In {unlike:,} stands, over {MOST_OUTSIDE:.0%} of the basal area is in trees outside what the size model "
            "saw, so its errors do not hold there. The field size_doubt gives that share.",
            code="outside_size_model",
        )
