"""Which stems were found, and which trees are false."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from ..crowns.trees import CANOPY_LAYERS
from ..field.matching.outcome import Matching
from .colours import PALETTE
from .figures import embedded, literal
from .page import number, section, subsection, table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_LISTED, _MOST_PLOTS_DRAWN = 300, 6


def matching_section(matching: Matching) -> str:
    stems = matching.stems
    counted = matching.findable
    true_trees = np.zeros(len(matching.layer), bool)
    true_trees[matching.stem_partner[matching.detected]] = True
    by_layer = [
        _rates(matching, name or "unknown", matching.stem_layer == name, matching.layer == name, true_trees)
        for name in (*CANOPY_LAYERS[::-1], "")
        if name or (counted & (matching.stem_layer == "")).any()
    ]
    by_layer.append(_rates(matching, "all", counted, np.ones(len(true_trees), bool), true_trees))
    beside = matching.nearest_species
    by_species = (
        _rates(matching, name or "none given", stems.species == name, beside == name, true_trees)
        for name in np.unique(stems.species[counted]).tolist()
    )
    header = ["Stems", "Found", "Detection rate", "False trees", "False-tree rate"]
    shifts = (
        [
            plot.name,
            f"{len(plot.rows):,}",
            *(["not clear"] * 2 if plot.shift is None else map("{:+.2f}".format, plot.shift)),
        ]
        for plot in matching.plots
    )
    left = np.flatnonzero(matching.stem_tree < 0)
    unmatched = (
        [
            str(stems.row[row]),
            stems.species[row],
            number(stems.height[row], ".1f"),
            matching.stem_layer[row],
            matching.stem_fault[row],
        ]
        for row in left[:_MOST_LISTED]
    )
    shown = min(len(matching.plots), _MOST_PLOTS_DRAWN)
    size = (7, 6.5) if shown == 1 else (9, 3.4 * -(-shown // 3) + 0.5)
    more = f" These are the first {_MOST_LISTED}." * (len(left) > _MOST_LISTED)
    return section(
        "Matching the field reference",
        matching.notes,
        embedded("Stems and trees of the largest plots", size, partial(_draw_plots, matching=matching)),
        subsection(
            "Detection",
            "A false tree stands within a plot's outer stems and matches none; in a plot where only some trees were "
            "measured, it may be real. It counts for the species of the nearest stem.",
            table(["Canopy layer", *header], by_layer),
            table(["Species", *header], by_species),
        ),
        _heights_subsection(matching),
        subsection(
            "Shifts",
            "What was added to each plot's positions. A plot whose best position is not clear stays where it is.",
            table(["Plot", "Stems", "East (m)", "North (m)"], shifts),
        ),
        subsection(
            "Unmatched stems",
            f"{len(left):,} rows of the reference label no tree.{more}",
            table(["Row", "Species", "Height (m)", "Layer", "Reason"], unmatched) if len(left) else "",
        ),
    )


def _heights_subsection(matching: Matching) -> str:
    """Empty unless the reference has heights."""
    field, lidar = matching.height_pairs
    if len(field) < 2:
        return ""

    def draw(figure: Figure) -> None:
        axes, end = figure.subplots(), 1.05 * max(field.max(), lidar.max())
        axes.plot([0, end], [0, end], color="#999999", linewidth=1)
        axes.plot(field, lidar, ".", color=PALETTE[0], alpha=0.3 if len(field) > 300 else 0.9)
        axes.set(xlabel="Field height (m)", ylabel="LiDAR height (m)", xlim=(0, end), ylim=(0, end), aspect=1)

    explanation = f"{matching.height_summary} Pairs are chosen by their heights too, so the scatter is a little low."
    return subsection("Heights", explanation, embedded("LiDAR heights against field heights", (4, 3.8), draw))


def _rates(matching: Matching, name: str, stems: np.ndarray, trees: np.ndarray, true_trees: np.ndarray) -> list[str]:
    count, found = np.sum(stems & matching.findable), np.sum(stems & matching.found)
    false, mapped = np.sum(trees & matching.is_false), np.sum(trees & (matching.is_false | true_trees))
    shares = [number(part / whole if whole else np.nan, ".0%") for part, whole in ((found, count), (false, mapped))]
    return [name, f"{count:,}", f"{found:,}", shares[0], f"{false:,}", shares[1]]


def _draw_plots(figure: Figure, matching: Matching) -> None:
    plots = sorted(matching.plots, key=lambda plot: -len(plot.rows))[:_MOST_PLOTS_DRAWN]
    for place, plot in enumerate(plots, 1):
        axes, stems = figure.add_subplot(-(-len(plots) // 3), min(len(plots), 3), place), matching.stem_xy[plot.rows]
        low, high, found = stems.min(axis=0) - 4, stems.max(axis=0) + 4, matching.detected[plot.rows]
        tops = matching.trees.top - low
        partners = tops[matching.stem_partner[plot.rows[found]]]
        for ends in zip(stems[found] - low, partners):
            axes.plot(*np.transpose(ends), color=PALETTE[0], linewidth=0.8)
        false = matching.is_false & ((tops >= 0) & (tops <= high - low)).all(axis=1)
        axes.plot(*(stems[found] - low).T, ".", color=PALETTE[0], label="Found stem")
        axes.plot(*partners.T, "^", color=PALETTE[0], fillstyle="none", markersize=5, label="Its tree")
        axes.plot(*(stems[~found] - low).T, "x", color=PALETTE[5], markersize=4, label="Missed stem")
        axes.plot(*tops[false].T, "^", color=PALETTE[1], markersize=5, label="False tree")
        axes.set(xlim=(0, high[0] - low[0]), ylim=(0, high[1] - low[1]), aspect=1, xlabel=f"{literal(plot.name)} (m)")
    figure.axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncol=4 if len(plots) == 1 else 2, frameon=False)
