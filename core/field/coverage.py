"""How much of a stand the survey covers: by the cover that the map carries, or else as far as its trees show."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..crowns.survey_cover import CELL, SurveyCover, cover_of
from ..crowns.tree_table import TreeTable
from ..geometry import Rings, points_in_polygons, polygon_area
from ..terrain.grid import Grid, Raster

# No tree this near, or three usual spacings in open woodland, means that there may be no survey.
_LEAST_REACH, _SPACINGS = 10.0, 3.0
# A void that trees enclose is a glade or a felling, up to this many m². A larger one may be a missing tile.
_LARGEST_GLADE, _SURROUNDINGS = 40_000.0, 200.0
_CELLS_IN_A_STAND, _MOST_CELLS_ACROSS, _CELLS_IN_REACH = 1000, 1500, 4
# The cover's cells place the survey's edge only to within so many metres, which is much of a small plot.
_UNSURE_EDGE, _MOST_UNSURE = 0.8, 0.16
_CELLS_TO_MEASURE = 50_000
_TREES_FOR_SPACING, _GUESSED_AT_ONCE = 5000, 512.0


def covered_shares(stands: Sequence[Rings], trees: TreeTable, check: Callable[[], None]) -> np.ndarray:
    """From 0 to 1, and NaN for a stand without area."""
    areas = np.array([polygon_area(rings) for rings in stands])
    if not trees.cover:
        return _guessed_shares(stands, areas, trees.top[trees.is_placed], check)
    shares = np.full(len(stands), np.nan)
    for number in np.flatnonzero(areas > 0):
        shares[number] = trees.cover.holds(_places_in(stands[number], areas[number] / _CELLS_TO_MEASURE, check)).mean()
        length = sum(np.linalg.norm(np.diff(ring, axis=0), axis=1).sum() for ring in stands[number])
        if 1 - shares[number] <= min(_UNSURE_EDGE * length / areas[number], _MOST_UNSURE):
            shares[number] = 1
    return shares


def guess_cover(trees: TreeTable, check: Callable[[], None]) -> SurveyCover:
    """For a map that carries none."""
    xy = trees.top[trees.is_placed]
    if not len(xy):
        return SurveyCover({}, {})
    tops = cKDTree(xy)
    spacing, reach = _spacing_and_reach(tops)
    margins = np.array([(east, north) for east in (-reach, 0, reach) for north in (-reach, 0, reach)])
    near_trees = np.unique(np.floor(xy / reach), axis=0)[:, None] * reach + margins
    squares = np.unique(np.floor(near_trees.reshape(-1, 2) / _GUESSED_AT_ONCE), axis=0).astype(np.int64)
    across = round(_GUESSED_AT_ONCE / CELL)

    def rasters() -> Iterator[Raster]:
        for column, row in (squares * across).tolist():
            check()
            grid = Grid(CELL, column, row, (across, across))
            is_beyond = _is_beyond(np.column_stack(grid.centres()), tops, reach, spacing)
            yield Raster(grid, np.where(is_beyond, np.nan, 0).reshape(grid.shape))

    return cover_of(rasters(), xy, None)


def _spacing_and_reach(tops: cKDTree) -> tuple[float, float]:
    gaps = tops.query(tops.data[:: tops.n // _TREES_FOR_SPACING + 1], 4)[0][:, 1:]
    spacing = float(np.median(gaps[np.isfinite(gaps)])) if tops.n > 1 else 0.0
    return spacing, max(_LEAST_REACH, _SPACINGS * spacing)


def _guessed_shares(
    stands: Sequence[Rings], areas: np.ndarray, xy: np.ndarray, check: Callable[[], None]
) -> np.ndarray:
    """Open land that reaches out of the forest counts as not covered."""
    shares = np.where(areas > 0, 0.0, np.nan)
    if not len(xy):
        return shares
    tops = cKDTree(xy)
    spacing, reach = _spacing_and_reach(tops)
    for number in np.flatnonzero(areas > 0):
        check()
        places = _places_in(stands[number], areas[number] / _CELLS_IN_A_STAND, check)
        distance = tops.query(places, distance_upper_bound=2 * _SURROUNDINGS)[0]
        if (distance <= reach).all():
            shares[number] = 1
        elif np.isfinite(distance).any():
            shares[number] = 1 - _is_beyond(places, tops, reach, spacing).mean()
    return shares


def _places_in(rings: Rings, cell_area: float, check: Callable[[], None]) -> np.ndarray:
    """An even grid over the stand, or its corners if it is too thin for one."""
    boxes = np.array([(ring.min(axis=0), ring.max(axis=0)) for ring in rings])
    area_of_boxes = np.prod(boxes[:, 1] - boxes[:, 0], axis=1).sum()
    step = max(min(np.sqrt(cell_area), _LEAST_REACH), np.sqrt(area_of_boxes) / _MOST_CELLS_ACROSS)
    # Its places are centres of the cover's cells, which alone are known exactly.
    step = CELL * max(round(step / CELL), 1)
    cells = []
    for low, high in np.floor(boxes / step).astype(np.int64):
        column, row = np.mgrid[low[0] : high[0] + 1, low[1] : high[1] + 1]
        cells.append((column + 1j * row).ravel())
    distinct = np.unique(np.concatenate(cells))
    places = np.c_[distinct.real, distinct.imag] * step + CELL / 2
    inside = points_in_polygons([rings], places[:, 0], places[:, 1], check)[1]
    return places[inside] if len(inside) else np.concatenate(rings)


def _is_beyond(places: np.ndarray, tops: cKDTree, reach: float, spacing: float) -> np.ndarray:
    low, size = places.min(axis=0) - _SURROUNDINGS, np.ptp(places, axis=0) + 2 * _SURROUNDINGS
    cell = max(reach / _CELLS_IN_REACH, size.max() / _MOST_CELLS_ACROSS)
    shape = np.ceil(size / cell).astype(np.int64) + 1
    near = tops.data[tops.query_ball_point(low + size / 2, size.max() / 2, p=np.inf)]
    cells = np.round((near - low) / cell).astype(np.int64)
    cells = cells[((cells >= 0) & (cells < shape)).all(axis=1)]
    if not len(cells):
        return np.ones(len(places), bool)
    is_empty = np.ones(shape, bool)
    is_empty[tuple(cells.T)] = False
    void, count = ndimage.label(ndimage.distance_transform_edt(is_empty, cell) > reach)
    is_open = np.bincount(void.ravel(), minlength=count + 1) * cell**2 > _LARGEST_GLADE
    is_open[np.r_[void[0], void[-1], void[:, 0], void[:, -1]]] = True
    is_open[0] = False
    if not is_open.any():
        return np.zeros(len(places), bool)
    # The void begins a reach from the last tops, but the survey ends just beyond them.
    to_void = ndimage.distance_transform_edt(~is_open[void], cell)
    return ndimage.map_coordinates(to_void, ((places - low) / cell).T, order=1) < reach - spacing / 4
