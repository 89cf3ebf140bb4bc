"""Stems and basal area from the canopy, in two ways that are both fitted to whole plots.

One sums over the trees' growing spaces, and starts from a model of many forests. The other is the area-based method.
"""

from __future__ import annotations

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np

from ..arrays import sums_by_group
from ..units import HECTARE
from .allometry import AllometricModel, ModelForm, fit_allometric_model
from .canopy_covariates import CanopyCovariates

PRIOR_FILE = Path(__file__).with_name("stock_prior.json")

# In plots: with so many, the user's own weigh as much as the prior.
_WEIGHT_OF_PRIOR = 15.0
_AREA_BASED = ModelForm((0.0,), 7, 0, 3.0)
_MOST_STEPS, _SETTLED = 30, 1e-6

Priors = tuple[AllometricModel, ...]
"""For stems and for basal area."""


@cache
def shipped_priors() -> Priors:
    """`benchmarks/stock.py` fits them."""
    stored = json.loads(PRIOR_FILE.read_text("utf-8"))
    centre, scale = np.array(stored["centre"]), np.array(stored["scale"])
    return tuple(AllometricModel(np.ones(1), centre, scale, 0, np.array(weights)) for weights in stored["weights"])


def adjust_prior(
    prior: AllometricModel, canopy: CanopyCovariates, plot: np.ndarray, hectares: np.ndarray, measured: np.ndarray
) -> AllometricModel:
    """The plots alone set its level, and move its slopes as far as they have weight. `measured` is per hectare."""
    terms = prior.terms(canopy.own)
    ridge = np.r_[0, np.full(terms.shape[1] - 1, _WEIGHT_OF_PRIOR)]
    start = prior.at(canopy.own) / hectares[plot]
    return replace(prior, weights=prior.weights + fit_to_plots(terms, start, plot, measured, ridge))


def fit_to_plots(
    terms: np.ndarray, start: np.ndarray, plot: np.ndarray, measured: np.ndarray, ridge: np.ndarray
) -> np.ndarray:
    """Poisson regression of each plot's total, which is the sum of start * exp(terms @ weights) over its trees."""
    # In units of its mean, the ridge weighs the same for any quantity.
    unit = max(measured.mean(), 1e-12)
    weights = np.zeros(terms.shape[1])
    weights[0] = np.log(unit * len(measured) / start.sum())
    for _ in range(_MOST_STEPS if measured.any() else 0):
        of_trees = start * np.exp((terms * weights).sum(axis=1)) / unit
        fitted = np.bincount(plot, of_trees, len(measured)) + 1e-12
        mean_terms = sums_by_group(plot, terms * of_trees[:, None], len(measured)) / fitted[:, None]
        slope = mean_terms.T @ (measured / unit - fitted) - ridge * weights
        step = np.linalg.solve((mean_terms.T * fitted) @ mean_terms + np.diag(ridge), slope)
        weights += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < _SETTLED:
            break
    return weights


def fit_area_based(metrics: np.ndarray, measured: np.ndarray) -> AllometricModel:
    """A plot's value per hectare from its own metrics."""
    return fit_allometric_model(_AREA_BASED, metrics, measured)


def area_based_for_trees(model: AllometricModel, canopy: CanopyCovariates, total: float) -> AllometricModel:
    """As a value per m² of growing space, which adds up to the `total` over these trees."""
    estimated = np.sum(model.at(canopy.around) * canopy.area) / HECTARE
    weights = model.weights.copy()
    weights[0] += np.log(max(total, 1e-12) / max(estimated, 1e-12) / HECTARE)
    return replace(model, weights=weights)
