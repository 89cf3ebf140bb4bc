"""One pass over the first sensor's tiles, to learn where each numbered tree lies."""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass, fields, replace
from functools import partial
from typing import Any

import numpy as np

from ...arrays import join_rows, run_starts, take_rows
from ...errors import FileError
from ...formats.classes import GROUND, is_marked_noise
from ...monitor import Monitor
from ...notes import Notes
from ..engine.tasks import Task
from .marked_points import DEEPEST, HeightFrom, MarkedTiles, TreeRule, TreeWindow

_TALLEST_TREE, _WIDEST_TREE = 120.0, 80.0
_GAP_IN_A_TREE = 5.0
_ON_GROUND = 0.5


@dataclass(frozen=True)
class Extents:
    """Of the points with one `id` in one `file`. `low` and `high` are corners in x and y."""

    id: np.ndarray
    file: np.ndarray
    low: np.ndarray
    high: np.ndarray
    top: np.ndarray


@dataclass(frozen=True)
class Census:
    """`trees` has a row for each id, ascending. `channels` are the scanner's."""

    trees: Extents
    channels: list[int]
    plausible: int
    without_tree: int


def take_census(tiles: MarkedTiles, attribute: str, with_model: bool, notes: Notes, monitor: Monitor) -> Census:
    """May decide that the tiles' heights are z itself."""
    survey, (extents, tally) = tiles.tiling.survey, _count(tiles, monitor)
    lacks_ground = not tally["ground"] and 2 * tally["low in a tree"] > tally["low"]
    if lacks_ground and tiles.rule.height_from == HeightFrom.TILES and not with_model:
        found = f"The lowest points of {survey.path.name} belong to trees"
        if tally["unlike heights"]:
            notes.warn(f"{found}. If it lacks the ground, give a DTM.")
        else:
            notes.warn(f"{found}, so z itself is taken as the height.")
            tiles.rule = replace(tiles.rule, height_from=HeightFrom.Z)
            extents, tally = _count(tiles, monitor)
    if ruled_out := tally["ruled out"]:
        notes.say(f"Skipped {ruled_out:,} points with a {attribute} that are ground, building, noise or too low.")
    if repeats := survey.count - tally["points"]:
        notes.say(f"Skipped {repeats:,} points that an overlapping file also holds.")
    by_file = _merged(extents)
    continued = ~run_starts(by_file.id)[1:]
    gaps = np.maximum(by_file.low[1:] - by_file.high[:-1], by_file.low[:-1] - by_file.high[1:]).max(axis=1)[continued]
    # A tree may lie in several files, but an id that returns elsewhere is another tree's.
    if len(gaps) and np.mean(gaps > _GAP_IN_A_TREE) > 0.2:
        problem = f"has files that use the same {attribute} for different trees"
        raise FileError(survey.path, problem, "number the trees across all files, or run each file alone")
    trees = _merged(replace(by_file, file=np.zeros_like(by_file.file)))
    if wide := np.count_nonzero((trees.high - trees.low).max(axis=1) > _WIDEST_TREE):
        notes.warn(
            f"{wide:,} trees are over {_WIDEST_TREE:g} m wide. Check that {attribute} is used for one tree each."
        )
    channels = sorted(int(name) for name in tally if name.isdigit())
    return Census(trees, channels, tally["plausible"], tally["points"] - tally["in a tree"])


def _count(tiles: MarkedTiles, monitor: Monitor) -> tuple[Extents, Counter[str]]:
    tiling, tally = tiles.tiling, Counter[str]()
    jobs = [tiles.window(tile.own) for tile in tiling.tiles]
    results = tiling.engine.map(tiling.step("Finding the trees"), partial(_tile_census, tiles.rule), jobs, monitor)
    for result in results:
        tally.update(result["tally"])
    return join_rows([Extents(**result.read(field.name for field in fields(Extents))) for result in results]), tally


def _tile_census(rule: TreeRule, job: TreeWindow, task: Task) -> dict[str, Any]:
    points = job.read(rule, ("classification", "source", "return_number", "return_count", "flagged"))
    columns, xyz, rows = points.stored.columns, points.stored.xyz, np.flatnonzero(points.id)
    numbered = np.broadcast_to(columns.get("id", 0) > 0, len(xyz))
    low = ~points.noise & (points.returns.height < _ON_GROUND)
    masks = {
        "ground": columns["classification"] == GROUND,
        "low": low,
        "low in a tree": low & numbered,
        "unlike heights": ~is_marked_noise(columns["classification"])
        & ((xyz[:, 2] <= DEEPEST) | (xyz[:, 2] >= _TALLEST_TREE)),
        "ruled out": numbered & (points.id == 0),
        "plausible": points.plausible,
    }
    tally = {name: np.count_nonzero(mask) for name, mask in masks.items()} | {
        "points": len(xyz),
        "in a tree": len(rows),
    }
    tally |= {str(channel): 1 for channel in np.flatnonzero(np.bincount(columns["source"]))}
    file, xyz = np.array([part.file for part in job.parts], np.uint32)[columns["part"][rows]], xyz[rows]
    return {**vars(_merged(Extents(points.id[rows], file, xyz[:, :2], xyz[:, :2], xyz))), "tally": tally}


def _merged(extents: Extents) -> Extents:
    """One row for each id and file."""
    if not len(extents.id):
        return extents
    extents = take_rows(extents, np.lexsort((extents.file, extents.id)))
    starts = run_starts(extents.id, extents.file)
    first, z = np.flatnonzero(starts), extents.top[:, 2]
    highest = np.flatnonzero(z == np.maximum.reduceat(z, first)[np.cumsum(starts) - 1])
    low, high = np.minimum.reduceat(extents.low, first), np.maximum.reduceat(extents.high, first)
    top = extents.top[highest[np.searchsorted(highest, first)]]
    return Extents(extents.id[first], extents.file[first], low, high, top)
