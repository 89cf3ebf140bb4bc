"""Gathers what the tiles know about the finished trees, and says what is implausible."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial

import numpy as np

from ...crowns.plausibility import Evidence, check_trees
from ...crowns.settings import EXTRAPOLATED_FIELD, SegmentationSettings
from ...crowns.trees import Trees
from ...notes import Notes
from ...terrain.extrapolation import BEYOND_GROUND
from ...terrain.height_unit import height_factor
from ..engine.stored import Stored
from ..tiling.clouds import CloudSurvey
from .height_notes import place_name

_POINTS_TO_JUDGE = 100_000
_OF_EACH_TREE = ("is_roof", "is_blind", "at_cliff", "is_cut_out", "beyond_ground")


def note_findings(
    trees: Trees,
    tiles: Sequence[Stored],
    survey: CloudSurvey,
    spacing: float,
    settings: SegmentationSettings,
    notes: Notes,
) -> None:
    """`tiles` are the results of those that hold points."""
    evidence = Evidence(
        **{name: np.concatenate([tile[name] for tile in tiles]) for name in _OF_EACH_TREE},
        spacing=spacing,
        covered=sum(tile["covered"] for tile in tiles),
        height_unit=float(survey.crs.to_metres[2]),
        height_factor=_factor_by_beams(survey),
        roofs_excluded=settings.exclude_buildings,
        place_name=partial(place_name, crs=survey.crs),
    )
    extrapolated = np.count_nonzero(evidence.beyond_ground >= BEYOND_GROUND)
    if extrapolated:
        notes.say(
            f"The ground is extrapolated under {extrapolated:,} of {len(trees.height):,} trees, whose tops lie "
            f"{BEYOND_GROUND:g} m or more beyond the last ground echo. They have 1 in the field {EXTRAPOLATED_FIELD}."
        )
    for finding in check_trees(trees, evidence):
        notes.add(finding)


def _factor_by_beams(survey: CloudSurvey) -> float | None:
    cloud = survey.largest
    if "gps_time" not in cloud.names:
        return None
    count = min(cloud.count, _POINTS_TO_JUDGE)
    points = cloud.read((cloud.count - count) // 2, count)
    return height_factor(cloud.xyz(points), np.asarray(points["gps_time"]), cloud.scan_angles(points))
