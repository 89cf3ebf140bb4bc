"""The factors that calibration gave a cloud's echoes, to be given to the raw waveforms of the same pulses."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, run_starts

# A pulse farther than this from all echoes, in seconds, was not part of what was calibrated.
_LONGEST_GAP = 1.0
_MOST_ECHOES_PER_TIME = 100


@dataclass(frozen=True)
class CalibratedEchoes:
    time: np.ndarray
    channel: np.ndarray
    calibrated: np.ndarray
    energy: np.ndarray


class Gains:
    def __init__(self, echoes: CalibratedEchoes) -> None:
        self._tables = {}
        for channel, rows in groups_of(echoes.channel):
            rows = rows[np.argsort(echoes.time[rows], kind="stable")]
            first = np.flatnonzero(run_starts(echoes.time[rows]))
            calibrated = np.add.reduceat(echoes.calibrated[rows], first, dtype=float)
            energy = np.add.reduceat(echoes.energy[rows], first, dtype=float)
            self._tables[channel] = echoes.time[rows[first]], calibrated / energy
        times = sum(len(time) for time, _ in self._tables.values())
        self.tells_pulses_apart = len(echoes.time) < _MOST_ECHOES_PER_TIME * times

    def at(self, time: np.ndarray, channel: np.ndarray) -> np.ndarray:
        """That of the pulse nearest in time; NaN if none is near."""
        factor = np.full(len(time), np.nan)
        for number, rows in groups_of(channel):
            if number in self._tables:
                times, factors = self._tables[number]
                nearest = np.searchsorted((times[1:] + times[:-1]) / 2, time[rows])
                factor[rows] = np.where(np.abs(times[nearest] - time[rows]) <= _LONGEST_GAP, factors[nearest], np.nan)
        return factor
