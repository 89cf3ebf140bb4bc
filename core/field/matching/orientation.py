"""Lets the mapped trees decide what a table of distances and azimuths leaves open: its units, and where north is."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree

from ...arrays import group_argmax, groups_of, take_rows
from ...crowns.tree_table import TreeTable
from ...notes import Notes
from ..field_data import Stems
from ..polar import PolarCoordinates, Reading
from .shift import LEAN, likeness

# Magnetic declination and the grid's convergence together stay within this in nearly all forests.
_TURNS = range(-24, 25, 3)
_WRONG_TURNS = range(40, 321, 14)
_MOST_PLOTS, _MOST_STEMS, _FEWEST_STEMS = 12, 40, 6
_STEP = 0.5
# In deviations of the fit at wrong turns: above that fit, and above the fit of the likeliest reading.
_CLEAR, _GAIN = 5.0, 2.5


def oriented(stems: Stems, trees: TreeTable, limit: float, notes: Notes) -> Stems:
    """Placed by another reading than the first, if that fits clearly better.

    `limit` is the largest error of a plot's centre, in metres.
    """
    polar = stems.polar
    if polar is None or not len(trees.top):
        return stems
    first = polar.readings[0]
    index = cKDTree(trees.top)
    plots = _plots_to_try(stems, polar, index)
    if not plots or (len(polar.readings) == 1 and not polar.may_turn):
        return stems
    rows = np.concatenate(plots)
    tried, height = take_rows(polar, rows), stems.height[rows]
    starts = np.cumsum([len(plot) for plot in plots], dtype=np.int64)[:-1]

    def fit_of(reading: Reading) -> float:
        notes.check()
        places = np.c_[tried.centre + tried.offsets(reading), height]
        return sum(_fit(plot, trees, index, limit) for plot in np.split(places, starts))

    def is_clear(reading: Reading, rival: Reading) -> bool:
        by_chance = [fit_of(replace(reading, turn=turn)) for turn in _WRONG_TURNS]
        fit, spread = fit_of(reading), np.std(by_chance)
        return bool(fit > np.mean(by_chance) + _CLEAR * spread and fit > fit_of(rival) + _GAIN * spread)

    turns = _TURNS if polar.may_turn else [first.turn]
    best = max((replace(reading, turn=turn) for reading in polar.readings for turn in turns), key=fit_of)
    if polar.may_turn:
        best = max((replace(best, turn=best.turn + step) for step in (0, -1, 1)), key=fit_of)
    if best == first or not is_clear(best, first):
        return stems
    # Change no more than the trees ask for.
    simpler = (replace(best, turn=first.turn, slope=first.slope), replace(best, turn=first.turn))
    best = next((rival for rival in simpler if rival != first and not is_clear(best, rival)), best)
    notes.warn(
        f"The stems fit the trees clearly better with {best}, and are placed so.",
        "AZIMUTH_UNIT, DISTANCE_UNIT, SLOPE_UNIT and DECLINATION settle this.",
        code="polar_coordinates_reread",
    )
    return replace(stems, xy=polar.centre + polar.offsets(best))


def _plots_to_try(stems: Stems, polar: PolarCoordinates, tops: cKDTree) -> list[np.ndarray]:
    """The rows of the largest stems of the fullest plots within the survey."""
    rows = np.flatnonzero(np.isfinite(polar.centre).all(axis=1) & np.isfinite(polar.distance))
    rows = rows[tops.query(polar.centre[rows])[0] < 30]
    size = stems.dbh if np.isfinite(stems.dbh).any() else stems.height
    rows = rows[np.argsort(-np.nan_to_num(size[rows]), kind="stable")]
    centre = np.unique(polar.centre[rows], axis=0, return_inverse=True)[1].ravel()
    plots = [rows[members][:_MOST_STEMS] for _, members in groups_of(centre) if len(members) >= _FEWEST_STEMS]
    return sorted(plots, key=len, reverse=True)[:_MOST_PLOTS]


def _fit(stems: np.ndarray, trees: TreeTable, tops: cKDTree, limit: float) -> float:
    """How well x, y and height of one plot's stems fit the trees, at the shift that most pairs agree on."""
    stems = stems[np.isfinite(stems[:, 0])]
    if not len(stems):
        return 0.0
    pairs = cKDTree(stems[:, :2]).sparse_distance_matrix(tops, limit + 2 * LEAN, output_type="ndarray")
    stem, tree = pairs["i"], pairs["j"]
    offset = trees.top[tree] - stems[stem, :2]
    alike = likeness(stems[stem, 2], trees.height[tree])
    cells = round((limit + 2 * LEAN) / _STEP)
    votes = np.zeros((2 * cells + 3, 2 * cells + 3))
    np.add.at(votes, tuple((np.round(offset / _STEP).astype(np.intp) + cells + 1).T), alike)
    votes = gaussian_filter(votes, LEAN / _STEP, mode="constant")
    shift = (np.array(np.unravel_index(votes.argmax(), votes.shape)) - cells - 1) * _STEP
    weight = alike * np.exp(-((offset - shift) ** 2).sum(axis=1) / (2 * LEAN**2))
    # A tree counts once, or a reading that crowds all stems under one tall tree would win.
    best_of_tree = weight[group_argmax(tree, weight)]
    return float(best_of_tree.sum())
