"""The three feature groups of Reitberger et al. (2006), section 3.2."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .catalogue import PERCENTILES, as_shares
from .crown_points import Columns, CrownPoints, numbered
from .upper_hull import upper_corners

_GROUND_BAND = 1.0
_BASE_LAYER, _BASE_SHARE = 0.5, 0.01
_TALLEST = 200.0
_FEWEST_FOR_AN_APEX = 7


def paraboloid_features(crowns: CrownPoints, check: Callable[[], None]) -> Columns:
    in_crown = np.flatnonzero(crowns.points.height >= _crown_base(crowns)[crowns.tree])
    hull = in_crown[upper_corners(crowns.tree[in_crown], crowns.points.xyz.take(in_crown, 0), check)]
    corners = crowns.tree[hull], crowns.points.xyz.take(hull, 0)
    a, b = _paraboloid(*corners, crowns.size)
    return {"parab_a": a, "parab_b": b} | _fitted_apex(*corners, crowns.size)


def shape_features(crowns: CrownPoints, layers: int) -> Columns:
    percentiles = crowns.quantiles(crowns.points.height, as_shares(PERCENTILES))
    columns = {"crown_base": _crown_base(crowns)}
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


def _paraboloid(tree: np.ndarray, corners: np.ndarray, size: int) -> np.ndarray:
    """a and b of z = a x² + b y², with the apex at the top, through the upper corners of each crown's convex hull."""
    xx, yy, z = corners[:, 0] ** 2, corners[:, 1] ** 2, corners[:, 2]
    x4, y4, xy, xz, yz = (np.bincount(tree, product, size) for product in (xx * xx, yy * yy, xx * yy, xx * z, yy * z))
    determinant = x4 * y4 - xy**2
    determinant = np.where(determinant > 1e-6 * x4 * y4, determinant, np.nan)
    return np.array([xz * y4 - yz * xy, yz * x4 - xz * xy]) / determinant


def _fitted_apex(tree: np.ndarray, corners: np.ndarray, size: int) -> Columns:
    """The paraboloid whose apex is fitted too. NaN unless it is a dome with its apex over the crown."""
    x, y, z = corners.T
    terms = (x * x, y * y, x, y, np.ones(len(x)))
    normal = np.array([[np.bincount(tree, one * other, size) for one in terms] for other in terms], float).T
    pull = np.array([np.bincount(tree, term * z, size) for term in terms], float).T
    smallest, *_, largest = np.linalg.eigvalsh(normal).T
    is_fixed = (normal[:, 4, 4] >= _FEWEST_FOR_AN_APEX) & (smallest > 1e-7 * largest)
    fitted = np.full((size, len(terms)), np.nan)
    fitted[is_fixed] = np.linalg.solve(normal[is_fixed], pull[is_fixed, :, None])[:, :, 0]
    a, b, east, north, level = np.where((fitted[:, :2] < -1e-6).all(axis=1), fitted.T, np.nan)
    offset, reach = np.hypot(east / (2 * a), north / (2 * b)), np.zeros(size)
    np.maximum.at(reach, tree, np.hypot(x, y))
    rise = level - east**2 / (4 * a) - north**2 / (4 * b)
    found = {"apex_a": a, "apex_b": b, "apex_offset": offset, "apex_rise": rise}
    return {name: np.where(offset <= reach, values, np.nan) for name, values in found.items()}
