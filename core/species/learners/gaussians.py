"""Bayes' rule on Gaussians: mixtures (Reitberger et al. 2006, 3.3) and QDA (Korpela et al. 2023, 2.8)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from ...matrices import matrix_product
from ..predictors import Gaussians, Predictor
from .sample import Sample, best_first

_FLOOR = 0.01
_COMPONENTS = (1, 2)
_TREES_PER_DIMENSION = 3


def quadratic(sample: Sample, counts: Sequence[int], merit: Callable[[Sample], np.ndarray]) -> list[Predictor]:
    order = best_first(merit(sample))
    return [fit_gaussians(sample, order[:count], 1) for count in counts]


def mixtures(sample: Sample, counts: Sequence[int]) -> list[Predictor]:
    order = best_first(sample.f_values)
    return [fit_gaussians(sample, order[:count], components) for count in counts for components in _COMPONENTS]


def fit_gaussians(sample: Sample, columns: np.ndarray, components: int) -> Gaussians:
    """Each covariance is drawn toward the pooled one by a tree per feature, so that a class of two still has one."""
    size, shape = len(columns), (sample.classes, components)
    residuals = sample.residuals[:, columns]
    pooled = matrix_product(residuals.T, residuals) / len(residuals)
    means, whitening = np.zeros((*shape, size)), np.tile(np.eye(size), (*shape, 1, 1))
    offsets = np.full(shape, -1e6)
    for label in np.flatnonzero(sample.counts):
        sample.check()
        values = sample.values[sample.label == label][:, columns]
        for part, share in enumerate(_memberships(values, components).T):
            trees = share.sum() + 1e-9
            means[label, part] = (share[:, None] * values).sum(axis=0) / trees
            spread = (values - means[label, part]) * np.sqrt(share)[:, None]
            covariance = (matrix_product(spread.T, spread) + size * pooled) / (trees + size) + _FLOOR * np.eye(size)
            whitening[label, part] = linalg.inv(linalg.cholesky(covariance))
            offsets[label, part] = np.log(trees / len(values)) + np.log(np.diag(whitening[label, part])).sum()
    return Gaussians(columns, means, whitening, offsets)


def _memberships(values: np.ndarray, components: int) -> np.ndarray:
    """By EM, if the class has enough different trees for that many components."""
    if components == 1 or len(np.unique(values, axis=0)) < components * _TREES_PER_DIMENSION * (values.shape[1] + 1):
        return np.ones((len(values), 1))
    # Imported here, so that using a model needs no scikit-learn.
    from sklearn.mixture import GaussianMixture

    mixture = GaussianMixture(components, reg_covar=0.05, max_iter=500, init_params="k-means++", random_state=0)
    return mixture.fit(values).predict_proba(values)
