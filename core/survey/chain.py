"""All five stages, from waveforms or an ordinary cloud to trees with species."""

from __future__ import annotations

import shutil
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import group_mean, run_starts
from ..errors import FileError, FwSpeciesError
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.subsets import is_predictor, needs_waveforms, settings_for
from ..features.table import FeatureTable
from ..formats.cloud import Cloud
from ..formats.cloud_writer import check_cloud_output
from ..formats.crs import Crs
from ..formats.files import staged
from ..formats.sources import has_waveforms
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
from .calibrate import CalibrationSummary, calibrate_intensity
from .decompose import DecompositionSummary, decompose_waveforms
from .features import FeatureSummary, compute_features
from .segment import Segmentation, segment_crowns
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
    trajectory: Trajectory | None = None,
    terrain_model: TerrainModel | None = None,
    crs: Crs | None = None,
    monitor: Monitor = LOG_ONLY,
) -> SpeciesMap:
    """Runs each stage with its default settings. The segmented cloud is kept only if `cloud_output` is given.

    Species come from the `model`, which a `reference` then tests; else from training on it; else from clustering.
    """
    source, learns = Path(source), bool(reference and not model)
    if cloud_output:
        check_cloud_output(Path(cloud_output), [source])
    if reference and learns and len(set(clean_labels(reference.species).tolist()) - {""}) < 2:
        raise FileError(reference.name, "names fewer than two species", "check its species field, or measure more")
    measured = settings_for(model.features) if model else FeatureSettings() if learns else _CLUSTERED_BY
    traced = has_waveforms(source) and (needs_waveforms(model.features) if model else learns)
    first_stages = monitor.part(0, 0.75 if learns else 0.95)
    with tempfile.TemporaryDirectory(prefix="fw_species_") as folder:
        cloud = Path(folder, source.stem + Path(cloud_output or "cloud.las").suffix)
        stages = _segment(source, cloud, reference, trajectory, terrain_model, crs, first_stages.part(0, 0.7))
        features = compute_features(
            cloud, measured, waveforms=source if traced else None, crs=crs, monitor=first_stages.part(0.7, 1)
        )
        columns, matching, training = features.table.columns, None, None
        if reference:
            matching = match_reference(
                _mapped_trees(stages[2], features.table), reference, match_settings, monitor.part(0, 0)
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
        accuracy = training.accuracy if training else _test(matching, species) if matching else None
        monitor.advance(1)
        if cloud_output:
            with staged(Path(cloud_output)) as draft:
                shutil.move(cloud, draft)
    return SpeciesMap(*stages, features, species, matching, training, accuracy)


def _segment(
    source: Path,
    output: Path,
    reference: Reference | None,
    trajectory: Trajectory | None,
    terrain_model: TerrainModel | None,
    crs: Crs | None,
    monitor: Monitor,
) -> tuple[DecompositionSummary | None, CalibrationSummary, Segmentation]:
    # Each stage's file has the input's name, since messages quote it.
    echoes, calibrated = (output.parent / stage / f"{source.stem}.las" for stage in ("echoes", "calibrated"))
    decomposition, cloud = None, source
    if has_waveforms(source):
        decomposition, cloud = decompose_waveforms(source, echoes, crs=crs, monitor=monitor.part(0, 0.5)), echoes
        if not sum(decomposition.echoes):
            raise FileError(source, "has no echo in any of its waveforms", "check that its samples were exported whole")
    else:
        monitor.info("The input has no waveforms, so the chain starts at calibration.")
    if reference:
        _check_near(reference, Cloud(cloud, crs))
    rest = monitor.part(0.5 if decomposition else 0, 1)
    try:
        calibration = calibrate_intensity(cloud, calibrated, trajectory=trajectory, crs=crs, monitor=rest.part(0, 0.25))
        crowns = segment_crowns(calibrated, output, terrain_model=terrain_model, crs=crs, monitor=rest.part(0.25, 1))
    except FileError as error:
        if error.path == calibrated and calibrated.exists():
            raise FileError(source, error.problem, error.remedy) from None
        raise
    return decomposition, calibration, crowns


def _check_near(reference: Reference, cloud: Cloud) -> None:
    """Before the long work. A header whose bounds miss its own points proves nothing."""
    cloud.require_planar()
    low, high = (corner[:2] * cloud.crs.to_metres[:2] for corner in (cloud.header.mins, cloud.header.maxs))

    def distance(xy: np.ndarray) -> np.ndarray:
        return np.nan_to_num(np.linalg.norm(xy - np.clip(xy, low, high), axis=1), nan=np.inf)

    away = distance(reference.xy).min()
    if _FAR < away < np.inf and distance(cloud.xyz(next(cloud.chunks(1000)))[:, :2]).max() < 1:
        raise FileError(reference.name, f"lies {away:,.0f} m from the survey", MISPLACED)


def _mapped_trees(segmentation: Segmentation, table: FeatureTable) -> MappedTrees:
    """With the features' own tops, rounded as a layer holds them, so that the single steps give the same map."""
    trees, outlines = segmentation.trees, segmentation.outlines
    corner = np.cumsum(run_starts(outlines.tree)) - 1
    centre = np.column_stack([group_mean(corner, axis, len(trees.top)) for axis in outlines.xy.T])
    return MappedTrees(table.top[:, :2].round(3), table.columns["height"], centre, trees.crown_area)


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
