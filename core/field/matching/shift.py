"""The error of a plot's satellite position: the shift that puts its stems under the tops."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter
from scipy.spatial import cKDTree

LEAN = 1.0
"""How far a top usually lies from its stem, in metres."""

_STEP, _HEIGHT_ERROR = 0.25, 0.1
_FEWEST_STEMS, _MOST_STEMS = 6, 400
# In deviations of the fit over all shifts: above the usual fit, above no shift, and above the next best shift.
_CLEAR, _GAIN, _LEAD = 4.2, 0.4, 0.8
_BY_CHANCE = 2.0


@dataclass(frozen=True)
class Fit:
    """`shift` is what to add to the stems' x and y; None if no position fits clearly best.

    `by_chance` says that there is none, and that the stems fit where they are no better than anywhere.
    """

    shift: np.ndarray | None = None
    by_chance: bool = False


def likeness(stem_height: np.ndarray, tree_height: np.ndarray, trust: float = 1.0) -> np.ndarray:
    """How much it says about a plot's position if a stem and a tree of these heights stand together."""
    misfit = np.nan_to_num(trust * (tree_height - stem_height) / (1 + _HEIGHT_ERROR * stem_height))
    # Tall trees are the ones that both sides surely hold.
    return np.exp(-(misfit**2) / 2) * np.nan_to_num(np.fmin(tree_height, stem_height), nan=1).clip(0)


def find_shift(stems: np.ndarray, tops: np.ndarray, index: cKDTree, limit: float) -> Fit:
    """Both arrays hold x, y and height, and `stems` also the trust in that height. `index` is of the tops."""
    if len(stems) < _FEWEST_STEMS:
        return Fit()
    stems = stems[np.argsort(-np.nan_to_num(stems[:, 2]), kind="stable")[:_MOST_STEMS]]
    # A wide search shows how well chance alone fits, and whether the true place lies beyond the limit.
    reach = max(limit, 8.0) + 3
    steps = np.arange(-round(reach / _STEP), round(reach / _STEP) + 1) * _STEP
    fit = np.zeros((len(steps), len(steps)))
    for stem, near in zip(stems, index.query_ball_point(stems[:, :2], reach + 3 * LEAN, p=np.inf)):
        offset = tops[near] - stem[:3]
        alike = likeness(stem[2], tops[near, 2], stem[3])
        east, north = (np.exp(-(((offset[:, axis, None] - steps) / LEAN) ** 2) / 2) for axis in (0, 1))
        fit += (alike[:, None, None] * east[:, :, None] * north[:, None, :]).max(axis=0, initial=0)
    if not fit.std():
        return Fit()
    fit = (fit - np.median(fit)) / fit.std()
    shifts = np.stack(np.meshgrid(steps, steps, indexing="ij"), axis=-1)
    peaks = fit == maximum_filter(fit, 9)
    shift = shifts[peaks][fit[peaks].argmax()]
    # The usual fit, 0, is the runner-up if there is only one peak.
    peak_fits = np.sort(np.append(fit[peaks], 0))
    best = peak_fits[-1]
    second = peak_fits[-2]
    unmoved = fit[len(steps) // 2, len(steps) // 2]
    if unmoved > max(best, _CLEAR - 1) - _GAIN:
        return Fit(np.zeros(2))
    if best > max(_CLEAR, second + _LEAD) and np.linalg.norm(shift) <= limit:
        return Fit(shift)
    return Fit(None, unmoved < _BY_CHANCE)
