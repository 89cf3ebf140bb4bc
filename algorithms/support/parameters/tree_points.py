"""The parameters that say which points may be trees, and how large their crowns are."""

from __future__ import annotations

import re
from dataclasses import replace

from qgis.core import QgsProcessingParameterBoolean, QgsProcessingParameterString

from ....core.crowns.settings import SegmentationSettings
from ....core.errors import FwSpeciesError
from ..algorithm import Algorithm
from ..run import Run


def add_building_choice(algorithm: Algorithm, optional: bool) -> None:
    usual = SegmentationSettings.exclude_buildings
    algorithm.add(
        QgsProcessingParameterBoolean("EXCLUDE_BUILDINGS", "Leave out buildings", usual, optional=optional),
        "Finds roofs and decks by their echo ratio. Points of class 6 are left out anyway.",
        advanced=True,
    )


def add_crown_scale(algorithm: Algorithm, default: float | None) -> None:
    hint = "Above 1 gives fewer, larger crowns; below 1 more, smaller ones."
    algorithm.add_number("CROWN_SCALE", "Make the crowns larger by the factor", default, (0.3, 5), hint)


def add_class_choices(algorithm: Algorithm) -> None:
    for name, label, hint in (
        (
            "KEEP_CLASSES",
            "LAS classes to treat as vegetation",
            "Such as 15, 20. Their points are never taken for noise.",
        ),
        (
            "DROP_CLASSES",
            "LAS classes to leave out",
            "By default an unusual class is judged by the look of its points.",
        ),
    ):
        algorithm.add(QgsProcessingParameterString(name, label, optional=True), hint, advanced=True)


def with_chosen_points(run: Run, settings: SegmentationSettings) -> SegmentationSettings:
    return replace(
        settings,
        exclude_buildings=run.value("Boolean", "EXCLUDE_BUILDINGS"),
        keep_classes=_classes(run, "KEEP_CLASSES"),
        drop_classes=_classes(run, "DROP_CLASSES"),
    )


def _classes(run: Run, name: str) -> tuple[int, ...]:
    """Numbers and ranges, parted by commas, semicolons or spaces."""
    text, codes = run.value("String", name), set[int]()
    for item in re.findall(r"[^,;\s]+", re.sub(r"\s*-\s*", "-", text)):
        found = re.fullmatch(r"([0-9]{1,3})(?:-([0-9]{1,3}))?", item)
        if not found or int(found[2] or found[1]) < int(found[1]):
            raise FwSpeciesError(f"{name} holds {item}, which is no class; write it like 13-17, 65.")
        codes.update(range(int(found[1]), int(found[2] or found[1]) + 1))
    return tuple(sorted(codes))
