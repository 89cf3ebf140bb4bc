"""The chain's last step: species from a model, from training on field data, or from a rule."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from ..crowns.tree_table import TreeTable
from ..errors import FileError, FwSpeciesError
from ..features.settings import FeatureGroup, FeatureSettings
from ..features.subsets import is_predictor, needs_waveforms, settings_for
from ..field.field_data import FieldData
from ..field.matching.match import MISPLACED, match_reference
from ..field.matching.outcome import Matching
from ..field.matching.settings import MatchSettings
from ..field.species_names import CONIFER, leaf_type_of
from ..model.applying import apply_model
from ..model.model import Model
from ..monitor import SILENT, Monitor
from ..notes import Notes
from ..species.estimates import Species
from ..species.leaf_types import estimate_kinds
from ..species.settings import TrainingSettings
from ..tables.labels import clean_labels
from ..training.crown_size import CrownSize
from ..training.field_checks import accuracy_on_stems, accuracy_with_shares_kept, errors_on_plots
from ..training.from_shares import SoftTraining
from ..training.from_stems import Training
from ..training.groups import plan_groups
from ..training.share_errors import ShareErrors
from ..training.train import train_model
from ..training.training_labels import Knowledge
from ..validation.accuracy import MOST_CLASSES, Accuracy
from .tiling.clouds import CloudSurvey

_FOR_THE_RULE = FeatureSettings(groups=(FeatureGroup.REITBERGER2006, FeatureGroup.FURTHER, FeatureGroup.CANOPY))
_FAR, _FEW_CONIFERS = 1000.0, 0.1


@dataclass(frozen=True)
class Classified:
    """The species, and what the field data have taught or shown of them."""

    species: Species
    matching: Matching | None = None
    training: Training | SoftTraining | None = None
    accuracy: Accuracy | None = None
    shares: ShareErrors | None = None

    def added_to(self, trees: TreeTable) -> TreeTable:
        trees = self.species.added_to(trees)
        if not (self.training and trees.mixture):
            return trees
        held_out = trees.mixture.probabilities.copy()
        held_out[self.training.examples.rows] = self.training.held_out
        return replace(trees, mixture=replace(trees.mixture, held_out=held_out))


@dataclass(frozen=True)
class SpeciesStep:
    """It says beforehand which features it will need, and refuses early what cannot succeed."""

    source: Path
    reference: FieldData | None
    composition: FieldData | None
    model: Model | None
    updates: bool
    match_settings: MatchSettings
    training_settings: TrainingSettings
    explain: bool
    keep_shares: bool = False

    def __post_init__(self) -> None:
        field_data = self.field_data
        if self.updates and not (self.model and field_data):
            raise FwSpeciesError("An update needs both a model and new field data; give them, or do not update.")
        if self.training_settings.groups and not self.learns:
            raise FwSpeciesError(
                "SPECIES_GROUPS sets the classes that are learned from field data. Give those, and either leave the "
                "model out or update it."
            )
        if not self.learns or self.model:
            return
        names = set(_species_in(field_data))
        if len(names) < 2:
            raise FileError(
                field_data[0].name, "names fewer than two species", "check its species field, or measure more"
            )
        plan_groups(dict.fromkeys(names, np.inf), self.training_settings, Notes(SILENT))

    @property
    def field_data(self) -> list[FieldData]:
        return [one for one in (self.reference, self.composition) if one]

    @property
    def learns(self) -> bool:
        return bool(self.field_data) and (self.updates or not self.model) and not self.is_stock_only

    @cached_property
    def is_stock_only(self) -> bool:
        return not self.model and is_stock_only(self.field_data, self.training_settings)

    @property
    def start(self) -> float:
        """The share of a run that comes before it."""
        return 0.75 if self.learns else 0.95

    @property
    def features(self) -> FeatureSettings:
        if self.is_stock_only:
            return FeatureSettings(groups=(FeatureGroup.FURTHER,))
        if not self.model:
            return FeatureSettings() if self.learns else _FOR_THE_RULE
        needed = settings_for(self.model.features)
        # The further group tells the density of the points.
        groups = {*needed.groups, FeatureGroup.FURTHER} if self.model.known_flight else needed.groups
        all_groups = FeatureSettings.groups
        return replace(needed, groups=all_groups if self.learns else tuple(sorted(groups)))

    @property
    def needs_waveforms(self) -> bool:
        return self.learns or bool(self.model and needs_waveforms(self.model.features))

    def check_names(self, names: Sequence[str]) -> None:
        if self.model:
            self.model.check_features(set(names), self.source.name)

    def check_near(self, survey: CloudSurvey) -> None:
        """Refuses field data that lie far from the survey, before the long work."""
        corners = np.array([(cloud.header.mins[:2], cloud.header.maxs[:2]) for cloud in survey.clouds])
        bounds = np.array([corners[:, 0].min(axis=0), corners[:, 1].max(axis=0)]) * survey.crs.horizontal_unit
        for field_data in self.field_data:
            field_data.check_crs(survey.crs)
            away = _distances(_boxes_of(field_data), bounds).min(initial=np.inf)
            if not _FAR < away < np.inf:
                continue
            points = survey.largest.xyz(survey.largest.read(0, 1000))[:, :2]
            # A header whose bounds miss its own points proves nothing.
            if _distances(np.stack([points, points], axis=1), bounds).max() < 1:
                mapped = survey.area.name if survey.area else "the survey"
                raise FileError(field_data.name, f"lies {away:,.0f} m from {mapped}", MISPLACED)

    def classify(self, trees: TreeTable, size: CrownSize, monitor: Monitor) -> Classified:
        matching = None
        if self.reference:
            matching = match_reference(
                trees, self.reference, self.match_settings, monitor.part(0, 0), found_held_out=size.found_held_out
            )
        if self.learns:
            training = self._train(trees, matching, monitor.part(0, 0.8))
            species = self._apply(training.model, trees, monitor.part(0.8, 1))
            accuracy = accuracy_with_shares_kept(training, species.notes) if self.keep_shares else training.accuracy
            return Classified(species, matching, training, accuracy, training.shares)
        if self.is_stock_only:
            return Classified(_one_class(self.field_data, trees.count, Notes(monitor)), matching)
        if not self.model:
            return Classified(estimate_kinds(trees.features, Notes(monitor)))
        species = self._apply(self.model, trees, monitor)
        accuracy = accuracy_on_stems(matching, species, self.model.groups) if matching else None
        shares = errors_on_plots(self.composition, trees, species, self.model.groups) if self.composition else None
        for source in filter(None, (matching, self.composition)):
            species.notes.inherit(source.findings)
        return Classified(species, matching, None, accuracy, shares)

    def _apply(self, model: Model, trees: TreeTable, monitor: Monitor) -> Species:
        return apply_model(
            model,
            trees.features,
            monitor,
            is_training_survey=self.learns,
            crown_rules=() if self.learns else trees.crown_rules,
            xy=trees.top,
            keep_shares=self.keep_shares,
        )

    def _train(self, trees: TreeTable, matching: Matching | None, monitor: Monitor) -> Training | SoftTraining:
        known = Knowledge(composition=self.composition)
        settings = self.training_settings
        if matching:
            known = replace(known, species=matching.for_trees(matching.stems.species), plots=matching.cluster_of_trees)
        if self.model:
            known = replace(known, earlier=_before_update(self.model, trees, monitor.part(0, 0.1)))
            settings = settings if settings.groups else replace(settings, inherited_groups=self.model.groups)
        predictors = {name: values for name, values in trees.features.items() if is_predictor(name)}
        try:
            return train_model(
                replace(trees, features=predictors),
                known,
                settings,
                monitor.part(0.1, 1),
                inherited=matching.findings if matching else (),
                explain=self.explain,
            )
        except FileError:
            raise
        except FwSpeciesError as error:
            names = " and ".join(field_data.name for field_data in self.field_data)
            raise FwSpeciesError(f"{names}: {error}") from None


def is_stock_only(field_data: Sequence[FieldData], settings: TrainingSettings) -> bool:
    """Whether the field data have diameters, but too few or too many species to learn."""
    if settings.groups or not any(one.has_diameters for one in field_data):
        return False
    count = len(_species_in(field_data))
    return count < 2 or (count > MOST_CLASSES and not settings.pool_below)


def _species_in(field_data: Sequence[FieldData]) -> Counter[str]:
    return Counter(filter(None, clean_labels(np.concatenate([one.species for one in field_data])).tolist()))


def _one_class(field_data: Sequence[FieldData], trees: int, notes: Notes) -> Species:
    counts = _species_in(field_data)
    if len(counts) > 1:
        conifers = sum(count for name, count in counts.items() if leaf_type_of(name) == CONIFER)
        name = "mixed broadleaves" if conifers < _FEW_CONIFERS * sum(counts.values()) else "mixed species"
        seen = f"The field data have {len(counts):,} species, which LiDAR cannot tell apart"
        remedy = "To map groups of them, give SPECIES_GROUPS."
    else:
        name = next(iter(counts), "all species")
        seen = f"The field data name {'only one' if counts else 'no'} species"
        remedy = "If the forest has others, check SPECIES_FIELD."
    seen += f", so all trees are called {name}. The stock does not need their species."
    notes.warn(seen, remedy, code="stock_without_species")
    for one in field_data:
        notes.inherit(one.findings)
    return Species((name,), np.ones((trees, 1)), notes=notes)


def _before_update(model: Model, trees: TreeTable, monitor: Monitor) -> Species:
    """The update is validated anew, so what is grave for the earlier model is only a warning."""
    species = apply_model(model, trees.features, monitor.muted(), crown_rules=trees.crown_rules, xy=trees.top)
    notes = Notes(monitor)
    for fact in species.notes.facts:
        notes.say(fact)
    for warning in species.notes.warnings:
        notes.warn(f"Before the update: {warning}", code="before_update")
    return species


def _boxes_of(field_data: FieldData) -> np.ndarray:
    """The south-west and north-east corners of each ring of a plot, and of each stem."""
    rings = [ring for outline in field_data.plots.outline for ring in outline]
    of_plots = np.reshape([(ring.min(axis=0), ring.max(axis=0)) for ring in rings], (-1, 2, 2))
    return np.concatenate([of_plots, np.stack([field_data.stems.xy] * 2, axis=1)])


def _distances(boxes: np.ndarray, bounds: np.ndarray) -> np.ndarray:
    """Of each box from the `bounds`; infinite for one without a position."""
    gap = np.maximum(bounds[0] - boxes[:, 1], boxes[:, 0] - bounds[1])
    distance = np.linalg.norm(np.maximum(gap, 0), axis=1)
    return np.where(np.isnan(distance), np.inf, distance)
