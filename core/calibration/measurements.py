"""Picks the best measure of echo strength that a cloud holds, and reads what calibration needs."""

from __future__ import annotations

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
    """One row per point. `strength` is linear. Time, range, width and outgoing values are NaN where unknown."""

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


class MeasurementReader:
    def __init__(self, cloud: Cloud, settings: CalibrationSettings) -> None:
        self._cloud, self._settings = cloud, settings
        first = next(cloud.chunks(50_000))

        def filled(wanted: str) -> str | None:
            name = cloud.find_name(wanted)
            return name if name and np.any(first[name]) else None

        self._width = cloud.find_name("echo_width") or filled("Pulse width")
        self._amplitude = cloud.find_name("echo_amplitude") or filled("Amplitude") or "intensity"
        needs_amplitude = settings.reference_amplitude or settings.amplitude_offset or settings.gain_polynomial
        self._reflectance = None if needs_amplitude else filled("Reflectance")
        # Equation 2 of Amiri et al. compares peak heights; everywhere else an echo's area is the better measure.
        self._as_energy = bool(self._width) and self._amplitude != "intensity" and not settings.reference_amplitude
        self._gain = cloud.find_name(settings.gain_field)
        if settings.gain_polynomial and not self._gain:
            raise FileError(
                cloud.path, f"has no attribute {settings.gain_field}", "name the one that holds the receiver gain"
            )
        # Other programs write linear values under the same names. RIEGL's decibels are fractional and stay under 70,
        # and few surfaces are brighter than its 0 dB of reflectance.
        amplitude = np.asarray(first[self._amplitude])
        self._in_decibels = (
            self._amplitude.lower() == "amplitude" and amplitude.dtype.kind == "f" and np.quantile(amplitude, 0.98) < 70
        )
        reflectance = np.asarray(first[self._reflectance]) if self._reflectance else np.zeros(1)
        self._linear_reflectance = reflectance.min() >= 0
        self._white = 100 if np.median(reflectance) > 1.5 else 1

    @property
    def is_reflectance(self) -> bool:
        """Whether the scanner's own software has already calibrated the strength."""
        return self._reflectance is not None

    @property
    def description(self) -> str:
        if self._reflectance:
            return f"the scanner's own {self._reflectance}" + (
                "" if self._linear_reflectance else ", converted from decibels"
            )
        if self._as_energy and self._amplitude == "echo_amplitude":
            return "the echo energy"
        unit = ", converted from decibels" if self._in_decibels else ""
        return self._amplitude + unit + (f", times {self._width}" if self._as_energy else "")

    def read(self, points: Points) -> Measurements:
        cloud = self._cloud
        time = cloud.column(points, "gps_time", np.float64)
        width = self._optional(points, self._width)
        return Measurements(
            xyz=cloud.xyz(points),
            time=np.where((time == 0) | (time == -1) | ~(np.abs(time) < 1e10), np.nan, time),
            source=cloud.column(points, "point_source_id", np.int32),
            channel=cloud.column(points, "scanner_channel", np.uint8),
            return_number=cloud.column(points, "return_number", np.uint8),
            return_count=cloud.column(points, "number_of_returns", np.uint8),
            scan_angle=cloud.scan_angles(points),
            strength=self._strength(points, width),
            width=width,
            range=self._optional(points, "echo_range"),
            outgoing_energy=self._optional(points, "outgoing_energy" if self._as_energy else None),
            outgoing_width=self._optional(points, "outgoing_width"),
            saturated=cloud.column(points, "echo_saturated", bool),
        )

    def _optional(self, points: Points, name: str | None) -> np.ndarray:
        """A positive quantity, with NaN where it is absent or 0."""
        if name not in self._cloud.names:
            return np.full(len(points), np.nan, np.float32)
        values = np.asarray(points[name], np.float32)
        return np.where(values > 0, values, np.float32(np.nan))

    def _strength(self, points: Points, width: np.ndarray) -> np.ndarray:
        settings = self._settings
        if self._reflectance:
            values = np.asarray(points[self._reflectance], np.float32)
            return values / np.float32(self._white) if self._linear_reflectance else _from_decibels(values)
        amplitude = np.asarray(points[self._amplitude], np.float32)
        if self._in_decibels:
            amplitude = _from_decibels(np.where(amplitude > _DECIBEL_WRAP / 2, amplitude - _DECIBEL_WRAP, amplitude))
        strength = np.maximum(amplitude - np.float32(settings.amplitude_offset), 0)
        if settings.gain_polynomial:
            gain = np.polynomial.polynomial.polyval(np.asarray(points[self._gain], float), settings.gain_polynomial)
            strength /= np.where(gain > 0, gain, np.nan)
        return strength * width * np.float32(_AREA_PER_HEIGHT_AND_WIDTH) if self._as_energy else strength


def _from_decibels(values: np.ndarray) -> np.ndarray:
    return 10 ** (np.where(np.abs(values) < 150, values, np.float32(np.nan)) / 10)
