"""Segmented clouds and their waveforms to a table of features."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..crs import Crs, CrsSource, given_crs
from ..errors import FwSpeciesError
from ..features.catalogue import plan_features
from ..features.settings import FeatureSettings
from ..features.spectra import Images
from ..features.table import FeatureTable
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes, note_crs
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .measuring.bands import find_bands
from .measuring.open_sensor import OpenSensor
from .measuring.plan_notes import check_settings
from .sensors import Sensor
from .settings import EngineSettings
from .stages.features import FeatureStage
from .stages.given_trees import GivenTreeStage
from .stages.run import run_stages
from .tiling.clouds import CloudSurvey
from .tiling.waveforms import WaveformSurvey
from .tree_clouds import CrownPolygons


@dataclass(frozen=True)
class FeatureSummary(NotedResult):
    """`polygon` is each tree's place among the crown polygons, or -1. They defined the trees if `by_polygons`.

    `crown_rule` says how the trees were made, if the clouds do.
    """

    table: FeatureTable
    crs: Crs
    notes: Notes
    polygon: np.ndarray
    by_polygons: bool
    crown_rule: str = ""


def compute_features(
    source: Path | str,
    settings: FeatureSettings = FeatureSettings(),
    *,
    waveforms: Path | str | None = None,
    further_sensors: Sequence[Sensor] = (),
    crowns: CrownPolygons | None = None,
    images: Sequence[Images] = (),
    terrain_model: TerrainModel | None = None,
    check_names: Callable[[Sequence[str]], None] = lambda _: None,
    crs: CrsSource | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> FeatureSummary:
    """The features of each tree, in metres and nanoseconds; NaN where one cannot be computed.

    Args:
        source: A LAS or LAZ file, a folder of them, or a .vpc. Its points have tree numbers, unless there are `crowns`.
        settings: Which groups of features; by default all that the input supports.
        waveforms: Those that the cloud came from. They add the features of the raw waveforms.
        further_sensors: The files of other wavelengths.
        crowns: Polygons in metres, which define the trees or go with their numbers.
        images: Orthophotos or hyperspectral rasters, which add each crown's spectrum.
        terrain_model: The ground in metres, for a cloud without `HeightAboveGround`.
        check_names: May refuse the columns before any is computed; it is asked again if scanner channels add more.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> features = compute_features("segmented.laz", waveforms="waves.las").table.columns
        >>> heights = features["height"]
    """
    check_settings(settings)
    notes, given = Notes(monitor), (Sensor(source, waveforms, given_crs(crs)), *further_sensors)
    with engine_for(engine, Path(source), None, monitor) as running:
        sensors = [_opened(number, sensor, running, notes) for number, sensor in enumerate(given)]
        survey = sensors[0].survey
        if not survey:
            raise FwSpeciesError("No cloud is given; choose the one from Segment crowns.")
        trees = GivenTreeStage(survey, settings, crowns, terrain_model, notes)
        if trees.heights:
            note_crs(notes, survey.crs)
        bands = find_bands(sensors, [], settings.wavelengths)
        check_names([feature.name for feature in plan_features(settings, bands, [one.bands for one in images])])
        features = FeatureStage(sensors, trees, settings, notes, check_names, images)
        run_stages(survey, [trees.heights, trees, features] if trees.heights else [trees, features], None, monitor)
        running.conclude(notes)
    found = trees.trees
    return FeatureSummary(features.result, survey.crs, notes, found.polygon, found.by_polygons, trees.crown_rule)


def _opened(number: int, sensor: Sensor, engine: Engine, notes: Notes) -> OpenSensor:
    cloud = CloudSurvey(Path(sensor.cloud), sensor.crs, engine, notes) if sensor.cloud else None
    waveforms = WaveformSurvey(Path(sensor.waveforms), sensor.crs, engine, notes) if sensor.waveforms else None
    return OpenSensor(number, cloud, waveforms)
