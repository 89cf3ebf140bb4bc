"""Puts a model together: its fitted predictors, and all that it must know of its training to judge other trees."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..clusters import survey_blocks
from ..model.model import Model
from ..monitor import Monitor
from ..species.blend import Blend
from ..species.familiarity import KnownSurvey, KnownTrees, know_survey, know_trees, of_like_height
from ..species.fingerprints import remember_trees
from ..species.flights import KnownFlight, know_flight, usual_density
from ..species.scaling import Scaling, drawn_in
from ..species.seasons import Agreement, KnownSeason, know_season
from .examples import Examples
from .nested_validation import MapJobs


@dataclass(frozen=True)
class Fitted:
    """`blend` reads all features of the examples. `held_out` is each one's class by validation, or -1."""

    classifier: str
    validation: str
    scaling: Scaling
    blend: Blend
    held_out: np.ndarray


def assemble_model(examples: Examples, fitted: Fitted, fold: np.ndarray, map_jobs: MapJobs, monitor: Monitor) -> Model:
    """It asks only for the features that its members read."""
    used = np.unique(np.concatenate([member.columns for member in fitted.blend.members]))
    members = tuple(replace(one, columns=np.searchsorted(used, one.columns)) for one in fitted.blend.members)
    names = tuple(examples.features[column] for column in used)
    examples = replace(examples, features=names, values=examples.values[:, used], surroundings=None)
    scaling, seen = Scaling(fitted.scaling.centre[used], fitted.scaling.spread[used]), fitted.held_out >= 0
    trees, survey, flight = _what_is_usual(examples, fold, map_jobs, monitor)
    return Model(
        fitted.classifier,
        fitted.validation,
        examples.classes,
        names,
        scaling,
        replace(fitted.blend, members=members),
        trees,
        survey,
        remember_trees(scaling.apply(examples.values[seen]), fitted.held_out[seen]),
        known_flight=flight,
        groups=examples.groups,
        known_season=_usual_season(examples, fold, map_jobs, monitor),
    )


def _what_is_usual(
    examples: Examples, fold: np.ndarray, map_jobs: MapJobs, monitor: Monitor
) -> tuple[KnownTrees, KnownSurvey, KnownFlight]:
    """Learned from how each fold looks to the others."""

    def heights(rows: np.ndarray) -> np.ndarray | None:
        return None if examples.height is None else examples.height[rows]

    def known(rows: np.ndarray) -> tuple[Scaling, KnownTrees, KnownSurvey, KnownFlight, np.ndarray]:
        monitor.check()
        (scaling, sample), values = examples.sample(rows, False, monitor.check), examples.values[rows]
        survey = know_survey(scaling, values, sample.label, heights(rows))
        alike = of_like_height(heights(rows), survey.heights, len(rows))
        of_alike = replace(sample, values=sample.values[alike], label=sample.label[alike])
        flight = know_flight(examples.features, scaling, of_alike, values[alike])
        if examples.density is not None:
            flight = replace(flight, density=usual_density(examples.density[rows][alike]))
        return scaling, know_trees(scaling, sample, values), survey, flight, sample.shares

    def judged(held: np.ndarray) -> tuple[np.ndarray, np.ndarray, dict[str, tuple[float, bool]]]:
        (scaling, trees, survey, flight, shares), values = known(np.flatnonzero(~held)), examples.values[held]
        deviations, alike = scaling.deviations(values), of_like_height(heights(held), survey.heights, len(values))
        offsets = survey.offsets(scaling, values, heights(held))[0]
        return (
            trees.measures(deviations, drawn_in(deviations)),
            offsets,
            flight.log_gains(scaling, values[alike], shares),
        )

    measures, offsets, gains = zip(*map_jobs(judged, [fold == number for number in np.unique(fold)]))
    _, trees, survey, flight, _ = known(np.arange(len(examples.label)))
    return trees.limited_by(np.concatenate(measures)), survey.limited_by(np.array(offsets)), flight.limited_by(gains)


def _usual_season(examples: Examples, fold: np.ndarray, map_jobs: MapJobs, monitor: Monitor) -> KnownSeason | None:
    xy = examples.xy
    if xy is None or not np.isfinite(xy).any():
        return None
    season = know_season(examples.features, examples.sample(np.arange(len(fold)), False, monitor.check)[1])
    if not season:
        return None

    def judged(held: np.ndarray) -> list[Agreement]:
        scaling, sample = examples.sample(np.flatnonzero(~held), False, monitor.check)
        of_others = know_season(examples.features, sample)
        scaled = scaling.apply(examples.values[held])
        return [of_others.agreement(scaled[rows]) for rows in survey_blocks(xy[held])] if of_others else []

    by_fold = map_jobs(judged, [fold == number for number in np.unique(fold)])
    return season.limited_by([block for blocks in by_fold for block in blocks])
