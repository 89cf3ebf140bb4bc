"""Nested validation: no tree is predicted by anything that it helped to scale, select, tune or calibrate."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import softmax

from ..monitor import Monitor
from ..species.blend import Blend, Calibration, Member, calibrate, weigh_sources
from ..species.learners.sample import Learner, class_shares, tree_weights
from ..species.predictors import Spectral
from ..species.scaling import Scaling
from ..species.sources import feature_sources, neighbourhood_sources
from ..text import listed
from ..validation.folds import Folds
from .examples import Examples

MapJobs = Callable[[Callable[[Any], Any], Iterable[Any]], Iterator[Any]]
"""Like `map`, which will do; the caller may run the jobs on threads."""

# A learner whose summed loss is this much higher gets a third of the weight.
_TOLERANCE = 3.0
_LEAST_WEIGHT = 0.02
_LOG_LINES = 4


@dataclass(frozen=True)
class Validated:
    """`scaling` and `blend` are fitted on all trees, and `held_out` comes from the same steps without each fold.

    `member_accuracy` is each learner's alone, and `member_share` its weight in the blend. `curve` is the first
    learner's accuracy by its number of features.
    """

    scaling: Scaling
    blend: Blend
    held_out: np.ndarray
    member_accuracy: dict[str, float]
    member_share: dict[str, float]
    curve: dict[int, float]


@dataclass(frozen=True)
class _Fit:
    """By learner: each predictor's log-likelihood, at least of the trees it has not seen, and the kept predictors."""

    log_likelihood: dict[str, np.ndarray]
    predictors: dict[str, list[Member]]
    scaling: Scaling


@dataclass(frozen=True)
class _Choice:
    """`candidate` and `share` are by learner; the blend has their weights, but no members yet."""

    candidate: dict[str, int]
    share: dict[str, float]
    blend: Blend

    def probabilities(self, fit: _Fit, rows: np.ndarray) -> np.ndarray:
        return self.blend.weigh([fit.log_likelihood[name][index, rows] for name, index in self.candidate.items()])


def validate(
    examples: Examples,
    sources: Mapping[str, Mapping[str, Learner]],
    folds: Folds,
    balanced: bool,
    map_jobs: MapJobs,
    monitor: Monitor,
) -> Validated:
    """Where the examples have surroundings, each source of LiDAR competes with itself by neighbourhood."""
    label, everything = examples.label, np.arange(len(examples.label))
    learners = {name: learn for own in sources.values() for name, learn in own.items()}
    together = neighbourhood_sources(feature_sources(examples.features)) if examples.surroundings else {}
    names_by_source = [*(list(own) for own in sources.values()), *([name] for name in together)]
    names = [*learners, *together]
    outer = [(everything[folds.fold != held], everything[folds.fold == held]) for held in np.unique(folds.fold)]
    tuned = [everything, *(train for train, _ in outer)]
    # Leaving out two folds serves the tuning for either, so most training sets are needed twice and fitted once.
    sets = {rows.tobytes(): rows for train in tuned for rows in (train, *(s[0] for s in folds.splits(train, label)))}

    def fit(rows: np.ndarray) -> _Fit:
        scaling, sample = examples.sample(rows, balanced, monitor.check)
        predictors: dict[str, list[Member]] = {name: [*learn(sample)] for name, learn in learners.items()}
        others = np.setdiff1d(everything, rows)
        scaled = scaling.apply(examples.values[others])
        log_likelihood = {
            name: np.full((len(found), len(label), sample.classes), np.nan) for name, found in predictors.items()
        }
        for name, found in predictors.items():
            log_likelihood[name][:, others] = [predictor.log_likelihood(scaled) for predictor in found]
        for name, (predictor, of_all) in examples.fit_neighbourhoods(scaling, sample, rows, together).items():
            predictors[name] = [predictor]
            log_likelihood[name] = of_all[None]
        return _Fit(log_likelihood, predictors if len(rows) == len(label) else {}, scaling)

    monitor.info(f"Fitting {listed(names)} to {len(sets)} sets of trees, to tune and to validate.")
    fits: dict[bytes, _Fit] = {}
    for key, fitted in zip(sets, map_jobs(fit, sets.values())):
        fits[key] = fitted
        monitor.advance(len(fits) / (len(sets) + 1))
        monitor.show_status(f"Training: {len(fits)} of {len(sets)} sets done")
        if len(fits) % math.ceil(len(sets) / _LOG_LINES) == 0 and len(fits) < len(sets):
            monitor.info(f"Fitted {len(fits)} of {len(sets)} sets.")

    def held_out_log_likelihood(rows: np.ndarray) -> tuple[dict[str, np.ndarray], np.ndarray]:
        splits = folds.splits(rows, label)
        parts = {
            name: [fits[train.tobytes()].log_likelihood[name][:, test] for train, test in splits] for name in names
        }
        return {name: np.hstack(found) for name, found in parts.items()}, label[np.hstack([s[1] for s in splits])]

    def choose(rows: np.ndarray) -> tuple[_Choice, dict[str, _Choice]]:
        monitor.check()
        return _choose(*held_out_log_likelihood(rows), names_by_source, balanced)

    (final_choice, _), *choices = map_jobs(choose, tuned)
    held_out, right = np.empty((len(label), len(examples.classes))), dict.fromkeys(names, 0)
    for (train, test), (choice, alone) in zip(outer, choices):
        held_out[test] = choice.probabilities(fits[train.tobytes()], test)
        for name in names:
            right[name] += np.sum(alone[name].probabilities(fits[train.tobytes()], test).argmax(axis=1) == label[test])

    final, first = fits[everything.tobytes()], next(iter(learners))
    log_likelihood, tested = held_out_log_likelihood(everything)
    blend = _blend_of(final_choice, final)
    of_lidar = [own for own in names_by_source if not isinstance(final.predictors[own[0]][0], Spectral)]
    if of_lidar and len(blend.image_columns):
        by_lidar = _choose(log_likelihood, tested, of_lidar, balanced)[0]
        blend = _with_lidar_alone(final_choice, by_lidar, final)
    return Validated(
        final.scaling,
        blend,
        held_out,
        {name: count / len(label) for name, count in right.items()},
        final_choice.share,
        _curve(final.predictors[first], log_likelihood[first], tested, final_choice.blend.priors),
    )


def _blend_of(choice: _Choice, fit: _Fit) -> Blend:
    return replace(choice.blend, members=tuple(fit.predictors[name][index] for name, index in choice.candidate.items()))


def _with_lidar_alone(by_all: _Choice, by_lidar: _Choice, fit: _Fit) -> Blend:
    """A learner has the same candidate in either choice, so the two share their members."""
    candidate = by_all.candidate | by_lidar.candidate

    def weights(choice: _Choice) -> np.ndarray:
        by_name = dict(zip(choice.candidate, choice.blend.weights))
        return np.array([by_name.get(name, 0.0) for name in candidate])

    blend = _blend_of(replace(by_all, candidate=candidate), fit)
    return replace(blend, weights=weights(by_all), lidar_weights=weights(by_lidar))


def _choose(
    log_likelihood: dict[str, np.ndarray], label: np.ndarray, sources: Iterable[Iterable[str]], balanced: bool
) -> tuple[_Choice, dict[str, _Choice]]:
    """The blend of each learner's best predictor, and each of them alone. `sources` name their learners."""
    priors = class_shares(label, next(iter(log_likelihood.values())).shape[2], balanced)
    weight, best, alone = tree_weights(label, balanced), {}, {}
    for name, candidates in log_likelihood.items():
        found = [calibrate(candidate, label, weight, priors) for candidate in candidates]
        # Of nearly equal ones the first, which is the simplest.
        index = int(np.argmax([one.loss < min(other.loss for other in found) + 0.25 for one in found]))
        best[name] = index, found[index]
        alone[name] = _Choice(
            {name: index}, {}, Blend((), np.array([found[index].inverse_temperature]), priors, found[index].label_noise)
        )

    def summed(factors: Mapping[str, float]) -> np.ndarray:
        return np.sum([factor * log_likelihood[name][best[name][0]] for name, factor in factors.items()], axis=0)

    merits = [_merits({name: best[name][1] for name in names}) for names in sources]
    parts = [{name: share * best[name][1].inverse_temperature for name, share in merit.items()} for merit in merits]
    trust = np.ones(1)
    if len(parts) > 1:
        trust = weigh_sources(np.array([*map(summed, parts)]), np.eye(len(priors))[label], weight, priors)
    factors = {name: own * factor for own, part in zip(trust, parts) if own for name, factor in part.items()}
    kept = {name: own * share for own, merit in zip(trust, merits) if own for name, share in merit.items()}
    together = calibrate(summed(factors), label, weight, priors)
    return _Choice(
        {name: best[name][0] for name in kept},
        {name: share / sum(kept.values()) for name, share in kept.items()},
        Blend((), np.array(list(factors.values())) * together.inverse_temperature, priors, together.label_noise),
    ), alone


def _merits(learners: Mapping[str, Calibration]) -> dict[str, float]:
    """The learners of one source know the same, so they share one weight."""
    merit = softmax([-fitted.loss / _TOLERANCE for fitted in learners.values()])
    return {name: share for name, share in zip(learners, merit) if share >= _LEAST_WEIGHT}


def _curve(
    predictors: list[Member], log_likelihood: np.ndarray, label: np.ndarray, priors: np.ndarray
) -> dict[int, float]:
    right, sizes = (
        ((log_likelihood + np.log(priors)).argmax(axis=2) == label).mean(axis=1),
        [len(p.columns) for p in predictors],
    )
    return {size: float(right[np.equal(sizes, size)].mean()) for size in sorted(set(sizes))}
