"""The figures of the training report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..arrays import groups_of
from ..species.learners.sample import best_first
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.share_errors import ShareErrors
from .colours import PALETTE, class_colours
from .figures import literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CLASSES, _TREES_IN_A_BIN, _FEWEST_TO_CORRELATE = 10, 25, 5


def shown_classes(training: Training) -> list[int]:
    return sorted(best_first(np.bincount(training.examples.label))[:_MOST_CLASSES].tolist())


def draw_reliability(figure: Figure, training: Training | SoftTraining) -> None:
    is_tested = training.true >= 0
    probabilities, axes = training.held_out[is_tested], figure.subplots()
    sure, right = probabilities.max(axis=1), probabilities.argmax(axis=1) == training.true[is_tested]
    bins = np.array_split(np.argsort(sure), int(np.clip(len(sure) // _TREES_IN_A_BIN, 1, 8)))
    axes.plot([0, 1], [0, 1], color="#999999", linewidth=1)
    axes.plot([sure[rows].mean() for rows in bins], [right[rows].mean() for rows in bins], "o-", color=PALETTE[0])
    axes.set(xlabel="Probability", ylabel="Share that is right", xlim=(0, 1.02), ylim=(0, 1.02), aspect=1)


def draw_share_reliability(figure: Figure, shares: ShareErrors) -> None:
    mapped, true, axes = shares.mapped.ravel(), shares.true.ravel(), figure.subplots()
    tenths = [rows for _, rows in groups_of(np.minimum(10 * mapped, 9).astype(np.int64)) if len(rows) > 1]
    axes.plot([0, 1], [0, 1], color="#999999", linewidth=1)
    axes.plot([mapped[rows].mean() for rows in tenths], [true[rows].mean() for rows in tenths], "o-", color=PALETTE[0])
    axes.set(xlabel="Mean probability in a plot", ylabel="Share in the field", xlim=(0, 1.02), ylim=(0, 1.02), aspect=1)


def draw_curve(figure: Figure, curve: Mapping[int, float]) -> None:
    axes = figure.subplots()
    axes.plot(range(len(curve)), [100 * accuracy for accuracy in curve.values()], "o-", color=PALETTE[0])
    axes.set(xlabel="Features", ylabel="Accuracy (%)", xticks=range(len(curve)), xticklabels=list(curve))


def draw_boxes(figure: Figure, training: Training, columns: Sequence[int]) -> None:
    examples, classes = training.examples, shown_classes(training)
    colours = class_colours(dict(zip(examples.classes, np.bincount(examples.label).tolist())))
    for place, column in enumerate(columns):
        axes = figure.add_subplot(-(-len(columns) // 3), min(len(columns), 3), place + 1)
        for row, label in enumerate(classes):
            values = examples.values[examples.label == label, column]
            if np.isfinite(values).any():
                low, lower, median, upper, high = np.nanquantile(values, [0.05, 0.25, 0.5, 0.75, 0.95])
                axes.hlines(row, low, high, "#444444", linewidth=1, zorder=0)
                axes.barh(row, upper - lower, 0.6, lower, color=colours[examples.classes[label]])
                axes.vlines(median, row - 0.3, row + 0.3, "black")
        axes.use_sticky_edges = False
        axes.set(xlabel=literal(examples.features[column]), ylim=(len(classes) - 0.5, -0.5), yticks=range(len(classes)))
        axes.set_yticklabels([literal(examples.classes[label]) if place % 3 == 0 else "" for label in classes])


def draw_height_correlation(figure: Figure, training: Training, columns: Sequence[int]) -> None:
    examples, classes, axes = training.examples, shown_classes(training), figure.subplots()
    found = np.full((len(columns), len(classes)), np.nan)
    for row, place in np.ndindex(found.shape):
        pairs = np.column_stack([examples.values[:, columns[row]], np.asarray(training.height)])
        pairs = pairs[(examples.label == classes[place]) & np.isfinite(pairs).all(axis=1)]
        if len(pairs) >= _FEWEST_TO_CORRELATE and np.ptp(pairs, axis=0).all():
            found[row, place] = value = np.corrcoef(pairs.T)[0, 1]
            axes.text(place, row, f"{value:.2f}", ha="center", va="center", color="w" if abs(value) > 0.6 else "k")
    axes.imshow(found, "RdBu_r", vmin=-1, vmax=1, aspect="auto")
    axes.set(xticks=range(len(classes)), yticks=range(len(columns)))
    axes.set_xticklabels([literal(examples.classes[label]) for label in classes], rotation=30, ha="right")
    axes.set_yticklabels([literal(examples.features[column]) for column in columns])


def draw_correlation_matrix(figure: Figure, training: Training, columns: Sequence[int]) -> None:
    values, axes = np.ma.masked_invalid(training.examples.values[:, columns]), figure.subplots()
    with np.errstate(all="ignore"):
        matrix = np.ma.atleast_2d(np.ma.corrcoef(values, rowvar=False)).astype(float).filled(np.nan)
    figure.colorbar(axes.imshow(matrix, "RdBu_r", vmin=-1, vmax=1), ax=axes, shrink=0.6)
    names = [literal(training.examples.features[column]) for column in columns]
    axes.set(xticks=range(len(names)), yticks=range(len(names)))
    axes.set_xticklabels(names, rotation=90, fontsize="small")
    axes.set_yticklabels(names, fontsize="small")
