"""Compares the strength of parts of a survey where they touch: in the same crowns, and on the same ground."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import groups_of, join_rows, robust_sigma, run_starts, take_rows
from .strips import CELL, pairs_within

_FEWEST_CUBES, _FEWEST_OF_A_KIND = 12, 6
# In cells. A sample that holds only a share of the ground needs wider cubes for both sides to be in one.
_SMALLEST_CUBE, _WIDEST_CUBE = 2, 8
# Crowns and ground that differ by more in their ratios are two stands that meet at the seam.
_OTHER_STAND = np.log(1.4)


@dataclass(frozen=True)
class Seam:
    """`difference` is the logarithm of the first part's strength over the second's, and `error` its standard error."""

    first: int
    second: int
    difference: float
    error: float


@dataclass(frozen=True)
class _Cubes:
    """One row for each cube, kind of surface and part. `place` counts cubes, and `level` is a mean logarithm."""

    place: np.ndarray
    is_solid: np.ndarray
    part: np.ndarray
    level: np.ndarray


def find_seams(xyz: np.ndarray, level: np.ndarray, is_solid: np.ndarray, part: np.ndarray, share: float) -> list[Seam]:
    """From a sample of first returns on this `share` of the ground, with the surest seam first."""
    cells = _merged(_Cubes(np.floor(xyz / CELL).astype(np.int64), is_solid, part, level))
    count, seams = int(part.max()) + 1, dict[int, Seam]()
    side = _SMALLEST_CUBE
    while side <= _WIDEST_CUBE / np.sqrt(share):
        # Tiles meet at round coordinates, which are also the edges of cubes, so a second grid lies half a cube aside.
        grids = [_merged(_coarser(cells, side, shift)) for shift in (0, side // 2)]
        cubes = join_rows(grids)
        cube = np.cumsum(run_starts(*cubes.place.T, cubes.is_solid))
        left, right = pairs_within(cube)
        for pair, rows in groups_of(cubes.part[left] * count + cubes.part[right]):
            if pair not in seams and len(rows) >= _FEWEST_CUBES:
                differences = cubes.level[left[rows]] - cubes.level[right[rows]]
                seams[pair] = Seam(*divmod(pair, count), *_estimate(differences, cubes.is_solid[left[rows]]))
        side *= 2
    return sorted(seams.values(), key=lambda seam: seam.error)


def _coarser(cells: _Cubes, side: int, shift: int) -> _Cubes:
    return _Cubes((cells.place + np.array([shift, shift, 0])) // side, cells.is_solid, cells.part, cells.level)


def _merged(cubes: _Cubes) -> _Cubes:
    x, y, z = cubes.place.T
    # Two keys sort faster than five.
    column = (x << 32) + y
    within = ((z - z.min()) * 2 + cubes.is_solid) * (cubes.part.max() + 1) + cubes.part
    order = np.lexsort((within, column))
    first = np.flatnonzero(run_starts(column[order], within[order]))
    level = np.add.reduceat(cubes.level[order], first) / np.diff(first, append=len(order))
    merged = take_rows(cubes, order[first])
    return _Cubes(merged.place, merged.is_solid, merged.part, level)


def _estimate(differences: np.ndarray, is_solid: np.ndarray) -> tuple[float, float]:
    on_ground, in_crowns = differences[is_solid], differences[~is_solid]
    has_both = min(len(on_ground), len(in_crowns)) >= _FEWEST_OF_A_KIND
    if has_both and abs(np.median(on_ground) - np.median(in_crowns)) > _OTHER_STAND:
        differences = on_ground
    ordered = np.sort(differences)
    middle = ordered[len(ordered) // 5 : len(ordered) - len(ordered) // 5]
    return float(middle.mean()), float(1.2 * robust_sigma(differences) / np.sqrt(len(differences)))
