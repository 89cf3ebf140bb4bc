"""The scanner's track, and its recovery from pulses with several returns, which all point back at it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ..arrays import run_starts, take_rows
from .measurements import Measurements

_SHORTEST_BASE = 1.5
_FEWEST_BEAMS = 40
_KNOT_STEP, _REACH = 1.0, 3.0
"""In seconds: the track is straight between knots, and is trusted this far from the nearest beam."""
_MOST_KNOTS = 20_000
_RANGE_AGREEMENT = 0.03


@dataclass(frozen=True)
class Track:
    """Positions in metres at ascending times. It is not followed across a gap over `longest_gap` seconds."""

    time: np.ndarray
    xyz: np.ndarray
    longest_gap: float

    def positions(self, time: np.ndarray) -> np.ndarray:
        """NaN at times that it does not cover."""
        after = np.clip(np.searchsorted(self.time, time), 1, len(self.time) - 1)
        step = self.time[after] - self.time[after - 1]
        share = (time - self.time[after - 1]) / step
        share[(share < 0) | (share > 1) | ((step > self.longest_gap) & (share > 0) & (share < 1))] = np.nan
        before = self.xyz.take(after - 1, 0)
        return before + share[:, None] * (self.xyz.take(after, 0) - before)


@dataclass(frozen=True)
class Beams:
    """Lines from a pulse's last return through its first, `base` metres away, towards the scanner."""

    time: np.ndarray
    strip: np.ndarray
    point: np.ndarray
    upwards: np.ndarray
    base: np.ndarray

    def misses(self, scanner: np.ndarray) -> np.ndarray:
        """The angle, in radians, between each beam and the line to the scanner."""
        towards = scanner - self.point
        return np.arctan2(
            np.linalg.norm(np.cross(towards, self.upwards), axis=1), np.einsum("ij,ij->i", towards, self.upwards)
        )


def find_beams(points: Measurements, strip: np.ndarray) -> Beams:
    order = np.lexsort((points.return_number, points.time, strip))
    points, strip = take_rows(points, order), strip[order]
    new_pulse = run_starts(strip, points.time)
    first, last = np.flatnonzero(new_pulse), np.flatnonzero(np.roll(new_pulse, -1))
    size = last - first + 1
    along = points.xyz[first] - points.xyz[last]
    base = np.linalg.norm(along, axis=1)
    # Where times are rounded, several pulses share one and their returns repeat.
    one_pulse = (points.return_count[first] == points.return_count[last]) & (size <= points.return_count[first])
    usable = one_pulse & (points.return_number[last] > points.return_number[first]) & (base > _SHORTEST_BASE)
    usable &= along[:, 2] > 0.4 * base
    if one_pulse.sum() < 0.5 * len(first):
        usable[:] = False
    first = first[usable]
    return Beams(points.time[first], strip[first], points.xyz[first], along[usable] / base[usable, None], base[usable])


def recover_track(beams: Beams) -> Track | None:
    """From one strip's beams in time order; None unless two halves of them agree on the range."""
    if len(beams.time) < _FEWEST_BEAMS or np.ptp(beams.time) > _MOST_KNOTS * _KNOT_STEP:
        return None
    knots = beams.time[0] - _REACH + _KNOT_STEP * np.arange(int((np.ptp(beams.time) + 2 * _REACH) / _KNOT_STEP) + 2)
    halves = [_fit_track(take_rows(beams, slice(start, None, 2)), knots).positions(beams.time) for start in (0, 1)]
    track = _fit_track(beams, knots)
    scanner = track.positions(beams.time)
    distance = np.linalg.norm(scanner - beams.point, axis=1)
    disagreement = np.median(np.linalg.norm(halves[0] - halves[1], axis=1) / distance)
    # Beams that scatter by a fair part of their fan seem to meet too early.
    fan = np.linalg.norm(beams.upwards.std(axis=0))
    if not (
        disagreement < _RANGE_AGREEMENT
        and np.median(beams.misses(scanner)) < 0.1 * fan
        and 10 < np.median(distance) < 1e4
    ):
        return None
    nearest = np.abs(
        beams.time[np.clip(np.searchsorted(beams.time, knots) - np.array([[1], [0]]), 0, len(beams.time) - 1)] - knots
    ).min(axis=0)
    supported = nearest <= _REACH + _KNOT_STEP
    return Track(knots[supported], track.xyz[supported], 4 * _REACH)


def _fit_track(beams: Beams, knots: np.ndarray) -> Track:
    """The gently bending line of least distance from the beams, with stray ones weighted down."""
    count, centre = len(beams.time), beams.point.mean(axis=0)
    before, share = np.divmod((beams.time - knots[0]) / _KNOT_STEP, 1)
    rows = np.arange(count)
    blend = sparse.coo_matrix(
        (np.r_[1 - share, share], (np.r_[rows, rows], np.r_[before, before + 1].astype(np.int64))), (count, len(knots))
    )
    across = np.eye(3) - beams.upwards[:, :, None] * beams.upwards[:, None, :]
    project = sparse.bsr_matrix((across, rows, np.arange(count + 1)), (3 * count, 3 * count))
    design = (project @ sparse.kron(blend, np.eye(3))).tocsr()
    target = project @ (beams.point - centre).ravel()
    bending = sparse.kron(sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (len(knots) - 2, len(knots))), np.eye(3))
    stiffness = bending.T @ bending + 1e-12 * sparse.identity(3 * len(knots))
    precision = (beams.base / np.median(beams.base)) ** 2
    weight = precision
    for _ in range(6):
        weighted = design.T @ sparse.diags(np.repeat(weight, 3))
        solution = spsolve((weighted @ design + stiffness).tocsc(), weighted @ target)
        squared_miss = ((design @ solution - target).reshape(-1, 3) ** 2).sum(axis=1) * precision
        weight = precision / (1 + squared_miss / (4 * np.median(squared_miss) + 1e-9))
    return Track(knots, solution.reshape(-1, 3) + centre, np.inf)
