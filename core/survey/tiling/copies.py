"""Copies a survey's clouds with attributes added: every point, in its order."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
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
from .blocks import WindowPoints
from .clouds import CloudSurvey, Piece, WorkFile
from .delivery import CloudOutput
from .tiles import Tiling

ValueReader = Callable[[Any, Cloud, Points], Mapping[str, np.ndarray]]
"""Gives the new attributes of a piece, from what the stage has noted for it. It may also change the points."""

Stretch = tuple[Stored, int, int]
"""A tile's result, and the first row and the end of what it holds for one piece."""

_AS_TILES = "end the output's name in .vpc, which keeps the files apart"


@dataclass(frozen=True)
class Additions:
    """What one stage adds to the copies. `counted` is an attribute of one byte, whose values they count."""

    names: tuple[str, ...]
    read: ValueReader
    noted: Mapping[Piece, Any]
    outdated: tuple[str, ...] = ()
    counted: str = ""
    records: Mapping[tuple[str, int], str] = field(default_factory=dict)


@dataclass(frozen=True)
class _Copy:
    """It gets the header of `like`. Each piece comes with what each stage has noted for it."""

    like: Piece
    pieces: tuple[tuple[Piece, tuple[Any, ...]], ...]


def check_joinable(survey: CloudSurvey, output: CloudOutput) -> None:
    """Before the work, since one file can have only one kind of point."""
    first = survey.clouds[0]
    for cloud in survey.clouds if output.is_one_file else ():
        if _kind_of_point(cloud) != _kind_of_point(first):
            problem = (
                f"has other attributes than {first.path.name}, or stores them otherwise, so one file cannot hold both"
            )
            raise FileError(cloud.path, problem, _AS_TILES)


def write_copies(
    survey: CloudSurvey, additions: Sequence[Additions], output: CloudOutput, monitor: Monitor
) -> list[Stored]:
    """They reach the output when the run ends well. Each result has how often each value was `counted`."""
    pieces = {survey.stems[cloud.path]: survey.pieces_of(cloud) for cloud in survey.clouds}
    files = output.in_files(pieces, lambda piece: piece.count)
    finest = min(survey.clouds, key=lambda cloud: np.abs(cloud.header.scales).prod())
    jobs = []
    for own in files.values():
        like = survey.pieces_of(finest)[0] if output.is_one_file else own[0]
        jobs.append(_Copy(like, tuple((piece, tuple(added.noted[piece] for added in additions)) for piece in own)))
    step = Step("Writing", "files", [sum(piece.count for piece in own) for own in files.values()])
    work = partial(_write_copy, tuple(replace(added, noted={}) for added in additions), output.suffix)
    results = survey.engine.map(step, work, jobs, monitor)
    written = [WorkFile(result.path.with_suffix(output.suffix), stem) for stem, result in zip(files, results)]
    output.deliver_at_end(survey.engine, written, survey.crs)
    return results


def for_pieces(kind: str, points: WindowPoints, chosen: np.ndarray, **values: np.ndarray) -> dict[str, Any]:
    """The values of the `chosen` points, piece by piece; nothing unless the cloud is to be copied."""
    if points.piece_rows is None:
        return {}
    stored = np.flatnonzero(chosen[points.same_as])
    rows = points.same_as[stored]
    ends = np.searchsorted(stored, np.cumsum(points.part_counts, dtype=np.int64))
    result = {"row": points.piece_rows[stored], "ends": ends.tolist()}
    result |= {name: column[rows] for name, column in values.items()}
    return {f"{kind}.{name}": value for name, value in result.items()}


def stretches_by_piece(kind: str, tiling: Tiling, results: Sequence[Stored]) -> dict[Piece, list[Stretch]]:
    """Where the tiles have left the values of each piece, in the tiles' order."""
    found: dict[Stored, list[Stretch]] = {part.stored: [] for part in tiling.parts.values()}
    for tile, result in zip(tiling.tiles, results):
        ends = result.plain().get(f"{kind}.ends", [])
        for part, first, end in zip(tile.parts, [0, *ends], ends):
            if first < end:
                found[part.stored].append((result, first, end))
    return {piece: found[part.stored] for piece, part in tiling.parts.items()}


def read_stretch(kind: str, stretch: Stretch, *names: str) -> list[np.ndarray]:
    """The points' rows in their piece, and then these of their values."""
    result, first, end = stretch
    return list(result.read([f"{kind}.{name}" for name in ("row", *names)], np.array([[first, end]])).values())


def _write_copy(additions: Sequence[Additions], suffix: str, job: _Copy, task: Task) -> dict[str, Any]:
    like, path, counted = job.like.open(), task.side_file(suffix), np.zeros(256, np.int64)
    names = [name for added in additions for name in added.names]
    outdated = [name for added in additions for name in added.outdated]

    def prepare(item: tuple[Piece, tuple[Any, ...]]) -> tuple[Points, dict[str, np.ndarray]]:
        cloud, points = item[0].read()
        values: dict[str, np.ndarray] = {}
        for added, noted in zip(additions, item[1]):
            values |= added.read(noted, cloud, points)
        return _rescaled(cloud, points, like), values

    records = {key: text for added in additions for key, text in added.records.items()}
    with extend_cloud(like, path, names, outdated, records) as write:
        for done, (points, values) in enumerate(map_in_order(prepare, job.pieces, min(task.threads, 2)), 1):
            write(points, values)
            for name in filter(None, (added.counted for added in additions)):
                counted += np.bincount(values[name], minlength=256)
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
