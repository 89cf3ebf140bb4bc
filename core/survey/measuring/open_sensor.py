"""Checks a sensor's files, and reads what their points hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import take_rows
from ...calibration.gains import CalibratedEchoes, summed_by_pulse
from ...features.catalogue import Need
from ...features.crown_points import Returns
from ...formats.cloud import Cloud, Points
from ...formats.sources import shared_wavelength
from ...notes import Notes
from ..engine.engine import Engine
from ..sensors import Sensor
from ..tiling.blocks import WindowPoints
from ..tiling.clouds import CloudSurvey, Draft
from ..tiling.tiles import Tiling
from ..tiling.waveforms import WaveformSurvey

CHANNELS = 4

_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
_OPTIONAL = {
    "width": (Need.WIDTH, ("echo_width", "Pulse width")),
    "cross_section": (Need.CROSS_SECTION, ("cross_section",)),
    "reflectance": (Need.REFLECTANCE, ("cal_reflectance",)),
}
_COUNTS = {
    "source": "scanner_channel",
    "return_number": "return_number",
    "return_count": "number_of_returns",
    "flagged": "cal_flags",
}


@dataclass(frozen=True)
class ReturnReader:
    """`measures` names the attribute behind each column that a sensor's clouds can fill."""

    measures: dict[str, str]
    first_source: int

    @property
    def names(self) -> tuple[str, ...]:
        return ("classification", *_COUNTS, *self.measures)

    def columns(self, cloud: Cloud, points: Points) -> dict[str, np.ndarray]:
        columns = {column: cloud.column(points, name, np.uint8) for column, name in _COUNTS.items()}
        for column, name in self.measures.items():
            values = cloud.measured(points, name, np.float64 if column == "time" else np.float32)
            known = np.isfinite(values) & (values > 0 if column == "width" else column != "intensity" or values.any())
            columns[column] = np.where(known, values, values.dtype.type(np.nan))
        return columns

    def returns(self, points: WindowPoints, height: np.ndarray | None = None) -> Returns:
        columns, blank = points.columns, np.broadcast_to(np.float32(np.nan), len(points.xyz))
        return Returns(
            xyz=points.xyz,
            height=blank if height is None else height,
            source=columns["source"] + np.uint8(self.first_source),
            joined=np.full(len(blank), self.first_source > 0),
            return_number=columns["return_number"],
            return_count=columns["return_count"],
            flagged=columns["flagged"] > 0,
            **{name: columns.get(name, blank) for name in ("intensity", *_OPTIONAL)},
        )

    def gains(self, points: WindowPoints) -> dict[str, object]:
        """What calibration did to each pulse, to be stored; nothing unless the points are calibrated echoes."""
        if "time" not in self.measures:
            return {}
        echoes = CalibratedEchoes(*(points.columns[name] for name in ("time", "source", "intensity", "energy")))
        echoes = take_rows(echoes, np.isfinite(echoes.time + echoes.calibrated) & (echoes.energy > 0))
        pulses = summed_by_pulse(echoes)
        values = {**vars(pulses), "counts": [len(echoes.time), len(pulses.time)]}
        return {gain_name(self.first_source, name): value for name, value in values.items()}


def gain_name(first_source: int, name: str) -> str:
    return f"gains_{first_source}.{name}"


class OpenSensor:
    """A sensor whose files have been checked. An attribute counts only if all its clouds have it."""

    def __init__(self, sensor: Sensor, number: int, engine: Engine, notes: Notes, drafts: Sequence[Draft] = ()) -> None:
        self.path = Path(sensor.cloud or sensor.waveforms or "")
        self.sources = tuple(range(number * CHANNELS, (number + 1) * CHANNELS))
        self.survey = CloudSurvey(self.path, sensor.crs, engine, notes, drafts) if sensor.cloud else None
        self.waveforms = WaveformSurvey(Path(sensor.waveforms), sensor.crs, engine, notes) if sensor.waveforms else None
        opened = (*(self.survey.clouds if self.survey else ()), *(self.waveforms.files if self.waveforms else ()))
        self.wavelength = shared_wavelength([file.path for file in opened])
        self.strength = self._first_held(_STRENGTHS)
        measures = {column: name for column, (_, names) in _OPTIONAL.items() if (name := self._first_held(names))}
        needs = [_OPTIONAL[column][0] for column in measures]
        self.has = frozenset([*needs, *[Need.INTENSITY] * bool(self.survey), *[Need.WAVEFORMS] * bool(self.waveforms)])
        if self.waveforms and self.strength == "cal_intensity" and all(map(self._holds, ("gps_time", "echo_energy"))):
            measures |= {"time": "gps_time", "energy": "echo_energy"}
        self.reader = ReturnReader({"intensity": self.strength, **measures}, self.sources[0])

    def note_intensity(self, tiling: Tiling, notes: Notes) -> None:
        if "intensity" not in tiling.filled:
            notes.warn(f"{self.path.name} holds no intensities, so its intensity features are empty.")
        elif self.strength != "cal_intensity":
            notes.warn(
                f"Intensity features use the uncalibrated {self.strength} of {self.path.name}. "
                "Run Calibrate intensity first to make them comparable."
            )

    def _holds(self, name: str) -> bool:
        return bool(self.survey and self.survey.has(name))

    def _first_held(self, names: Sequence[str]) -> str:
        return next(filter(self._holds, names), "")
