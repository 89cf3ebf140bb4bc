"""Each species' share of all stems that a crown stands for.

The stems under a crown are often of other species, and species differ in the basal area that a crown of one size has.
So the shares are fitted to the plots, and are not the crown's probabilities.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import cKDTree
from scipy.special import softmax

from ..arrays import ratio, sums_by_group
from ..field.species_groups import Groups, grouped
from ..field.species_names import BROADLEAF, CONIFER, leaf_type_of
from ..tables.labels import label_key
from .quantities import OTHER

# Stored models rest on these two: no probability rules a species out, and a height is counted from this many metres.
_LEAST_PROBABILITY, _USUAL_HEIGHT = 0.02, 20.0
# In plots. They keep the shares near to the probabilities, and alike for low and tall crowns.
_RIDGE_OF_LEVELS, _RIDGE_OF_SLOPES, _RIDGE_OF_POWER = 0.002, 3.0, 0.3
# Plots within about so many metres show how the model errs here, and count as one more than they are.
_ONE_STAND, _NEAREST_PLOTS = 150.0, 8
_ROUNDS = 50


@dataclass(frozen=True)
class ShareModel:
    """A multinomial regression for stems, and one for basal area.

    A tree's share of each of the `classes` grows with a power of its probability, and has a level and a slope with the
    logarithm of its height. `weights` has a row for each of the two totals: the power, the levels and the slopes.
    """

    classes: tuple[str, ...]
    weights: np.ndarray

    def at(self, probabilities: np.ndarray, height: np.ndarray) -> np.ndarray:
        """By total, tree and class."""
        return np.array([shares_by(weights, probabilities, height) for weights in self.weights])


def classes_of_stems(species: np.ndarray, classes: tuple[str, ...], groups: Groups) -> np.ndarray:
    """Each stem's place among the `classes` of a map. One that fits none gets the place after the last."""
    place_of = {label_key(name): place for place, name in enumerate(classes)}
    of_leaf_type = {kind: place_of.get(kind, place_of.get(f"other {kind}")) for kind in (CONIFER, BROADLEAF)}
    names, number = np.unique(grouped(species, groups), return_inverse=True)
    places = [place_of.get(label_key(name), of_leaf_type.get(leaf_type_of(name))) for name in names.tolist()]
    other = place_of.get(OTHER, len(classes))
    return np.array([other if place is None else place for place in places], np.int64)[number]


def fit_share_weights(
    probabilities: np.ndarray, height: np.ndarray, plot: np.ndarray, amount: np.ndarray, measured: np.ndarray
) -> np.ndarray:
    """For one total, of which each tree has an `amount`. `measured` has a row for each plot, and a column per class."""
    log_probability, log_height = _terms(probabilities, height)
    count, classes = measured.shape
    part_of_plot = amount / np.maximum(np.bincount(plot, amount, count), 1e-12)[plot]
    measured = measured / max(measured.sum(axis=1).mean(), 1e-12)
    ridge = np.r_[_RIDGE_OF_POWER, np.full(classes, _RIDGE_OF_LEVELS), np.full(classes, _RIDGE_OF_SLOPES)]
    start = np.r_[1.0, np.zeros(2 * classes)]

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        shares = _shares(weights, log_probability, log_height)
        of_plots = sums_by_group(plot, shares * part_of_plot[:, None], count) + 1e-12
        gain = shares * (measured / of_plots)[plot] * part_of_plot[:, None]
        by_logit = gain - shares * gain.sum(axis=1, keepdims=True)
        slope = np.r_[np.sum(by_logit * log_probability), by_logit.sum(axis=0), (by_logit * log_height).sum(axis=0)]
        penalty = ridge * (weights - start)
        return penalty @ (weights - start) / 2 - np.sum(measured * np.log(of_plots)), penalty - slope

    weights = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 60, "ftol": 1e-6}).x
    # The likelihood alone leaves the species' sums a little off.
    for _ in range(_ROUNDS // 5):
        of_trees = _shares(weights, log_probability, log_height) * (part_of_plot * measured.sum(axis=1)[plot])[:, None]
        weights[1 : classes + 1] += np.log((measured.sum(axis=0) + 1e-4) / (of_trees.sum(axis=0) + 1e-4))
    return weights


def shares_by(weights: np.ndarray, probabilities: np.ndarray, height: np.ndarray) -> np.ndarray:
    return _shares(weights, *_terms(probabilities, height))


def plot_shares(shares: np.ndarray, plot: np.ndarray, amount: np.ndarray, count: int) -> np.ndarray:
    sums = sums_by_group(plot, shares * amount[:, None], count)
    return np.nan_to_num(ratio(sums, sums.sum(axis=1, keepdims=True)))


def adjusted_to_plots(
    shares: np.ndarray, xy: np.ndarray, amount: np.ndarray, crown: np.ndarray, plot: np.ndarray, measured: np.ndarray
) -> np.ndarray:
    """Trees near plots take on a part of those plots' residuals, and each `crown` in a `plot` its measured shares."""
    count = len(measured)
    is_measured = measured.sum(axis=1) > 0
    measured = np.nan_to_num(ratio(measured, measured.sum(axis=1, keepdims=True)))
    residual = (measured - plot_shares(shares[crown], plot, amount[crown], count)) * is_measured[:, None]
    centres = sums_by_group(plot, xy[crown], count) / np.bincount(plot, minlength=count)[:, None]
    placed = np.flatnonzero(np.isfinite(xy).all(axis=1))
    index = cKDTree(centres)
    near = placed[np.isfinite(index.query(xy[placed], distance_upper_bound=3 * _ONE_STAND)[0])]
    distance, nearest = index.query(xy[near], list(range(1, min(_NEAREST_PLOTS, count) + 1)))
    weight = np.exp(-((distance / _ONE_STAND) ** 2)) * is_measured[nearest]
    weight /= weight.sum(axis=1, keepdims=True) + 1
    adjusted = shares.copy()
    for rank in range(weight.shape[1]):
        adjusted[near] += weight[:, rank, None] * residual[nearest[:, rank]]
    adjusted = _normalised(np.maximum(adjusted, 0))

    # Iterative proportional fitting, within each plot.
    crown, plot = crown[is_measured[plot]], plot[is_measured[plot]]
    inside = adjusted[crown] + 1e-4
    for _ in range(_ROUNDS):
        inside = _normalised(inside * (measured / (plot_shares(inside, plot, amount[crown], count) + 1e-12))[plot])
    adjusted[crown] = inside
    return adjusted


def _terms(probabilities: np.ndarray, height: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    log_height = np.log(np.clip(np.nan_to_num(height), 5, 50) / _USUAL_HEIGHT)
    return np.log(np.nan_to_num(probabilities) + _LEAST_PROBABILITY), log_height[:, None]


def _shares(weights: np.ndarray, log_probability: np.ndarray, log_height: np.ndarray) -> np.ndarray:
    levels, slopes = weights[1:].reshape(2, -1)
    return softmax(weights[0] * log_probability + levels + slopes * log_height, axis=1)


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(axis=1, keepdims=True), 1e-300)
