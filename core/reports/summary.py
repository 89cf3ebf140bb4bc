"""A run in about ten lines, for the end of the log and the top of the report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import date
from html import escape

import numpy as np

from ..features.subsets import image_bands
from ..field.plot_figures import summary_of
from ..field.species_names import full_name
from ..findings import Finding, grave_findings, is_supported
from ..inventory.quantities import BASAL_AREA, STEMS, VOLUME, Quantity
from ..inventory.rounding import figure, interval
from ..inventory.stands import Stands
from ..species.leaf_types import shipped_rule
from ..stored_findings import SIZES, TREES
from ..survey.species_map import SpeciesMap
from ..text import listed
from ..training.groupings import HOLDS_FROM, finest_that_holds
from ..units import HECTARE
from ..validation.accuracy import Accuracy
from .classed_trees import ClassedTrees
from .page import bullets, labelled, verdict
from .sizes_section import sizes_verdict

_MOST_CLASSES = 6
_ENOUGH_TREES, _GOOD_ACCURACY = 200, 0.85


@dataclass(frozen=True)
class Summary:
    """`lines` have a label each. `findings` are all of the run, with the grave ones first."""

    headline: str
    lines: list[tuple[str, str]]
    findings: list[Finding]


def summary_of_run(
    result: SpeciesMap, stands: Stands | None = None, survey: str = "", findings: Iterable[Finding] = ()
) -> Summary:
    """`survey` names the input. `findings` are any that the run has beside those of its `result`."""
    count = result.trees.count
    everything = (*result.findings, *findings)
    by_text = {str(finding): finding for finding in (*grave_findings(everything), *everything)}
    hectares = result.trees.cover.square_metres / HECTARE if result.trees.cover else np.nan
    area = f"{hectares:,.{1 if hectares < 100 else 0}f} ha" if hectares > 0 else ""
    read = ", ".join(filter(None, (survey and f"Read from {survey}", area)))
    lines = [
        ("Survey.", f"{read}." if read else ""),
        *(("Field data.", summary_of(field_data)) for field_data in result.field_data),
        ("Trees.", _what(result) if count else "None were found."),
        ("Stock.", stock_sentence(stands) if stands and count else ""),
        ("How good the species are.", " ".join(_trust(result)) if count else ""),
        ("How good the stock is.", sizes_verdict(result.sizes) if result.sizes and count else ""),
        ("Warnings.", _count_of(list(by_text.values()))),
        ("What to do next.", _advice(result)),
    ]
    headline = f"{count:,} trees were mapped" + ("" if is_supported(everything) else ", but do not rely on the map")
    return Summary(headline, [line for line in lines if line[1]], list(by_text.values()))


def first_screen(summary: Summary, links: Mapping[str, str]) -> str:
    """`links` have the addresses of the plans, by their labels."""
    grave = list(map(str, grave_findings(summary.findings)))
    anchors = ", ".join(f'<a href="{escape(address)}">{escape(label)}</a>' for label, address in links.items())
    return verdict(
        summary.headline,
        bullets(grave) if grave else "",
        *(labelled(label, text) for label, text in summary.lines),
        f"<p><b>The plan.</b> {anchors}</p>" if links else "",
        f"<p><small>Made on {date.today().isoformat()}.</small></p>",
        doubtful=bool(grave),
    )


def remarks_for_plan(result: SpeciesMap, survey: str) -> list[str]:
    return [f"The laser scan was read from {survey}.", *map(summary_of, result.field_data), " ".join(_trust(result))]


def stock_sentence(stands: Stands) -> str:
    totals = stands.totals or stands
    stock, hectares = totals.stock, totals.covered_hectares[0]
    if not hectares > 0:
        return "The survey covers none of the stands."
    count = len(stands.outlines)
    where = f"the {hectares:,.1f} surveyed ha" + (
        f" of {count:,} {'stand' if count == 1 else 'stands'}" if count else ""
    )
    if not stock:
        return f"On {where}, {totals.stem_count[0]:,} trees are visible from the air."

    def estimate(quantity: Quantity, unit: str, factor: float = 1.0) -> str:
        values = [factor * limits[0] for limits in stock.estimate(quantity)]
        return f"{figure(*values)} {unit}" + (f" ({interval(*values)})" if interval(*values) else "")

    whose = "" if stock.has_hidden else ", the visible trees alone"
    limits = f" The intervals are of 95%, and {stock.estimator[0]}." if stock.estimator[0] else ""
    return (
        f"On {where}{whose}: {estimate(STEMS, 'stems')}, {estimate(BASAL_AREA, 'm²')} and {estimate(VOLUME, 'm³')} per "
        f"hectare, and {estimate(VOLUME, 'm³', hectares)} in all.{limits}"
    )


def _count_of(findings: list[Finding]) -> str:
    if not findings:
        return "There are none."
    grave = len(grave_findings(findings))
    severity = f"{grave} of them grave" if grave else "and none is grave"
    return (
        f"There are {len(findings)}, {severity}."
        if len(findings) > 1
        else f"There is one, and it is {'' if grave else 'not '}grave."
    )


def _what(result: SpeciesMap) -> str:
    trees, height = ClassedTrees(result.species), result.segmentation.trees.height
    order = [label for label in np.argsort(-trees.counts, kind="stable") if trees.counts[label]]
    counts = [f"{trees.counts[label]:,} {full_name(trees.classes[label])}" for label in order]
    return (
        f"{len(height):,} are visible from the air, up to {height.max():.0f} m tall: "
        f"{listed(counts, _MOST_CLASSES) or 'none has a species'}{' species' * (len(counts) > _MOST_CLASSES)}."
    )


def _trust(result: SpeciesMap) -> list[str]:
    if _is_stock_only(result):
        return ["Species were not mapped."]
    sentences, accuracy, matching = [], result.accuracy, result.matching
    if result.model:
        has_images = any(map(image_bands, result.model.features))
        sentences.append(f"Species were predicted from {'LiDAR and images' if has_images else 'LiDAR alone'}.")
    if accuracy:
        value, low, high = accuracy.overall
        sentences.append(
            f"They are right for {value:.0%} ({low:.0%} to {high:.0%}) of {accuracy.confusion.sum():,} field "
            f"trees that the model had not seen; naming the commonest would give {accuracy.majority:.0%}."
        )
        weak = _weak_classes(accuracy)
        sentences += [f"These are mostly missed or mistaken: {listed(weak, 4)}."] * bool(weak)
    if result.shares:
        sentences.append(result.shares.summary + " Single trees are not checked." * (not accuracy))
    if result.species.novelty is None:
        sentences.append(f"They are estimates by a rule, which no field data checked. {shipped_rule().record}")
    elif not (accuracy or result.shares):
        sentences.append("They come from a model, and no field data of this survey checked them.")
    if matching:
        upper = matching.findable & (matching.stem_layer == "upper")
        in_upper = f", and {matching.found[upper].mean():.0%} of those in the upper layer" if upper.any() else ""
        sentences.append(
            f"The map has {matching.found.sum():,} of the {matching.findable.sum():,} field stems{in_upper}."
        )
    return sentences


def _is_stock_only(result: SpeciesMap) -> bool:
    return result.species.notes.has("stock_without_species")


def _weak_classes(accuracy: Accuracy) -> list[str]:
    trees = accuracy.confusion.sum(axis=1)
    is_weak = np.nan_to_num(np.fmin(accuracy.producers[:, 0], accuracy.users[:, 0])) < 0.5
    return [accuracy.classes[label] for label in np.argsort(-trees, kind="stable") if is_weak[label] and trees[label]]


def _advice(result: SpeciesMap) -> str:
    training, accuracy = result.training, result.accuracy
    if not is_supported(result.trees.findings_of(TREES)):
        return "Mend what the first warning names, and run again: species and sizes rest on the trees."
    if not is_supported(result.trees.findings_of(SIZES)):
        return "Mend what the warning about the sizes names, and run again."
    if _is_stock_only(result):
        return "Use the stock. To map groups of species too, give SPECIES_GROUPS."
    if result.species.novelty is None:
        return "Give plot tallies, mapped stems or a stand register as REFERENCE."
    if not training:
        if accuracy or result.shares:
            return "Let these field data update the model, with UPDATE_MODEL."
        return "Measure a few dozen stems in this survey. As REFERENCE they test the model, or update it."
    if not training.supported:
        return "Check that the field data lie in the right place, and add plots that differ in their species."
    if not accuracy:
        return "For better species, measure the stems' positions in a few plots. They teach more than tallies do."
    proposed = finest_that_holds(training.groupings)
    if proposed and proposed is not training.groupings[0] and accuracy.overall[0] < _GOOD_ACCURACY:
        return (
            f"Map fewer classes, with SPECIES_GROUPS. These would be {proposed.accuracy:.0%} right, and each at least "
            f"{HOLDS_FROM:.0%}: {proposed.names}."
        )
    if accuracy.confusion.sum() < _ENOUGH_TREES:
        return f"Measure more trees, in more plots. With {accuracy.confusion.sum():,}, even the accuracy is uncertain."
    if accuracy.overall[0] < _GOOD_ACCURACY and not any(map(image_bands, training.examples.features)):
        return "Give images with many bands as IMAGES. They tell apart species that LiDAR confuses."
    return "Check the doubtful trees in the forest or on a photo, and give them to Correct species."
