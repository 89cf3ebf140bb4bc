"""Which plot a mapped tree counts in: the smallest that holds it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..arrays import group_argmax
from ..geometry import Rings, points_in_polygons, polygon_area
from ..notes import Notes


@dataclass(frozen=True)
class TreesInPlots:
    """For each tree its `plot`, or -1. Each plot has `kept` a share of its trees, and lost the rest to smaller ones."""

    plot: np.ndarray
    kept: np.ndarray


def trees_in_plots(outlines: Sequence[Rings], xy: np.ndarray, notes: Notes) -> TreesInPlots:
    """A tree that counted twice would be learned from twice, and could test itself. `xy` may be NaN."""
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    holder, tree = points_in_polygons(outlines, xy[placed, 0], xy[placed, 1], notes.check)
    areas = np.array([polygon_area(rings) for rings in outlines])
    smallest = group_argmax(tree, -areas[holder])
    plot = np.full(len(xy), -1, np.int64)
    plot[placed[tree[smallest]]] = holder[smallest]
    if len(smallest) < len(tree):
        repeats = len(tree) - len(smallest)
        seen = f"The plots or stands overlap, so {repeats:,} trees count in only one of them, the smallest."
        notes.warn(seen, code="plots_overlap")
    held = np.bincount(holder, minlength=len(outlines))
    lost = held - np.bincount(holder[smallest], minlength=len(outlines))
    return TreesInPlots(plot, 1 - lost / np.maximum(held, 1))
