"""Polygons and circles: their areas, and the points in them."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import ranks_within

Rings = tuple[np.ndarray, ...]
"""Closed rings of (x, y); a ring inside another is a hole."""

_PAIRS_AT_ONCE = 500_000
_STRIP = 2.0
_CORNERS_OF_A_CIRCLE = 72


def inside_rings(rings: Rings, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """A point on the edge between two polygons lies in exactly one."""
    x0, y0, x1, y1 = np.concatenate([np.c_[ring[:-1], ring[1:]] for ring in rings]).T[:, :, None]
    slope = (x1 - x0) / np.where(y0 == y1, 1, y1 - y0)
    inside, size = np.empty(len(x), bool), max(_PAIRS_AT_ONCE // max(len(slope), 1), 1)
    for first in range(0, len(x), size):
        part = slice(first, first + size)
        crossed = ((y0 > y[part]) != (y1 > y[part])) & (x[part] < x0 + (y[part] - y0) * slope)
        inside[part] = np.logical_xor.reduce(crossed, axis=0)
    return inside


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
    for polygon, rings in enumerate(polygons):
        check()
        if not rings:
            continue
        corners = np.clip(np.concatenate(rings), low, high) - low
        (west, south), (east, north) = corners.min(axis=0), corners.max(axis=0)
        strips = np.arange(west // _STRIP, east // _STRIP + 1) * length
        first, end = np.searchsorted(keys, strips + south - 0.01), np.searchsorted(keys, strips + north + 0.01)
        rows = order[np.repeat(first, end - first) + ranks_within(end - first)]
        found[polygon] = rows[inside_rings(rings, x[rows], y[rows])]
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


def circle(centre: np.ndarray, radius: float) -> np.ndarray:
    """A closed ring that has the circle's area."""
    step = 2 * np.pi / _CORNERS_OF_A_CIRCLE
    angle = np.r_[np.arange(_CORNERS_OF_A_CIRCLE) * step, 0]
    to_corners = radius * np.sqrt(step / np.sin(step))
    return centre + to_corners * np.c_[np.cos(angle), np.sin(angle)]


def _signed_areas(rings: Rings) -> list[float]:
    """That of a hole is negative."""
    areas = []
    for number, ring in enumerate(rings):
        area = abs(_twice_the_triangles(ring - ring[0]).sum()) / 2
        others = rings[:number] + rings[number + 1 :]
        is_hole = bool(others) and inside_rings(others, *ring.T).mean() > 0.5
        areas.append(-area if is_hole else area)
    return areas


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
