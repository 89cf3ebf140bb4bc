"""The whole chain: decompose waveforms, calibrate intensity, segment crowns, compute features, classify species."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..crowns.settings import SegmentationSettings
from ..crs import Crs
from ..features.spectra import Images
from ..field.composition import Composition
from ..field.matching.outcome import Matching
from ..field.matching.settings import MatchSettings
from ..field.released_types import Reference
from ..formats.cloud_sets import waveform_files
from ..formats.trajectory import Trajectory
from ..inventory.covariates import Crowns
from ..inventory.sizes import Sizes, estimate_sizes
from ..inventory.volume import VolumeFunction, by_form_factor
from ..model.model import Model
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes, note_crs
from ..species.estimates import Species
from ..species.settings import TrainingSettings
from ..terrain.heights import TerrainModel
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.share_errors import ShareErrors
from ..validation.accuracy import Accuracy
from .area import Area
from .crown_choice import CrownChoice
from .decompose import DecompositionSummary
from .echoes import echoes_of
from .engine.engine import Engine, engine_for
from .features import FeatureSummary
from .sensors import Sensor
from .settings import EngineSettings
from .species_step import SpeciesStep
from .stages.calibration import CalibrationStage, CalibrationSummary
from .stages.crowns import CrownStage, Segmentation
from .stages.features import FeatureStage
from .stages.run import run_stages
from .tiling.delivery import cloud_output as check_cloud_output


@dataclass(frozen=True)
class SpeciesMap:
    """Trees, features and species have the same rows. `decomposition` is None for an ordinary cloud.

    With a reference there is a `matching` and an `accuracy`, which is the `training`'s unless a model was given.
    With a composition there are `shares`. A trained model has the `sizes` that the field diameters taught.
    """

    decomposition: DecompositionSummary | None
    calibration: CalibrationSummary
    segmentation: Segmentation
    features: FeatureSummary
    species: Species
    matching: Matching | None = None
    training: Training | SoftTraining | None = None
    accuracy: Accuracy | None = None
    shares: ShareErrors | None = None
    sizes: Sizes | None = None


def map_species(
    source: Path | str,
    cloud_output: Path | str | None = None,
    *,
    reference: Reference | None = None,
    composition: Composition | None = None,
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
    segmentation_settings: SegmentationSettings = SegmentationSettings(),
    check_crown_size: bool = True,
    volume: VolumeFunction = by_form_factor(),
    are_plots_complete: bool | None = None,
    trajectory: Trajectory | None = None,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> SpeciesMap:
    """Maps single trees with their species and sizes. Without field data or a model, a rule estimates those.

    Args:
        source: Waveforms or an ordinary cloud: a LAS, LAZ or PulseWaves file, a folder of them, or a .vpc.
        cloud_output: A .las, .laz or .vpc for the calibrated and segmented cloud, if that is wanted.
        reference: Field stems or crowns, in metres. They train a model, or test the one that is given.
        composition: Plot tallies or stands with their species, in metres. They too train or test.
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
        segmentation_settings: How crowns are found, and which points may be trees. What is left at its default
            follows the model, if there is one.
        check_crown_size: Whether a reference that trains a model may correct a crown scale of 1.
        volume: A stem's m³ from its diameter, height and species.
        are_plots_complete: Whether every stem of the field plots was measured; by default that is recognised.
        trajectory: The first scanner's path, in the cloud's CRS and units.
        terrain_model: The ground, in metres. Without it, class 2 or the ground filter gives that.
        crs: Replaces the one that the files state.
        engine: Where the jobs run.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> result = map_species("waves.las")
        >>> tallest = result.species.names[result.segmentation.trees.height.argmax()]
    """
    monitor = monitor.without_repeats()
    source, output = Path(source), Path(cloud_output) if cloud_output else None
    if output:
        check_cloud_output(output, [source, *waveform_files(source)])
    last_step = SpeciesStep(
        source, reference, composition, model, update_model, match_settings, training_settings, explain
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

        # Classify species. They are no better than the trees and intensities that they rest on.
        table = features.result
        found = last_step.classify(segmentation, table, choice.size, classifying.part(0, 0.9))
        is_doubted = segmentation.notes.doubts or any(one.notes.doubts for one in echoes)
        species = replace(found.species, supported=False) if is_doubted else found.species

        # Estimate sizes. A model's own hold, since a few new stems would teach less; without any, field data teach.
        sizes_of_model = model.sizes if model else None
        sizes = estimate_sizes(
            Crowns(
                table.top[:, :2].round(3),
                segmentation.trees.height.astype(float).round(3),
                segmentation.trees.crown_area.round(2),
            ),
            species.names,
            model=sizes_of_model,
            matching=found.matching,
            composition=composition,
            is_complete=are_plots_complete,
            volume=volume,
            monitor=classifying.part(0.9, 1),
        )
    if sizes.notes.doubts:
        species = replace(species, supported=False)
    training = found.training and replace(found.training, model=replace(found.training.model, sizes=sizes.model))
    no_polygon = np.full(len(species.names), -1)
    measured = FeatureSummary(table, survey.crs, features.notes, no_polygon, False, segmentation.crown_rule)
    steps = echoes[0].decomposition, calibration.result, segmentation, measured
    return SpeciesMap(*steps, species, found.matching, training, found.accuracy, found.shares, sizes)
