"""Nearest neighbours and nearest centre (Litkey et al. 2007)."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..predictors import Linear, Neighbours, Predictor
from .sample import Sample, class_shares


def nearest_neighbours(sample: Sample, counts: Sequence[int]) -> list[Predictor]:
    shares = class_shares(sample.label, sample.classes)
    return [Neighbours(sample.all_columns, sample.values, sample.label, shares, np.array(count)) for count in counts]


def nearest_centre(sample: Sample) -> list[Predictor]:
    """Squared distances to the centres differ only by a linear function."""
    offsets = np.where(sample.counts > 0, -(sample.means**2).sum(axis=1) / 2, -1e6)
    return [Linear(sample.all_columns, sample.means.T, offsets)]
