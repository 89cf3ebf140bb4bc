"""The factors that calibration gave a cloud's echoes, to be given to the raw waveforms of the same pulses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, run_starts
from ..formats.gps_time import adjusted

# A pulse farther than this from all echoes, in seconds, was not part of what was calibrated.
_LONGEST_GAP = 1.0
_MOST_ECHOES_PER_TIME = 100


@dataclass(frozen=True)
class CalibratedEchoes:
    time: np.ndarray
    channel: np.ndarray
    calibrated: np.ndarray
    energy: np.ndarray


def summed_by_pulse(echoes: CalibratedEchoes) -> CalibratedEchoes:
    """One row for each pulse, by channel and time."""
    order = np.lexsort((echoes.time, echoes.channel))
    starts = run_starts(echoes.channel[order], echoes.time[order])
    pulse, first = np.cumsum(starts) - 1, order[starts]
    calibrated, energy = (np.bincount(pulse, values[order]) for values in (echoes.calibrated, echoes.energy))
    return CalibratedEchoes(echoes.time[first], echoes.channel[first], calibrated, energy)


def tells_pulses_apart(echoes: int, times: int) -> bool:
    """Whether GPS times are distinct enough for that."""
    return echoes < _MOST_ECHOES_PER_TIME * times


class Gains:
    """Of echoes that are summed by pulse."""

    def __init__(self, pulses: CalibratedEchoes) -> None:
        factor = pulses.calibrated / pulses.energy
        # Echoes that release 0.2.0 or another program wrote may count full GPS time where their waveforms do not.
        time = adjusted(pulses.time)
        self._tables = {channel: (time[rows], factor[rows]) for channel, rows in groups_of(pulses.channel)}

    def at(self, time: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """That of the pulse nearest in time; NaN if none is near."""
        time, factor = adjusted(time), np.full(len(time), np.nan)
        for number, rows in groups_of(channel):
            if number in self._tables:
                times, factors = self._tables[number]
                nearest = np.searchsorted((times[1:] + times[:-1]) / 2, time[rows])
                factor[rows] = np.where(np.abs(times[nearest] - time[rows]) <= _LONGEST_GAP, factors[nearest], np.nan)
        return factor
