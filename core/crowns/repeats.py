"""Finds points that are stored more than once, as merged tiles leave them. They would pass for small trees."""

from __future__ import annotations

import numpy as np

from ..arrays import run_starts

# Rounded coordinates make a few points of a dense cloud coincide by chance.
_BY_CHANCE = 0.03
_STRIPES_PER_METRE, _ONE_STRIPE_IN = 10, 31


def find_repeats(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """The first row at each position, and which of those each point is; None if hardly any is repeated."""
    # Sorting is slow, so thin stripes are tried first.
    tried = np.flatnonzero(((x + y) * _STRIPES_PER_METRE).astype(np.int64) % _ONE_STRIPE_IN == 0)
    if np.count_nonzero(~_sorted_by_position(x[tried], y[tried], z[tried])[1]) <= _BY_CHANCE * len(tried):
        return None
    order, is_new = _sorted_by_position(x, y, z)
    original = np.empty(len(x), np.int64)
    original[order] = order[is_new][np.cumsum(is_new) - 1]
    is_first = original == np.arange(len(x))
    return np.flatnonzero(is_first), (np.cumsum(is_first) - 1)[original]


def _sorted_by_position(x: np.ndarray, y: np.ndarray, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    order = np.lexsort((z, y, x))
    return order, run_starts(x[order], y[order], z[order])
