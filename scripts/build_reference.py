"""Writes the reference pages of docs from the code. With --check it only says whether they are current."""

from __future__ import annotations

import os
import re
import sys
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication

from fw_species.algorithms.support.dialogs import is_hidden
from fw_species.core.features.catalogue import (
    CATALOGUE,
    INTENSITY_STEP,
    QUANTILES,
    REFLECTANCE_STEP,
    TOP_DEPTHS,
    WIDTH_EDGES,
)
from fw_species.core.features.settings import FeatureGroup
from fw_species.core.stored_findings import GRAVE_FINDINGS
from fw_species.fw_species_plugin.provider import ALGORITHMS

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTICE = "<!-- Written by `make docs`; change the code, not this page. -->"
ALGORITHM_INTRODUCTION = (
    "Look up any parameter or result here, to write a command such as "
    "`qgis_process run fwspecies:mapspecies -- INPUT=survey.laz OUTPUT=trees.gpkg`. "
    "Only the parameters in bold are required."
)
FEATURE_INTRODUCTION = f"""\
Look up what a field of a feature table means: `int_mean`, for example, is the mean intensity of a crown.
A tree's features come from its points and pulses, on fixed scales. One that cannot be computed for a tree is NULL,
and one whose needs the input does not meet is left out. A control checks the method or describes the survey, and is no
predictor of species. `tree_id` and `points` are no features. [Methods](../methods/features.md) has the definitions.

| in a name | stands for |
|---|---|
| `{{tenth}}` | a layer of a tenth of the tree's height, 1 to 10 from the ground up |
| `{{layer}}` | a layer of another number of `LAYERS`, such as `3of5` |
| `{{ring}}` | a fifth of the largest distance from the trunk, 1 to 5 outwards |
| `{{percent}}`, `{{quantile}}` | 10, 20 and so on to 100; {", ".join(map(str, QUANTILES))} |
| `{{depth}}` | {", ".join(map(str, TOP_DEPTHS))} |
| `{{bin}}` | 1 to 10: steps of {INTENSITY_STEP} of the mean intensity, of {REFLECTANCE_STEP} of reflectance, \
or parted at {", ".join(map(str, WIDTH_EDGES))} ns; the outer bins are open |
| `{{radius}}`, `{{part}}` | one of `RADII` in cm; one of `BIN_COUNTS` equal bins, such as `2of5` |
| `{{wavelength}}` | such as `1064`; if it is unknown, the sensor `s2` or the scanner channel `ch2` |
| `{{band}}` | nothing for all points of the first sensor; such as `_1064` for another, or for a channel |
| `{{pair}}` | two wavelengths, such as `1550_1064`; the same one twice for its variance |
| `{{image_band}}`, `{{bands}}` | a band of an [image](../how-to/use-images.md), such as `2of4`; its number of bands |
| `{{base}}` | nothing for a crown of 40 % of the height, and `_cb` for one down to the estimated base |"""


def parameter_row(parameter: Any) -> str:
    default, meaning = parameter.defaultValue(), f"{parameter.description()}. {parameter.help()}".strip()
    if parameter.type() == "enum":
        meaning += " " + "; ".join(f"{index} {option}" for index, option in enumerate(parameter.options())) + "."
    required = default is None and not parameter.flags() & parameter.FlagOptional
    shown = "" if default is None else f"{default:g}" if isinstance(default, float) else default
    name = f"**`{parameter.name()}`**" if required else f"`{parameter.name()}`"
    meaning += " For scripts; the dialog does not show it." * is_hidden(parameter)
    return f"| {name} | {'output' if parameter.isDestination() else parameter.type()} | {shown} | {meaning} |"


def algorithm_page() -> str:
    lines = ["# Algorithms", NOTICE, ALGORITHM_INTRODUCTION]
    for kind in ALGORITHMS:
        algorithm = kind()
        algorithm.initAlgorithm()
        parameters = algorithm.parameterDefinitions()
        table = ["| parameter | kind | default | meaning |", "|---|---|---|---|", *map(parameter_row, parameters)]
        results = [
            output for output in algorithm.outputDefinitions() if not algorithm.parameterDefinition(output.name())
        ]
        lines += [f"## {algorithm.name()}", *algorithm.shortHelpString().split("\n"), "\n".join(table)]
        lines.append(
            "Results: " + "; ".join(f"`{output.name()}` {output.description().lower()}" for output in results) + "."
        )
    return "\n\n".join(lines) + "\n"


def feature_page() -> str:
    lines = ["# Features", NOTICE, FEATURE_INTRODUCTION]
    for group in FeatureGroup:
        rows = ["| field | unit | meaning | needs | also in |", "|---|---|---|---|---|"]
        for feature in (feature for feature in CATALOGUE if feature.sources[0] == group):
            meaning = re.sub(r"\{(\w+)\}", r"*\1*", feature.meaning) + ("" if feature.predictor else "; a control")
            others = ", ".join(source.name.lower() for source in feature.sources[1:])
            others = "all" if len(feature.sources) == len(FeatureGroup) else others
            rows.append(f"| `{feature.name}` | {feature.unit} | {meaning} | {feature.needs.value} | {others} |")
        lines += [f"## {group.value} {group.name.lower()}", "\n".join(rows)]
    return "\n\n".join(lines) + "\n"


def findings_page() -> str:
    by_hand, notice, _ = (DOCS / "reference/findings.md").read_text("utf-8").partition("-->")
    rows = [f"| `{code}` | {seen} | {remedy} |" for code, (seen, remedy) in GRAVE_FINDINGS.items()]
    return "\n".join([by_hand + notice, "", "| code | what was seen | remedy |", "|---|---|---|", *rows, ""])


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QgsApplication([], False)
    pages = {
        "algorithms.md": algorithm_page(),
        "reference/features.md": feature_page(),
        "reference/findings.md": findings_page(),
    }
    for name, text in pages.items():
        path = DOCS / name
        if "--check" not in sys.argv:
            path.write_text(text, "utf-8")
        elif path.read_text("utf-8") != text:
            raise SystemExit(f"{path} is out of date; run make docs.")
