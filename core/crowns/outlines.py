"""Crown polygons. Every one is a single valid ring that holds its tree's top."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..arrays import run_starts, taken
from ..terrain.grid import Grid, highest_in_groups

_HULL_SIDES = 16
_CORNERS_AT_ONCE = 200_000
# A crown that shows less than this share of its cells in one piece is drawn as a hull.
_LEAST_VISIBLE = 0.6
_HEADINGS = np.array([[1, 0], [0, 1], [-1, 0], [0, -1]])


@dataclass(frozen=True)
class Outlines:
    """Corners counter-clockwise, tree after tree; a ring's first corner is not repeated."""

    tree: np.ndarray
    xy: np.ndarray

    def in_blocks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The corners of some whole rings at a time, and where each ring starts among them."""
        first = 0
        while first < len(self.tree):
            last = self.tree[min(first + _CORNERS_AT_ONCE, len(self.tree)) - 1]
            rows = slice(first, first := int(np.searchsorted(self.tree, last, side="right")))
            yield taken(self.xy, rows), np.flatnonzero(run_starts(taken(self.tree, rows)))


def outline_crowns(
    grid: Grid, visible: np.ndarray, tree: np.ndarray, cell_of: np.ndarray, top_cell: np.ndarray
) -> Outlines:
    """Trees count from 1; `visible` is the tree seen from above in each cell, and is 0 along the grid's edge.

    Visible crowns follow their cells, so neighbours do not overlap. Hidden ones get the hull of their points' cells.
    """
    size = len(top_cell)
    traced, area = _trace(grid, visible, top_cell)
    hidden = np.flatnonzero((tree > 0) & (visible.ravel()[cell_of] != tree))
    hidden_cells = np.unique(tree[hidden].astype(np.int64) * grid.size + cell_of[hidden]) // grid.size
    cells = np.bincount(visible.ravel(), minlength=size) + np.bincount(hidden_cells, minlength=size)
    needs_hull = area < _LEAST_VISIBLE * np.maximum(cells, 1)
    needs_hull[0] = False
    kept, rows = ~needs_hull[traced.tree], np.flatnonzero(needs_hull[tree])
    hulls = _hulls(tree[rows], np.column_stack(grid.centres(cell_of[rows])), grid.cell)
    owner = np.r_[traced.tree[kept], hulls.tree]
    order = np.argsort(owner, kind="stable")
    return Outlines(owner[order], np.r_[traced.xy[kept], hulls.xy][order])


def ring_areas(outlines: Outlines, size: int) -> np.ndarray:
    starts = run_starts(outlines.tree)
    following = np.arange(1, len(starts) + 1)
    following[np.roll(starts, -1)] = np.flatnonzero(starts)
    x, y = outlines.xy.T
    return np.bincount(outlines.tree, (x - x[following]) * (y + y[following]), size) / 2


def _trace(grid: Grid, visible: np.ndarray, top_cell: np.ndarray) -> tuple[Outlines, np.ndarray]:
    """Each tree's outer ring around its top, and the cells in it. All rings are followed at once."""
    label, width = visible.ravel(), grid.shape[1]
    step = _HEADINGS @ [1, width]
    # An edge is a cell and a heading, with the cell on its left and another tree or none on its right.
    is_edge = np.column_stack([(label > 0) & (label != np.roll(label, -step[heading - 1])) for heading in range(4)])
    edge = np.flatnonzero(is_edge)
    cell, heading = np.divmod(edge, 4)
    owner, ahead = label[cell], cell + step[heading]
    diagonal = ahead + step[heading - 1]
    turns_right, goes_on = label[diagonal] == owner, label[ahead] == owner
    turn = np.where(turns_right, -1, np.where(goes_on, 0, 1))
    following = np.searchsorted(
        edge, np.where(turns_right, diagonal, np.where(goes_on, ahead, cell)) * 4 + (heading + turn) % 4
    )
    count = len(edge)
    rings, ring = connected_components(
        sparse.csr_matrix((np.ones(count, bool), following, np.arange(count + 1)), (count, count)), directed=False
    )

    row, column = np.divmod(cell, width)
    cells = np.bincount(ring, (heading == 1) * (column + 1) - (heading == 3) * column, rings)
    top_row, top_column = np.divmod(top_cell[owner], width)
    east_of_top = (row == top_row) & (
        ((heading == 1) & (column >= top_column)) | ((heading == 3) & (column > top_column))
    )
    around_top = np.bincount(ring, east_of_top, rings) % 2 == 1
    ring_owner = np.zeros(rings, np.int64)
    ring_owner[ring] = owner
    area = np.r_[cells * around_top, 0]
    chosen = highest_in_groups(ring_owner, area[:-1], len(top_cell))

    # Joining the middles of the edges cuts the staircase's corners, and no ring can then touch itself.
    bend = np.empty_like(turn)
    bend[following] = turn[following] + turn
    is_top = cell == top_cell[owner]
    is_corner = ((bend != 0) | is_top) & (ring == chosen[owner]) & (area[ring] > 0)
    corners = np.flatnonzero(is_corner)
    corners = corners[np.lexsort((-_steps_to_ring_end(following, ring)[corners], owner[corners]))]
    xy = np.column_stack(grid.centres(cell[corners])) + 0.5 * grid.cell * _HEADINGS[heading[corners] - 1]
    # The top's own cell keeps its corners, since the top may lie in one.
    uncut = np.flatnonzero(is_top[corners] & (turn[corners] == 1))
    xy = np.insert(xy, uncut + 1, xy[uncut] + 0.5 * grid.cell * _HEADINGS[heading[corners[uncut]]], axis=0)
    return Outlines(np.insert(owner[corners], uncut + 1, owner[corners[uncut]]), xy), area[chosen]


def _steps_to_ring_end(following: np.ndarray, ring: np.ndarray) -> np.ndarray:
    ends = np.unique(ring, return_index=True)[1]
    following, steps = following.copy(), np.ones(len(ring), np.int32)
    following[ends], steps[ends] = ends, 0
    while (further := steps[following]).any():
        steps += further
        following = following[following]
    return steps


def _hulls(tree: np.ndarray, xy: np.ndarray, cell: float) -> Outlines:
    """The smallest polygon with sides in fixed directions around each tree's cells."""
    order = np.argsort(tree, kind="stable")
    starts = np.flatnonzero(run_starts(tree[order]))
    if not len(starts):
        return Outlines(tree, xy)
    angle = np.arange(_HULL_SIDES) * 2 * np.pi / _HULL_SIDES
    reach = (
        np.column_stack([np.maximum.reduceat(xy[order] @ [np.cos(side), np.sin(side)], starts) for side in angle])
        + 0.71 * cell
    )
    next_reach, next_angle, sine = np.roll(reach, -1, axis=1), np.roll(angle, -1), np.sin(angle[1])
    x = (reach * np.sin(next_angle) - next_reach * np.sin(angle)) / sine
    y = (next_reach * np.cos(angle) - reach * np.cos(next_angle)) / sine
    return Outlines(np.repeat(tree[order[starts]], _HULL_SIDES), np.c_[x.ravel(), y.ravel()])
