"""The covariance of the points within a sphere around a point, and its eigenvalues."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse import csr_matrix

from .crown_points import CrownPoints
from .pairs import Pairs, pairs_in_spheres

FEWEST_POINTS = 4
_PRODUCTS = ((0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2))
_LEAST_VARIANCE = 1e-9


def local_covariances(
    crowns: CrownPoints, centres: np.ndarray, radii: Sequence[float], check: Callable[[], None]
) -> list[tuple[np.ndarray, np.ndarray]]:
    """For each radius, some of the rows `centres`, and xx, yy, zz, xy, xz and yz of their tree's points around them.

    A sphere is left out if it holds too few points, or all of them are one.
    """
    descending = sorted(set(radii), reverse=True)
    found: dict[float, list[tuple[np.ndarray, np.ndarray]]] = {radius: [] for radius in descending}
    for pairs in pairs_in_spheres(crowns, centres, descending[0]):
        check()
        axes = crowns.points.xyz[pairs.points].T
        terms = np.column_stack([*axes, *(axes[i] * axes[j] for i, j in _PRODUCTS)])
        inside = pairs
        for radius in descending:
            if radius < descending[0]:
                inside = inside.within(radius)
            found[radius].append(_covariances(inside, centres[pairs.centres], terms))
    return [_joined(found[radius]) for radius in radii]


def eigenvalues(covariance: np.ndarray) -> np.ndarray:
    """Descending, as (3, centres), by the roots of the cubic."""
    xx, yy, zz, xy, xz, yz = covariance
    mean = (xx + yy + zz) / 3
    xx, yy, zz = xx - mean, yy - mean, zz - mean
    spread = np.sqrt((xx * xx + yy * yy + zz * zz + 2 * (xy * xy + xz * xz + yz * yz)) / 6) + 1e-30
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    sine = np.sin(np.arccos(np.clip(determinant / (2 * spread * spread * spread), -1, 1)) / 3)
    above = spread * np.sqrt(1 - sine * sine)
    apart = spread * np.sqrt(3) * sine
    return np.maximum([mean + 2 * above, mean - above + apart, mean - above - apart], 0)


def _covariances(pairs: Pairs, centres: np.ndarray, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`terms` has each point's coordinates and their products."""
    # SciPy would check each wider integer before it shortens them.
    neighbour, bounds = pairs.neighbour.astype(np.int32), pairs.bounds.astype(np.int32)
    members = csr_matrix((np.ones(len(neighbour)), neighbour, bounds), (len(centres), len(terms)))
    counts = np.diff(pairs.bounds)
    filled = np.flatnonzero(counts >= FEWEST_POINTS)
    means = np.ascontiguousarray((members @ terms).take(filled, 0).T) / counts[filled]
    covariance = means[3:]
    for product, (i, j) in zip(covariance, _PRODUCTS):
        product -= means[i] * means[j]
    varied = covariance[:3].sum(axis=0) > 3 * _LEAST_VARIANCE
    return centres[filled[varied]], covariance.compress(varied, axis=1)


def _joined(parts: Sequence[tuple[np.ndarray, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
    rows, covariances = zip(*parts)
    return np.concatenate(rows), np.concatenate(covariances, axis=1)
