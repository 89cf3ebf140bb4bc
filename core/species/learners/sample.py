"""What a learner learns from."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ...matrices import matrix_product
from ..predictors import Predictor

# Balancing must not let a class of two trees weigh as much as one of two hundred.
_FEWEST_AT_FULL_WEIGHT = 5


@dataclass(frozen=True)
class Sample:
    """Scaled features without gaps. A class may have no tree here. `check` raises if the user has cancelled.

    Where labels are not known for certain, `soft_labels` has each tree's probabilities, and `label` the likeliest.
    """

    values: np.ndarray
    label: np.ndarray
    classes: int
    balanced: bool
    check: Callable[[], None]
    soft_labels: np.ndarray | None = None
    trust: np.ndarray | None = None
    """What each tree counts beside the others, if not all count alike."""

    @cached_property
    def counts(self) -> np.ndarray:
        return self.membership.sum(axis=0)

    @cached_property
    def membership(self) -> np.ndarray:
        return np.eye(self.classes)[self.label] if self.soft_labels is None else self.soft_labels

    @cached_property
    def shares(self) -> np.ndarray:
        if self.soft_labels is None:
            return class_shares(self.label, self.classes, self.balanced)
        total = (self.soft_labels * self.weight[:, None]).sum(axis=0) + 0.2
        return total / total.sum()

    @cached_property
    def weight(self) -> np.ndarray:
        return tree_weights(self.label, self.balanced) if self.trust is None else self.trust / self.trust.mean()

    @cached_property
    def means(self) -> np.ndarray:
        return matrix_product(self.membership.T, self.values) / np.maximum(self.counts, 1)[:, None]

    @cached_property
    def residuals(self) -> np.ndarray:
        return self.values - matrix_product(self.membership, self.means)

    @cached_property
    def f_values(self) -> np.ndarray:
        """Each feature's variance between the classes over that within them."""
        present = np.count_nonzero(self.counts)
        between = (self.counts[:, None] * (self.means - self.values.mean(axis=0)) ** 2).sum(axis=0)
        within = (self.residuals**2).sum(axis=0) / max(len(self.label) - present, 1)
        return between / max(present - 1, 1) / (within + 1e-6)

    def of_columns(self, columns: np.ndarray) -> Sample:
        return replace(self, values=self.values[:, columns])

    @property
    def all_columns(self) -> np.ndarray:
        return np.arange(self.values.shape[1])


Learner = Callable[[Sample], list[Predictor]]


def tree_weights(label: np.ndarray, balanced: bool) -> np.ndarray:
    """With a mean of 1."""
    weight = 1 / np.maximum(np.bincount(label), _FEWEST_AT_FULL_WEIGHT)[label] if balanced else np.ones(len(label))
    return weight / weight.mean()


def class_shares(label: np.ndarray, classes: int, balanced: bool = False) -> np.ndarray:
    """How common each class is taken to be; one without trees still has a small share."""
    total = np.bincount(label, tree_weights(label, balanced), classes)
    total = np.where(total > 0, total, 0.2)
    return total / total.sum()


def best_first(merit: np.ndarray) -> np.ndarray:
    return np.argsort(-merit, kind="stable")
