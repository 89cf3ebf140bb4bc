"""Joins the points of further sensors to the first cloud's trees."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from ...arrays import ranks_within, take_rows
from ...errors import FileError
from ...features.crown_points import Returns
from ...features.shift import LARGEST_SHIFT, estimate_shift
from ...formats.classes import NOISE, is_marked_noise
from ...monitor import Monitor
from ...notes import Notes
from ...threads import map_in_order
from ..engine.stored import Stored
from ..stages.run import read_survey
from ..stages.stage import LoadedTile, Stage, TileJob, TileWork, job_for, take_through, works_of
from ..tiling.blocks import Window, WindowPoints, block_keys, places_of, read_points
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tile, Tiling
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


@dataclass(frozen=True)
class FurtherPlan:
    """`works` calibrate a further cloud's tile, if that is needed, and `shift` is to be added to its points."""

    reader: ReturnReader
    works: tuple[TileWork, ...]
    shift: np.ndarray


class FurtherCloud(Stage):
    """It has tiles of its own, which are loaded where the first cloud's are."""

    def __init__(
        self, sensor: OpenSensor, survey: CloudSurvey, first: Tiling, with_shift: bool, notes: Notes, monitor: Monitor
    ) -> None:
        self._path, self._notes, self._calibration = sensor.path, notes, sensor.calibration
        self.attributes = sensor.reader.attributes
        self._stages: list[Stage] = [sensor.calibration, self] if sensor.calibration else [self]
        if sensor.calibration:
            monitor.info(f"{sensor.path.name} is calibrated by itself:")
        self.tiling = read_survey(survey, self._stages, monitor)
        self._noise = int(self.tiling.class_counts[list(NOISE)].sum())
        if self._noise:
            notes.say(f"Skipped {self._noise:,} points of {sensor.path.name} that are marked as noise.")
        if self._noise == self.tiling.count:
            raise FileError(sensor.path, "has only noise points", "check its classes")
        sensor.note_intensity(self.tiling, notes)
        window = self._best_shared_window(first)
        shift = self._shift(first, window) if with_shift else np.zeros(3)
        self.plan = FurtherPlan(sensor.reader, works_of(self._stages), shift)

    def job_at(self, tile: Tile) -> TileJob:
        return job_for(self._stages, self.tiling.tile(tile.own, tile.window))

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        """From the results of the first cloud's tiles."""
        facts = [result.plain().get(f"joined_{self.plan.reader.first_source}") for result in results]
        tally = sum((Counter(one["tally"]) for one in facts if one), Counter[str]())
        if self._calibration:
            self._calibration.sum_up([one["counted"] for one in facts if one])
        if not tally["near"]:
            raise FileError(self._path, *_NOT_NEAR)
        if tally["near"] < _SUSPECT_SHARE * tally["among"]:
            self._notes.warn(
                f"Most points of {self._path.name} lie far from the first cloud's. If both cover the same ground, "
                "let the shift be estimated.",
                code="sensors_misaligned",
            )
        self._notes.say(
            f"{tally['joined']:,} of the {self.tiling.count - self._noise:,} points of "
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
        read = (read_points(tiling.tile(window, window).parts, window) for tiling in (first, self.tiling))
        fixed, moving = (points.xyz[~is_marked_noise(points.columns["classification"])] for points in read)
        shift = estimate_shift(fixed, moving, self._notes.check) if len(fixed) and len(moving) else None
        if shift is None:
            self._notes.warn(
                f"No shift of up to {LARGEST_SHIFT:g} m makes {self._path.name} match the first cloud, "
                "so it stays where it is.",
                code="sensors_misaligned",
            )
            return np.zeros(3)
        self._notes.say(
            "Shifted {} by {:+.2f} m east, {:+.2f} m north and {:+.2f} m up.".format(self._path.name, *shift)
        )
        return shift


def join_further_clouds(
    first: Members, plans: Sequence[FurtherPlan], jobs: Sequence[TileJob], tile: LoadedTile
) -> tuple[list[Members], dict[str, Any]]:
    """The further sensors' points in the tile's trees, and what their stages want back."""
    present = [(plan, job) for plan, job in zip(plans, jobs) if job[0].parts]
    members: list[Members] = []
    result: dict[str, Any] = {}
    if not present:
        return members, result
    joiner = _CloudJoiner(first, tile.own, tile.task.threads)
    for plan, job in present:
        further, found = take_through(plan.works, job, tile.task)
        joined, tally = joiner.join(plan.reader, further.points, plan.shift)
        members.append(joined)
        counted = found.get("counted", np.zeros(0)).tolist()
        result[f"joined_{plan.reader.first_source}"] = {"tally": tally, "counted": counted}
        result |= plan.reader.gains(further.points)
    return members, result


class _CloudJoiner:
    """A point joins the trees of the nearest point in the first cloud, in 3D, and takes its ground."""

    def __init__(self, first: Members, own: Window, threads: int) -> None:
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
        own = self._own.holds(xyz[:, 0], xyz[:, 1])
        xy, near = xyz[own, :2], near[own]
        among = ((xy >= xy[near].min(axis=0, initial=np.inf)) & (xy <= xy[near].max(axis=0, initial=-np.inf))).all(
            axis=1
        )
        return {"near": np.count_nonzero(near), "far": np.count_nonzero(~near), "among": np.count_nonzero(among)}
