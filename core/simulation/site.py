"""The simulated ground, with a level clearing that holds two pads of known reflectance."""

from __future__ import annotations

import numpy as np

from ..calibration.reference import ReferenceArea
from .settings import ForestSettings

CLEARING_RADIUS = 6.5
_PAD_REFLECTANCES = (0.2, 0.45)
_PAD_SIZE = 4.0, 5.0


class SmoothField:
    """A random surface with mean 0, standard deviation 1, and hills about `scale` metres across."""

    def __init__(self, rng: np.random.Generator, scale: float) -> None:
        self._waves, self._phases = rng.normal(0, 2.5 / scale, (6, 2)), rng.uniform(0, 2 * np.pi, 6)

    def at(self, xy: np.ndarray) -> np.ndarray:
        return np.cos(xy @ self._waves.T + self._phases).sum(axis=1) / np.sqrt(3)


class Site:
    """Coordinates are in metres from the plot's south-west corner and the ground at its centre."""

    def __init__(self, settings: ForestSettings, rng: np.random.Generator) -> None:
        self.size = settings.size
        uphill = rng.uniform(0, 2 * np.pi)
        self._gradient = np.tan(np.radians(settings.slope)) * np.array([np.cos(uphill), np.sin(uphill)])
        self._hills, self._patches = SmoothField(rng, 30), SmoothField(rng, 8)
        self.clearing = np.full(2, CLEARING_RADIUS + 0.5)
        width, length = _PAD_SIZE
        outline = np.array([[0, -0.5], [1, -0.5], [1, 0.5], [0, 0.5], [0, -0.5]]) * [width, length]
        self.pads = tuple(
            ReferenceArea((outline + self.clearing - np.array([side * width, 0]),), reflectance)
            for side, reflectance in enumerate(_PAD_REFLECTANCES)
        )

    def elevation(self, xy: np.ndarray) -> np.ndarray:
        distance = np.linalg.norm(xy - self.clearing, axis=1)
        levelled = 0.5 + 0.5 * np.cos(np.pi * np.clip((distance - 5) / 10, 0, 1))
        return (1 - levelled) * self._natural(xy) + levelled * self._natural(self.clearing[None])

    def normals(self, xy: np.ndarray) -> np.ndarray:
        slopes = [(self.elevation(xy + step) - self.elevation(xy - step)) / 0.2 for step in np.eye(2) * 0.1]
        upwards = np.c_[-slopes[0], -slopes[1], np.ones(len(xy))]
        return upwards / np.linalg.norm(upwards, axis=1, keepdims=True)

    def reflectance(self, xy: np.ndarray, usual: float) -> np.ndarray:
        values = usual * np.exp(0.15 * self._patches.at(xy))
        for pad in self.pads:
            values[pad.contains(xy)] = pad.reflectance
        return values

    def _natural(self, xy: np.ndarray) -> np.ndarray:
        return (xy - self.size / 2) @ self._gradient + 0.4 * self._hills.at(xy)
