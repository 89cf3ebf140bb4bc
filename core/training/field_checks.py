"""Tests a given model's map against field data that it has not learned from."""

from __future__ import annotations

import numpy as np

from ..field.composition import Composition
from ..field.matching.outcome import Matching
from ..species.estimates import Species
from ..species.settings import Groups
from ..tables.labels import clean_labels
from ..text import listed
from ..validation.accuracy import Accuracy, assess_accuracy
from .groups import grouped
from .plot_trees import find_plot_trees
from .share_errors import ShareErrors, share_errors

# In a pure stand no model beats a guess, so only a large error counts against it.
_LARGE_ERROR = 0.2
_FAILED = "On these field data the model is no better than {}. Do not rely on the map; update the model, or train anew."


def accuracy_on_stems(matching: Matching, species: Species, groups: Groups) -> Accuracy:
    reference = matching.reference
    mapped = (
        species.names if species.held_out is None else np.where(species.held_out == "", species.names, species.held_out)
    )
    true = matching.for_trees(_as_classes(reference.species, species, groups))
    rows = (true != "") & (mapped != "")
    plots = None if reference.plot is None else matching.for_trees(reference.plot)[rows]
    accuracy = assess_accuracy(true[rows], mapped[rows], plots)
    species.notes.say(f"Against the reference: {accuracy.summary}")
    if accuracy.overall[0] <= min(accuracy.majority, 1 - _LARGE_ERROR):
        species.notes.doubt(_FAILED.format("naming the commonest species"))
    _note_unknown(true[rows], species)
    return accuracy


def errors_on_plots(
    composition: Composition, species: Species, groups: Groups, xy: np.ndarray, height: np.ndarray
) -> ShareErrors:
    true, names = _as_classes(composition.species, species, groups), species.names
    classes = tuple(sorted({*true.tolist(), *species.classes} - {""}))
    plots = find_plot_trees(composition, xy, None, names != "", species.notes).shares_of(true, classes, height)
    chances = np.zeros((len(names), len(classes)))
    chances[:, np.searchsorted(classes, species.classes)] = np.nan_to_num(species.probabilities)
    if species.held_out is not None and (species.held_out != "").any():
        seen = species.held_out != ""
        chances[seen] = species.held_out[seen, None] == np.array(classes)
    errors = share_errors(plots, classes, chances, plots.plot)
    species.notes.say(errors.summary)
    if errors.error >= max(errors.error_of_guessing, _LARGE_ERROR):
        species.notes.doubt(_FAILED.format("the usual mix of the plots"))
    _note_unknown(true, species)
    return errors


def _as_classes(codes: np.ndarray, species: Species, groups: Groups) -> np.ndarray:
    return clean_labels(grouped(codes, groups), known=species.classes)


def _note_unknown(true: np.ndarray, species: Species) -> None:
    unknown = sorted(set(true.tolist()) - {"", *species.classes})
    if unknown:
        species.notes.warn(
            f"The model does not know {listed(unknown)} of the reference, so those trees count as wrong. "
            f"It knows {listed(species.classes)}."
        )
