"""Synthetic photos with a known camera, made without the camera model that is under test."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

SKY, BARK, MARKED_BARK = (190, 215, 240), (90, 70, 50), (200, 120, 40)


@dataclass(frozen=True)
class KnownCamera:
    position: np.ndarray
    heading: float = 0.0
    pitch: float = 0.0
    roll: float = 0.0
    focal: float = 800.0
    size: tuple = (900, 600)

    @property
    def axes(self):
        """Right, down and ahead."""
        heading, pitch, roll = np.radians([self.heading, self.pitch, self.roll])
        ahead = np.array([np.sin(heading) * np.cos(pitch), np.cos(heading) * np.cos(pitch), np.sin(pitch)])
        right = np.array([np.cos(heading), -np.sin(heading), 0])
        down = np.cross(ahead, right)
        return np.array([np.cos(roll) * right + np.sin(roll) * down, np.cos(roll) * down - np.sin(roll) * right, ahead])

    @property
    def text(self):
        x, y, z = self.position
        return f"x={x} y={y} z={z} heading={self.heading} pitch={self.pitch} roll={self.roll} focal={self.focal}px"

    def rays(self, pixels):
        """One metre ahead."""
        return np.c_[(pixels - np.divide(self.size, 2)) / self.focal, np.ones(len(pixels))] @ self.axes

    def scatter(self, count, rng, nearest=8, furthest=35):
        """Points in view, and their pixels."""
        pixels = rng.uniform(0.05, 0.95, (count, 2)) * self.size
        return self.position + self.rays(pixels) * rng.uniform(nearest, furthest, (count, 1)), pixels


def blank_photo(path, size=(900, 600), **options):
    Image.new("RGB", size, (40, 40, 40)).save(path, **options)
    return path


def facing_tree(truth, tree, heading, distance=14.0, size=(600, 900), focal=480.0):
    xy = truth.trees.xyz[tree, :2] - distance * np.array([np.sin(np.radians(heading)), np.cos(np.radians(heading))])
    return KnownCamera(np.r_[xy, truth.ground_elevation(xy[None])[0] + 1.6], heading + 3, 25, 2, focal, size)


def photograph_stems(path, camera, trees, marked):
    """Traces a ray through each pixel. Gives the pixels of the marked stem, which nothing hides."""
    pixels = np.mgrid[: camera.size[1], : camera.size[0]].reshape(2, -1).T[:, ::-1] + 0.5
    rays, colours = camera.rays(pixels), np.tile(np.uint8(SKY), (len(pixels), 1))
    flat = (rays[:, :2] ** 2).sum(axis=1)
    near = np.flatnonzero(np.linalg.norm(trees.xyz - camera.position, axis=1) < 12)
    for tree in (*near, marked):
        foot = trees.xyz[tree] - camera.position
        passing = rays * (rays[:, :2] @ foot[:2] / flat)[:, None] - foot
        up = passing[:, 2] / trees.height[tree]
        radius = trees.diameter[tree] / 2 * np.clip(1 - up, 0, 1) ** 0.7
        hit = (rays[:, :2] @ foot[:2] > 0) & (up > 0) & (np.hypot(*passing[:, :2].T) < radius)
        colours[hit] = MARKED_BARK if tree == marked else BARK
    Image.fromarray(colours.reshape(*camera.size[::-1], 3)).save(path)
    return pixels[hit]


def outline_around(stem, margin):
    """Typed as a user would, along a stem's pixels and `margin` beside them, clear of its foot."""
    top, foot = stem[:, 1].min(), stem[:, 1].max() - 2 * margin
    above, below = (stem[np.abs(stem[:, 1] - row) < 2, 0].mean() for row in (top, foot))
    corners = (above - margin, top), (above + margin, top), (below + margin, foot), (below - margin, foot)
    return ", ".join(f"{column:.0f} {row:.0f}" for column, row in corners)


def write_control(path, xyz, pixels):
    rows = (f"P{n},{u:.2f},{v:.2f},{x:.3f},{y:.3f},{z:.3f}" for n, (u, v, x, y, z) in enumerate(np.c_[pixels, xyz], 1))
    path.write_text("\n".join(["name,column,row,x,y,z", *rows]) + "\n")
    return path
