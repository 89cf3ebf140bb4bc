"""Hollaus's rules on a stored table, with their thresholds fitted to its labelled trees if it has any."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..features.catalogue import describe
from ..features.table import feature_matrix
from ..field.column_names import PLOT_NAMES
from ..monitor import Monitor
from ..notes import Notes
from ..species.estimates import Species
from ..species.fuzzy import (
    CLASSES,
    FEATURES,
    apply_fuzzy_rules,
    fit_fuzzy_rules,
    rule_classes,
    rule_probabilities,
    used_features,
)
from ..species.settings import ClassifySettings, FuzzyRules
from ..tables.headings import find_heading
from ..tables.positions import read_positions
from ..tables.table import Table
from ..text import listed
from ..validation.accuracy import assess_accuracy
from ..validation.folds import plan_folds
from .stored_features import read_features
from .stored_trees import read_trees

# In nanometres.
_WAVELENGTH_OF_THE_RULES, _NEAR_IT = 1550, 100
_FOLDS = 5


@dataclass(frozen=True)
class RuledSpecies(Species):
    """With what the paper's scatter plots show: the `features`, the field's classes as `labels`, and the `rules`."""

    features: Mapping[str, np.ndarray] = field(default_factory=dict)
    labels: np.ndarray | None = None
    rules: FuzzyRules = field(default_factory=FuzzyRules)


def by_fuzzy_rules(table: Table, settings: ClassifySettings, monitor: Monitor) -> RuledSpecies:
    notes = Notes(monitor)
    features = read_features(table, (*FEATURES, "ew_mean"), monitor)
    used = used_features(features)
    rules, labels = settings.rules, None
    if settings.species_field:
        labels = _read_labels(table, settings.species_field, notes)
        rules = _fitted(table, feature_matrix(features, used, slice(None)), labels, notes)
    else:
        _check_wavelength(table, notes)
    species = apply_fuzzy_rules(features, notes, rules, is_fitted=labels is not None)
    shown = {name: features[name] for name in (*used, "ew_mean") if name in features}
    return RuledSpecies(species.classes, species.probabilities, notes=notes, features=shown, labels=labels, rules=rules)


def _read_labels(table: Table, species_field: str, notes: Notes) -> np.ndarray:
    species = table.labels(table.require(species_field))
    labels = rule_classes(species)
    unknown = sorted(set(species[labels == ""].tolist()) - {""})
    if unknown:
        seen = f"These are known neither as conifers nor as broadleaves, and do not shape the rules: {listed(unknown)}."
        notes.warn(seen, "Give their common or scientific names.", code="species_not_in_rules")
    return labels


def _fitted(table: Table, values: np.ndarray, labels: np.ndarray, notes: Notes) -> FuzzyRules:
    rules = fit_fuzzy_rules(values, labels)
    notes.say(
        "The fitted thresholds are {:.3g} to {:.3g} m² for the cross-section, {:.2f} to {:.2f} for d50, and {:.2f} ns "
        "for the echo width.".format(*rules.cross_section, *rules.d50, rules.width_deviation)
    )
    rows = np.flatnonzero((labels != "") & np.isfinite(values).all(axis=1))
    values, labels = values[rows], labels[rows]
    plot_column = find_heading(table.names, PLOT_NAMES)
    plots = None if plot_column is None else table.labels(plot_column)[rows]
    xy = read_trees(table, read_positions(table), None).top[rows]
    folds = plan_folds(np.unique(labels, return_inverse=True)[1], plots, xy, _FOLDS, notes)
    held_out = np.empty(len(rows), np.int64)
    for fold in np.unique(folds.fold):
        is_tested = folds.fold == fold
        without_fold = fit_fuzzy_rules(values[~is_tested], labels[~is_tested], fewest=1)
        held_out[is_tested] = rule_probabilities(values[is_tested], without_fold).argmax(axis=1)
    accuracy = assess_accuracy(labels, np.array(CLASSES)[held_out], folds.group)
    by_the_paper = np.mean(np.array(CLASSES)[rule_probabilities(values, FuzzyRules()).argmax(axis=1)] == labels)
    notes.say(f"{accuracy.summary} The paper's own thresholds give {by_the_paper:.1%}.")
    if not accuracy.kappa[1] > 0:
        seen = "In cross-validation, the fitted rules are not clearly better than guessing."
        notes.doubt(seen, "Train a classifier.", code="no_better_than_guessing")
    return rules


def _check_wavelength(table: Table, notes: Notes) -> None:
    wavelengths = {name.rpartition("_")[2] for name in table.names if name.startswith("pulses_") and describe(name)}
    are_far = [name.isdigit() and abs(int(name) - _WAVELENGTH_OF_THE_RULES) > _NEAR_IT for name in wavelengths]
    if wavelengths and all(are_far):
        seen = f"The features are of {' and '.join(sorted(wavelengths))} nm, which the paper's rules are not for."
        notes.warn(seen, code="other_wavelength")
