"""Traces pulses through crown envelopes, and describes each passage.

The attributes are those of Korpela et al. (2023), table 2, and the two kinds of waveform in Litkey et al. (2007), 3.2.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..arrays import ranks_within, ratio
from ..formats.waveforms import METRES_PER_NS, Pulses
from .crown_points import Columns
from .envelope import Envelopes
from .raw_signal import RawSignal

# In metres. A beam has a width, and an echo a length, so a surface shows a little outside the envelope.
_BESIDE, _ABOVE = 0.2, 0.5
_CELL = 2.0
_FEWEST_PEAKS_OF_MANY = 3
_TRUNK_DISTANCE, _TRUNK_BEHIND, _TRUNK_STRENGTH = 0.75, 2.0, 0.5
_MOST_STEPS = 1000
_STEPS_AT_ONCE = 60_000


def ground_window(pulse_width: float) -> float:
    """Metres along the beam on either side of the ground, as in the paper for 4.5 and 7.8 ns pulses."""
    return 1.2 if pulse_width < 6 else 1.8


def crown_reach(envelopes: Envelopes) -> np.ndarray:
    """How far from its trunk a peak can count for a tree; NaN for one without an envelope."""
    return envelopes.radius(envelopes.length) + _BESIDE


class CrownTracer:
    """`top` is each envelope's apex, and `ground` gives the terrain's elevation at rows of x and y."""

    def __init__(self, top: np.ndarray, envelopes: Envelopes, ground: Callable[[np.ndarray], np.ndarray]) -> None:
        self._top, self._envelopes, self._ground = top, envelopes, ground
        reach = crown_reach(envelopes)
        self.fitted = np.isfinite(reach)
        fitted = np.flatnonzero(self.fitted)
        low, high = (
            np.floor((top[fitted, :2] + side * reach[fitted, None]) / _CELL).astype(np.int64) for side in (-1, 1)
        )
        sides = high - low + 1
        owner = np.repeat(np.arange(len(fitted)), sides.prod(axis=1))
        cells = _cell_keys(low[owner] + np.column_stack(np.divmod(ranks_within(sides.prod(axis=1)), sides[owner, 1])))
        order = np.argsort(cells, kind="stable")
        self._cells, self._cell_trees = cells[order], fitted[owner[order]]

    def trace(
        self,
        pulses: Pulses,
        signal: RawSignal,
        window: float,
        listened_until: np.ndarray,
        peaks: np.ndarray | None = None,
    ) -> tuple[np.ndarray, np.ndarray, Columns]:
        """The pulse, tree and attributes of each passage that has a peak inside the envelope.

        Beyond its time `listened_until`, a pulse says nothing of the understory or the ground. `peaks` are those
        that may lie in a crown; by default all.
        """
        peak, tree = self._first_peaks_inside(
            pulses, signal, np.arange(len(signal.peak_time)) if peaks is None else peaks
        )
        pulse, time, sequence = signal.peak_pulse[peak], signal.peak_time[peak], signal.peak_sequence[peak]
        direction = pulses.direction[pulse]
        origin = pulses.origin[pulse] - self._top[tree]

        def from_top(when: np.ndarray) -> np.ndarray:
            return origin + when[:, None] * direction

        enter, leave, nearest = self._walk(tree, from_top(time), direction * signal.spacing[sequence, None])
        at_ground, margin = self._ground_time(pulses.origin[pulse], direction, tree), window / METRES_PER_NS
        crown_start = time + enter * signal.spacing[sequence] - margin / 2
        # The crown of a low tree reaches into the ground's window, but always keeps the peak that found it.
        crown_end = np.minimum(time + leave * signal.spacing[sequence] + margin / 2, at_ground - margin)
        crown_end = np.maximum(crown_end, time + signal.spacing[sequence] / 2)
        ground_start, ground_end = (np.maximum(at_ground + side * margin, crown_end) for side in (-1, 1))
        totals = [signal.energy_before(pulse, edge) for edge in (crown_start, crown_end, ground_start, ground_end)]
        first, end = (signal.peaks_before(pulse, edge) for edge in (crown_start, crown_end))
        attributes, highest = signal.describe(sequence)
        at_highest = from_top(highest)
        distance = np.hypot(at_highest[:, 0], at_highest[:, 1])
        depth = np.minimum(-at_highest[:, 2], self._envelopes.length[tree])
        attributes |= dict(zip(("eCROWN", "eUNDER", "eGND"), np.diff(totals, axis=0))) | {
            "nCROWN": end - first,
            "pDist": METRES_PER_NS * ratio(signal.peak_time[end - 1] - signal.peak_time[first], end - first - 1),
            "MinRelDist": nearest,
            "pADist": distance,
            "pARelDist": _relative(distance, self._envelopes.radius(depth, tree)),
            "SZA": np.degrees(np.arctan2(np.hypot(direction[:, 0], direction[:, 1]), -direction[:, 2])),
            "multipeak": end - first >= _FEWEST_PEAKS_OF_MANY,
            "trunk": _hits_trunk(signal, peak, signal.peaks_before(pulse, ground_start), origin, direction),
        }
        attributes["eUNDER"][listened_until[pulse] < ground_start] = np.nan
        attributes["eGND"][listened_until[pulse] < at_ground] = np.nan
        return pulse, tree, attributes

    def _first_peaks_inside(
        self, pulses: Pulses, signal: RawSignal, peaks: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        direction = pulses.direction[signal.peak_pulse[peaks]]
        xyz = pulses.origin[signal.peak_pulse[peaks]] + signal.peak_time[peaks, None] * direction
        cells = _cell_keys(np.floor(np.clip(xyz[:, :2] / _CELL, -1e9, 1e9)).astype(np.int64))
        low, high = (np.searchsorted(self._cells, cells, side) for side in ("left", "right"))
        # A beam that does not point down never meets the ground.
        counts = (high - low) * (direction[:, 2] < -0.1 * METRES_PER_NS)
        peak = np.repeat(np.arange(len(cells)), counts)
        tree = self._cell_trees[low[peak] + ranks_within(counts)]
        inside = self._inside(tree, *(xyz[peak, axis] - self._top[tree, axis] for axis in range(3)))[0]
        peak, tree = peaks[peak[inside]], tree[inside]
        first = np.unique(signal.peak_pulse[peak] * len(self._top) + tree, return_index=True)[1]
        return peak[first], tree[first]

    def _inside(self, tree: np.ndarray, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Whether places, measured from the top, lie in the envelope; and how far out, as a share of its radius."""
        distance, radius = np.sqrt(x * x + y * y), self._envelopes.radius(-z, tree)
        inside = (distance <= radius + _BESIDE) & (z <= _ABOVE) & (-z <= self._envelopes.length[tree])
        return inside, _relative(distance, radius)

    def _walk(self, tree: np.ndarray, start: np.ndarray, step: np.ndarray) -> np.ndarray:
        """From a sample inside: the first and last steps inside, and the least relative distance from the trunk."""
        drop = -step[:, 2]
        low = np.clip(np.ceil((start[:, 2] - _ABOVE) / drop), -_MOST_STEPS, 0).astype(np.int64)
        high = np.clip(np.floor((start[:, 2] + self._envelopes.length[tree]) / drop), 0, _MOST_STEPS).astype(np.int64)
        result, size = np.empty((3, len(tree))), max(_STEPS_AT_ONCE // int((high - low).max(initial=0) + 1), 1)
        order = np.argsort(high - low, kind="stable")
        for first in range(0, len(tree), size):
            rows = order[first : first + size]
            steps = np.minimum(low[rows] + np.arange((high - low)[rows[-1]] + 1)[:, None], high[rows])
            places = (start[rows, axis] + steps * step[rows, axis] for axis in range(3))
            inside, relative = self._inside(tree[rows], *places)
            inside |= steps == 0
            steps *= inside
            result[:, rows] = steps.min(axis=0), steps.max(axis=0), np.where(inside, relative, 1).min(axis=0)
        return result

    def _ground_time(self, origin: np.ndarray, direction: np.ndarray, tree: np.ndarray) -> np.ndarray:
        time = (self._top[tree, 2] - self._envelopes.height[tree] - origin[:, 2]) / direction[:, 2]
        for _ in range(2):
            time = (self._ground(origin[:, :2] + time[:, None] * direction[:, :2]) - origin[:, 2]) / direction[:, 2]
        return time


def _hits_trunk(
    signal: RawSignal, peak: np.ndarray, end: np.ndarray, origin: np.ndarray, direction: np.ndarray
) -> np.ndarray:
    """Whether a strong peak follows the foliage's, well behind it, close to the trunk and before the peak `end`."""
    counts = end - peak
    passage = np.repeat(np.arange(len(peak)), counts)
    later = peak[passage] + ranks_within(counts)
    time, amplitude = signal.peak_time[later], signal.peak_amplitude[later]
    strongest = np.maximum.reduceat(amplitude, np.cumsum(counts) - counts)
    is_trunk = (
        (amplitude >= _TRUNK_STRENGTH * strongest[passage])
        & ((time - signal.peak_time[peak][passage]) * METRES_PER_NS > _TRUNK_BEHIND)
        & (np.hypot(*(origin[passage, :2] + time[:, None] * direction[passage, :2]).T) < _TRUNK_DISTANCE)
    )
    return np.bincount(passage, is_trunk, len(peak)) > 0


def _relative(distance: np.ndarray, radius: np.ndarray) -> np.ndarray:
    return np.minimum(distance / np.maximum(radius, 1e-3), 1)


def _cell_keys(cells: np.ndarray) -> np.ndarray:
    return cells[:, 0] * 2**32 + cells[:, 1]
