"""Tests a given model's map against field data that it has not learned from."""

from __future__ import annotations

import numpy as np

from ..crowns.tree_table import TreeTable
from ..field.field_data import FieldData
from ..field.matching.outcome import Matching
from ..field.species_groups import Groups, grouped
from ..notes import Notes
from ..species.estimates import Species, share_keeping_factors
from ..tables.labels import clean_labels
from ..text import listed
from ..validation.accuracy import Accuracy, assess_accuracy
from .from_shares import SoftTraining
from .from_stems import Training
from .plot_trees import find_plot_trees
from .share_errors import ShareErrors, share_errors

# In a pure stand no model beats a guess, so only a large error counts against it.
_LARGE_ERROR = 0.2
_REMEDY = "Do not rely on the map; update the model, or train anew."


def accuracy_on_stems(matching: Matching, species: Species, groups: Groups) -> Accuracy:
    mapped = species.names
    if species.held_out is not None:
        mapped = np.where(species.held_out == "", mapped, species.held_out)
    true = matching.for_trees(_as_classes(matching.stems.species, species, groups))
    rows = (true != "") & (mapped != "")
    plots = matching.cluster_of_trees
    accuracy = assess_accuracy(true[rows], mapped[rows], None if plots is None else plots[rows])
    species.notes.say(f"Against the reference: {accuracy.summary}")
    if accuracy.overall[0] <= min(accuracy.majority, 1 - _LARGE_ERROR):
        seen = "On these field data the model is no better than naming the commonest species."
        species.notes.doubt(seen, _REMEDY, code="failed_field_test")
    _note_unknown(true[rows], species)
    return accuracy


def errors_on_plots(field_data: FieldData, trees: TreeTable, species: Species, groups: Groups) -> ShareErrors:
    true = _as_classes(field_data.species_mix.species, species, groups)
    names = species.names
    classes = tuple(sorted({*true.tolist(), *species.classes} - {""}))
    plots = find_plot_trees(field_data, trees, None, names != "", species.notes).shares_of(true, classes, trees.height)
    probabilities = np.zeros((len(names), len(classes)))
    probabilities[:, np.searchsorted(classes, species.classes)] = np.nan_to_num(species.probabilities)
    if species.held_out is not None and (species.held_out != "").any():
        is_learned = species.held_out != ""
        probabilities[is_learned] = species.held_out[is_learned, None] == np.array(classes)
    errors = share_errors(plots, classes, probabilities, plots.plot)
    species.notes.say(errors.summary)
    if errors.error >= max(errors.error_of_guessing, _LARGE_ERROR):
        seen = "On these field data the model is no better than the usual mix of the plots."
        species.notes.doubt(seen, _REMEDY, code="failed_field_test")
    _note_unknown(true, species)
    return errors


def _as_classes(codes: np.ndarray, species: Species, groups: Groups) -> np.ndarray:
    return clean_labels(grouped(codes, groups), known=species.classes)


def _note_unknown(true: np.ndarray, species: Species) -> None:
    unknown = sorted(set(true.tolist()) - {"", *species.classes})
    if unknown:
        species.notes.warn(
            f"The model does not know {listed(unknown)} of the reference, so those trees count as wrong. "
            f"It knows {listed(species.classes)}.",
            code="species_unknown_to_model",
        )


def accuracy_with_shares_kept(training: Training | SoftTraining, notes: Notes) -> Accuracy | None:
    """That of the training's cross-validation, if trees are named so that each species keeps its share."""
    if not training.accuracy:
        return None
    tested = training.true >= 0
    probabilities = training.held_out[tested]
    mapped = (probabilities * share_keeping_factors(probabilities)).argmax(axis=1)
    classes = np.array(training.model.classes)
    accuracy = assess_accuracy(classes[training.true[tested]], classes[mapped], training.folds.group[tested])
    notes.say(f"With each species' share kept: {accuracy.summary}")
    return accuracy
