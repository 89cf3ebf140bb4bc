"""Trains a classifier on threads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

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
    crown_rule: str = "",
    explain: bool = False,
    monitor: Monitor = LOG_ONLY,
) -> Training:
    """Learns species from the trees that have one, and validates that on trees held out.

    Args:
        features: Columns by name, in any units, with NaN for NULL. All of them are used.
        species: Each tree's name, empty where it is unknown.
        settings: The classifier and its validation.
        plots: Each tree's plot. Validation holds out whole ones.
        xy: The trees' places in metres. Without plots, blocks of these are held out.
        height: In metres, if it is not among the features.
        crown_rule: How the trees were made, from the result of their segmentation or features. The model keeps it.
        explain: Whether the features' worth is studied too, for a report.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> training = train_classifier(features, species, plots=plots)
        >>> accuracy, low, high = training.accuracy.overall
    """
    height = features.get("height") if height is None else height
    # Otherwise the number of cores would change the last digits, and with them a close choice.
    with threadpool_limits(1):
        training = train(features, species, settings, plots, xy, height, explain, map_in_order, monitor)
    return replace(training, model=replace(training.model, crown_rule=crown_rule))
