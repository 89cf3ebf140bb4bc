"""Fitted classifiers as plain arrays. They predict without scikit-learn, so its version cannot change a result.

Each reads some `columns` of the scaled features and gives `log_likelihood`: for each tree and class, the logarithm of
how much likelier the features make that class, up to a constant for the tree. The priors are not in it.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Union

import numpy as np

from ..matrices import matrix_product


@dataclass(frozen=True)
class Linear:
    columns: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        return matrix_product(scaled[:, self.columns], self.slopes) + self.offsets


@dataclass(frozen=True)
class Spectral(Linear):
    """Says nothing of a tree that the images do not show, whose scaled features are all 0."""

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        return super().log_likelihood(scaled) * scaled[:, self.columns].any(axis=1, keepdims=True)


@dataclass(frozen=True)
class Gaussians:
    """Classes by components. `whitening` makes a component round, and `offsets` holds its weight and volume."""

    columns: np.ndarray
    means: np.ndarray
    whitening: np.ndarray
    offsets: np.ndarray

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        return np.logaddexp.reduce(self.offsets - self.distances(scaled) / 2, axis=2)

    def distances(self, scaled: np.ndarray) -> np.ndarray:
        """Mahalanobis's, squared: trees by classes by components."""
        values, found = scaled[:, self.columns], np.empty((len(scaled), *self.offsets.shape))
        for part in np.ndindex(self.offsets.shape):
            found[:, part[0], part[1]] = (matrix_product(values - self.means[part], self.whitening[part]) ** 2).sum(
                axis=1
            )
        return found


@dataclass(frozen=True)
class Neighbours:
    columns: np.ndarray
    examples: np.ndarray
    label: np.ndarray
    shares: np.ndarray
    count: np.ndarray

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        # Rounding lets equally near examples tie in the same way on every machine.
        distance = squared_distances(scaled[:, self.columns], self.examples).round(8)
        nearest = np.argsort(distance, axis=1, kind="stable")[:, : int(self.count)]
        votes = np.eye(len(self.shares))[self.label[nearest]].mean(axis=1)
        return _log_likelihood_of_votes(votes, self.shares, 0.5 / int(self.count))


@dataclass(frozen=True)
class Kernel:
    """A sum of bells around the examples, whose features are multiplied by `stretch`."""

    columns: np.ndarray
    stretch: np.ndarray
    examples: np.ndarray
    slopes: np.ndarray
    offsets: np.ndarray

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        likeness = -squared_distances(scaled[:, self.columns] * self.stretch, self.examples)
        np.exp(likeness, out=likeness)
        return matrix_product(likeness, self.slopes) + self.offsets


@dataclass(frozen=True)
class Forest:
    """The nodes of all decision trees, end to end. `branches` point forward, and at a leaf to the leaf itself."""

    columns: np.ndarray
    roots: np.ndarray
    feature: np.ndarray
    threshold: np.ndarray
    branches: np.ndarray
    label: np.ndarray
    shares: np.ndarray

    def __post_init__(self) -> None:
        # A trial prediction visits few nodes, so a model file's others are checked here.
        nodes = np.arange(len(self.branches))[:, None]
        limits = (
            (self.branches, nodes, len(nodes)),
            (self.feature, 0, len(self.columns)),
            (self.label, 0, len(self.shares)),
        )
        if not all(((values >= low) & (values < high)).all() for values, low, high in limits):
            raise ValueError("a decision tree runs in a circle, or points nowhere")

    def log_likelihood(self, scaled: np.ndarray) -> np.ndarray:
        # The thresholds were found between values of single precision.
        values, classes = scaled[:, self.columns].astype(np.float32), len(self.shares)
        node, row = np.tile(self.roots, len(values)), np.repeat(np.arange(len(values)), len(self.roots))
        moving = np.arange(len(node))
        while len(moving):
            at = node[moving]
            node[moving] = self.branches[
                at, (values[row[moving], self.feature[at]] > self.threshold[at]).astype(np.int64)
            ]
            moving = moving[node[moving] != at]
        votes = np.bincount(row * classes + self.label[node], minlength=len(values) * classes)
        return _log_likelihood_of_votes(votes.reshape(-1, classes) / len(self.roots), self.shares, 0.05)


Predictor = Union[Linear, Gaussians, Neighbours, Kernel, Forest]


def squared_distances(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    distances = matrix_product(first, -2 * second.T)
    distances += (first**2).sum(axis=1)[:, None]
    distances += (second**2).sum(axis=1)
    return np.maximum(distances, 0, out=distances)


def _log_likelihood_of_votes(votes: np.ndarray, shares: np.ndarray, doubt: float) -> np.ndarray:
    """A class without a vote is unlikely, but not impossible."""
    return np.log(votes / shares + doubt)
