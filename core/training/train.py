"""Trains a classifier on threads."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from threadpoolctl import threadpool_limits

from ..features.table import feature_matrix
from ..monitor import LOG_ONLY, Monitor
from ..species.settings import TrainingSettings
from ..threads import map_in_order
from .examples import AboutTrees
from .from_shares import SoftTraining, train_softly
from .from_stems import Training, train
from .training_labels import Knowledge


def train_classifier(
    features: Mapping[str, np.ndarray],
    species: np.ndarray,
    settings: TrainingSettings = TrainingSettings(),
    *,
    plots: np.ndarray | None = None,
    xy: np.ndarray | None = None,
    height: np.ndarray | None = None,
    density: np.ndarray | None = None,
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
        density: Each crown's points per m², from `point_density`. With it, the model adapts to other densities.
        crown_rule: How the trees were made, from the result of their segmentation or features. The model keeps it.
        explain: Whether the features' worth is studied too, for a report.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> training = train_classifier(features, species, plots=plots)
        >>> accuracy, low, high = training.accuracy.overall
    """
    about = _about(features, xy, height, density)
    # Otherwise the number of cores would change the last digits, and with them a close choice.
    with threadpool_limits(1):
        training = train(features, species, settings, plots, about, explain, map_in_order, monitor)
    return replace(training, model=replace(training.model, crown_rule=crown_rule, doubts=tuple(training.notes.doubts)))


def train_from_knowledge(
    features: Mapping[str, np.ndarray],
    known: Knowledge,
    settings: TrainingSettings = TrainingSettings(),
    *,
    xy: np.ndarray | None = None,
    height: np.ndarray | None = None,
    density: np.ndarray | None = None,
    crown_rule: str = "",
    monitor: Monitor = LOG_ONLY,
) -> SoftTraining:
    """Learns species from plot tallies or stand shares, from corrections, or from a few stems and an earlier map.

    Args:
        features: Columns by name, in any units, with NaN for NULL. All of them are used.
        known: What is known of the trees' species.
        settings: The folds, the balance and the groups of species.
        xy: The trees' tops in metres, which place them in the plots.
        height: In metres, if it is not among the features.
        density: Each crown's points per m², from `point_density`.
        crown_rule: How the trees were made. The model keeps it.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> known = Knowledge(species=species, plots=plots)
        >>> model = train_from_knowledge(features, known).model
    """
    with threadpool_limits(1):
        training = train_softly(features, known, settings, _about(features, xy, height, density), map_in_order, monitor)
    return replace(training, model=replace(training.model, crown_rule=crown_rule, doubts=tuple(training.notes.doubts)))


def _about(
    features: Mapping[str, np.ndarray], xy: np.ndarray | None, height: np.ndarray | None, density: np.ndarray | None
) -> AboutTrees:
    height = features.get("height") if height is None else height
    in_metres = None if height is None else feature_matrix({"height": height}, ("height",), slice(None))[:, 0]
    return AboutTrees(xy, in_metres, density)
