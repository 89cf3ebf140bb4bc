"""The classes of LAS that matter here."""

from __future__ import annotations

import numpy as np

GROUND, BUILDING, LOW_NOISE, OVERLAP, HIGH_NOISE = 2, 6, 7, 12, 18
NOISE = (LOW_NOISE, HIGH_NOISE)


def is_marked_noise(classes: np.ndarray) -> np.ndarray:
    return (classes == LOW_NOISE) | (classes == HIGH_NOISE)
