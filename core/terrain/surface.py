"""Fits a terrain model to ground points: local planes, from wide to narrow, so that gaps keep the slope around them."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from .grid import Grid, Raster, grid_around

TERRAIN_CELL = 1.0
SCALES = (16.0, 8.0, 4.0, 2.0, 1.0)

_SPREAD = 0.8
"""A plane's Gaussian window, in cells."""


class Surface:
    """A plane plus ever finer corrections."""

    def __init__(self, xyz: np.ndarray) -> None:
        self._centre = xyz.mean(axis=0)
        offset = xyz - self._centre
        normal = offset[:, :2].T @ offset[:, :2]
        self._slope = np.linalg.solve(
            normal + np.eye(2) * (1e-3 * np.trace(normal) + 1e-9), offset[:, :2].T @ offset[:, 2]
        )
        self._corrections: list[Raster] = []

    def at(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        plane = self._centre[2] + (x - self._centre[0]) * self._slope[0] + (y - self._centre[1]) * self._slope[1]
        return sum((correction.at(x, y) for correction in self._corrections), plane)

    def add(self, correction: Raster) -> None:
        self._corrections.append(correction)


def fit_terrain(ground: np.ndarray, grid: Grid) -> Raster:
    """The terrain on `grid`, from ground points as rows of x, y and z."""
    index = grid.index(ground[:, 0], ground[:, 1])
    counts = grid.sums(index).ravel()
    means = (
        np.column_stack([grid.sums(index, column).ravel()[counts > 0] for column in ground.T])
        / counts[counts > 0, None]
    )
    x, y, z = means.T
    surface = Surface(means)
    residual = z - surface.at(x, y)
    for scale in SCALES:
        correction = local_planes(x, y, residual, scale)
        surface.add(correction)
        residual -= correction.at(x, y)
    return Raster(grid, surface.at(*grid.centres()).reshape(grid.shape))


def local_planes(x: np.ndarray, y: np.ndarray, z: np.ndarray, cell: float) -> Raster:
    """At each cell's centre, the height of a plane through the points around it; it fades to 0 far from them."""
    grid = grid_around(x, y, cell, margin=3)
    index = grid.index(x, y)
    u, v = x / cell - grid.first_column - 0.5, y / cell - grid.first_row - 0.5

    def local_sum(values: np.ndarray | None) -> np.ndarray:
        return ndimage.gaussian_filter(grid.sums(index, values).astype(float), _SPREAD, mode="constant")

    count = local_sum(None)
    total = np.maximum(count, 1e-12)
    mean_u, mean_v, mean_z = (local_sum(values) / total for values in (u, v, z))
    # The added variance keeps the plane level across a line of points.
    uu, vv = local_sum(u * u) / total - mean_u**2 + 0.05, local_sum(v * v) / total - mean_v**2 + 0.05
    uv = local_sum(u * v) / total - mean_u * mean_v
    uz, vz = local_sum(u * z) / total - mean_u * mean_z, local_sum(v * z) / total - mean_v * mean_z
    rows, columns = np.indices(grid.shape)
    rise = ((uz * vv - vz * uv) * (columns - mean_u) + (vz * uu - uz * uv) * (rows - mean_v)) / (uu * vv - uv**2)
    return Raster(grid, (mean_z + rise) * count / (count + 0.02))
