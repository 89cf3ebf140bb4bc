"""The parameters and results that the algorithms share for training and accuracy."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterEnum, QgsProcessingParameterField, QgsProcessingParameterFileDestination

from ....core.errors import FwSpeciesError
from ....core.field.species_groups import Groups, read_groups
from ....core.species.settings import CLASSIFIER_TITLES, Balance, Classifier, TrainingSettings
from .. import compat
from ..algorithm import MODEL_FILES, Algorithm
from ..reading.tables import open_table
from ..run import Run

if TYPE_CHECKING:
    from ....core.training.share_errors import ShareErrors
    from ....core.validation.accuracy import Accuracy

_BALANCES = ("Only for the elastic net and nearest centre", "Yes: all are equally common", "No: as in the field data")
_COUNTS = ("FOLDS", "SELECTED_FEATURES", "NEIGHBOURS", "REPEATS", "POOL_BELOW")


def add_classifier(algorithm: Algorithm, advanced: bool) -> None:
    algorithm.add_choice("CLASSIFIER", "Classifier", CLASSIFIER_TITLES, TrainingSettings.classifier, advanced)
    algorithm.add_choice("BALANCE", "Balance the classes", _BALANCES, TrainingSettings.balance, advanced=True)


def add_group_table(algorithm: Algorithm) -> None:
    hint = "Two columns: a species as in the field data, and its name on the map. Species with one name are joined."
    algorithm.add_table("SPECIES_GROUPS", "Table that joins or renames species", hint, optional=True)


def species_groups(run: Run) -> Groups:
    return read_groups(open_table(run, "SPECIES_GROUPS")) if run.is_set("SPECIES_GROUPS") else ()


def add_groups(algorithm: Algorithm) -> None:
    add_group_table(algorithm)
    hint = "They become other conifer, other broadleaf or other. By default none are pooled."
    algorithm.add_count("POOL_BELOW", "Pool the species with fewer trees than", 100_000, hint)


def add_model_output(algorithm: Algorithm, name: str, optional: bool) -> None:
    algorithm.add(
        QgsProcessingParameterFileDestination(name, "Trained model", MODEL_FILES, None, optional, not optional)
    )


def training_settings(run: Run) -> TrainingSettings:
    settings = TrainingSettings(Classifier(run.value("Enum", "CLASSIFIER")), Balance(run.value("Enum", "BALANCE")))
    settings = replace(settings, groups=species_groups(run))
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


def add_share_error(algorithm: Algorithm) -> None:
    algorithm.add_counts(
        SHARE_ERROR="Share of a plot that is assigned to a wrong species in cross-validation; "
        "for main species, that of wrong stands",
        SHARE_ERROR_OF_GUESSING="The same if every plot is given the usual mix",
    )


def note_share_error(run: Run, shares: ShareErrors | None) -> None:
    if shares:
        run.results.update(SHARE_ERROR=shares.error, SHARE_ERROR_OF_GUESSING=shares.error_of_guessing)


def note_accuracy(run: Run, accuracy: Accuracy | None) -> None:
    """Without one, the results are there but empty."""
    names = ("ACCURACY", "ACCURACY_LOW", "ACCURACY_HIGH", "MEAN_CLASS_ACCURACY", "KAPPA", "MAJORITY_RATE")
    values = [np.nan] * len(names)
    if accuracy:
        values = [*accuracy.overall, accuracy.class_averaged[0], accuracy.kappa[0], accuracy.majority]
    run.results.update({name: float(value) if np.isfinite(value) else None for name, value in zip(names, values)})


def add_features(algorithm: Algorithm, hint: str, advanced: bool = False) -> None:
    choice = QgsProcessingParameterField("FEATURES", "Features", None, "INPUT", allowMultiple=True, optional=True)
    algorithm.add(choice, f"{hint} In a typed name, * stands for any letters.", advanced)


def feature_entries(run: Run) -> tuple[str, ...]:
    return tuple(run.value(compat.FIELD_NAMES, "FEATURES"))


def add_species_choice(algorithm: Algorithm) -> None:
    options = ["Each tree's most likely species", "So that each species keeps its share of the trees"]
    algorithm.add(
        QgsProcessingParameterEnum("SPECIES_CHOICE", "Name the trees by", options, defaultValue=0, optional=True),
        "The first gets the most trees right. The second finds more of the rarer species. Stands get the same figures.",
        advanced=True,
    )


def keeps_shares(run: Run) -> bool:
    is_chosen = bool(run.is_set("SPECIES_CHOICE") and run.value("Enum", "SPECIES_CHOICE") == 1)
    if is_chosen and not any(map(run.is_set, ("MODEL", "REFERENCE", "COMPOSITION"))):
        raise FwSpeciesError("Only a trained model knows the species' shares; give one, or change SPECIES_CHOICE.")
    return is_chosen
