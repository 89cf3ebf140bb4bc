"""The labelled trees that a classifier can learn from, and what is wrong with them."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import taken
from ..errors import FwSpeciesError
from ..notes import Notes
from .accuracy import MOST_CLASSES
from .labels import clean_labels, listed
from .learners.sample import Sample
from .scaling import Scaling, fit_scaling

_FEWEST_TREES, _SMALL_CLASS, _SMALL_SAMPLE, _STRONG_IMBALANCE = 6, 10, 50, 5


@dataclass(frozen=True)
class Examples:
    """`rows` are their places in the input table. `values` has NaN for NULL, and `label` counts in `classes`."""

    features: tuple[str, ...]
    classes: tuple[str, ...]
    rows: np.ndarray
    values: np.ndarray
    label: np.ndarray

    def sample(self, rows: np.ndarray, balanced: bool, check: Callable[[], None]) -> tuple[Scaling, Sample]:
        """Nothing about the other rows enters it."""
        scaling = fit_scaling(self.values[rows])
        return scaling, Sample(scaling.apply(self.values[rows]), self.label[rows], len(self.classes), balanced, check)


def feature_matrix(features: Mapping[str, np.ndarray], names: tuple[str, ...], rows: np.ndarray | slice) -> np.ndarray:
    values = np.array([taken(np.asarray(features[name]), rows) for name in names], float).T
    values[np.abs(values) >= 1e30] = np.nan
    return np.ascontiguousarray(values)


def gather_examples(features: Mapping[str, np.ndarray], species: np.ndarray, balanced: bool, notes: Notes) -> Examples:
    if not features:
        raise FwSpeciesError("There are no features to learn from; run Compute features first.")
    names, species = tuple(features), clean_labels(species, notes.say)
    rows = np.flatnonzero(species != "")
    if len(rows) < len(species):
        notes.say(f"{len(species) - len(rows):,} trees have no known species, and take no part in training.")
    values = feature_matrix(features, names, rows)
    measured = np.isfinite(values).any(axis=1)
    if not measured.all():
        notes.warn(f"{np.count_nonzero(~measured):,} trees have no feature at all, and are left out.")
    rows, values = rows[measured], values[measured]
    classes, label, counts = np.unique(species[rows], return_inverse=True, return_counts=True)
    _check_classes(classes.tolist(), counts)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.any():
        raise FwSpeciesError("Every feature is empty or the same for all trees; choose features that hold numbers.")
    if not varies.all():
        dropped = np.array(names)[~varies].tolist()
        notes.say(f"{len(dropped):,} features are constant or empty, and are left out: {listed(dropped, 5)}.")
    values = values[:, varies]
    gaps = np.isnan(values)
    if gaps.any():
        notes.say(
            f"{gaps.any(axis=0).sum():,} features are NULL for some of {gaps.any(axis=1).sum():,} trees; "
            "a NULL counts as the feature's usual value."
        )
    _note_classes(classes, counts, balanced, notes)
    return Examples(tuple(np.array(names)[varies].tolist()), tuple(classes.tolist()), rows, values, label)


def _check_classes(classes: list[str], counts: np.ndarray) -> None:
    if counts.sum() < _FEWEST_TREES:
        raise FwSpeciesError(
            f"Only {counts.sum()} trees have a species and features; at least {_FEWEST_TREES} are needed, "
            "and some 30 of each species for a useful model."
        )
    if len(classes) < 2:
        raise FwSpeciesError(f"All labelled trees are {classes[0]}; give trees of at least two species.")
    if len(classes) > MOST_CLASSES or 2 * len(classes) > counts.sum():
        raise FwSpeciesError(
            f"The species field has {len(classes):,} different values for {counts.sum():,} trees, such as "
            f"{', '.join(classes[:3])}; choose the field that holds species, or join rare ones."
        )


def _note_classes(classes: np.ndarray, counts: np.ndarray, balanced: bool, notes: Notes) -> None:
    order = np.argsort(-counts, kind="stable")
    tally = [f"{name} ({count:,})" for name, count in zip(classes[order], counts[order])]
    notes.say(f"Training on {counts.sum():,} trees: {listed(tally, 12)}.")
    small = tally[np.count_nonzero(counts >= _SMALL_CLASS) :]
    if small:
        notes.warn(
            f"Too few trees to learn or test well: {listed(small)}. Such a class is kept, but may never be mapped; "
            "measure more of it, or join it with another."
        )
    if counts.sum() < _SMALL_SAMPLE:
        notes.warn("With so few trees the accuracy is very uncertain; heed its interval.")
    if balanced:
        notes.say("The classes are balanced: probabilities hold for a forest in which all are equally common.")
    elif counts.max() >= _STRONG_IMBALANCE * counts.min():
        notes.warn(
            "The classes are strongly imbalanced, so a doubtful tree goes to a common one. Heed the class-averaged "
            "accuracy, and balance the classes to find more of the rare ones."
        )
