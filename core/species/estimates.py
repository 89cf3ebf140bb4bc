"""The species of many trees, however they were found."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import InitVar, dataclass, field, replace

import numpy as np

from ..crowns.tree_table import Mixture, TreeTable
from ..findings import Result, is_supported
from ..monitor import LOG_ONLY
from ..notes import NotedResult, Notes
from ..stored_findings import SPECIES, from_codes
from ..text import listed

LEAF_TYPES = ("conifer", "broadleaf")


@dataclass(frozen=True)
class Species(NotedResult):
    """`probabilities` has a column for each class, and is NaN for a tree that could not be classified.

    `traits` are the covariates that clusters were made by. Only a trained model gives `novelty`, and `held_out`: the
    name that cross-validation gave each of its training trees, and empty text for all others.
    """

    classes: tuple[str, ...]
    probabilities: np.ndarray
    # Earlier releases took this as an argument. Reading it still asks the findings, as for any result.
    supported: InitVar[bool] = Result.supported
    notes: Notes = field(default_factory=lambda: Notes(LOG_ONLY))
    traits: Mapping[str, np.ndarray] = field(default_factory=dict)
    novelty: np.ndarray | None = None
    held_out: np.ndarray | None = None

    def __post_init__(self, supported: bool) -> None:
        if not supported and is_supported(self.findings):
            notes = Notes(LOG_ONLY)
            notes.include(self.notes)
            notes.inherit(from_codes([f"{SPECIES}:species_doubted"]))
            object.__setattr__(self, "notes", notes)

    def added_to(self, trees: TreeTable) -> TreeTable:
        mixture = Mixture(self.classes, self.probabilities)
        return replace(trees, species=self.names, mixture=mixture).with_findings(SPECIES, self.findings)

    @property
    def names(self) -> np.ndarray:
        """Empty for a tree that could not be classified."""
        known = np.isfinite(self.probabilities[:, 0])
        return np.where(known, np.array(self.classes)[np.nan_to_num(self.probabilities).argmax(axis=1)], "")

    @property
    def unusual(self) -> np.ndarray:
        """The trees that are unlike any in the training."""
        return np.zeros(len(self.probabilities), bool) if self.novelty is None else self.novelty > 1

    def note_counts(self, is_trained: bool = False) -> None:
        names = self.names
        counts = listed([f"{np.count_nonzero(names == name):,} {name}" for name in self.classes], 12)
        if self.novelty is None and not is_trained:
            self.notes.say(f"Estimated {counts}. These labels are estimates: no field data trained or checked them.")
        else:
            self.notes.say(f"Mapped {counts}.")
        unknown = np.count_nonzero(names == "")
        if unknown:
            self.notes.warn(f"{unknown:,} trees lack the features and have no species.", code="trees_without_features")
