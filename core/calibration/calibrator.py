"""Applies a survey's calibration to any of its points."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import IntFlag

import numpy as np

from ..arrays import groups_of
from .measurements import Measurements
from .radar import BACKSCATTER_PER_REFLECTANCE, cross_section, range_factor
from .settings import CalibrationSettings
from .strips import Strips
from .track import Track

CALIBRATED_ATTRIBUTES = (
    "cal_intensity",
    "cal_width",
    "cal_reflectance",
    "backscatter_coeff",
    "cross_section",
    "cal_flags",
)


class Missed(IntFlag):
    """The bits of `cal_flags`: corrections that other points of the file got and this one did not."""

    RANGE = 1
    STRIP = 2
    OUTGOING_PULSE = 4
    STRENGTH = 8


@dataclass(frozen=True)
class Calibrator:
    """Arrays hold one value per strip. A value is NaN where no point of the survey allows that correction."""

    settings: CalibrationSettings
    strips: Strips
    tracks: dict[int, Track]
    usual_range: np.ndarray
    gain: np.ndarray
    reflectance_scale: np.ndarray
    usual_outgoing_energy: float
    system_width: float
    has_strength: bool
    already_normalised: bool
    file_gain: dict[tuple[int, int], float] = field(default_factory=dict)
    """A further factor, by file and strip, where files store one strip on different scales."""

    @property
    def attributes(self) -> list[str]:
        has_range, has_scale = np.isfinite(self.usual_range).any(), np.isfinite(self.reflectance_scale).any()
        available = (
            self.has_strength,
            np.isfinite(self.system_width),
            has_scale,
            has_scale,
            has_scale and has_range,
            True,
        )
        return [name for name, wanted in zip(CALIBRATED_ATTRIBUTES, available) if wanted]

    def towards_scanner(self, points: Measurements, strip: np.ndarray) -> np.ndarray:
        towards = np.full((len(strip), 3), np.nan)
        for index, rows in groups_of(strip) if self.tracks else ():
            if index in self.tracks:
                towards[rows] = self.tracks[index].positions(points.time[rows]) - points.xyz[rows]
        return towards

    def ranges(self, points: Measurements, strip: np.ndarray) -> np.ndarray:
        if not self.tracks:
            return points.range
        towards = self.towards_scanner(points, strip)
        return np.where(np.isnan(points.range), np.sqrt(np.einsum("ij,ij->i", towards, towards)), points.range)

    def apply(self, points: Measurements) -> dict[str, np.ndarray]:
        """Every calibrated attribute. Where a correction is missed, the survey's usual one stands in for it."""
        strip = self.strips.of(points)
        distance = self.ranges(points, strip)
        flags = np.where(np.isnan(points.strength), Missed.STRENGTH, 0).astype(np.uint8)
        strength = points.strength

        def or_usual(values: np.ndarray, usual: float | np.ndarray, flag: Missed) -> np.ndarray:
            flags[np.isnan(values)] |= np.uint8(flag)
            return np.where(np.isnan(values), usual, values)

        if np.isfinite(self.usual_range).any() and not self.already_normalised:
            strength = strength * range_factor(or_usual(distance, self.usual_range[strip], Missed.RANGE), self.settings)
        if np.isfinite(self.usual_outgoing_energy):
            strength = strength / or_usual(points.outgoing_energy, self.usual_outgoing_energy, Missed.OUTGOING_PULSE)
        if np.isfinite(self.gain).any():
            strength = strength * or_usual(self.gain[strip], 1, Missed.STRIP)
        if self.file_gain:
            strength = strength * self._file_gains(points.file, strip)
        scale = self.reflectance_scale[strip]
        reflectance = np.where(flags & Missed.RANGE, np.nan, strength * scale)
        return {
            "cal_intensity": strength * np.nan_to_num(scale, nan=1),
            "cal_width": points.width
            / np.where(np.isnan(points.outgoing_width), self.system_width, points.outgoing_width),
            "cal_reflectance": reflectance,
            "backscatter_coeff": BACKSCATTER_PER_REFLECTANCE * reflectance,
            "cross_section": cross_section(reflectance, distance, self.settings),
            "cal_flags": flags,
        }

    def _file_gains(self, file: np.ndarray, strip: np.ndarray) -> np.ndarray:
        pairs, pair = np.unique(file.astype(np.int64) * len(self.gain) + strip, return_inverse=True)
        return np.array([self.file_gain.get(divmod(one, len(self.gain)), 1.0) for one in pairs.tolist()])[pair]
