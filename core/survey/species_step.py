"""The chain's last step: species from a model, from training on a field reference, or from clustering."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..errors import FileError, FwSpeciesError
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.subsets import is_predictor, needs_waveforms, settings_for
from ..features.table import FeatureTable
from ..monitor import Monitor
from ..notes import Notes
from ..reference.crown_size import CrownSize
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
from .stages.crowns import Segmentation
from .tiling.clouds import CloudSurvey
from .training import train_classifier

_CLUSTERED_BY = FeatureSettings(groups=(FeatureGroup.REITBERGER2006,))
_FAR = 1000.0


@dataclass(frozen=True)
class SpeciesStep:
    """It says beforehand which features it will need, and refuses early what cannot succeed."""

    source: Path
    reference: Reference | None
    model: Model | None
    match_settings: MatchSettings
    training_settings: TrainingSettings
    explain: bool

    def __post_init__(self) -> None:
        if self.reference and self.learns and len(set(clean_labels(self.reference.species).tolist()) - {""}) < 2:
            remedy = "check its species field, or measure more"
            raise FileError(self.reference.name, "names fewer than two species", remedy)

    @property
    def learns(self) -> bool:
        return bool(self.reference and not self.model)

    @property
    def start(self) -> float:
        """The share of a run that comes before it."""
        return 0.75 if self.learns else 0.95

    @property
    def features(self) -> FeatureSettings:
        return settings_for(self.model.features) if self.model else FeatureSettings() if self.learns else _CLUSTERED_BY

    @property
    def needs_waveforms(self) -> bool:
        return needs_waveforms(self.model.features) if self.model else self.learns

    def check_names(self, names: Sequence[str]) -> None:
        if self.model:
            self.model.check_features(set(names), self.source.name)

    def check_near(self, survey: CloudSurvey) -> None:
        """A header whose bounds miss its own points proves nothing."""
        if not self.reference:
            return
        corners = np.array([(cloud.header.mins[:2], cloud.header.maxs[:2]) for cloud in survey.clouds])
        low, high = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]) * survey.crs.to_metres[:2]

        def distance(xy: np.ndarray) -> np.ndarray:
            return np.nan_to_num(np.linalg.norm(xy - np.clip(xy, low, high), axis=1), nan=np.inf)

        away, cloud = distance(self.reference.xy).min(), survey.largest
        if _FAR < away < np.inf and distance(cloud.xyz(cloud.read(0, 1000))[:, :2]).max() < 1:
            mapped = survey.area.name if survey.area else "the survey"
            raise FileError(self.reference.name, f"lies {away:,.0f} m from {mapped}", MISPLACED)

    def classify(
        self, segmentation: Segmentation, table: FeatureTable, size: CrownSize, monitor: Monitor
    ) -> tuple[Species, Matching | None, Training | None, Accuracy | None]:
        columns, model, matching, training = table.columns, self.model, None, None
        rule = segmentation.crown_rule
        if self.reference:
            trees = _mapped_trees(segmentation, table)
            settings, found = self.match_settings, size.found_held_out
            matching = match_reference(trees, self.reference, settings, monitor.part(0, 0), found_held_out=found)
        if matching and not model:
            training = self._train(matching, columns, rule, monitor.part(0, 0.8))
            model = training.model
        if model:
            applying = monitor.part(0.8, 1)
            species = apply_model(model, columns, applying, is_training_survey=self.learns, crown_rules=[rule])
        else:
            species = cluster_species(columns | {"points": table.point_count}, Notes(monitor))
        accuracy = training.accuracy if training else _test(matching, species) if matching else None
        monitor.advance(1)
        return species, matching, training, accuracy

    def _train(self, matching: Matching, columns: dict[str, np.ndarray], rule: str, monitor: Monitor) -> Training:
        reference = matching.reference
        try:
            return train_classifier(
                {name: values for name, values in columns.items() if is_predictor(name)},
                matching.for_trees(reference.species),
                self.training_settings,
                plots=None if reference.plot is None else matching.for_trees(reference.plot),
                xy=matching.trees.top,
                crown_rule=rule,
                explain=self.explain,
                monitor=monitor,
            )
        except FwSpeciesError as error:
            raise FwSpeciesError(f"{reference.name}: {error}") from None


def _mapped_trees(segmentation: Segmentation, table: FeatureTable) -> MappedTrees:
    """With the features' own tops, rounded as a layer holds them, so that the single steps give the same map."""
    centres = [np.empty((0, 2))]
    for xy, starts in segmentation.outlines.in_blocks():
        centres.append(np.add.reduceat(xy, starts) / np.diff(np.r_[starts, len(xy)])[:, None])
    height, area = np.array(table.columns["height"]), segmentation.trees.crown_area
    return MappedTrees(table.top[:, :2].round(3), height, np.concatenate(centres), area)


def _test(matching: Matching, species: Species) -> Accuracy:
    reference, mapped = matching.reference, species.names
    if species.held_out is not None:
        mapped = np.where(species.held_out == "", mapped, species.held_out)
    true = matching.for_trees(clean_labels(reference.species, known=species.classes))
    rows = (true != "") & (mapped != "")
    plots = None if reference.plot is None else matching.for_trees(reference.plot)[rows]
    accuracy = assess_accuracy(true[rows], mapped[rows], plots)
    species.notes.say(f"Against the reference: {accuracy.summary}")
    unknown = sorted(set(true[rows].tolist()) - set(species.classes))
    if unknown:
        species.notes.warn(
            f"The model does not know {listed(unknown)} of the reference, so those trees count as wrong. "
            f"It knows {listed(species.classes)}."
        )
    return accuracy
