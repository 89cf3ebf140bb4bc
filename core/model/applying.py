"""Gives trees their species by a model, and says where they are unlike those that it knows."""

from __future__ import annotations

from collections.abc import Collection, Mapping

import numpy as np

from ..arrays import take_rows
from ..blas import one_blas_thread
from ..crowns.crown_rule import check_crown_rules
from ..features.table import feature_matrix
from ..monitor import LOG_ONLY, Monitor
from ..notes import Notes
from ..species.adaptation import Adapted, adapt
from ..species.estimates import Species, share_keeping_factors
from ..species.flights import DENSITY_COLUMNS
from ..species.neighbourhoods import StandEffects, neighbour_weights
from ..species.scaling import drawn_in
from ..text import listed
from ..threads import map_in_order, worker_count
from .model import Model
from .survey_blocks import SurveyBlocks

_TREES_AT_ONCE, _TREES_COMPARED = 2000, 20_000
# Each holds some 60 MB.
_MOST_THREADS = 3
_SHIFTED_SHARE, _FAR, _MOSTLY_UNUSUAL = 0.02, 2.0, 0.5
_JUST_UNUSUAL = 1.01


@one_blas_thread()
def apply_model(
    model: Model,
    features: Mapping[str, np.ndarray],
    monitor: Monitor = LOG_ONLY,
    *,
    is_training_survey: bool = False,
    crown_rules: Collection[str] = (),
    xy: np.ndarray | None = None,
    keep_shares: bool = False,
) -> Species:
    """Gives each tree a species and its probabilities, and warns if the trees are unlike those that the model knows.

    Args:
        model: From `train_classifier` or `load_model`.
        features: Columns by name, in the units of `compute_features`, with NaN for NULL.
        monitor: Takes the log and the progress, and can cancel.
        is_training_survey: Whether the model has just learned from some of these trees.
        crown_rules: How these trees were made. One that is not the model's own gives a warning.
        xy: The trees' tops in metres. With them, a model that has learned to do so classifies neighbours together.
        keep_shares: Whether each species gets as many trees as its probabilities add up to. Otherwise each tree gets
            its most likely species.

    Example:
        >>> names = apply_model(load_model("forest.fwmodel"), features).names
    """
    model.check_features(features)
    notes = Notes(monitor)
    size = len(features[model.features[0]])
    if is_training_survey:
        notes.inherit(model.findings)
    else:
        notes.say(f"The model is {model.classifier}. In its validation: {model.validation}")
        notes.repeat_from_model(model.findings, "When the model was trained")
    check_crown_rules(model.crown_rule, crown_rules, notes)
    rows = slice(None, None, size // _TREES_COMPARED + 1)
    about = {name: feature_matrix(features, (name,), rows)[:, 0] for name in DENSITY_COLUMNS if name in features}
    compared = feature_matrix(features, model.features, rows)
    adapted = Adapted(model.scaling) if is_training_survey else _adapted(model, features, compared, about)
    adapted.note(notes)
    probabilities, novelty = np.full((size, len(model.classes)), np.nan), np.full(size, np.nan)
    gaps, held_out = np.zeros(len(model.features), np.int64), np.full(size, -1)

    effects = _stand_effects(model, adapted, features, xy, notes, monitor)

    def classify(first: int) -> np.ndarray:
        """Fills in a block of trees, and counts each feature's NULLs."""
        values = feature_matrix(features, model.features, slice(first, first + _TREES_AT_ONCE))
        missing = np.isnan(values)
        rows = np.flatnonzero(~missing.all(axis=1))
        deviations = adapted.deviations(values[rows])
        scaled = drawn_in(deviations)
        own_effects = {place: take_rows(of_all, first + rows) for place, of_all in effects.items()}
        probabilities[first + rows] = model.blend.probabilities(scaled, own_effects)
        held_out[first + rows] = model.training_trees.recognise(scaled)
        novelty[first + rows] = model.known_trees.novelty(deviations, scaled)
        return missing.sum(axis=0)

    blocks = range(0, size, _TREES_AT_ONCE)
    for first, counts in zip(blocks, map_in_order(classify, blocks, min(worker_count(), _MOST_THREADS))):
        monitor.advance(first / size)
        gaps += counts
    if xy is not None:
        blocks_of_survey = SurveyBlocks(model, adapted, features, np.asarray(xy, float)[:, :2], effects)
        for block, corrected in blocks_of_survey.corrections(np.isfinite(novelty), notes, monitor):
            probabilities[block] = corrected
            novelty[block] = np.maximum(novelty[block], _JUST_UNUSUAL)
    if size and (empty := np.array(model.features)[gaps == size].tolist()):
        seen = f"{len(empty):,} of the model's features are NULL for every tree: {listed(empty)}."
        notes.warn(seen, code="empty_features")
    elif gaps.any():
        notes.say(f"{np.count_nonzero(gaps):,} features are NULL for some trees; a NULL counts as the usual value.")
    difference = _difference(model, adapted, compared, about.get("height"), novelty)
    if difference:
        _note_difference(difference, is_training_survey, notes)
    names = np.array((*model.classes, ""))[held_out]
    factors = share_keeping_factors(probabilities) if keep_shares else None
    species = Species(model.classes, probabilities, notes=notes, novelty=novelty, held_out=names, factors=factors)
    species.note_counts()
    learned = np.count_nonzero(held_out >= 0)
    if learned:
        notes.say(f"{learned:,} trees trained the model; held_out has their species by models that had not seen them.")
    unusual = np.count_nonzero(species.unusual)
    if unusual:
        notes.say(f"{unusual:,} trees are unlike any in the training, and are marked as unusual; doubt their species.")
    return species


def _stand_effects(
    model: Model,
    adapted: Adapted,
    features: Mapping[str, np.ndarray],
    xy: np.ndarray | None,
    notes: Notes,
    monitor: Monitor,
) -> dict[int, StandEffects]:
    """For each member of the blend that classifies neighbours together."""
    members = model.blend.neighbourhoods
    if not members or (xy is not None and not len(xy)):
        return {}
    if xy is None or not np.isfinite(xy).any():
        seen = "The trees have no positions, so each is classified without its neighbours, which is less accurate."
        notes.warn(seen, "Give the layer of trees, or a table with x and y.", code="neighbours_unknown")
        return {}
    xy = np.array(np.asarray(xy)[:, :2], float)
    scores: dict[int, list[np.ndarray]] = {place: [] for place in members}
    for first in range(0, len(xy), _TREES_AT_ONCE):
        monitor.check()
        values = feature_matrix(features, model.features, slice(first, first + _TREES_AT_ONCE))
        xy[first + np.flatnonzero(np.isnan(values).all(axis=1))] = np.nan
        scaled = drawn_in(adapted.deviations(values))
        for place, member in members.items():
            scores[place].append(member.scores(scaled))
    weights = neighbour_weights(xy)
    return {
        place: member.stand_effects(np.concatenate(scores.pop(place)), weights, monitor.check)
        for place, member in members.items()
    }


def _adapted(
    model: Model, features: Mapping[str, np.ndarray], compared: np.ndarray, about: Mapping[str, np.ndarray]
) -> Adapted:
    """A survey that holds the training's own trees is left as it is, since the validation is true of that."""
    unchanged = Adapted(model.scaling)
    if not model.known_flight:
        return unchanged
    parts = model.known_flight, model.known_survey, model.scaling
    adapted = adapt(*parts, model.features, model.blend.priors, compared, about)
    if adapted.gains or adapted.density:
        for first in range(0, len(features[model.features[0]]), _TREES_AT_ONCE):
            values = feature_matrix(features, model.features, slice(first, first + _TREES_AT_ONCE))
            if (model.training_trees.recognise(model.scaling.apply(values)) >= 0).any():
                return unchanged
    return adapted


def _difference(
    model: Model, adapted: Adapted, values: np.ndarray, height: np.ndarray | None, novelty: np.ndarray
) -> str:
    """Empty if the trees as a whole are like the training's."""
    if not np.isfinite(novelty).any():
        return ""
    values[:, adapted.set_aside] = np.nan
    shifts = model.known_survey.shifts(adapted.scaling, values, height)
    shifted = [model.features[column] for column in np.argsort(-shifts)[: np.count_nonzero(shifts)]]
    if len(shifted) > _SHIFTED_SHARE * len(shifts) or shifts.max() > _FAR:
        return f"{len(shifted):,} of {len(shifts):,} features have shifted, most of all {', '.join(shifted[:5])}"
    if len(novelty) >= 4 and (share := np.mean(novelty > 1)) > _MOSTLY_UNUSUAL:
        return f"{share:.0%} of the trees are unusual, so the features may have shifted"
    return ""


def _note_difference(difference: str, is_training_survey: bool, notes: Notes) -> None:
    if is_training_survey:
        seen = f"The forest differs from its field trees: {difference}. The accuracy may hold only near the plots."
        remedy = "Measure more kinds of stand."
    else:
        seen = (
            f"This survey differs from the model's: {difference}. Another sensor, season, point density or forest "
            "does that, and the model's accuracy then does not hold."
        )
        remedy = "Train on field trees of this survey."
    notes.doubt(seen, remedy, code="survey_differs")
