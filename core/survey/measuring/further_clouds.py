"""Joins the points of further sensors to the first cloud's trees."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import ranks_within, take_rows
from ...errors import FileError
from ...features.crown_points import Returns
from ...features.shift import LARGEST_SHIFT, estimate_shift
from ...formats.classes import is_marked_noise
from ...monitor import Monitor
from ...notes import Notes
from ...threads import map_in_order
from ..tiling.blocks import Window, WindowPoints, block_keys, places_of, read_points
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from .open_sensor import OpenSensor, ReturnReader

# A point farther than this from all of the first cloud, in metres, belongs to no tree.
_REACH = 1.5
_POINTS_AT_ONCE = 100_000
_SUSPECT_SHARE = 0.5
_NOT_NEAR = (
    "has no point near the first cloud",
    "check that both have the same CRS and height datum, or let the shift be estimated",
)


@dataclass(frozen=True)
class Members:
    """`points[row]` are the trees' points, ordered by `tree`."""

    tree: np.ndarray
    row: np.ndarray
    points: Returns

    def of(self, first: int, last: int) -> tuple[np.ndarray, Returns]:
        rows = slice(*np.searchsorted(self.tree, [first, last + 1]))
        return self.tree[rows], take_rows(self.points, self.row[rows])


class FurtherCloud:
    """In tiles. `shift` is to be added to its points, and is the same for the whole survey."""

    def __init__(
        self, sensor: OpenSensor, survey: CloudSurvey, first: Tiling, with_shift: bool, notes: Notes, monitor: Monitor
    ) -> None:
        self.reader, self._path, self._notes = sensor.reader, sensor.path, notes
        self.tiling = Tiling(survey, sensor.reader.columns, monitor)
        if noise := self.tiling.marked_noise:
            notes.say(f"Skipped {noise:,} points of {sensor.path.name} that are marked as noise.")
        if noise == survey.count:
            raise FileError(sensor.path, "has only noise points", "check its classes")
        sensor.note_intensity(self.tiling, notes)
        window = self._best_shared_window(first)
        self.shift = self._shift(first, window) if with_shift else np.zeros(3)

    def note_result(self, tally: Counter[str]) -> None:
        """From the sum of what `join` has counted."""
        if not tally["near"]:
            raise FileError(self._path, *_NOT_NEAR)
        if tally["near"] < _SUSPECT_SHARE * tally["among"]:
            self._notes.warn(
                f"Most points of {self._path.name} lie far from the first cloud's. If both cover the same ground, "
                "let the shift be estimated."
            )
        self._notes.say(
            f"{tally['joined']:,} of the {self.tiling.survey.count - self.tiling.marked_noise:,} points of "
            f"{self._path.name} joined a tree; {tally['far']:,} lie over {_REACH:g} m from the first cloud."
        )

    def _best_shared_window(self, first: Tiling) -> Window:
        (own, own_counts), (other, other_counts) = self.tiling.block_counts(), first.block_counts()
        shared, in_own, in_other = np.intersect1d(own, other, return_indices=True)
        if not len(shared):
            raise FileError(self._path, *_NOT_NEAR)
        places, side = np.column_stack(places_of(shared)), min(first.side, self.tiling.side)
        tile = np.unique(block_keys(*(places // side).T), return_inverse=True)[1]
        best = np.bincount(tile, np.minimum(own_counts[in_own], other_counts[in_other])).argmax()
        column, row = np.sort(places[tile == best], axis=0)[np.count_nonzero(tile == best) // 2].tolist()
        return Window(column, row, column + 1, row + 1).grown(side // 2 + 1)

    def _shift(self, first: Tiling, window: Window) -> np.ndarray:
        read = (read_points(tiling.parts_in(window), window, ["classification"]) for tiling in (first, self.tiling))
        fixed, moving = (points.xyz[~is_marked_noise(points.columns["classification"])] for points in read)
        shift = estimate_shift(fixed, moving, self._notes.check) if len(fixed) and len(moving) else None
        if shift is None:
            self._notes.warn(
                f"No shift of up to {LARGEST_SHIFT:g} m makes {self._path.name} match the first cloud, "
                "so it stays where it is."
            )
            return np.zeros(3)
        self._notes.say(
            "Shifted {} by {:+.2f} m east, {:+.2f} m north and {:+.2f} m up.".format(self._path.name, *shift)
        )
        return shift


class CloudJoiner:
    """A point joins the trees of the nearest point in the first cloud, in 3D, and takes its ground."""

    def __init__(self, first: Members, own: Window | None, threads: int) -> None:
        self._first, self._own, self._threads = first, own, threads
        self._index = cKDTree(first.points.xyz, balanced_tree=False, compact_nodes=False)

    def join(self, reader: ReturnReader, stored: WindowPoints, shift: np.ndarray) -> tuple[Members, dict[str, int]]:
        first = self._first
        points = take_rows(reader.returns(stored), ~is_marked_noise(stored.columns["classification"]))
        xyz, size = points.xyz + shift, len(first.points.xyz)

        def find(start: int) -> np.ndarray:
            return self._index.query(xyz[start : start + _POINTS_AT_ONCE], distance_upper_bound=_REACH)[1]

        found = map_in_order(find, range(0, len(xyz), _POINTS_AT_ONCE), self._threads)
        nearest = np.concatenate([np.empty(0, np.int64), *found])
        by_row, memberships = np.argsort(first.row, kind="stable"), np.bincount(first.row, minlength=size + 1)
        counts = memberships[nearest]
        row = np.repeat(np.arange(len(xyz)), counts)
        tree = first.tree[by_row[(np.cumsum(memberships) - memberships)[nearest[row]] + ranks_within(counts)]]
        order, near = np.argsort(tree, kind="stable"), np.minimum(nearest, size - 1)
        height = (first.points.height[near] + xyz[:, 2] - first.points.xyz[near, 2]).astype(np.float32)
        joined = Members(tree[order], row[order], replace(points, xyz=xyz, height=height))
        return joined, {"joined": np.count_nonzero(counts), **self._overlap(xyz, nearest < size)}

    def _overlap(self, xyz: np.ndarray, near: np.ndarray) -> dict[str, int]:
        """Of the tile's own points. Those `among` lie within the bounds of the near ones."""
        if not self._own:
            return {}
        own = self._own.holds(xyz[:, 0], xyz[:, 1])
        xy, near = xyz[own, :2], near[own]
        among = ((xy >= xy[near].min(axis=0, initial=np.inf)) & (xy <= xy[near].max(axis=0, initial=-np.inf))).all(
            axis=1
        )
        return {"near": np.count_nonzero(near), "far": np.count_nonzero(~near), "among": np.count_nonzero(among)}
