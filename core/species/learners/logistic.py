"""Multinomial logistic regression with an elastic net, and its forward selection (Amiri et al. 2019, 2.7 and 2.8)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg
from scipy.optimize import Bounds, minimize
from scipy.special import softmax

from ...matrices import matrix_product
from ..predictors import Linear, Predictor
from .sample import Sample, best_first

_PENALTIES = (0.1, 0.02, 0.004)
_LASSO_SHARE = 0.5
_SHORTLIST = 4
_SOLVER = {"maxiter": 100, "ftol": 1e-5, "maxcor": 6}
# Smaller odds count for nothing, and processors are slow with the very smallest numbers.
_LEAST_LOG = -40.0


def fit_logistic(
    sample: Sample, values: np.ndarray, ridge: float, lasso: float = 0, start: np.ndarray | None = None
) -> tuple[np.ndarray, float]:
    """A row of slopes for each column and a last row of offsets, and the mean penalised loss.

    scikit-learn's only solver for an elastic net is too slow for the thousands of fits that selection needs.
    """
    # Classes by trees, and in single precision, this runs several times faster.
    design = np.ones((values.shape[1] + 1, len(values)), np.float32)
    design[:-1] = values.T
    weight = (sample.weight / len(values)).astype(np.float32)
    truth = np.ascontiguousarray(sample.membership.T * weight, np.float32)
    prior = np.log(sample.shares).astype(np.float32)[:, None]
    # The offsets are held just enough for a class without trees.
    squared = np.r_[np.full(len(design) - 1, ridge), 0.1 / len(values)]
    first = np.zeros((sample.classes, len(design))) if start is None else start.T

    def probabilities(slopes: np.ndarray) -> tuple[np.ndarray, float]:
        logs = matrix_product(slopes.astype(np.float32), design) + prior
        logs -= logs.max(axis=0)
        odds = np.exp(np.maximum(logs, _LEAST_LOG))
        total = odds.sum(axis=0)
        return odds / total, (weight * np.log(total) - np.einsum("ct,ct->t", truth, logs)).sum(dtype=float)

    # In steps of about equal curvature the solver needs a fraction of the rounds.
    predicted = probabilities(first)[0]
    curvature = matrix_product(predicted * (1 - predicted) * weight, (design**2).T) + squared
    step = 1 / np.sqrt(curvature)
    absolute = (step * np.r_[np.full(len(design) - 1, lasso), 0]).ravel()

    def smooth(steps: np.ndarray) -> tuple[float, np.ndarray]:
        sample.check()
        slopes = steps.reshape(step.shape) * step
        predicted, loss = probabilities(slopes)
        gradient = matrix_product(predicted * weight - truth, design.T) + squared * slopes
        return loss + (squared * slopes**2).sum() / 2, (gradient * step).ravel()

    def split(parts: np.ndarray) -> tuple[float, np.ndarray]:
        """As a positive part less a negative one, the absolute values have a gradient."""
        above, below = parts.reshape(2, -1)
        loss, gradient = smooth(above - below)
        return loss + (absolute * (above + below)).sum(), np.concatenate([absolute + gradient, absolute - gradient])

    steps = (first / step).ravel()
    if lasso:
        parts = np.maximum(np.r_[steps, -steps], 0)
        found = minimize(split, parts, jac=True, method="L-BFGS-B", bounds=Bounds(0, np.inf), options=_SOLVER)
        steps = np.subtract(*found.x.reshape(2, -1))
    else:
        found = minimize(smooth, steps, jac=True, method="L-BFGS-B", options=_SOLVER)
        steps = found.x
    return np.ascontiguousarray((steps.reshape(step.shape) * step).T), found.fun


def forward_selected(sample: Sample, counts: Sequence[int]) -> list[Predictor]:
    """For each of these ascending numbers of features, an elastic net with each penalty."""
    order = forward_order(sample, counts[-1])
    predictors: list[Predictor] = []
    for count in counts:
        fitted = None
        for penalty in _PENALTIES:
            net = penalty * (1 - _LASSO_SHARE), penalty * _LASSO_SHARE
            fitted = fit_logistic(sample, sample.values[:, order[:count]], *net, fitted)[0]
            predictors.append(Linear(order[:count], fitted[:-1], fitted[-1]))
    return predictors


def forward_order(sample: Sample, count: int) -> np.ndarray:
    """Each step adds the feature that lowers the loss most. Only those that a score test favours are fitted."""
    chosen: list[int] = []
    fitted, ridge = np.zeros((1, sample.classes)), _PENALTIES[1]
    shares = sample.shares
    for _ in range(count):
        design = np.c_[sample.values[:, chosen], np.ones(len(sample.label))]
        predicted = softmax(matrix_product(design, fitted) + np.log(shares), axis=1)
        root = np.sqrt(sample.weight * (predicted * (1 - predicted)).sum(axis=1) + 1e-9)[:, None]
        # Only the part of a feature that the chosen ones do not already hold can help.
        basis, new = linalg.qr(design * root, mode="economic")[0], sample.values * root
        new -= matrix_product(basis, matrix_product(basis.T, new))
        gradient = matrix_product(new.T, (sample.membership - predicted) * sample.weight[:, None] / root)
        score = (gradient**2 / (shares + 0.05)).sum(axis=1) / ((new**2).sum(axis=0) + ridge * len(design))
        score[chosen] = -1
        start = np.insert(fitted, -1, 0, axis=0)
        trials = {
            int(column): fit_logistic(sample, sample.values[:, [*chosen, column]], ridge, start=start)
            for column in best_first(score)[: min(_SHORTLIST, len(score) - len(chosen))]
        }
        chosen.append(min(trials, key=lambda column: trials[column][1]))
        fitted = trials[chosen[-1]][0]
    return np.array(chosen)
