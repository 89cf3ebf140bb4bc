"""A positive quantity as a smooth function of a crown's traits: Poisson regression with a ridge."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..matrices import matrix_product

_LEAST_SCALE = 0.15
# In standard deviations of the training. Beyond these, only a curve's powers go on.
_STRAIGHT_UP_TO, _BENT_UP_TO = 4.0, 2.5
_MOST_STEPS, _SETTLED = 50, 1e-6
_ROWS_AT_ONCE = 50_000


@dataclass(frozen=True)
class Shape:
    """A curve takes the first `traits` columns, and bends with the first `bent`.

    With few trees it keeps near to height and area raised to the `powers`; `stiffness` is how firmly, in trees.
    """

    powers: tuple[float, ...]
    traits: int
    bent: int
    stiffness: float


@dataclass(frozen=True)
class Curve:
    powers: np.ndarray
    centre: np.ndarray
    scale: np.ndarray
    bent: int
    weights: np.ndarray

    def at(self, traits: np.ndarray) -> np.ndarray:
        """NaN for a crown that lacks a trait."""
        values = np.empty(len(traits))
        for first in range(0, len(traits), _ROWS_AT_ONCE):
            part = traits[first : first + _ROWS_AT_ONCE]
            terms = _terms(part, self.centre, self.scale, self.bent)
            values[first : first + len(part)] = (terms * self.weights).sum(axis=1) + _offset(part, self.powers)
        return np.exp(values)


def fit_curve(shape: Shape, traits: np.ndarray, values: np.ndarray) -> Curve:
    """Its sum over these crowns is that of the `values`, which a fit to logarithms would fall short of."""
    used, powers = traits[:, : shape.traits], np.array(shape.powers)
    centre, scale = used.mean(axis=0), np.maximum(used.std(axis=0), _LEAST_SCALE)
    terms, offset = _terms(traits, centre, scale, shape.bent), _offset(traits, powers)
    ridge = np.full(terms.shape[1], 2 * shape.stiffness)
    ridge[0], ridge[1 : shape.traits + 1] = 0, shape.stiffness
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
    return Curve(powers, centre, scale, shape.bent, weights)


def _offset(traits: np.ndarray, powers: np.ndarray) -> np.ndarray:
    return (traits[:, : len(powers)] * powers).sum(axis=1)


def _terms(traits: np.ndarray, centre: np.ndarray, scale: np.ndarray, bent: int) -> np.ndarray:
    scaled = np.clip((traits[:, : len(centre)] - centre) / scale, -_STRAIGHT_UP_TO, _STRAIGHT_UP_TO)
    inner = np.clip(scaled[:, :bent], -_BENT_UP_TO, _BENT_UP_TO)
    first, second = np.triu_indices(bent)
    return np.c_[np.ones(len(scaled)), scaled, inner[:, first] * inner[:, second]]
