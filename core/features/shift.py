"""Estimates how far a second sensor's cloud lies from the first, by correlating their points in voxels."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

LARGEST_SHIFT = 5.0
"""In metres, on each axis. Heights may differ by any amount more, as between two datums."""

_VOXEL, _PATCH, _MOST_PATCHES, _TALLEST = 0.5, 48.0, 6, 120.0
_FEWEST_POINTS = 200
# The two blurs, in metres, between which detail is compared: finer is sampling noise, coarser is the clouds' extent.
_FINEST, _COARSEST = 0.35, 2.0
_LEAST_CORRELATION = 0.25


def estimate_shift(fixed: np.ndarray, moving: np.ndarray, check: Callable[[], None]) -> np.ndarray | None:
    """What to add to the points `moving`; None if no shift makes them agree."""
    patches = _shared_patches(fixed, moving)
    if not patches:
        return None
    lift = float(np.median([np.quantile(one[:, 2], 0.98) - np.quantile(other[:, 2], 0.98) for one, other in patches]))
    reach = int(LARGEST_SHIFT / _VOXEL) + 1
    lags = np.arange(-reach, reach + 1)
    correlation = np.zeros((len(lags),) * 3)
    for one, other in patches:
        check()
        correlation += _correlate(one, other + np.array([0, 0, lift]), reach)[np.ix_(lags, lags, lags)] / len(patches)
    best = np.array(np.unravel_index(correlation.argmax(), correlation.shape))
    if correlation.max() < _LEAST_CORRELATION or best.min() == 0 or best.max() == len(lags) - 1:
        return None
    around = correlation[tuple(slice(index - 1, index + 2) for index in best)]
    return (lags[best] + _summit(around)) * _VOXEL + np.array([0, 0, lift])


def _shared_patches(fixed: np.ndarray, moving: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
    """Both clouds' points in the squares where the thinner one has the most."""
    corner = np.maximum(fixed.min(axis=0), moving.min(axis=0))[:2]
    keys = [np.floor((xyz[:, :2] - corner) / _PATCH).astype(np.int64) @ [2**32, 1] for xyz in (fixed, moving)]
    (first, first_counts), (second, second_counts) = (np.unique(key, return_counts=True) for key in keys)
    shared, in_first, in_second = np.intersect1d(first, second, return_indices=True)
    counts = np.minimum(first_counts[in_first], second_counts[in_second])
    enough = max(_FEWEST_POINTS, counts.max(initial=0) / 4)
    chosen = [shared[patch] for patch in np.argsort(-counts, kind="stable")[:_MOST_PATCHES] if counts[patch] >= enough]
    return [(fixed[keys[0] == key], moving[keys[1] == key]) for key in chosen]


def _correlate(fixed: np.ndarray, moving: np.ndarray, reach: int) -> np.ndarray:
    """The correlation coefficient at each shift in voxels; negative shifts wrap around."""
    low, high = np.quantile(fixed[:, 2], [0.001, 0.999]) + np.array([-LARGEST_SHIFT, LARGEST_SHIFT])
    corner = np.r_[np.minimum(fixed.min(axis=0), moving.min(axis=0))[:2], max(low, high - _TALLEST)]
    extent = np.array([_PATCH, _PATCH, high - corner[2]])
    shape = [fft.next_fast_len(int(side / _VOXEL) + 2 * reach, real=True) for side in extent]
    east, north, up = fft.fftfreq(shape[0], _VOXEL), fft.fftfreq(shape[1], _VOXEL), fft.rfftfreq(shape[2], _VOXEL)
    squared = 2 * np.pi**2 * (east[:, None, None] ** 2 + north[:, None] ** 2 + up**2)
    band = np.exp(-squared * _FINEST**2) - np.exp(-squared * _COARSEST**2)
    spectra = []
    for xyz in (fixed, moving):
        voxel = ((xyz[(xyz[:, 2] >= corner[2]) & (xyz[:, 2] < high)] - corner) / _VOXEL).astype(np.int64)
        counts = np.bincount(np.ravel_multi_index(tuple(voxel.T), shape), minlength=np.prod(shape))
        # The root keeps open ground, which says nothing of a sideways shift, from outweighing the crowns.
        spectrum = fft.rfftn(np.sqrt(counts).reshape(shape)) * band
        spectra.append(spectrum / max(np.linalg.norm(fft.irfftn(spectrum, shape)), 1e-9))
    return fft.irfftn(spectra[0] * spectra[1].conj(), shape)


def _summit(around: np.ndarray) -> np.ndarray:
    """The top of the quadratic through 3 by 3 by 3 values, from their middle. A slope tilts its axes."""
    slopes = np.gradient(around, edge_order=2)
    curvature = np.array([[bend[1, 1, 1] for bend in np.gradient(slope)] for slope in slopes])
    step = np.linalg.lstsq(curvature, -np.array([slope[1, 1, 1] for slope in slopes]), rcond=None)[0]
    return np.clip(step, -1, 1)
