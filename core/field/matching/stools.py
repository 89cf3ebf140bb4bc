"""Rows that are one tree: the stems of a stool or fork, and a tree that was measured again."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import groups_of, run_starts
from ...clusters import find_plots, linked_groups
from ..field_data import Stems

_WIDEST_STOOL = 2.0
"""From its middle, in metres. Rows with one number that lie farther apart are trees whose numbers start again."""


def main_stems(stems: Stems, stool_distance: float) -> np.ndarray:
    """For each row, the one that stands for its tree: the largest, if possible live and with position and species."""
    placed = np.isfinite(stems.xy).all(axis=1)
    links = _close_pairs(stems, np.flatnonzero(placed), stool_distance)
    if stool_distance:
        links = np.concatenate([links, _numbered_pairs(stems, placed)])
    tree = linked_groups(links[:, 0], links[:, 1], len(placed))
    # Often only some stems have a height, and those need not be the tallest.
    lacks_height = np.bincount(tree, ~(stems.height > 0))[tree] > 0
    height = np.nan_to_num(stems.height)
    diameter = np.nan_to_num(stems.dbh)
    largest = np.where(lacks_height, diameter, height)
    order = np.lexsort((-diameter, -height, -largest, stems.species == "", stems.is_dead, ~placed, tree))
    return order[run_starts(tree[order])][tree]


def _close_pairs(stems: Stems, rows: np.ndarray, stool_distance: float) -> np.ndarray:
    """Stems of one species within the stool distance. Drawn crowns are one tree only if they share their centre."""
    reach = 0.005 + (0 if stems.crowns else stool_distance)
    pairs = rows[cKDTree(stems.xy[rows]).query_pairs(reach, output_type="ndarray")]
    first, second = pairs.T
    # A dead stem has lost its species to the class of dead trees.
    died = (stems.is_dead[first] != stems.is_dead[second]) & (stems.xy[first] == stems.xy[second]).all(axis=1)
    return pairs[(stems.species[first] == stems.species[second]) | died]


def _numbered_pairs(stems: Stems, placed: np.ndarray) -> np.ndarray:
    """Rows of a plot that have one tree's number, stand together, and name no two species."""
    pairs = [np.empty((0, 2), np.intp)]
    if not (stems.number != "").any() or stems.crowns or not placed.any():
        return pairs[0]
    if not stems.have_plots:
        # A row without a position belongs to the plot of the row above.
        above = np.maximum(np.cumsum(placed, dtype=np.int64) - 1, 0)
        plot = find_plots(stems.xy[placed])[above]
    else:
        plot = stems.plot + 1
    number = np.unique(stems.number, return_inverse=True)[1]
    for _, rows in groups_of(plot.astype(np.int64) * len(number) + number):
        if len(rows) < 2 or not stems.number[rows[0]] or not placed[rows].any():
            continue
        xy = stems.xy[rows[placed[rows]]]
        species = set(stems.species[rows[~stems.is_dead[rows]]].tolist()) - {""}
        if len(species) <= 1 and np.linalg.norm(xy - xy.mean(axis=0), axis=1).max() <= _WIDEST_STOOL:
            pairs.append(np.c_[rows[:-1], rows[1:]])
    return np.concatenate(pairs)
