"""Steps in height where two files or two strips meet or overlap."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from .grid import grid_around

# Shifted so that the round coordinates at which tiles are cut fall within cells.
_CELL, _SHIFT = 2.0, 0.93
_MOST_POINTS, _MOST_SOURCES = 600_000, 8
# Strips share whole areas, and files only a border.
_FEWEST_CELLS, _FEWEST_ON_BORDER, _FEWEST_POINTS = 20, 8, 2
# In metres: a step of both the floor and the canopy, and one of the canopy alone.
_STEP, _CANOPY_STEP = 1.5, 6.0
_AGREEMENT = 0.8
# Floors agree within the first, and the canopy follows them within the second. In metres.
_ALIKE, _CANOPY_SLACK, _ALIKE_SHARE = 0.5, 2.5, 0.3
_BEYOND_TREES = 60.0


@dataclass(frozen=True)
class Seam:
    """The `second` source lies `step` metres over the `first`, around x and y."""

    first: int
    second: int
    step: float
    x: float
    y: float


def find_seams(xyz: np.ndarray, source: np.ndarray, usable: np.ndarray, *, are_files: bool) -> Iterator[Seam]:
    """Compares the lowest and the highest points of the cells that two sources share."""
    if source.min() == source.max() or not usable.any():
        return
    rows = np.flatnonzero(usable)
    rows = rows[:: len(rows) // _MOST_POINTS + 1]
    if not len(rows):
        return
    x, y, z, source = xyz[rows, 0] + _SHIFT, xyz[rows, 1] + _SHIFT, xyz[rows, 2], source[rows]
    grid, counts = grid_around(x, y, _CELL), np.bincount(source)
    cell, spans = grid.index(x, y), {}
    for one in sorted(np.argsort(-counts, kind="stable")[: min(_MOST_SOURCES, np.count_nonzero(counts))].tolist()):
        own = np.flatnonzero(source == one)
        own_cell, own_z = cell[own], z[own]
        lowest, highest = (own_z[grid.highest(own_cell, sign * own_z).ravel()] for sign in (-1, 1))
        spans[one] = np.where(grid.sums(own_cell).ravel() >= _FEWEST_POINTS, [lowest, highest], np.nan)
    fewest = _FEWEST_ON_BORDER if are_files else _FEWEST_CELLS
    for first, second in combinations(spans, 2):
        difference = spans[second] - spans[first]
        shared = np.flatnonzero(np.isfinite(difference[0]))
        floor, canopy = difference[:, shared]
        step = _step(floor, canopy, are_files) if len(shared) >= fewest else 0
        if step:
            east, north = grid.centres(shared[len(shared) // 2 :][:1])
            yield Seam(first, second, step, float(east[0]), float(north[0]))


def _step(floor: np.ndarray, canopy: np.ndarray, are_files: bool) -> float:
    """From the differences in the shared cells; 0 for none.

    A strip may see only the crowns or only the ground of a cell. So a step counts where many floors agree on it.
    """
    low, high = float(np.median(floor)), float(np.median(canopy))
    if abs(low) > _BEYOND_TREES:
        return low
    floor = np.sort(floor)
    alike = np.searchsorted(floor, floor + 2 * _ALIKE) - np.arange(len(floor))
    step = float(np.median(floor[alike.argmax() :][: alike.max()]))
    if alike.max() < max((_FEWEST_ON_BORDER if are_files else _FEWEST_CELLS) / 2, _ALIKE_SHARE * len(floor)):
        return 0
    if abs(step) > _STEP:
        return step if abs(high - step) < _CANOPY_SLACK else 0
    is_canopy_step = abs(high) > _CANOPY_STEP and np.mean(canopy * np.sign(high) > _STEP) > _AGREEMENT
    return high if are_files and is_canopy_step else 0
