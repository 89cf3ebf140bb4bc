"""The ground that was measured, where only the stems on it are known."""

from __future__ import annotations

import numpy as np
from scipy.cluster.hierarchy import linkage
from scipy.optimize import minimize
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from ..arrays import groups_of
from ..reference.plots import find_plots, outline

FEWEST_STEMS = 4

_NARROWEST_GAP, _MOST_FILLED = 8.0, 0.8
_CELL = 2.0
_ROUND_WITHIN = 1.15
_FEWEST_ALIKE, _ALIKE_WITHIN, _LEAST_OF_USUAL = 5, 0.06, 0.8
_WIDEST_MARGIN = 3.0
_DIRECTIONS = np.exp(2j * np.pi * np.arange(48) / 48)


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
    """Joins clumps from the narrowest gap up, and keeps them apart where they leave much of their hull empty."""
    cells, cell = np.unique(np.floor(xy / _CELL), axis=0, return_inverse=True)
    near = cKDTree(cells).query_pairs(_NARROWEST_GAP / _CELL, output_type="ndarray")
    links = coo_matrix((np.ones(len(near), bool), tuple(near.T)), (len(cells), len(cells)))
    clumps = [rows for _, rows in groups_of(connected_components(links, directed=False)[1][cell.ravel()])]
    if len(clumps) < 2:
        return clumps
    indexes = [cKDTree(xy[rows]) for rows in clumps]
    gaps = [indexes[one].query(xy[clumps[other]])[0].min() for one, other in zip(*np.triu_indices(len(clumps), 1))]
    plots = [[rows] for rows in clumps]
    for one, other in linkage(gaps, "single")[:, :2].astype(np.int64).tolist():
        apart = _with_strays(plots[one] + plots[other], xy)
        joined = np.concatenate(apart)
        filled = sum(_whole_area(xy[rows]) for rows in apart)
        plots.append(apart if filled < _MOST_FILLED * outline(xy[joined])[1] else [joined])
    return plots[-1]


def _with_strays(parts: list[np.ndarray], xy: np.ndarray) -> list[np.ndarray]:
    """A part that is too small for a plot goes to the nearest that is not."""
    large = [rows for rows in parts if len(rows) >= 2 * FEWEST_STEMS]
    if not large:
        return [np.concatenate(parts)]
    for stray in (rows for rows in parts if len(rows) < 2 * FEWEST_STEMS):
        nearest = int(np.argmin([cKDTree(xy[rows]).query(xy[stray])[0].min() for rows in large]))
        large[nearest] = np.r_[large[nearest], stray]
    return large


def _enclosing_circle(xy: np.ndarray) -> tuple[np.ndarray, float]:
    middle = (xy.min(axis=0) + xy.max(axis=0)) / 2

    def radius(shift: np.ndarray) -> float:
        return float(np.linalg.norm(xy - middle - shift, axis=1).max())

    options = {"initial_simplex": [[0, 0], [1, 0], [0, 1]], "xatol": 0.01, "fatol": 0.01}
    best = minimize(radius, np.zeros(2), method="Nelder-Mead", options=options)
    return middle + best.x, float(best.fun)


def _widened(corners: np.ndarray, margin: float) -> np.ndarray:
    steps = margin * np.c_[_DIRECTIONS.real, _DIRECTIONS.imag]
    return outline((corners[:, None] + steps).reshape(-1, 2))[0]
