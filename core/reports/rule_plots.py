"""The three scatter plots of Hollaus et al. (2009), with the thresholds of the rules."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..maps.fuzzy_rules import RuledSpecies
from ..species.estimates import Species
from .classed_trees import ClassedTrees
from .colours import GREY
from .figures import embedded
from .page import heading, paragraph

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TREES = 3000


def rules_section(species: Species) -> str:
    """Empty unless the species are those of the rules."""
    if not isinstance(species, RuledSpecies):
        return ""
    shown = "estimate" if species.labels is None else "class in the field"
    explanation = f"Each dot is a tree, coloured by its {shown}. The lines are the thresholds."
    figure = embedded("The features of the rules", (9, 3.2), partial(_draw, species=species))
    return "\n".join([heading("The rules"), paragraph(explanation), figure])


def _draw(figure: Figure, species: RuledSpecies) -> None:
    rules = species.rules
    values = list(species.features.values())
    cross_section = ("Cross-section (m²)", values[0], rules.cross_section)
    d50 = ("d50", values[1], rules.d50)
    spread = ("Spread of echo width (ns)", values[2], (rules.width_deviation,))
    width = ("Mean echo width (ns)", species.features.get("ew_mean", np.nan * values[0]), ())
    colours = dict.fromkeys(species.classes, GREY) | dict(ClassedTrees(species).colours)
    labels = species.names if species.labels is None else species.labels
    is_drawn = np.arange(len(labels)) % (np.count_nonzero(labels != "") // _MOST_TREES + 1) == 0
    for axes, (x, y) in zip(figure.subplots(1, 3), ((width, cross_section), (d50, cross_section), (d50, spread))):
        for name, colour in colours.items():
            rows = is_drawn & (labels == name)
            axes.scatter(x[1][rows], y[1][rows], 9, colour, lw=0, label=name)
        # A threshold far outside the trees must not squeeze them.
        axes.set(xlabel=x[0], ylabel=y[0], xlim=axes.get_xlim(), ylim=axes.get_ylim())
        for draw_line, thresholds in ((axes.axvline, x[2]), (axes.axhline, y[2])):
            for threshold in thresholds:
                draw_line(threshold, color="#777777", linewidth=0.8)
    figure.axes[-1].legend()
