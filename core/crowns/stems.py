"""Finds stems: from points below the crown base, and from pulses that hit foliage and then a trunk."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from ..arrays import group_mean, join_rows, run_starts, take_rows
from ..clusters import linked_groups
from ..terrain.grid import highest_in_groups
from .canopy import TreePoints
from .trunks import entry_heights, trunk_echoes

_THIN_SHARE = 0.3
"""The crown ends where a layer holds less than this share of its densest layer's points."""
_FEWEST_PULSES = 3
_STEEPEST_LEAN = 0.15
# In metres.
_LINK, _LEAST_SPREAD, _WIDEST_MISFIT, _CLOSEST_STEMS, _TOP = 0.45, 0.75, 0.14, 1.5, 2.0
_LOWEST_POINT = 1.0
_PROFILE_LAYERS = 20
_SLICE = 0.5


@dataclass(frozen=True)
class Stems:
    """`x` and `y` are at the ground, `lean` is in degrees, and `row` is the stem's highest point.

    `spread` is the root mean square of its echoes' distances from it, in metres. One from trunk echoes has no lean.
    """

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    lean: np.ndarray
    points: np.ndarray
    trunk_echoes: np.ndarray
    row: np.ndarray
    spread: np.ndarray


def find_stems(points: TreePoints, tree: np.ndarray) -> Stems:
    top = points.height[highest_in_groups(tree, points.height, int(tree.max()) + 1)][tree]
    share = points.height / np.maximum(top, 1)
    candidate = (tree > 0) & (points.height > _LOWEST_POINT)
    bare = candidate & (share < crown_base_shares(tree, share)[tree])
    entry = entry_heights(points)
    stems = _fit_lines(points, _without_foliage(points, np.flatnonzero(bare)), entry > top / 2)
    is_in_top = (tree > 0) & (top - points.height < _TOP)
    if np.isnan(entry).all() or not is_in_top.any():
        return stems
    trees, of_tree = np.unique(tree[is_in_top], return_inverse=True)
    x, y, heights = (group_mean(of_tree, values[is_in_top], len(trees)) for values in (points.x, points.y, top))
    trunks = _upright_stems(points, trunk_echoes(points, entry, np.c_[x, y], heights))
    # A bare stem shows its lean too, and two trees may have found one trunk.
    places = np.c_[trunks.x, trunks.y]
    is_new = cKDTree(np.c_[stems.x, stems.y]).query(places)[0] > _CLOSEST_STEMS
    for pair in cKDTree(places).query_pairs(_LINK):
        is_new[min(pair, key=lambda row: (trunks.points[row], row))] = False
    return join_rows([stems, take_rows(trunks, is_new)])


def _upright_stems(points: TreePoints, trunks: list[np.ndarray]) -> Stems:
    counts = np.array([len(rows) for rows in trunks], np.int64)
    rows = np.concatenate([np.empty(0, np.int64), *trunks])
    stem = np.repeat(np.arange(len(trunks)), counts)
    x, y = (group_mean(stem, values[rows], len(trunks)) for values in (points.x, points.y))
    squares = np.bincount(stem, (points.x[rows] - x[stem]) ** 2 + (points.y[rows] - y[stem]) ** 2, len(trunks))
    highest = rows[highest_in_groups(stem, points.height[rows], len(trunks))]
    lean = np.full(len(trunks), np.nan)
    return Stems(
        x, y, (points.z - points.height)[highest], lean, counts, counts, highest, np.sqrt(squares / (counts - 1))
    )


def crown_base_shares(tree: np.ndarray, share: np.ndarray) -> np.ndarray:
    """Each tree's crown base over its height: where points thin out below the crown's densest part."""
    size = int(tree.max()) + 1
    layer = np.clip((share * _PROFILE_LAYERS).astype(np.int64), 0, _PROFILE_LAYERS - 1)
    profile = np.bincount(tree * _PROFILE_LAYERS + layer, minlength=size * _PROFILE_LAYERS).reshape(size, -1)
    profile = ndimage.uniform_filter1d(profile.astype(float), 3, axis=1)
    layers = np.arange(_PROFILE_LAYERS)
    densest = (profile * (layers >= _PROFILE_LAYERS // 2)).argmax(axis=1)[:, None]
    thin = (profile < _THIN_SHARE * np.take_along_axis(profile, densest, 1)) & (layers < densest)
    return np.where(thin, layers + 1, 0).max(axis=1) / _PROFILE_LAYERS


def _without_foliage(points: TreePoints, rows: np.ndarray) -> np.ndarray:
    """One point per small voxel, and only where the slice around it is almost empty, as it is around a stem."""
    voxel = np.floor(np.c_[points.x[rows] / 0.15, points.y[rows] / 0.15, points.height[rows] / _SLICE])
    order = np.lexsort(voxel.T)
    rows = rows[order[run_starts(*voxel[order].T)]]
    index = cKDTree(np.c_[points.x[rows], points.y[rows], points.height[rows] * 1.5])
    near, around = (index.query_ball_point(index.data, radius, return_length=True) for radius in (0.6, 1.2))
    return rows[around - near <= near + 1]


def _columns(points: TreePoints, rows: np.ndarray) -> np.ndarray:
    """Clusters of points that stand above one another."""
    index = cKDTree(np.c_[points.x[rows], points.y[rows], points.height[rows] * 0.03])
    pairs = index.query_pairs(_LINK, output_type="ndarray")
    return linked_groups(pairs[:, 0], pairs[:, 1], len(rows))


def _fit_lines(points: TreePoints, rows: np.ndarray, trunk: np.ndarray) -> Stems:
    column = _columns(points, rows)
    size = int(column.max(initial=-1)) + 1
    height = points.height[rows]
    middle = group_mean(column, height, size)
    above = height - middle[column]
    count, variance = np.bincount(column, minlength=size), group_mean(column, above**2, size)
    feet, leans, misfit = [], [], np.zeros(size)
    for values in (points.x[rows], points.y[rows]):
        centre = group_mean(column, values, size)
        offset = values - centre[column]
        # A few points a short way apart say little about lean, so it is drawn towards upright.
        lean = group_mean(column, offset * above, size) / (variance + 40 / count)
        misfit += group_mean(column, (offset - lean[column] * above) ** 2, size)
        feet.append(centre - lean * middle)
        leans.append(lean)
    lean, pulses = np.hypot(*leans), count
    if points.pulse is not None:
        # Echoes of one beam also lie on a line.
        order = np.lexsort((points.pulse[rows], column))
        pulses = np.bincount(column[order], run_starts(column[order], points.pulse[rows][order]), size)
    highest = rows[highest_in_groups(column, height, size)]
    kept = (
        (pulses >= _FEWEST_PULSES)
        & (variance > _LEAST_SPREAD**2)
        & (misfit < _WIDEST_MISFIT**2)
        & (lean < _STEEPEST_LEAN)
    )
    hits = np.bincount(column, trunk[rows], size).astype(np.int64)
    columns = (
        *feet,
        (points.z - points.height)[highest],
        np.degrees(np.arctan(lean)),
        count,
        hits,
        highest,
        np.sqrt(misfit),
    )
    return Stems(*(values[kept] for values in columns))
