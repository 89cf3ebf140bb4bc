"""A survey to trees, or to stems."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from ..crowns.settings import EchoRaster, SegmentationSettings
from ..crs import CrsSource, given_crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .settings import EngineSettings
from .stages.crowns import CrownStage, Segmentation
from .stages.echo_rasters import EchoRasterStage
from .stages.run import run_stages
from .stages.stems import StemMap, StemStage
from .tiling.clouds import CloudSurvey

__all__ = ["Segmentation", "StemMap", "detect_stems", "segment_crowns"]


def segment_crowns(
    source: Path | str,
    output: Path | str,
    settings: SegmentationSettings = SegmentationSettings(),
    *,
    echo_rasters: Sequence[EchoRaster] = (),
    terrain_model: TerrainModel | None = None,
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> Segmentation:
    """Writes the cloud with `HeightAboveGround` and `tree_id`, and returns its trees in metres.

    Args:
        source: A LAS or LAZ file, a folder of them, or a .vpc.
        output: A .las or .laz file, or a .vpc for tiles.
        settings: The method, the lowest height in metres, and which points may be trees.
        echo_rasters: Which of the 1 m rasters of Hollaus et al. 2009 the result is to have.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> segmentation = segment_crowns("echoes.laz", "segmented.laz")
        >>> tallest = segmentation.trees.height.max()
    """
    source, output, notes = Path(source), Path(output), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        survey = CloudSurvey(source, given_crs(crs), running, notes)
        note_crs(notes, survey.crs)
        crowns = CrownStage(survey, settings, terrain_model, notes)
        rasters = EchoRasterStage(crowns, echo_rasters)
        run_stages(survey, [crowns.heights, crowns, rasters], output, monitor)
        running.conclude(notes)
        result = replace(crowns.result, echo_rasters=rasters.result)
        return result if running is engine else result.in_memory()


def detect_stems(
    source: Path | str,
    *,
    terrain_model: TerrainModel | None = None,
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> StemMap:
    """The stems that show in a cloud, segmented or not, in metres.

    Args:
        source: A LAS or LAZ file, a folder of them, or a .vpc.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> found = detect_stems("segmented.laz")
        >>> places = list(zip(found.stems.x, found.stems.y))
    """
    source, notes = Path(source), Notes(monitor)
    with engine_for(engine, source, None, monitor) as running:
        survey = CloudSurvey(source, given_crs(crs), running, notes)
        note_crs(notes, survey.crs)
        stems = StemStage(survey, terrain_model, notes)
        run_stages(survey, [stems.heights, stems], None, monitor)
        running.conclude(notes)
    return stems.result
