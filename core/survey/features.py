"""Clouds and waveforms to a table of features, a block of trees at a time."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..arrays import join_rows, run_starts, take_rows
from ..errors import FwSpeciesError
from ..features.catalogue import Band, Feature, Need, base_suffix, plan_features
from ..features.crown_points import Columns, arrange
from ..features.envelope import Envelopes
from ..features.hollaus import ForestFloor
from ..features.measure import measure_trees
from ..features.pulse_attributes import CrownTracer
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.table import FeatureTable
from ..formats.crs import Crs
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..terrain.heights import TerrainModel
from .bands import find_bands
from .further_clouds import CloudJoiner, JoinedPoints
from .sensors import CHANNELS, OpenSensor, Sensor
from .threads import map_in_order
from .tree_clouds import CrownPolygons, TreeCloud, id_attribute, load_trees
from .waveform_features import ground_of, measure_waveforms

_POINTS_AT_ONCE, _TREES_AT_ONCE = 60_000, 1000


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
    monitor: Monitor = LOG_ONLY,
) -> FeatureSummary:
    """The features of each tree in a cloud, a folder of clouds or a .vpc.

    `check_names` may refuse the columns before any is computed; it is asked again if scanner channels add more.
    """
    _check_settings(settings)
    notes, given = Notes(monitor), (Sensor(source, waveforms, crs), *further_sensors)
    sensors = [OpenSensor(sensor, number, notes) for number, sensor in enumerate(given)]
    first, attribute = sensors[0], id_attribute(sensors[0], settings, crowns)
    check_names([feature.name for feature in plan_features(settings, find_bands(sensors, [], settings.wavelengths))])
    traced = any(sensor.waveforms for sensor in sensors)
    on_points = monitor.part(0, 0.6 if traced else 1)

    trees = load_trees(first, attribute, settings, crowns, terrain_model, notes, on_points.part(0, 0.2))
    first.note_intensity(trees.points, notes)
    channels = np.flatnonzero(np.bincount(trees.points.source)).tolist()
    bands = find_bands(sensors, channels, settings.wavelengths)
    features = plan_features(settings, bands)
    check_names(names := tuple(feature.name for feature in features))
    _note_plan(settings, bands, features, first.path, channels, notes)
    joined = _join(trees, sensors, settings, notes, on_points.part(0.2, 0.3))
    table, envelopes = _measure(trees, list(joined.values()), bands, features, settings, on_points.part(0.3, 1))
    needs_pulses, unfitted = any(feature.needs == Need.WAVEFORMS for feature in features), np.isnan(envelopes.c).sum()
    if needs_pulses and unfitted:
        notes.say(f"{unfitted:,} trees have too few points for a crown envelope, so their waveform features are empty.")
    if needs_pulses and unfitted < len(table.tree_id):
        tracer = CrownTracer(table.top, envelopes, ground_of(trees.points.xyz, trees.points.height))
        found = _trace(tracer, sensors, bands, joined, settings, notes, monitor.part(0.6, 1))
        for name in found.keys() & set(names):
            table.values[:, names.index(name)] = found[name]
    notes.say(f"Computed {len(names):,} features for {len(table.tree_id):,} trees.")
    return FeatureSummary(table, first.clouds[0].crs, notes, trees.polygon, trees.by_polygons)


def _join(
    trees: TreeCloud,
    sensors: Sequence[OpenSensor],
    settings: FeatureSettings,
    notes: Notes,
    monitor: Monitor,
) -> dict[int, JoinedPoints]:
    """By the number of each further sensor that has a cloud."""
    joiner, joined = CloudJoiner(trees, notes), {}
    for index, sensor in enumerate(sensors):
        if index and sensor.clouds:
            joined[index] = joiner.join(sensor, settings.estimate_shift, monitor.step(index - 1, len(sensors) - 1))
        elif index and settings.estimate_shift:
            notes.warn(f"{sensor.path.name} is not shifted, since that needs its cloud.")
    return joined


def _trace(
    tracer: CrownTracer,
    sensors: Sequence[OpenSensor],
    bands: Sequence[Band],
    joined: dict[int, JoinedPoints],
    settings: FeatureSettings,
    notes: Notes,
    monitor: Monitor,
) -> Columns:
    recorded = [(index, sensor.waveforms) for index, sensor in enumerate(sensors) if sensor.waveforms]
    columns: Columns = {}
    for done, (index, file) in enumerate(recorded):
        shift, part = joined[index].shift if index in joined else np.zeros(3), monitor.step(done, len(recorded))
        sensor = sensors[index]
        own = [band for band in bands if band.label and band.sources[0] in sensor.sources]
        channels = [[source % CHANNELS for source in band.sources] for band in own]
        for band, found in zip(own, measure_waveforms(file, tracer, channels, sensor.gains, shift, notes, part)):
            columns |= {f"{name}{base_suffix(settings)}_{band.label}": found[name] for name in found}
    return columns


def _measure(
    trees: TreeCloud,
    joined: Sequence[JoinedPoints],
    bands: Sequence[Band],
    features: Sequence[Feature],
    settings: FeatureSettings,
    monitor: Monitor,
) -> tuple[FeatureTable, Envelopes]:
    """Waveform features stay NaN."""
    size, groups = len(trees.tree_id), {feature.sources[0] for feature in features if feature.name != "height"}
    counts, names = np.bincount(trees.tree, minlength=size), tuple(feature.name for feature in features)
    table = FeatureTable(trees.tree_id, np.full((size, 3), np.nan), counts, names, np.full((size, len(names)), np.nan))
    envelopes = Envelopes(*np.full((5, size), np.nan))
    filled = np.flatnonzero(counts)
    starts = run_starts(np.cumsum(counts[filled]) // _POINTS_AT_ONCE, np.arange(len(filled)) // _TREES_AT_ONCE)
    blocks = np.split(filled, np.flatnonzero(starts))[1:]
    floor = ForestFloor(trees.points, trees.row) if FeatureGroup.HOLLAUS2009 in groups else None

    def work(block: np.ndarray) -> None:
        def rows_in(tree: np.ndarray) -> slice:
            return slice(*np.searchsorted(tree, [block[0], block[-1] + 1]))

        own = rows_in(trees.tree)
        tree = np.concatenate([trees.tree[own], *(part.tree[rows_in(part.tree)] for part in joined)])
        parts = [
            take_rows(trees.points, trees.row[own]),
            *(take_rows(part.points, rows_in(part.tree)) for part in joined),
        ]
        points, table.top[block] = arrange(np.searchsorted(block, tree), join_rows(parts), len(block))
        columns, fitted = measure_trees(points, groups, bands, settings, monitor.check)
        if floor:
            columns["d50_ground"] = floor.d50_with_ground(points.only(~points.points.joined), table.top[block])
        for place, feature in enumerate(features):
            if feature.needs != Need.WAVEFORMS:
                table.values[block, place] = columns[feature.name]
        for name, values in vars(fitted).items():
            getattr(envelopes, name)[block] = values

    for done, _ in enumerate(map_in_order(work, blocks), 1):
        monitor.advance(done / len(blocks))
    return table, envelopes


def _check_settings(settings: FeatureSettings) -> None:
    limits = {
        "number of layers": ([settings.layers], 1, 100),
        "radius": (settings.radii, 0.05, 10),
        "number of bins": (settings.bin_counts, 2, 100),
    }
    for name, (values, low, high) in limits.items():
        if odd := [value for value in values if not low <= value <= high]:
            raise FwSpeciesError(f"{odd[0]:g} cannot be used as a {name}; choose one from {low:g} to {high:g}.")
    if any(abs(100 * radius - round(100 * radius)) > 1e-6 for radius in settings.radii):
        raise FwSpeciesError("A radius is part of a feature's name in centimetres; give it with at most two decimals.")


def _note_plan(
    settings: FeatureSettings,
    bands: Sequence[Band],
    features: Sequence[Feature],
    path: Path,
    channels: Sequence[int],
    notes: Notes,
) -> None:
    labels, held = [band.label for band in bands if band.label], frozenset().union(*(band.has for band in bands))
    traced = any(feature.needs == Need.WAVEFORMS for feature in features)
    if FeatureGroup.KORPELA2023 in settings.groups and not traced:
        notes.warn("No waveforms are given, so of Korpela's features only the crown envelope is computed.")
    if Need.WAVEFORMS in held and not traced:
        notes.warn("The waveforms are not used, since none of the chosen groups needs them.")
    wanted = {feature.needs for feature in plan_features(settings, [replace(bands[-1], has=frozenset(Need))])}
    if lacking := [need.value for need in Need if need in wanted - held - {Need.POINTS}]:
        notes.say(f"{path.name} comes with no {' and no '.join(lacking)}; features that need them are left out.")
    if len(labels) > 1:
        notes.say(f"The wavelengths are {', '.join(labels)}. Point features without such an ending are of {path.name}.")
    for band in bands:
        if band.sources[0] < CHANNELS and not set(band.sources) & set(channels):
            notes.warn(
                f"{path.name} has no scanner channel {band.sources[0]}, so the features of {band.label} are empty."
            )
    if labels[0].startswith("ch"):
        notes.say("Each scanner channel is taken for a wavelength; give the wavelengths to name or join them.")
    elif traced and any(label.startswith("s") for label in labels):
        notes.warn("A file states no wavelength, so its features end in its sensor's number. Give the wavelengths.")
