"""How well two labellings of the same trees agree, with 95 % intervals."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..arrays import column_quantiles, ratio
from ..errors import FwSpeciesError

MOST_CLASSES = 100

_RESAMPLINGS = 1000
_FEWEST_PLOTS = 5
_Z = 1.96


@dataclass(frozen=True)
class Accuracy:
    """`confusion` has a row for each true class and a column for each mapped one.

    Each measure is its value, then the low and high end of its interval; NaN where it has no trees. `producers` is
    the share of a class's trees that were found, and `users` the share of trees mapped as it that are right.
    """

    classes: tuple[str, ...]
    confusion: np.ndarray
    overall: np.ndarray
    class_averaged: np.ndarray
    kappa: np.ndarray
    producers: np.ndarray
    users: np.ndarray

    @property
    def majority(self) -> float:
        """The accuracy of calling every tree by the most common name."""
        return float(self.confusion.sum(axis=1).max() / self.confusion.sum())

    @property
    def summary(self) -> str:
        return (
            f"Overall accuracy {self.overall[0]:.1%} ({self.overall[1]:.1%} to {self.overall[2]:.1%}), "
            f"mean recall {self.class_averaged[0]:.1%} and kappa "
            f"{np.nan_to_num(self.kappa[0]):.2f} on {self.confusion.sum():,} trees; "
            f"the most common class alone would give {self.majority:.1%}."
        )


def assess_accuracy(
    true: np.ndarray, mapped: np.ndarray, plots: np.ndarray | None = None, counts: np.ndarray | None = None
) -> Accuracy:
    """The confusion matrix and its measures, as shares from 0 to 1 with 95 % intervals.

    Args:
        true: Each row's species in the field.
        mapped: Its species on the map.
        plots: Its plot. Intervals widen where whole plots are right or wrong together.
        counts: How many trees it stands for; by default one.

    Example:
        >>> accuracy = assess_accuracy(np.array(["fir", "fir", "oak", "oak"]), np.array(["fir", "oak", "oak", "oak"]))
        >>> float(accuracy.overall[0])
        0.75
    """
    classes, label = np.unique(np.concatenate([true, mapped]), return_inverse=True)
    size, counts = len(classes), np.ones(len(true), np.int64) if counts is None else counts
    if not counts.sum():
        raise FwSpeciesError("No tree has both a true and a mapped species; check the two fields.")
    if size > MOST_CLASSES:
        raise FwSpeciesError(f"The two fields hold {size:,} different names; choose fields that hold species.")
    plot = np.zeros(len(true), np.int64) if plots is None else np.unique(plots, return_inverse=True)[1]
    first, second = label.reshape(2, -1)
    confusion = np.bincount(first * size + second, counts, size * size).round().astype(np.int64).reshape(size, size)
    right, total, random = np.diag(confusion), confusion.sum(), np.random.default_rng(0)

    # Every measure follows from each class's right, true and mapped trees.
    filled = np.nonzero(confusion)
    draws = random.multinomial(total, confusion[filled] / total, _RESAMPLINGS)
    samples = [_measures(_tallies(filled[0], filled[1], size, draws))]
    if plot.max() + 1 >= _FEWEST_PLOTS:
        by_plot = np.zeros((plot.max() + 1, 3, size))
        for kind, (column, weight) in enumerate(
            ((first, counts * (first == second)), (first, counts), (second, counts))
        ):
            np.add.at(by_plot[:, kind], (plot, column), weight)
        drawn = (random.integers(0, len(by_plot), len(by_plot)) for _ in range(_RESAMPLINGS))
        samples.append(_measures(np.array([by_plot[rows].sum(axis=0) for rows in drawn])))
    value = _measures(np.array([[right, confusion.sum(axis=1), confusion.sum(axis=0)]]))[0]
    ends = np.concatenate([column_quantiles(sample, [0.025, 0.975]) for sample in samples])
    found = np.c_[value, np.fmin.reduce(np.r_[[value], ends]), np.fmax.reduce(np.r_[[value], ends])]
    # Resampling gives a share of 0 or 1 no interval at all.
    shares = np.r_[0, 3 : len(found)]
    low, high = _wilson(value[shares], np.r_[total, confusion.sum(axis=1), confusion.sum(axis=0)])
    found[shares, 1], found[shares, 2] = np.fmin(found[shares, 1], low), np.fmax(found[shares, 2], high)
    names = tuple(classes.tolist())
    return Accuracy(names, confusion, found[0], found[1], found[2], found[3 : 3 + size], found[3 + size :])


def _tallies(true: np.ndarray, mapped: np.ndarray, size: int, draws: np.ndarray) -> np.ndarray:
    cells = ((true, draws * (true == mapped)), (true, draws), (mapped, draws))
    return np.stack([[np.bincount(label, row, size) for row in weights] for label, weights in cells], axis=1)


def _measures(tallies: np.ndarray) -> np.ndarray:
    right, true, mapped = tallies.astype(float).transpose(1, 0, 2)
    total, producers = true.sum(axis=1), ratio(right, true)
    overall, chance = ratio(right.sum(axis=1), total), ratio((true * mapped).sum(axis=1), total**2)
    averaged = ratio(np.nansum(producers, axis=1), (true > 0).sum(axis=1))
    return np.c_[overall, averaged, ratio(overall - chance, 1 - chance), producers, ratio(right, mapped)]


def _wilson(share: np.ndarray, count: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    correction = ratio(np.full(len(count), _Z**2), count)
    half = np.sqrt(correction * (share * (1 - share) + correction / 4))
    return np.maximum((share + correction / 2 - half) / (1 + correction), 0), np.minimum(
        (share + correction / 2 + half) / (1 + correction), 1
    )
