"""The sensors of a survey: their files, their points, and the wavelengths that they make up."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import join_rows, take_rows
from ..errors import FileError, FwSpeciesError
from ..features.catalogue import Band, Need
from ..features.crown_points import Returns
from ..formats.cloud import Cloud
from ..formats.cloud_sets import cloud_files
from ..formats.crs import Crs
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
_SHORTEST_WAVELENGTH, _LONGEST_WAVELENGTH = 200, 9999


@dataclass(frozen=True)
class Sensor:
    """`cloud` is a file, a folder or a .vpc. `crs` replaces what the files state."""

    cloud: Path | str | None = None
    waveforms: Path | str | None = None
    crs: Crs | None = None


@dataclass(frozen=True)
class Gains:
    """What calibration multiplied the echo energy by, at ascending GPS times."""

    time: np.ndarray
    channel: np.ndarray
    calibrated: np.ndarray
    energy: np.ndarray


class OpenSensor:
    """A sensor whose files have been checked. An attribute counts only if all its clouds have it."""

    def __init__(self, sensor: Sensor) -> None:
        files = cloud_files(Path(sensor.cloud)) if sensor.cloud else []
        self.path = Path(sensor.cloud or sensor.waveforms or "")
        self.clouds = [open_cloud(file, sensor.crs) for file in files]
        self.waveforms = open_waveforms(Path(sensor.waveforms), sensor.crs) if sensor.waveforms else None
        stated = map(stated_wavelength, [*([self.waveforms.path] if self.waveforms else []), *files[:1]])
        self.wavelength = next(filter(None, stated), 0)
        self.strength = self._first_held(_STRENGTHS)
        self._optional = {need: name for need, names in _OPTIONAL.items() if (name := self._first_held(names))}
        self.has = frozenset(
            [*self._optional, *[Need.INTENSITY] * bool(self.clouds), *[Need.WAVEFORMS] * bool(self.waveforms)]
        )
        self._gains: list[Gains] = []

    def attributes(self, cloud: Cloud) -> tuple[str, ...]:
        """What `returns_of` wants to have read."""
        names = [self.strength, *self._optional.values(), "cal_flags", "return_number", "number_of_returns"]
        names += ["scanner_channel", "classification", "withheld", *["gps_time", "echo_energy"] * bool(self.waveforms)]
        return tuple(filter(None, map(cloud.find_name, names)))

    def returns_of(self, cloud: Cloud, xyz: np.ndarray, columns: dict[str, np.ndarray]) -> Returns:
        """Without heights, and with the scanner channel as the band."""

        def column(name: str | None, dtype: type, blank: float) -> np.ndarray:
            stored = cloud.find_name(name) if name else None
            return np.asarray(columns[stored], dtype) if stored in columns else np.full(len(xyz), blank, dtype)

        channel, intensity = column("scanner_channel", np.uint8, 0), column(self.strength, np.float32, np.nan)
        width, cross_section, reflectance = (column(self._optional.get(need), np.float32, np.nan) for need in _OPTIONAL)
        if self.strength == "cal_intensity" and {"gps_time", "echo_energy"} <= columns.keys():
            gains = Gains(columns["gps_time"], channel, intensity, columns["echo_energy"])
            self._gains.append(take_rows(gains, np.isfinite(gains.time + intensity) & (gains.energy > 0)))
        return Returns(
            xyz=xyz,
            height=column(None, np.float32, np.nan),
            band=channel,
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
        """None unless the clouds that were read are calibrated echoes."""
        if not sum(len(part.time) for part in self._gains):
            return None
        gains = join_rows(self._gains)
        return take_rows(gains, np.argsort(gains.time, kind="stable"))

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


@dataclass(frozen=True)
class Bands:
    """`of_channel[sensor, scanner channel]` is a place in `all`, or -1 for a channel that the cloud lacks."""

    all: tuple[Band, ...]
    of_channel: np.ndarray

    def applied_to(self, points: Returns, sensor: int) -> Returns:
        return replace(points, band=self.of_channel[sensor].astype(np.int8)[points.band])


def find_bands(sensors: Sequence[OpenSensor], channels: Sequence[int], wavelengths: Sequence[int]) -> Bands:
    """One for each sensor; or, of a single sensor, for each of its scanner `channels` that has its own wavelength."""
    if odd := [value for value in wavelengths if not _SHORTEST_WAVELENGTH <= value <= _LONGEST_WAVELENGTH]:
        raise FwSpeciesError(f"{odd[0]} is no wavelength of a laser scanner; give each in nanometres, such as 1064.")
    first = sensors[0]
    if len(sensors) == 1 and len(channels) > 1 and len(wavelengths or [first.wavelength] * bool(first.wavelength)) != 1:
        if wavelengths and len(wavelengths) != len(channels):
            problem = f"has {len(channels)} scanner channels, but {len(wavelengths)} wavelengths are given"
            raise FileError(first.path, problem, "give one for each channel, or one for all")
        labels = [str(value) for value in wavelengths] or [f"ch{channel}" for channel in channels]
        distinct, of_channel = list(dict.fromkeys(labels)), np.full((1, CHANNELS), -1)
        of_channel[0, list(channels)] = [distinct.index(label) for label in labels]
        return Bands(tuple(Band(label, first.has) for label in distinct), of_channel)
    if wavelengths and len(wavelengths) != len(sensors):
        problem = f"and the other inputs make up {len(sensors)} sensors" if sensors[1:] else "has one scanner channel"
        raise FileError(first.path, f"{problem}, but {len(wavelengths)} wavelengths are given", "give one for each")
    labels = []
    for number, value in enumerate(wavelengths or [sensor.wavelength for sensor in sensors], 1):
        labels.append(str(value) if value and str(value) not in labels else f"{value or ''}s{number}")
    bands = tuple(Band(label, sensor.has) for label, sensor in zip(labels, sensors))
    return Bands(bands, np.repeat(np.arange(len(sensors))[:, None], CHANNELS, axis=1))
