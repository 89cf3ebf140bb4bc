"""Cuts waveforms into short windows around their peaks, and fits windows of like size together."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import groups_of, run_starts
from .gaussians import AMPLITUDE, IGNORED, POSITION, SIGMA, Samples, cached_blocks, fit_gaussians

MOST_PEAKS = 8
"""A window with more peaks is cut at its lowest valley, since a fit's cost grows with their square."""

# A small batch costs almost as much as a large one, so the few slow fits are best pooled in large ones.
_VALUES_AT_ONCE = 16_000_000
_GATHERED_AT_ONCE = 50_000
_ITERATIONS = 15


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
    return windows_of_runs(seeds, runs_around(seeds, above), level.reshape(above.shape), length, margin)


def runs_around(seeds: np.ndarray, above: np.ndarray) -> Windows:
    """For each seed, the run of `above` that holds it."""
    width, flat = above.shape[1], above.ravel()
    edges = np.empty(len(flat) + 1, bool)
    np.not_equal(flat[1:], flat[:-1], out=edges[1:-1])
    edges[::width] = True
    bounds = np.flatnonzero(edges)
    run = np.searchsorted(bounds, seeds, side="right")
    first = bounds[run - 1]
    return Windows(first, bounds[run] - first)


def windows_of_runs(
    seeds: np.ndarray, runs: Windows, level: np.ndarray, length: np.ndarray, margin: int
) -> tuple[Windows, np.ndarray]:
    """As `windows_around`, from each seed's run. Here `level` has a row for each waveform."""
    width, flat = level.shape[1], level.ravel()
    low, high, new = runs.first.copy(), runs.first + runs.length, run_starts(runs.first)
    for seed in _crowded_cuts(seeds, new, flat):
        new[seed] = True
    joined = np.flatnonzero(new[1:] & (runs.first[1:] == runs.first[:-1])) + 1
    low[joined] = high[joined - 1] = _valleys(seeds[joined - 1], seeds[joined], flat)
    first, end = low.compress(new), high.compress(np.roll(new, -1))
    row = first // width
    middle = (end[:-1] + first[1:]) // 2
    first, end = np.maximum(first - margin, row * width), np.minimum(end + margin, row * width + length[row])
    shared = np.flatnonzero(row[1:] == row[:-1])
    first[shared + 1] = np.maximum(first[shared + 1], middle[shared])
    end[shared] = np.minimum(end[shared], middle[shared])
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
    for count, rows in _batches(length, counts):
        check()
        samples = _gather(signal, first[rows], length[rows])
        index = heads[rows] + np.arange(count)[:, None]
        upper = np.empty((3, count, len(rows)), np.float32)
        upper[AMPLITUDE], upper[SIGMA], upper[POSITION] = 1e10, widest[index], length[rows]
        fit = fit_gaussians(samples, result[:3].take(index, 1), (lower, upper), tolerance, _ITERATIONS)
        position = fit.parameters[POSITION]
        index = index.take(fit.order, 1)
        swapped = np.flatnonzero((position[1:] < position[:-1]).any(axis=0))
        index[:, swapped] = index[0, swapped] + position[:, swapped].argsort(axis=0).argsort(axis=0)
        for column, part in zip(
            result, (*fit.parameters, fit.position_variance, fit.skew, fit.flatness, fit.squared_error)
        ):
            column[index] = part
    return FittedPeaks(peaks.window, *result)


def _batches(length: np.ndarray, counts: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Windows with the same number of peaks, from the shortest to the longest."""
    for count, alike in groups_of(counts.astype(np.uint8)):
        rows = alike[np.argsort(length[alike].astype(np.min_scalar_type(length.max())), kind="stable")]
        for block in cached_blocks(length[rows], _VALUES_AT_ONCE // (4 * count + 3)):
            yield count, rows[block]


def _gather(signal: Signal, first: np.ndarray, length: np.ndarray) -> Samples:
    time = np.full((length[-1], len(first)), IGNORED)
    values = np.zeros_like(time)
    for block in cached_blocks(length, _GATHERED_AT_ONCE):
        steps = np.arange(length[block][-1], dtype=np.int32)[:, None]
        used = steps < length[block].astype(np.int32)
        if signal.clipped is not None:
            used &= ~_stretches(signal.clipped, first[block], len(steps))
        np.multiply(_stretches(signal.values, first[block], len(steps)), used, out=values[: len(steps), block])
        np.copyto(time[: len(steps), block], steps.astype(np.float32), where=used)
    return Samples(time, values, length)


def _stretches(flat: np.ndarray, first: np.ndarray, samples: int) -> np.ndarray:
    """As (samples, stretches). Past the end of `flat` they repeat its last value."""
    if first.max() + samples > len(flat):
        return flat.take(first + np.arange(samples)[:, None], mode="clip")
    return np.ascontiguousarray(sliding_window_view(flat, samples)[first].T)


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
