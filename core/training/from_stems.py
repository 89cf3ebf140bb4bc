"""From labelled trees to a model, with an accuracy that can be trusted."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..blas import one_blas_thread
from ..crowns.tree_table import TreeTable
from ..errors import FwSpeciesError
from ..model.model import Model
from ..monitor import Monitor
from ..notes import NotedResult, Notes
from ..species.settings import Classifier, TrainingSettings
from ..species.sources import LIDAR
from ..tables.labels import clean_labels
from ..text import listed
from ..threads import map_in_order
from ..validation.accuracy import Accuracy, assess_accuracy
from ..validation.folds import Folds, plan_folds
from .assembly import Fitted, assemble_model
from .examples import Examples, gather_examples
from .groupings import Grouping, coarser_groupings, finest_that_holds
from .insights import Insights, repeated_subsampling, study_features
from .nested_validation import Validated, validate
from .recipes import learners_for
from .training_labels import BY_STEMS

_SUBSAMPLED = (Classifier.QDA_BY_F_TEST, Classifier.QDA_BY_GINI)
_SELF_SELECTING = (Classifier.ELASTIC_NET, Classifier.GAUSSIAN_MIXTURE)


@dataclass(frozen=True)
class Training(NotedResult):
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
    groupings: list[Grouping]

    @property
    def shares(self) -> None:
        """Only a `SoftTraining` has them."""

    @property
    def held_out(self) -> np.ndarray:
        return self.validated.held_out

    @property
    def true(self) -> np.ndarray:
        return self.examples.label

    @property
    def taught_by(self) -> str:
        return BY_STEMS

    @property
    def held_out_names(self) -> np.ndarray:
        return np.array(self.model.classes)[self.validated.held_out.argmax(axis=1)]


@one_blas_thread()
def train_from_stems(
    trees: TreeTable,
    species: np.ndarray,
    plots: np.ndarray | None,
    settings: TrainingSettings,
    explain: bool,
    notes: Notes,
    monitor: Monitor,
) -> Training:
    """From a field label for each tree that takes part, with all tuning inside nested cross-validation."""
    if settings.folds < 2:
        raise FwSpeciesError("Validation needs at least 2 folds; 5 are usual.")
    balanced = settings.balanced
    examples = gather_examples(trees.features, species, settings, notes).measured_as(trees)
    if settings.classifier == Classifier.BEST:
        examples = examples.among(trees)
    classes = np.array(examples.classes)
    plots = None if plots is None else clean_labels(plots)[examples.rows]
    folds = plan_folds(examples.label, plots, trees.top[examples.rows], settings.folds, notes)
    _note_lone_classes(examples, folds, notes)
    learners = learners_for(settings, examples.features)
    subsampled = settings.classifier in _SUBSAMPLED and settings.repeats > 0
    validated = validate(
        examples, learners, folds, balanced, map_in_order, monitor.part(0, 0.3 if subsampled else 0.85)
    )
    accuracy = assess_accuracy(classes[examples.label], classes[validated.held_out.argmax(axis=1)], folds.group)
    fitted = Fitted(
        _blend_name(validated), accuracy.summary, validated.scaling, validated.blend, validated.held_out.argmax(axis=1)
    )
    model = assemble_model(examples, fitted, folds.fold, map_in_order, monitor)
    notes.say(f"The model is {model.classifier}, on {len(model.features):,} features.")
    groupings = coarser_groupings(examples.classes, examples.label, validated.held_out)
    note_accuracy(accuracy, groupings, balanced, notes)

    subsampling = {}
    if subsampled:
        part = monitor.part(0.3, 0.85)
        subsampling = repeated_subsampling(
            examples, learners[LIDAR]["QDA"], folds, settings.repeats, balanced, map_in_order, part
        )
        means = ", ".join(f"{found.mean():.1%} from {share:.0%}" for share, found in subsampling.items())
        notes.say(f"In {settings.repeats} subsamples each, the accuracy was {means} of the plots or blocks.")
    insights = study_features(examples, folds, balanced, map_in_order, monitor.part(0.85, 1)) if explain else None
    selects = settings.classifier in _SUBSAMPLED + _SELF_SELECTING
    selected = tuple(examples.features[column] for column in validated.blend.members[0].columns) if selects else ()
    return Training(
        model, accuracy, examples, examples.height, folds, validated, selected, insights, subsampling, notes, groupings
    )


def beats_guessing(accuracy: Accuracy, balanced: bool) -> bool:
    return bool(accuracy.kappa[1] > 0 and (balanced or accuracy.overall[0] > accuracy.majority))


def note_accuracy(
    accuracy: Accuracy, groupings: list[Grouping], balanced: bool, notes: Notes, is_decisive: bool = True
) -> None:
    notes.say(accuracy.summary)
    if not beats_guessing(accuracy, balanced):
        if is_decisive:
            seen = "The model is not clearly better than guessing on trees that it has not seen; do not rely on it."
            notes.doubt(seen, code="no_better_than_guessing")
        else:
            notes.warn("The field stems are too few to confirm what the plots show.", code="stems_inconclusive")
    proposed = finest_that_holds(groupings)
    if proposed and proposed is not groupings[0]:
        notes.say(
            f"The finest classes that all hold are: {proposed.names}. Their accuracy is {proposed.accuracy:.0%}, "
            f"where the most common alone would give {proposed.majority:.0%}. SPECIES_GROUPS maps those."
        )


def _blend_name(validated: Validated) -> str:
    shares = sorted(validated.member_share.items(), key=lambda item: -item[1])
    blended = ", ".join(f"{name} ({share:.0%})" for name, share in shares)
    return f"a blend of {blended}" if len(shares) > 1 else shares[0][0]


def _note_lone_classes(examples: Examples, folds: Folds, notes: Notes) -> None:
    lone = [name for label, name in enumerate(examples.classes) if np.ptp(folds.fold[examples.label == label]) == 0]
    if lone:
        notes.warn(
            f"These classes occur in one fold only, so all their trees are mapped without an example: {listed(lone)}.",
            code="class_in_one_fold",
        )
