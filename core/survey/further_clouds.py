"""Joins the points of further sensors to the first cloud's trees."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.spatial import cKDTree

from ..arrays import join_rows, ranks_within, take_rows
from ..errors import FileError
from ..features.crown_points import Returns
from ..features.shift import LARGEST_SHIFT, estimate_shift
from ..monitor import Monitor
from ..notes import Notes
from .chunks import read_columns
from .heights import is_marked_noise
from .sensors import OpenSensor
from .threads import map_in_order
from .tree_clouds import TreeCloud

# A point farther than this from all of the first cloud, in metres, belongs to no tree.
_REACH = 1.5
_POINTS_AT_ONCE = 100_000
_SUSPECT_SHARE = 0.5


@dataclass(frozen=True)
class JoinedPoints:
    """Ordered by `tree`. `shift` has been added to them."""

    tree: np.ndarray
    points: Returns
    shift: np.ndarray


class CloudJoiner:
    """A point joins the trees of the nearest point in the first cloud, in 3D, and takes its ground."""

    def __init__(self, trees: TreeCloud, notes: Notes) -> None:
        self._trees, self._notes = trees, notes

    def join(self, sensor: OpenSensor, with_shift: bool, monitor: Monitor) -> JoinedPoints:
        first, points = self._trees.points, self._read(sensor, monitor.part(0, 0.3))
        shift = self._shift(sensor, points.xyz, monitor) if with_shift else np.zeros(3)
        xyz, index = points.xyz + shift, self._index

        def find(start: int) -> np.ndarray:
            return index.query(xyz[start : start + _POINTS_AT_ONCE], distance_upper_bound=_REACH)[1]

        found = [np.empty(0, int)]
        for part in map_in_order(find, range(0, len(xyz), _POINTS_AT_ONCE)):
            found.append(part)
            monitor.advance(0.5 + 0.5 * len(found) * _POINTS_AT_ONCE / len(xyz))
        nearest = np.concatenate(found)
        self._check_overlap(sensor, xyz, nearest < len(first.xyz))
        by_row = np.argsort(self._trees.row, kind="stable")
        memberships = np.bincount(self._trees.row, minlength=len(first.xyz) + 1)
        counts = memberships[nearest]
        row = np.repeat(np.arange(len(xyz)), counts)
        tree = self._trees.tree[by_row[(np.cumsum(memberships) - memberships)[nearest[row]] + ranks_within(counts)]]
        order = np.argsort(tree, kind="stable")
        row, near = row[order], nearest[row[order]]
        height = (first.height[near] + xyz[row, 2] - first.xyz[near, 2]).astype(np.float32)
        joined = replace(take_rows(points, row), xyz=xyz[row], height=height, joined=np.ones(len(row), bool))
        self._notes.say(
            f"{np.count_nonzero(counts):,} of the {len(xyz):,} points of {sensor.path.name} joined a tree; "
            f"{np.count_nonzero(nearest == len(first.xyz)):,} lie over {_REACH:g} m from the first cloud."
        )
        return JoinedPoints(tree[order], joined, shift)

    @cached_property
    def _index(self) -> cKDTree:
        return cKDTree(self._trees.points.xyz, balanced_tree=False, compact_nodes=False)

    def _read(self, sensor: OpenSensor, monitor: Monitor) -> Returns:
        parts, noise = [], 0
        for cloud, part in sensor.each_cloud(monitor):
            xyz, columns = read_columns(cloud, sensor.attributes(cloud), part)
            marked = is_marked_noise(columns)
            parts.append(take_rows(sensor.returns_of(cloud, xyz, columns), ~marked))
            noise += int(marked.sum())
        if noise:
            self._notes.say(f"Skipped {noise:,} points of {sensor.path.name} that are marked as noise.")
        points = join_rows(parts)
        if not len(points.xyz):
            raise FileError(sensor.path, "has only noise points", "check its classes")
        sensor.note_intensity(points, self._notes)
        return points

    def _shift(self, sensor: OpenSensor, xyz: np.ndarray, monitor: Monitor) -> np.ndarray:
        shift = estimate_shift(self._trees.points.xyz, xyz, monitor.check)
        if shift is None:
            self._notes.warn(
                f"No shift of up to {LARGEST_SHIFT:g} m makes {sensor.path.name} match the first cloud, "
                "so it stays where it is."
            )
            return np.zeros(3)
        self._notes.say(
            "Shifted {} by {:+.2f} m east, {:+.2f} m north and {:+.2f} m up.".format(sensor.path.name, *shift)
        )
        return shift

    def _check_overlap(self, sensor: OpenSensor, xyz: np.ndarray, near: np.ndarray) -> None:
        if not near.any():
            remedy = "check that both have the same CRS and height datum, or let the shift be estimated"
            raise FileError(sensor.path, "has no point near the first cloud", remedy)
        low, high = xyz[near, :2].min(axis=0), xyz[near, :2].max(axis=0)
        if near[((xyz[:, :2] >= low) & (xyz[:, :2] <= high)).all(axis=1)].mean() < _SUSPECT_SHARE:
            self._notes.warn(
                f"Most points of {sensor.path.name} lie far from the first cloud's. If both cover the same ground, "
                "let the shift be estimated."
            )
