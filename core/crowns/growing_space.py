"""The canopy over each tree's growing space, which is the surveyed ground that lies nearer to it than to any other."""

from __future__ import annotations

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import ratio
from ..terrain.grid import Raster, grid_around
from .canopy import TreePoints
from .field_names import SPACE_FIELDS
from .tree_table import TreeTable

# In metres. Cells are so coarse that a sparse cloud fills them, and the reach lies within a tile's buffer.
_CELL, _REACH = 1.5, 10.0
_LOWEST_VEGETATION, _LOWEST_CANOPY = 2.0, 5.0
_NEIGHBOURS, _TREES_TO_JUDGE, _LEAST_FILLED = 5, 5000, 0.58


def measure_growing_space(points: TreePoints, canopy_height: Raster, tops: np.ndarray) -> np.ndarray:
    """A row for each of the `tops`, which are rows of the points, and a column for each of `SPACE_FIELDS`."""
    count = len(tops)
    if not count:
        return np.empty((0, len(SPACE_FIELDS)))
    grid = grid_around(points.x, points.y, _CELL)
    cell_of_point = grid.index(points.x, points.y)
    index = cKDTree(np.c_[points.x[tops], points.y[tops]])
    # A cell beyond the reach of all trees gets the number after the last one.
    tree_of_cell = index.query(np.column_stack(grid.centres()), distance_upper_bound=_REACH)[1]
    tree_of_point = tree_of_cell[cell_of_point]

    def sums(tree: np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        return np.bincount(tree, values, count + 1)[:count]

    highest = grid.highest(cell_of_point, points.height).ravel()
    tree_of_hit_cell = tree_of_cell[highest >= 0]
    canopy = np.maximum(points.height[highest[highest >= 0]], 0).astype(float)
    cells = sums(tree_of_hit_cell)
    mean_canopy = ratio(sums(tree_of_hit_cell, canopy), cells)
    variance = ratio(sums(tree_of_hit_cell, canopy**2), cells) - mean_canopy**2

    tree_height = points.height[tops]
    echoes = sums(tree_of_point)
    is_vegetation = points.height > _LOWEST_VEGETATION
    vegetation = sums(tree_of_point[is_vegetation])
    is_upper = points.height > np.append(tree_height, 0)[tree_of_point] / 2
    measures = np.c_[
        mean_canopy,
        np.sqrt(np.maximum(variance, 0)),
        ratio(sums(tree_of_hit_cell, canopy > _LOWEST_CANOPY), cells),
        ratio(vegetation, echoes),
        ratio(sums(tree_of_point[is_vegetation], points.height[is_vegetation]), vegetation),
        ratio(sums(tree_of_point[is_upper]), echoes),
    ]
    # The canopy model has finer cells, and so shows better where the survey ends.
    x, y = canopy_height.grid.centres(np.flatnonzero(np.isfinite(canopy_height.values)))
    on_grid = (x >= points.x.min()) & (x <= points.x.max()) & (y >= points.y.min()) & (y <= points.y.max())
    area = sums(tree_of_cell[grid.index(x[on_grid], y[on_grid])]) * canopy_height.grid.cell**2
    # A tree that is nearest to no cell has no growing space.
    return np.c_[area, np.nan_to_num(measures)]


def space_columns(measures: np.ndarray) -> dict[str, np.ndarray]:
    """Rounded as a layer holds them."""
    return dict(zip(SPACE_FIELDS, measures.round(2).T))


def is_thinned_out(trees: TreeTable) -> bool:
    """Whether trees are missing between those of the table, as after a selection, and not just beyond them."""
    if trees.growing_space is None:
        return False
    rows = np.flatnonzero(trees.is_placed & np.isfinite(trees.growing_space[:, 0]))
    if len(rows) <= _NEIGHBOURS:
        return False
    sample = trees.top[rows[:: len(rows) // _TREES_TO_JUDGE + 1]]
    distance, near = cKDTree(trees.top[rows]).query(sample, _NEIGHBOURS + 1)
    # In a whole map, the growing spaces of the nearest trees fill 65 to 80 % of the circle out to the next one.
    filled = trees.growing_space[rows, 0][near[:, :-1]].sum(axis=1) / (np.pi * distance[:, -1] ** 2 + 1e-9)
    return bool(np.median(filled) < _LEAST_FILLED)
