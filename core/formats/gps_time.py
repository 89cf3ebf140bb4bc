"""The ways in which files count GPS time. Times that carry a date are used as adjusted standard GPS time."""

from __future__ import annotations

import numpy as np

SECONDS_PER_WEEK = 604_800
ADJUSTMENT = 1e9
"""Adjusted standard GPS time is the full time, in seconds since 6 January 1980, less this."""

# As full time this is late 2003, before any waveforms were sold; as adjusted time it is 2035.
_EARLIEST_FULL_TIME = 7.5e8


def is_full_time(time: float | np.ndarray) -> np.ndarray:
    """For files that do not say how they count, or say it wrongly."""
    return np.greater(time, _EARLIEST_FULL_TIME)


def adjusted(time: np.ndarray) -> np.ndarray:
    return np.where(is_full_time(time), time - ADJUSTMENT, time)
