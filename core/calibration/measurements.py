"""Picks the best measure of echo strength that a cloud holds, and reads what calibration needs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..errors import FileError
from ..formats.cloud import Cloud, Points
from .settings import CalibrationSettings

# RIEGL's unsigned hundredths of a decibel wrap around for echoes just under 0 dB.
_DECIBEL_WRAP = 655.36
_AREA_PER_HEIGHT_AND_WIDTH = 1.064467


@dataclass(frozen=True)
class Measurements:
    """One row per point. `strength` is linear. Time, range, width and outgoing values are NaN where unknown.

    `file` numbers the files of the survey.
    """

    xyz: np.ndarray
    time: np.ndarray
    source: np.ndarray
    channel: np.ndarray
    return_number: np.ndarray
    return_count: np.ndarray
    scan_angle: np.ndarray
    strength: np.ndarray
    width: np.ndarray
    range: np.ndarray
    outgoing_energy: np.ndarray
    outgoing_width: np.ndarray
    saturated: np.ndarray
    file: np.ndarray


@dataclass(frozen=True)
class MeasurementReader:
    """Which attributes a survey's strength comes from, and how they are stored."""

    settings: CalibrationSettings
    amplitude: str
    width: str | None
    reflectance: str | None
    as_energy: bool
    in_decibels: bool
    linear_reflectance: bool
    white: float
    time_shifts: tuple[float, ...] = ()
    """What reading adds to the stored times of the survey's LAS 1.5 files."""
    has_lookup_tables: bool = False

    @property
    def is_reflectance(self) -> bool:
        """Whether the scanner's own software has already calibrated the strength."""
        return self.reflectance is not None

    @property
    def description(self) -> str:
        if self.reflectance:
            unit = "" if self.linear_reflectance else ", converted from decibels"
            return f"the scanner's own {self.reflectance}{unit}"
        if self.as_energy and self.amplitude == "echo_amplitude":
            return "the echo energy"
        unit = ", converted from decibels" if self.in_decibels else ""
        return self.amplitude + unit + (f", times {self.width}" if self.as_energy else "")

    def read(self, cloud: Cloud, points: Points, file: int = 0) -> Measurements:
        time = cloud.column(points, "gps_time", np.float64)
        width = _optional(cloud, points, self.width)
        outgoing_energy = _optional(cloud, points, "outgoing_energy" if self.as_energy else None)
        return Measurements(
            xyz=cloud.xyz(points),
            time=np.where((time == 0) | (time == -1) | ~(np.abs(time) < 1e10), np.nan, time),
            source=cloud.column(points, "point_source_id", np.int32),
            channel=cloud.column(points, "scanner_channel", np.uint8),
            return_number=cloud.column(points, "return_number", np.uint8),
            return_count=cloud.column(points, "number_of_returns", np.uint8),
            scan_angle=cloud.scan_angles(points),
            strength=self._strength(cloud, points, width),
            width=width,
            range=_optional(cloud, points, "echo_range"),
            outgoing_energy=outgoing_energy * _linearity(cloud, points, "outgoing_linearity"),
            outgoing_width=_optional(cloud, points, "outgoing_width"),
            saturated=cloud.column(points, "echo_saturated", bool),
            file=np.full(len(points), file, np.int32),
        )

    def _strength(self, cloud: Cloud, points: Points, width: np.ndarray) -> np.ndarray:
        settings = self.settings
        if self.reflectance:
            values = cloud.measured(points, self.reflectance)
            return values / np.float32(self.white) if self.linear_reflectance else _from_decibels(values)
        amplitude = cloud.measured(points, self.amplitude)
        if self.in_decibels:
            amplitude = _from_decibels(np.where(amplitude > _DECIBEL_WRAP / 2, amplitude - _DECIBEL_WRAP, amplitude))
        strength = np.maximum(amplitude - np.float32(settings.amplitude_offset), 0)
        strength *= _linearity(cloud, points, "echo_linearity")
        if settings.gain_polynomial:
            stored = cloud.measured(points, settings.gain_field, np.float64)
            gain = np.polynomial.polynomial.polyval(stored, settings.gain_polynomial)
            strength /= np.where(gain > 0, gain, np.nan)
        return strength * width * np.float32(_AREA_PER_HEIGHT_AND_WIDTH) if self.as_energy else strength


def reader_for(
    clouds: Sequence[Cloud], all_have: Callable[[str], object], settings: CalibrationSettings
) -> MeasurementReader:
    """By the attributes that all the clouds have, and the first points of the largest."""
    cloud = max(clouds, key=lambda one: one.count)
    first = cloud.read(0, 50_000)

    def held(wanted: str) -> str | None:
        return cloud.find_name(wanted) if all_have(wanted) else None

    def valid(name: str | None) -> np.ndarray:
        """A single 0 if there are no values."""
        values = cloud.measured(first, name) if name else np.empty(0)
        return values[np.isfinite(values)] if np.isfinite(values).any() else np.zeros(1)

    def filled(wanted: str) -> str | None:
        name = held(wanted)
        return name if valid(name).any() else None

    if settings.gain_polynomial and (lacking := [one for one in clouds if not one.find_name(settings.gain_field)]):
        problem = f"has no attribute {settings.gain_field}"
        raise FileError(lacking[0].path, problem, "name the one that holds the receiver gain")
    width = held("echo_width") or filled("Pulse width")
    amplitude = held("echo_amplitude") or filled("Amplitude") or "intensity"
    needs_amplitude = settings.reference_amplitude or settings.amplitude_offset or settings.gain_polynomial
    reflectance = None if needs_amplitude else filled("Reflectance")
    is_fractional = np.asarray(first[amplitude]).dtype.kind == "f"
    reflectances = valid(reflectance)
    return MeasurementReader(
        settings,
        amplitude,
        width,
        reflectance,
        # Equation 2 of Amiri et al. compares peak heights; everywhere else an echo's area is the better measure.
        as_energy=bool(width) and amplitude != "intensity" and not settings.reference_amplitude,
        # Other programs write linear values under the same names. RIEGL's decibels are fractional and stay under 70,
        # and few surfaces are brighter than its 0 dB of reflectance.
        in_decibels=bool(
            amplitude.lower() == "amplitude" and is_fractional and np.quantile(valid(amplitude), 0.98) < 70
        ),
        linear_reflectance=bool(reflectances.min() >= 0),
        white=100 if np.median(reflectances) > 1.5 else 1,
        time_shifts=tuple(sorted({one.layout.time_shift for one in clouds} - {0})),
        has_lookup_tables=any("echo_linearity" in one.names for one in clouds),
    )


def _optional(cloud: Cloud, points: Points, wanted: str | None) -> np.ndarray:
    """A positive quantity, with NaN where it is absent or 0."""
    if not wanted or not cloud.find_name(wanted):
        return np.full(len(points), np.nan, np.float32)
    values = cloud.measured(points, wanted)
    return np.where(values > 0, values, np.float32(np.nan))


def _linearity(cloud: Cloud, points: Points, name: str) -> np.ndarray | np.float32:
    """The factor from the scanner's lookup table, which decomposition leaves with each echo."""
    return cloud.measured(points, name) if name in cloud.names else np.float32(1)


def _from_decibels(values: np.ndarray) -> np.ndarray:
    return 10 ** (np.where(np.abs(values) < 150, values, np.float32(np.nan)) / 10)
