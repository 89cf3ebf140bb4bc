"""The report of an inspection."""

from __future__ import annotations

from functools import partial
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from ...reports.figures import embedded, label_map
from ...reports.page import bullets, heading, number, paragraph, subsection, table, warning
from .advice import FEATURE_TITLES, STEP_TITLES, feature_counts
from .contents import Contents
from .outcome import Inspection

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STRIPS, _MOST_FILES, _MOST_PROBLEMS = 100, 100, 200
_MAP_CELLS = 300


def inspection_sections(inspection: Inspection) -> list[str]:
    advice, contents, counts = inspection.advice, inspection.contents, feature_counts()
    features = (
        [title, f"{counts[need]:,}" if counts[need] else "", str(advice.features[need])]
        for need, title in FEATURE_TITLES.items()
    )
    draw = partial(_draw_density, contents=contents)
    trial = f"What calibration finds in {inspection.trial_file}, and segmentation in patches, without further inputs."
    return [
        heading("What to run next"),
        paragraph(advice.recommendation),
        heading("Problems"),
        *map(warning, inspection.problems[:_MOST_PROBLEMS]),
        _rest(len(inspection.problems), _MOST_PROBLEMS, "problems are in the log"),
        "" if inspection.problems else paragraph("None were found."),
        heading("What it holds"),
        table((), inspection.facts.items(), words=True),
        embedded("Density over the survey", (7, 5), draw) if len(contents.coverage.counts) else "",
        subsection("A trial of the first steps", trial, bullets(inspection.trial_facts))
        if inspection.trial_facts
        else "",
        heading("What it supports"),
        table(["Step", "Can run"], ([STEP_TITLES[step], str(can)] for step, can in advice.steps.items()), words=True),
        table(["Features of", "Number", "Available in the chain"], features, words=True),
        *_strip_parts(contents),
        *_file_parts(inspection),
    ]


def _strip_parts(contents: Contents) -> list[str]:
    strips = contents.strips
    if len(strips) < 2:
        return []
    rows = ([name, f"{count:,}"] for name, count in islice(strips.items(), _MOST_STRIPS))
    header = ["Strip", _counted(contents)]
    return [heading("Strips"), table(header, rows), _rest(len(strips), _MOST_STRIPS, "strips are not listed")]


def _file_parts(inspection: Inspection) -> list[str]:
    if len(inspection.files) < 2:
        return []
    files = sorted(inspection.files, key=lambda file: -file.problems)[:_MOST_FILES]
    rows = (
        [
            file.name,
            file.format,
            file.crs,
            f"{file.points or file.pulses:,}",
            number(file.density, ",.1f"),
            str(file.problems),
        ]
        for file in files
    )
    return [
        heading("Files"),
        table(["File", "Format", "CRS", _counted(inspection.contents), "Per m²", "Problems"], rows),
        _rest(len(inspection.files), _MOST_FILES, "files, with no more problems than the last, are not listed"),
    ]


def _counted(contents: Contents) -> str:
    return "Points" if contents.clouds == contents.files else "Points or pulses" if contents.clouds else "Pulses"


def _rest(count: int, shown: int, what: str) -> str:
    return paragraph(f"{count - shown:,} more {what}.") if count > shown else ""


def _draw_density(figure: Figure, contents: Contents) -> None:
    cover, axes = contents.coverage.filled, figure.subplots()
    cover = cover.coarsened(cover.cell * (np.ptp(cover.places, axis=0).max() // _MAP_CELLS + 1))
    first = cover.places.min(axis=0)
    column, row = (cover.places - first).T
    density = np.full((row.max() + 1, column.max() + 1), np.nan)
    density[row, column] = cover.counts / cover.cell**2
    size = np.array(density.shape[::-1]) * cover.cell
    highest = np.nanquantile(density, 0.99)
    image = axes.imshow(
        density,
        "viridis",
        origin="lower",
        extent=(0, size[0], 0, size[1]),
        vmin=0,
        vmax=highest,
        interpolation="nearest",
    )
    label_map(axes, size)
    figure.colorbar(image, ax=axes, shrink=0.7, label=f"{_counted(contents)} per m², in cells of {cover.cell:,.0f} m")
