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
# A crown that has less than this share of its cells in one piece around its top is drawn as a hull.
_LEAST_IN_ONE_PIECE = 0.2
_ROUNDINGS = 4
# A corner lies between the centres of two cells, at one of this many steps. Neighbours then share it exactly.
_STEPS = 32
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
            rows = slice(first, int(np.searchsorted(self.tree, last, side="right")))
            first = rows.stop
            yield taken(self.xy, rows), np.flatnonzero(run_starts(taken(self.tree, rows)))


def outline_crowns(grid: Grid, visible: np.ndarray, tree: np.ndarray, xy: np.ndarray, top: np.ndarray) -> Outlines:
    """Trees count from 1; `visible` is the tree seen from above in each cell, and is 0 along the grid's edge.

    `tree` and `xy` are of the points, and `top` has rows of each tree's x, y and height. Visible crowns follow their
    cells, so they do not overlap. Hidden ones get the hull of their points.
    """
    size, visible = len(top), visible.copy()
    borders = _borders_of(visible)
    if _open_rings_around_taller_trees(visible, borders, top[:, 2]):
        borders = _borders_of(visible)
    traced, cells = _trace(grid, borders, top[:, :2])
    needs_hull = cells < _LEAST_IN_ONE_PIECE * np.maximum(np.bincount(visible.ravel(), minlength=size), 1)
    needs_hull[0] = False
    kept, rows = ~needs_hull[traced.tree], np.flatnonzero(needs_hull[tree])
    hulls = _hulls(tree[rows], xy[rows], grid.cell / 2)
    owner = np.r_[traced.tree[kept], hulls.tree]
    order = np.argsort(owner, kind="stable")
    return Outlines(owner[order], np.r_[traced.xy[kept], hulls.xy][order])


def ring_areas(outlines: Outlines, size: int) -> np.ndarray:
    starts = run_starts(outlines.tree)
    following = np.arange(1, len(starts) + 1)
    following[np.roll(starts, -1)] = np.flatnonzero(starts)
    x, y = outlines.xy.T
    return np.bincount(outlines.tree, (x - x[following]) * (y + y[following]), size) / 2


@dataclass(frozen=True)
class _Borders:
    """An edge is a `cell` and a `heading`, with the cell on its left and the cell `across` of another tree or none.

    Edges follow each other in rings. `cells` are those within each ring, and negative for a hole.
    """

    cell: np.ndarray
    heading: np.ndarray
    across: np.ndarray
    owner: np.ndarray
    following: np.ndarray
    ring: np.ndarray
    cells: np.ndarray


def _borders_of(visible: np.ndarray) -> _Borders:
    """All rings are followed at once. Cells that meet only at a corner are apart, so that no two rings cross."""
    label, width = visible.ravel(), visible.shape[1]
    step = _HEADINGS @ [1, width]
    is_edge = np.column_stack([(label > 0) & (label != np.roll(label, -step[heading - 1])) for heading in range(4)])
    edge = np.flatnonzero(is_edge)
    cell, heading = np.divmod(edge, 4)
    owner, ahead = label[cell], cell + step[heading]
    diagonal = ahead + step[heading - 1]
    goes_on = label[ahead] == owner
    turns_right = goes_on & (label[diagonal] == owner)
    turn = np.where(turns_right, -1, np.where(goes_on, 0, 1))
    next_cell = np.where(turns_right, diagonal, np.where(goes_on, ahead, cell))
    following = np.searchsorted(edge, next_cell * 4 + (heading + turn) % 4)
    count = len(edge)
    links = sparse.csr_matrix((np.ones(count, bool), following, np.arange(count + 1)), (count, count))
    rings, ring = connected_components(links, directed=False)
    column = cell % width
    cells = np.bincount(ring, (heading == 1) * (column + 1) - (heading == 3) * column, rings)
    return _Borders(cell, heading, cell + step[heading - 1], owner, following, ring, cells)


def _open_rings_around_taller_trees(visible: np.ndarray, borders: _Borders, height: np.ndarray) -> bool:
    """An outline has no holes, so it would cover such a tree. Cuts a slit to the south, and tells if any was needed."""
    label, width = visible.ravel(), visible.shape[1]
    neighbour = label[borders.across]
    encloses = (borders.cells[borders.ring] < 0) & (neighbour > 0) & (height[neighbour] >= height[borders.owner])
    holes = np.unique(borders.ring[encloses])
    for hole in holes:
        cell = borders.cell[borders.ring == hole].min()
        tree = label[cell]
        while tree and label[cell] == tree:
            label[cell] = 0
            cell -= width
    return bool(len(holes))


def _trace(grid: Grid, borders: _Borders, top_xy: np.ndarray) -> tuple[Outlines, np.ndarray]:
    """Each tree's outer ring around its top, and the cells in it."""
    ring, owner, following = borders.ring, borders.owner, borders.following
    x, y = _rounded_corners(borders, grid.shape[1])
    x, y = (x + (grid.first_column + 0.5)) * grid.cell, (y + (grid.first_row + 0.5)) * grid.cell
    east, north = x - top_xy[owner, 0], y - top_xy[owner, 1]
    passes = (north > 0) != (north[following] > 0)
    passes &= (east * north[following] > east[following] * north) == (north[following] > north)
    around_top = np.bincount(ring, passes, len(borders.cells)) % 2 == 1
    ring_owner = np.zeros(len(borders.cells), np.int64)
    ring_owner[ring] = owner
    cells = np.r_[np.maximum(borders.cells, 0) * around_top, 0]
    chosen = highest_in_groups(ring_owner, cells[:-1], len(top_xy))
    corners = np.flatnonzero((ring == chosen[owner]) & (cells[ring] > 0))
    corners = corners[np.lexsort((-_steps_to_ring_end(following, ring)[corners], owner[corners]))]
    return Outlines(owner[corners], np.c_[x[corners], y[corners]]), cells[chosen]


def _rounded_corners(borders: _Borders, width: int) -> tuple[np.ndarray, np.ndarray]:
    """One for each edge, in cells. It may only slide between the two cells' centres, so no ring can cross another."""
    row, column = np.divmod(borders.cell, width)
    right, up = _HEADINGS[borders.heading - 1].T
    following, share = borders.following, np.full(len(row), 0.5)
    previous = np.empty_like(following)
    previous[following] = np.arange(len(following))
    for _ in range(_ROUNDINGS):
        x, y = column + share * right, row + share * up
        pull = (x[previous] + x[following] - 2 * x) * right + (y[previous] + y[following] - 2 * y) * up
        # A crown of a few cells would otherwise shrink to nothing.
        share = np.clip(share + pull / 3, 0.2, 0.9)
    edge = borders.cell * 4 + borders.heading
    wanted = borders.across * 4 + (borders.heading + 2) % 4
    opposite = np.minimum(np.searchsorted(edge, wanted), len(edge) - 1)
    lead = np.where(edge[opposite] == wanted, (share - share[opposite]) / 2, share - 0.5)
    share = 0.5 + np.rint(lead * _STEPS) / _STEPS
    return column + share * right, row + share * up


def _steps_to_ring_end(following: np.ndarray, ring: np.ndarray) -> np.ndarray:
    ends = np.unique(ring, return_index=True)[1]
    following, steps = following.copy(), np.ones(len(ring), np.int32)
    following[ends], steps[ends] = ends, 0
    while steps[following].any():
        steps += steps[following]
        following = following[following]
    return steps


def _hulls(tree: np.ndarray, xy: np.ndarray, margin: float) -> Outlines:
    """The smallest polygon with sides in fixed directions that keeps this margin around each tree's points."""
    order = np.argsort(tree, kind="stable")
    starts = np.flatnonzero(run_starts(tree[order]))
    if not len(starts):
        return Outlines(tree, xy)
    angle = np.arange(_HULL_SIDES) * 2 * np.pi / _HULL_SIDES
    reach = (
        np.column_stack([np.maximum.reduceat(xy[order] @ [np.cos(side), np.sin(side)], starts) for side in angle])
        + margin
    )
    next_reach, next_angle, sine = np.roll(reach, -1, axis=1), np.roll(angle, -1), np.sin(angle[1])
    x = (reach * np.sin(next_angle) - next_reach * np.sin(angle)) / sine
    y = (next_reach * np.cos(angle) - reach * np.cos(next_angle)) / sine
    return Outlines(np.repeat(tree[order[starts]], _HULL_SIDES), np.c_[x.ravel(), y.ravel()])
