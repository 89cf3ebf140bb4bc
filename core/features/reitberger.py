"""The three feature groups of Reitberger et al. (2006), section 3.2, for many trees at once."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..arrays import group_mean, group_quantiles, groups_of, ratio
from ..terrain.grid import highest_in_groups
from .catalogue import LAYERS, PERCENTILES

_GROUND_BAND = 1.0
_BASE_LAYER, _BASE_SHARE = 0.5, 0.01
_TALLEST = 200.0


@dataclass(frozen=True)
class CrownPoints:
    """`tree` counts from 0 without gaps. `intensity` is NaN where it is unknown."""

    tree: np.ndarray
    xyz: np.ndarray
    height: np.ndarray
    intensity: np.ndarray


@dataclass(frozen=True)
class FeatureTable:
    """One row per tree. A feature that cannot be computed for a tree is NaN."""

    tree_id: np.ndarray
    top: np.ndarray
    point_count: np.ndarray
    names: tuple[str, ...]
    values: np.ndarray

    @property
    def columns(self) -> dict[str, np.ndarray]:
        return dict(zip(self.names, self.values.T))


def compute_reitberger(
    points: CrownPoints, tree_id: np.ndarray, check: Callable[[], None] = lambda: None
) -> FeatureTable:
    tree, size = points.tree, len(tree_id)
    top = highest_in_groups(tree, points.xyz[:, 2], size)
    height, from_top = points.height[top], points.xyz - points.xyz[top][tree]
    layer = np.clip(np.nan_to_num(len(LAYERS) * ratio(points.height, height[tree])), 0, len(LAYERS) - 1).astype(int)
    slot, slots, counts = tree * len(LAYERS) + layer, size * len(LAYERS), np.bincount(tree)
    base = _crown_base(points, size)
    in_crown = np.flatnonzero(points.height >= base[tree])
    curvature = _paraboloid(tree[in_crown], from_top[in_crown], size, check)
    measured = np.isfinite(points.intensity)

    def by_layer(prefix: str, values: np.ndarray) -> dict[str, np.ndarray]:
        return {f"{prefix}_{number}": column for number, column in zip(LAYERS, values.reshape(size, -1).T)}

    percentiles = group_quantiles(tree, points.height, size, [percent / 100 for percent in PERCENTILES])
    columns = {
        "height": height,
        "crown_base": base,
        "parab_a": curvature[:, 0],
        "parab_b": curvature[:, 1],
        **by_layer("radius", group_mean(slot, np.hypot(from_top[:, 0], from_top[:, 1]), slots)),
        **{f"h_p{percent}": column for percent, column in zip(PERCENTILES, percentiles.T)},
        **by_layer("density", np.bincount(slot, minlength=slots) / np.repeat(counts, len(LAYERS))),
        **by_layer("int", group_mean(slot[measured], points.intensity[measured], slots)),
        "int_mean": group_mean(tree[measured], points.intensity[measured], size),
    }
    return FeatureTable(tree_id, points.xyz[top], counts, tuple(columns), np.column_stack(list(columns.values())))


def _crown_base(points: CrownPoints, size: int) -> np.ndarray:
    """The bottom of the lowest half-metre layer that holds over 1 % of the points above the ground band."""
    above, layers = points.height > _GROUND_BAND, int(_TALLEST / _BASE_LAYER)
    layer = np.minimum(points.height[above] / _BASE_LAYER, layers - 1).astype(int)
    counts = np.bincount(points.tree[above] * layers + layer, minlength=size * layers).reshape(size, layers)
    filled = counts > _BASE_SHARE * counts.sum(axis=1, keepdims=True)
    return np.where(filled.any(axis=1), filled.argmax(axis=1) * _BASE_LAYER, np.nan)


def _paraboloid(tree: np.ndarray, from_top: np.ndarray, size: int, check: Callable[[], None]) -> np.ndarray:
    """a and b of z = a x² + b y², with the apex at the top, through the upper side of each crown's convex hull."""
    hull = [np.empty(0, int)]
    for _, rows in groups_of(tree):
        check()
        try:
            shape = ConvexHull(from_top[rows])
        except QhullError:
            continue
        hull.append(rows[np.unique(shape.simplices[shape.equations[:, 2] > 1e-6])])
    rows = np.concatenate(hull)
    xx, yy, z = from_top[rows, 0] ** 2, from_top[rows, 1] ** 2, from_top[rows, 2]
    x4, y4, xy, xz, yz = (
        np.bincount(tree[rows], product, size) for product in (xx * xx, yy * yy, xx * yy, xx * z, yy * z)
    )
    determinant = x4 * y4 - xy**2
    determinant = np.where(determinant > 1e-6 * x4 * y4, determinant, np.nan)
    return np.c_[xz * y4 - yz * xy, yz * x4 - xz * xy] / determinant[:, None]
