"""The chain's last step: species from a model, from training on field data, or from a rule."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ..errors import FileError, FwSpeciesError
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.subsets import is_predictor, needs_waveforms, settings_for
from ..features.table import FeatureTable
from ..field.composition import Composition
from ..field.matching.match import MISPLACED, match_reference
from ..field.matching.outcome import Matching
from ..field.matching.settings import MatchSettings
from ..field.released_types import MappedTrees, Reference
from ..model.model import Model, apply_model
from ..monitor import SILENT, Monitor
from ..notes import Notes
from ..species.estimates import Species
from ..species.flights import point_density
from ..species.leaf_types import estimate_kinds
from ..species.settings import TrainingSettings
from ..tables.labels import clean_labels
from ..training.crown_size import CrownSize
from ..training.field_checks import accuracy_on_stems, errors_on_plots
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.groups import plan_groups
from ..training.share_errors import ShareErrors
from ..training.train import train_classifier, train_from_knowledge
from ..training.training_labels import Knowledge
from ..validation.accuracy import Accuracy
from .stages.crowns import Segmentation
from .tiling.clouds import CloudSurvey

_FOR_THE_RULE = FeatureSettings(groups=(FeatureGroup.REITBERGER2006, FeatureGroup.FURTHER, FeatureGroup.CANOPY))
_FAR = 1000.0


@dataclass(frozen=True)
class Classified:
    """The species, and what the field data have taught or shown of them."""

    species: Species
    matching: Matching | None = None
    training: Training | SoftTraining | None = None
    accuracy: Accuracy | None = None
    shares: ShareErrors | None = None


@dataclass(frozen=True)
class SpeciesStep:
    """It says beforehand which features it will need, and refuses early what cannot succeed."""

    source: Path
    reference: Reference | None
    composition: Composition | None
    model: Model | None
    updates: bool
    match_settings: MatchSettings
    training_settings: TrainingSettings
    explain: bool

    def __post_init__(self) -> None:
        field_data = [one for one in (self.reference, self.composition) if one]
        if self.updates and not (self.model and field_data):
            raise FwSpeciesError("An update needs both a model and new field data; give them, or do not update.")
        if self.training_settings.groups and not self.learns:
            raise FwSpeciesError(
                "SPECIES_GROUPS sets the classes that are learned from field data. Give those, and either leave the "
                "model out or update it."
            )
        if not field_data or self.model:
            return
        names = set(clean_labels(np.concatenate([one.species for one in field_data])).tolist()) - {""}
        if len(names) < 2:
            raise FileError(
                field_data[0].name, "names fewer than two species", "check its species field, or measure more"
            )
        plan_groups(dict.fromkeys(names, np.inf), self.training_settings, Notes(SILENT))

    @property
    def learns(self) -> bool:
        return bool(self.reference or self.composition) and (self.updates or not self.model)

    @property
    def start(self) -> float:
        """The share of a run that comes before it."""
        return 0.75 if self.learns else 0.95

    @property
    def features(self) -> FeatureSettings:
        if not self.model:
            return FeatureSettings() if self.learns else _FOR_THE_RULE
        needed = settings_for(self.model.features)
        # The further group tells the density of the points.
        groups = {*needed.groups, FeatureGroup.FURTHER} if self.model.known_flight else needed.groups
        return replace(needed, groups=() if self.learns else tuple(sorted(groups)))

    @property
    def needs_waveforms(self) -> bool:
        return self.learns or bool(self.model and needs_waveforms(self.model.features))

    def check_names(self, names: Sequence[str]) -> None:
        if self.model:
            self.model.check_features(set(names), self.source.name)

    def check_near(self, survey: CloudSurvey) -> None:
        """A header whose bounds miss its own points proves nothing."""
        boxes = [(self.reference.name, self.reference.xy, self.reference.xy)] if self.reference else []
        rings = [ring for outline in self.composition.outlines for ring in outline] if self.composition else []
        if self.composition and rings:
            ends = np.array([(ring.min(axis=0), ring.max(axis=0)) for ring in rings])
            boxes.append((self.composition.name, ends[:, 0], ends[:, 1]))
        corners = np.array([(cloud.header.mins[:2], cloud.header.maxs[:2]) for cloud in survey.clouds])
        low, high = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]) * survey.crs.to_metres[:2]

        def distance(own_low: np.ndarray, own_high: np.ndarray) -> np.ndarray:
            gap = np.maximum(np.maximum(low - own_high, own_low - high), 0)
            return np.nan_to_num(np.linalg.norm(gap, axis=1), nan=np.inf)

        for name, own_low, own_high in boxes:
            away, cloud = distance(own_low, own_high).min(), survey.largest
            if _FAR < away < np.inf and distance(*[cloud.xyz(cloud.read(0, 1000))[:, :2]] * 2).max() < 1:
                mapped = survey.area.name if survey.area else "the survey"
                raise FileError(name, f"lies {away:,.0f} m from {mapped}", MISPLACED)

    def classify(
        self, segmentation: Segmentation, table: FeatureTable, size: CrownSize, monitor: Monitor
    ) -> Classified:
        columns, rule, matching = table.columns | {"points": table.point_count}, segmentation.crown_rule, None
        if self.reference:
            trees = _mapped_trees(segmentation, table)
            settings, found = self.match_settings, size.found_held_out
            matching = match_reference(trees, self.reference, settings, monitor.part(0, 0), found_held_out=found)
        applying, xy = monitor.part(0, 0.1 if self.learns else 1), table.top[:, :2].round(3)
        earlier = apply_model(self.model, columns, applying, crown_rules=[rule]) if self.model else None
        if self.learns:
            training = self._train(matching, earlier, columns, xy, rule, monitor.part(0.1, 0.8))
            species = apply_model(training.model, columns, monitor.part(0.8, 1), is_training_survey=True)
            return Classified(species, matching, training, training.accuracy, training.shares)
        if not (self.model and earlier):
            return Classified(estimate_kinds(columns, Notes(monitor)))
        accuracy = accuracy_on_stems(matching, earlier, self.model.groups) if matching else None
        shares = None
        if self.composition:
            shares = errors_on_plots(self.composition, earlier, self.model.groups, xy, columns["height"])
        tested = replace(earlier, supported=False) if earlier.notes.doubts else earlier
        return Classified(tested, matching, None, accuracy, shares)

    def _train(
        self,
        matching: Matching | None,
        earlier: Species | None,
        columns: dict[str, np.ndarray],
        xy: np.ndarray,
        rule: str,
        monitor: Monitor,
    ) -> Training | SoftTraining:
        features, density = {name: own for name, own in columns.items() if is_predictor(name)}, point_density(columns)
        species, plots, settings = None, None, self.training_settings
        if matching:
            species = matching.for_trees(matching.reference.species)
            plots = None if matching.reference.plot is None else matching.for_trees(matching.reference.plot)
        if self.model and not settings.groups:
            settings = replace(settings, inherited_groups=self.model.groups)
        try:
            if species is None or self.composition or earlier:
                known = Knowledge(species, plots, self.composition, earlier=earlier)
                return train_from_knowledge(
                    features, known, settings, xy=xy, density=density, crown_rule=rule, monitor=monitor
                )
            return train_classifier(
                features,
                species,
                settings,
                plots=plots,
                xy=xy,
                density=density,
                crown_rule=rule,
                explain=self.explain,
                monitor=monitor,
            )
        except FileError:
            raise
        except FwSpeciesError as error:
            names = " and ".join(one.name for one in (self.reference, self.composition) if one)
            raise FwSpeciesError(f"{names}: {error}") from None


def _mapped_trees(segmentation: Segmentation, table: FeatureTable) -> MappedTrees:
    """With the features' own tops, rounded as a layer holds them, so that the single steps give the same map."""
    centres = [np.empty((0, 2))]
    for xy, starts in segmentation.outlines.in_blocks():
        centres.append(np.add.reduceat(xy, starts) / np.diff(np.r_[starts, len(xy)])[:, None])
    height, area = np.array(table.columns["height"]), segmentation.trees.crown_area
    return MappedTrees(table.top[:, :2].round(3), height, np.concatenate(centres), area)
