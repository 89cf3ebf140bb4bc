"""Grave findings as a line of codes, such as `species:survey_differs sizes:form_factor`.

A layer has that line on every row, since only a column survives filters, merges and exports. A cloud has it in its
header. The codes are part of those formats, so none is ever renamed.
"""

from __future__ import annotations

import re
from collections.abc import Iterable

import numpy as np

from .findings import Finding, Severity

FINDINGS_FIELD = "findings"
FIELD_DATA, TREES, SPECIES, SIZES = "field", "trees", "species", "sizes"

# What each code says to a later step, which no longer has the figures: what was seen, and the remedy.
ABOUT_HEIGHTS = {
    "terrain_model_offset": ("The terrain model lies far from the cloud's ground.", "Check its datum and unit."),
    "mixed_normalised": ("Normalised files meet files with elevations.", "Do not mix the two kinds."),
    "ground_removed": ("The ground points seem to have been removed.", "Give a terrain model (DTM)."),
    "no_visible_ground": ("Little or no ground is visible, so heights are too low.", "Give a terrain model (DTM)."),
    "scattered_points": ("The points are too sparse to show trees.", "Check the cloud's unit and density."),
    "background_noise": ("Noise fills the air over the crowns, so trees come out too tall.", "Denoise the cloud."),
    "extrapolated_ground": ("Most trees stand beyond the last ground echo.", "Give a terrain model (DTM)."),
    "height_steps": ("Heights step where files or strips meet.", "Bring them to one height datum and unit."),
}
GRAVE_FINDINGS = ABOUT_HEIGHTS | {
    "web_mercator": ("The cloud is in Web Mercator, whose unit is no metre.", "Reproject it."),
    "distorted_projection": ("The projection stretches the crowns.", "Reproject the cloud to UTM."),
    "fine_cells": ("The canopy model's cells are too fine, so crowns break up.", "Leave CELL_SIZE empty."),
    "at_cliff": ("Many trees stand at cliffs, where heights are unsure.", "Give a finer terrain model (DTM)."),
    "height_unit": ("The cloud's heights seem to be in another unit than stated.", "Set CRS with that unit."),
    "masts": ("Many trees are implausibly tall, and may be masts or noise.", "Set DROP_CLASSES, or remove them."),
    "roofs": ("Many crowns have flat faces, and are probably roofs or rock.", "Set EXCLUDE_BUILDINGS."),
    "huge_crowns": ("Many crowns are too large for trees.", "Check the ground and the unit of the CRS."),
    "hollow_crowns": ("Many crowns have hardly any points, and may be noise.", "Classify or remove such points."),
    "crowns_exceed_ground": ("The crowns cover far more than the surveyed ground.", "Check for false points."),
    "no_clear_groups": ("The trees form no clear groups, so their species are guesses.", "Give field data."),
    "leaf_types_unclear": ("Conifers could not be told well from broadleaves.", "Give field data."),
    "outside_fuzzy_rules": ("The features lie outside the range of the fuzzy rules.", "Set the rules' thresholds."),
    "species_doubted": ("The species were handed in as unsupported.", "Read the report of the step that made them."),
    "no_better_than_guessing": (
        "In cross-validation, the species model was not clearly better than guessing.",
        "Check the positions of the field data, and add plots.",
    ),
    "plots_too_alike": ("The plots were too alike to learn species from.", "Add plots with other mixes of species."),
    "failed_field_test": ("The species model failed on this survey's field data.", "Update it, or train a new one."),
    "survey_differs": (
        "The trees differ from those that the species model was trained on, so its accuracy does not hold.",
        "Train on field data of this forest and survey.",
    ),
    "block_differs": (
        "A part of the survey seems to be from another season, so the species of its trees are less accurate.",
        "Add field plots among the trees that are marked as unusual.",
    ),
    "expansion_factors": (
        "The stems per hectare that the field table states do not suit the size of its plots.",
        "Check that column and the plots' size.",
    ),
    "diameters_unlike_heights": ("The field heights do not grow with the diameters.", "Check both columns."),
    "inner_circle_unweighted": ("Thin stems seem to be from a smaller circle.", "Set WEIGHT_FIELD or CALLIPER_LIMIT."),
    "diameters_unlike_canopy": ("The field diameters do not suit the canopy.", "Check DIAMETER_UNIT."),
    "stock_unlike_canopy": ("The field plots' basal area does not suit the canopy.", "Check their size and weights."),
    "plots_misplaced": ("The field plots do not follow their canopies.", "Give their true centres."),
    "slenderness": ("The diameters do not suit the heights, so all sizes are wrong.", "Check DIAMETER_UNIT."),
    "biomass_unit": ("The biomass does not suit the trees' sizes.", "Give a function of cm and m that gives kg."),
    "sizes_of_selection": ("The sizes were estimated from a selection of the trees.", "Estimate them from all trees."),
    "form_factor": (
        "The volumes imply a form factor that no tree has.",
        "Estimate the sizes again, with a function that takes dbh in cm and height in m, and gives m³.",
    ),
}
_UNKNOWN = ("An earlier step had a grave finding, {code}.", "Read that step's report.")
_ENTRY = re.compile(rf"\b({FIELD_DATA}|{TREES}|{SPECIES}|{SIZES}):([a-z][a-z0-9_]*)")


def as_codes(findings: Iterable[Finding]) -> str:
    entries = [f"{finding.step or TREES}:{finding.code}" for finding in findings if finding.is_grave]
    return " ".join(dict.fromkeys(entries))


def from_codes(lines: Iterable[str], subject: str = "") -> tuple[Finding, ...]:
    """`subject` is the file that the lines are from. Other text, such as a crew's own remarks, gives no finding."""
    entries = [entry for line in lines for entry in _ENTRY.findall(line)]
    findings = []
    for step, code in dict.fromkeys(entries):
        seen, remedy = GRAVE_FINDINGS.get(code, _UNKNOWN)
        findings.append(Finding(code, Severity.GRAVE, seen.format(code=code), remedy, subject, step))
    return tuple(findings)


def is_line_of_codes(text: str) -> bool:
    return not _ENTRY.sub("", text).strip()


def findings_column(findings: Iterable[Finding], rows: int) -> dict[str, np.ndarray]:
    return {FINDINGS_FIELD: np.broadcast_to(np.array(as_codes(findings)), rows)}
