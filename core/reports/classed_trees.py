"""Trees by class, in the form that figures need."""

from __future__ import annotations

import numpy as np

from ..species.estimates import Species
from .colours import SURE_FROM, class_colours


class ClassedTrees:
    """`label` is each tree's place in `classes`, or -1. Numbers are far lighter than a million names."""

    def __init__(self, species: Species) -> None:
        self.classes, self.is_estimate = species.classes, species.novelty is None
        self.probability = species.probabilities.max(axis=1)
        self.label = np.where(np.isfinite(self.probability), species.probabilities.argmax(axis=1), -1)
        self.doubtful = (self.probability < SURE_FROM) | species.unusual
        self.counts = np.bincount(self.label + 1, minlength=len(self.classes) + 1)[1:]
        self.colours = class_colours(dict(zip(self.classes, self.counts.tolist())))

    @property
    def shade(self) -> np.ndarray:
        """Each tree's place in `colours`; one beyond the last for a tree that has none."""
        places = {name: place for place, name in enumerate(self.colours)}
        return np.array([*(places.get(name, len(places)) for name in self.classes), len(places)])[self.label]

    def sum_by_class(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.label + 1, values, len(self.classes) + 1)[1:]
