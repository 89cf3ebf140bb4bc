"""Which crown shows in each cell when the forest is seen from above."""

from __future__ import annotations

import numpy as np

from ..arrays import group_mean
from ..terrain.grid import spread
from .canopy import Canopy

LOWEST_SHARE = 0.4
"""Of a tree's height. Its outline leaves out what lies lower, which is as often undergrowth as its own branches."""

_LEAST_SHOWN = 0.5


def visible_crowns(
    canopy: Canopy, tree: np.ndarray, top: np.ndarray, tree_height: np.ndarray, is_beyond: np.ndarray, min_height: float
) -> np.ndarray:
    """Each cell's tree, with smooth borders; 0 for gaps, for cells `is_beyond` a crown's rim, and along the edge.

    A tree that shows has the cell of its `top`, and the four cells next to that.
    """
    seen = tree[canopy.nearest]
    # A filled pit holds only points of the ground or of a lower tree, and belongs to the crown around it.
    known = (seen > 0) & ~canopy.filled
    for _ in range(2):
        seen = np.where(known, seen, spread(seen * known, np.ones((3, 3), bool)))
        known = seen > 0
    seen[(canopy.height < min_height) | ~canopy.covered] = 0
    top_cell = canopy.cell_of[top]
    shows = _shows(seen.ravel(), tree, canopy.cell_of, top_cell)
    seen[is_beyond | (canopy.height < LOWEST_SHARE * tree_height[seen]) | ~shows[seen]] = 0
    _smooth(seen)
    # A lower tree whose top has come into the open gets the free cells that hold its points.
    is_uncovered = ~shows & (seen.ravel()[top_cell] == 0)
    is_uncovered[0] = False
    lower = np.zeros_like(seen)
    lower.ravel()[canopy.cell_of[is_uncovered[tree]]] = tree[is_uncovered[tree]]
    seen = np.where(seen > 0, seen, spread(lower, np.ones((3, 3), bool)))
    seen[[0, -1]] = seen[:, [0, -1]] = 0
    _smooth(seen)
    shows |= is_uncovered
    _join_tops_to_crowns(seen, np.flatnonzero(shows & (seen.ravel()[top_cell] != np.arange(len(top)))), top_cell)
    # The tallest come last, and so win a cell that two tops want.
    shown = np.flatnonzero(shows)
    shown = shown[np.argsort(tree_height[shown], kind="stable")]
    width = seen.shape[1]
    seen.ravel()[top_cell[shown, None] + [1, -1, width, -width]] = shown[:, None]
    seen.ravel()[top_cell[shown]] = shown
    return seen


def _shows(seen: np.ndarray, tree: np.ndarray, cell_of: np.ndarray, top_cell: np.ndarray) -> np.ndarray:
    """For each tree, whether its top or most of its points lie under no other."""
    size = len(top_cell)
    in_the_open = np.bincount(tree, seen[cell_of] == tree, size) >= _LEAST_SHOWN * np.bincount(tree, minlength=size)
    shows = in_the_open | (seen[top_cell] == np.arange(size))
    shows[0] = False
    return shows


def _join_tops_to_crowns(seen: np.ndarray, trees: np.ndarray, top_cell: np.ndarray) -> None:
    """A top can lie beyond its crown's rim. It gets the free cells on the way to the crown's middle."""
    label, width = seen.ravel(), seen.shape[1]
    cells = np.flatnonzero(np.isin(label, trees))
    trees, owner = np.unique(label[cells], return_inverse=True)
    share = np.linspace(0, 1, 40)[:, None]
    row, column = (
        np.rint(start + share * (group_mean(owner, places, len(trees)) - start)).astype(np.int64)
        for start, places in zip(np.divmod(top_cell[trees], width), np.divmod(cells, width))
    )
    # The second cell of each step keeps the way in one piece where it runs diagonally.
    for way in (row * width + column, row[1:] * width + column[:-1]):
        label[way] = np.where(label[way] == 0, trees, label[way])


def _smooth(seen: np.ndarray) -> None:
    """A cell at a border goes to the tree, or the gap, that most of the nine cells around it have."""
    label, width = seen.ravel(), seen.shape[1]
    unlike = np.zeros(seen.shape, np.int8)
    inner, rows = seen[1:-1, 1:-1], len(seen)
    for down, right in np.ndindex(3, 3):
        unlike[1:-1, 1:-1] += inner != seen[down : rows - 2 + down, right : width - 2 + right]
    cells = np.flatnonzero(unlike > 4)
    around = label[cells + np.array([0, 1, -1, width, -width, width + 1, width - 1, 1 - width, -1 - width])[:, None]]
    votes = np.array([(around == candidate).sum(axis=0) for candidate in around[:5]])
    label[cells] = around[votes.argmax(axis=0), np.arange(len(cells))]
