"""The parameters and results that the algorithms share for training and accuracy."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterFileDestination

from ....core.species.settings import CLASSIFIER_TITLES, Balance, Classifier, TrainingSettings
from ..algorithm import MODEL_FILES, Algorithm
from ..run import Run

if TYPE_CHECKING:
    from ....core.species.accuracy import Accuracy

_BALANCES = ("Only for the elastic net and nearest centre", "Yes: all are equally common", "No: as in the field data")
_COUNTS = ("FOLDS", "SELECTED_FEATURES", "NEIGHBOURS", "REPEATS")


def add_classifier(algorithm: Algorithm, advanced: bool) -> None:
    algorithm.add_choice("CLASSIFIER", "Classifier", CLASSIFIER_TITLES, TrainingSettings.classifier, advanced)
    algorithm.add_choice("BALANCE", "Balance the classes", _BALANCES, TrainingSettings.balance, advanced=True)


def add_model_output(algorithm: Algorithm, name: str, optional: bool) -> None:
    algorithm.add(
        QgsProcessingParameterFileDestination(name, "Trained model", MODEL_FILES, None, optional, not optional)
    )


def training_settings(run: Run) -> TrainingSettings:
    settings = TrainingSettings(Classifier(run.value("Enum", "CLASSIFIER")), Balance(run.value("Enum", "BALANCE")))
    return replace(settings, **{name.lower(): run.value("Int", name) for name in _COUNTS if run.is_set(name)})


def add_accuracy(algorithm: Algorithm) -> None:
    algorithm.add_counts(
        ACCURACY="Overall accuracy, from 0 to 1",
        ACCURACY_LOW="Low end of its 95 % interval",
        ACCURACY_HIGH="High end of its 95 % interval",
        MEAN_CLASS_ACCURACY="Class-averaged accuracy",
        KAPPA="Kappa",
        MAJORITY_RATE="Share of the most common class",
    )


def note_accuracy(run: Run, accuracy: Accuracy) -> None:
    run.results.update(
        zip(("ACCURACY", "ACCURACY_LOW", "ACCURACY_HIGH"), accuracy.overall.tolist()),
        MEAN_CLASS_ACCURACY=float(accuracy.class_averaged[0]),
        KAPPA=float(accuracy.kappa[0]) if np.isfinite(accuracy.kappa[0]) else None,
        MAJORITY_RATE=accuracy.majority,
    )
