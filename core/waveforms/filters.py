"""Linear filters along waveforms, as matrix products: far faster than convolving short rows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from ..matrices import matrix_product

_BLOCK, _WHOLE = 40, 100


@dataclass(frozen=True)
class Kernel:
    """output[i] = sum of taps[j] * input[i - (j - lead)], with the input continued at its end values."""

    taps: tuple[float, ...]
    lead: int

    def apply(self, waves: np.ndarray) -> np.ndarray:
        width = waves.shape[1]
        if width <= _WHOLE:
            return matrix_product(waves, _matrix(self, width, 0, width))
        result = np.empty_like(waves)
        for first in range(0, width, _BLOCK):
            end = min(first + _BLOCK, width)
            low, high = max(first - (len(self.taps) - 1 - self.lead), 0), min(end + self.lead, width)
            result[:, first:end] = matrix_product(waves[:, low:high], _matrix(self, high - low, first - low, end - low))
        return result

    def apply_at(self, waves: np.ndarray, samples: np.ndarray) -> np.ndarray:
        """The output at these flat indices alone."""
        first = samples - samples % waves.shape[1]
        source = samples - (np.arange(len(self.taps))[:, None] - self.lead)
        source = np.minimum(np.maximum(source, first), first + waves.shape[1] - 1)
        return np.einsum("j,jn->n", np.array(self.taps, np.float32), waves.take(source))

    def bounds(self, waves: np.ndarray) -> np.ndarray:
        """For each waveform, a value that no output exceeds in size."""
        taps = np.abs(self.taps)
        weights = np.full(waves.shape[1], taps.max(), np.float32)
        # An end value stands for all that lie beyond it.
        weights[0] += taps[self.lead :].sum()
        weights[-1] += taps[: self.lead + 1].sum()
        return np.einsum("ns,s->n", np.abs(waves), weights)

    def noise(self, autocovariance: np.ndarray) -> float:
        """The standard deviation of the output for noise with this autocovariance, by lag."""
        overlap = np.correlate(self.taps, self.taps, "full")[len(self.taps) - 1 :]
        lags = min(len(overlap), len(autocovariance))
        variance = 2 * overlap[:lags] @ autocovariance[:lags] - overlap[0] * autocovariance[0]
        # An estimated autocovariance can claim that a band holds no noise at all.
        return float(np.sqrt(max(variance, 0.2 * overlap[0] * autocovariance[0])))


def kernel_of(taps: np.ndarray, lead: int | None = None) -> Kernel:
    return Kernel(tuple(taps.tolist()), len(taps) // 2 if lead is None else lead)


def bell(sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Standardised lags out to four sigmas, and a Gaussian of height 1 on them."""
    reach = int(np.ceil(4 * sigma))
    z = np.arange(-reach, reach + 1) / sigma
    return z, np.exp(-0.5 * z**2)


def smoothing(sigma: float) -> Kernel:
    taps = bell(sigma)[1]
    return kernel_of(taps / taps.sum())


def curvature(sigma: float) -> Kernel:
    """Minus the second difference of the smoothed wave: it peaks on shoulders as well as on maxima."""
    return kernel_of(np.convolve(smoothing(sigma).taps, [-1, 2, -1]))


def smooth_and_bend(waves: np.ndarray, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """What `smoothing` and `curvature` give, flattened. Differences take a fraction of a second filter's time."""
    level = smoothing(sigma).apply(waves).ravel()
    rise = np.diff(level)
    bent = np.empty_like(level)
    np.subtract(rise[:-1], rise[1:], out=bent[1:-1])
    # At a waveform's ends those differences reach into the next one.
    bend, width = curvature(sigma), waves.shape[1]
    reach = min(bend.lead + 1, width)
    bent[::width] = np.einsum("ns,s->n", waves[:, :reach], _matrix(bend, reach, 0, 1)[:, 0])
    bent[width - 1 :: width] = np.einsum("ns,s->n", waves[:, -reach:], _matrix(bend, reach, reach - 1, reach)[:, 0])
    return level, bent


@lru_cache(maxsize=256)
def _matrix(kernel: Kernel, inputs: int, first: int, end: int) -> np.ndarray:
    outputs = np.arange(first, end)
    source = np.clip(outputs - (np.arange(len(kernel.taps))[:, None] - kernel.lead), 0, inputs - 1)
    matrix = np.zeros((inputs, len(outputs)), np.float32)
    np.add.at(matrix, (source, outputs - first), np.array(kernel.taps, np.float32)[:, None])
    return matrix
