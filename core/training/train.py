"""Chooses how a species model is trained, by what is known of the trees."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import cast

import numpy as np
from threadpoolctl import threadpool_limits

from ..crowns.tree_table import TreeTable, unplaced
from ..features.table import feature_matrix
from ..findings import Finding
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..species.settings import TrainingSettings
from ..stored_findings import TREES
from .examples import has_features
from .from_shares import SoftTraining, train_from_shares
from .from_stems import Training, train_from_stems
from .training_labels import Knowledge


def train_model(
    trees: TreeTable,
    known: Knowledge,
    settings: TrainingSettings,
    monitor: Monitor,
    *,
    inherited: Iterable[Finding] = (),
    explain: bool = False,
    is_soft: bool = False,
) -> Training | SoftTraining:
    """Learns from all `features` of the trees. The model keeps their findings, and those `inherited` with the labels.

    Field labels alone allow tuning by nested cross-validation, unless the training `is_soft`. All else gives labels
    that are only likely.
    """
    notes = Notes(monitor)
    notes.inherit(trees.findings_of(TREES))
    if len(trees.crown_rules) > 1:
        seen = f"The trees were segmented in {len(trees.crown_rules)} ways; the model keeps the commonest"
        notes.warn(f"{seen}, '{trees.crown_rule}'.", code="several_crown_rules")
    notes.inherit(inherited)
    if known.composition:
        notes.include(known.composition.as_field_data().notes)
    has_soft_labels = is_soft or known.composition or known.earlier or known.corrected is not None
    training: Training | SoftTraining
    # Otherwise the number of cores would change the last digits, and with them a close choice.
    with threadpool_limits(1):
        if has_soft_labels or known.species is None:
            training = train_from_shares(trees, known, settings, notes, monitor)
        else:
            training = train_from_stems(trees, known.species, known.plots, settings, explain, notes, monitor)
    return replace(training, model=replace(training.model, crown_rule=trees.crown_rule, findings=notes.findings))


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
    """Learns species from the trees that have one, and tests that by cross-validation.

    Args:
        features: Columns by name, in any units, with NaN for NULL. All of them are used.
        species: Each tree's name, empty where it is unknown.
        settings: The classifier and its validation.
        plots: Each tree's plot. A fold has whole ones.
        xy: The trees' places in metres. Without plots, the folds are spatial blocks.
        height: In metres, if it is not among the features.
        density: Each crown's points per m², from `point_density`. With it, the model adapts to other densities.
        crown_rule: How the trees were made, from the result of their segmentation or features. The model keeps it.
        explain: Whether the features' worth is studied too, for a report.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> training = train_classifier(features, species, plots=plots)
        >>> accuracy, low, high = training.accuracy.overall
    """
    trees = _tree_table(features, xy, height, density, crown_rule)
    return cast(Training, train_model(trees, Knowledge(species, plots), settings, monitor, explain=explain))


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
    trees = _tree_table(features, xy, height, density, crown_rule)
    return cast(SoftTraining, train_model(trees, known, settings, monitor, is_soft=True))


def _tree_table(
    features: Mapping[str, np.ndarray],
    xy: np.ndarray | None,
    height: np.ndarray | None,
    density: np.ndarray | None,
    crown_rule: str,
) -> TreeTable:
    count = len(has_features(features))
    height = features.get("height", np.full(count, np.nan)) if height is None else height
    return TreeTable(
        top=unplaced(count) if xy is None else np.asarray(xy)[:, :2],
        height=feature_matrix({"height": height}, ("height",), slice(None))[:, 0],
        features=features,
        point_density=density,
        crown_rules=(crown_rule,),
    )
