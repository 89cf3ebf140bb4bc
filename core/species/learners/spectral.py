"""Linear discriminants with a shrunken covariance, which see small differences between bands that vary together."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...matrices import eigen_pairs, matrix_product
from ..predictors import Predictor, Spectral
from .sample import Sample

_SHRINKAGES = (0.3, 0.1, 0.03, 0.01, 0.003)


def shrunken_discriminants(sample: Sample, shrinkages: Sequence[float] = _SHRINKAGES) -> list[Predictor]:
    """One for each share by which the covariance is drawn to a sphere. Trees outside the images take no part."""
    sample.check()
    seen = sample.values.any(axis=1)
    values, member = sample.values[seen], sample.membership[seen]
    counts = member.sum(axis=0)
    # One more tree, at the mean of all, keeps a class of two from claiming an odd corner.
    means = matrix_product(member.T, values) / (counts + 1)[:, None]
    within = matrix_product(values.T, values) - matrix_product(means.T * (counts + 1), means)
    spread, axes = eigen_pairs(within / max(len(values), 1))
    along, spread = matrix_product(means, axes), np.maximum(spread, 0)
    predictors: list[Predictor] = []
    for shrinkage in shrinkages:
        slopes = along / ((1 - shrinkage) * spread + shrinkage * max(spread.mean(), 1e-6))
        predictors.append(Spectral(sample.all_columns, matrix_product(axes, slopes.T), -(slopes * along).sum(1) / 2))
    return predictors
