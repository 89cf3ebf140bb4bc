"""A sample of bounded size that keeps whole groups of points, whatever order the file has them in."""

from __future__ import annotations

import numpy as np

from ..arrays import join_rows, take_rows
from .measurements import Measurements


class GroupSample:
    """Keeps the groups whose key hashes under a limit, and halves the limit whenever the sample outgrows `size`."""

    def __init__(self, size: int) -> None:
        self._size, self._limit = size, 1.0
        self._parts: list[tuple[Measurements, np.ndarray]] = []

    def add(self, points: Measurements, eligible: np.ndarray, key: np.ndarray) -> None:
        draw = _hash_to_unit(key)
        kept = eligible & (draw < self._limit)
        self._parts.append((take_rows(points, kept), draw[kept]))
        while sum(len(draws) for _, draws in self._parts) > self._size:
            self._limit /= 2
            self._parts = [
                (take_rows(part, draws < self._limit), draws[draws < self._limit]) for part, draws in self._parts
            ]

    def points(self) -> Measurements:
        return join_rows([part for part, _ in self._parts])


def _hash_to_unit(key: np.ndarray) -> np.ndarray:
    mixed = key.astype(np.uint64) + np.uint64(1)
    for _ in range(2):
        mixed *= np.uint64(0x9E3779B97F4A7C15)
        mixed ^= mixed >> np.uint64(32)
    return mixed / 2.0**64
