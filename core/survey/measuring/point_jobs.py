"""The job that measures one group of trees from their points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import join_rows, run_starts
from ...features.catalogue import Band
from ...features.crown_points import arrange
from ...features.envelope import Envelopes
from ...features.ground_cells import ground_cells
from ...features.hollaus import ForestFloor
from ...features.measure import measure_trees
from ...features.settings import FeatureGroup, FeatureSettings
from ...polygons import Rings, points_in_polygons
from ...threads import map_in_order
from ..engine.tasks import Task
from ..tiling.blocks import Part, Window, read_points
from .further_clouds import CloudJoiner, Members
from .marked_points import MarkedPoints, TreeRule, TreeWindow
from .open_sensor import ReturnReader

_POINTS_AT_ONCE, _TREES_AT_ONCE = 200_000, 1000


@dataclass(frozen=True)
class Plan:
    """`further` has each further cloud's shift. `ground_origin` is None unless waveforms are to be traced."""

    rule: TreeRule
    further: tuple[tuple[ReturnReader, np.ndarray], ...]
    bands: tuple[Band, ...]
    groups: frozenset[FeatureGroup]
    names: tuple[str, ...]
    settings: FeatureSettings
    ground_origin: np.ndarray | None


@dataclass(frozen=True)
class GroupJob:
    """The trees are the points with these ascending `keys`, or those in the `polygons`."""

    points: TreeWindow
    further: tuple[tuple[Part, ...], ...]
    own: Window | None
    keys: np.ndarray
    polygons: tuple[Rings, ...] | None


def measure_group(plan: Plan, job: GroupJob, task: Task) -> dict[str, Any]:
    """`values` has a row for each of the plan's names. The rest is what tracing waveforms needs."""
    if not len(job.keys) and not any(job.further):
        return {}
    points = job.points.read(plan.rule)
    members, result = [_members(points, job, task)], plan.rule.reader.gains(points.stored)
    joiner = CloudJoiner(members[0], job.own, task.threads) if any(job.further) else None
    for (reader, shift), parts in zip(plan.further, job.further):
        if parts and joiner:
            stored = read_points(parts, job.points.window, reader.names)
            joined, result[f"joined_{reader.first_source}"] = joiner.join(reader, stored, shift)
            members, result = [*members, joined], result | reader.gains(stored)
    del joiner
    floor = None
    if FeatureGroup.HOLLAUS2009 in plan.groups:
        # The trees of other groups are no floor either.
        floor = ForestFloor(points.returns, np.flatnonzero(points.id) if job.polygons is None else members[0].row)
    result |= _measure(plan, members, len(job.keys), floor, task)
    if plan.ground_origin is not None:
        result["ground"] = ground_cells(points.returns.xyz, points.returns.height, plan.ground_origin)
    return result


def _members(points: MarkedPoints, job: GroupJob, task: Task) -> Members:
    if job.polygons is not None:
        rows, xyz = np.flatnonzero(points.plausible), points.returns.xyz
        tree, inside = points_in_polygons(job.polygons, xyz[rows, 0], xyz[rows, 1], task.check)
        return Members(tree, rows[inside], points.returns)
    tree = np.searchsorted(job.keys, points.id).astype(np.min_scalar_type(len(job.keys)))
    rows = np.flatnonzero(np.append(job.keys, np.nan)[tree] == points.id)
    rows = rows[np.argsort(tree[rows], kind="stable")]
    return Members(tree[rows].astype(np.int64), rows, points.returns)


def _measure(
    plan: Plan, members: Sequence[Members], size: int, floor: ForestFloor | None, task: Task
) -> dict[str, np.ndarray]:
    counts = np.bincount(members[0].tree, minlength=size)
    values, top = np.full((len(plan.names), size), np.nan), np.full((size, 3), np.nan)
    envelopes, filled = Envelopes(*np.full((5, size), np.nan)), np.flatnonzero(counts)
    starts = run_starts(np.cumsum(counts[filled]) // _POINTS_AT_ONCE, np.arange(len(filled)) // _TREES_AT_ONCE)
    blocks = np.split(filled, np.flatnonzero(starts))[1:]

    def work(block: np.ndarray) -> None:
        trees, parts = zip(*(sensor.of(block[0], block[-1]) for sensor in members))
        points, top[block] = arrange(np.searchsorted(block, np.concatenate(trees)), join_rows(parts), len(block))
        columns, fitted = measure_trees(points, plan.groups, plan.bands, plan.settings, task.check)
        if floor:
            columns["d50_ground"] = floor.d50_with_ground(points.only(~points.points.joined), top[block])
        values[:, block] = [columns[name] for name in plan.names]
        for name, column in vars(fitted).items():
            getattr(envelopes, name)[block] = column

    for done, _ in enumerate(map_in_order(work, blocks, task.threads), 1):
        task.advance(done / len(blocks))
    return {"values": values, "top": top, "counts": counts, "envelopes": np.array(list(vars(envelopes).values()))}
