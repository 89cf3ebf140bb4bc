"""Where along a pulse the delivery has withheld a point or classed it as noise, so that no echo is made there."""

from __future__ import annotations

import numpy as np

from ..arrays import ranks_within, run_starts

MOST_REJECTED = 4
"""Stretches for each pulse. Any further ones are joined to the last."""

# In ns, or 0.75 m: a fitted peak lies up to half as far from the point that the scanner's own software found.
_REACH = 5.0


def none_rejected(pulses: int) -> np.ndarray:
    return np.broadcast_to(np.float32(np.nan), (pulses, MOST_REJECTED, 2))


def rejected_stretches(pulses: int, pulse: np.ndarray, time: np.ndarray, is_rejected: np.ndarray) -> np.ndarray:
    """For each pulse, the first and last time of each stretch around a rejected point, from its points."""
    order = np.lexsort((time, pulse))
    pulse, time, is_rejected = pulse[order], time[order], is_rejected[order]
    # An echo belongs to the nearer point, so a stretch ends halfway to the next.
    to_previous = np.where(run_starts(pulse), np.inf, np.diff(time, prepend=0))
    to_next = np.roll(to_previous, -1)
    first, last = time - np.minimum(to_previous / 2, _REACH), time + np.minimum(to_next / 2, _REACH)
    pulse = pulse[is_rejected]
    slot = np.minimum(ranks_within(np.bincount(pulse)), MOST_REJECTED - 1)
    stretches = none_rejected(pulses).copy()
    np.fmin.at(stretches[:, :, 0], (pulse, slot), first[is_rejected])
    np.fmax.at(stretches[:, :, 1], (pulse, slot), last[is_rejected])
    return stretches


def lies_in_rejected(stretches: np.ndarray, pulse: np.ndarray, time: np.ndarray) -> np.ndarray:
    inside = np.zeros(len(pulse), bool)
    rows = np.flatnonzero(np.isfinite(stretches[:, 0, 0])[pulse])
    own, when = stretches[pulse[rows]], time[rows, None]
    inside[rows] = ((own[:, :, 0] <= when) & (when <= own[:, :, 1])).any(axis=1)
    return inside
