"""Learns a scanner's response to a hard target, and the filter that makes it a Gaussian.

Tails, skew and ringing follow every echo in proportion, so one linear filter removes them from a whole waveform
and leaves weak true echoes standing.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ..arrays import MAD_TO_SIGMA, take_rows
from .filters import Kernel, kernel_of, smoothing
from .lone_peaks import fit_highest_peaks, typical_sigma
from .noise import Noise
from .windows import FittedPeaks

FEWEST_HARD_RETURNS = 20

_MOST_HARD_RETURNS = 1500
_LEAD_SIGMAS, _TAIL_SIGMAS = 4, 24
_STEPS_PER_SAMPLE = 4
_MOST_RINGING = ((-3, -2, 3, 4, 7, 9), (0.08, 0.35, 0.35, 0.2, 0.2, 0.06))
"""Lags in sigmas, and the share of the peak that a response can reach there."""
_STRONG_OVER_NOISE = 20
_UNSURE_SHARE = 0.13
"""Of what the filter removes, since echoes unlike the hard returns ring a little differently."""


@dataclass(frozen=True)
class HardReturns:
    """Waveforms above their floor, whose highest peak is strong and as narrow as any."""

    waves: np.ndarray
    length: np.ndarray
    peaks: FittedPeaks

    @property
    def sigma(self) -> float:
        return float(np.median(self.peaks.sigma))


def find_hard_returns(waves: np.ndarray, length: np.ndarray, noise: Noise) -> HardReturns | None:
    """`waves` lie above their floor and are not clipped."""
    top = waves.max(axis=1, initial=0)
    strong = np.flatnonzero(top > _STRONG_OVER_NOISE * noise.sigma)
    if not len(strong):
        return None
    waves, length = waves[strong], length[strong]
    peaks = fit_highest_peaks(waves, length, typical_sigma(waves), noise.sigma)
    whole = (peaks.position > 2 * peaks.sigma) & (peaks.position < length - 1 - 2 * peaks.sigma) & (peaks.sigma > 0.45)
    if not whole.any():
        return None
    # A target can only widen the pulse.
    rows = np.flatnonzero(whole & (peaks.sigma <= 1.1 * np.quantile(peaks.sigma[whole], 0.05)))
    rows = rows[:: -(-len(rows) // (2 * _MOST_HARD_RETURNS))]
    if len(rows) >= 2 * FEWEST_HARD_RETURNS:
        clutter = waves[rows].max(axis=1, where=_far_from(take_rows(peaks, rows), waves.shape[1]), initial=0)
        rows = rows[np.argsort(clutter / peaks.amplitude[rows], kind="stable")[: 2 * len(rows) // 3]]
    return HardReturns(waves[rows], length[rows], take_rows(peaks, rows))


def design_shaping(hard: HardReturns, noise: Noise) -> Kernel | None:
    """The filter that takes the median hard return to a Gaussian; None if it is one within its own noise."""
    lags, profiles = _aligned(hard, hard.waves)
    profiles = _without_other_echoes(profiles, lags / hard.sigma, noise.sigma / hard.peaks.amplitude)
    template, target = _column_medians(profiles), np.exp(-0.5 * (lags / hard.sigma) ** 2)
    seen = np.isfinite(profiles).sum(axis=0)
    error = 1.25 * noise.sigma / np.median(hard.peaks.amplitude) / np.sqrt(np.maximum(seen, 1))
    departure = np.where(seen >= FEWEST_HARD_RETURNS // 2, template - target, 0)
    significant = np.flatnonzero(np.abs(departure) > 4 * error + 0.003)
    if not len(significant):
        return None
    departure[np.abs(departure) < error] = 0
    lead, tail = int(np.ceil(2 * hard.sigma)), int(lags[-1])
    pad = (lead * _STEPS_PER_SAMPLE, tail * _STEPS_PER_SAMPLE)
    response, target = np.pad(target + departure, pad), np.pad(target, pad)
    shifted = np.stack([np.roll(response, shift * _STEPS_PER_SAMPLE) for shift in range(-lead, tail + 1)], axis=1)
    normal = shifted.T @ shifted
    # The penalty keeps the filter near the identity at frequencies that the pulse lacks, where it would only add noise.
    taps = np.linalg.solve(normal + 0.003 * normal[0, 0] * np.eye(len(normal)), shifted.T @ (target - response))
    taps[lead] += 1
    return kernel_of(taps, lead)


def measure_after_effects(hard: HardReturns, shaping: Kernel, noise: Noise) -> Kernel:
    """The error that shaping leaves after an echo, since no receiver is quite linear."""
    smooth = smoothing(hard.sigma)
    lags, shaped = _aligned(hard, smooth.apply(shaping.apply(hard.waves)))
    removed = np.abs(_column_medians(_aligned(hard, smooth.apply(hard.waves))[1]) - _column_medians(shaped))
    spread = MAD_TO_SIGMA * _column_medians(np.abs(shaped))
    from_noise = smooth.noise(noise.autocovariance) / np.median(hard.peaks.amplitude)
    excess = np.sqrt(np.maximum(spread**2 - 1.5 * from_noise**2, 0))
    # A bell's own flank is no error, and the first lags are judged by the echo's shape.
    excess[lags < 5.5 * hard.sigma] = 0
    error = np.hypot(np.minimum(excess, removed), _UNSURE_SHARE * removed)[lags >= 0][::_STEPS_PER_SAMPLE]
    # A tail can outlast the filter, and nothing of it is removed there.
    beyond = 2 * error[-len(error) // 4 :].mean() * np.linspace(1, 0, len(error) // 2, endpoint=False)
    return kernel_of(np.r_[error, beyond] / (np.sqrt(2 * np.pi) * hard.sigma), 0)


def _far_from(peaks: FittedPeaks, width: int) -> np.ndarray:
    return np.abs(np.arange(width) - peaks.position[:, None]) > 4 * peaks.sigma[:, None]


def _aligned(hard: HardReturns, waves: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Lags, and each waveform around its peak scaled to height 1; NaN where it was not recorded."""
    lead, tail = (int(np.ceil(sigmas * hard.sigma)) * _STEPS_PER_SAMPLE for sigmas in (_LEAD_SIGMAS, _TAIL_SIGMAS))
    lags = np.arange(-lead, tail + 1) / _STEPS_PER_SAMPLE
    time = hard.peaks.position[:, None] + lags
    guard = 8
    flat = np.pad(waves, ((0, 0), (guard, guard)), mode="edge")
    place = np.arange(len(waves))[:, None] * flat.shape[1] + guard + time
    values = ndimage.map_coordinates(flat.ravel(), [place.ravel()], order=3, mode="nearest").reshape(time.shape)
    inside = (time >= 0) & (time <= hard.length[:, None] - 1)
    return lags, np.where(inside, values / hard.peaks.amplitude[:, None], np.nan)


def _without_other_echoes(profiles: np.ndarray, sigmas: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Other targets only ever add signal, so what rises well above the lower third is blanked, with its flanks."""
    low = _column_medians(profiles, share=1 / 3)
    allowed = low + 4 * noise[:, None] + np.where(np.abs(sigmas) < 2.5, 0.06, 0.4 * np.abs(low))
    # Even behind every hard return, more than this is a target and no ringing.
    ceiling = np.exp(-0.5 * sigmas**2) + np.interp(sigmas, *_MOST_RINGING)
    allowed = np.minimum(allowed, ceiling + 4 * noise[:, None])
    flank = int(2 / (sigmas[1] - sigmas[0]))
    return np.where(ndimage.maximum_filter1d(profiles > allowed, 2 * flank + 1, axis=1), np.nan, profiles)


def _column_medians(profiles: np.ndarray, share: float = 0.5) -> np.ndarray:
    """0 for a column that is all NaN."""
    place = (share * np.isfinite(profiles).sum(axis=0)).astype(np.int64)
    return np.nan_to_num(np.sort(profiles, axis=0)[place, np.arange(profiles.shape[1])])
