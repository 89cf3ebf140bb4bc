"""Learns how stands differ: a mixed model with the species as fixed effects and a random offset for each place."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...matrices import eigen_pairs, matrix_product
from ..neighbourhoods import NeighbourhoodPredictor
from ..predictors import Linear
from .sample import Sample
from .weighted import weighted_kernel

_MOST_AXES = 40
_BACKFITTING_ROUNDS, _PRIOR_NEIGHBOURS = 8, 5.0
# The share by which the covariance within stands is drawn to its diagonal, and the least that a variance adds there.
_SHRINKAGE, _LEAST_VARIANCE = 0.4, 0.05
_RIDGE, _GAMMA = 0.1, 0.25


@dataclass(frozen=True)
class Surroundings:
    """The training trees and their neighbours, whose species need not be known.

    `weights` are their `neighbour_weights`, and `rows` the places of the training trees among them.
    """

    values: np.ndarray
    weights: sparse.csr_matrix
    rows: np.ndarray


def fit_neighbourhoods(
    sample: Sample, columns: np.ndarray, around: Surroundings
) -> tuple[NeighbourhoodPredictor, np.ndarray]:
    """The predictor, and its log-likelihood for all trees `around` the sample. Their values are scaled like its."""
    own = sample.of_columns(columns)
    mixed_model = _fit_mixed_model(own, columns, around.weights[around.rows][:, around.rows])
    # The classifier learns from offsets that were estimated without labels, as they will be when it is used.
    effects = mixed_model.stand_effects(mixed_model.scores(around.values), around.weights, sample.check)
    corrected = replace(own, values=mixed_model.without_offset(around.values, effects)[around.rows])
    fitted = replace(mixed_model, predictor=weighted_kernel(corrected, [_RIDGE], [_GAMMA])[0])
    return fitted, fitted.log_likelihood(around.values, effects)


def _fit_mixed_model(sample: Sample, columns: np.ndarray, weights: sparse.csr_matrix) -> NeighbourhoodPredictor:
    """Its predictor is still the discriminant analysis."""
    values, membership = sample.values, sample.membership
    neighbours = np.asarray(weights.sum(axis=1), float)
    offset = np.zeros(values.shape)
    for _ in range(_BACKFITTING_ROUNDS):
        sample.check()
        means = matrix_product(membership.T, values - offset) / (sample.counts + 1)[:, None]
        residuals = values - matrix_product(membership, means)
        offset = weights @ residuals / (neighbours + _PRIOR_NEIGHBOURS)

    # A tree's own noise is not in its neighbours' mean, so what the two share is the stand's.
    between = matrix_product(residuals.T, offset) / max((neighbours / (neighbours + _PRIOR_NEIGHBOURS)).sum(), 1)
    between = (between + between.T) / 2
    within = matrix_product((residuals - offset).T, residuals - offset) / len(values)
    within = (1 - _SHRINKAGE) * within + _SHRINKAGE * np.diag(np.diag(within) + _LEAST_VARIANCE)

    spread, directions = eigen_pairs(within)
    whitening = directions / np.sqrt(spread)
    variances, rotation = eigen_pairs(matrix_product(whitening.T, matrix_product(between, whitening)))
    variances, rotation = np.maximum(variances[::-1][:_MOST_AXES], 0), rotation[:, ::-1][:, :_MOST_AXES]
    axes = matrix_product(whitening, rotation)
    loadings = matrix_product(directions * np.sqrt(spread), rotation).T

    whitened_means = matrix_product(means, whitening)
    slopes = matrix_product(whitening, whitened_means.T)
    discriminant = Linear(sample.all_columns, slopes, -(whitened_means**2).sum(axis=1) / 2)
    priors = (sample.counts + 0.2) / (sample.counts + 0.2).sum()
    class_means = matrix_product(means, axes)
    return NeighbourhoodPredictor(columns, axes, loadings, variances, class_means, discriminant, priors, discriminant)
