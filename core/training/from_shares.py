"""Trains on labels that are only likely: those of trees in a plot of known shares, or of an earlier map.

A plot's trees start with its shares. A model learns from those, the trees are labelled again so that they follow the
model and still add up to the shares, and so on. Nothing is tuned, since there may be no single tree to tune on.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..arrays import hash_to_unit
from ..blas import one_blas_thread
from ..errors import FwSpeciesError
from ..model.model import Model
from ..monitor import Monitor
from ..notes import Notes
from ..species.blend import Blend, weigh_sources
from ..species.estimates import Species
from ..species.learners.sample import Learner, Sample
from ..species.learners.spectral import shrunken_discriminants
from ..species.learners.weighted import weighted_kernel, weighted_linear
from ..species.predictors import Predictor
from ..species.scaling import Scaling, fit_scaling
from ..species.settings import Balance, Classifier, TrainingSettings
from ..species.sources import feature_sources, is_image, on_columns
from ..text import listed
from ..validation.accuracy import Accuracy, assess_accuracy
from ..validation.folds import Folds
from .assembly import Fitted, assemble_model
from .examples import AboutTrees, Examples, has_features, varying_features
from .from_stems import note_accuracy
from .groupings import Grouping, coarser_groupings
from .nested_validation import MapJobs
from .share_errors import ShareErrors, share_errors
from .training_labels import Knowledge, Lessons, gather_lessons

# While labels are vague a stiff model does best, since it cannot learn its own guesses by heart. It is sharpened, or
# the labels would stay vague.
_ROUNDS, _STIFF_RIDGE, _SHARPENING = 10, 2.0, 2.5
_RIDGE, _NARROWNESS, _SHRINKAGE = 0.3, 0.25, 0.05
# Discriminants on hundreds of bands are far surer than they are right.
_TRUST_IN_IMAGES = 0.3
# Shares alone make a model surer of single trees than it is right.
_BLUNDERS, _BLUNDERS_WITHOUT_STEMS = 0.03, 0.08
_FEWEST_TREES, _FEWEST_TESTED = 10, 6


@dataclass(frozen=True)
class SoftTraining:
    """`held_out` has the chances of the `examples` by models that had not seen their fold, and NaN for mere guesses.

    `accuracy` needs field stems, and `shares` a composition. The examples' labels are only the likeliest ones.
    """

    model: Model
    accuracy: Accuracy | None
    shares: ShareErrors | None
    examples: Examples
    lessons: Lessons
    held_out: np.ndarray
    groupings: list[Grouping]
    notes: Notes

    @property
    def folds(self) -> Folds:
        return self.lessons.folds

    @property
    def true(self) -> np.ndarray:
        """The class of each example by a field stem, or -1."""
        return self.lessons.true

    @property
    def taught_by(self) -> str:
        return self.lessons.taught_by

    @property
    def held_out_names(self) -> np.ndarray:
        return Species(self.model.classes, self.held_out, True, self.notes).names


@dataclass(frozen=True)
class _Fit:
    """One predictor for each source, its evidence for all trees, and the labels that it learned from."""

    scaling: Scaling
    members: list[Predictor]
    evidence: np.ndarray
    sample: Sample


@one_blas_thread()
def train_softly(
    features: Mapping[str, np.ndarray],
    known: Knowledge,
    settings: TrainingSettings,
    about: AboutTrees,
    map_jobs: MapJobs,
    monitor: Monitor,
) -> SoftTraining:
    """See `survey.training.train_from_knowledge`."""
    notes = Notes(monitor)
    if known.composition and known.composition.notes:
        notes.include(known.composition.notes)
    if settings.classifier != Classifier.BEST:
        notes.warn("The chosen classifier needs a field label for each tree, so the default one is used instead.")
    lessons = gather_lessons(known, about.xy, about.height, has_features(features), settings, notes)
    if len(lessons.rows) < _FEWEST_TREES or len(np.unique(lessons.folds.fold)) < 2:
        raise FwSpeciesError(f"Only {len(lessons.rows)} trees can be learned from; give more field data.")
    names, values = varying_features(features, lessons.rows, notes)
    sources, fold = feature_sources(names), lessons.folds.fold
    sets = [np.arange(len(fold)), *(np.flatnonzero(fold != held) for held in np.unique(fold))]
    fits = []
    for fit in map_jobs(partial(_fit, values, sources, lessons, monitor), sets):
        fits.append(fit)
        monitor.advance(0.9 * len(fits) / len(sets))
        monitor.show_status(f"Training: {len(fits)} of {len(sets)} sets done")
    blend, held_out = _blended(fits, lessons, settings.balance == Balance.EQUAL)
    held_out[lessons.is_guess] = np.nan

    classes, tested = lessons.classes, lessons.true >= 0
    accuracy, shares, groupings = None, None, []
    if tested.sum() >= _FEWEST_TESTED:
        true, mapped = np.take(classes, lessons.true[tested]), np.take(classes, held_out[tested].argmax(axis=1))
        accuracy = assess_accuracy(true, mapped, lessons.folds.group[tested])
        groupings = coarser_groupings(classes, lessons.true[tested], held_out[tested])
        note_accuracy(accuracy, groupings, settings.balance == Balance.EQUAL, notes)
    if lessons.plots:
        shares = share_errors(lessons.plots, classes, held_out, fold)
        shares.note(notes)
    validation = [found.summary for found in (accuracy, shares) if found]
    if not accuracy:
        validation.append(
            "No field stems test single trees, so neither their accuracy nor their probabilities are checked."
        )
        notes.say(validation[-1])

    kept = [name for name, member in zip(sources, fits[0].members) if any(member is one for one in blend.members)]
    examples = about.added_to(Examples(names, classes, lessons.rows, values, fits[0].sample.label, lessons.groups))
    held_class = np.where(lessons.is_guess, -1, np.nan_to_num(held_out).argmax(axis=1))
    fitted = Fitted(f"a blend by source of {listed(kept)}", " ".join(validation), fits[0].scaling, blend, held_class)
    model = assemble_model(examples, fitted, fold, map_jobs, monitor)
    notes.say(f"The model is {model.classifier}, on {len(model.features):,} features.")
    return SoftTraining(model, accuracy, shares, examples, lessons, held_out, groupings, notes)


def _fit(
    values: np.ndarray, sources: Mapping[str, np.ndarray], lessons: Lessons, monitor: Monitor, rows: np.ndarray
) -> _Fit:
    scaling = fit_scaling(values[rows])
    scaled, weight = scaling.apply(values), lessons.weight[rows]
    own, evidence = scaled[rows], np.zeros((len(rows), len(lessons.classes)))
    trust = np.array([_TRUST_IN_IMAGES if is_image(source) else 1 for source in sources])

    def learned(of_lidar: Learner) -> tuple[Sample, list[Predictor]]:
        chances = lessons.soft_labels(_SHARPENING * evidence, rows)
        sample = Sample(own, chances.argmax(axis=1), chances.shape[1], False, monitor.check, chances, weight)
        of_images = partial(shrunken_discriminants, shrinkages=[_SHRINKAGE])
        learners = (of_images if is_image(source) else of_lidar for source in sources)
        return sample, [on_columns(learn, columns, sample)[0] for learn, columns in zip(learners, sources.values())]

    for _ in range(_ROUNDS if lessons.plots else 0):
        members = learned(partial(weighted_linear, ridges=[_STIFF_RIDGE]))[1]
        evidence = np.mean([factor * member.evidence(own) for factor, member in zip(trust, members)], axis=0)
    sample, members = learned(partial(weighted_kernel, ridges=[_RIDGE], narrownesses=[_NARROWNESS]))
    return _Fit(scaling, members, np.array([member.evidence(scaled) for member in members]), sample)


def _blended(fits: list[_Fit], lessons: Lessons, balanced: bool) -> tuple[Blend, np.ndarray]:
    """The final blend, and each fold's chances with the sources weighed on the other folds."""
    final, fold = fits[0], lessons.folds.fold
    evidence, hint = np.empty(final.evidence.shape), _hints(lessons)
    blunders = _BLUNDERS_WITHOUT_STEMS if lessons.plots and (lessons.true < 0).all() else _BLUNDERS
    for number, fit in zip(np.unique(fold), fits[1:]):
        evidence[:, fold == number] = fit.evidence[:, fold == number]

    def blend(fit: _Fit, rows: np.ndarray) -> Blend:
        shares, weight = fit.sample.shares, lessons.weight[rows] / lessons.weight.max()
        weights = weigh_sources(evidence[:, rows], hint[rows], weight, shares)
        return Blend(
            tuple(fit.members), weights, np.full(len(shares), 1 / len(shares)) if balanced else shares, blunders
        )

    held_out = np.empty(hint.shape)
    for number, fit in zip(np.unique(fold), fits[1:]):
        held_out[fold == number] = blend(fit, fold != number).weigh(list(evidence[:, fold == number]))
    return blend(final, fold >= 0).without_idle_members(), held_out


def _hints(lessons: Lessons) -> np.ndarray:
    """How much likelier what is known of each tree is, if it is of each class."""
    chances = lessons.soft_labels(np.zeros(lessons.guess.shape), np.arange(len(lessons.rows)))
    hint = chances / (chances.mean(axis=0) + 1e-9)
    # One label that is drawn from a guess is as sure as the guess, and no surer.
    drawn = (chances.cumsum(axis=1) < hash_to_unit(lessons.rows + 2**32)[:, None]).sum(axis=1)
    is_drawn = lessons.is_guess | (lessons.label >= 0)
    return np.where(is_drawn[:, None], np.eye(chances.shape[1])[np.minimum(drawn, chances.shape[1] - 1)], hint)
