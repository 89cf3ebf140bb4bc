"""A positive quantity as a smooth function of a crown's covariates: Poisson regression with a ridge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..matrices import matrix_product

_LEAST_SCALE = 0.15
# In standard deviations of the training. Beyond these, only the model's powers go on.
_LINEAR_UP_TO, _QUADRATIC_UP_TO = 4.0, 2.5
_MOST_STEPS, _SETTLED = 50, 1e-6
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class ModelForm:
    """A model is linear in the first `covariates` columns, and quadratic in the first `quadratic_terms`.

    With few trees it keeps near to height and area raised to the `powers`; the ridge `penalty` is how firmly, in trees.
    """

    powers: tuple[float, ...]
    covariates: int
    quadratic_terms: int
    penalty: float


@dataclass(frozen=True)
class AllometricModel:
    powers: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    quadratic_terms: int
    weights: np.ndarray

    def at(self, covariates: np.ndarray) -> np.ndarray:
        """NaN for a crown that lacks a covariate."""
        values = np.empty(len(covariates))
        for first in range(0, len(covariates), _ROWS_AT_ONCE):
            part = covariates[first : first + _ROWS_AT_ONCE]
            by_terms = (self.terms(part) * self.weights).sum(axis=1)
            values[first : first + len(part)] = by_terms + _offset(part, self.powers)
        return np.exp(values)

    def terms(self, covariates: np.ndarray) -> np.ndarray:
        """A column for each of its weights."""
        return _terms(covariates, self.centre, self.scale, self.quadratic_terms)


def fit_allometric_model(form: ModelForm, covariates: np.ndarray, values: np.ndarray) -> AllometricModel:
    """Its sum over these crowns is that of the `values`, which a fit to logarithms would fall short of."""
    used, powers = covariates[:, : form.covariates], np.array(form.powers)
    centre, scale = used.mean(axis=0), np.maximum(used.std(axis=0), _LEAST_SCALE)
    terms, offset = _terms(covariates, centre, scale, form.quadratic_terms), _offset(covariates, powers)
    ridge = np.full(terms.shape[1], 2 * form.penalty)
    ridge[0], ridge[1 : form.covariates + 1] = 0, form.penalty
    # In units of its mean, the ridge weighs the same for any quantity.
    unit = max(values.mean(), 1e-12)
    weights = np.zeros(terms.shape[1])
    weights[0] = -np.log(np.exp(offset).mean())
    for _ in range(_MOST_STEPS if values.any() else 0):
        fitted = np.exp((terms * weights).sum(axis=1) + offset)
        slope = (terms * (values / unit - fitted)[:, None]).sum(axis=0) - ridge * weights
        step = np.linalg.solve(matrix_product(terms.T * fitted, terms) + np.diag(ridge), slope)
        weights += step / max(np.abs(step).max(), 1)
        if np.abs(step).max() < _SETTLED:
            break
    weights[0] += np.log(unit)
    return AllometricModel(powers, centre, scale, form.quadratic_terms, weights)


def _offset(covariates: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return (covariates[:, : len(powers)] * powers).sum(axis=1)


def _terms(covariates: np.ndarray, centre: np.ndarray, scale: np.ndarray, quadratic_terms: int) -> np.ndarray:
    scaled = np.clip((covariates[:, : len(centre)] - centre) / scale, -_LINEAR_UP_TO, _LINEAR_UP_TO)
    inner = np.clip(scaled[:, :quadratic_terms], -_QUADRATIC_UP_TO, _QUADRATIC_UP_TO)
    first, second = np.triu_indices(quadratic_terms)
    return np.c_[np.ones(len(scaled)), scaled, inner[:, first] * inner[:, second]]
