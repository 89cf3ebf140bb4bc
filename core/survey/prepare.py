"""A survey made ready for finding trees: in tiles, with its heights, its classes judged and its points' spacing."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from ..arrays import hash_to_unit
from ..crowns.canopy import SPARSE, point_spacing
from ..crowns.settings import SegmentationSettings
from ..errors import FileError
from ..monitor import Monitor
from ..notes import Notes
from ..terrain.heights import TerrainModel
from .height_jobs import HEIGHT
from .height_notes import check_class_choice, classes_left_out
from .heights import SurveyHeights, attributes, find_heights, has_own_heights
from .segment_jobs import Surroundings
from .tiling.blocks import Window, places_of
from .tiling.clouds import CloudSurvey
from .tiling.tiles import Tiling

_SPACING_PATCHES = 9
# Rounding to this ratio lets finished tiles stand when a file is added or repaired.
_SPACING_STEP = 1.03


@dataclass(frozen=True)
class PreparedSurvey:
    """The classes that are `left_out` belong to no tree. `spacing` is in metres."""

    tiling: Tiling
    heights: SurveyHeights
    left_out: tuple[int, ...]
    spacing: float = SPARSE

    def surroundings(self, window: Window) -> Surroundings:
        heights = self.tiling.touching(window, self.heights.results)
        return Surroundings(window, self.tiling.parts_in(window), heights, self.left_out, self.heights.is_stepped)


def prepare_survey(
    survey: CloudSurvey,
    names: tuple[str, ...],
    settings: SegmentationSettings,
    model: TerrainModel | None,
    notes: Notes,
    monitor: Monitor,
) -> PreparedSurvey:
    """The tiles have the attributes of these `names`."""
    kept, dropped = settings.keep_classes, settings.drop_classes
    check_class_choice(kept, dropped)
    own_heights = not model and has_own_heights(survey)
    tiling = Tiling(survey, partial(attributes, (*names, *[HEIGHT] * own_heights)), monitor.part(0, 0.35))
    heights = find_heights(tiling, model, notes, monitor.part(0.35, 1), own_heights, kept, dropped)
    if heights.tally["building"]:
        notes.say(f"{heights.tally['building']:,} points of class 6 (building) belong to no tree.")
    if not heights.tally["usable"]:
        raise FileError(survey.path, "has only noise and building points", "check its classes and the terrain model")
    prepared = PreparedSurvey(tiling, heights, classes_left_out(heights.facts, kept, dropped, notes))
    return replace(prepared, spacing=_spacing(prepared))


def _spacing(prepared: PreparedSurvey) -> float:
    """One for the whole survey, so that all tiles share a lattice; from small squares drawn among its points."""

    @cache
    def spacing_at(west: int, south: int) -> float:
        usable = prepared.surroundings(Window(west, south, west + 2, south + 2)).read()[2]
        return point_spacing(usable.x, usable.y) if len(usable.x) else np.nan

    results = prepared.heights.results
    blocks, counts = (np.concatenate([result[name] for result in results]) for name in ("blocks", "counts"))
    # Draws by block, weighted by its points, stay the same when another part of the survey changes.
    draws = (-np.log(hash_to_unit(blocks * _SPACING_PATCHES + patch)) / counts for patch in range(_SPACING_PATCHES))
    chosen = blocks[[draw.argmin() for draw in draws]]
    spacings = np.array([spacing_at(*corner) for corner in (np.column_stack(places_of(chosen)) // 2 * 2).tolist()])
    if not np.isfinite(spacings).any():
        return SPARSE
    return float(_SPACING_STEP ** np.rint(np.log(np.nanmedian(spacings)) / np.log(_SPACING_STEP)))
