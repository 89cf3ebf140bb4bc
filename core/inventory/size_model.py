"""What was learned about sizes. A model file stores these classes."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .allometry import Curve
from .covariates import TRAITS
from .precision import QUANTITIES, Precision


@dataclass(frozen=True)
class StockCurves:
    """All that a crown stands for. `hidden_height` is that of the hidden stems, as a share of their crown's."""

    stems: Curve
    own_basal_area: Curve
    hidden_basal_area: Curve
    hidden_height: float

    def at(self, traits: np.ndarray) -> np.ndarray:
        """Columns of stems, basal area, and basal area times height, to which volume is proportional."""
        own, hidden = self.own_basal_area.at(traits), self.hidden_basal_area.at(traits)
        cylinders = (own + hidden * self.hidden_height) * np.exp(traits[:, 0])
        return np.c_[self.stems.at(traits), own + hidden, cylinders]


@dataclass(frozen=True)
class StockModel:
    """For stems from `smallest` centimetres on. `precision` is empty if the plots were too few to tell it.

    `measured` and `held_out` have a row for each plot of so many `hectares`, and the columns of `StockCurves.at`.
    With a single plot, nothing is held out.
    """

    curves: StockCurves
    smallest: float
    hectares: np.ndarray
    measured: np.ndarray
    held_out: np.ndarray
    precision: tuple[Precision, ...]

    @property
    def errors(self) -> np.ndarray:
        """Rows of RMSE and bias per plot, weighted by area, as shares of the mean; NaN if nothing was held out."""
        if not len(self.held_out):
            return np.full((2, len(QUANTITIES)), np.nan)
        errors = (self.held_out - self.measured) / self.hectares[:, None]
        square, bias = (np.average(values, axis=0, weights=self.hectares) for values in (errors**2, errors))
        return np.array([np.sqrt(square), bias]) * self.hectares.sum() / self.measured.sum(axis=0)


@dataclass(frozen=True)
class SizeModel:
    """`source` says what it learned from. `diameters` are tried in turn, until one has the traits that it needs.

    `measured` and `held_out` are diameters in centimetres, and empty if no stem was matched to a crown. `spread` is as
    in a `Basis`. `lowest` and `highest` bound the traits that it saw. `stock` is empty
    unless whole plots were measured.
    """

    source: str
    diameters: tuple[Curve, ...]
    spread: float
    measured: np.ndarray
    held_out: np.ndarray
    lowest: np.ndarray
    highest: np.ndarray
    stock: tuple[StockModel, ...]

    @property
    def diameter_rmse(self) -> float:
        """In centimetres, held out; NaN without matched stems."""
        return float(np.sqrt(np.mean((self.held_out - self.measured) ** 2))) if len(self.measured) else np.nan

    @property
    def summary(self) -> list[str]:
        """How well it did, in sentences."""
        if len(self.measured):
            share = self.diameter_rmse / self.measured.mean()
            test = f"Held out, a tree's diameter is off by {self.diameter_rmse:.1f} cm ({share:.0%}, RMSE)."
        else:
            test = "A tally places no stem, so the error of a single tree's diameter is unknown."
        sentences = [f"Diameters were learned from {self.source}. {test}"]
        for stock in self.stock:
            if len(stock.held_out):
                errors = (
                    f"{name} {rmse:.0%} (bias {bias:+.0%})" for name, rmse, bias in zip(QUANTITIES, *stock.errors)
                )
                sentences.append(
                    f"With the hidden stems from {stock.smallest:g} cm on, the error on {len(stock.hectares):,} "
                    f"held-out plots of about {10_000 * np.median(stock.hectares):,.0f} m² is: {', '.join(errors)}."
                )
        return sentences

    def check(self) -> None:
        """Raises an error if the parts of a stored model do not fit together."""
        trial = np.ones((1, len(TRAITS)))
        values = [curve.at(trial) for curve in self.diameters] + [stock.curves.at(trial)[0] for stock in self.stock]
        for stock in self.stock:
            values += [np.nan_to_num(stock.errors[0]), np.array([stock.smallest], float)]
            values += [each.intervals(np.ones((1, len(QUANTITIES))), np.ones(1))[1][0] for each in stock.precision]
        values.append(np.r_[self.highest - self.lowest, np.abs(self.held_out - self.measured), self.spread])
        numbers = np.concatenate(values)
        is_whole = self.diameters and isinstance(self.source, str) and 0 < len(self.lowest) <= len(TRAITS)
        if not (is_whole and np.isfinite(numbers).all() and numbers.min() >= 0):
            raise ValueError("its sizes contradict each other")


def diameters_at(curves: tuple[Curve, ...], traits: np.ndarray) -> np.ndarray:
    """By the first curve whose traits a crown has."""
    diameter = np.full(len(traits), np.nan)
    for curve in curves:
        missing = np.isnan(diameter)
        diameter[missing] = curve.at(traits[missing])
    return diameter
