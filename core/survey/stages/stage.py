"""A stage of the work on a survey, and the tile that each stage hands to the next."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...monitor import Monitor
from ...terrain.heights import TileHeights
from ..engine.stored import Stored
from ..engine.tasks import Task
from ..tiling.blocks import Part, Window, WindowPoints, read_points
from ..tiling.copies import Additions
from ..tiling.first_read import PieceReader
from ..tiling.tiles import Tile, Tiling


@dataclass(frozen=True)
class TileTrees:
    """A tile's `count` own trees, as pairs of a `tree` from 0 and the `row` of one of its points, ordered by tree.

    `in_any` are the rows of all trees' points, those of the neighbouring tiles too.
    """

    count: int
    tree: np.ndarray
    row: np.ndarray
    in_any: np.ndarray


@dataclass
class LoadedTile:
    """A tile's points with those of its buffer. Stages add to `points.columns`, and set `heights` and `trees`."""

    own: Window
    window: Window
    parts: tuple[Part, ...]
    points: WindowPoints
    is_own: np.ndarray
    task: Task
    heights: TileHeights | None = None
    trees: TileTrees | None = None
    is_stepped: bool = False
    """Normalised files meet others here, so z is of no use."""
    is_scattered: bool = False
    """The points lie too far apart to show trees."""

    def found_heights(self) -> TileHeights:
        if not self.heights:
            raise ValueError("This stage must follow one that finds heights.")
        return self.heights

    def found_trees(self) -> TileTrees:
        if not self.trees:
            raise ValueError("This stage must follow one that finds trees.")
        return self.trees


TileWork = Callable[[LoadedTile, Any], dict[str, Any]]
"""From a tile and the stage's `data_for` it, to the arrays and plain values that the stage wants back."""


class Stage:
    """Its methods are called in their order here, where the log is. Only `reader` and `work` run on the workers.

    Those two are functions of a module, with frozen data bound by `partial`, so that the engine can name their results.
    """

    title = ""
    """For the progress of the tiles, if this is the last stage."""
    needs_tiles = True
    attributes: Sequence[str] = ()
    """Those of the files that `work` needs as columns."""
    reader: PieceReader | None = None
    """For whatever else the stage needs from the files, which are read only once."""
    work: TileWork | None = None
    extra_tiles: Sequence[Tile] = ()
    """Beside the survey's own, for trees that no buffer holds."""
    time_to_finish = 0.0
    """As a share of the run, if that is worth showing."""

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        """Estimates what must be the same for the whole survey, and sets `work`."""

    def data_for(self, tile: Tile) -> Any:
        return None

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        """From the results of all tiles, in their order."""

    def additions(self, tiling: Tiling, results: Sequence[Stored]) -> Additions | None:
        """What a copy of the cloud gets, if one is written."""
        return None


TileJob = tuple[Tile, tuple[Any, ...]]


def job_for(stages: Sequence[Stage], tile: Tile) -> TileJob:
    return tile, tuple(stage.data_for(tile) for stage in stages if stage.work)


def works_of(stages: Sequence[Stage]) -> tuple[TileWork, ...]:
    return tuple(stage.work for stage in stages if stage.work)


def take_through(works: Sequence[TileWork], job: TileJob, task: Task) -> tuple[LoadedTile, dict[str, Any]]:
    """Loads a tile once, and gives it to each stage's work in turn."""
    tile, data = job
    points = read_points(tile.parts, tile.window)
    is_own = np.repeat(tile.own.has(points.blocks), points.counts)
    loaded = LoadedTile(tile.own, tile.window, tile.parts, points, is_own, task)
    result: dict[str, Any] = {}
    for work, own_data in zip(works, data):
        task.check()
        result |= work(loaded, own_data)
    return loaded, result


def process_tile(works: Sequence[TileWork], job: TileJob, task: Task) -> dict[str, Any]:
    return take_through(works, job, task)[1]
