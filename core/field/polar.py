"""Stems placed by distance and azimuth from a plot's centre, and the ways to read such numbers."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import product

import numpy as np

from ..units import METRES_IN

FULL_CIRCLE = {"degrees": 360.0, "gon": 400.0, "radians": 2 * np.pi}
DISTANCE_UNITS = ("m", "ft", "dm", "cm")
SLOPE_UNITS = ("degrees", "percent", "gon")

_PLOT_RADII = (4.0, 75.0)
_FARTHEST_STEM = 300.0


@dataclass(frozen=True)
class Reading:
    """The units of a table's columns; that of an unused slope is empty. `turn` is added to azimuths, in degrees."""

    azimuth: str = "degrees"
    distance: str = "m"
    slope: str = ""
    turn: float = 0.0

    def __str__(self) -> str:
        slope = f"along a slope in {self.slope}" if self.slope else "horizontal"
        turn = f", turned by {self.turn:+g} degrees" if self.turn else ""
        return f"distances in {self.distance}, {slope}; azimuths in {self.azimuth}, clockwise from north{turn}"


@dataclass(frozen=True)
class PolarCoordinates:
    """`centre` is in metres, and the other arrays are as the table has them, with one row for each stem.

    `slope` is that of the line to the stem or, with an `aspect`, that of the ground. `readings` are all that the table
    allows, the likeliest first. `may_turn` is false if the user has said where north is.
    """

    centre: np.ndarray
    distance: np.ndarray
    azimuth: np.ndarray
    slope: np.ndarray
    readings: tuple[Reading, ...]
    may_turn: bool = True
    aspect: np.ndarray | None = None

    def offsets(self, reading: Reading) -> np.ndarray:
        """From the centre to each stem, east and north in metres; NaN where a value is missing or a code."""
        circle = FULL_CIRCLE[reading.azimuth]
        bearing = 2 * np.pi * np.where(np.abs(self.azimuth) <= circle + 0.01, self.azimuth, np.nan) / circle
        gradient = _gradient(self.slope, reading.slope)
        if self.aspect is not None:
            gradient = gradient * np.cos(bearing - 2 * np.pi * self.aspect / circle)
        level = self.distance * METRES_IN[reading.distance] / np.hypot(1, np.nan_to_num(gradient))
        level = np.where((level >= 0) & (level <= _FARTHEST_STEM), level, np.nan)
        # A stem at the centre has no azimuth.
        bearing = np.where(level == 0, 0, bearing + np.radians(reading.turn))
        return level[:, None] * np.c_[np.sin(bearing), np.cos(bearing)]


def readings_of(azimuths: list[str], distances: list[str], slopes: list[str], turn: float) -> tuple[Reading, ...]:
    return tuple(Reading(*units, turn=turn) for units in product(azimuths, distances, slopes))


def azimuth_units(azimuth: np.ndarray) -> list[str]:
    """Those that the values allow, the likeliest first; none if most are beyond a full circle."""
    size = np.abs(azimuth[np.isfinite(azimuth)])
    within = size[size <= 400]
    if 2 * len(within) <= len(size):
        return []
    if len(within) >= 10 and within.max() < 6.3 and (within % 1).any():
        return ["radians"]
    # A tenth of all azimuths in gon are over 360, and in degrees only a slip of the pen.
    return ["gon", "degrees"] if np.mean(within > 360) > 0.02 else ["degrees", "gon"]


def distance_units(distance: np.ndarray, usual: str) -> list[str]:
    """Those that give a plot of a usual size, the likeliest first."""
    radius = np.nanquantile(distance, 0.9)
    units = dict.fromkeys((usual, "m", "dm", "cm", "ft"))
    return [unit for unit in units if _PLOT_RADII[0] <= radius * METRES_IN[unit] <= _PLOT_RADII[1]] or [usual]


def slope_units(slope: np.ndarray, azimuth_unit: str) -> list[str]:
    """The likeliest first. One instrument often gives both angles, and nobody works on more than 60 degrees."""
    angle = "gon" if azimuth_unit == "gon" else "degrees"
    units = ("percent", angle) if np.nanquantile(np.abs(slope), 0.95) > 60 else (angle, "percent")
    return list(dict.fromkeys((*units, "degrees")))


def _gradient(slope: np.ndarray, unit: str) -> np.ndarray:
    """Rise over run; NaN for a code such as 999."""
    if not unit:
        return np.zeros(len(slope))
    gradient = slope / 100
    if unit != "percent":
        share_of_circle = slope / FULL_CIRCLE[unit]
        gradient = np.tan(2 * np.pi * np.where(np.abs(share_of_circle) < 0.25, share_of_circle, np.nan))
    return np.where(np.abs(gradient) < 5, gradient, np.nan)
