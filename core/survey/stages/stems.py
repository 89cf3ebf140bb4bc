"""The stage that finds the stems that show in a cloud."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ...arrays import take_rows
from ...crowns.canopy import cell_for
from ...crowns.segment import label_points
from ...crowns.settings import SegmentationMethod, SegmentationSettings
from ...crowns.stems import Stems, find_stems
from ...crs import Crs
from ...monitor import Monitor
from ...notes import NotedResult, Notes
from ...terrain.heights import TerrainModel
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from ..tiling.tiles import Tiling
from .canopy import ECHO_ATTRIBUTES, CanopyStage, canopy_points
from .canopy_sample import raised_classes
from .heights import HeightStage
from .stage import LoadedTile


@dataclass(frozen=True)
class StemMap(NotedResult):
    """`tree_id` is that of the input cloud, or 0 if it has none. A stem's `row` counts through the files in turn."""

    stems: Stems
    tree_id: np.ndarray
    crs: Crs
    notes: Notes


class StemStage(CanopyStage):
    title = "Finding stems"
    result: StemMap

    def __init__(self, survey: CloudSurvey, model: TerrainModel | None, notes: Notes) -> None:
        super().__init__(survey, HeightStage(survey, model, notes, may_be_reused=True), notes)
        self.attributes = ("row", *filter(survey.has, (*ECHO_ATTRIBUTES, "tree_id")))

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        super().prepare(tiling, monitor)
        self.work = partial(_find_stems, self.sample.left_out, self.sample.spacing)

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        super().finish(results, monitor)
        parts = self.tiling.parts
        first_row = dict(zip(parts.values(), accumulate((piece.count for piece in parts), initial=0)))
        found = []
        for tile, result in zip(self.tiling.tiles, results):
            if "stems" in result.plain():
                own = result.read(("tree_id", "part", *(field.name for field in fields(Stems))))
                first_rows = np.array([first_row[part] for part in tile.parts], np.int64)
                found.append(own | {"row": own["row"] + first_rows[own["part"]]})
        names = ("tree_id", *(field.name for field in fields(Stems)))
        columns = {name: np.concatenate([one[name] for one in found] or [np.empty(0, np.int64)]) for name in names}
        tree_id, stems = columns.pop("tree_id"), Stems(**columns)
        with_echoes = np.count_nonzero(stems.trunk_echoes)
        self.notes.say(f"Found {len(stems.x):,} stems, {with_echoes:,} of them with trunk echoes.")
        self.notes.say("A stem shows only where at least three pulses hit it, so this is no count of the trees.")
        self.result = StemMap(stems, tree_id, self.survey.crs, self.notes)


def _find_stems(left_out: tuple[int, ...], spacing: float, tile: LoadedTile, _: None) -> dict[str, Any]:
    rows, points = canopy_points(tile, left_out, ECHO_ATTRIBUTES)
    if not len(rows):
        return raised_classes(tile)
    settings = SegmentationSettings(SegmentationMethod.CANOPY_MODEL)
    tree = label_points(points, cell_for(spacing), spacing, settings, tile.task.check).tree
    stems = find_stems(points, tree)
    stems = take_rows(stems, tile.own.holds(points.x[stems.row], points.y[stems.row]))
    top, columns = rows[stems.row], tile.points.columns
    tree_id = np.nan_to_num(columns["tree_id"][top]) if "tree_id" in columns else np.zeros(len(top))
    return {
        **raised_classes(tile),
        **vars(stems),
        "row": columns["row"][top],
        "part": columns["part"][top],
        "tree_id": tree_id.astype(np.int64),
        "stems": len(top),
    }
