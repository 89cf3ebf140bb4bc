"""The confusion matrix, and the measures that follow from it."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..notes import Notes
from ..validation.accuracy import Accuracy
from .colours import PALETTE
from .figures import embedded, literal
from .page import number, section, subsection, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def accuracy_section(accuracy: Accuracy, notes: Notes, heading: str = "Accuracy") -> str:
    classes, confusion = accuracy.classes, accuracy.confusion
    overall = [
        ["Overall accuracy", *_with_interval(accuracy.overall, ".1%")],
        ["Mean recall (class-averaged accuracy)", *_with_interval(accuracy.class_averaged, ".1%")],
        ["Kappa", *_with_interval(accuracy.kappa, ".2f")],
        ["The most common class alone", f"{accuracy.majority:.1%}", ""],
    ]
    by_class = (
        [name, f"{trees:,}", *_with_interval(found, ".1%"), *_with_interval(right, ".1%")]
        for name, trees, found, right in zip(classes, confusion.sum(axis=1), accuracy.producers, accuracy.users)
    )
    matrix = [[name, *(f"{count:,}" for count in (*row, row.sum()))] for name, row in zip(classes, confusion)]
    matrix.append(["All", *(f"{count:,}" for count in (*confusion.sum(axis=0), confusion.sum()))])
    return section(
        heading,
        notes,
        table(["Measure", "Value", "95 % interval"], overall),
        subsection(
            "By class",
            "Found is the share of a class's trees that are mapped as it (producer's accuracy). "
            "Right is the share of the trees mapped as it that are it (user's accuracy).",
            table(["Class", "Trees", "Found", "95 % interval", "Right", "95 % interval"], by_class),
            embedded("Accuracy by class", (8, 1.2 + 0.35 * len(classes)), partial(_draw_classes, accuracy=accuracy)),
        ),
        subsection(
            "Confusion matrix",
            "Rows are the true classes, and columns the mapped ones.",
            table(["", *classes, "All"], matrix),
        ),
    )


def _with_interval(measure: np.ndarray, style: str) -> list[str]:
    value, low, high = (number(part, style) for part in measure)
    return [value, f"{low} to {high}" if np.isfinite(measure[0]) else ""]


def _draw_classes(figure: Figure, accuracy: Accuracy) -> None:
    axes, rows = figure.subplots(), np.arange(len(accuracy.classes))
    measures = {"Found": (accuracy.producers, -0.15), "Right": (accuracy.users, 0.15)}
    for colour, (label, (measure, offset)) in zip(PALETTE, measures.items()):
        value, low, high = 100 * measure.T
        axes.hlines(rows + offset, low, high, colour)
        axes.plot(value, rows + offset, "o", color=colour, label=label)
    axes.set(xlim=(-2, 102), ylim=(len(rows) - 0.5, -0.5), xlabel="Accuracy (%), with its 95 % interval", yticks=rows)
    axes.set_yticklabels(map(literal, accuracy.classes))
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=2, frameon=False)
