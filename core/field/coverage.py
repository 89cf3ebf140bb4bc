"""How much of a stand the survey covers, as far as its trees show that."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..geometry import Rings, points_in_polygons, polygon_area

# No tree this near, or three usual spacings in open woodland, means that there may be no survey.
_LEAST_REACH, _SPACINGS = 10.0, 3.0
# A void that trees enclose is a glade or a felling, up to this many m². A larger one may be a missing tile.
_LARGEST_GLADE, _SURROUNDINGS = 40_000.0, 200.0
_CELLS_IN_A_STAND, _MOST_CELLS_ACROSS, _CELLS_IN_REACH = 1000, 1500, 4
_TREES_FOR_SPACING = 5000


def covered_shares(stands: Sequence[Rings], xy: np.ndarray, check: Callable[[], None]) -> np.ndarray:
    """From 0 to 1, and NaN for a stand without area. Open land that reaches out of the forest counts as not covered."""
    areas = np.array([polygon_area(rings) for rings in stands])
    shares = np.where(areas > 0, 0.0, np.nan)
    if not len(xy):
        return shares
    tops = cKDTree(xy)
    gaps = tops.query(xy[:: len(xy) // _TREES_FOR_SPACING + 1], 4)[0][:, 1:]
    spacing = float(np.median(gaps[np.isfinite(gaps)])) if len(xy) > 1 else 0.0
    reach = max(_LEAST_REACH, _SPACINGS * spacing)
    for number in np.flatnonzero(areas > 0):
        check()
        places = _places_in(stands[number], areas[number], check)
        distance = tops.query(places, distance_upper_bound=2 * _SURROUNDINGS)[0]
        if (distance <= reach).all():
            shares[number] = 1
        elif np.isfinite(distance).any():
            shares[number] = 1 - _is_beyond(places, tops, reach, spacing).mean()
    return shares


def _places_in(rings: Rings, area: float, check: Callable[[], None]) -> np.ndarray:
    """An even grid over the stand, or its corners if it is too thin for one."""
    corners = np.concatenate(rings)
    low, size = corners.min(axis=0), np.ptp(corners, axis=0)
    step = max(min(np.sqrt(area / _CELLS_IN_A_STAND), _LEAST_REACH), np.sqrt(size.prod()) / _MOST_CELLS_ACROSS)
    x, y = np.meshgrid(*(np.arange(start + step / 2, start + length, step) for start, length in zip(low, size)))
    inside = points_in_polygons([rings], x.ravel(), y.ravel(), check)[1]
    return np.c_[x.ravel(), y.ravel()][inside] if len(inside) else corners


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
