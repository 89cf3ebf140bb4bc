"""The stage that measures each tree: from its points in the tiles, and afterwards from waveforms and images."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from ...arrays import release
from ...features.catalogue import Need, base_suffix, plan_features
from ...features.settings import FeatureGroup, FeatureSettings
from ...features.spectra import Images
from ...features.table import FeatureTable
from ...large_arrays import large_array
from ...monitor import Monitor
from ...notes import Notes
from ..engine.stored import Stored
from ..measuring.bands import find_bands
from ..measuring.further_clouds import FurtherCloud
from ..measuring.image_features import measure_images
from ..measuring.open_sensor import CHANNELS, OpenSensor
from ..measuring.plan_notes import check_settings, note_plan
from ..measuring.tile_features import FeaturePlan, measure_tile
from ..measuring.waveform_jobs import measure_waveforms
from ..tiling.tiles import Tile, Tiling
from .stage import Stage, TileJob

Measured = Sequence[tuple[np.ndarray, Stored]]
"""The tiles that have trees: their rows in the table, and their results."""


class TreeStage(Protocol):
    """An earlier stage that gives each tile its trees. Once it has finished, it knows each tile's rows among all."""

    tree_id: np.ndarray
    tree_rows: list[np.ndarray]


class FeatureStage(Stage):
    """`check_names` may refuse the columns before any is computed; it is asked again once the files are read."""

    title = "Measuring trees"
    result: FeatureTable

    def __init__(
        self,
        sensors: Sequence[OpenSensor],
        trees: TreeStage,
        settings: FeatureSettings,
        notes: Notes,
        check_names: Callable[[Sequence[str]], None] = lambda _: None,
        images: Sequence[Images] = (),
    ) -> None:
        check_settings(settings)
        self._sensors, self._trees, self._settings = sensors, trees, settings
        self.notes, self._check_names, self._images = notes, check_names, images
        self.attributes = sensors[0].reader.attributes
        if FeatureGroup.CANOPY in (settings.groups or FeatureGroup):
            self.attributes = tuple(dict.fromkeys((*self.attributes, *sensors[0].canopy_attributes)))
        self.time_to_finish = 0.4 if any(sensor.waveforms for sensor in sensors) else 0.0

    def prepare(self, tiling: Tiling, monitor: Monitor) -> None:
        first, settings, notes = self._sensors[0], self._settings, self.notes
        self._folder = tiling.survey.engine.folder.parent
        first.note_intensity(tiling, notes)
        first.forget_blanks(tiling)
        self._further = self._read_further_clouds(tiling, monitor)
        bands = find_bands(self._sensors, tiling.channels, settings.wavelengths)
        features = plan_features(settings, bands, [images.bands for images in self._images])
        self._names = tuple(feature.name for feature in features)
        self._check_names(self._names)
        note_plan(settings, bands, features, first.path, tiling.channels, notes)
        is_traced = any(feature.needs == Need.WAVEFORMS for feature in features)
        of_points = [feature for feature in features if feature.needs != Need.IMAGES]
        self._plan = FeaturePlan(
            reader=first.reader,
            further=tuple(cloud.plan for cloud in self._further.values()),
            bands=bands,
            groups=frozenset(feature.sources[0] for feature in of_points if feature.name != "height"),
            names=tuple(feature.name for feature in of_points if feature.needs != Need.WAVEFORMS),
            settings=settings,
            ground_origin=tiling.low[:2] if is_traced else None,
            has_images=bool(self._images),
        )
        self.work = partial(measure_tile, self._plan)

    def data_for(self, tile: Tile) -> tuple[TileJob, ...]:
        return tuple(cloud.job_at(tile) for cloud in self._further.values())

    def finish(self, results: Sequence[Stored], monitor: Monitor) -> None:
        for cloud in self._further.values():
            cloud.finish(results, monitor)
        measured = [(rows, result) for rows, result in zip(self._trees.tree_rows, results) if len(rows)]
        self.result, fitted = self._table(measured, monitor)
        count = len(self.result.tree_id)
        if self._plan.ground_origin is not None and fitted < count:
            self.notes.say(
                f"{count - fitted:,} trees have too few points for a crown envelope, "
                "so their waveform features are empty."
            )
        if self._plan.ground_origin is not None and fitted:
            self._trace(measured, monitor)
        for images in self._images:
            for rows, spectra in measure_images(images, measured, self.notes, monitor):
                _fill(self.result.columns, rows, spectra)
        self.notes.say(f"Computed {len(self._names):,} features for {count:,} trees.")

    def _read_further_clouds(self, first: Tiling, monitor: Monitor) -> dict[OpenSensor, FurtherCloud]:
        clouds, further, with_shift = {}, self._sensors[1:], self._settings.estimate_shift
        for done, sensor in enumerate(further):
            if sensor.survey:
                part = monitor.step(done, len(further))
                clouds[sensor] = FurtherCloud(sensor, sensor.survey, first, with_shift, self.notes, part)
            elif with_shift:
                self.notes.warn(
                    f"{sensor.path.name} is not shifted, since that needs its cloud.", code="sensor_not_shifted"
                )
        return clouds

    def _table(self, measured: Measured, monitor: Monitor) -> tuple[FeatureTable, int]:
        """Those of waveforms and images stay NaN. Also gives the number of trees that have a crown envelope."""
        tree_id, names, fitted = self._trees.tree_id, self._names, 0
        size = len(tree_id)
        values = large_array((size, len(names)), float, self._folder)
        table = FeatureTable(tree_id, np.full((size, 3), np.nan), np.zeros(size, np.int64), names, values)
        columns = table.columns
        _fill(columns, slice(None), dict.fromkeys(names, np.nan))
        for rows, result in measured:
            monitor.check()
            found = result.read(("values", "top", "counts", "envelopes"))
            table.top[rows], table.point_count[rows] = found["top"], found["counts"]
            _fill(columns, rows, dict(zip(self._plan.names, found["values"])))
            fitted += np.count_nonzero(np.isfinite(found["envelopes"][-1]))
        return table, fitted

    def _trace(self, measured: Measured, monitor: Monitor) -> None:
        recorded = [(sensor, sensor.waveforms) for sensor in self._sensors if sensor.waveforms]
        results, columns = [result for _, result in measured], self.result.columns
        for done, (sensor, waveforms) in enumerate(recorded):
            shift = self._further[sensor].plan.shift if sensor in self._further else np.zeros(3)
            bands = [band for band in self._plan.bands if band.label and band.sources[0] in sensor.sources]
            channels = [[source % CHANNELS for source in band.sources] for band in bands]
            part = monitor.step(done, len(recorded))
            traced = measure_waveforms(waveforms, results, channels, sensor.sources[0], shift, self.notes, part)
            for tile, found in traced:
                for band, values in zip(bands, found):
                    ending = f"{base_suffix(self._settings)}_{band.label}"
                    _fill(columns, measured[tile][0], {name + ending: column for name, column in values.items()})


def _fill(columns: dict[str, np.ndarray], rows: np.ndarray | slice, values: Mapping[str, np.ndarray | float]) -> None:
    for name in values.keys() & columns.keys():
        columns[name][rows] = values[name]
        release(columns[name])
