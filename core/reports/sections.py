"""What each stage shows in a report."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..monitor import LOG_ONLY
from ..notes import Notes
from ..species.estimates import Species
from ..survey.calibrate import CalibrationSummary
from ..survey.chain import SpeciesMap
from ..survey.decompose import DecompositionSummary
from .accuracy_section import accuracy_section
from .figures import draw_clusters, draw_map, embedded
from .matching_section import matching_section
from .page import number, section, table
from .training_sections import training_sections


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


def species_section(species: Species) -> str:
    names, heading = species.names, "Species estimates" if species.novelty is None else "Species"
    if not (names != "").any():
        return section(heading, species.notes)
    rows = []
    for index, name in enumerate(species.classes):
        chosen = species.probabilities[names == name, index]
        sure = number(chosen.mean() if len(chosen) else np.nan, ".2f")
        unusual = [] if species.novelty is None else [f"{species.unusual[names == name].sum():,}"]
        rows.append([name, f"{len(chosen):,}", f"{len(chosen) / len(names):.0%}", sure, *unusual])
    header = ["Estimate" if species.novelty is None else "Species", "Trees", "Share", "Mean probability", "Unusual"]
    draw = partial(draw_clusters, species=species)
    figure = embedded("The clusters along each trait", (9, 2.8), draw) if species.traits else ""
    return section(heading, species.notes, table(header[: len(rows[0])], rows), figure)


def chain_sections(result: SpeciesMap) -> list[str]:
    draw = partial(draw_map, segmentation=result.segmentation, species=result.species)
    has_trees = len(result.segmentation.trees.tree_id) > 0
    return [
        embedded("Crowns of the upper and intermediate layers over the canopy model", (8.4, 7.4), draw)
        if has_trees
        else "",
        species_section(result.species),
        *(training_sections(result.training) if result.training else ()),
        accuracy_section(result.accuracy, Notes(LOG_ONLY)) if result.accuracy and not result.training else "",
        matching_section(result.matching) if result.matching else "",
        decomposition_section(result.decomposition) if result.decomposition else "",
        calibration_section(result.calibration),
        section("Crowns", result.segmentation.notes),
        section("Features", result.features.notes),
    ]
