"""Compares sets of features on the same held-out plots, so that each difference has an interval."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.stats import t as student
from threadpoolctl import threadpool_limits

from ..arrays import ratio
from ..blas import one_blas_thread
from ..errors import FwSpeciesError
from ..field.species_names import leaf_type_of
from ..monitor import LOG_ONLY, Monitor
from ..notes import NotedResult, Notes
from ..species.fuzzy import rule_classes
from ..species.settings import ComparedClassifier, ComparisonSettings, TrainingSettings
from ..tables.labels import clean_labels
from ..text import listed
from ..threads import map_in_order
from ..validation.accuracy import Accuracy, assess_accuracy
from ..validation.folds import Folds, plan_folds, redrawn_folds
from .compared_classifiers import BY_RULES, predict_held_out
from .examples import Examples, gather_examples
from .feature_sets import (
    ALL,
    PRESETS,
    WITHOUT_WAVEFORMS,
    FeatureSet,
    by_source,
    by_wavelength,
    entries_of,
    feature_sets,
)
from .insights import TRAINING_SHARES

MAIN_SHARE = 0.8
"""With subsampling, the figures of the table are those of this share of training plots."""


@dataclass(frozen=True)
class SetResult:
    """`accuracy` is over all repeats. `right` is how often each tree was, as a share; NaN if it was never tested.

    With subsampling, `by_training_share` has the accuracy for each share of training plots.
    """

    name: str
    classifier: ComparedClassifier
    features: tuple[str, ...]
    accuracy: Accuracy
    right: np.ndarray
    by_training_share: dict[float, float]


@dataclass(frozen=True)
class Comparison(NotedResult):
    """`plot` numbers each tree's plot or block. The `answer` says what the waveforms or a further wavelength added."""

    sets: tuple[SetResult, ...]
    classes: tuple[str, ...]
    plot: np.ndarray
    answer: str
    notes: Notes

    @property
    def best(self) -> SetResult:
        return max(self.sets, key=lambda one: one.accuracy.overall[0])

    def difference(self, first: SetResult, second: SetResult) -> np.ndarray:
        """The accuracy of the first less that of the second, and the ends of its 95 % interval."""
        return _mean_and_interval(first.right - second.right, self.plot)

    @property
    def columns(self) -> dict[str, np.ndarray]:
        """A row for each set."""
        sets = self.sets
        overall = np.array([one.accuracy.overall for one in sets])
        behind = np.array([self.difference(one, self.best) for one in sets])
        figures = dict(
            zip(("accuracy", "acc_low", "acc_high", "vs_best", "vs_low", "vs_high"), np.c_[overall, behind].T)
        )
        figures["kappa"] = np.array([one.accuracy.kappa[0] for one in sets])
        figures["mean_recall"] = np.array([one.accuracy.class_averaged[0] for one in sets])
        for name in self.classes:
            recalls = (dict(zip(one.accuracy.classes, one.accuracy.producers[:, 0])) for one in sets)
            figures[f"recall_{name}"] = np.array([recall.get(name, np.nan) for recall in recalls])
        return {
            "set": np.array([one.name for one in sets]),
            "classifier": np.array([classifier_name(one.classifier) for one in sets]),
            "features": np.array([len(one.features) for one in sets], np.int64),
            **{name: values.round(4) for name, values in figures.items()},
        }


def classifier_name(classifier: ComparedClassifier) -> str:
    name = classifier.name.lower().replace("_", " ").replace("qda", "QDA").replace("f test", "F-test")
    return "kernel regression" if classifier == ComparedClassifier.OWN else name.replace("gini", "Gini")


@one_blas_thread()
def compare_features(
    features: Mapping[str, np.ndarray],
    species: np.ndarray,
    settings: ComparisonSettings = ComparisonSettings(),
    *,
    plots: np.ndarray | None = None,
    xy: np.ndarray | None = None,
    monitor: Monitor = LOG_ONLY,
) -> Comparison:
    """Gives each set of features its accuracy, kappa and recall by class, on the same repeated folds.

    Args:
        features: Columns by name, with NaN for NULL. The presets need the names of `compute_features`.
        species: Each tree's name, empty where it is unknown.
        settings: The sets, the classifier and the validation.
        plots: Each tree's plot. A fold has whole ones.
        xy: The trees' places in metres. Without plots, the folds are spatial blocks.
        monitor: Takes the log and the progress, and can cancel.

    Example:
        >>> sets = "; ".join(list(features)[:2])
        >>> comparison = compare_features(features, species, ComparisonSettings(sets, repeats=2), plots=plots)
        >>> gain, low, high = comparison.difference(*comparison.sets)
    """
    if settings.folds < 2 or settings.repeats < 1:
        raise FwSpeciesError("A comparison needs at least 2 folds and 1 repeat; 5 of each are usual.")
    notes = Notes(monitor)
    entries = entries_of(settings.feature_sets)
    sets = planned_sets(list(features), settings)
    species = _classes_for(clean_labels(species), entries, sets, notes)
    needed = {name: features[name] for one in sets for name in one.features}
    grouping = TrainingSettings(groups=settings.groups, pool_below=settings.pool_below)
    examples = gather_examples(needed, species, grouping, notes)
    plots = None if plots is None else clean_labels(plots)[examples.rows]
    folds = plan_folds(examples.label, plots, None if xy is None else xy[examples.rows, :2], settings.folds, notes)
    is_subsampled = entries == ["korpela"] if settings.subsampling is None else settings.subsampling
    tests = _subsamples(folds, settings) if is_subsampled else {MAIN_SHARE: _repeated_folds(folds, examples, settings)}
    count = len(tests[MAIN_SHARE])
    notes.say(f"All sets were tested on the same {count} {'subsamples' if is_subsampled else 'folds'}, with no tuning.")
    results = []
    # Otherwise the number of cores would change the last digits.
    with threadpool_limits(1):
        for done, one in enumerate(sets):
            own = _with_features(examples, one, notes)
            if own:
                results.append(_test(own, one, tests, folds, monitor.step(done, len(sets))))
                notes.say(f"{one.name}: {results[-1].accuracy.overall[0]:.1%} right.")
    comparison = Comparison(tuple(results), examples.classes, folds.group, "", notes)
    comparison = replace(comparison, answer=_answer(comparison))
    notes.say(comparison.answer)
    return comparison


def planned_sets(names: Sequence[str], settings: ComparisonSettings) -> list[FeatureSet]:
    """Those that were asked for, and those that show what the waveforms and the wavelengths add."""
    sets = {one.name: one for one in feature_sets(settings.feature_sets, names)}
    of_sources = {one.name: one for one in by_source(names)}
    further = [of_sources[WITHOUT_WAVEFORMS], of_sources[ALL]] if WITHOUT_WAVEFORMS in of_sources else []
    is_preset = any(entry in PRESETS for entry in entries_of(settings.feature_sets))
    if is_preset and settings.classifier not in BY_RULES:
        sets |= {one.name: one for one in (*further, *by_wavelength(names)) if one.name not in sets}
    return [replace(one, classifier=settings.classifier or one.classifier) for one in sets.values()]


def _classes_for(species: np.ndarray, entries: list[str], sets: list[FeatureSet], notes: Notes) -> np.ndarray:
    """Those of a paper whose method knows no others."""
    if any(one.classifier in BY_RULES for one in sets):
        classes = rule_classes(species)
        notes.say("For the rules, any broadleaf counts as beech, and any conifer but larch as spruce.")
    elif entries == ["reitberger"]:
        leaf_type = {name: leaf_type_of(name) for name in set(species.tolist())}
        if len(set(leaf_type.values()) - {""}) < 2:
            return species
        classes = np.array([leaf_type[name] for name in species.tolist()])
        notes.say("As in the paper, the classes are conifer and broadleaf.")
    else:
        return species
    unknown = sorted(set(species[classes == ""].tolist()) - {""})
    if unknown:
        seen = f"These are known neither as conifers nor as broadleaves, and are left out: {listed(unknown)}."
        notes.warn(seen, "Give their common or scientific names.", code="species_not_in_rules")
    return classes


def _repeated_folds(folds: Folds, examples: Examples, settings: ComparisonSettings) -> list[np.ndarray]:
    # With a fold for each plot, a repeat would be the same again.
    repeats = settings.repeats if len(np.unique(folds.group)) > settings.folds else 1
    drawn = [redrawn_folds(folds, examples.label, seed) for seed in range(1, repeats)]
    return [one.fold == fold for one in (folds, *drawn) for fold in np.unique(one.fold)]


def _subsamples(folds: Folds, settings: ComparisonSettings) -> dict[float, list[np.ndarray]]:
    """As many for each share as the repeated folds would be."""
    groups, random = np.unique(folds.group), np.random.default_rng(0)
    tests = {}
    for share in TRAINING_SHARES:
        size = int(np.clip(round(share * len(groups)), 1, len(groups) - 1))
        draws = (random.permutation(groups)[size:] for _ in range(settings.repeats * settings.folds))
        tests[share] = [np.isin(folds.group, tested) for tested in draws]
    return tests


def _with_features(examples: Examples, chosen: FeatureSet, notes: Notes) -> Examples | None:
    columns = [column for column, name in enumerate(examples.features) if name in chosen.features]
    if not columns:
        notes.warn(f"{chosen.name} is left out, since its features are empty or constant.", code="empty_features")
        return None
    return replace(
        examples, features=tuple(examples.features[at] for at in columns), values=examples.values[:, columns]
    )


def _test(
    examples: Examples, chosen: FeatureSet, tests: dict[float, list[np.ndarray]], folds: Folds, monitor: Monitor
) -> SetResult:
    def predict(is_tested: np.ndarray) -> np.ndarray:
        return predict_held_out(examples, chosen.classifier, is_tested, monitor.check)

    label, classes = examples.label, np.array(examples.classes)
    votes_by_share = {}
    for done, (share, masks) in enumerate(tests.items()):
        votes = votes_by_share[share] = np.zeros((len(label), len(classes)))
        for number, (is_tested, predicted) in enumerate(zip(masks, map_in_order(predict, masks)), 1):
            votes[is_tested, predicted] += 1
            monitor.step(done, len(tests)).advance(number / len(masks))
    # Each tree counts once, however often it was tested, so that repeats do not narrow the intervals.
    shares = {share: ratio(votes, votes.sum(axis=1, keepdims=True)) for share, votes in votes_by_share.items()}
    right = {share: one[np.arange(len(label)), label] for share, one in shares.items()}
    tree, mapped = np.nonzero(shares[MAIN_SHARE] > 0)
    accuracy = assess_accuracy(
        classes[label[tree]], classes[mapped], folds.group[tree], shares[MAIN_SHARE][tree, mapped]
    )
    overall = np.clip(_mean_and_interval(right[MAIN_SHARE], folds.group), 0, 1)
    by_share = {share: float(np.nanmean(one)) for share, one in right.items()} if len(tests) > 1 else {}
    accuracy = replace(accuracy, overall=overall)
    return SetResult(chosen.name, chosen.classifier, examples.features, accuracy, right[MAIN_SHARE], by_share)


def _mean_and_interval(values: np.ndarray, plot: np.ndarray) -> np.ndarray:
    """Over the trees, by the standard error of a ratio among the plots. It is never less than that among the trees."""
    is_known = np.isfinite(values)
    values, plot = values[is_known], np.unique(plot[is_known], return_inverse=True)[1]
    mean, count = values.mean(), plot.max() + 1
    among_plots = np.sqrt(np.sum(np.bincount(plot, values - mean) ** 2) * count / max(count - 1, 1)) / len(values)
    half = max(student.ppf(0.975, max(count - 1, 1)) * among_plots, 1.96 * values.std() / np.sqrt(len(values)))
    return np.array([mean, mean - half, mean + half])


def _answer(comparison: Comparison) -> str:
    sets = {one.name: one for one in comparison.sets}
    parts = []
    if {ALL, WITHOUT_WAVEFORMS} <= sets.keys():
        parts.append(f"the waveform features {_effect(comparison.difference(sets[ALL], sets[WITHOUT_WAVEFORMS]))}")
    alone = [one for name, one in sets.items() if name.startswith("Geometry and ")]
    if alone and ALL in sets:
        best = max(alone, key=lambda one: one.accuracy.overall[0])
        effect = _effect(comparison.difference(sets[ALL], best))
        parts.append(f"beside {best.name.removeprefix('Geometry and ')}, the further wavelengths {effect}")
    if parts:
        return f"Here {'; '.join(parts)}."
    best, *others = sorted(comparison.sets, key=lambda one: -one.accuracy.overall[0])
    if not others:
        return f"{best.name} is right for {best.accuracy.overall[0]:.1%} of the trees."
    gain, low, high = 100 * comparison.difference(best, others[0])
    lead = "beats" if low > 0 else "does not clearly beat"
    return f'"{best.name}" {lead} "{others[0].name}", by {gain:.1f} points of accuracy ({low:+.1f} to {high:+.1f}).'


def _effect(difference: np.ndarray) -> str:
    gain, low, high = 100 * difference
    figures = f"{gain:+.1f} points of accuracy ({low:+.1f} to {high:+.1f})"
    return f"add {figures}" if low > 0 else f"do harm, {figures}" if high < 0 else f"add nothing certain, {figures}"
