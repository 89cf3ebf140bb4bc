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
SOLID_RELIEF = 1.5
"""A column of first returns no taller than this is open ground or a roof."""

_TIME_STEP = 5.0
_LONGEST_PAUSE_STEPS = 2
# No line takes as long as this pause, but two flights may number their lines alike. A few stray times are no flight.
_OTHER_FLIGHT_STEPS, _FEWEST_IN_A_FLIGHT = 360, 20
_FEWEST_SHARED_CELLS = 40
# From its highest bits down, a key holds the channel, the source and the time step, which is 0 for no time.
_TIME_BITS, _SOURCE_BITS = 34, 16
_TIME_ZERO = 2**32


@dataclass(frozen=True)
class Strips:
    """A strip is a point source and scanner channel in one flight or, in a file with one source, a stretch of time."""

    first_keys: np.ndarray
    names: tuple[str, ...]
    channels: np.ndarray
    counts: np.ndarray

    def of(self, points: Measurements) -> np.ndarray:
        return np.searchsorted(self.first_keys, _keys(points), side="right") - 1


class StripCounts:
    def __init__(self) -> None:
        self._counts = Counter[int]()

    def add(self, points: Measurements) -> None:
        keys, counts = np.unique(_keys(points), return_counts=True)
        self._counts.update(dict(zip(keys.tolist(), counts.tolist())))

    def tallies(self) -> list[tuple[int, int]]:
        return list(self._counts.items())

    def merge(self, tallies: list[tuple[int, int]]) -> None:
        self._counts.update(dict(tallies))

    def strips(self) -> Strips:
        keys, counts = np.array(sorted(self._counts.items()), np.int64).T
        line, step = np.divmod(keys, 2**_TIME_BITS)
        channel, source = np.divmod(line, 2**_SOURCE_BITS)
        if (source == source[0]).all():
            first = np.flatnonzero(np.r_[True, np.diff(keys) > _LONGEST_PAUSE_STEPS])
            names = [_time_name(step[row]) for row in first]
        else:
            first = _first_of_each_flight(line, step, counts)
            repeats = Counter(line[first].tolist())
            names = [f"{source[row]}" + f" {_time_name(step[row])}" * (repeats[line[row]] > 1) for row in first]
        if channel.any():
            names = [f"{name}, channel {number}" for name, number in zip(names, channel[first])]
        return Strips(keys[first], tuple(names), channel[first], np.add.reduceat(counts, first))


def _first_of_each_flight(line: np.ndarray, step: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """The rows at which a line begins, or begins again after a long pause."""
    new_line = run_starts(line)
    stretches = np.flatnonzero(new_line | (np.diff(step, prepend=0) > _OTHER_FLIGHT_STEPS))
    flights = stretches[(np.add.reduceat(counts, stretches) >= _FEWEST_IN_A_FLIGHT) & (step[stretches] > 0)]
    return np.union1d(np.flatnonzero(new_line), flights[~run_starts(line[flights])])


def _keys(points: Measurements) -> np.ndarray:
    step = np.nan_to_num(np.floor(points.time / _TIME_STEP) + _TIME_ZERO).astype(np.int64)
    return (points.channel.astype(np.int64) << _SOURCE_BITS | points.source) << _TIME_BITS | step


def _time_name(step: int) -> str:
    return f"from {(step - _TIME_ZERO) * _TIME_STEP:.0f} s" if step else "without time"


def column_keys(xyz: np.ndarray, size: float = CELL) -> np.ndarray:
    cells = np.floor(xyz[:, :2] / size).astype(np.int64)
    return (cells[:, 0] << 32) + cells[:, 1]


def strip_gains(
    xyz: np.ndarray, strength: np.ndarray, strip: np.ndarray, strips: Strips, on_solid: bool
) -> tuple[np.ndarray, np.ndarray]:
    """The factor for each strip, from first returns, and its family: the number of the strips that overlaps join.

    The factor is NaN for a strip that overlaps no other enough.
    Only cubes that two strips both hit are compared, so stands that really differ stay different. The canopy
    decides, or solid surfaces if `on_solid`; where a pair shares too few of those, all its cubes do.
    """
    count = len(strips.names)
    if not len(strip):
        return np.full(count, np.nan), np.arange(count)
    column, layer = column_keys(xyz), np.floor(xyz[:, 2] / CELL).astype(np.int64)
    # Ordered by position, a cube's first point is as good as a random one and does not depend on the file's order.
    order = np.lexsort((xyz[:, 0] * 1000 % 7, strip, layer, column))
    column, layer, strip, z, level = column[order], layer[order], strip[order], xyz[order, 2], np.log(strength[order])
    starts = np.flatnonzero(run_starts(column))
    lowest, highest = (
        np.repeat(end.reduceat(z, starts), np.diff(np.r_[starts, len(z)])) for end in (np.minimum, np.maximum)
    )
    preferred = highest - lowest < SOLID_RELIEF if on_solid else layer * CELL > lowest
    one_each = run_starts(column, layer, strip)
    cube = np.cumsum(run_starts(column, layer))[one_each]
    strip, level, preferred = strip[one_each], level[one_each], preferred[one_each]

    left, right = pairs_within(cube)
    links = []
    for pair, rows in groups_of(strip[left] * count + strip[right]):
        first, second = divmod(pair, count)
        if np.count_nonzero(preferred[left[rows]]) >= _FEWEST_SHARED_CELLS:
            rows = rows[preferred[left[rows]]]
        # Channels may be different wavelengths.
        if len(rows) >= _FEWEST_SHARED_CELLS and strips.channels[first] == strips.channels[second]:
            links.append((first, second, _centre(level[left[rows]]) - _centre(level[right[rows]]), len(rows)))
    return _solve_gains(np.array(links).reshape(-1, 4), strips.counts)


def pairs_within(cube: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows of each pair that shares a cube, in rows ordered by cube."""
    left, right = [np.empty(0, np.int64)], [np.empty(0, np.int64)]
    for apart in range(1, 12):
        left.append(np.flatnonzero(cube[apart:] == cube[:-apart]))
        right.append(left[-1] + apart)
    return np.concatenate(left), np.concatenate(right)


def _centre(values: np.ndarray) -> float:
    """Nearly the median, but not tied to whole counts of intensity."""
    return float(np.sort(values)[int(0.35 * len(values)) : int(0.65 * len(values)) + 1].mean())


def _solve_gains(links: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Least squares over all overlaps. Each connected set of strips keeps its mean level."""
    count = len(sizes)
    first, second = links[:, :2].T.astype(np.int64)
    difference, weight = links[:, 2], links[:, 3]
    graph = sparse.coo_matrix((weight, (first, second)), (count, count)).tocsr()
    pull = np.bincount(second, weight * difference, count) - np.bincount(first, weight * difference, count)
    log_gain = lsqr(laplacian(graph + graph.T), pull.astype(float), atol=1e-12, btol=1e-12, iter_lim=50 * count)[0]
    family = connected_components(graph, directed=False)[1]
    log_gain -= (np.bincount(family, sizes * log_gain) / np.bincount(family, sizes))[family]
    return np.where(np.bincount(family)[family] > 1, np.exp(log_gain), np.nan), family
