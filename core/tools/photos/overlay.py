"""The dots on a photo, in memory that does not grow with the number of points."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...arrays import group_argmax, join_rows, take_rows

_MOST_CELLS = 1_500_000


@dataclass(frozen=True)
class Dots:
    """`value` decides the colour, and `distance` from the camera what covers what."""

    pixels: np.ndarray
    distance: np.ndarray
    value: np.ndarray


class NearestDots:
    """Of dots that all but cover each other, keeps the one in front. `count` is of all that were added."""

    def __init__(self, size: tuple[int, int], diameter: float) -> None:
        self._cell = max(diameter / 3, 1.0, float(np.sqrt(size[0] * size[1] / _MOST_CELLS)))
        self._columns = int(size[0] / self._cell) + 1
        self._parts = [Dots(np.empty((0, 2)), np.empty(0), np.empty(0))]
        self.count = 0

    def add(self, dots: Dots) -> None:
        self.count += len(dots.distance)
        self._parts.append(dots)
        if sum(len(part.distance) for part in self._parts[1:]) > _MOST_CELLS / 2:
            self._parts = [self.far_to_near()]

    def far_to_near(self) -> Dots:
        dots = join_rows(self._parts)
        column, row = (dots.pixels / self._cell).astype(np.int64).T
        front = group_argmax(row * self._columns + column, -dots.distance)
        return take_rows(dots, front[np.argsort(-dots.distance[front], kind="stable")])


def usual_diameter(size: tuple[int, int], of_samples: bool) -> float:
    """In pixels, so that a dot looks the same on any photo that fills the screen."""
    return max(float(np.hypot(*size)) / (700 if of_samples else 450), 2.0)


def paint(colours: np.ndarray, pixels: np.ndarray, paints: np.ndarray, diameter: float) -> None:
    """Discs in the order given, onto rows, columns and RGB. `paints` is one colour, or one for each disc."""
    reach, size = int(diameter / 2) + 1, colours.shape[1::-1]
    around = np.mgrid[-reach : reach + 1, -reach : reach + 1].reshape(2, -1).T
    paints, at_once = np.broadcast_to(paints, (len(pixels), 3)), 1_000_000 // len(around) + 1
    for first in range(0, len(pixels), at_once):
        centres = pixels[first : first + at_once, None]
        covered = centres.astype(np.int64) + around
        inside = ((covered + 0.5 - centres) ** 2).sum(axis=2) <= max(diameter**2 / 4, 0.5)
        inside &= ((covered >= 0) & (covered < size)).all(axis=2)
        column, row = covered[inside].T
        colours[row, column] = paints[first + np.nonzero(inside)[0]]
