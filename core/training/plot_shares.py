"""What a plot's tally or a stand's shares say about the single trees in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..arrays import groups_of, ratio
from ..field.field_data import CompositionKind
from ..field.measures import HEIGHT_EXPONENT

# No log-likelihood rules a species out.
_LEAST_ODDS = 1e-4
_ROUNDS = 30
# A main species is taken to make up this share, and the usual mix the rest.
_MAIN_SHARE = 0.55
# Heights scatter by this share around those that the diameters suggest.
_SCATTER, _ANY_SIZE = 0.2, 0.01
# A crown may be a part of another, or of a stem outside the plot. The thicker a stem, the likelier it shows.
_NO_STEM, _LARGEST_FACTOR = 0.3, 100


@dataclass(frozen=True)
class StemClasses:
    """A plot's tallied trees, in classes of species and diameter. `count` is for the crowns that are in hand."""

    label: np.ndarray
    diameter: np.ndarray
    count: np.ndarray


@dataclass(frozen=True)
class PlotShares:
    """For each tree its `plot`, or -1, and its `height`, which is 1 for all if they have none.

    `shares` has a row for each plot. Where a tally has diameters they are of basal area, and there are `stems`.
    """

    kind: CompositionKind
    plot: np.ndarray
    height: np.ndarray
    shares: np.ndarray
    stems: tuple[StemClasses, ...] = ()

    @property
    def size(self) -> np.ndarray:
        """What each tree adds to the shares. A register does not say whether it counts stems or volume."""
        return self.height**2 if self.stems else self.height

    def mapped_shares(self, probabilities: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of each plot, from the probabilities of the trees in these `rows`; NaN for a plot without any."""
        sums = [np.bincount(self.plot[rows], column * self.size[rows], len(self.shares)) for column in probabilities.T]
        return ratio(np.array(sums), np.sum(sums, axis=0)).T

    def soft_labels(self, log_likelihood: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Probabilities that follow the `log_likelihood`, and add up to what grows in the trees' plots."""
        odds = softmax(log_likelihood, axis=1) + _LEAST_ODDS
        if self.stems:
            for plot, places in groups_of(self.plot[rows]):
                odds[places] = _fitted_to_stems(
                    self.stems[plot], self.height[rows[places]], odds[places], self.shares[plot]
                )
            return odds
        if self.kind == CompositionKind.MAIN_SPECIES:
            usual = self.shares[np.unique(self.plot[rows])].mean(axis=0)
            return _normalised(odds * (_MAIN_SHARE * self.shares + (1 - _MAIN_SHARE) * usual)[self.plot[rows]])
        # Iterative proportional fitting: each plot scales its species until their shares are right.
        scaling_factors = self.shares
        for _ in range(_ROUNDS):
            probabilities = _normalised(odds * scaling_factors[self.plot[rows]])
            mapped_shares = np.nan_to_num(self.mapped_shares(probabilities, rows))
            scaling_factors = _normalised(scaling_factors * self.shares / (mapped_shares + 1e-9))
        return probabilities


def _fitted_to_stems(stems: StemClasses, height: np.ndarray, odds: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Iterative proportional fitting of a plot's crowns to its stems, so that no stem has more than one crown."""
    difference = np.log(height)[:, None] - _log_heights(stems, height)
    by_size = (np.exp(-((difference / _SCATTER) ** 2) / 2) + _ANY_SIZE) * stems.diameter * stems.count
    with_stem = _normalised(by_size) * odds[:, stems.label]
    by_species = _NO_STEM * odds * shares
    scaling_factors = np.ones(len(stems.count))
    for _ in range(_ROUNDS):
        crown_factors = 1 / ((with_stem * scaling_factors).sum(axis=1) + by_species.sum(axis=1))
        crowns_of_stems = (with_stem * crown_factors[:, None]).sum(axis=0)
        scaling_factors = np.minimum(stems.count / crowns_of_stems, _LARGEST_FACTOR)
    np.add.at(by_species.T, stems.label, (with_stem * scaling_factors).T)
    return _normalised(by_species)


def _log_heights(stems: StemClasses, crown_height: np.ndarray) -> np.ndarray:
    """By the stems' diameters, at the level at which the tallest third of the crowns belong to the thickest stems."""
    log_height = HEIGHT_EXPONENT * np.log(stems.diameter)
    tallest = max(min(len(crown_height), stems.count.sum()) // 3, 1)
    thick_first = np.argsort(-log_height)
    among_thickest = np.diff(np.minimum(np.cumsum(stems.count[thick_first]), tallest), prepend=0)
    of_crowns = np.log(np.sort(crown_height)[-int(tallest) :]).mean()
    return log_height + of_crowns - np.average(log_height[thick_first], weights=among_thickest)


def _normalised(odds: np.ndarray) -> np.ndarray:
    return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)
