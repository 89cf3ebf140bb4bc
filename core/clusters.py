"""Groups of things that are linked or lie close together, and the outline of such a group."""

from __future__ import annotations

import numpy as np
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import ConvexHull, QhullError, cKDTree

from .arrays import groups_of

PLOT_GAP = 25.0
"""Stems that lie further apart than this many metres are not in one plot."""
_CELL = 2.0
_BLOCK_GAP, _TREES_IN_A_BLOCK = 100.0, 600


def linked_groups(first: np.ndarray, second: np.ndarray, size: int) -> np.ndarray:
    """The group of each of so many things, numbered from 0. Each `first` is linked to its `second`."""
    links = coo_matrix((np.ones(len(first), bool), (first, second)), (size, size))
    return connected_components(links, directed=False)[1]


def find_plots(xy: np.ndarray) -> np.ndarray:
    """Numbers the clusters of trees that wide gaps part."""
    cells, cell = np.unique(np.floor(xy / _CELL), axis=0, return_inverse=True)
    near = cKDTree(cells).query_pairs(PLOT_GAP / _CELL, output_type="ndarray")
    return linked_groups(near[:, 0], near[:, 1], len(cells))[cell.ravel()]


def outline(xy: np.ndarray) -> tuple[np.ndarray, float]:
    """The closed ring around the stems and its area; no area if they stand in a line."""
    try:
        hull = ConvexHull(xy - xy[0])
    except QhullError:
        return xy[[0, 0]], 0.0
    return xy[np.r_[hull.vertices, hull.vertices[0]]], float(hull.volume)


def join_groups(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Of two ways to group the same rows. Groups that share a row become one, and -1 is for a row in none."""
    # The groups of the second way are numbered after those of the first.
    offset = first.max(initial=-1) + 1
    second = np.where(second >= 0, second + offset, -1)
    in_both = (first >= 0) & (second >= 0)
    joined = linked_groups(first[in_both], second[in_both], max(offset, second.max(initial=-1) + 1))
    either = np.maximum(first, second)
    return np.append(joined, -1)[either]


def groups_by_name(names: np.ndarray) -> np.ndarray:
    """A row without a name is a group of its own."""
    distinct, group = np.unique(names, return_inverse=True)
    return np.where(names == "", len(distinct) + np.arange(len(names)), group)


def groups_by_distance(xy: np.ndarray, distance: float) -> np.ndarray:
    close = cKDTree(xy).query_pairs(distance, output_type="ndarray")
    return linked_groups(close[:, 0], close[:, 1], len(xy))


def compact_blocks(xy: np.ndarray, count: int) -> np.ndarray:
    """Compact blocks of equally many trees. Trees in one place stay together."""
    along = xy[:, np.ptp(xy, axis=0).argmax()]
    first = along < np.quantile(along, count // 2 / count)
    block = np.zeros(len(xy), np.int64)
    if count > 1 and first.any():
        block[first] = compact_blocks(xy[first], count // 2)
        block[~first] = block[first].max() + 1 + compact_blocks(xy[~first], count - count // 2)
    return block


def survey_blocks(xy: np.ndarray) -> list[np.ndarray]:
    """The rows of each block of some hundred trees. No block spans a wide gap, and an unplaced tree is in none."""
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    if not len(placed):
        return []
    cells, cell = np.unique(np.floor((xy[placed] - xy[placed].min(axis=0)) / _BLOCK_GAP), axis=0, return_inverse=True)
    blocks = []
    for _, members in groups_of(groups_by_distance(cells, 1.5)[cell.ravel()]):
        rows = placed[members]
        block = compact_blocks(xy[rows], -(-len(rows) // _TREES_IN_A_BLOCK))
        blocks += [rows[part] for _, part in groups_of(block)]
    return blocks
