"""Trains a classifier on threads."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from threadpoolctl import threadpool_limits

from ..monitor import LOG_ONLY, Monitor
from ..species.settings import TrainingSettings
from ..species.training import Training, train
from ..threads import map_in_order


def train_classifier(
    features: Mapping[str, np.ndarray],
    species: np.ndarray,
    settings: TrainingSettings = TrainingSettings(),
    *,
    plots: np.ndarray | None = None,
    xy: np.ndarray | None = None,
    height: np.ndarray | None = None,
    explain: bool = False,
    monitor: Monitor = LOG_ONLY,
) -> Training:
    """Learns from every column of `features`, which have NaN for NULL, and from the trees that have a species.

    Validation holds out whole `plots`, or else blocks of `xy`, in metres. `height` is the trees' own, if it is not
    among the features. With `explain`, the features' worth is studied for a report.
    """
    height = features.get("height") if height is None else height
    # Otherwise the number of cores would change the last digits, and with them a close choice.
    with threadpool_limits(1):
        return train(features, species, settings, plots, xy, height, explain, map_in_order, monitor)
