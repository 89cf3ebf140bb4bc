"""Parts the features by where they come from. Each source gets predictors of its own, and the blend weighs them.

In one pot, hundreds of weak features drown a source that knows more.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from ..features.catalogue import is_costly
from ..features.subsets import image_bands, is_steady
from .learners.sample import Learner, Sample
from .predictors import Predictor

LIDAR, UPPER_CROWN = "LiDAR", "the upper crown"

_FEWEST_STEADY, _MOST_STEADY = 10, 0.8
_ENOUGH_CHEAP = 80


def feature_sources(names: Sequence[str]) -> dict[str, np.ndarray]:
    """The columns of each. `UPPER_CROWN` repeats those of `LIDAR` that carry best from plot to plot."""
    bands = np.array([image_bands(name) for name in names])
    lidar, steady = np.flatnonzero(bands == 0), np.flatnonzero([is_steady(name) for name in names])
    cheap = np.array([column for column in lidar if not is_costly(names[column])], np.int64)
    if len(cheap) >= _ENOUGH_CHEAP:
        lidar, steady = cheap, np.intersect1d(steady, cheap)
    sources = {LIDAR: lidar} if len(lidar) else {}
    if _FEWEST_STEADY <= len(steady) <= _MOST_STEADY * len(lidar):
        sources[UPPER_CROWN] = steady
    for count in np.unique(bands[bands > 0]).tolist():
        sources[f"the images with {count} bands"] = np.flatnonzero(bands == count)
    return sources


def is_image(source: str) -> bool:
    return source not in (LIDAR, UPPER_CROWN)


def on_columns(learn: Learner, columns: np.ndarray, sample: Sample) -> list[Predictor]:
    if len(columns) == sample.values.shape[1]:
        return learn(sample)
    return [replace(found, columns=columns[found.columns]) for found in learn(sample.of_columns(columns))]


def neighbourhood_sources(sources: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The sources of LiDAR once more, for trees that are classified together."""
    return {f"{source} by neighbourhood": columns for source, columns in sources.items() if not is_image(source)}
