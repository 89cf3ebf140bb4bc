"""A survey to the same points with their heights above the ground."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from ..crs import Crs, CrsSource, given_crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes, note_crs
from ..stored_findings import ABOUT_HEIGHTS
from ..terrain.grid import Raster
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .settings import EngineSettings
from .stages.heights import CheckedHeightStage
from .stages.run import run_stages
from .tiling.clouds import CloudSurvey


@dataclass(frozen=True)
class HeightSummary(NotedResult):
    """`terrain` is in tiles, in metres."""

    points: int
    noise: int
    terrain: Sequence[Raster]
    crs: Crs
    notes: Notes


def normalize_heights(
    source: Path | str,
    output: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    mark_classes: bool = False,
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> HeightSummary:
    """Writes the cloud with `HeightAboveGround`, in metres.

    Args:
        source: A LAS or LAZ file, a folder of them, or a .vpc.
        output: A .las or .laz file, or a .vpc for tiles.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        mark_classes: Whether unclassified ground and noise get their classes.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> summary = normalize_heights("echoes.laz", "heights.laz", mark_classes=True)
        >>> share_of_noise = summary.noise / summary.points
    """
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, given_crs(crs), running, notes)
        note_crs(notes, survey.crs)
        # The trees of a segmented cloud stay in its copy.
        notes.inherit(finding for finding in survey.findings if finding.code not in ABOUT_HEIGHTS)
        heights = CheckedHeightStage(survey, terrain_model, notes, with_terrain=True, mark_classes=mark_classes)
        run_stages(survey, [heights], output, monitor)
        running.conclude(notes)
        terrain = heights.terrain if running is engine else tuple(heights.terrain)
    return HeightSummary(survey.count, heights.tally["noise"], terrain, survey.crs, notes)
