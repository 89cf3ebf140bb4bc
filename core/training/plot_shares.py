"""What a plot's tally or a stand's shares say about the single trees in it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ..arrays import groups_of, ratio
from ..field.composition import CompositionKind
from ..field.measures import HEIGHT_EXPONENT

# No evidence rules a species out.
_LEAST_ODDS = 1e-4
_ROUNDS = 30
# A main species is taken to make up this share, and the usual mix the rest.
_MAIN_SHARE = 0.55
# Heights scatter by this share around those that the diameters suggest.
_SCATTER, _ANY_SIZE = 0.2, 0.01
# A crown may be a part of another, or of a stem outside the plot. The thicker a stem, the likelier it shows.
_NO_STEM, _MOST_PULL = 0.3, 100


@dataclass(frozen=True)
class Stems:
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
    stems: tuple[Stems, ...] = ()

    @property
    def size(self) -> np.ndarray:
        """What each tree adds to the shares. A register does not say whether it counts stems or volume."""
        return self.height**2 if self.stems else self.height

    def mapped_shares(self, chances: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Of each plot, from the chances of the trees in these `rows`; NaN for a plot without any."""
        sums = [np.bincount(self.plot[rows], column * self.size[rows], len(self.shares)) for column in chances.T]
        return ratio(np.array(sums), np.sum(sums, axis=0)).T

    def soft_labels(self, evidence: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """The chances of these trees that follow their `evidence`, and add up to what grows in their plots."""
        odds = softmax(evidence, axis=1) + _LEAST_ODDS
        if self.stems:
            for plot, places in groups_of(self.plot[rows]):
                odds[places] = _dealt(self.stems[plot], self.height[rows[places]], odds[places], self.shares[plot])
            return odds
        if self.kind == CompositionKind.MAIN_SPECIES:
            usual = self.shares[np.unique(self.plot[rows])].mean(axis=0)
            return _as_chances(odds * (_MAIN_SHARE * self.shares + (1 - _MAIN_SHARE) * usual)[self.plot[rows]])
        pull = self.shares
        for _ in range(_ROUNDS):
            chances = _as_chances(odds * pull[self.plot[rows]])
            pull = _as_chances(pull * self.shares / (np.nan_to_num(self.mapped_shares(chances, rows)) + 1e-9))
        return chances


def _dealt(stems: Stems, height: np.ndarray, odds: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Deals a plot's stems out to its crowns, by size and by evidence, so that no stem has more than one crown."""
    crown, stem = np.log(height), HEIGHT_EXPONENT * np.log(stems.diameter)
    # The tallest third of the crowns belong to the thickest stems.
    tallest, thick_first = max(min(len(height), stems.count.sum()) // 3, 1), np.argsort(-stem)
    thickest = np.diff(np.minimum(np.cumsum(stems.count[thick_first]), tallest), prepend=0)
    stem = stem + np.sort(crown)[-int(tallest) :].mean() - np.average(stem[thick_first], weights=thickest)
    fit = (np.exp(-(((crown[:, None] - stem) / _SCATTER) ** 2) / 2) + _ANY_SIZE) * stems.diameter * stems.count
    fit = _as_chances(fit) * odds[:, stems.label]
    no_stem, pull = _NO_STEM * odds * shares, np.ones(len(stem))
    for _ in range(_ROUNDS):
        part = 1 / ((fit * pull).sum(axis=1) + no_stem.sum(axis=1))
        pull = np.minimum(stems.count / (fit * part[:, None]).sum(axis=0), _MOST_PULL)
    np.add.at(no_stem.T, stems.label, (fit * pull).T)
    return _as_chances(no_stem)


def _as_chances(odds: np.ndarray) -> np.ndarray:
    return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)
