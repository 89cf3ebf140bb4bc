"""How far apart colours look, to the reader who tells them apart least."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

# In linear RGB: normal sight, and protanopia and deuteranopia after Machado, Oliveira and Fernandes (2009).
_SIGHTS = np.array(
    [
        np.eye(3),
        [[0.152286, 1.052583, -0.204868], [0.114503, 0.786281, 0.099216], [-0.003882, -0.048116, 1.051998]],
        [[0.367322, 0.860646, -0.227968], [0.280085, 0.672501, 0.047413], [-0.011820, 0.042940, 0.968881]],
    ]
)
# The two steps to Oklab, in which equal distances look about equal.
_TO_CONES = np.array([[0.41222, 0.53633, 0.05145], [0.21190, 0.68070, 0.10740], [0.08830, 0.28172, 0.62998]])
_TO_OKLAB = np.array([[0.21045, 0.79362, -0.00407], [1.97800, -2.42859, 0.45059], [0.02590, 0.78277, -0.80867]])


def differences(colours: Sequence[str], others: Sequence[str]) -> np.ndarray:
    """A row for each of the `colours` and a column for each of the `others`. Black and white are 100 apart."""
    gaps = _as_seen(colours)[:, :, None] - _as_seen(others)[:, None]
    return 100 * np.linalg.norm(gaps, axis=-1).min(axis=0)


def _as_seen(colours: Sequence[str]) -> np.ndarray:
    """By sight, colour and axis of Oklab."""
    stored = np.array([list(bytes.fromhex(colour[1:])) for colour in colours]) / 255
    linear = np.where(stored <= 0.04045, stored / 12.92, ((stored + 0.055) / 1.055) ** 2.4)
    seen = np.einsum("sij,cj->sci", _SIGHTS, linear).clip(0, 1)
    return np.cbrt(seen @ _TO_CONES.T) @ _TO_OKLAB.T
