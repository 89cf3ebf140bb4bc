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
# In other forests, a plot's relative variance is about this over its stems. That counts as so many further groups.
_USUAL_VARIANCE, _PRIOR_GROUPS = 3.5, 4
# The same for a species' share, as an angle.
_USUAL_SHARE_ERROR, _LEAST_SHARE = 0.25, 0.05
# Each plot has its measured shares, but it weighs by the stock that the map gives it.
_KNOWN_WHERE_MEASURED = 0.75


@dataclass(frozen=True)
class Precision:
    """Relative standard errors for each `LearnedTotal`, from so many `plots` in so many `groups`.

    `between_stands` is what all trees of a stand have in common. `within_stand` is the further error of a plot with so
    many `stems`, which averages out over more. `of_shares` has the same two for a species' share, as errors of the
    arcsine of its root, and is empty if the plots taught no shares. The errors lean on those of other forests, which
    count as `prior_groups` more.
    """

    plots: int
    groups: int
    stems: float
    between_stands: tuple[float, ...]
    within_stand: tuple[float, ...]
    of_shares: tuple[float, ...] = ()
    prior_groups: int = 0

    @property
    def shared(self) -> tuple[float, ...]:
        """The name that `between_stands` had in earlier releases."""
        return self.between_stands

    @property
    def scatter(self) -> tuple[float, ...]:
        """The name that `within_stand` had in earlier releases."""
        return self.within_stand

    def intervals(
        self, estimates: np.ndarray, stems: np.ndarray, total: LearnedTotal, correlation: np.ndarray | float = 1.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 95 % limits of `estimates` that follow this total, in areas of so many `stems`.

        `correlation` is the mean one of the between-stand errors of an area's trees: 1 in one stand, and less in many.
        """
        variance, quantile = self._variance(self.between_stands[total], self.within_stand[total], stems, correlation)
        factor = np.exp(quantile * np.sqrt(np.log1p(variance)))
        return estimates / factor, estimates * factor

    def share_intervals(
        self, shares: np.ndarray, stems: np.ndarray, correlation: np.ndarray, measured: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """For a row of the species' `shares` in each area. The part of it that was `measured` has little error."""
        variance, quantile = self._variance(self.of_shares[0], self.of_shares[1], stems, correlation)
        margin = (quantile * np.sqrt(variance) * (1 - _KNOWN_WHERE_MEASURED * measured))[:, None]
        low, high = (np.sin(np.clip(_angle(shares) + step, 0, np.pi / 2)) ** 2 for step in (-margin, margin))
        return low, high

    def _variance(
        self, between: float, within: float, stems: np.ndarray, correlation: np.ndarray | float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Also gives Student's quantile for it."""
        size_in_plots = np.where(stems > 0, stems, np.nan) / self.stems
        # The model's own level rests on the plots, and its error never averages out.
        of_model = between**2 / self.groups + within**2 / self.plots
        between_stands = between**2 * correlation + of_model * (1 - correlation)
        within_stand = within**2 / size_in_plots
        variance = between_stands + within_stand
        # Satterthwaite's degrees of freedom: the part between stands is known from fewer observations.
        of_groups = self.groups - 1 + self.prior_groups
        of_plots = self.plots - 1 + self.prior_groups
        freedom = (variance + 1e-12) ** 2 / (between_stands**2 / of_groups + within_stand**2 / of_plots + 1e-24)
        return variance, student.ppf(0.975, np.clip(freedom, 1, of_plots))


def precision_of(measured: np.ndarray, estimated: np.ndarray, group: np.ndarray, xy: np.ndarray) -> Precision | None:
    """From the plots' totals in cross-validation, with a column for each `LearnedTotal`. None if they are too few."""
    if len(group) < FEWEST_PLOTS:
        return None
    stems = estimated[:, LearnedTotal.STEMS]
    groups = len(np.unique(group))
    # Against the mean of the two, a plot that was estimated far too low cannot have an error without bounds.
    size = (measured + estimated) / 2
    errors = (measured - estimated) / size
    correlation = _correlation(errors, xy)
    relative_variance = correlation + (1 - correlation) * (stems.mean() / stems)[:, None]
    variance = _with_prior(np.mean(errors**2 / relative_variance, axis=0), groups, _USUAL_VARIANCE / stems.mean())
    return Precision(
        plots=len(group),
        groups=groups,
        stems=max(round(float(stems.mean()), 1), 0.1),
        between_stands=tuple(np.sqrt(variance * correlation).round(3).tolist()),
        within_stand=tuple(np.sqrt(variance * (1 - correlation)).round(3).tolist()),
        prior_groups=_PRIOR_GROUPS,
    )


def share_errors_of(measured: np.ndarray, estimated: np.ndarray, groups: int, xy: np.ndarray) -> tuple[float, ...]:
    """The `of_shares` of a `Precision`, from each plot's shares of the species in cross-validation."""
    # The many species that are neither there nor expected would make the error look small.
    matters = np.maximum(measured, estimated) > _LEAST_SHARE
    errors = (_angle(measured) - _angle(estimated)) * matters
    correlation = np.average(_correlation(errors, xy), weights=(errors**2).sum(axis=0) + 1e-12)
    variance = _with_prior(np.sum(errors**2) / max(matters.sum(), 1), groups, _USUAL_SHARE_ERROR**2)
    return tuple(np.sqrt(variance * np.array([correlation, 1 - correlation])).round(3).tolist())


def _angle(shares: np.ndarray) -> np.ndarray:
    """On this scale, the error of a share hardly depends on its size."""
    return np.arcsin(np.sqrt(np.clip(shares, 0, 1)))


def _with_prior(variance: np.ndarray, groups: int, usual: float) -> np.ndarray:
    return (groups * variance + _PRIOR_GROUPS * usual) / (groups + _PRIOR_GROUPS)


def _correlation(errors: np.ndarray, xy: np.ndarray) -> np.ndarray:
    """That of neighbouring plots, which is the share of the variance that lies between stands."""
    first, second = cKDTree(xy).query_pairs(_ONE_STAND, output_type="ndarray").T
    if len(first) < _FEWEST_PAIRS:
        return np.full(errors.shape[1], _USUAL_CORRELATION)
    squares = (errors[first] ** 2 + errors[second] ** 2).sum(axis=0) / 2
    products = (errors[first] * errors[second]).sum(axis=0)
    return np.clip(products / (squares + 1e-12), _LEAST_CORRELATION, 0.9)
