"""The whole chain: decompose waveforms, calibrate intensity, segment crowns, compute features, classify species."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..crowns.settings import SegmentationSettings
from ..crs import Crs, CrsSource, given_crs
from ..errors import FileError, FwSpeciesError
from ..features.spectra import Images
from ..field.canopy_checks import check_against_canopy
from ..field.either_kind import GivenTable, read_either_kind
from ..field.field_data import AnyFieldData, FieldData
from ..field.matching.settings import MatchSettings
from ..field.reader import read_field_data
from ..field.settings import FieldSettings
from ..formats.cloud_sets import waveform_files
from ..formats.global_pulses import crs_of_waveforms
from ..formats.sources import flight_year, stated_crs
from ..formats.trajectory import Trajectory
from ..inventory.sizes import estimate_sizes
from ..inventory.volume import VolumeFunction
from ..model.model import Model
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from ..projection import Projection
from ..species.settings import TrainingSettings
from ..tables.python_tables import TableSource, as_table
from ..terrain.heights import TerrainModel
from .area import Area
from .crown_choice import CrownChoice
from .echoes import echoes_of
from .engine.engine import Engine, engine_for
from .features import FeatureSummary
from .sensors import Sensor
from .settings import EngineSettings
from .species_map import SpeciesMap, measured_trees
from .species_step import SpeciesStep
from .stages.calibration import CalibrationStage
from .stages.crowns import CrownStage
from .stages.features import FeatureStage
from .stages.run import run_stages
from .tiling.delivery import cloud_output as check_cloud_output


def map_species(
    source: Path | str,
    cloud_output: Path | str | None = None,
    *,
    reference: AnyFieldData | TableSource | None = None,
    composition: AnyFieldData | TableSource | None = None,
    plots: TableSource | None = None,
    model: Model | None = None,
    update_model: bool = False,
    area: Area | None = None,
    images: Sequence[Images] = (),
    further_sensors: Sequence[Sensor] = (),
    wavelengths: Sequence[int] = (),
    estimate_shift: bool = False,
    match_settings: MatchSettings = MatchSettings(),
    training_settings: TrainingSettings = TrainingSettings(),
    explain: bool = False,
    keep_shares: bool = False,
    segmentation_settings: SegmentationSettings = SegmentationSettings(),
    check_crown_size: bool = True,
    volume: VolumeFunction | None = None,
    biomass: VolumeFunction | None = None,
    are_plots_complete: bool | None = None,
    trajectory: Trajectory | None = None,
    terrain_model: TerrainModel | None = None,
    crs: CrsSource | None = None,
    target_crs: CrsSource | None = None,
    projection: Projection | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> SpeciesMap:
    """Maps single trees with their species and sizes. Without field data or a model, a rule estimates those.

    Args:
        source: Waveforms or an ordinary cloud: a LAS, LAZ or PulseWaves file, a folder of them, or a .vpc.
        cloud_output: A .las, .laz or .vpc for the calibrated and segmented cloud, if that is wanted.
        reference: Field stems or crowns, which train a model or test the one that is given: a path, a dict of
            columns, a DataFrame, or what `read_field_data` made of one.
        composition: Plot tallies or stands with their species, in any of those forms. They too train or test.
        plots: A table of the plots, which is joined by their names to field data that are given as a table.
        model: From an earlier training on a survey like this one.
        update_model: Whether the field data update the model instead of testing it.
        area: Polygons in metres. Only the trees whose tops lie in them are mapped.
        images: Orthophotos or hyperspectral rasters, whose spectra a model learns from or needs.
        further_sensors: Other wavelengths, each with one input, which may be waveforms or a cloud.
        wavelengths: In nanometres, one for each sensor or scanner channel; by default what the files state.
        estimate_shift: Whether further sensors are moved onto the first.
        match_settings: How stems find their trees.
        training_settings: The classifier and its validation.
        explain: Whether training also studies the features' worth, for a report.
        keep_shares: Whether each species gets as many trees as its probabilities add up to, rather than each tree
            its most likely species.
        segmentation_settings: How crowns are found, and which points may be trees. What is left at its default
            follows the model, if there is one.
        check_crown_size: Whether a reference that trains a model may correct a crown scale of 1.
        volume: A stem's m³ from its diameter, height and species; by default as in `estimate_sizes`.
        biomass: The same for a tree's dry mass above ground, in kg.
        are_plots_complete: Whether every stem of the field plots was measured; by default that is recognised.
        trajectory: The first scanner's path, in the cloud's CRS and units.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        crs: Replaces the one that the files state: an EPSG code, WKT, or an object with `to_wkt()`.
        target_crs: For pulses in degrees or earth-centred coordinates; by default their UTM zone.
        projection: Is needed only if that is no UTM zone of WGS 84.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> result = map_species("waves.las")
        >>> tallest = result.trees.species[result.trees.height.argmax()]
    """
    monitor = monitor.without_repeats()
    source, output = Path(source), Path(cloud_output) if cloud_output else None
    if output:
        check_cloud_output(output, [source, *waveform_files(source)])
    crs = crs_of_waveforms(waveform_files(source), given_crs(crs), given_crs(target_crs), projection)
    stem_map, tally = _field_data(reference, composition, plots, source, crs, monitor)
    if are_plots_complete is not None:
        stem_map, tally = (one and replace(one, is_complete=are_plots_complete) for one in (stem_map, tally))
    last_step = SpeciesStep(
        source, stem_map, tally, model, update_model, match_settings, training_settings, explain, keep_shares
    )
    measuring, classifying = monitor.part(0, last_step.start), monitor.part(last_step.start, 1)
    with engine_for(engine, source, output, monitor) as running:
        # Decompose waveforms.
        given = [Sensor(source, crs=crs), *further_sensors]
        echoes, measuring = echoes_of(given, area, running, measuring)
        survey = echoes[0].survey
        last_step.check_near(survey)

        # Calibrate intensity, segment crowns and compute features, in one pass through each tile.
        calibration = CalibrationStage(survey, echoes[0].notes, trajectory=trajectory)
        choice = CrownChoice(segmentation_settings, last_step, check_crown_size, Notes(monitor))
        crowns = CrownStage(survey, choice.settings, terrain_model, choice.notes, choice.scale_chooser)
        note_crs(crowns.notes, survey.crs)
        sensors = [one.sensor(number, last_step.needs_waveforms) for number, one in enumerate(echoes)]
        settings = replace(last_step.features, wavelengths=tuple(wavelengths), estimate_shift=estimate_shift)
        features = FeatureStage(sensors, crowns, settings, Notes(monitor), last_step.check_names, images)
        run_stages(survey, [calibration, crowns.heights, crowns, features], output, measuring)
        running.conclude(crowns.notes)
        segmentation = crowns.result if running is engine else crowns.result.in_memory()

        no_polygon = np.full(len(segmentation.layer), -1)
        measured = FeatureSummary(
            features.result, survey.crs, features.notes, no_polygon, False, segmentation.crown_rule
        )
        for one in echoes:
            measured.notes.inherit(one.findings)
        trees = measured_trees(segmentation, measured)

        # Classify species.
        tally = tally and check_against_canopy(tally, trees)
        last_step = replace(last_step, composition=tally)
        found = last_step.classify(trees, choice.size, classifying.part(0, 0.9))
        trees = found.added_to(trees)
        species_model = found.training.model if found.training else model

        # Estimate sizes. Field data teach them only if no model has, since a few new stems would teach less.
        sizes = estimate_sizes(
            trees,
            model=model.sizes if model else None,
            matching=found.matching,
            composition=tally,
            volume=volume,
            biomass=biomass,
            groups=species_model.groups if species_model else (),
            monitor=classifying.part(0.9, 1),
        )
        trees = sizes.added_to(trees)
    # Scripts of earlier releases ask the species whether the whole map is supported.
    found.species.notes.inherit(trees.findings)
    training = found.training and replace(found.training, model=replace(found.training.model, sizes=sizes.model))
    return SpeciesMap(
        decomposition=echoes[0].decomposition,
        calibration=calibration.result,
        segmentation=segmentation,
        features=measured,
        species=found.species,
        matching=found.matching,
        training=training,
        accuracy=found.accuracy,
        shares=found.shares,
        sizes=sizes,
        model=training.model if training else model,
        trees=trees,
        field_data=tuple(filter(None, (found.matching.field_data if found.matching else None, tally))),
    )


def _field_data(
    reference: AnyFieldData | TableSource | None,
    composition: AnyFieldData | TableSource | None,
    plots: TableSource | None,
    source: Path,
    crs: Crs | None,
    monitor: Monitor,
) -> tuple[FieldData | None, FieldData | None]:
    """The stem map and the table of plots. Tables are read before the long work, in the CRS of the survey."""
    ready = [_already_read(one) for one in (reference, composition)]
    tables = [None if one is None or read else one for one, read in zip((reference, composition), ready)]
    if all(table is None for table in tables):
        return ready[0], ready[1]
    crs = crs or _stated_crs(source)
    settings = FieldSettings(flight_year=flight_year(waveform_files(source)))

    def given(source: Any) -> GivenTable | None:
        if source is None:
            return None
        table = as_table(source, monitor, None)
        return GivenTable(
            table,
            lambda layout: read_field_data(table, crs, replace(settings, layout=layout), plots=plots, monitor=monitor),
        )

    stem_map, tally = read_either_kind(given(tables[0]), given(tables[1]), crs, settings)
    if (stem_map and ready[0]) or (tally and ready[1]):
        raise FwSpeciesError("The reference and the composition are of one kind; merge the two into one table.")
    return stem_map or ready[0], tally or ready[1]


def _already_read(given: Any) -> FieldData | None:
    return given.as_field_data() if hasattr(given, "as_field_data") else None


def _stated_crs(source: Path) -> Crs:
    for path in waveform_files(source):
        # The engine reports a damaged file.
        with suppress(FileError):
            crs = stated_crs(path)
            if crs.is_known:
                return crs
    return Crs()
