"""A camera on the ground: a pinhole with Brown's lens distortion.

Pixels count from the photo's top left corner, so the first pixel's middle is (0.5, 0.5). The camera's own axes point
right, down and ahead. The map's point east, north and up, in metres.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# In metres. Anything closer is not in front of the lens.
_NEAREST = 0.05


@dataclass(frozen=True)
class Lens:
    """In pixels. `distortion` is k1, k2, k3, p1 and p2 as OpenCV defines them, and `aspect` is fy / fx."""

    size: tuple[int, int]
    focal: float
    centre: tuple[float, float]
    distortion: tuple[float, ...] = (0.0,) * 5
    aspect: float = 1.0

    def pixels(self, tangents: np.ndarray) -> np.ndarray:
        """From rows of right / ahead and down / ahead."""
        k1, k2, k3, p1, p2 = self.distortion
        x, y = tangents.T
        squared = x**2 + y**2
        radial = 1 + squared * (k1 + squared * (k2 + squared * k3))
        right = x * radial + 2 * p1 * x * y + p2 * (squared + 2 * x**2)
        down = y * radial + 2 * p2 * x * y + p1 * (squared + 2 * y**2)
        return np.c_[right, down * self.aspect] * self.focal + self.centre

    def rough_rays(self, pixels: np.ndarray) -> np.ndarray:
        """Unit vectors in the camera's axes, as if there were no distortion."""
        rays = np.c_[(pixels - self.centre) / [1, self.aspect], np.full(len(pixels), self.focal)]
        return rays / np.linalg.norm(rays, axis=1, keepdims=True)

    def widest_tangent(self) -> float:
        """Beyond it the polynomials turn back, and would fold what lies outside the view into the photo."""
        k1, k2, k3 = self.distortion[:3]
        turns = np.roots([7 * k3, 5 * k2, 3 * k1, 1])
        turns = turns.real[(np.abs(turns.imag) < 1e-9) & (turns.real > 0)]
        corner = np.hypot(*np.maximum(self.centre, np.subtract(self.size, self.centre))) / self.focal
        return float(np.sqrt(turns.min(initial=(3 * corner) ** 2)))


@dataclass(frozen=True)
class Camera:
    """The rows of `rotation` are the camera's axes on the map."""

    position: np.ndarray
    rotation: np.ndarray
    lens: Lens

    def local(self, xyz: np.ndarray) -> np.ndarray:
        return np.einsum("ij,kj->ik", xyz - self.position, self.rotation)

    def see(self, xyz: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that fall on the photo, and their pixels."""
        local = self.local(xyz)
        ahead = local[:, 2]
        rows = np.flatnonzero((ahead > _NEAREST) & (np.hypot(*local[:, :2].T) < self.lens.widest_tangent() * ahead))
        pixels = self.lens.pixels(local[rows, :2] / ahead[rows, None])
        on_photo = ((pixels >= 0) & (pixels < self.lens.size)).all(axis=1)
        return rows[on_photo], pixels[on_photo]

    def angles(self) -> tuple[float, float, float]:
        """Heading, pitch and roll, in degrees."""
        right, _, (east, north, up) = self.rotation
        heading, pitch = np.degrees([np.arctan2(east, north), np.arctan2(up, np.hypot(east, north))])
        level = rotation_from_compass(heading, pitch, 0)
        return float(heading % 360), float(pitch), float(np.degrees(np.arctan2(right @ level[1], right @ level[0])))


def rotation_from_compass(heading: float, pitch: float, roll: float) -> np.ndarray:
    """In degrees: clockwise from grid north, up from the horizon, and clockwise as the photographer turns it."""
    looking_north = np.array([[1.0, 0, 0], [0, 0, -1], [0, 1, 0]])
    return looking_north @ (_about(2, -heading) @ _about(0, pitch) @ _about(1, roll)).T


def rotation_from_photogrammetry(omega: float, phi: float, kappa: float) -> np.ndarray:
    """In degrees about x, the turned y and the twice turned z. At 0, 0, 0 the camera looks down, with north on top."""
    return np.diag([1.0, -1, -1]) @ (_about(0, omega) @ _about(1, phi) @ _about(2, kappa)).T


def _about(axis: int, degrees: float) -> np.ndarray:
    sine, cosine = np.sin(np.radians(degrees)), np.cos(np.radians(degrees))
    return np.roll([[1, 0, 0], [0, cosine, -sine], [0, sine, cosine]], (axis, axis), (0, 1))
