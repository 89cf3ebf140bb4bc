"""The ways in which files count GPS time. Times that carry a date are used as adjusted standard GPS time."""

from __future__ import annotations

import numpy as np

SECONDS_PER_WEEK = 604_800
_SECONDS_PER_YEAR = 365.25 * 86_400
ADJUSTMENT = 1e9
"""Adjusted standard GPS time is the full time, in seconds since 6 January 1980, less this."""

# As full time this is late 2003, before any waveforms were sold; as adjusted time it is 2035.
_EARLIEST_FULL_TIME = 7.5e8


def is_full_time(time: float | np.ndarray) -> np.ndarray:
    """For files that do not say how they count, or say it wrongly."""
    return np.greater(time, _EARLIEST_FULL_TIME)


def adjusted(time: np.ndarray) -> np.ndarray:
    return np.where(is_full_time(time), time - ADJUSTMENT, time)


def year_of(time: float) -> int | None:
    """Of adjusted standard GPS time; None for seconds of a week, or a time at which no one flew."""
    year = int(1980.014 + (time + ADJUSTMENT) / _SECONDS_PER_YEAR) if np.isfinite(time) else 0
    return year if 1998 <= year < 2060 and not 0 <= time <= SECONDS_PER_WEEK else None
