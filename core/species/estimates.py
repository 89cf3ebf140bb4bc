"""The species of many trees, however they were found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from ..notes import Notes
from ..text import listed

KINDS = ("conifer", "broadleaf")


@dataclass(frozen=True)
class Species:
    """`probabilities` has a column for each class, and is NaN for a tree that could not be classified.

    `supported` is False where the data do not fit the method: no clear clusters, values outside the rules' range, or
    a survey unlike the model's. `traits` are what clusters were made by. Only a trained model gives `novelty`,
    and `held_out`: the name that validation gave each of its training trees, and empty text for all others.
    """

    classes: tuple[str, ...]
    probabilities: np.ndarray
    supported: bool
    notes: Notes
    traits: Mapping[str, np.ndarray] = field(default_factory=dict)
    novelty: np.ndarray | None = None
    held_out: np.ndarray | None = None

    @property
    def names(self) -> np.ndarray:
        """Empty for a tree that could not be classified."""
        known = np.isfinite(self.probabilities[:, 0])
        return np.where(known, np.array(self.classes)[np.nan_to_num(self.probabilities).argmax(axis=1)], "")

    @property
    def unusual(self) -> np.ndarray:
        """The trees that are unlike any in the training."""
        return np.zeros(len(self.probabilities), bool) if self.novelty is None else self.novelty > 1

    def note_counts(self) -> None:
        names = self.names
        counts = listed([f"{np.count_nonzero(names == name):,} {name}" for name in self.classes], 12)
        if self.novelty is None:
            self.notes.say(f"Estimated {counts}. These labels are estimates: no field data trained or checked them.")
        else:
            self.notes.say(f"Mapped {counts}.")
        unknown = np.count_nonzero(names == "")
        if unknown:
            self.notes.warn(f"{unknown:,} trees lack the features and have no species.")
