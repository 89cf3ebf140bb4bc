"""The growing stock of stands: stems, basal area and volume per hectare, by species and diameter, with intervals."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import ratio
from ..notes import Notes
from .basis import MODEL, ROUGH, Basis
from .diameter_classes import CLASS_STARTS, stems_by_class
from .precision import FEWEST_PLOTS, QUANTITIES
from .volume import basal_area_of

MOST_OUTSIDE = 0.2
_MOST_MISSING = 0.05
_TREES_AT_ONCE = 100_000


@dataclass(frozen=True)
class Mixture:
    """`probabilities` has a row for each tree and a column for each class, and is NaN for a tree without a species."""

    classes: tuple[str, ...]
    probabilities: np.ndarray


@dataclass(frozen=True)
class Stock:
    """One row per stand, per hectare of its covered part. The last axis of most arrays is stems, m² and m³.

    Unless it `has_hidden` stems, it counts the visible trees alone. `low` and `high` bound `total` with 95 %, and are
    NaN without held-out errors. `by_species` has a row for each of the mixture's classes, and `by_diameter` the stems
    of each diameter class. `outside` is the share of basal area in trees unlike those that the size model saw.
    """

    has_hidden: bool
    basis: Basis | None
    total: np.ndarray
    low: np.ndarray
    high: np.ndarray
    by_species: np.ndarray
    by_diameter: np.ndarray
    outside: np.ndarray


def sums_by_class(stand: np.ndarray, tree: np.ndarray, size: int, mixture: Mixture, weight: np.ndarray) -> np.ndarray:
    """A row for each stand and a column for each class. `weight` is for each pair of a `stand` and a `tree` in it."""
    sums = np.zeros((size, len(mixture.classes)))
    for number, chances in enumerate(mixture.probabilities.T):
        sums[:, number] = np.bincount(stand, np.nan_to_num(chances[tree] * weight), size)
    return sums


def stock_of(
    stand: np.ndarray,
    tree: np.ndarray,
    hectares: np.ndarray,
    sizes: Mapping[str, np.ndarray],
    basis: Basis | None,
    mixture: Mixture,
    notes: Notes,
) -> Stock:
    """From pairs of a `stand` and a `tree` in it. `sizes` are the trees' fields, of which only dbh must be there."""
    size, dbh, has_hidden = len(hectares), sizes["dbh"][tree], "stems" in sizes and "basal_area" in sizes
    names = ("stems", "basal_area", "volume_all") if has_hidden else ("volume",)
    given = [sizes[name][tree] if name in sizes else np.full(len(tree), np.nan) for name in names]
    values = np.stack(given if has_hidden else [np.ones(len(tree)), basal_area_of(dbh), *given], axis=1)
    sums = np.stack([np.bincount(stand, column, size) for column in np.nan_to_num(values).T], axis=1)
    per_hectare = np.where(_is_known(stand, values, size, notes), ratio(np.ones((size, 1)), hectares[:, None]), np.nan)
    total = sums * per_hectare
    by_species = np.stack([sums_by_class(stand, tree, size, mixture, column) for column in values.T], axis=2)

    low, high = np.full((2, *total.shape), np.nan)
    if has_hidden and basis and basis.precision:
        low, high = basis.precision.intervals(total, sums[:, 0])
    doubt = sizes["size_doubt"][tree] == 1 if "size_doubt" in sizes else np.zeros(len(tree), bool)
    outside = ratio(np.bincount(stand, np.nan_to_num(values[:, 1]) * doubt, size), sums[:, 1])
    by_diameter = _by_diameter(stand, size, dbh, values, basis or Basis("", "")) * per_hectare[:, 1:2]
    stock = Stock(has_hidden, basis, total, low, high, by_species * per_hectare[:, None], by_diameter, outside)
    _note(stock, notes)
    return stock


def _is_known(stand: np.ndarray, values: np.ndarray, size: int, notes: Notes) -> np.ndarray:
    """A sum over trees of which many lack the figure would be too low."""
    missing = np.stack([np.bincount(stand, column, size) for column in np.isnan(values).T], axis=1)
    is_known = missing <= _MOST_MISSING * np.bincount(stand, minlength=size)[:, None]
    for name, trees, stands in zip(QUANTITIES, missing.sum(axis=0), (~is_known).sum(axis=0)):
        if trees:
            notes.warn(
                f"{trees:,.0f} trees in the stands have no {name}, and add none. That figure is NULL for the "
                f"{stands:,} stands in which they are over {_MOST_MISSING:.0%}."
            )
    return is_known


def _by_diameter(stand: np.ndarray, size: int, dbh: np.ndarray, values: np.ndarray, basis: Basis) -> np.ndarray:
    rows, sums = np.flatnonzero(np.isfinite(dbh + values[:, 0] + values[:, 1])), np.zeros((size, len(CLASS_STARTS)))
    for first in range(0, len(rows), _TREES_AT_ONCE):
        part = rows[first : first + _TREES_AT_ONCE]
        stems = stems_by_class(dbh[part], values[part, 0], values[part, 1], basis)
        sums += np.stack([np.bincount(stand[part], column, size) for column in stems.T], axis=1)
    return sums


def _note(stock: Stock, notes: Notes) -> None:
    basis = stock.basis
    if basis and basis.origin == ROUGH:
        notes.warn(
            "Basal area and volume are rough, since no field diameters taught the sizes. They may be off by half."
        )
    if not stock.has_hidden:
        notes.warn("Basal area and volume are of the visible trees alone, and have no intervals.")
    elif not basis:
        notes.warn("There are no intervals, since the trees have no single size_basis that holds the held-out errors.")
    elif not basis.precision:
        notes.warn(f"There are no intervals, since that takes {FEWEST_PLOTS} field plots.")
    else:
        notes.say(
            f"The estimates include hidden stems from {basis.smallest:g} cm on. Their 95 % intervals are from "
            f"{basis.precision.plots:,} held-out plots, and leave out the error of the volume function."
        )
    if basis and basis.origin == MODEL:
        notes.warn(
            "The sizes are from a stored model. In another forest or survey, errors can be far larger than its own."
        )
    unlike = np.count_nonzero(stock.outside > MOST_OUTSIDE)
    if unlike:
        notes.warn(
            f"In {unlike:,} stands, over {MOST_OUTSIDE:.0%} of the basal area is in trees outside what the size model "
            "saw, so its errors do not hold there. The field size_doubt gives that share."
        )
