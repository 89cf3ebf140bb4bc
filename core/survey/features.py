"""Clouds and waveforms to a table of features, tile by tile."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from ..arrays import release
from ..errors import FileError, FwSpeciesError
from ..features.catalogue import Need, base_suffix, plan_features
from ..features.settings import FeatureSettings
from ..features.table import FeatureTable
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..terrain.heights import TerrainModel
from .engine.engine import Engine, engine_for
from .engine.spill import large_array
from .engine.stored import Stored
from .measuring.bands import find_bands
from .measuring.census import take_census
from .measuring.further_clouds import FurtherCloud
from .measuring.groups import TreeGroup, group_trees
from .measuring.marked_points import MarkedTiles
from .measuring.open_sensor import CHANNELS, OpenSensor
from .measuring.plan_notes import check_settings, note_plan
from .measuring.point_jobs import GroupJob, Plan, measure_group
from .measuring.tree_list import TreeList, id_attribute, list_trees
from .measuring.waveform_jobs import measure_waveforms
from .sensors import Sensor
from .settings import EngineSettings
from .tiling.clouds import Draft
from .tree_clouds import CrownPolygons


@dataclass(frozen=True)
class FeatureSummary:
    """`polygon` is each tree's place among the crown polygons, or -1. They defined the trees if `by_polygons`."""

    table: FeatureTable
    crs: Crs
    notes: Notes
    polygon: np.ndarray
    by_polygons: bool


def compute_features(
    source: Path | str,
    settings: FeatureSettings = FeatureSettings(),
    *,
    waveforms: Path | str | None = None,
    further_sensors: Sequence[Sensor] = (),
    crowns: CrownPolygons | None = None,
    terrain_model: TerrainModel | None = None,
    check_names: Callable[[Sequence[str]], None] = lambda _: None,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> FeatureSummary:
    """The features of each tree in a cloud, a folder of clouds or a .vpc.

    `check_names` may refuse the columns before any is computed; it is asked again if scanner channels add more.
    """
    check_settings(settings)
    notes, given = Notes(monitor), (Sensor(source, waveforms, crs), *further_sensors)
    with engine_for(engine, Path(source), None, monitor) as running:
        summary = measure_survey(given, (), settings, crowns, terrain_model, check_names, running, notes, monitor)
        running.conclude(notes)
    return summary


def measure_survey(
    given: Sequence[Sensor],
    drafts: Sequence[Draft],
    settings: FeatureSettings,
    crowns: CrownPolygons | None,
    model: TerrainModel | None,
    check_names: Callable[[Sequence[str]], None],
    engine: Engine,
    notes: Notes,
    monitor: Monitor,
) -> FeatureSummary:
    """`drafts` stand in for the first sensor's cloud."""
    sensors = [OpenSensor(one, number, engine, notes, () if number else drafts) for number, one in enumerate(given)]
    first = sensors[0]
    if not first.survey:
        raise FwSpeciesError("No cloud is given; choose the one from Segment crowns.")
    attribute = id_attribute(first.survey, settings, crowns)
    check_names([feature.name for feature in plan_features(settings, find_bands(sensors, [], settings.wavelengths))])
    on_points = monitor.part(0, 0.6 if any(sensor.waveforms for sensor in sensors) else 1)

    tiles = MarkedTiles(
        first.survey, first.reader, attribute, settings.min_height, model, notes, on_points.part(0, 0.15)
    )
    census = take_census(tiles, attribute, bool(model), notes, on_points.part(0.15, 0.2))
    trees = list_trees(tiles.tiling, census, attribute, settings, crowns, notes)
    first.note_intensity(tiles.tiling, notes)
    bands = find_bands(sensors, census.channels, settings.wavelengths)
    features = plan_features(settings, bands)
    check_names(names := tuple(feature.name for feature in features))
    note_plan(settings, bands, features, first.path, census.channels, notes)
    further = _further_clouds(sensors, tiles, settings, notes, on_points.part(0.2, 0.3))
    traced = any(feature.needs == Need.WAVEFORMS for feature in features)
    plan = Plan(
        tiles.rule,
        tuple((cloud.reader, cloud.shift) for cloud in further.values()),
        bands,
        frozenset(feature.sources[0] for feature in features if feature.name != "height"),
        tuple(feature.name for feature in features if feature.needs != Need.WAVEFORMS),
        settings,
        tiles.tiling.low[:2] if traced else None,
    )
    groups = group_trees(trees, tiles.tiling, notes)
    results = _measure(plan, tiles, list(further.values()), trees, groups, crowns, on_points.part(0.3, 1))
    measured = [(group.rows, result) for group, result in zip(groups, results) if len(group.rows)]
    table, fitted = _table(trees, names, plan.names, measured, engine.folder.parent, monitor)
    if crowns and trees.by_polygons:
        _note_empty_crowns(crowns, table, census.plausible, first.path, notes)
    if traced and fitted < len(table.tree_id):
        notes.say(
            f"{len(table.tree_id) - fitted:,} trees have too few points for a crown envelope, "
            "so their waveform features are empty."
        )
    if traced and fitted:
        _trace(table, measured, sensors, further, plan, notes, monitor.part(0.6, 1))
    notes.say(f"Computed {len(names):,} features for {len(table.tree_id):,} trees.")
    return FeatureSummary(table, first.survey.crs, notes, trees.polygon, trees.by_polygons)


def _further_clouds(
    sensors: Sequence[OpenSensor], tiles: MarkedTiles, settings: FeatureSettings, notes: Notes, monitor: Monitor
) -> dict[OpenSensor, FurtherCloud]:
    clouds = {}
    for done, sensor in enumerate(sensors[1:]):
        if sensor.survey:
            part = monitor.step(done, len(sensors) - 1)
            clouds[sensor] = FurtherCloud(sensor, sensor.survey, tiles.tiling, settings.estimate_shift, notes, part)
        elif settings.estimate_shift:
            notes.warn(f"{sensor.path.name} is not shifted, since that needs its cloud.")
    return clouds


def _measure(
    plan: Plan,
    tiles: MarkedTiles,
    further: Sequence[FurtherCloud],
    trees: TreeList,
    groups: Sequence[TreeGroup],
    crowns: CrownPolygons | None,
    monitor: Monitor,
) -> list[Stored]:
    def job_of(group: TreeGroup) -> GroupJob:
        polygons = tuple(crowns.rings[row] for row in group.rows.tolist()) if crowns and trees.by_polygons else None
        parts = tuple(cloud.tiling.parts_in(group.window) for cloud in further)
        return GroupJob(tiles.window(group.window), parts, group.own, trees.key[group.rows], polygons)

    tiling = tiles.tiling
    step = tiling.step("Measuring trees", [tiling.count_in(group.own or group.window) for group in groups])
    results = tiling.engine.map(step, partial(measure_group, plan), groups, monitor, job_of)
    for cloud in further:
        tallies = (Counter[str](result.plain().get(f"joined_{cloud.reader.first_source}")) for result in results)
        cloud.note_result(sum(tallies, Counter()))
    return results


def _table(
    trees: TreeList,
    names: tuple[str, ...],
    measured_names: tuple[str, ...],
    measured: Sequence[tuple[np.ndarray, Stored]],
    folder: Path,
    monitor: Monitor,
) -> tuple[FeatureTable, int]:
    """Waveform features stay NaN. Also gives the number of trees that have a crown envelope."""
    size, fitted = len(trees.tree_id), 0
    values = large_array((size, len(names)), float, folder)
    table = FeatureTable(trees.tree_id, np.full((size, 3), np.nan), np.zeros(size, np.int64), names, values)
    columns = table.columns
    _fill(columns, slice(None), dict.fromkeys(names, np.nan))
    for rows, result in measured:
        monitor.check()
        found = result.read(("values", "top", "counts", "envelopes"))
        table.top[rows], table.point_count[rows] = found["top"], found["counts"]
        _fill(columns, rows, dict(zip(measured_names, found["values"])))
        fitted += np.count_nonzero(np.isfinite(found["envelopes"][-1]))
    return table, fitted


def _fill(columns: dict[str, np.ndarray], rows: np.ndarray | slice, values: Mapping[str, np.ndarray | float]) -> None:
    for name in values.keys() & columns.keys():
        columns[name][rows] = values[name]
        release(columns[name])


def _trace(
    table: FeatureTable,
    measured: Sequence[tuple[np.ndarray, Stored]],
    sensors: Sequence[OpenSensor],
    further: dict[OpenSensor, FurtherCloud],
    plan: Plan,
    notes: Notes,
    monitor: Monitor,
) -> None:
    recorded, columns = [(sensor, sensor.waveforms) for sensor in sensors if sensor.waveforms], table.columns
    results = [result for _, result in measured]
    for done, (sensor, waveforms) in enumerate(recorded):
        shift, part = further[sensor].shift if sensor in further else np.zeros(3), monitor.step(done, len(recorded))
        own = [band for band in plan.bands if band.label and band.sources[0] in sensor.sources]
        channels = [[source % CHANNELS for source in band.sources] for band in own]
        for group, found in measure_waveforms(waveforms, results, channels, sensor.sources[0], shift, notes, part):
            for band, values in zip(own, found):
                ending = f"{base_suffix(plan.settings)}_{band.label}"
                _fill(columns, measured[group][0], {name + ending: column for name, column in values.items()})


def _note_empty_crowns(crowns: CrownPolygons, table: FeatureTable, plausible: int, path: Path, notes: Notes) -> None:
    empty = np.count_nonzero(table.point_count == 0)
    if plausible and 0 < empty == len(table.tree_id):
        raise FileError(crowns.name, f"has its crowns elsewhere than the trees of {path.name}", "check the CRS of both")
    if empty:
        notes.warn(f"{empty:,} crowns hold no tree points, so their features are empty.")
