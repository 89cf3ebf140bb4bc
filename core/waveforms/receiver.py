"""What is known of one receiver channel, and how its waveforms are made ready for fitting."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..formats.waveforms import Segments
from ..matrices import matrix_product
from .filters import Kernel, bell, kernel_of

QUANTISATION_NOISE = 12**-0.5
FLOOR_BLOCK = 8


@dataclass(frozen=True)
class Receiver:
    """Times are in samples and levels in counts."""

    floor: float
    floor_drift: float
    """The standard deviation of the floor between waveforms."""
    autocovariance: np.ndarray
    """Of the noise, by lag."""
    sigma: float
    """The width of a hard target's echo."""
    clip_level: float
    response_source: str = ""
    """What the response was learned from; empty if it could not be learned."""
    shaping: Kernel | None = None
    """Turns the response, with its skew, tail and ringing, into a Gaussian. None if it is one already."""
    after_effects: Kernel | None = None
    """Gives from a waveform the standard error that shaping leaves around its echoes."""
    shape_scatter: float = 0.0
    """The skew and flatness that a single echo shows beyond noise, per count of amplitude."""
    common_gain: float = 0.0
    """The volts of the counts in which all amplitudes of the survey are given; 0 if no file states any."""

    @property
    def noise(self) -> float:
        return float(np.sqrt(self.autocovariance[0]))

    @property
    def echo_noise(self) -> float:
        """The white noise that would disturb an echo's amplitude as much as the real noise does."""
        return self._noise_along(bell(self.sigma)[1])

    @property
    def position_noise(self) -> float:
        z, height = bell(self.sigma)
        return self._noise_along(z * height)

    @property
    def shape_noise(self) -> float:
        z, height = bell(1.2 * self.sigma)
        return self._noise_along((z**3 - 1.5 * z) * height)

    def _noise_along(self, shape: np.ndarray) -> float:
        return kernel_of(shape / np.linalg.norm(shape)).noise(self.autocovariance)


def to_common_counts(segments: Segments, receiver: Receiver) -> np.float32:
    """The factor that makes equal volts equal amplitudes, whatever the digitiser's gain."""
    return np.float32(segments.gain / receiver.common_gain if segments.gain and receiver.common_gain else 1)


def recorded(segments: Segments) -> np.ndarray | None:
    """Which samples are real and not padding; None if all are."""
    width = segments.samples.shape[1]
    return None if segments.length.min() == width else np.arange(width) < segments.length[:, None]


def above_floor(segments: Segments, floor: float | np.ndarray) -> np.ndarray:
    waves = np.subtract(segments.samples, floor, dtype=np.float32)
    clear_padding(waves, segments.length)
    return waves


def clear_padding(waves: np.ndarray, length: np.ndarray) -> None:
    short = np.flatnonzero(length < waves.shape[1])
    # Picking rows costs more than it saves once many are short.
    rows = short if 4 * len(short) < len(waves) else slice(None)
    waves[rows] *= np.arange(waves.shape[1], dtype=np.int32) < length[rows, None].astype(np.int32)


def block_means(waves: np.ndarray, length: np.ndarray) -> np.ndarray:
    """Means of short blocks as (blocks, waveforms); infinite where a block is not wholly recorded."""
    blocks = max(waves.shape[1] // FLOOR_BLOCK, 1)
    block = np.arange(waves.shape[1]) // FLOOR_BLOCK
    means = matrix_product(((block == np.arange(blocks)[:, None]) / FLOOR_BLOCK).astype(np.float32), waves.T)
    means[np.arange(blocks)[:, None] >= length // FLOOR_BLOCK] = np.inf
    return means


def floor_offsets(waves: np.ndarray, length: np.ndarray, receiver: Receiver) -> np.ndarray:
    """How far each waveform's own floor lies from the receiver's, drawn towards 0 where few samples show it."""
    noise = kernel_of(np.full(FLOOR_BLOCK, 1 / FLOOR_BLOCK)).noise(receiver.autocovariance)
    means = block_means(waves, length)
    ceiling = np.minimum(means.min(axis=0) + 4 * noise, 3 * np.hypot(noise, receiver.floor_drift))
    quiet = means < ceiling
    return np.where(quiet, means, 0).sum(axis=0) / (quiet.sum(axis=0) + (noise / receiver.floor_drift) ** 2).astype(
        np.float32
    )
