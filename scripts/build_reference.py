"""Writes docs/algorithms.md and docs/features.md from the code. With --check it only says whether they are current."""

from __future__ import annotations

import os
import sys
from itertools import groupby
from pathlib import Path
from typing import Any

from qgis.core import QgsApplication

from fw_species.core.features.catalogue import FEATURES
from fw_species.fw_species_plugin.provider import ALGORITHMS

DOCS = Path(__file__).resolve().parents[1] / "docs"
NOTICE = "<!-- Written by `make docs`; change the code, not this page. -->"


def parameter_row(parameter: Any) -> str:
    default, meaning = parameter.defaultValue(), f"{parameter.description()}. {parameter.help()}".strip()
    if parameter.type() == "enum":
        meaning += " " + "; ".join(f"{index} {option}" for index, option in enumerate(parameter.options())) + "."
    required = default is None and not parameter.flags() & parameter.FlagOptional
    shown = "" if default is None else f"{default:g}" if isinstance(default, float) else default
    name = f"**`{parameter.name()}`**" if required else f"`{parameter.name()}`"
    return f"| {name} | {'output' if parameter.isDestination() else parameter.type()} | {shown} | {meaning} |"


def algorithm_page() -> str:
    lines = ["# Algorithms", NOTICE, "Ids start with `fwspecies:`. Only the parameters in bold are required."]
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
    rows = ["| field | unit | meaning |", "|---|---|---|"]
    for _, family in groupby(FEATURES, lambda feature: feature.name.rstrip("0123456789")):
        first, *others = family
        names = f"`{first.name}`" + (f" to `{others[-1].name}`" if others else "")
        rows.append(
            f"| {names} | {first.unit} | {first.meaning}{' to ' + others[-1].meaning.split()[-1] if others else ''} |"
        )
    about = (
        "Layers are tenths of the tree's height, counted from the ground. A feature that cannot be computed is NULL. "
        "`tree_id` and `points` stand beside the features and are none. "
        "[Methods](methods.md#features) has the definitions."
    )
    return "\n\n".join(["# Features", NOTICE, about, "\n".join(rows)]) + "\n"


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    application = QgsApplication([], False)
    for path, text in ((DOCS / "algorithms.md", algorithm_page()), (DOCS / "features.md", feature_page())):
        if "--check" not in sys.argv:
            path.write_text(text, "utf-8")
        elif path.read_text("utf-8") != text:
            raise SystemExit(f"{path} is out of date; run make docs.")
