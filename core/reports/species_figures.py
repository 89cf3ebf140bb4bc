"""Shares, heights and covariates of the species."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from .classed_trees import ClassedTrees
from .colours import GREY
from .figures import literal

if TYPE_CHECKING:
    from matplotlib.figure import Figure

PANELS_IN_A_ROW = 3

_MOST_COVARIATES = 4
_HEIGHT_CLASS = 2.0
# The palest species would fade into the page.
_OUTLINE = "#555555"


def draw_shares(figure: Figure, trees: ClassedTrees) -> None:
    from matplotlib.patches import Patch

    axes, shade = figure.subplots(), trees.shade
    shares, doubtful = 100 * np.bincount(shade) / len(shade), 100 * np.bincount(shade, trees.doubtful) / len(shade)
    names, colours = (
        [*own, rest][: len(shares)] for own, rest in ((trees.colours, "other or none"), (trees.colours.values(), GREY))
    )
    rows = np.arange(len(shares))
    axes.barh(rows, shares, 0.7, color=colours, edgecolor=_OUTLINE, linewidth=0.5)
    axes.barh(rows, doubtful, 0.7, shares - doubtful, fill=False, hatch="////", linewidth=0)
    axes.set(xlabel="Share of the trees (%)", yticks=rows, ylim=(len(rows) - 0.5, -0.5), xlim=(0, 1.05 * shares.max()))
    axes.set_yticklabels(map(literal, names))
    mark = Patch(fill=False, hatch="////", label="doubtful")
    axes.legend(handles=[mark], loc="upper left", bbox_to_anchor=(1, 1), frameon=False)


def draw_heights(figure: Figure, trees: ClassedTrees, height: np.ndarray) -> None:
    from matplotlib.ticker import MaxNLocator

    edges, shade = _HEIGHT_CLASS * np.arange(height.max() // _HEIGHT_CLASS + 2), trees.shade
    count, columns = len(trees.colours), min(len(trees.colours), PANELS_IN_A_ROW)
    for place, (name, colour) in enumerate(trees.colours.items()):
        axes = figure.add_subplot(-(-count // columns), columns, place + 1)
        counts = np.histogram(height[shade == place], edges)[0]
        axes.bar(edges[:-1], counts, _HEIGHT_CLASS, align="edge", color=colour, edgecolor=_OUTLINE, linewidth=0.5)
        axes.set(xlim=(0, edges[-1]), xlabel="Height (m)" * (place >= count - columns))
        axes.set_ylabel("Trees" * (place % columns == 0))
        axes.set_title(literal(name), fontsize="medium")
        axes.yaxis.set_major_locator(MaxNLocator(4, integer=True))


def draw_clusters(figure: Figure, trees: ClassedTrees, covariates: Mapping[str, np.ndarray]) -> None:
    shown, shade = list(covariates.items())[:_MOST_COVARIATES], trees.shade
    colours = {**trees.colours, **({"other or none": GREY} if shade.max() == len(trees.colours) else {})}
    for axes, (covariate, values) in zip(figure.subplots(1, len(shown), squeeze=False)[0], shown):
        known = np.isfinite(values)
        groups = [values[known & (shade == place)] for place in range(len(colours))]
        limits = tuple(np.quantile(values[known], [0.01, 0.99]))
        axes.hist(
            groups, 25, range=limits, stacked=True, color=list(colours.values()), label=list(map(literal, colours))
        )
        axes.set_xlabel(literal(covariate, 40))
    figure.axes[0].set_ylabel("Trees")
    figure.axes[-1].legend()
