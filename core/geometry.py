"""Polygons and circles: their areas, and the points in them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import group_mean, ranks_within

Rings = tuple[np.ndarray, ...]
"""Closed rings of (x, y); a ring inside another is a hole."""

_PAIRS_AT_ONCE = 500_000
_STRIP = 2.0
_CORNERS_OF_A_CIRCLE, _CORNERS_TO_ASK = 72, 32


def inside_rings(rings: Rings, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A point on the edge between two polygons lies in exactly one."""
    x0, y0, x1, y1 = np.concatenate([np.c_[ring[:-1], ring[1:]] for ring in rings]).T
    slope = (x1 - x0) / np.where(y0 == y1, 1, y1 - y0)
    # A ray to the east can cross only the sides that span its northing, and those are few even in a long outline.
    order = np.argsort(y)
    first = np.searchsorted(y[order], np.minimum(y0, y1))
    spanned = np.searchsorted(y[order], np.maximum(y0, y1)) - first
    batch = np.cumsum(spanned, dtype=np.int64) // _PAIRS_AT_ONCE
    crossings = np.zeros(len(x), np.int64)
    for sides in np.split(np.arange(len(slope)), np.flatnonzero(np.diff(batch)) + 1):
        side = np.repeat(sides, spanned[sides])
        point = order[first[side] + ranks_within(spanned[sides])]
        is_crossed = x[point] < x0[side] + (y[point] - y0[side]) * slope[side]
        crossings += np.bincount(point[is_crossed], minlength=len(x))
    return crossings % 2 == 1


def points_in_polygons(
    polygons: Sequence[Rings], x: np.ndarray, y: np.ndarray, check: Callable[[], None]
) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of a polygon and a point in it, polygon by polygon. Where polygons overlap, a point is in each."""
    found = [np.empty(0, np.int64)] * len(polygons)
    if not len(x) or not polygons:
        return np.empty(0, np.int64), np.empty(0, np.int64)
    low, high = np.array([x.min(), y.min()]), np.array([x.max(), y.max()])
    length = high[1] - low[1] + 1
    keys = np.floor((x - low[0]) / _STRIP) * length + (y - low[1])
    order = np.argsort(keys)
    keys = keys[order]

    def points_in(ring: np.ndarray) -> np.ndarray:
        check()
        corners = np.clip(ring, low, high) - low
        west, south = corners.min(axis=0)
        east, north = corners.max(axis=0)
        strips = np.arange(west // _STRIP, east // _STRIP + 1) * length
        first = np.searchsorted(keys, strips + south - 0.01)
        end = np.searchsorted(keys, strips + north + 0.01)
        places = np.repeat(first, end - first) + ranks_within(end - first)
        return places[inside_rings((ring,), x[order[places]], y[order[places]])]

    for polygon, rings in enumerate(polygons):
        if rings:
            # A point in a hole lies in two rings.
            places, in_rings = np.unique(np.concatenate([points_in(ring) for ring in rings]), return_counts=True)
            found[polygon] = order[places[in_rings % 2 == 1]]
    return np.repeat(np.arange(len(polygons)), [len(rows) for rows in found]), np.concatenate(found)


def polygon_area(rings: Rings) -> float:
    return float(sum(_signed_areas(rings)))


def centroid(rings: Rings) -> np.ndarray:
    centres = []
    for ring in rings:
        corners = ring - ring[0]
        triangles = _twice_the_triangles(corners)
        middles = (corners[:-1] + corners[1:]) / 3
        centres.append(ring[0] + triangles @ middles / (triangles.sum() or 1))
    areas = _signed_areas(rings)
    return np.average(centres, axis=0, weights=areas if sum(areas) else None)


def wound(rings: Sequence[np.ndarray]) -> list[np.ndarray]:
    """With the holes running the other way round, by which a PDF knows them."""
    closed = tuple(np.r_[ring, ring[:1]] for ring in rings)
    turns = [_twice_the_triangles(ring - ring[0]).sum() * area for ring, area in zip(closed, _signed_areas(closed))]
    return [ring if turn >= 0 else ring[::-1] for ring, turn in zip(rings, turns)]


def circle(centre: np.ndarray, radius: float) -> np.ndarray:
    """A closed ring that has the circle's area."""
    step = 2 * np.pi / _CORNERS_OF_A_CIRCLE
    angle = np.r_[np.arange(_CORNERS_OF_A_CIRCLE) * step, 0]
    to_corners = radius * np.sqrt(step / np.sin(step))
    return centre + to_corners * np.c_[np.cos(angle), np.sin(angle)]


def _signed_areas(rings: Rings) -> list[float]:
    """That of a hole is negative."""
    areas = [abs(_twice_the_triangles(ring - ring[0]).sum()) / 2 for ring in rings]
    if len(rings) < 2:
        return areas
    # A hole may touch its shell, so several of its corners are asked.
    corners = [ring[:: len(ring) // _CORNERS_TO_ASK + 1] for ring in rings]
    owner = np.repeat(np.arange(len(rings)), [len(part) for part in corners])
    x, y = np.concatenate(corners).T
    # Most parts of a stand have no other's corner near them, and so need no closer look.
    low, high = (np.array([extreme(ring, axis=0) for ring in rings]) for extreme in (np.min, np.max))
    suspects = np.flatnonzero(_corners_in_boxes(x, y, low, high) > np.bincount(owner))
    holder, corner = points_in_polygons([(rings[ring],) for ring in suspects], x, y, lambda: None)
    holder = suspects[holder]
    is_in_others = np.bincount(corner[holder != owner[corner]], minlength=len(owner)) % 2
    is_hole = group_mean(owner, is_in_others, len(rings)) > 0.5
    return np.where(is_hole, np.negative(areas), areas).tolist()


def _corners_in_boxes(x: np.ndarray, y: np.ndarray, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    order = np.argsort(x)
    first, end = np.searchsorted(x[order], low[:, 0]), np.searchsorted(x[order], high[:, 0], side="right")
    in_strips = (y[order[start:stop]] for start, stop in zip(first.tolist(), end.tolist()))
    return np.array(
        [
            np.count_nonzero((one >= south) & (one <= north))
            for one, south, north in zip(in_strips, low[:, 1], high[:, 1])
        ]
    )


def _twice_the_triangles(corners: np.ndarray) -> np.ndarray:
    """The signed areas between the origin and each side, doubled."""
    x, y = corners.T
    return x[:-1] * y[1:] - x[1:] * y[:-1]


def rings_from_wkt(text: str) -> Rings:
    """Of a POLYGON or MULTIPOLYGON; none for any other text."""
    if not re.match(r"\s*(MULTI)?POLYGON", text, re.IGNORECASE):
        return ()
    try:
        rings = [[corner.split()[:2] for corner in ring.split(",")] for ring in re.findall(r"\(([^()]+)\)", text)]
        return tuple(np.array(ring, float).reshape(-1, 2) for ring in rings if len(ring) > 3)
    except ValueError:
        return ()


def rings_as_wkt(rings: Rings, decimals: int = 3) -> str:
    """Empty for no rings."""
    areas = _signed_areas(rings)
    shells = [ring for ring, area in zip(rings, areas) if area > 0]
    holes = [ring for ring, area in zip(rings, areas) if area < 0]
    polygons = []
    for shell in shells:
        members = [shell, *(hole for hole in holes if inside_rings((shell,), *hole.T).mean() > 0.5)]
        texts = (", ".join(f"{x:.{decimals}f} {y:.{decimals}f}" for x, y in ring.tolist()) for ring in members)
        polygons.append(f"(({'), ('.join(texts)}))")
    return f"MULTIPOLYGON ({', '.join(polygons)})" if polygons else ""
