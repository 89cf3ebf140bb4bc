"""From labelled trees to a model, with an accuracy that can be trusted."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from ..blas import one_blas_thread
from ..errors import FwSpeciesError
from ..monitor import Monitor
from ..notes import Notes
from .accuracy import Accuracy, assess_accuracy
from .examples import Examples, feature_matrix, gather_examples
from .familiarity import KnownSurvey, KnownTrees, know_survey, know_trees
from .fingerprints import remember_trees
from .folds import Folds, plan_folds
from .insights import Insights, repeated_subsampling, study_features
from .labels import clean_labels, listed
from .model import Model
from .recipes import learners_for
from .scaling import Scaling, drawn_in
from .settings import Classifier, TrainingSettings
from .validation import MapJobs, Validated, validate

_SUBSAMPLED = (Classifier.QDA_BY_F_TEST, Classifier.QDA_BY_GINI)
_SELF_SELECTING = (Classifier.ELASTIC_NET, Classifier.GAUSSIAN_MIXTURE)


@dataclass(frozen=True)
class Training:
    """`accuracy` is that of `validated.held_out`, whose rows are those of `examples`.

    `selected` are the model's features in the order of their choice; empty if it selects none.
    """

    model: Model
    accuracy: Accuracy
    examples: Examples
    height: np.ndarray | None
    folds: Folds
    validated: Validated
    selected: tuple[str, ...]
    insights: Insights | None
    subsampling: dict[float, np.ndarray]
    notes: Notes

    @property
    def held_out_names(self) -> np.ndarray:
        return np.array(self.model.classes)[self.validated.held_out.argmax(axis=1)]


@one_blas_thread()
def train(
    features: Mapping[str, np.ndarray],
    species: np.ndarray,
    settings: TrainingSettings,
    plots: np.ndarray | None,
    xy: np.ndarray | None,
    height: np.ndarray | None,
    explain: bool,
    map_jobs: MapJobs,
    monitor: Monitor,
) -> Training:
    """See `survey.training.train_classifier`."""
    if settings.folds < 2:
        raise FwSpeciesError("Validation needs at least 2 folds; 5 are usual.")
    notes, balanced = Notes(monitor), settings.balanced
    examples = gather_examples(features, species, balanced, notes)
    rows, classes = examples.rows, np.array(examples.classes)
    height = None if height is None else feature_matrix({"height": height}, ("height",), rows)[:, 0]
    plots = None if plots is None else clean_labels(plots)[rows]
    folds = plan_folds(examples.label, plots, None if xy is None else xy[rows], settings.folds, notes)
    _note_lone_classes(examples, folds, notes)
    learners = learners_for(settings, len(examples.features))
    subsampled = settings.classifier in _SUBSAMPLED and settings.repeats > 0
    validated = validate(examples, learners, folds, balanced, map_jobs, monitor.part(0, 0.3 if subsampled else 0.85))
    accuracy = assess_accuracy(classes[examples.label], classes[validated.held_out.argmax(axis=1)], folds.group)
    model = _model(examples, validated, accuracy, folds, height, monitor)
    notes.say(f"The model is {model.classifier}, on {len(model.features):,} features.")
    notes.say(accuracy.summary)
    if not accuracy.kappa[1] > 0 or (accuracy.overall[0] <= accuracy.majority and not balanced):
        notes.warn("The model is not clearly better than guessing on trees that it has not seen; do not rely on it.")

    subsampling = {}
    if subsampled:
        part = monitor.part(0.3, 0.85)
        subsampling = repeated_subsampling(examples, learners["QDA"], folds, settings.repeats, balanced, map_jobs, part)
        means = ", ".join(f"{found.mean():.1%} from {share:.0%}" for share, found in subsampling.items())
        notes.say(f"In {settings.repeats} subsamples each, the accuracy was {means} of the plots or blocks.")
    insights = study_features(examples, folds, balanced, map_jobs, monitor.part(0.85, 1)) if explain else None
    selects = settings.classifier in _SUBSAMPLED + _SELF_SELECTING
    selected = tuple(examples.features[column] for column in validated.blend.members[0].columns) if selects else ()
    return Training(model, accuracy, examples, height, folds, validated, selected, insights, subsampling, notes)


def _model(
    examples: Examples,
    validated: Validated,
    accuracy: Accuracy,
    folds: Folds,
    height: np.ndarray | None,
    monitor: Monitor,
) -> Model:
    """It asks only for the features that its members read."""
    used = np.unique(np.concatenate([member.columns for member in validated.blend.members]))
    members = tuple(replace(one, columns=np.searchsorted(used, one.columns)) for one in validated.blend.members)
    names = tuple(examples.features[column] for column in used)
    shares = sorted(validated.member_share.items(), key=lambda item: -item[1])
    blended = ", ".join(f"{name} ({share:.0%})" for name, share in shares)
    scaling = Scaling(validated.scaling.centre[used], validated.scaling.spread[used])
    return Model(
        f"a blend of {blended}" if len(shares) > 1 else shares[0][0],
        accuracy.summary,
        examples.classes,
        names,
        scaling,
        replace(validated.blend, members=members),
        *_familiarity(replace(examples, features=names, values=examples.values[:, used]), folds, height, monitor),
        remember_trees(scaling.apply(examples.values[:, used]), validated.held_out.argmax(axis=1)),
    )


def _familiarity(
    examples: Examples, folds: Folds, height: np.ndarray | None, monitor: Monitor
) -> tuple[KnownTrees, KnownSurvey]:
    """What is usual is learned from how each fold looks to the others."""

    def heights(rows: np.ndarray) -> np.ndarray | None:
        return None if height is None else height[rows]

    def known(rows: np.ndarray) -> tuple[Scaling, KnownTrees, KnownSurvey]:
        monitor.check()
        (scaling, sample), values = examples.sample(rows, False, monitor.check), examples.values[rows]
        return scaling, know_trees(scaling, sample, values), know_survey(scaling, values, sample.label, heights(rows))

    measures, offsets = [], []
    for held in (folds.fold == number for number in np.unique(folds.fold)):
        scaling, trees, survey = known(np.flatnonzero(~held))
        deviations = scaling.deviations(examples.values[held])
        measures.append(trees.measures(deviations, drawn_in(deviations)))
        offsets.append(survey.offsets(scaling, examples.values[held], heights(held))[0])
    _, trees, survey = known(np.arange(len(examples.label)))
    return trees.limited_by(np.concatenate(measures)), survey.limited_by(np.array(offsets))


def _note_lone_classes(examples: Examples, folds: Folds, notes: Notes) -> None:
    lone = [name for label, name in enumerate(examples.classes) if np.ptp(folds.fold[examples.label == label]) == 0]
    if lone:
        notes.warn(
            f"These classes occur in one fold only, so all their trees are mapped without an example: {listed(lone)}."
        )
