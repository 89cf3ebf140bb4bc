"""The error of a stand's figures, from the errors of the plots in cross-validation."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial import cKDTree
from scipy.stats import t as student

from .quantities import LearnedTotal

FEWEST_PLOTS = 6

_ONE_STAND, _FEWEST_PAIRS = 150.0, 10
# Plots seldom show how much error a whole stand shares, and too little would make large stands look exact.
_LEAST_CORRELATION, _USUAL_CORRELATION = 0.25, 0.5


@dataclass(frozen=True)
class Precision:
    """Relative standard errors for each `LearnedTotal`, from so many `plots` in so many `groups`.

    `between_stands` is what all trees of a stand have in common, however large it is. `within_stand` is the further
    error of a plot with so many `stems`, which averages out over more.
    """

    plots: int
    groups: int
    stems: float
    between_stands: tuple[float, ...]
    within_stand: tuple[float, ...]

    @property
    def shared(self) -> tuple[float, ...]:
        """The name that `between_stands` had in earlier releases."""
        return self.between_stands

    @property
    def scatter(self) -> tuple[float, ...]:
        """The name that `within_stand` had in earlier releases."""
        return self.within_stand

    def intervals(self, estimates: np.ndarray, stems: np.ndarray, total: LearnedTotal) -> tuple[np.ndarray, np.ndarray]:
        """The 95 % limits of `estimates` that follow this total, in stands of so many `stems`."""
        size_in_plots = np.where(stems > 0, stems, np.nan) / self.stems
        between_stands = self.between_stands[total] ** 2
        within_stand = self.within_stand[total] ** 2 / size_in_plots
        variance = between_stands + within_stand
        # Satterthwaite's degrees of freedom: the part between stands is known from fewer observations.
        variance_of_parts = between_stands**2 / (self.groups - 1) + within_stand**2 / (self.plots - 1)
        freedom = (variance + 1e-12) ** 2 / (variance_of_parts + 1e-24)
        factor = np.exp(student.ppf(0.975, np.clip(freedom, 1, self.plots - 1)) * np.sqrt(np.log1p(variance)))
        return estimates / factor, estimates * factor


def precision_of(measured: np.ndarray, estimated: np.ndarray, group: np.ndarray, xy: np.ndarray) -> Precision | None:
    """From the plots' totals in cross-validation, with a column for each `LearnedTotal`. None if they are too few."""
    if len(group) < FEWEST_PLOTS:
        return None
    errors = measured / estimated - 1
    stems = estimated[:, LearnedTotal.STEMS]
    # The correlation of neighbouring plots is the share of the variance that lies between stands.
    correlation = np.full(errors.shape[1], _USUAL_CORRELATION)
    first, second = cKDTree(xy).query_pairs(_ONE_STAND, output_type="ndarray").T
    if len(first) >= _FEWEST_PAIRS:
        squares = (errors[first] ** 2 + errors[second] ** 2).sum(axis=0) / 2
        products = (errors[first] * errors[second]).sum(axis=0)
        correlation = np.clip(products / (squares + 1e-12), _LEAST_CORRELATION, 0.9)
    relative_variance = correlation + (1 - correlation) * (stems.mean() / stems)[:, None]
    variance = np.mean(errors**2 / relative_variance, axis=0)
    return Precision(
        plots=len(group),
        groups=len(np.unique(group)),
        stems=round(float(stems.mean()), 1),
        between_stands=tuple(np.sqrt(variance * correlation).round(3).tolist()),
        within_stand=tuple(np.sqrt(variance * (1 - correlation)).round(3).tolist()),
    )
