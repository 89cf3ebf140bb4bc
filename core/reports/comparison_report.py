"""The report that compares sets of features."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..training.comparison import MAIN_SHARE, Comparison
from .colours import PALETTE
from .figures import embedded, literal
from .page import bullets, folded, heading, number, paragraph, table, verdict, warning

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def comparison_sections(comparison: Comparison) -> list[str]:
    columns, sets, best = comparison.columns, comparison.sets, comparison.best
    rows = [
        [
            f"{one.name} ({len(one.features):,})",
            columns["classifier"][row],
            "{:.1%} ({:.1%} to {:.1%})".format(*one.accuracy.overall),
            number(columns["kappa"][row], ".2f"),
            number(columns["mean_recall"][row], ".0%"),
            "" if one is best else "{:+.1f} ({:+.1f} to {:+.1f})".format(*100 * comparison.difference(one, best)),
        ]
        for row, one in enumerate(sets)
    ]
    header = ["Set (features)", "Classifier", "Accuracy", "Kappa", "Mean recall", "Points behind the best"]
    baseline = f"The most common class alone would give {best.accuracy.majority:.1%}."
    explanation = (
        "The intervals are of 95 %, among the plots. All sets are tested on the same trees, so a difference is "
        "known better than either accuracy."
    )
    recalls = [
        [one.name, *(number(columns[f"recall_{name}"][row], ".0%") for name in comparison.classes)]
        for row, one in enumerate(sets)
    ]
    return [
        verdict("The answer", paragraph(comparison.answer), paragraph(f'The best set is "{best.name}". {baseline}')),
        heading("Accuracy"),
        table(header, rows),
        paragraph(explanation),
        embedded("The accuracy of each set", (8.4, 1 + 0.32 * len(sets)), partial(_draw, comparison=comparison)),
        heading("Recall by class"),
        table(["Set", *comparison.classes], recalls),
        _subsampling_section(comparison),
        *map(warning, comparison.notes.warnings),
        folded("What was done", bullets(comparison.notes.facts)),
    ]


def _subsampling_section(comparison: Comparison) -> str:
    shares = list(comparison.best.by_training_share)
    if not shares:
        return ""
    rows = [[one.name, *(f"{one.by_training_share[share]:.1%}" for share in shares)] for one in comparison.sets]
    explanation = f"The accuracy by the share of the plots that train. The tables above are for {MAIN_SHARE:.0%}."
    return heading("Subsampling") + paragraph(explanation) + table(["Set", *(f"{share:.0%}" for share in shares)], rows)


def _draw(figure: Figure, comparison: Comparison) -> None:
    axes = figure.subplots()
    accuracy, low, high = 100 * np.array([one.accuracy.overall for one in comparison.sets]).T
    rows = np.arange(len(accuracy))
    axes.errorbar(accuracy, rows, xerr=[accuracy - low, high - accuracy], fmt="o", color=PALETTE[0], capsize=3)
    axes.axvline(100 * comparison.best.accuracy.majority, color="#777777", linestyle="--", linewidth=1)
    axes.set(yticks=rows, ylim=(len(rows) - 0.5, -0.5), xlabel="Accuracy (%); dashed, the most common class alone")
    axes.set_yticklabels([literal(one.name, 50) for one in comparison.sets])
    axes.grid(axis="x", color="#e5e5e5")
