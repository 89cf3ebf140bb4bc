"""The sensors of a survey: their files, and what their points hold."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import join_rows, take_rows
from ..calibration.gains import CalibratedEchoes, Gains
from ..errors import FileError
from ..features.catalogue import Need
from ..features.crown_points import Returns
from ..formats.cloud import Cloud
from ..formats.cloud_sets import cloud_files
from ..formats.crs import Crs
from ..formats.las_layout import read_las_layout
from ..formats.sources import open_cloud, open_waveforms, stated_wavelength
from ..monitor import Monitor
from ..notes import Notes

CHANNELS = 4

_STRENGTHS = ("cal_intensity", "echo_energy", "intensity")
_OPTIONAL = {
    Need.WIDTH: ("echo_width", "Pulse width"),
    Need.CROSS_SECTION: ("cross_section",),
    Need.REFLECTANCE: ("cal_reflectance",),
}


@dataclass(frozen=True)
class Sensor:
    """`cloud` is a file, a folder or a .vpc. `crs` replaces what the files state."""

    cloud: Path | str | None = None
    waveforms: Path | str | None = None
    crs: Crs | None = None


class OpenSensor:
    """A sensor whose files have been checked. An attribute counts only if all its clouds have it."""

    def __init__(self, sensor: Sensor, number: int, notes: Notes) -> None:
        files = _filled(cloud_files(Path(sensor.cloud)), notes) if sensor.cloud else []
        self.path = Path(sensor.cloud or sensor.waveforms or "")
        self.sources = tuple(range(number * CHANNELS, (number + 1) * CHANNELS))
        self.clouds = [open_cloud(file, sensor.crs) for file in files]
        self.waveforms = open_waveforms(Path(sensor.waveforms), sensor.crs) if sensor.waveforms else None
        self.wavelength = _shared_wavelength([*files, *([self.waveforms.path] if self.waveforms else [])])
        self.strength = self._first_held(_STRENGTHS)
        self._optional = {need: name for need, names in _OPTIONAL.items() if (name := self._first_held(names))}
        self.has = frozenset(
            [*self._optional, *[Need.INTENSITY] * bool(self.clouds), *[Need.WAVEFORMS] * bool(self.waveforms)]
        )
        self._echoes: list[CalibratedEchoes] = []

    def attributes(self, cloud: Cloud) -> tuple[str, ...]:
        """What `returns_of` wants to have read."""
        names = [self.strength, *self._optional.values(), "cal_flags", "return_number", "number_of_returns"]
        names += ["scanner_channel", "classification", "withheld", *["gps_time", "echo_energy"] * bool(self.waveforms)]
        return tuple(filter(None, map(cloud.find_name, names)))

    def returns_of(self, cloud: Cloud, xyz: np.ndarray, columns: dict[str, np.ndarray]) -> Returns:
        """Without heights."""

        def column(name: str | None, dtype: type, blank: float) -> np.ndarray:
            stored = cloud.find_name(name) if name else None
            return np.asarray(columns[stored], dtype) if stored in columns else np.full(len(xyz), blank, dtype)

        channel, intensity = column("scanner_channel", np.uint8, 0), column(self.strength, np.float32, np.nan)
        width, cross_section, reflectance = (column(self._optional.get(need), np.float32, np.nan) for need in _OPTIONAL)
        if self.strength == "cal_intensity" and {"gps_time", "echo_energy"} <= columns.keys():
            echoes = CalibratedEchoes(columns["gps_time"], channel, intensity, columns["echo_energy"])
            self._echoes.append(take_rows(echoes, np.isfinite(echoes.time + intensity) & (echoes.energy > 0)))
        return Returns(
            xyz=xyz,
            height=column(None, np.float32, np.nan),
            source=channel + np.uint8(self.sources[0]),
            joined=np.zeros(len(xyz), bool),
            return_number=column("return_number", np.uint8, 0),
            return_count=column("number_of_returns", np.uint8, 0),
            flagged=column("cal_flags", bool, False),
            intensity=np.where(np.isfinite(intensity) & np.any(intensity), intensity, np.float32(np.nan)),
            width=np.where((width > 0) & np.isfinite(width), width, np.float32(np.nan)),
            cross_section=cross_section,
            reflectance=reflectance,
        )

    @property
    def gains(self) -> Gains | None:
        """None unless the clouds that were read are calibrated echoes with GPS times."""
        gains = Gains(join_rows(self._echoes)) if self._echoes else None
        return gains if gains and gains.tells_pulses_apart else None

    def note_intensity(self, points: Returns, notes: Notes) -> None:
        if len(points.intensity) and np.isnan(points.intensity).all():
            notes.warn(f"{self.path.name} holds no intensities, so its intensity features are empty.")
        elif self.strength != "cal_intensity":
            notes.warn(
                f"Intensity features use the uncalibrated {self.strength} of {self.path.name}. "
                "Run Calibrate intensity first to make them comparable."
            )

    def each_cloud(self, monitor: Monitor) -> list[tuple[Cloud, Monitor]]:
        ends = np.cumsum([0] + [cloud.count for cloud in self.clouds]) / sum(cloud.count for cloud in self.clouds)
        return [(cloud, monitor.part(start, end)) for cloud, start, end in zip(self.clouds, ends, ends[1:])]

    def _first_held(self, names: Sequence[str]) -> str:
        held = (name for name in names if self.clouds and all(cloud.find_name(name) for cloud in self.clouds))
        return next(held, "")


def _filled(files: list[Path], notes: Notes) -> list[Path]:
    """Tilings often hold empty tiles. If all are, opening one says so."""
    filled = [file for file in files if len(files) > 1 and read_las_layout(file).point_count] or files
    if len(filled) < len(files):
        notes.say(f"Skipped {len(files) - len(filled):,} files that hold no points.")
    return filled


def _shared_wavelength(files: Sequence[Path]) -> int:
    stated = {wavelength: file for file in files if (wavelength := stated_wavelength(file))}
    if len(stated) > 1:
        (one, first), (other, second), *_ = stated.items()
        problem = f"is of {other} nm, but {first.name} of {one} nm"
        raise FileError(second, problem, "give each sensor its own cloud and waveforms")
    return next(iter(stated), 0)
