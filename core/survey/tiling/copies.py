"""Copies a survey's clouds with attributes added: every point, in its order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import laspy
import numpy as np

from ...errors import FileError
from ...formats.cloud import Cloud, Points
from ...formats.cloud_writer import extend_cloud
from ...monitor import Monitor
from ...threads import map_in_order
from ..engine.progress import Step
from ..engine.stored import Stored
from ..engine.tasks import Task
from .blocks import WindowPoints, read_blocks
from .clouds import CloudSurvey, Draft, Piece
from .delivery import Packing, in_files
from .tiles import Tile, Tiling

ValueReader = Callable[[Any, Cloud, Points], Mapping[str, np.ndarray]]
"""Gives the new attributes of a piece, from what the stage has noted for it. It may also change the points."""

_AS_TILES = "end the output's name in .vpc, which keeps the files apart"


@dataclass(frozen=True)
class Additions:
    """`counted` is an attribute of one byte, whose values the copies count."""

    names: tuple[str, ...]
    read: ValueReader
    outdated: tuple[str, ...] = ()
    counted: str = ""


@dataclass(frozen=True)
class _Copy:
    """It gets the header of `like`."""

    like: Piece
    pieces: tuple[tuple[Piece, Any], ...]


def check_joinable(survey: CloudSurvey, packing: Packing) -> None:
    """Before the work, since one file can have only one kind of point."""
    first = survey.clouds[0]
    for cloud in survey.clouds if packing.joined else ():
        if _kind_of_point(cloud) != _kind_of_point(first):
            problem = (
                f"has other attributes than {first.path.name}, or stores them otherwise, so one file cannot hold both"
            )
            raise FileError(cloud.path, problem, _AS_TILES)


def write_copies(
    survey: CloudSurvey, additions: Additions, noted: Mapping[Piece, Any], packing: Packing, monitor: Monitor
) -> tuple[list[Draft], np.ndarray]:
    """The copies, and how often each value of the counted attribute occurs."""
    pieces = {survey.stems[cloud.path]: survey.pieces_of(cloud) for cloud in survey.clouds}
    files = in_files(pieces, packing, lambda piece: piece.count)
    finest = survey.pieces_of(min(survey.clouds, key=lambda cloud: np.abs(cloud.header.scales).prod()))[0]
    jobs = [
        _Copy(finest if packing.joined else own[0], tuple((piece, noted.get(piece)) for piece in own))
        for own in files.values()
    ]
    step = Step("Writing", "files", [sum(piece.count for piece in own) for own in files.values()])
    results = survey.engine.map(step, partial(_write_copy, additions, packing.suffix), jobs, monitor)
    drafts = [Draft(result.path.with_suffix(packing.suffix), stem) for stem, result in zip(files, results)]
    return drafts, np.sum([result["counted"] for result in results], axis=0, dtype=np.int64)


def for_pieces(tile: Tile, points: WindowPoints, **values: np.ndarray) -> dict[str, Any]:
    """The values of a tile's own points, stored so that `from_tiles` finds those of one piece at once."""
    ends = np.cumsum(points.part_counts, dtype=np.int64).tolist()
    return {name: column[points.same_as] for name, column in values.items()} | {
        "row": np.concatenate([read_blocks(part.stored, tile.own, ["row"])["row"] for part in tile.parts]),
        "spans": {part.stored.path.name: span for part, span in zip(tile.parts, zip([0, *ends], ends))},
    }


def tiles_by_piece(tiling: Tiling, results: Sequence[Stored]) -> dict[Piece, list[tuple[Stored, int, int]]]:
    """Where `for_pieces` has left the values of each piece."""
    found: dict[str, list[tuple[Stored, int, int]]] = {part.stored.path.name: [] for part in tiling.parts.values()}
    for result in results:
        for name, (first, end) in result["spans"].items():
            if first < end:
                found[name].append((result, first, end))
    return {piece: found[part.stored.path.name] for piece, part in tiling.parts.items()}


def from_tiles(
    names: Sequence[str], places: Sequence[tuple[Stored, int, int]], _: Cloud, points: Points
) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {}
    for result, first, end in places:
        found = result.read(("row", *names), np.array([[first, end]]))
        for name in names:
            if name not in values:
                values[name] = np.empty(len(points), found[name].dtype)
            values[name][found["row"]] = found[name]
    return values


def _write_copy(additions: Additions, suffix: str, job: _Copy, task: Task) -> dict[str, Any]:
    like, path, counted = job.like.open(), task.side_file(suffix), np.zeros(256, np.int64)

    def prepare(item: tuple[Piece, Any]) -> tuple[Points, Mapping[str, np.ndarray]]:
        cloud, points = item[0].read()
        values = additions.read(item[1], cloud, points)
        return _rescaled(cloud, points, like), values

    with extend_cloud(like, path, additions.names, additions.outdated) as write:
        for done, (points, values) in enumerate(map_in_order(prepare, job.pieces, min(task.threads, 2)), 1):
            write(points, values)
            if additions.counted:
                counted += np.bincount(values[additions.counted], minlength=256)
            task.advance(done / len(job.pieces))
    return {"counted": counted, "side_files": {path.name: path.stat().st_size}}


def _rescaled(cloud: Cloud, points: Points, like: Cloud) -> Points:
    own, wanted = cloud.header, like.header
    for axis, name in enumerate("XYZ"):
        if (own.scales[axis], own.offsets[axis]) != (wanted.scales[axis], wanted.offsets[axis]):
            moved = points.array[name] * own.scales[axis] + (own.offsets[axis] - wanted.offsets[axis])
            steps = np.rint(moved / wanted.scales[axis])
            if np.abs(steps).max() >= 2**31:
                raise FileError(cloud.path, f"lies too far from {like.path.name} to share a file with it", _AS_TILES)
            points.array[name] = steps
    return points


def _kind_of_point(cloud: Cloud) -> object:
    kind: laspy.PointFormat = cloud.header.point_format
    coding = [(extra.scales, extra.offsets, cloud.no_data(extra.name)) for extra in kind.extra_dimensions]
    return kind.id, kind.dtype(), repr(coding)
