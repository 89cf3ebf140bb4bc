"""A sensor's checked files, and which of their attributes the features are made of."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ...arrays import take_rows
from ...calibration.gains import CalibratedEchoes, summed_by_pulse
from ...features.catalogue import Need
from ...features.crown_points import Returns
from ...formats.sources import shared_wavelength
from ...notes import Notes
from ..stages.calibration import CalibrationStage
from ..tiling.blocks import WindowPoints
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from ..tiling.waveforms import WaveformSurvey

CHANNELS = 4

_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
_OPTIONAL = {
    "width": (Need.WIDTH, ("echo_width", "Pulse width")),
    "cross_section": (Need.CROSS_SECTION, ("cross_section",)),
    "reflectance": (Need.REFLECTANCE, ("cal_reflectance",)),
}
# These are taken from the first sensor alone.
_OF_THE_CANOPY = {
    Need.ECHOES: ("echo_energy",),
    Need.DEVIATION: ("Deviation",),
    Need.COLOUR: ("red", "green", "blue"),
    Need.INFRARED: ("nir",),
}


@dataclass(frozen=True)
class ReturnReader:
    """`measures` names the attribute behind each column that a sensor's clouds can fill."""

    measures: dict[str, str]
    first_source: int

    @property
    def attributes(self) -> tuple[str, ...]:
        return ("scanner_channel", "return_number", "number_of_returns", "cal_flags", *self.measures.values())

    def returns(self, points: WindowPoints, height: np.ndarray | None = None) -> Returns:
        columns, size = points.columns, len(points.xyz)
        return Returns(
            xyz=points.xyz,
            height=self._measure(points, "none") if height is None else height,
            source=columns["scanner_channel"].astype(np.uint8) + np.uint8(self.first_source),
            joined=np.full(size, self.first_source > 0),
            return_number=columns["return_number"],
            return_count=columns["number_of_returns"],
            flagged=columns["cal_flags"] > 0,
            row=np.arange(size, dtype=np.uint32),
            **{name: self._measure(points, name) for name in ("intensity", "range_sigma", *_OPTIONAL)},
        )

    def gains(self, points: WindowPoints) -> dict[str, object]:
        """What calibration did to each pulse, to be stored; nothing unless the points are calibrated echoes."""
        if "time" not in self.measures:
            return {}
        strengths = (self._measure(points, name) for name in ("intensity", "energy"))
        echoes = CalibratedEchoes(points.columns["gps_time"], points.columns["scanner_channel"], *strengths)
        echoes = take_rows(echoes, np.isfinite(echoes.time + echoes.calibrated) & (echoes.energy > 0))
        pulses = summed_by_pulse(echoes)
        values = {**vars(pulses), "counts": [len(echoes.time), len(pulses.time)]}
        return {gain_name(self.first_source, name): value for name, value in values.items()}

    def _measure(self, points: WindowPoints, name: str) -> np.ndarray:
        """NaN where it is unknown."""
        if self.measures.get(name) not in points.columns:
            return np.broadcast_to(np.float32(np.nan), len(points.xyz))
        values = points.columns[self.measures[name]].astype(np.float32, copy=False)
        is_known = np.isfinite(values) & (values > 0 if name == "width" else True)
        return values if is_known.all() else np.where(is_known, values, np.float32(np.nan))


def gain_name(first_source: int, name: str) -> str:
    return f"gains_{first_source}.{name}"


class OpenSensor:
    """The first has the `number` 0. An attribute counts if all its clouds have it, or its `calibration` makes it."""

    def __init__(
        self,
        number: int,
        survey: CloudSurvey | None,
        waveforms: WaveformSurvey | None,
        calibration: CalibrationStage | None = None,
    ) -> None:
        self.survey, self.waveforms, self.calibration = survey, waveforms, calibration
        self.path = survey.path if survey else waveforms.path if waveforms else Path()
        self.sources = tuple(range(number * CHANNELS, (number + 1) * CHANNELS))
        opened = (*(survey.clouds if survey else ()), *(waveforms.files if waveforms else ()))
        self._blank: set[str] = set()
        self.wavelength = shared_wavelength([file.path for file in opened])

    @property
    def has(self) -> frozenset[Need]:
        needs = [need for need, names in _OPTIONAL.values() if self._first_held(*names)]
        needs += [need for need, names in _OF_THE_CANOPY.items() if self._holds_all(*names)]
        return frozenset([*needs, *[Need.INTENSITY] * bool(self.survey), *[Need.WAVEFORMS] * bool(self.waveforms)])

    @property
    def canopy_attributes(self) -> tuple[str, ...]:
        held = (name for need, names in _OF_THE_CANOPY.items() if need in self.has for name in names)
        return ("gps_time", *held)

    def forget_blanks(self, tiling: Tiling) -> None:
        """Many files have room for colours, and leave it at 0."""
        self._blank = {name for names in _OF_THE_CANOPY.values() for name in names} - tiling.filled - {"echo_energy"}
        self._blank |= {"nir"} if "red" in self._blank else set()

    @property
    def reader(self) -> ReturnReader:
        measures = {"intensity": self._first_held(*_STRENGTHS), "range_sigma": self._first_held("range_sigma")}
        measures |= {column: self._first_held(*names) for column, (_, names) in _OPTIONAL.items()}
        is_calibrated = measures["intensity"] == "cal_intensity"
        if self.waveforms and is_calibrated and self._first_held("gps_time") and self._first_held("echo_energy"):
            measures |= {"time": "gps_time", "energy": "echo_energy"}
        return ReturnReader({column: name for column, name in measures.items() if name}, self.sources[0])

    def note_intensity(self, tiling: Tiling, notes: Notes) -> None:
        strength = self._first_held(*_STRENGTHS)
        if strength not in tiling.filled | tiling.survey.computed:
            notes.warn(
                f"{self.path.name} holds no intensities, so its intensity features are empty.", code="no_intensities"
            )
        elif strength != "cal_intensity":
            notes.warn(
                f"Intensity features use the uncalibrated {strength} of {self.path.name}. "
                "Run Calibrate intensity first to make them comparable.",
                code="uncalibrated_intensity",
            )

    def _holds_all(self, *names: str) -> bool:
        return self.sources[0] == 0 and self._blank.isdisjoint(names) and all(map(self._first_held, names))

    def _first_held(self, *names: str) -> str:
        return next(filter(self.survey.has, names), "") if self.survey else ""
