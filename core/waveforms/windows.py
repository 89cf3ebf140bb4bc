"""Cuts waveforms into short windows around their peaks, and fits windows of like size together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, run_starts
from .gaussians import AMPLITUDE, IGNORED, POSITION, SIGMA, fit_gaussians

MOST_PEAKS = 8
"""A window with more peaks is cut at its lowest valley, since a fit's cost grows with their square."""

# Fewer values at a time would suit the processor's cache, but threads would wait more often for Python's lock.
_VALUES_AT_ONCE = 4_000_000
_ITERATIONS = (4, 12)


@dataclass(frozen=True)
class Windows:
    """Stretches of a flattened array of waveforms."""

    first: np.ndarray
    length: np.ndarray


@dataclass(frozen=True)
class Peaks:
    """Gaussians, in samples from their window's first. Those of one window are adjacent and in order."""

    window: np.ndarray
    amplitude: np.ndarray
    sigma: np.ndarray
    position: np.ndarray


@dataclass(frozen=True)
class FittedPeaks(Peaks):
    """With the diagnostics of `gaussians.Fit`. `squared_error` is that of the peak's whole window."""

    position_variance: np.ndarray
    skew: np.ndarray
    flatness: np.ndarray
    squared_error: np.ndarray


@dataclass(frozen=True)
class Signal:
    """Flattened waveforms above their floor. Samples that are `clipped` take no part in a fit."""

    values: np.ndarray
    clipped: np.ndarray | None = None


def windows_around(
    seeds: np.ndarray, above: np.ndarray, level: np.ndarray, length: np.ndarray, margin: int
) -> tuple[Windows, np.ndarray]:
    """The runs of `above` (waveforms, samples) that hold seeds, widened by `margin`, and each seed's window.

    Seeds are ascending flat indices that lie inside runs; `level` is the flat signal in which valleys are sought.
    """
    width, flat = above.shape[1], above.ravel()
    edges = np.empty(len(flat) + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=edges[1:-1])
    edges[::width] = True
    bounds = np.flatnonzero(edges)
    run = np.searchsorted(bounds, seeds, side="right")
    low, high, new = bounds[run - 1], bounds[run], run_starts(run)
    for seed in _crowded_cuts(seeds, new, level):
        new[seed] = True
    joined = np.flatnonzero(new[1:] & (run[1:] == run[:-1])) + 1
    low[joined] = high[joined - 1] = _valleys(seeds[joined - 1], seeds[joined], level)
    first, end = low[new], high[np.roll(new, -1)]
    row = first // width
    middle = (end[:-1] + first[1:]) // 2
    same_row = row[1:] == row[:-1]
    first, end = np.maximum(first - margin, row * width), np.minimum(end + margin, row * width + length[row])
    np.maximum(first[1:], middle, out=first[1:], where=same_row)
    np.minimum(end[:-1], middle, out=end[:-1], where=same_row)
    return Windows(first, np.maximum(end - first, 1)), np.cumsum(new) - 1


def fit_peaks(
    signal: Signal,
    windows: Windows,
    peaks: Peaks,
    sigma_limits: tuple[float, float | np.ndarray],
    tolerance: float,
    check: Callable[[], None],
) -> FittedPeaks:
    """Refines the peaks, window by window. The upper limit of sigma may be one per peak."""
    heads = np.flatnonzero(run_starts(peaks.window))
    counts = np.diff(np.r_[heads, len(peaks.window)])
    first, length = windows.first[peaks.window[heads]], windows.length[peaks.window[heads]]
    widest = np.broadcast_to(np.asarray(sigma_limits[1], np.float32), len(peaks.window))
    lower = np.array([1e-3, sigma_limits[0], -1], np.float32)[:, None, None]
    result = np.empty((7, len(peaks.window)), np.float32)
    result[:3] = peaks.amplitude, peaks.sigma, peaks.position
    converged = np.zeros(len(heads), bool)
    # Most fits end in a few steps. The rest are then pooled, since a small batch costs almost as much as a large one.
    for iterations in _ITERATIONS:
        for samples, count, rows in _batches(np.flatnonzero(~converged), length, counts):
            check()
            time, values = _gather(signal, first[rows], length[rows], samples)
            index = heads[rows] + np.arange(count)[:, None]
            upper = np.empty((3, count, len(rows)), np.float32)
            upper[AMPLITUDE], upper[SIGMA], upper[POSITION] = 1e10, widest[index], length[rows]
            fit = fit_gaussians(time, values, result[:3].take(index, 1), (lower, upper), tolerance, iterations)
            converged[rows[fit.order]] = fit.converged
            position = fit.parameters[POSITION]
            index = index.take(fit.order, 1)
            swapped = np.flatnonzero((position[1:] < position[:-1]).any(axis=0))
            index[:, swapped] = index[0, swapped] + position[:, swapped].argsort(axis=0).argsort(axis=0)
            for column, part in zip(
                result, (*fit.parameters, fit.position_variance, fit.skew, fit.flatness, fit.squared_error)
            ):
                column[index] = part
    return FittedPeaks(peaks.window, *result)


def _batches(members: np.ndarray, length: np.ndarray, counts: np.ndarray) -> Iterator[tuple[int, int, np.ndarray]]:
    """Windows with the same number of peaks and a like length, and the samples that hold the longest."""
    for count, alike in groups_of(counts[members].astype(np.uint8)):
        rows = members[alike]
        rows = rows[np.argsort(np.minimum(length[rows], 2**16 - 1).astype(np.uint16), kind="stable")]
        while len(rows):
            lengths = length[rows[: _VALUES_AT_ONCE // 32]]
            room = np.arange(1, len(lengths) + 1, dtype=np.int64) * lengths * (4 * count + 3)
            size = max(int(np.searchsorted(room, _VALUES_AT_ONCE)), 1)
            yield int(length[rows[:size]].max()), count, rows[:size]
            rows = rows[size:]


def _gather(signal: Signal, first: np.ndarray, length: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
    steps = np.arange(samples)[:, None]
    index = first + steps
    used = steps < length
    if signal.clipped is not None:
        used &= ~signal.clipped.take(index, mode="clip")
    values = signal.values.take(index, mode="clip")
    values *= used
    return np.where(used, steps.astype(np.float32), IGNORED), values


def _crowded_cuts(seeds: np.ndarray, new: np.ndarray, level: np.ndarray) -> list[np.ndarray]:
    """Seeds that must begin a window of their own, one round of cuts at a time."""
    cuts: list[np.ndarray] = []
    new = new.copy()
    while True:
        window = np.cumsum(new) - 1
        inner = np.flatnonzero((np.bincount(window)[window] > MOST_PEAKS) & ~new)
        if not len(inner):
            return cuts
        depth = level[_valleys(seeds[inner - 1], seeds[inner], level)]
        order = np.lexsort((depth, window[inner]))
        cuts.append(inner[order[run_starts(window[inner][order])]])
        new[cuts[-1]] = True


def _valleys(left: np.ndarray, right: np.ndarray, level: np.ndarray) -> np.ndarray:
    """The lowest sample after each `left`, up to `right`."""
    between = np.minimum(left[:, None] + 1 + np.arange((right - left).max(initial=1)), right[:, None])
    return between[np.arange(len(left)), level[between].argmin(axis=1)]
