"""Parts each crown's stems and basal area among the species, as the field plots teach it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..crowns.tree_table import Mixture, TreeTable
from ..field.species_groups import Groups
from ..notes import Notes
from ..tables.headings import class_fields
from .precision import share_errors_of
from .quantities import OTHER, SHARE_PREFIXES, LearnedTotal
from .size_model import StockModel
from .species_shares import (
    ShareModel,
    adjusted_to_plots,
    classes_of_stems,
    fit_share_weights,
    plot_shares,
    shares_by,
)
from .stems_by_crown import StemsByCrown
from .stock_learning import folds_of, plot_groups, thinned

_LEAST_IN_CLASSES, _FOLDS, _ROUNDING = 0.7, 8, 0.03


@dataclass(frozen=True)
class SpeciesInPlots:
    """`measured` has the stems and then the basal area, per hectare, by plot and by each of the `classes`."""

    plots: StemsByCrown
    classes: tuple[str, ...]
    measured: np.ndarray


def species_in_plots(plots: StemsByCrown, trees: TreeTable, groups: Groups, notes: Notes) -> SpeciesInPlots | None:
    """In the map's classes, and in one more for all others. None if the field data do not name those classes."""
    if not trees.mixture or len(trees.mixture.classes) < 2:
        return None
    classes, stems = trees.mixture.classes, plots.measured_stems
    label = classes_of_stems(stems.species, classes, groups)
    is_in_classes = label < len(classes)
    if stems.basal_area[is_in_classes].sum() <= _LEAST_IN_CLASSES * stems.basal_area.sum():
        notes.say("The field data do not name the map's classes, so hidden stems take the species of their crown.")
        return None
    classes = classes if is_in_classes.all() else (*classes, OTHER)
    cell = stems.plot * len(classes) + label
    sums = [np.bincount(cell, values, len(plots.hectares) * len(classes)) for values in (stems.count, stems.basal_area)]
    return SpeciesInPlots(plots, classes, np.reshape(sums, (2, -1, len(classes))) / plots.hectares[:, None])


def learn_shares(
    stock: StockModel, found: SpeciesInPlots, trees: TreeTable, totals: np.ndarray, notes: Notes
) -> StockModel:
    """Adds them to the `stock`. `totals` has what each tree stands for, with a column for each `LearnedTotal`."""
    plots = found.plots
    probabilities = _probabilities(trees, found.classes)[plots.crown]
    height, amounts = trees.height[plots.crown], totals[plots.crown]

    def fit(total: LearnedTotal, chosen: np.ndarray) -> np.ndarray:
        notes.check()
        rows = thinned(np.flatnonzero(chosen[plots.plot]))
        plot = np.searchsorted(np.flatnonzero(chosen), plots.plot[rows])
        measured = found.measured[total][chosen]
        return fit_share_weights(probabilities[rows], height[rows], plot, amounts[rows, total], measured)

    every_plot = np.ones(len(plots.hectares), bool)
    weights = np.array([fit(total, every_plot) for total in SHARE_PREFIXES])
    stock = replace(stock, species=(ShareModel(found.classes, weights),))
    precision = stock.known_precision
    if not precision:
        return stock
    total = LearnedTotal.BASAL_AREA
    centres = plots.centres(trees.top)
    fold = folds_of(plot_groups(plots.group, centres), _FOLDS)
    # Away from the plots, trees have probabilities like those of cross-validation.
    unseen = _probabilities(trees, found.classes, held_out=True)[plots.crown]
    held_out = np.empty(probabilities.shape)
    for number in np.unique(fold):
        rows = fold[plots.plot] == number
        held_out[rows] = shares_by(fit(total, fold != number), unseen[rows], height[rows])
    estimated = plot_shares(held_out, plots.plot, amounts[:, total], len(fold))
    sums = found.measured[total].sum(axis=1)
    measured = found.measured[total][sums > 0] / sums[sums > 0, None]
    errors = share_errors_of(measured, estimated[sums > 0], precision.groups, centres[sums > 0])
    return replace(stock, precision=(replace(precision, of_shares=errors),))


def share_columns(
    model: ShareModel, trees: TreeTable, totals: np.ndarray, found: SpeciesInPlots | None
) -> dict[str, np.ndarray]:
    """The trees' fields. There are none if their species are not of the model's classes."""
    if not trees.mixture or not set(model.classes) - {OTHER} <= set(trees.mixture.classes):
        return {}
    columns: dict[str, np.ndarray] = {}
    of_totals = model.at(_probabilities(trees, model.classes), trees.height)
    for (total, prefix), shares in zip(SHARE_PREFIXES.items(), of_totals):
        if found and found.classes == model.classes:
            plots = found.plots
            amount = np.nan_to_num(totals[:, total])
            shares = adjusted_to_plots(shares, trees.top, amount, plots.crown, plots.plot, found.measured[total])
        columns.update(zip(class_fields(prefix, model.classes), shares.round(3).T))
    return columns


def stock_mixtures(trees: TreeTable, mixture: Mixture) -> tuple[dict[LearnedTotal, Mixture], np.ndarray]:
    """For each total, the species' shares in each tree: those that the plots taught, or else its `mixture`.

    Also gives the trees that have the first.
    """
    prefix = SHARE_PREFIXES[LearnedTotal.BASAL_AREA]
    classes = mixture.classes
    if f"{prefix}{OTHER}" in trees.sizes and OTHER not in classes:
        classes = (*classes, OTHER)
    fallback = np.pad(mixture.probabilities, ((0, 0), (0, len(classes) - len(mixture.classes))))
    mixtures = {}
    for total, prefix in SHARE_PREFIXES.items():
        shares = np.zeros(fallback.shape, np.float32)
        for place, name in enumerate(class_fields(prefix, classes)):
            shares[:, place] = np.nan_to_num(trees.sizes.get(name, 0))
        sums = shares.sum(axis=1, keepdims=True)
        is_taught = np.abs(sums - 1) < _ROUNDING
        if mixture.is_set_by_hand is not None:
            is_taught[mixture.is_set_by_hand] = False
        mixtures[total] = Mixture(classes, np.where(is_taught, shares / np.maximum(sums, 1e-9), fallback))
    return mixtures | {LearnedTotal.CYLINDER_VOLUME: mixtures[LearnedTotal.BASAL_AREA]}, is_taught[:, 0]


def _probabilities(trees: TreeTable, classes: tuple[str, ...], held_out: bool = False) -> np.ndarray:
    probabilities = np.zeros((trees.count, len(classes)))
    mixture = trees.mixture
    if mixture:
        known = mixture.held_out if held_out and mixture.held_out is not None else mixture.probabilities
        for place, name in enumerate(classes):
            if name in mixture.classes:
                probabilities[:, place] = known[:, mixture.classes.index(name)]
    return probabilities
