"""Finds the points of a tree that lie near some of its own. Within one tree, matrix products beat any search tree."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ..arrays import ranks_within, run_starts
from ..matrices import matrix_product
from .crown_points import CrownPoints

# A batch of centres in one tree is compared with all points that may be near any of them.
_FEWEST_CENTRES, _MOST_CENTRES, _DISTANCES_IN_BATCH = 4, 64, 100_000
# The pairs among this many distances stay in the processor's cache.
_DISTANCES_AT_ONCE = 500_000
# Coordinates lie on a lattice, so a point is often exactly on the rim, where rounding must not decide. In m².
_ON_THE_RIM = 1e-7


@dataclass(frozen=True)
class Pairs:
    """The neighbours of a stretch of the centres, centre by centre. Each centre is its own neighbour too.

    Those of its i-th centre are `neighbour[bounds[i]:bounds[i + 1]]`, and count from the first of the `points`.
    """

    centres: slice
    points: slice
    bounds: np.ndarray
    neighbour: np.ndarray
    squared_distance: np.ndarray

    def within(self, radius: float) -> Pairs:
        kept = np.flatnonzero(self.squared_distance <= radius**2 + _ON_THE_RIM)
        bounds = np.searchsorted(kept, self.bounds)
        return Pairs(self.centres, self.points, bounds, self.neighbour[kept], self.squared_distance[kept])


def pairs_in_spheres(crowns: CrownPoints, centres: np.ndarray, radius: float) -> Iterator[Pairs]:
    """`centres` are ascending rows."""
    level = crowns.depth + crowns.tree * (crowns.depth.max() + 2 * radius + 1)
    first, end = _batches(crowns, centres)
    low = np.searchsorted(level, level[centres[first]] - radius - 1e-4)
    high = np.searchsorted(level, level[centres[end - 1]] + radius + 1e-4)
    return _pairs(crowns.points.xyz, centres, radius, np.c_[first, end, low, high])


def pairs_in_cylinders(crowns: CrownPoints, centres: np.ndarray, radius: float) -> Iterator[Pairs]:
    """The same, by horizontal distance."""
    first, end = _batches(crowns, centres)
    tree = crowns.tree[centres[first]]
    low = crowns.starts[tree]
    return _pairs(crowns.points.xyz[:, :2], centres, radius, np.c_[first, end, low, low + crowns.counts[tree]])


def _batches(crowns: CrownPoints, centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the end of short runs of centres in one tree."""
    starts = np.searchsorted(centres, crowns.starts)
    size = np.clip(_DISTANCES_IN_BATCH // (crowns.counts + 1), _FEWEST_CENTRES, _MOST_CENTRES)
    batches = -(-np.diff(starts, append=len(centres)) // size)
    first = np.repeat(starts, batches) + ranks_within(batches) * np.repeat(size, batches)
    return first, np.r_[first[1:], len(centres)]


def _pairs(places: np.ndarray, centres: np.ndarray, radius: float, batches: np.ndarray) -> Iterator[Pairs]:
    """Each batch has the first and the end of its centres, and of the points that may be near them."""
    first, end, low, high = batches.T
    distances = np.cumsum((end - first) * (high - low), dtype=np.int64)
    for some in np.split(batches, np.flatnonzero(run_starts(distances // _DISTANCES_AT_ONCE)))[1:]:
        own = slice(some[0, 0], some[-1, 1])
        points = slice(some[0, 2], some[-1, 3])
        from_start = some - [own.start, own.start, points.start, points.start]
        yield Pairs(own, points, *_search(places[points], centres[own] - points.start, radius, from_start))


def _search(
    places: np.ndarray, centres: np.ndarray, radius: float, batches: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `bounds`, `neighbour` and `squared_distance` of `Pairs`."""
    # A point's terms times a centre's factors give their squared distance.
    squared_length = sum(axis * axis for axis in places.T)
    terms = np.column_stack([*places.T, squared_length, np.ones(len(places))])
    factors = np.column_stack([*(-2 * axis[centres] for axis in places.T), np.ones(len(centres)), terms[centres, -2]])
    limit = radius**2 + _ON_THE_RIM
    found, squared_distances, passed = [], [], 0
    for first, end, low, high in batches.tolist():
        squared = matrix_product(factors[first:end], terms[low:high].T).ravel()
        (near,) = (squared <= limit).nonzero()
        squared_distances.append(squared[near])
        found.append(near + passed)
        passed += len(squared)
    # These count through the distances of all centres, laid end to end.
    near = np.concatenate(found)
    low, high = np.repeat(batches[:, 2:], batches[:, 1] - batches[:, 0], axis=0).T
    compared = np.r_[0, np.cumsum(high - low, dtype=np.int64)]
    bounds = np.searchsorted(near, compared)
    near -= np.repeat(compared[:-1] - low, np.diff(bounds))
    return bounds, near, np.concatenate(squared_distances)
