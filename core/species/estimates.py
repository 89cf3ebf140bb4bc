"""The species of many trees, however they were found."""

from __future__ import annotations

from collections import Counter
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

_ROUNDS, _MOST_TREES = 10, 50_000


@dataclass(frozen=True)
class Species(NotedResult):
    """`probabilities` has a column for each class, and is NaN for a tree that could not be classified.

    `traits` are the covariates that clusters were made by. Only a trained model gives `novelty`, and `held_out`: the
    name that cross-validation gave each of its training trees, and empty text for all others. A tree is named by the
    largest product of its probabilities and the classes' `factors`, if there are any.
    """

    classes: tuple[str, ...]
    probabilities: np.ndarray
    # Earlier releases took this as an argument. Reading it still asks the findings, as for any result.
    supported: InitVar[bool] = Result.supported
    notes: Notes = field(default_factory=lambda: Notes(LOG_ONLY))
    traits: Mapping[str, np.ndarray] = field(default_factory=dict)
    novelty: np.ndarray | None = None
    held_out: np.ndarray | None = None
    factors: np.ndarray | None = None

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
    def chosen(self) -> np.ndarray:
        """Each tree's column of the probabilities."""
        return (np.nan_to_num(self.probabilities) * (1 if self.factors is None else self.factors)).argmax(axis=1)

    @property
    def names(self) -> np.ndarray:
        """Empty for a tree that could not be classified."""
        return np.where(np.isfinite(self.probabilities[:, 0]), np.array(self.classes)[self.chosen], "")

    @property
    def unusual(self) -> np.ndarray:
        """The trees that are unlike any in the training."""
        return np.zeros(len(self.probabilities), bool) if self.novelty is None else self.novelty > 1

    def note_counts(self, is_trained: bool = False) -> None:
        names = self.names
        commonest_first = Counter(names[names != ""].tolist()).most_common()
        counts = listed([f"{count:,} {name}" for name, count in commonest_first], 12) or "no tree"
        if self.novelty is None and not is_trained:
            self.notes.say(f"Estimated {counts}. These labels are estimates: no field data trained or checked them.")
        else:
            self.notes.say(f"Mapped {counts}.")
        unknown = np.count_nonzero(names == "")
        if unknown:
            self.notes.warn(f"{unknown:,} trees lack the features and have no species.", code="trees_without_features")


def share_keeping_factors(probabilities: np.ndarray) -> np.ndarray:
    """The `factors` under which each class gets as many trees as its probabilities add up to.

    The most likely species gives the common classes too many trees, and a rare one often none.
    """
    known = probabilities[np.isfinite(probabilities).all(axis=1)]
    log_probabilities = np.log(known[:: len(known) // _MOST_TREES + 1] + 1e-12)
    count, classes = log_probabilities.shape
    expected = np.round(np.exp(log_probabilities).sum(axis=0)).astype(np.int64)
    log_factors = np.zeros(classes)
    if not count or classes < 2:
        return np.exp(log_factors)
    for column in np.tile(np.arange(classes), _ROUNDS):
        best_other = np.delete(log_probabilities + log_factors, column, axis=1).max(axis=1)
        needed = np.sort(best_other - log_probabilities[:, column])
        # Between the factor that wins the last of its trees and the one that would win one more.
        bounds = np.r_[needed[0] - 1, needed, needed[-1] + 1]
        log_factors[column] = bounds[expected[column] : expected[column] + 2].mean()
    return np.exp(log_factors - log_factors.max())
