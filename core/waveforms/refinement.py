"""Settles how many echoes each window holds: weak ones are dropped, and ill-fitting ones are tried as two."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..arrays import group_argmax, join_rows, take_rows
from .doubt import Doubt
from .receiver import Receiver
from .windows import MOST_PEAKS, FittedPeaks, Peaks, Signal, Windows, fit_peaks

_SPLIT_ROUNDS = 2
_TOLERANCE = 0.5
"""A fit ends when a step gains less than this many noise variances."""

# In widths (sigma) of a hard target's echo.
_NARROWEST, _WIDEST = 0.98, 6.0
_STILL_HARD = 1.08
_CLOSEST = 1.15
_NARROWEST_PAIR = 1.12

# The squared error, in noise variances, that a split must save. Two hard targets have one free parameter
# more than one wide echo, and two wide echoes have three.
_HARD_PAIR_GAIN, _WIDE_PAIR_GAIN = 6.0, 20.0
_TARGET_SCATTER = 0.012
"""Even through a perfect receiver, one real target strays this far from a Gaussian, per count of amplitude."""

# A peak under this share of its neighbour, and within this many of its own sigmas, is that echo's skirt.
_SKIRT_SHARE, _SKIRT_SIGMAS = 0.2, 1.7

_ROOT_PI = float(np.sqrt(np.pi))


@dataclass(frozen=True)
class Refinement:
    signal: Signal
    windows: Windows
    doubt: Doubt
    receiver: Receiver
    sigmas: float
    check: Callable[[], None]

    def run(self, seeds: Peaks) -> FittedPeaks:
        peaks = self._without_weak(self._fit(seeds))
        settled = []
        for _ in range(_SPLIT_ROUNDS):
            parents = self._split_candidates(peaks)
            tried = self._in_windows(peaks, peaks.window[parents])
            places = (np.cumsum(tried) - 1)[parents]
            trial = self._fit(_split(take_rows(peaks, tried), places, self.receiver.sigma))
            improved = self._improved_windows(take_rows(peaks, parents), trial, places + np.arange(len(places)))
            settled.append(take_rows(peaks, ~self._in_windows(peaks, improved)))
            peaks = take_rows(trial, self._in_windows(trial, improved))
        return join_rows([*settled, peaks])

    def _fit(self, peaks: Peaks) -> FittedPeaks:
        sigma = self.receiver.sigma
        tolerance = _TOLERANCE * self.receiver.shape_noise**2
        limits = (_NARROWEST * sigma, _WIDEST * sigma)
        return fit_peaks(self.signal, self.windows, peaks, limits, tolerance, self.check)

    def _in_windows(self, peaks: Peaks, windows: np.ndarray) -> np.ndarray:
        chosen = np.zeros(len(self.windows.first), bool)
        chosen[windows] = True
        return chosen[peaks.window]

    def _samples_at(self, peaks: Peaks) -> np.ndarray:
        nearest = np.maximum(np.rint(peaks.position), 0).astype(np.int64)
        return self.windows.first[peaks.window] + np.minimum(nearest, self.windows.length[peaks.window] - 1)

    def _is_weak(self, peaks: Peaks) -> np.ndarray:
        """An amplitude's variance is that from the noise, and twice the square of the doubt."""
        from_noise = self.receiver.echo_noise**2 / (_ROOT_PI * np.minimum(peaks.sigma, 1.5 * self.receiver.sigma))
        to_spare = (peaks.amplitude / self.sigmas) ** 2 - from_noise
        outside = (peaks.position < -0.5) | (peaks.position > self.windows.length[peaks.window] - 0.5)
        return self.doubt.exceeds(self._samples_at(peaks), to_spare / 2) | outside

    def _is_crowded(self, peaks: Peaks) -> np.ndarray:
        """The weaker of two neighbours that no pulse of this width could tell apart."""
        crowded = np.zeros(len(peaks.window), bool)
        left = np.flatnonzero(peaks.window[1:] == peaks.window[:-1])
        right = left + 1
        weaker = np.where(peaks.amplitude[left] < peaks.amplitude[right], left, right)
        faint = peaks.amplitude[weaker] < _SKIRT_SHARE * peaks.amplitude[left + right - weaker]
        least = np.maximum(_CLOSEST * self.receiver.sigma, faint * (_SKIRT_SIGMAS * peaks.sigma[weaker]))
        crowded[weaker[peaks.position[right] - peaks.position[left] < least]] = True
        return crowded

    def _without_weak(self, peaks: FittedPeaks) -> FittedPeaks:
        settled = []
        while (weak := self._is_weak(peaks) | self._is_crowded(peaks)).any():
            changed = self._in_windows(peaks, peaks.window[weak])
            settled.append(take_rows(peaks, ~changed))
            peaks = self._fit(take_rows(peaks, changed & ~weak))
        return join_rows([*settled, peaks])

    def _shape_variance(self, peaks: FittedPeaks) -> np.ndarray:
        return self.receiver.shape_noise**2 + (self.receiver.shape_scatter**2 + _TARGET_SCATTER**2) * peaks.amplitude**2

    def _split_candidates(self, peaks: FittedPeaks) -> np.ndarray:
        """The worst-fitting peak of each window that has one worth trying as two."""
        variance = self._shape_variance(peaks)
        misfit = (peaks.skew**2 + peaks.flatness**2) / variance
        worth = misfit > _WIDE_PAIR_GAIN
        wide = np.flatnonzero(peaks.sigma > _NARROWEST_PAIR * self.receiver.sigma)
        worth[wide] |= (
            _gain_as_hard_pair(take_rows(peaks, wide), self.receiver.sigma) > 0.75 * _HARD_PAIR_GAIN * variance[wide]
        )
        worth &= np.bincount(peaks.window)[peaks.window] < MOST_PEAKS
        if self.signal.clipped is not None:
            worth &= ~self.signal.clipped[self._samples_at(peaks)]
        rows = np.flatnonzero(worth)
        return np.sort(rows[group_argmax(peaks.window[rows], misfit[rows])])

    def _improved_windows(self, parents: FittedPeaks, trial: FittedPeaks, early: np.ndarray) -> np.ndarray:
        """Windows whose fit gains more by the split than its extra parameters explain. Both lists share one order."""
        gain = (parents.squared_error - trial.squared_error[early]) / self._shape_variance(parents)
        both_hard = np.maximum(trial.sigma[early], trial.sigma[early + 1]) < _STILL_HARD * self.receiver.sigma
        flawed = self._in_windows(parents, trial.window[self._is_weak(trial) | self._is_crowded(trial)])
        return parents.window[(gain > np.where(both_hard, _HARD_PAIR_GAIN, _WIDE_PAIR_GAIN)) & ~flawed]


def _third_moment(peaks: FittedPeaks) -> np.ndarray:
    return 6 * peaks.sigma**3 * peaks.skew / (peaks.amplitude * np.sqrt(0.75 * _ROOT_PI * peaks.sigma))


def _gain_as_hard_pair(peaks: FittedPeaks, hard_sigma: float) -> np.ndarray:
    """The squared error that two hard targets would save. Their width and skew fix how flat their sum must be."""
    variance = peaks.sigma**2 - hard_sigma**2
    fourth_cumulant = _third_moment(peaks) ** 2 / variance - 2 * variance**2
    flatness = fourth_cumulant / (24 * peaks.sigma**4) * peaks.amplitude * np.sqrt(1.5 * _ROOT_PI * peaks.sigma)
    return peaks.skew**2 + flatness * (2 * peaks.flatness - flatness)


def _split(peaks: FittedPeaks, parents: np.ndarray, hard_sigma: float) -> Peaks:
    """Each parent as two peaks with its area, mean, variance and skew."""
    parent = take_rows(peaks, parents)
    sigma = np.maximum(hard_sigma, 0.72 * parent.sigma)
    variance = np.maximum(parent.sigma**2 - sigma**2, (0.4 * hard_sigma) ** 2)
    lean = np.clip(_third_moment(parent) / variance**1.5, -4, 4)
    late_share = 0.5 - 0.5 * lean / np.sqrt(4 + lean**2)
    gap = np.sqrt(variance / (late_share * (1 - late_share)))
    height = parent.amplitude * parent.sigma / sigma
    copies = np.ones(len(peaks.window), np.int64)
    copies[parents] = 2
    result = Peaks(
        *(np.repeat(column, copies) for column in (peaks.window, peaks.amplitude, peaks.sigma, peaks.position))
    )
    early = parents + np.arange(len(parents))
    for rows, share, shift in ((early, 1 - late_share, -late_share), (early + 1, late_share, 1 - late_share)):
        result.amplitude[rows], result.sigma[rows], result.position[rows] = (
            height * share,
            sigma,
            parent.position + gap * shift,
        )
    return result
