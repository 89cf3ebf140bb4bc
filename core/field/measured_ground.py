"""The ground that was measured, where only the stems on it are known."""

from __future__ import annotations

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import Delaunay, cKDTree

from ..arrays import groups_of
from ..clusters import find_plots, linked_groups, outline
from ..geometry import circle

FEWEST_STEMS = 4

_GAPS = (*np.arange(6, 25.1, 0.5), np.inf)
_FEWEST_APART, _PRICE_OF_A_PLOT, _LEAST_OF_OTHERS = 8, 12.0, 0.4
_ROUND_WITHIN = 1.15
_FEWEST_ALIKE, _ALIKE_WITHIN, _LEAST_OF_USUAL = 5, 0.06, 0.8
_WIDEST_MARGIN = 3.0


def split_plots(xy: np.ndarray) -> list[np.ndarray]:
    """The rows of each plot. Those of a cluster may lie closer together than some stems of an open plot do."""
    return [rows[part] for _, rows in groups_of(find_plots(xy)) for part in _parts(xy[rows])]


def measured_ground(plots: list[np.ndarray]) -> list[np.ndarray]:
    """A closed ring for each plot's stems: a circle if they fill one, and else their hull with a margin.

    Where most plots are circles of one size, those that look a little smaller have that size too.
    """
    circles = [_circle(xy) for xy in plots]
    radii = np.array([radius for _, radius in circles])
    is_round = np.pi * radii**2 <= _ROUND_WITHIN * np.array([_whole_area(xy) for xy in plots])
    if is_round.sum() >= _FEWEST_ALIKE:
        usual = np.median(radii[is_round])
        if np.mean(is_round & (np.abs(radii / usual - 1) < _ALIKE_WITHIN)) > 0.5:
            is_usual = (radii > _LEAST_OF_USUAL * usual) & (radii < (1 + _ALIKE_WITHIN) * usual)
            radii[is_usual], is_round[is_usual] = np.maximum(radii[is_usual], usual), True
    return [
        _widened(centre[None], radius) if round_ else _grown_hull(xy)
        for xy, (centre, _), radius, round_ in zip(plots, circles, radii, is_round)
    ]


def _circle(xy: np.ndarray) -> tuple[np.ndarray, float]:
    centre, radius = _enclosing_circle(xy)
    # Three stems lie on that circle because they define it.
    return centre, min(radius * np.sqrt(len(xy) / max(len(xy) - 3, 1)), radius + _WIDEST_MARGIN)


def _grown_hull(xy: np.ndarray) -> np.ndarray:
    ring, area = outline(xy)
    if not area:
        return ring
    girth = np.linalg.norm(np.diff(ring, axis=0), axis=1).sum()
    margin = (np.sqrt(girth**2 + 4 * np.pi * (_whole_area(xy) - area)) - girth) / (2 * np.pi)
    return _widened(ring, min(margin, _WIDEST_MARGIN))


def _whole_area(xy: np.ndarray) -> float:
    """The share of the stems that are corners of their hull is about the share of the ground that it misses."""
    ring, area = outline(xy)
    return area * len(xy) / max(len(xy) - (len(ring) - 1), 1)


def _parts(xy: np.ndarray) -> list[np.ndarray]:
    """Each width of gap gives one way to part the stems, and the likeliest wins."""
    if len(xy) < 2 * _FEWEST_APART or not outline(xy)[1]:
        return [np.arange(len(xy), dtype=np.int64)]
    # Without the option, a stem in the very place of another would be left out.
    corners = Delaunay(xy - xy[0], qhull_options="QJ").simplices
    first, second = corners.ravel(), np.roll(corners, 1, axis=1).ravel()
    length = np.linalg.norm(xy[first] - xy[second], axis=1)
    ways = {}
    for width in _GAPS:
        kept = length <= width
        part = linked_groups(first[kept], second[kept], len(xy))
        ways[part.max()] = part
    return min((_with_strays(part, xy) for part in ways.values()), key=lambda parts: _cost(parts, xy))


def _cost(parts: list[np.ndarray], xy: np.ndarray) -> float:
    """How unlikely the stems are if they lie evenly on these plots. Each plot has a price, as chance makes gaps too."""
    areas = [_whole_area(xy[rows]) for rows in parts]
    # The plots of a cluster are alike, so a far smaller part is a clump of stems in one of them.
    if min(areas) < _LEAST_OF_OTHERS * np.median(areas):
        return np.inf
    return len(xy) * np.log(max(sum(areas), 1)) + _PRICE_OF_A_PLOT * len(parts)


def _with_strays(part: np.ndarray, xy: np.ndarray) -> list[np.ndarray]:
    """The stems of a part that is too small for a plot go to the nearest that is not."""
    is_settled = np.bincount(part)[part] >= _FEWEST_APART
    if not is_settled.any():
        return [np.arange(len(xy), dtype=np.int64)]
    nearest = cKDTree(xy[is_settled]).query(xy)[1]
    return [rows for _, rows in groups_of(part[is_settled][nearest])]


def _enclosing_circle(xy: np.ndarray) -> tuple[np.ndarray, float]:
    middle = (xy.min(axis=0) + xy.max(axis=0)) / 2

    def radius(shift: np.ndarray) -> float:
        return float(np.linalg.norm(xy - middle - shift, axis=1).max())

    options = {"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.01, "fatol": 0.01}
    best = minimize(radius, np.zeros(2), method="Nelder-Mead", options=options)
    return middle + best.x, float(best.fun)


def _widened(corners: np.ndarray, margin: float) -> np.ndarray:
    steps = circle(np.zeros(2), margin)
    return outline((corners[:, None] + steps).reshape(-1, 2))[0]
