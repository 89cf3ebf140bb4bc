"""The standard error that shaping leaves behind strong echoes."""

from __future__ import annotations

import numpy as np

from .filters import Kernel


class Doubt:
    """It is `after_effects` applied to `waves`, but worked out only for the few echoes whose fate it could decide."""

    def __init__(self, waves: np.ndarray, after_effects: Kernel | None, most: np.ndarray) -> None:
        """`most` is the `Kernel.bounds` of each waveform."""
        self._waves, self._after_effects, self._most = waves, after_effects, most

    def exceeds(self, samples: np.ndarray, variance: np.ndarray) -> np.ndarray:
        """Whether its square is more than `variance` at these flat indices."""
        exceeded = variance < 0
        if self._after_effects:
            row = samples // self._waves.shape[1]
            unsure = np.flatnonzero(~exceeded & (self._most[row] ** 2 > variance))
            exceeded[unsure] = self._after_effects.apply_at(self._waves, samples[unsure]) ** 2 > variance[unsure]
        return exceeded
