"""Measures the trees of one tile from their points."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import join_rows, run_starts
from ...features.canopy import Canopy
from ...features.catalogue import Band
from ...features.crown_points import arrange
from ...features.envelope import Envelopes
from ...features.ground_cells import ground_cells
from ...features.hollaus import ForestFloor
from ...features.measure import measure_trees
from ...features.settings import FeatureGroup, FeatureSettings
from ...features.spectra import PLACES, upper_places
from ...threads import map_in_order
from ..engine.tasks import Task
from ..stages.stage import LoadedTile, TileJob
from ..stages.tile_heights import HEIGHT
from .further_clouds import FurtherPlan, Members, join_further_clouds
from .open_sensor import ReturnReader

_POINTS_AT_ONCE, _TREES_AT_ONCE = 200_000, 1000


@dataclass(frozen=True)
class FeaturePlan:
    """`ground_origin` is None unless waveforms are to be traced."""

    reader: ReturnReader
    further: tuple[FurtherPlan, ...]
    bands: tuple[Band, ...]
    groups: frozenset[FeatureGroup]
    names: tuple[str, ...]
    settings: FeatureSettings
    ground_origin: np.ndarray | None
    has_images: bool


def measure_tile(plan: FeaturePlan, tile: LoadedTile, further: Sequence[TileJob]) -> dict[str, Any]:
    """`values` has a row for each of the plan's names. The rest is for tracing waveforms and reading images."""
    trees = tile.found_trees()
    returns = plan.reader.returns(tile.points, tile.points.columns[HEIGHT])
    first = Members(trees.tree, trees.row, returns)
    joined, result = join_further_clouds(first, plan.further, further, tile)
    if not trees.count:
        return result
    # The trees of other tiles are no floor either.
    floor = ForestFloor(returns, trees.in_any) if FeatureGroup.HOLLAUS2009 in plan.groups else None
    canopy = Canopy(returns, tile.points.columns, trees.in_any) if FeatureGroup.CANOPY in plan.groups else None
    result |= _measure(plan, [first, *joined], trees.count, floor, canopy, tile.task)
    if plan.ground_origin is not None:
        result |= plan.reader.gains(tile.points)
        result["ground"] = ground_cells(returns.xyz, returns.height, plan.ground_origin)
    return result


def _measure(
    plan: FeaturePlan,
    members: Sequence[Members],
    size: int,
    floor: ForestFloor | None,
    canopy: Canopy | None,
    task: Task,
) -> dict[str, np.ndarray]:
    counts = np.bincount(members[0].tree, minlength=size)
    values, top = np.full((len(plan.names), size), np.nan), np.full((size, 3), np.nan)
    envelopes = Envelopes(*np.full((5, size), np.nan))
    places = np.full((size * plan.has_images, PLACES, 2), np.nan, np.float32)
    filled = np.flatnonzero(counts)
    starts = run_starts(np.cumsum(counts[filled]) // _POINTS_AT_ONCE, np.arange(len(filled)) // _TREES_AT_ONCE)
    blocks = np.split(filled, np.flatnonzero(starts))[1:]

    def work(block: np.ndarray) -> None:
        trees, parts = zip(*(sensor.of(block[0], block[-1]) for sensor in members))
        points, top[block] = arrange(np.searchsorted(block, np.concatenate(trees)), join_rows(parts), len(block))
        columns, fitted = measure_trees(points, plan.groups, plan.bands, plan.settings, task.check)
        own = points.only(~points.points.joined)
        if floor:
            columns["d50_ground"] = floor.d50_with_ground(own, top[block])
        if canopy:
            columns |= canopy.features(own, top[block])
        if plan.has_images:
            places[block] = upper_places(own)
        values[:, block] = [columns[name] for name in plan.names]
        for name, column in vars(fitted).items():
            getattr(envelopes, name)[block] = column

    for done, _ in enumerate(map_in_order(work, blocks, task.threads), 1):
        task.advance(done / len(blocks))
    fitted_envelopes = np.array(list(vars(envelopes).values()))
    return {"values": values, "top": top, "counts": counts, "envelopes": fitted_envelopes, "places": places}
