"""The 3D normalized cut (Amiri et al. 2019, 2.5), on supervoxels, with tops and stems as priors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import eigh
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from ..arrays import group_mean, groups_of, take_rows
from ..terrain.grid import highest_in_groups
from .canopy import TreePoints
from .settings import SegmentationSettings

# In blurs, so that the graph follows the local crown size. At a usual blur of 0.3 m they are 1, 1.3, 3.6 and 7 m.
_VOXEL_WIDTH, _HORIZONTAL_SCALE, _PRIOR_SCALE, _PATCH_SIDE = 3.5, 4.3, 12.0, 22.0
# In metres.
_VOXEL_HEIGHT, _VERTICAL_SCALE, _REACH = 2.5, 11.0, 4.5
_TRAIT_SCALE = 2.0
_ACROSS_PRIORS = 0.3
"""The factor on a link between nodes of different tops or stems."""
_EIGENVECTORS = 3
_MOST_NODES = 1500


@dataclass(frozen=True)
class _Nodes:
    """Supervoxels. `traits` are echo width and intensity in standard deviations; `blur` is the local crown scale."""

    xyz: np.ndarray
    count: np.ndarray
    blur: np.ndarray
    prior: np.ndarray
    prior_distance: np.ndarray
    traits: np.ndarray


def cut_trees(
    points: TreePoints,
    point_blur: np.ndarray,
    crown: np.ndarray,
    stems: np.ndarray,
    settings: SegmentationSettings,
    check: Callable[[], None],
) -> np.ndarray:
    """Each point's tree, from 1. `crown` is its watershed crown, and `stems` has rows of x and y.

    The graph is built for a few neighbouring crowns at a time, so the time grows in step with the area.
    """
    members = np.flatnonzero(crown)
    inside, crown = take_rows(points, members), np.unique(crown[members], return_inverse=True)[1]
    tops = highest_in_groups(crown, inside.z, int(crown.max()) + 1)
    blur = point_blur[members[tops]]
    top_xy = np.c_[inside.x[tops], inside.y[tops]]
    node, node_crown = _supervoxels(inside, crown, top_xy, blur)
    nodes = _describe(inside, node, node_crown, blur, top_xy, stems)
    # Patches are squares of a size that doubles with the crowns'.
    side = 2 ** np.rint(np.log2(_PATCH_SIDE * blur))
    patch = np.unique(np.c_[np.floor(top_xy / side[:, None]), side], axis=0, return_inverse=True)[1].ravel()
    label, trees = np.zeros(len(node_crown), np.int32), 0
    for _, rows in groups_of(patch[node_crown]):
        check()
        for piece in [rows] if len(rows) <= _MOST_NODES else [rows[part] for _, part in groups_of(node_crown[rows])]:
            for part in _cut_recursively(take_rows(nodes, piece), settings):
                trees += 1
                label[piece[part]] = trees
    result = np.zeros(len(points.x), np.int32)
    result[members] = label[node]
    return result


def _supervoxels(
    points: TreePoints, crown: np.ndarray, top_xy: np.ndarray, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's node and each node's crown. Voxels are cut along the watershed, to keep its detail."""
    key, width = crown.astype(np.int64), _VOXEL_WIDTH * blur[crown]
    for place in (
        (points.x - top_xy[crown, 0]) / width,
        (points.y - top_xy[crown, 1]) / width,
        points.height / _VOXEL_HEIGHT,
    ):
        key = key * 256 + np.clip(np.rint(place).astype(np.int64) + 128, 0, 255)
    keys, node = np.unique(key, return_inverse=True)
    return node, keys // 256**3


def _describe(
    points: TreePoints, node: np.ndarray, node_crown: np.ndarray, blur: np.ndarray, tops: np.ndarray, stems: np.ndarray
) -> _Nodes:
    size = len(node_crown)
    xyz = np.column_stack([group_mean(node, values, size) for values in (points.x, points.y, points.z)])
    prior, distance = node_crown.copy(), np.linalg.norm(xyz[:, :2] - tops[node_crown], axis=1)
    # A stem well away from every top is a tree that the canopy model missed.
    to_top, nearest_top = cKDTree(tops).query(stems)
    stems = stems[to_top > 4 * blur[nearest_top]]
    if len(stems):
        to_stem, stem = cKDTree(stems).query(xyz[:, :2])
        prior, distance = np.where(to_stem < distance, len(tops) + stem, prior), np.minimum(to_stem, distance)
    traits = [np.zeros(size)]
    for values in (points.width, points.intensity):
        if values is not None and (deviation := np.nanstd(values)) > 0:
            traits.append(np.nan_to_num(group_mean(node, values - np.nanmean(values), size) / deviation))
    return _Nodes(xyz, np.bincount(node), blur[node_crown], prior, distance, np.column_stack(traits))


def _similarities(nodes: _Nodes) -> np.ndarray:
    blur = nodes.blur.mean()
    across, vertical = (
        cdist(nodes.xyz[:, :2], nodes.xyz[:, :2], "sqeuclidean"),
        cdist(nodes.xyz[:, 2:], nodes.xyz[:, 2:], "sqeuclidean"),
    )
    exponent = across / (_HORIZONTAL_SCALE * blur) ** 2 + vertical / _VERTICAL_SCALE**2
    exponent += cdist(nodes.traits, nodes.traits, "sqeuclidean") / _TRAIT_SCALE**2
    exponent += (np.maximum.outer(nodes.prior_distance, nodes.prior_distance) / (_PRIOR_SCALE * blur)) ** 2
    weight = np.exp(-np.minimum(exponent, 30)) * np.where(nodes.prior[:, None] == nodes.prior, 1, _ACROSS_PRIORS)
    weight[(across > _REACH**2) | (vertical > _REACH**2)] = 1e-9
    return weight * np.outer(nodes.count, nodes.count)


def _cut_recursively(nodes: _Nodes, settings: SegmentationSettings) -> list[np.ndarray]:
    weight = _similarities(nodes)
    waiting, parts = [np.arange(len(weight))], []
    while waiting:
        rows = waiting.pop()
        halves = _best_cut(weight[np.ix_(rows, rows)], take_rows(nodes, rows), settings)
        if halves:
            waiting += [rows[half] for half in halves]
        else:
            parts.append(rows)
    return parts


def _best_cut(weight: np.ndarray, nodes: _Nodes, settings: SegmentationSettings) -> list[np.ndarray]:
    """The two sides of the cheapest cut along the second eigenvector; none if that costs too much."""
    size = len(weight)
    if size < 2 or nodes.count.sum() < 2 * settings.fewest_points:
        return []
    degree = weight.sum(axis=1)
    scale = 1 / np.sqrt(degree)
    first = max(size - _EIGENVECTORS - 1, 0)
    vectors = eigh(weight * np.outer(scale, scale), subset_by_index=(first, size - 1), check_finite=False)[1][:, :-1]
    best, halves = settings.cut_threshold, []
    # The second eigenvector may only single out a few stray points, so the next ones are tried as well.
    for vector in vectors.T:
        order = np.argsort(vector * scale)
        ordered = weight[np.ix_(order, order)]
        volume = np.cumsum(degree[order])[:-1]
        cut = volume - np.cumsum(2 * np.tril(ordered).sum(axis=1) - ordered.diagonal())[:-1]
        cost = cut / volume + cut / (degree.sum() - volume)
        before = np.cumsum(nodes.count[order])[:-1]
        cost[np.minimum(before, nodes.count.sum() - before) < settings.fewest_points] = np.inf
        if cost.min() < best:
            best, halves = cost.min(), np.split(order, [cost.argmin() + 1])
    return halves
