"""The inspectdata algorithm."""

from __future__ import annotations

import math

from qgis.core import QgsProcessingOutputBoolean, QgsProcessingOutputString

from ..core.formats.cloud_sets import waveform_files
from .support.algorithm import WAVEFORM_FILES, WHOLE_CHAIN, Algorithm
from .support.run import Run
from .support.writing.reports import write_report


class InspectData(Algorithm):
    """Says what a LiDAR file or survey holds, what is wrong with it, and what to run next.

    Start here with new data. The log and the report give the CRS, units, density, strips, ground, waveforms, outgoing
    pulse and attributes, and which steps and features the data support.

    It also maps the trees of a few patches, and so shows wires, fog, roofs, a ground that cannot be trusted, heights in
    the wrong unit, and steps between tiles or strips.

    Every file is read through, so damage shows now and not in the middle of a long run. In a survey, a broken file is
    named and the others are still described. Nothing is changed.
    """

    TITLE, GROUP = "Inspect data", WHOLE_CHAIN

    def declare(self) -> None:
        self.add_input("Waveforms or point cloud", WAVEFORM_FILES)
        self.add_crs()
        self.add_report()
        self.add_counts(
            FILE_COUNT="Files that were read",
            BROKEN_COUNT="Files that could not be read",
            PROBLEM_COUNT="Problems",
            POINT_COUNT="Points",
            PULSE_COUNT="Pulses with waveforms",
            STRIP_COUNT="Flight strips",
            AREA="Area with data (ha)",
            POINT_DENSITY="Points per square metre",
            PULSE_DENSITY="Pulses or first returns per square metre",
        )
        for name, label in (
            ("HAS_WAVEFORMS", "Whether all files have waveforms that can be read"),
            ("HAS_OUTGOING_PULSE", "Whether outgoing pulses are recorded"),
            ("HAS_GROUND", "Whether all files have ground points of class 2"),
            ("SUPPORTED", "Whether the trial found nothing that would make the map wrong"),
        ):
            self.addOutput(QgsProcessingOutputBoolean(name, label))
        for name, label in (
            ("CRS_NAME", "The most common coordinate system, or empty"),
            ("PROBLEMS", "The problems, one in each line"),
            ("NEXT_STEP", "The id of the algorithm to run next, or empty"),
        ):
            self.addOutput(QgsProcessingOutputString(name, label))
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.tools.inspection.page import inspection_sections
        from ..core.tools.inspection.systems import NO_CRS
        from ..core.tools.inspection.whole_survey import inspect_data
        from .support.reading.crs_lookup import QgisCrsLookup

        source = run.input_path()
        found = inspect_data(source, lookup=QgisCrsLookup(run, waveform_files(source)), monitor=run.monitor)
        report = run.output_path("REPORT")
        if report:
            write_report(run, "Inspection of LiDAR data", source.name, lambda: inspection_sections(found))
        contents, next_step = found.contents, found.advice.next_step
        run.results.update(
            FILE_COUNT=contents.files,
            BROKEN_COUNT=len(found.broken),
            PROBLEM_COUNT=len(found.problems),
            POINT_COUNT=contents.points,
            PULSE_COUNT=contents.pulses,
            STRIP_COUNT=len(contents.strips),
            AREA=_rounded(contents.coverage.area / 10_000 or math.nan, 4),
            POINT_DENSITY=_rounded(contents.density(contents.points), 2),
            PULSE_DENSITY=_rounded(contents.density(contents.shots), 2),
            HAS_WAVEFORMS=contents.waveform_files == contents.files,
            HAS_OUTGOING_PULSE=contents.pulses_with_outgoing > 0,
            HAS_GROUND=contents.files_with_ground == contents.files,
            SUPPORTED=found.supported,
            CRS_NAME=next((name for name, _ in contents.systems.most_common() if name != NO_CRS), ""),
            PROBLEMS="\n".join(found.problems),
            NEXT_STEP=next_step and f"fwspecies:{next_step}",
        )


def _rounded(value: float, digits: int) -> float | None:
    return round(value, digits) if math.isfinite(value) else None
