"""Tells flight strips apart, and evens out their strength where they see the same things."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, laplacian
from scipy.sparse.linalg import lsqr

from ..arrays import groups_of, run_starts
from .measurements import Measurements

CELL = 2.0
"""Strips are compared in cubes of this size, in metres."""

_TIME_STEP = 5.0
_LONGEST_PAUSE_STEPS = 2
_FEWEST_SHARED_CELLS = 40
# A column of first returns no taller than this is open ground or a roof.
_SOLID_RELIEF = 1.5
# A key holds the channel above these bits, and the source or the time step in them.
_KEY_BITS = 40
_KEY_MASK = 2**_KEY_BITS - 1
_TIME_ZERO = 2**32


@dataclass(frozen=True)
class Strips:
    """A strip is a point source and scanner channel or, in a file with one source, a stretch of time."""

    by_time: bool
    first_keys: np.ndarray
    names: tuple[str, ...]
    channels: np.ndarray
    counts: np.ndarray

    def of(self, points: Measurements) -> np.ndarray:
        return np.searchsorted(self.first_keys, _keys(points, self.by_time), side="right") - 1


class StripCensus:
    def __init__(self) -> None:
        self._counts: dict[bool, Counter[int]] = {False: Counter(), True: Counter()}

    def add(self, points: Measurements) -> None:
        for by_time, counter in self._counts.items():
            keys, counts = np.unique(_keys(points, by_time), return_counts=True)
            counter.update(dict(zip(keys.tolist(), counts.tolist())))

    def tallies(self) -> list[list[tuple[int, int]]]:
        return [list(counter.items()) for counter in self._counts.values()]

    def merge(self, tallies: list[list[tuple[int, int]]]) -> None:
        for counter, tally in zip(self._counts.values(), tallies):
            counter.update(dict(tally))

    def strips(self) -> Strips:
        by_time = len({key & _KEY_MASK for key in self._counts[False]}) == 1
        keys, counts = np.array(sorted(self._counts[by_time].items()), np.int64).T
        first = np.flatnonzero(np.r_[True, np.diff(keys) > (_LONGEST_PAUSE_STEPS if by_time else 0)])
        channels = keys[first] >> _KEY_BITS
        names = [_name(key & _KEY_MASK, by_time) for key in keys[first].tolist()]
        if channels.any():
            names = [f"{name}, channel {channel}" for name, channel in zip(names, channels)]
        return Strips(by_time, keys[first], tuple(names), channels, np.add.reduceat(counts, first))


def _keys(points: Measurements, by_time: bool) -> np.ndarray:
    place = np.nan_to_num(np.floor(points.time / _TIME_STEP) + _TIME_ZERO) if by_time else points.source
    return points.channel.astype(np.int64) << _KEY_BITS | place.astype(np.int64)


def _name(place: int, by_time: bool) -> str:
    if not by_time:
        return str(place)
    return f"from {(place - _TIME_ZERO) * _TIME_STEP:.0f} s" if place else "without time"


def column_keys(xyz: np.ndarray, size: float = CELL) -> np.ndarray:
    cells = np.floor(xyz[:, :2] / size).astype(np.int64)
    return (cells[:, 0] << 32) + cells[:, 1]


def strip_gains(xyz: np.ndarray, strength: np.ndarray, strip: np.ndarray, strips: Strips, on_solid: bool) -> np.ndarray:
    """The factor for each strip, from first returns; NaN for one that overlaps no other enough.

    Only cubes that two strips both hit are compared, so stands that really differ stay different. The canopy
    decides, or solid surfaces if `on_solid`; where a pair shares too few of those, all its cubes do.
    """
    count = len(strips.names)
    if not len(strip):
        return np.full(count, np.nan)
    column, layer = column_keys(xyz), np.floor(xyz[:, 2] / CELL).astype(np.int64)
    # Ordered by position, a cube's first point is as good as a random one and does not depend on the file's order.
    order = np.lexsort((xyz[:, 0] * 1000 % 7, strip, layer, column))
    column, layer, strip, z, level = column[order], layer[order], strip[order], xyz[order, 2], np.log(strength[order])
    starts = np.flatnonzero(run_starts(column))
    lowest, highest = (
        np.repeat(end.reduceat(z, starts), np.diff(np.r_[starts, len(z)])) for end in (np.minimum, np.maximum)
    )
    preferred = highest - lowest < _SOLID_RELIEF if on_solid else layer * CELL > lowest
    one_each = run_starts(column, layer, strip)
    cube = np.cumsum(run_starts(column, layer))[one_each]
    strip, level, preferred = strip[one_each], level[one_each], preferred[one_each]

    left, right = _pairs_within(cube)
    links = []
    for pair, rows in groups_of(strip[left] * count + strip[right]):
        first, second = divmod(pair, count)
        if np.count_nonzero(preferred[left[rows]]) >= _FEWEST_SHARED_CELLS:
            rows = rows[preferred[left[rows]]]
        # Channels may be different wavelengths.
        if len(rows) >= _FEWEST_SHARED_CELLS and strips.channels[first] == strips.channels[second]:
            links.append((first, second, _centre(level[left[rows]]) - _centre(level[right[rows]]), len(rows)))
    return _solve_gains(np.array(links).reshape(-1, 4), strips.counts)


def _pairs_within(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    left, right = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for apart in range(1, 12):
        left.append(np.flatnonzero(cube[apart:] == cube[:-apart]))
        right.append(left[-1] + apart)
    return np.concatenate(left), np.concatenate(right)


def _centre(values: np.ndarray) -> float:
    """Nearly the median, but not tied to whole counts of intensity."""
    return float(np.sort(values)[int(0.35 * len(values)) : int(0.65 * len(values)) + 1].mean())


def _solve_gains(links: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Least squares over all overlaps. Each connected set of strips keeps its mean level."""
    count = len(sizes)
    first, second = links[:, :2].T.astype(np.int64)
    difference, weight = links[:, 2], links[:, 3]
    graph = sparse.coo_matrix((weight, (first, second)), (count, count)).tocsr()
    pull = np.bincount(second, weight * difference, count) - np.bincount(first, weight * difference, count)
    log_gain = lsqr(laplacian(graph + graph.T), pull.astype(float), atol=1e-12, btol=1e-12, iter_lim=50 * count)[0]
    family = connected_components(graph, directed=False)[1]
    log_gain -= (np.bincount(family, sizes * log_gain) / np.bincount(family, sizes))[family]
    return np.where(np.bincount(family)[family] > 1, np.exp(log_gain), np.nan)
