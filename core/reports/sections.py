"""What each stage shows in a report."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from functools import partial

import numpy as np

from ..arrays import group_quantiles, ratio
from ..monitor import LOG_ONLY
from ..notes import Notes
from ..species.estimates import Species
from ..survey.decompose import DecompositionSummary
from ..survey.species_map import SpeciesMap
from ..survey.stages.calibration import CalibrationSummary
from ..training.from_stems import Training
from .accuracy_section import accuracy_section
from .classed_trees import ClassedTrees
from .colours import SURE_FROM
from .figures import embedded
from .map_section import map_section
from .matching_section import matching_section
from .page import folded, heading, number, paragraph, section, subsection, table, warning
from .shares_section import shares_subsection
from .sizes_section import sizes_section
from .species_figures import PANELS_IN_A_ROW, draw_clusters, draw_heights, draw_shares
from .summary import Summary, first_screen, summary_of_run
from .training_sections import training_details, validation_sections


def decomposition_section(summary: DecompositionSummary) -> str:
    found, scanned = (np.array([*counts, sum(counts)]) for counts in (summary.echoes, summary.scanner_points))
    rows = [["From the waveforms", *(f"{count:,}" for count in found)]]
    if scanned.any():
        rows.append(["From the scanner", *(f"{count:,}" for count in scanned)])
        rows.append(["Gained", *(f"{count:+,}" for count in found - scanned)])
    return section("Waveform decomposition", summary.notes, table(["Points", "First", "Middle", "Last", "All"], rows))


def calibration_section(summary: CalibrationSummary) -> str:
    rows = (
        [strip.name, f"{strip.points:,}", number(strip.range, ",.0f"), number(strip.gain, ".3f")]
        for strip in summary.strips
    )
    return section(
        "Calibration", summary.notes, table(["Strip", "Points", "Usual range (m)", "Adjustment factor"], rows)
    )


def species_section(species: Species, height: np.ndarray | None = None) -> str:
    """With each tree's `height`, it also shows how tall each species is."""
    trees, is_estimate = ClassedTrees(species), species.novelty is None
    title = "Species estimates" if is_estimate else "Species"
    if not trees.counts.any():
        return section(title, species.notes)
    sure, doubtful, unusual = map(trees.sum_by_class, (trees.probability, trees.doubtful, species.unusual))
    rows = [
        [name, f"{count:,}", f"{count / len(trees.label):.0%}", number(mean, ".2f"), f"{weak:,.0f}", f"{odd:,.0f}"]
        for name, count, mean, weak, odd in zip(
            species.classes, trees.counts, ratio(sure, trees.counts), doubtful, unusual
        )
    ]
    header = ["Estimate" if is_estimate else "Species", "Trees", "Share", "Mean probability", "Doubtful"]
    header += [] if is_estimate else ["Unusual"]
    doubt = f"A tree is doubtful if its probability is under {SURE_FROM:g}" + (
        "." if is_estimate else ", or it is unusual."
    )
    parts = [
        table(header, (row[: len(header)] for row in rows)),
        paragraph(doubt),
        embedded("Shares of the species", (8, 1.1 + 0.3 * len(trees.colours)), partial(draw_shares, trees=trees)),
    ]
    if height is not None:
        parts.append(_height_subsection(trees, height))
    if species.traits:
        draw = partial(draw_clusters, trees=trees, covariates=species.traits)
        explanation = "The covariates by which the trees were parted."
        parts.append(subsection("Clusters", explanation, embedded("The clusters along each covariate", (9, 2.8), draw)))
    return section(title, species.notes, *parts)


def _height_subsection(trees: ClassedTrees, height: np.ndarray) -> str:
    known = trees.label >= 0
    quantiles = group_quantiles(trees.label[known], height[known], len(trees.classes), [0.05, 0.5, 0.95, 1])
    rows = ([name, *(number(value, ".1f") for value in row)] for name, row in zip(trees.classes, quantiles))
    size = 8.4, 0.5 + 1.9 * -(-len(trees.colours) // PANELS_IN_A_ROW)
    return subsection(
        "Heights",
        "In metres. Most overtopped trees are not found from the air, so low trees are too few.",
        table(["", "5 % are under", "Median", "95 % are under", "Tallest"], rows),
        embedded("Height distribution of each species", size, partial(draw_heights, trees=trees, height=height)),
    )


def settings_section(settings: Iterable[tuple[str, str]], software: str) -> str:
    explanation = f"Made with {software}. All other settings are the defaults of that version."
    return "\n".join([heading("Settings"), paragraph(explanation), table(["Setting", "Value"], settings, words=True)])


def chain_sections(
    result: SpeciesMap, settings: str = "", summary: Summary | None = None, links: Mapping[str, str] | None = None
) -> list[str]:
    """The summary, the warnings and the map first. The method is folded away, with the section of the `settings`."""
    training = result.training
    summary = summary or summary_of_run(result)
    warnings = [warning(str(finding)) for finding in summary.findings]
    tests = validation_sections(training) if training else []
    if not training:
        tests.append(accuracy_section(result.accuracy, Notes(LOG_ONLY)) if result.accuracy else "")
        tests.append(shares_subsection(result.shares) if result.shares else "")
    steps = [
        decomposition_section(result.decomposition) if result.decomposition else "",
        calibration_section(result.calibration),
        section("Crowns", result.segmentation.notes),
        section("Features", result.features.notes),
    ]
    details = {
        "The species and their heights": [species_section(result.species, result.segmentation.trees.height)],
        "How well the species were mapped": tests,
        "Which field stems were found": [matching_section(result.matching) if result.matching else ""],
        "Diameters, volumes and hidden stems": [sizes_section(result.sizes) if result.sizes else ""],
    }
    return [
        first_screen(summary, links or {}),
        *([heading(f"All warnings of the run ({len(warnings)})"), *warnings] if warnings else []),
        map_section(result.segmentation, result.species),
        *(folded(title, *parts) for title, parts in details.items() if any(parts)),
        *(training_details(training) if isinstance(training, Training) else ()),
        folded("The steps from the cloud to the trees, and the settings", *steps, settings),
    ]
