"""How much of each pulse every layer of the canopy stopped, and the plant area that follows by Beer's law."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import group_mean, groups_of, ratio, run_starts
from .grid import Grid

GROUND_HEIGHT = 0.5
"""In metres. Lower echoes cannot be told from those of the ground."""

PROJECTION = 0.5
"""The share of their area that leaves of all orientations show to a beam."""

# In metres: echoes this far apart show their beam's direction, and a pulse this near has about the same.
_LEAST_BASELINE, _NEAR = 3.0, 8.0
# In metres per second. It keeps strips, and the fore and aft looks of one strip, apart.
_FLYING_SPEED = 20.0
_STEEPEST_PATH = 2.0
# So much of a pulse can pass its last echo and give no further one.
_FAINTEST = 0.03
_FEWEST_PULSES, _SHARE_CLASSES, _MOST_ECHOES = 30, 8, 15


@dataclass(frozen=True)
class Beams:
    """Echoes pulse by pulse, from the top down, each with the `share` of its pulse that it stopped.

    For each pulse, `foot` is where its beam meets the ground, `slant` its metres east and north for each metre up, and
    `path` the metres that it travels for each metre down.
    """

    pulse: np.ndarray
    height: np.ndarray
    share: np.ndarray
    foot: np.ndarray
    slant: np.ndarray
    path: np.ndarray


@dataclass(frozen=True)
class Light:
    """By layer of a metre from the ground up, and by cell: what the pulses that came there lost.

    So many pulses' worth of light `enters`, and is `stopped`. `path` is the mean length of its way for each metre down.
    So many pulses were still `lit`, and `optical_depth` is the sum of theirs for a vertical way.
    """

    enters: np.ndarray
    stopped: np.ndarray
    path: np.ndarray
    lit: np.ndarray
    optical_depth: np.ndarray

    @property
    def effective_plant_area(self) -> np.ndarray:
        """In m² for each m² of ground, as if the foliage of a cell were spread evenly. NaN where it is too dark."""
        # Where nothing came through, a quarter of a pulse might have.
        passed = np.maximum(self.enters - self.stopped, np.minimum(0.25, self.enters / 2))
        transmittance = np.minimum(ratio(passed, self.enters), 1)
        return -np.log(np.where(self.enters >= 0.5, transmittance, np.nan)) / (PROJECTION * self.path)

    @property
    def plant_area(self) -> np.ndarray:
        """From each pulse's own transmittance, so that the gaps between crowns and branches do not dilute it."""
        return np.where(self.enters >= 0.5, ratio(self.optical_depth, self.lit) / PROJECTION, np.nan)


def layer_thickness(layers: int) -> np.ndarray:
    return np.r_[1 - GROUND_HEIGHT, np.ones(layers - 1)]


def in_pulses(time: np.ndarray, channel: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows pulse by pulse and from the top down, and the pulse of each. Without times, each echo is one."""
    order = np.lexsort((-height, channel, time))
    pulse = np.cumsum(run_starts(time[order], channel[order])) - 1
    # Some files give whole stretches of a strip one time.
    is_alone = (np.bincount(pulse) > _MOST_ECHOES)[pulse]
    return order, np.cumsum(run_starts(pulse) | is_alone) - 1


def shares_by_energy(pulse: np.ndarray, height: np.ndarray, energy: np.ndarray, ground_ratio: float) -> np.ndarray:
    """`ground_ratio` is the reflectance of the ground over that of the foliage."""
    intercepted = np.where(height < GROUND_HEIGHT, energy / ground_ratio, energy)
    return intercepted / np.bincount(pulse, intercepted)[pulse]


def ground_and_total(pulse: np.ndarray, height: np.ndarray, energy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each pulse, the ground's share of the energy that came back, and that energy."""
    total = np.bincount(pulse, energy)
    return np.bincount(pulse, energy * (height < GROUND_HEIGHT)) / total, total


def reflectance_ratio(ground_share: np.ndarray, total: np.ndarray) -> float:
    """Of the ground over the foliage, or NaN if too few pulses reach the ground.

    Every pulse sets out with the same energy, so the inverse of what comes back is linear in the ground's share of it.
    """
    classes = [rows for _, rows in groups_of(np.rint(ground_share * _SHARE_CLASSES).astype(np.int64))]
    classes = [rows for rows in classes if len(rows) >= _FEWEST_PULSES]
    shares = np.array([ground_share[rows].mean() for rows in classes])
    if len(classes) < 2 or np.ptp(shares) < 0.6:
        return np.nan
    inverse = np.array([1 / np.median(total[rows]) for rows in classes])
    slope, of_foliage = np.polyfit(shares, inverse, 1)
    return float(of_foliage / (of_foliage + slope)) if min(of_foliage, of_foliage + slope) > 0 else np.nan


def trace_beams(
    pulse: np.ndarray, xy: np.ndarray, height: np.ndarray, share: np.ndarray, time: np.ndarray, scan_angle: np.ndarray
) -> Beams:
    """A pulse with one echo takes the direction of a neighbour, or else only the length of its `scan_angle`."""
    first = np.flatnonzero(run_starts(pulse))
    last = np.r_[first[1:], len(pulse)] - 1
    drop = height[first] - height[last]
    slant = (xy[first] - xy[last]) / np.maximum(drop, _LEAST_BASELINE)[:, None]
    is_known = (drop >= _LEAST_BASELINE) & (np.linalg.norm(slant, axis=1) < np.sqrt(_STEEPEST_PATH**2 - 1))
    slant[~is_known] = np.nan
    if is_known.any() and not is_known.all():
        place = np.c_[xy[last], _FLYING_SPEED * np.nan_to_num(time[last])]
        index = cKDTree(place[is_known], balanced_tree=False, compact_nodes=False)
        nearest = index.query(place[~is_known], distance_upper_bound=_NEAR)[1]
        slant[~is_known] = np.r_[slant[is_known], [[np.nan, np.nan]]][nearest]
    by_scan_angle = 1 / np.maximum(np.cos(np.radians(scan_angle[first])), 1 / _STEEPEST_PATH)
    path = np.where(np.isnan(slant[:, 0]), by_scan_angle, np.hypot(1, np.hypot(*slant.T)))
    slant = np.nan_to_num(slant)
    return Beams(pulse, height, share, xy[last] - slant * height[last, None], slant, path)


def light_in_cells(beams: Beams, grid: Grid, check: Callable[[], None] = lambda: None) -> Light:
    """Follows each beam down through the cells that it crosses, and takes from it what each layer stopped."""
    layer = np.where(beams.height < GROUND_HEIGHT, -1, np.floor(beams.height)).astype(np.int64)
    echoes_of = dict(groups_of(layer))
    layers = max(int(layer.max()) + 1, 1)
    sums = np.zeros((5, layers, grid.size))
    remaining = np.bincount(beams.pulse, beams.share)
    foot, slant = beams.foot - grid.corner, beams.slant
    for number in reversed(range(layers)):
        check()
        column, row = np.floor((foot + (number + 0.5) * slant) / grid.cell).astype(np.int64).T
        is_inside = (column >= 0) & (column < grid.shape[1]) & (row >= 0) & (row < grid.shape[0])
        cell = np.where(is_inside, row * grid.shape[1] + column, grid.size)
        echoes = echoes_of.get(number, np.empty(0, np.int64))
        stopped = np.bincount(beams.pulse[echoes], beams.share[echoes], len(remaining))
        left = np.maximum(remaining - stopped, 0)
        optical_depth = np.log((remaining + _FAINTEST) / (left + _FAINTEST)) / beams.path
        for total, values in zip(sums, (remaining, stopped, remaining * beams.path, remaining > 1e-6, optical_depth)):
            total[number] = np.bincount(cell, values, grid.size + 1)[:-1]
        remaining = left
    enters, stopped, path, lit, optical_depth = sums
    return Light(enters, stopped, ratio(path, enters), lit, optical_depth)


def is_under_canopy(xy: np.ndarray, ground_share: np.ndarray, cell: float = 4.0) -> np.ndarray:
    """For each pulse. A meadow or a road may be much brighter than the forest floor."""
    key = np.unique(np.floor(xy / cell) @ [1, 1j], return_inverse=True)[1]
    return group_mean(key, ground_share, key.max(initial=-1) + 1)[key] < 0.8
