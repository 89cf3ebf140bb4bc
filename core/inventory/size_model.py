"""What was learned about sizes. A model file stores these classes."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..findings import Finding, Result
from ..units import HECTARE
from .allometry import AllometricModel
from .canopy_covariates import CanopyCovariates
from .covariates import COVARIATES, heights_in
from .plot_results import StockComparison, compare_estimates
from .precision import Precision
from .quantities import LearnedTotal
from .species_shares import ShareModel


@dataclass(frozen=True)
class CanopyEquations:
    """Two further estimates of a crown's stems, and two of its basal area: by its growing space, and area-based.

    `weights` has a row for each of the two totals, and blends the crown's own estimate with these. `volume_factor`
    keeps the blend's volume unbiased.
    """

    by_space: tuple[AllometricModel, ...]
    area_based: tuple[AllometricModel, ...]
    weights: np.ndarray
    volume_factor: float = 1.0

    def members(self, by_crown: np.ndarray, canopy: CanopyCovariates) -> np.ndarray:
        """By tree, total and estimate."""
        by_space = np.column_stack([model.at(canopy.own) for model in self.by_space])
        area_based = np.column_stack([model.at(canopy.around) * canopy.area for model in self.area_based])
        return np.stack([by_crown[:, : len(self.by_space)], by_space, area_based], axis=2)

    def blend(self, by_crown: np.ndarray, members: np.ndarray) -> np.ndarray:
        """A column for each `LearnedTotal`. The stems keep the mean height that the crown's own estimate gives them."""
        stems, basal_area = (members * self.weights).sum(axis=2).T
        height = by_crown[:, LearnedTotal.CYLINDER_VOLUME] / by_crown[:, LearnedTotal.BASAL_AREA]
        return np.c_[stems, basal_area, basal_area * height * self.volume_factor]


@dataclass(frozen=True)
class StockEquations:
    """All that a crown stands for. `hidden_height` is that of the hidden stems, as a share of their crown's.

    `canopy` is empty if the trees of the training had no growing space.
    """

    stems: AllometricModel
    own_basal_area: AllometricModel
    hidden_basal_area: AllometricModel
    hidden_height: float
    canopy: tuple[CanopyEquations, ...] = ()

    def at(self, covariates: np.ndarray, canopy: CanopyCovariates | None = None) -> np.ndarray:
        """A column for each `LearnedTotal`. A tree without a growing space goes by its crown alone."""
        own_basal_area = self.own_basal_area.at(covariates)
        hidden_basal_area = self.hidden_basal_area.at(covariates)
        cylinder_volume = (own_basal_area + hidden_basal_area * self.hidden_height) * heights_in(covariates)
        by_crown = np.c_[self.stems.at(covariates), own_basal_area + hidden_basal_area, cylinder_volume]
        if not (self.canopy and canopy):
            return by_crown
        equations = self.canopy[0]
        blended = equations.blend(by_crown, equations.members(by_crown, canopy))
        return np.where(canopy.is_known[:, None], blended, by_crown)


@dataclass(frozen=True)
class StockModel:
    """For stems from `calliper_limit` centimetres on. `precision` is empty if the plots were too few to tell it.

    `measured` and `held_out` have a row for each plot of so many `hectares`, and a column for each `LearnedTotal`.
    `held_out` is from cross-validation by plot, and empty if there is a single plot. `area_based` is the same for the
    basal area by that method alone, and may be empty. `species` is empty if the plots taught no shares.
    """

    equations: StockEquations
    calliper_limit: float
    hectares: np.ndarray
    measured: np.ndarray
    held_out: np.ndarray
    precision: tuple[Precision, ...]
    area_based: np.ndarray = field(default_factory=lambda: np.empty(0))
    species: tuple[ShareModel, ...] = ()

    @property
    def known_precision(self) -> Precision | None:
        return self.precision[0] if self.precision else None

    @property
    def curves(self) -> StockEquations:
        """The name that `equations` had in earlier releases."""
        return self.equations

    @property
    def smallest(self) -> float:
        """The name that `calliper_limit` had in earlier releases."""
        return self.calliper_limit

    @property
    def errors(self) -> np.ndarray:
        """Rows of RMSE and bias per plot, weighted by area, as shares of the mean; NaN if nothing was held out."""
        if not len(self.held_out):
            return np.full((2, len(LearnedTotal)), np.nan)
        errors = (self.held_out - self.measured) / self.hectares[:, None]
        square, bias = (np.average(values, axis=0, weights=self.hectares) for values in (errors**2, errors))
        return np.array([np.sqrt(square), bias]) * self.hectares.sum() / self.measured.sum(axis=0)

    @property
    def comparison(self) -> StockComparison | None:
        """None if nothing was held out."""
        if not len(self.held_out):
            return None
        measured, held_out = (values[:, LearnedTotal.BASAL_AREA] for values in (self.measured, self.held_out))
        area_based = self.area_based if len(self.area_based) else np.nan
        hectares = self.hectares
        return compare_estimates(measured / hectares, held_out / hectares, area_based / hectares, hectares)


@dataclass(frozen=True)
class SizeModel(Result):
    """`source` says what it learned from. `diameters` are tried in turn, until one has the covariates that it needs.

    `measured` and `held_out` are diameters in centimetres, and empty if no stem was matched to a crown. `spread` is as
    in a `Basis`. `lowest` and `highest` bound the covariates that it saw. `stock` is empty unless whole plots were
    measured. `findings` are those of its training, its trees and its field data. Unless it `has_fitted_volume`, it is
    of an earlier release, and keeps that one's form factor.
    """

    source: str
    diameters: tuple[AllometricModel, ...]
    spread: float
    measured: np.ndarray
    held_out: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    stock: tuple[StockModel, ...]
    findings: tuple[Finding, ...] = ()
    has_fitted_volume: bool = False

    @property
    def stock_model(self) -> StockModel | None:
        return self.stock[0] if self.stock else None

    @property
    def diameter_rmse(self) -> float:
        """In centimetres, by cross-validation; NaN without matched stems."""
        return float(np.sqrt(np.mean((self.held_out - self.measured) ** 2))) if len(self.measured) else np.nan

    @property
    def summary(self) -> list[str]:
        """How well it did, in sentences."""
        if len(self.measured):
            share = self.diameter_rmse / self.measured.mean()
            test = f"In cross-validation, a tree's diameter is off by {self.diameter_rmse:.1f} cm ({share:.0%}, RMSE)."
        else:
            test = "A tally places no stem, so the error of a single tree's diameter is unknown."
        sentences = [f"Diameters were learned from {self.source}. {test}"]
        for stock in self.stock:
            if len(stock.held_out):
                names = ("stems", "basal area", "volume")
                errors = [f"{name} {rmse:.0%} (bias {bias:+.0%})" for name, rmse, bias in zip(names, *stock.errors)]
                sentences.append(
                    f"With the hidden stems from {stock.calliper_limit:g} cm on, the error in cross-validation on "
                    f"{len(stock.hectares):,} plots of about {HECTARE * np.median(stock.hectares):,.0f} m² is: "
                    f"{', '.join(errors)}."
                )
            if stock.comparison:
                sentences.append(stock.comparison.summary)
        return sentences

    def check(self) -> None:
        """Raises an error if the parts of a stored model do not fit together."""
        trial = np.ones((1, len(COVARIATES)))
        values = [equation.at(trial) for equation in self.diameters]
        for stock in self.stock:
            values += [
                stock.equations.at(trial)[0],
                np.nan_to_num(stock.errors[0]),
                np.array([stock.calliper_limit], float),
            ]
            for equations in stock.equations.canopy:
                own = np.ones((1, len(equations.by_space[0].centre)))
                around = np.ones((1, len(equations.area_based[0].centre)))
                canopy = CanopyCovariates(own, around, trial)
                values.append(stock.equations.at(trial, canopy)[0])
            for shares in stock.species:
                values.append(shares.at(np.ones((1, len(shares.classes))), np.ones(1)).ravel())
            for precision in stock.precision:
                values += [precision.intervals(np.ones(1), np.ones(1), total)[1] for total in LearnedTotal]
        values.append(np.r_[self.highest - self.lowest, np.abs(self.held_out - self.measured), self.spread])
        numbers = np.concatenate(values)
        is_whole = self.diameters and isinstance(self.source, str) and 0 < len(self.lowest) <= len(COVARIATES)
        if not (is_whole and np.isfinite(numbers).all() and numbers.min() >= 0):
            raise ValueError("its sizes contradict each other")


def diameters_at(equations: tuple[AllometricModel, ...], covariates: np.ndarray) -> np.ndarray:
    """By the first model whose covariates a crown has."""
    diameter = np.full(len(covariates), np.nan)
    for equation in equations:
        missing = np.isnan(diameter)
        diameter[missing] = equation.at(covariates[missing])
    return diameter
