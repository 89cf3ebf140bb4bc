"""The labelled trees that a classifier can learn from, and what is wrong with them."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..crowns.tree_table import TreeTable
from ..errors import FwSpeciesError
from ..features.table import feature_matrix
from ..field.species_groups import Groups, grouped
from ..notes import Notes
from ..species.learners.mixed_model import Surroundings, fit_neighbourhoods
from ..species.learners.sample import Sample
from ..species.neighbourhoods import NeighbourhoodPredictor, neighbour_weights
from ..species.scaling import Scaling, fit_scaling
from ..species.settings import TrainingSettings
from ..tables.labels import clean_labels
from ..text import listed
from ..validation.accuracy import MOST_CLASSES
from .groups import plan_groups

_FEWEST_TREES, _SMALL_CLASS, _SMALL_SAMPLE, _STRONG_IMBALANCE = 6, 10, 50, 5
# Trees within so many metres of a labelled one take part as its neighbours.
_REACH = 30.0
_FEWEST_NEIGHBOURS, _MOST_NEIGHBOURS = 3, 20_000


@dataclass(frozen=True)
class Examples:
    """`rows` are their places in the input table. `values` has NaN for NULL, and `label` counts in `classes`."""

    features: tuple[str, ...]
    classes: tuple[str, ...]
    rows: np.ndarray
    values: np.ndarray
    label: np.ndarray
    groups: Groups = ()
    height: np.ndarray | None = None
    density: np.ndarray | None = None
    xy: np.ndarray | None = None
    surroundings: Surroundings | None = None
    """With values that are not yet scaled. None where trees have too few neighbours to be classified together."""

    def measured_as(self, trees: TreeTable) -> Examples:
        """With the heights, point densities and places that the trees have."""
        height = trees.height[self.rows] if np.isfinite(trees.height).any() else None
        density = None if trees.point_density is None else trees.point_density[self.rows]
        return replace(self, height=height, density=density, xy=trees.top[self.rows])

    def among(self, trees: TreeTable) -> Examples:
        """With the trees that stand near them."""
        rows = np.union1d(self.rows, _neighbours_of(trees, self.rows))
        weights = neighbour_weights(trees.top[rows])
        own = np.searchsorted(rows, self.rows)
        if np.median(np.asarray(weights[own][:, own].sum(axis=1))) < _FEWEST_NEIGHBOURS:
            return self
        return replace(
            self, surroundings=Surroundings(feature_matrix(trees.features, self.features, rows), weights, own)
        )

    def fit_neighbourhoods(
        self, scaling: Scaling, sample: Sample, rows: np.ndarray, sources: Mapping[str, np.ndarray]
    ) -> dict[str, tuple[NeighbourhoodPredictor, np.ndarray]]:
        """For each source, the predictor from the `sample` of these `rows`, and its log-likelihood of all examples."""
        if not self.surroundings or not sources:
            return {}
        own = self.surroundings.rows
        around = replace(self.surroundings, values=scaling.apply(self.surroundings.values), rows=own[rows])
        fitted = {source: fit_neighbourhoods(sample, columns, around) for source, columns in sources.items()}
        return {source: (predictor, log_likelihood[own]) for source, (predictor, log_likelihood) in fitted.items()}

    def sample(self, rows: np.ndarray, balanced: bool, check: Callable[[], None]) -> tuple[Scaling, Sample]:
        """Nothing about the other rows enters it."""
        scaling = fit_scaling(self.values[rows])
        return scaling, Sample(scaling.apply(self.values[rows]), self.label[rows], len(self.classes), balanced, check)


def _neighbours_of(trees: TreeTable, rows: np.ndarray) -> np.ndarray:
    placed = np.flatnonzero(trees.is_placed & has_features(trees.features))
    search = cKDTree(trees.top[np.intersect1d(rows, placed)])
    distance = search.query(trees.top[placed], distance_upper_bound=_REACH)[0]
    nearest_first = np.argsort(distance, kind="stable")[: np.isfinite(distance).sum()]
    return placed[nearest_first[: len(rows) + _MOST_NEIGHBOURS]]


def has_features(features: Mapping[str, np.ndarray]) -> np.ndarray:
    """Whether each tree has a number in any column."""
    if not features:
        raise FwSpeciesError("There are no features to learn from; run Compute features first.")
    found = np.zeros(len(next(iter(features.values()))), bool)
    for name in features:
        rows = np.flatnonzero(~found)
        found[rows] = np.isfinite(feature_matrix(features, (name,), rows)[:, 0])
    return found


def gather_examples(
    features: Mapping[str, np.ndarray], species: np.ndarray, settings: TrainingSettings, notes: Notes
) -> Examples:
    measured, species = has_features(features), clean_labels(species, notes.say)
    groups = plan_groups(Counter(species.tolist()), settings, notes)
    species = grouped(species, groups)
    named = species != ""
    if not named.all():
        notes.say(f"{np.count_nonzero(~named):,} trees have no known species, and take no part in training.")
    if (named & ~measured).any():
        seen = f"{np.count_nonzero(named & ~measured):,} trees have no feature at all, and are left out."
        notes.warn(seen, code="trees_without_features")
    rows = np.flatnonzero(named & measured)
    classes, label, counts = np.unique(species[rows], return_inverse=True, return_counts=True)
    _check_classes(classes.tolist(), counts)
    names, values = varying_features(features, rows, notes)
    _note_classes(classes, counts, settings.balanced, notes)
    return Examples(names, tuple(classes.tolist()), rows, values, label, groups)


def varying_features(
    features: Mapping[str, np.ndarray], rows: np.ndarray, notes: Notes
) -> tuple[tuple[str, ...], np.ndarray]:
    """The names and values of those that are not the same in all these rows."""
    names, values = np.array(list(features)), feature_matrix(features, tuple(features), rows)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    if not varies.any():
        raise FwSpeciesError("Every feature is empty or the same for all trees; choose features that hold numbers.")
    if not varies.all():
        dropped = names[~varies].tolist()
        notes.say(f"{len(dropped):,} features are constant or empty, and are left out: {listed(dropped, 5)}.")
    gaps = np.isnan(values[:, varies])
    if gaps.any():
        notes.say(
            f"{gaps.any(axis=0).sum():,} features are NULL for some of {gaps.any(axis=1).sum():,} trees; "
            "a NULL counts as the feature's usual value."
        )
    return tuple(names[varies].tolist()), values[:, varies]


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
            f"Too few trees to learn or test well: {listed(small)}. Such a class is kept, but may never be mapped.",
            "Measure more of it, pool it with POOL_BELOW, or join it with another by SPECIES_GROUPS.",
            code="small_classes",
        )
    if counts.sum() < _SMALL_SAMPLE:
        notes.warn("With so few trees the accuracy is very uncertain; heed its interval.", code="small_sample")
    if balanced:
        notes.say("The classes are balanced: probabilities hold for a forest in which all are equally common.")
    elif counts.max() >= _STRONG_IMBALANCE * counts.min():
        notes.warn(
            "The classes are strongly imbalanced, so a doubtful tree goes to a common one.",
            "Heed the mean recall. SPECIES_CHOICE finds more trees of the rare ones.",
            code="imbalanced_classes",
        )
