"""The top of the map's report: what was mapped, how far to trust it, what to doubt, and what would improve it most."""

from __future__ import annotations

import numpy as np

from ..features.subsets import image_bands
from ..field.plot_figures import summary_of
from ..findings import grave_findings, is_supported
from ..species.leaf_types import shipped_rule
from ..stored_findings import SIZES, TREES
from ..survey.species_map import SpeciesMap
from ..text import listed
from ..training.groupings import HOLDS_FROM, finest_that_holds
from ..validation.accuracy import Accuracy
from .classed_trees import ClassedTrees
from .page import bullets, labelled, verdict
from .sizes_section import sizes_verdict

_MOST_DOUBTS, _MOST_CLASSES = 4, 5
_ENOUGH_TREES, _GOOD_ACCURACY = 200, 0.85


def map_verdict(result: SpeciesMap) -> str:
    count, doubts = len(result.segmentation.trees.height), _doubts(result)
    headline = f"{count:,} trees were mapped" + ("" if result.supported else ", but do not rely on the map")
    more = len(all_warnings(result))
    shown = doubts[:_MOST_DOUBTS] + [f"All warnings of the run ({more}) are listed under the map."] * (more > 0)
    return verdict(
        headline,
        bullets(_failures(result)) if not result.supported else "",
        *(labelled("What was read.", summary_of(field_data)) for field_data in result.field_data),
        labelled("What was mapped.", _what(result)) if count else "",
        labelled("How far to trust it.", " ".join(_trust(result))),
        labelled("What to doubt.", "" if shown else "No check has failed.") + bullets(shown),
        labelled("What would improve it most.", _advice(result)),
        doubtful=not result.supported,
    )


def all_warnings(result: SpeciesMap) -> list[str]:
    """Each once, with those first after which the map cannot be relied on."""
    return list(dict.fromkeys([*_failures(result), *map(str, result.findings)]))


def _failures(result: SpeciesMap) -> list[str]:
    return list(map(str, grave_findings(result.findings)))


def _what(result: SpeciesMap) -> str:
    trees, height = ClassedTrees(result.species), result.segmentation.trees.height
    order = [label for label in np.argsort(-trees.counts, kind="stable") if trees.counts[label] >= 0.005 * len(height)]
    shares = [f"{trees.counts[label] / len(height):.0%} {trees.classes[label]}" for label in order]
    return (
        f"The trees that can be seen from the air: {listed(shares, _MOST_CLASSES) or 'none has a species'}. "
        f"Half are taller than {np.median(height):.0f} m, and the tallest is {height.max():.0f} m."
    )


def _trust(result: SpeciesMap) -> list[str]:
    sentences, accuracy, matching = [], result.accuracy, result.matching
    if accuracy:
        value, low, high = accuracy.overall
        sentences.append(
            f"The species is right for {value:.0%} ({low:.0%} to {high:.0%}) of {accuracy.confusion.sum():,} field "
            f"trees that the model had not seen; naming the commonest would give {accuracy.majority:.0%}."
        )
    if result.shares:
        sentences.append(result.shares.summary + " Single trees are not checked." * (not accuracy))
    if result.species.novelty is None:
        sentences.append(f"No field data checked these estimates. {shipped_rule().record}")
    elif not sentences:
        sentences.append("The species come from a model, and no field data of this survey checked them.")
    if matching:
        upper = matching.findable & (matching.stem_layer == "upper")
        in_upper = f", and {matching.found[upper].mean():.0%} of those in the upper layer" if upper.any() else ""
        sentences.append(
            f"The map has {matching.found.sum():,} of the {matching.findable.sum():,} field stems{in_upper}."
        )
    return [*sentences, sizes_verdict(result.sizes)] if result.sizes else sentences


def _doubts(result: SpeciesMap) -> list[str]:
    """What is not grave, but changes how the map is read."""
    steps = (result.segmentation, result.species, result.matching, result.decomposition)
    failures = _failures(result)
    doubts = [warning for step in steps if step for warning in step.notes.warnings if warning not in failures]
    weak, trees = _weak_classes(result.accuracy) if result.accuracy else [], ClassedTrees(result.species)
    if weak:
        doubts.append(f"These are mostly missed or mistaken: {listed(weak, 8)}.")
    if trees.doubtful.sum() > len(trees.doubtful) / 100:
        doubts.append(f"The species of {trees.doubtful.mean():.0%} of the trees is doubtful; the map hatches them.")
    return list(dict.fromkeys(doubts))


def _weak_classes(accuracy: Accuracy) -> list[str]:
    trees = accuracy.confusion.sum(axis=1)
    is_weak = np.nan_to_num(np.fmin(accuracy.producers[:, 0], accuracy.users[:, 0])) < 0.5
    return [accuracy.classes[label] for label in np.argsort(-trees, kind="stable") if is_weak[label] and trees[label]]


def _advice(result: SpeciesMap) -> str:
    training, accuracy = result.training, result.accuracy
    if not is_supported(result.trees.findings_of(TREES)):
        return "Mend what the first doubt names, and run again: species and sizes rest on the trees."
    if not is_supported(result.trees.findings_of(SIZES)):
        return "Mend what the doubt about the sizes names, and run again."
    if result.species.novelty is None:
        return "Field data. Give plot tallies or a stand register as COMPOSITION, or mapped stems as REFERENCE."
    if not training:
        if accuracy or result.shares:
            return "Let these field data update the model, with UPDATE_MODEL."
        return "Measure a few dozen stems in this survey. As REFERENCE they test the model, or update it."
    if not training.supported:
        return "Check that the field data lie in the right place, and add plots that differ in their species."
    if not accuracy:
        return "Map the stems of a few plots, as REFERENCE. They check single trees, and teach more than shares do."
    proposed = finest_that_holds(training.groupings)
    if proposed and proposed is not training.groupings[0] and accuracy.overall[0] < _GOOD_ACCURACY:
        return (
            f"Map fewer classes, with SPECIES_GROUPS. These would be {proposed.accuracy:.0%} right, and each at least "
            f"{HOLDS_FROM:.0%}: {proposed.names}."
        )
    if accuracy.confusion.sum() < _ENOUGH_TREES:
        return f"More field trees, in more plots. With {accuracy.confusion.sum():,}, even the accuracy is uncertain."
    if accuracy.overall[0] < _GOOD_ACCURACY and not any(map(image_bands, training.examples.features)):
        return "Images with many bands, as IMAGES. They tell apart species that LiDAR confuses."
    return "Check the doubtful trees in the forest or on a photo, and give them to Correct species."
