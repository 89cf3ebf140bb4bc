"""Trains on labels that are only likely: those of trees in a plot of known shares, or of an earlier map.

A plot's trees start with its shares. A model learns from those, the trees are labelled again so that they follow the
model and still add up to the shares, and so on. Nothing is tuned, since there may be no single tree to tune on.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..arrays import hash_to_unit
from ..blas import one_blas_thread
from ..crowns.tree_table import TreeTable
from ..errors import FwSpeciesError
from ..field.field_data import FieldData
from ..model.model import Model
from ..monitor import Monitor
from ..notes import NotedResult, Notes
from ..species.blend import Blend, Member, weigh_sources
from ..species.estimates import Species
from ..species.learners.sample import Learner, Sample
from ..species.learners.spectral import shrunken_discriminants
from ..species.learners.weighted import weighted_kernel, weighted_linear
from ..species.predictors import Predictor, Spectral
from ..species.scaling import Scaling, fit_scaling
from ..species.settings import Balance, Classifier, TrainingSettings
from ..species.sources import feature_sources, is_image, neighbourhood_sources, on_columns
from ..text import listed
from ..threads import map_in_order
from ..validation.accuracy import Accuracy, assess_accuracy
from ..validation.folds import Folds
from .assembly import Fitted, assemble_model
from .examples import Examples, has_features, varying_features
from .from_stems import beats_guessing, note_accuracy
from .groupings import Grouping, coarser_groupings
from .share_errors import ShareErrors, share_errors
from .training_labels import Knowledge, TrainingLabels, gather_labels

# While labels are vague a strongly regularised regression does best, since it cannot learn its own guesses by heart.
# Its log-likelihood is multiplied by an inverse temperature, or the labels would stay vague.
_ROUNDS, _STRONG_RIDGE, _INVERSE_TEMPERATURE = 10, 2.0, 2.5
_RIDGE, _GAMMA, _SHRINKAGE = 0.3, 0.25, 0.05
# Discriminants on hundreds of bands are far surer than they are right.
_TRUST_IN_IMAGES = 0.3
# Shares alone make a model surer of single trees than it is right.
_LABEL_NOISE, _LABEL_NOISE_WITHOUT_STEMS, _TRUST_WITHOUT_STEMS = 0.03, 0.08, 0.75
_FEWEST_TREES, _FEWEST_TESTED, _DECIDING_STEMS = 10, 6, 100


@dataclass(frozen=True)
class SoftTraining(NotedResult):
    """`held_out` has the probabilities of the `examples` in cross-validation, and NaN for those of an earlier map.

    `accuracy` needs field stems, and `shares` a composition. The examples' labels are only the likeliest ones.
    """

    model: Model
    accuracy: Accuracy | None
    shares: ShareErrors | None
    examples: Examples
    lessons: TrainingLabels
    held_out: np.ndarray
    groupings: list[Grouping]
    notes: Notes
    field_data: FieldData | None = None

    @property
    def labels(self) -> TrainingLabels:
        """The field has this under its released name."""
        return self.lessons

    @property
    def folds(self) -> Folds:
        return self.labels.folds

    @property
    def true(self) -> np.ndarray:
        """The class of each example by a field stem, or -1."""
        return self.labels.true

    @property
    def taught_by(self) -> str:
        return self.labels.taught_by

    @property
    def held_out_names(self) -> np.ndarray:
        return Species(self.model.classes, self.held_out, True, self.notes).names


@dataclass(frozen=True)
class _Fit:
    """One predictor for each source, its log-likelihood for all trees, and the labels that it learned from."""

    scaling: Scaling
    members: dict[str, Member]
    log_likelihood: np.ndarray
    sample: Sample


@one_blas_thread()
def train_from_shares(
    trees: TreeTable, known: Knowledge, settings: TrainingSettings, notes: Notes, monitor: Monitor
) -> SoftTraining:
    """From any mix of plots' shares, field stems, corrections and an earlier map."""
    if settings.classifier != Classifier.BEST:
        seen = "The chosen classifier needs a field label for each tree, so the default one is used instead."
        notes.warn(seen, code="classifier_not_used")
    labels = gather_labels(known, trees, has_features(trees.features), settings, notes)
    if len(labels.rows) < _FEWEST_TREES or len(np.unique(labels.folds.fold)) < 2:
        raise FwSpeciesError(f"Only {len(labels.rows)} trees can be learned from; give more field data.")
    names, values = varying_features(trees.features, labels.rows, notes)
    unlabelled = np.zeros(len(values), np.int64)
    examples = Examples(names, labels.classes, labels.rows, values, unlabelled, labels.groups)
    examples = examples.measured_as(trees).among(trees)
    fold = labels.folds.fold
    sets = [np.arange(len(fold)), *(np.flatnonzero(fold != held) for held in np.unique(fold))]
    fits = []
    for fit in map_in_order(partial(_fit, examples, labels, monitor), sets):
        fits.append(fit)
        monitor.advance(0.9 * len(fits) / len(sets))
        monitor.show_status(f"Training: {len(fits)} of {len(sets)} sets done")
    blend, held_out = _blended(fits, labels, settings.balance == Balance.EQUAL)
    held_out[labels.is_guess] = np.nan

    classes, tested = labels.classes, labels.true >= 0
    accuracy, shares, groupings = None, None, []
    if tested.sum() >= _FEWEST_TESTED:
        true, mapped = np.take(classes, labels.true[tested]), np.take(classes, held_out[tested].argmax(axis=1))
        accuracy = assess_accuracy(true, mapped, labels.folds.group[tested])
        groupings = coarser_groupings(classes, labels.true[tested], held_out[tested])
    if labels.plots:
        shares = share_errors(labels.plots, classes, held_out, fold)
    # Stems test single trees, so they decide. A few of them may show nothing, where many plots do.
    balanced = settings.balance == Balance.EQUAL
    if accuracy:
        shares_decide = bool(shares and shares.beats_guessing and tested.sum() < _DECIDING_STEMS)
        note_accuracy(accuracy, groupings, balanced, notes, is_decisive=not shares_decide)
    if shares:
        shares.note(notes, is_decisive=not (accuracy and beats_guessing(accuracy, balanced)))
    validation = [found.summary for found in (accuracy, shares) if found]
    if not accuracy:
        validation.append(
            "No field stems test single trees, so neither their accuracy nor their probabilities are checked."
        )
        notes.say(validation[-1])

    kept = [name for name, member in fits[0].members.items() if any(member is one for one in blend.members)]
    examples = replace(examples, label=fits[0].sample.label)
    held_class = np.where(labels.is_guess, -1, np.nan_to_num(held_out).argmax(axis=1))
    fitted = Fitted(f"a blend by source of {listed(kept)}", " ".join(validation), fits[0].scaling, blend, held_class)
    model = assemble_model(examples, fitted, fold, map_in_order, monitor)
    notes.say(f"The species model uses {listed(kept)}, with {len(model.features):,} features.")
    field_data = known.composition.as_field_data() if known.composition else None
    return SoftTraining(model, accuracy, shares, examples, labels, held_out, groupings, notes, field_data)


def _fit(examples: Examples, labels: TrainingLabels, monitor: Monitor, rows: np.ndarray) -> _Fit:
    sources = feature_sources(examples.features)
    scaling = fit_scaling(examples.values[rows])
    scaled = scaling.apply(examples.values)
    training_values = scaled[rows]
    weight = labels.weight[rows]
    log_likelihood = np.zeros((len(rows), len(labels.classes)))
    trust = np.array([_TRUST_IN_IMAGES if is_image(source) else 1 for source in sources])

    def learned(of_lidar: Learner) -> tuple[Sample, list[Predictor]]:
        probabilities = labels.soft_labels(_INVERSE_TEMPERATURE * log_likelihood, rows)
        likeliest = probabilities.argmax(axis=1)
        sample = Sample(training_values, likeliest, len(labels.classes), False, monitor.check, probabilities, weight)
        of_images = partial(shrunken_discriminants, shrinkages=[_SHRINKAGE])
        learners = (of_images if is_image(source) else of_lidar for source in sources)
        return sample, [on_columns(learn, columns, sample)[0] for learn, columns in zip(learners, sources.values())]

    for _ in range(_ROUNDS if labels.plots else 0):
        members = learned(partial(weighted_linear, ridges=[_STRONG_RIDGE]))[1]
        by_source = [factor * member.log_likelihood(training_values) for factor, member in zip(trust, members)]
        log_likelihood = np.mean(by_source, axis=0)
    sample, members = learned(partial(weighted_kernel, ridges=[_RIDGE], gammas=[_GAMMA]))
    fitted: dict[str, tuple[Member, np.ndarray]] = {
        source: (member, member.log_likelihood(scaled)) for source, member in zip(sources, members)
    }
    fitted.update(examples.fit_neighbourhoods(scaling, sample, rows, neighbourhood_sources(sources)))
    members_by_source = {source: member for source, (member, _) in fitted.items()}
    return _Fit(scaling, members_by_source, np.array([of_all for _, of_all in fitted.values()]), sample)


def _blended(fits: list[_Fit], labels: TrainingLabels, balanced: bool) -> tuple[Blend, np.ndarray]:
    """The final blend, and each fold's probabilities with the sources weighed on the other folds."""
    final, fold = fits[0], labels.folds.fold
    log_likelihood, label_likelihood = np.empty(final.log_likelihood.shape), _label_likelihood(labels)
    label_noise, trust = _LABEL_NOISE, 1.0
    if labels.plots and (labels.true < 0).all():
        label_noise, trust = _LABEL_NOISE_WITHOUT_STEMS, _TRUST_WITHOUT_STEMS
    is_lidar = np.array([not isinstance(member, Spectral) for member in final.members.values()])
    for number, fit in zip(np.unique(fold), fits[1:]):
        log_likelihood[:, fold == number] = fit.log_likelihood[:, fold == number]

    def source_weights(fit: _Fit, rows: np.ndarray, is_allowed: np.ndarray) -> np.ndarray:
        tree_weight = labels.weight[rows] / labels.weight.max()
        allowed = log_likelihood[is_allowed][:, rows]
        weights = np.zeros(len(is_allowed))
        weights[is_allowed] = trust * weigh_sources(allowed, label_likelihood[rows], tree_weight, fit.sample.shares)
        return weights

    def blend(fit: _Fit, rows: np.ndarray) -> Blend:
        shares = fit.sample.shares
        priors = np.full(len(shares), 1 / len(shares)) if balanced else shares
        return Blend(
            tuple(fit.members.values()), source_weights(fit, rows, np.ones_like(is_lidar)), priors, label_noise
        )

    held_out = np.empty(label_likelihood.shape)
    for number, fit in zip(np.unique(fold), fits[1:]):
        held_out[fold == number] = blend(fit, fold != number).weigh(list(log_likelihood[:, fold == number]))
    of_all_trees = blend(final, fold >= 0)
    if is_lidar.any() and not is_lidar.all():
        of_all_trees = replace(of_all_trees, lidar_weights=source_weights(final, fold >= 0, is_lidar))
    return of_all_trees.without_idle_members(), held_out


def _label_likelihood(labels: TrainingLabels) -> np.ndarray:
    """How much likelier what is known of each tree is, if it is of each class."""
    probabilities = labels.soft_labels(np.zeros(labels.guess.shape), np.arange(len(labels.rows)))
    label_likelihood = probabilities / (probabilities.mean(axis=0) + 1e-9)
    # One label that is drawn from a guess is as sure as the guess, and no surer.
    drawn = (probabilities.cumsum(axis=1) < hash_to_unit(labels.rows + 2**32)[:, None]).sum(axis=1)
    is_drawn = labels.is_guess | (labels.label >= 0)
    certain = np.eye(len(labels.classes))[np.minimum(drawn, len(labels.classes) - 1)]
    return np.where(is_drawn[:, None], certain, label_likelihood)
