"""All five stages, from waveforms or an ordinary cloud to trees with species."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..calibration.settings import CalibrationSettings
from ..crowns.settings import SegmentationSettings
from ..errors import FileError, FwSpeciesError
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.subsets import is_predictor, needs_waveforms, settings_for
from ..features.table import FeatureTable
from ..formats.cloud_sets import waveform_files
from ..formats.crs import Crs
from ..formats.sources import survey_has_waveforms
from ..formats.trajectory import Trajectory
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..reference.matching import MISPLACED, match_reference
from ..reference.outcome import Matching
from ..reference.records import MappedTrees, Reference
from ..reference.settings import MatchSettings
from ..species.accuracy import Accuracy, assess_accuracy
from ..species.clustering import cluster_species
from ..species.estimates import Species
from ..species.labels import clean_labels, listed
from ..species.model import Model, apply_model
from ..species.settings import TrainingSettings
from ..species.training import Training
from ..terrain.heights import TerrainModel
from ..waveforms.settings import DecompositionSettings
from .calibrate import CalibrationSummary, calibrate_survey
from .decompose import DecompositionSummary, decompose_survey
from .engine.engine import Engine, engine_for
from .features import FeatureSummary, measure_survey
from .segment import Segmentation, segment_survey
from .sensors import Sensor
from .settings import EngineSettings
from .tiling.clouds import CloudSurvey, Draft
from .tiling.copies import check_joinable
from .tiling.delivery import Packing, deliver_at_end, packing_for, packing_within_chain
from .tiling.waveforms import WaveformSurvey
from .training import train_classifier

_CLUSTERED_BY = FeatureSettings(groups=(FeatureGroup.REITBERGER2006,))
_FAR = 1000.0


@dataclass(frozen=True)
class SpeciesMap:
    """Trees, features and species have the same rows. `decomposition` is None for an ordinary cloud.

    With a reference there is a `matching` and an `accuracy`, which is the `training`'s unless a model was given.
    """

    decomposition: DecompositionSummary | None
    calibration: CalibrationSummary
    segmentation: Segmentation
    features: FeatureSummary
    species: Species
    matching: Matching | None = None
    training: Training | None = None
    accuracy: Accuracy | None = None


def map_species(
    source: Path | str,
    cloud_output: Path | str | None = None,
    *,
    reference: Reference | None = None,
    model: Model | None = None,
    match_settings: MatchSettings = MatchSettings(),
    training_settings: TrainingSettings = TrainingSettings(),
    explain: bool = False,
    segmentation_settings: SegmentationSettings = SegmentationSettings(),
    trajectory: Trajectory | None = None,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    engine: EngineSettings | Engine = EngineSettings(),
    monitor: Monitor = LOG_ONLY,
) -> SpeciesMap:
    """Runs all stages. The segmented cloud is kept only if `cloud_output` is given.

    Species come from the `model`, which a `reference` then tests; else from training on it; else from clustering.
    """
    source, learns, output = Path(source), bool(reference and not model), Path(cloud_output) if cloud_output else None
    files = waveform_files(source)
    packing = packing_for(output, [source, *files]) if output else None
    if reference and learns and len(set(clean_labels(reference.species).tolist()) - {""}) < 2:
        raise FileError(reference.name, "names fewer than two species", "check its species field, or measure more")
    measured = settings_for(model.features) if model else FeatureSettings() if learns else _CLUSTERED_BY
    from_waveforms = survey_has_waveforms(files)
    traced = from_waveforms and (needs_waveforms(model.features) if model else learns)
    first_stages, notes = monitor.part(0, 0.75 if learns else 0.95), Notes(monitor)
    with engine_for(engine, source, output, monitor) as running:
        decomposition, echoes = None, list[Draft]()
        if from_waveforms:
            decomposition, echoes = _decompose(source, crs, running, first_stages.part(0, 0.35))
        else:
            monitor.info("The input has no waveforms, so the chain starts at calibration.")
        on_points = first_stages.part(0.35 * from_waveforms, 0.7)
        calibration, segmentation, drafts = _segment(
            source,
            echoes,
            packing,
            reference,
            segmentation_settings,
            trajectory,
            terrain_model,
            crs,
            running,
            on_points,
        )
        sensor = Sensor(source, source if traced else None, crs)
        features = measure_survey(
            [sensor], drafts, measured, None, None, lambda _: None, running, notes, first_stages.part(0.7, 1)
        )
        running.conclude(segmentation.notes)
        columns, matching, training = features.table.columns, None, None
        if reference:
            matching = match_reference(
                _mapped_trees(segmentation, features.table), reference, match_settings, monitor.part(0, 0)
            )
        if model:
            model.check_features(columns, source.name)
        elif matching:
            training = _train(matching, columns, training_settings, explain, monitor.part(0.75, 0.95))
            model = training.model
        if model:
            species = apply_model(model, columns, monitor.part(0.95, 1), is_training_survey=learns)
        else:
            species = cluster_species(columns | {"points": features.table.point_count}, Notes(monitor))
        # The species are no better than the trees and intensities that they rest on.
        if calibration.notes.doubts or segmentation.notes.doubts:
            species = replace(species, supported=False)
        accuracy = training.accuracy if training else _test(matching, species) if matching else None
        monitor.advance(1)
        if output:
            deliver_at_end(running, drafts, output, segmentation.crs)
        if running is not engine:
            segmentation = segmentation.in_memory()
    return SpeciesMap(decomposition, calibration, segmentation, features, species, matching, training, accuracy)


def _decompose(
    source: Path, crs: Crs | None, engine: Engine, monitor: Monitor
) -> tuple[DecompositionSummary, list[Draft]]:
    survey = WaveformSurvey(source, crs, engine, notes := Notes(monitor))
    summary, drafts = decompose_survey(
        survey, packing_within_chain(survey.inputs), DecompositionSettings(), notes, monitor
    )
    if not sum(summary.echoes):
        raise FileError(source, "has no echo in any of its waveforms", "check that its samples were exported whole")
    return summary, drafts


def _segment(
    source: Path,
    echoes: Sequence[Draft],
    packing: Packing | None,
    reference: Reference | None,
    settings: SegmentationSettings,
    trajectory: Trajectory | None,
    model: TerrainModel | None,
    crs: Crs | None,
    engine: Engine,
    monitor: Monitor,
) -> tuple[CalibrationSummary, Segmentation, list[Draft]]:
    survey = CloudSurvey(source, crs, engine, notes := Notes(monitor), echoes)
    within = packing_within_chain(survey.files)
    check_joinable(survey, packing or within)
    if reference:
        _check_near(reference, survey)
    calibration, drafts = calibrate_survey(
        survey, within, CalibrationSettings(), trajectory, (), notes, monitor.part(0, 0.25)
    )
    survey = CloudSurvey(source, crs, engine, notes := Notes(monitor), drafts)
    segmented = segment_survey(survey, packing or within, settings, model, notes, monitor.part(0.25, 1))
    return calibration, *segmented


def _check_near(reference: Reference, survey: CloudSurvey) -> None:
    """Before the long work. A header whose bounds miss its own points proves nothing."""
    corners = np.array([(cloud.header.mins[:2], cloud.header.maxs[:2]) for cloud in survey.clouds])
    low, high = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]) * survey.crs.to_metres[:2]

    def distance(xy: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.linalg.norm(xy - np.clip(xy, low, high), axis=1), nan=np.inf)

    away, cloud = distance(reference.xy).min(), survey.largest
    if _FAR < away < np.inf and distance(cloud.xyz(next(cloud.chunks(1000)))[:, :2]).max() < 1:
        raise FileError(reference.name, f"lies {away:,.0f} m from the survey", MISPLACED)


def _mapped_trees(segmentation: Segmentation, table: FeatureTable) -> MappedTrees:
    """With the features' own tops, rounded as a layer holds them, so that the single steps give the same map."""
    centres = [np.empty((0, 2))]
    for xy, starts in segmentation.outlines.in_blocks():
        centres.append(np.add.reduceat(xy, starts) / np.diff(np.r_[starts, len(xy)])[:, None])
    height, area = np.array(table.columns["height"]), segmentation.trees.crown_area
    return MappedTrees(table.top[:, :2].round(3), height, np.concatenate(centres), area)


def _train(
    matching: Matching, columns: dict[str, np.ndarray], settings: TrainingSettings, explain: bool, monitor: Monitor
) -> Training:
    reference = matching.reference
    try:
        return train_classifier(
            {name: values for name, values in columns.items() if is_predictor(name)},
            matching.for_trees(reference.species),
            settings,
            plots=None if reference.plot is None else matching.for_trees(reference.plot),
            xy=matching.trees.top,
            explain=explain,
            monitor=monitor,
        )
    except FwSpeciesError as error:
        raise FwSpeciesError(f"{reference.name}: {error}") from None


def _test(matching: Matching, species: Species) -> Accuracy:
    reference, mapped = matching.reference, species.names
    if species.held_out is not None:
        mapped = np.where(species.held_out == "", mapped, species.held_out)
    true = matching.for_trees(clean_labels(reference.species, known=species.classes))
    rows = (true != "") & (mapped != "")
    plots = None if reference.plot is None else matching.for_trees(reference.plot)[rows]
    accuracy = assess_accuracy(true[rows], mapped[rows], plots)
    species.notes.say(f"Against the reference: {accuracy.summary}")
    if unknown := sorted(set(true[rows].tolist()) - set(species.classes)):
        species.notes.warn(
            f"The model does not know {listed(unknown)} of the reference, so those trees count as wrong. "
            f"It knows {listed(species.classes)}."
        )
    return accuracy
