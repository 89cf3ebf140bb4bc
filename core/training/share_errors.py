"""How well the shares of plots are mapped in cross-validation. Without stems, nothing else can be checked."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..field.field_data import CompositionKind
from ..notes import Notes
from .plot_shares import PlotShares

# Plots that differ from their mean by less than this share teach nothing.
_ALIKE = 0.06
_CLEAR_GAIN, _STANDARD_ERRORS = 0.1, 1.65


@dataclass(frozen=True)
class ShareErrors:
    """A row for each plot and a column for each class: the `true` shares, those `mapped` by a model that had not seen
    the plot, and the `usual` ones of the plots that it had seen."""

    kind: CompositionKind
    classes: tuple[str, ...]
    true: np.ndarray
    mapped: np.ndarray
    usual: np.ndarray

    @property
    def error(self) -> float:
        """The mean share of a plot that goes to a wrong species; for main species, the share of wrong stands."""
        return float(self._errors(self.mapped).mean())

    @property
    def error_of_guessing(self) -> float:
        return float(self._errors(self.usual).mean())

    @property
    def summary(self) -> str:
        if self.kind == CompositionKind.MAIN_SPECIES:
            return (
                f"The main species is right in {1 - self.error:.0%} of {len(self.true):,} stands that the model had "
                f"not seen; the most common one alone would give {1 - self.error_of_guessing:.0%}."
            )
        return (
            f"On average, {self.error:.0%} of a plot is assigned to the wrong species, in "
            f"{len(self.true):,} plots that the model had not seen. Without LiDAR it would be "
            f"{self.error_of_guessing:.0%}."
        )

    @property
    def are_plots_alike(self) -> bool:
        return bool(np.abs(self.true - self.true.mean(axis=0)).sum(axis=1).mean() / 2 < _ALIKE)

    @property
    def beats_guessing(self) -> bool:
        gain = self._errors(self.usual) - self._errors(self.mapped)
        margin_of_error = _STANDARD_ERRORS * gain.std() / np.sqrt(max(len(gain) - 1, 1))
        return not self.are_plots_alike and gain.mean() > max(margin_of_error, _CLEAR_GAIN * self.error_of_guessing)

    def note(self, notes: Notes, is_decisive: bool = True) -> None:
        """They are not decisive where field stems have already shown that the model works."""
        notes.say(self.summary)
        if self.beats_guessing:
            return
        if not is_decisive:
            notes.say("The plots' shares alone would not show that the model works, but the field stems do.")
        elif self.are_plots_alike:
            notes.doubt(
                "The plots are too alike to learn from: all have nearly the same mix of species, so nothing shows "
                "which tree is which.",
                "Do not rely on the model; add plots that are rich or poor in each species.",
                code="plots_too_alike",
            )
        else:
            notes.doubt(
                "On plots that it has not seen, the model is not clearly better than guessing the usual mix; do not "
                "rely on it.",
                "The plots may be too few or too alike to learn from, or misplaced.",
                code="no_better_than_guessing",
            )

    def _errors(self, shares: np.ndarray) -> np.ndarray:
        if self.kind == CompositionKind.MAIN_SPECIES:
            return 1.0 * (shares.argmax(axis=1) != self.true.argmax(axis=1))
        return np.abs(shares - self.true).sum(axis=1) / 2


def share_errors(plots: PlotShares, classes: tuple[str, ...], held_out: np.ndarray, fold: np.ndarray) -> ShareErrors:
    rows = np.flatnonzero(plots.plot >= 0)
    numbers, first = np.unique(plots.plot[rows], return_index=True)
    true, fold_of_plot = plots.shares[numbers], fold[rows[first]]
    usual = np.empty(true.shape)
    for number in np.unique(fold_of_plot):
        others = fold_of_plot != number
        usual[~others] = true[others if others.any() else ~others].mean(axis=0)
    return ShareErrors(plots.kind, classes, true, plots.mapped_shares(held_out[rows], rows)[numbers], usual)
