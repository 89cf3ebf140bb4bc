"""The three feature groups of Reitberger et al. (2006), section 3.2."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .catalogue import PERCENTILES
from .crown_points import Columns, CrownPoints, numbered
from .upper_hull import upper_corners

_GROUND_BAND = 1.0
_BASE_LAYER, _BASE_SHARE = 0.5, 0.01
_TALLEST = 200.0


def shape_features(crowns: CrownPoints, layers: int, check: Callable[[], None]) -> Columns:
    height, base = crowns.points.height, _crown_base(crowns)
    in_crown = np.flatnonzero(height >= base[crowns.tree])
    a, b = _paraboloid(crowns.tree[in_crown], crowns.points.xyz.take(in_crown, 0), crowns.size, check)
    percentiles = crowns.quantiles(height, [percent / 100 for percent in PERCENTILES])
    columns = {"crown_base": base, "parab_a": a, "parab_b": b}
    columns |= {f"h_p{percent}": column for percent, column in zip(PERCENTILES, percentiles)}
    for count, ending in _layer_sets(layers).items():
        layer = crowns.layer(count)
        columns |= numbered("radius_{}" + ending, crowns.bin_means(crowns.radius, layer, count))
        columns |= numbered("density_{}" + ending, crowns.histogram(layer, count))
    return columns


def band_features(crowns: CrownPoints, layers: int) -> Columns:
    intensity = crowns.points.intensity
    columns = {"int_mean": crowns.mean(intensity)}
    for count, ending in _layer_sets(layers).items():
        columns |= numbered("int_{}" + ending, crowns.bin_means(intensity, crowns.layer(count), count))
    return columns


def _layer_sets(layers: int) -> dict[int, str]:
    return {layers: f"of{layers}"} | {10: ""}


def _crown_base(crowns: CrownPoints) -> np.ndarray:
    """The bottom of the lowest half-metre layer that holds over 1 % of the points above the ground band."""
    height = crowns.points.height
    layer = np.where(height > _GROUND_BAND, height / _BASE_LAYER, np.nan)
    filled = crowns.histogram(layer, int(_TALLEST / _BASE_LAYER)) > _BASE_SHARE
    return np.where(filled.any(axis=0), filled.argmax(axis=0) * _BASE_LAYER, np.nan)


def _paraboloid(tree: np.ndarray, from_top: np.ndarray, size: int, check: Callable[[], None]) -> np.ndarray:
    """a and b of z = a x² + b y², with the apex at the top, through the upper side of each crown's convex hull."""
    rows = upper_corners(tree, from_top, check)
    xx, yy, z = from_top[rows, 0] ** 2, from_top[rows, 1] ** 2, from_top[rows, 2]
    x4, y4, xy, xz, yz = (
        np.bincount(tree[rows], product, size) for product in (xx * xx, yy * yy, xx * yy, xx * z, yy * z)
    )
    determinant = x4 * y4 - xy**2
    determinant = np.where(determinant > 1e-6 * x4 * y4, determinant, np.nan)
    return np.array([xz * y4 - yz * xy, yz * x4 - xz * xy]) / determinant
