"""The decomposewaveforms algorithm."""

from __future__ import annotations

from ..core.formats.cloud_sets import waveform_files
from ..core.waveforms.settings import DecompositionMethod, DecompositionSettings
from .support.algorithm import STEPS, WAVEFORM_FILES, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.reading.crs import survey_crs
from .support.run import Run
from .support.writing.reports import write_report


class DecomposeWaveforms(Algorithm):
    """Finds every echo in full waveforms and writes them as a point cloud.

    The input is LAS or LAZ with waveform packets (inside the file, or in a .wdp or .wdz beside it), or PulseWaves
    (.pls with its .wvs). Each echo gets its amplitude, width, energy and range precision. Points that are withheld or
    classed as noise give no echoes. Pulses in degrees or earth-centred coordinates are projected onto a map.

    The default method learns the scanner's pulse shape, ringing and noise from the file, so it separates close echoes
    and makes no ghosts under strong ones. The plain method of Reitberger et al. (2006) is offered for comparison.

    Next, run Calibrate intensity.
    """

    TITLE, GROUP = "1 Decompose waveforms", STEPS

    def declare(self) -> None:
        usual = DecompositionSettings()
        self.add_input("Waveforms", WAVEFORM_FILES)
        self.add_crs()
        self.add_target_crs()
        self.add_choice(
            "METHOD", "Method", ("Learned system response", "Reitberger et al. 2006"), usual.method, advanced=True
        )
        hint = "Of the learned method. Lower values find fainter echoes, and more false ones."
        self.add_number(
            "DETECTION_THRESHOLD", "Detection threshold (standard errors)", usual.detection_sigmas, (2, 100), hint
        )
        self.add_number(
            "MAX_RANGE_SIGMA", "Largest standard error of range (m; 0 keeps all)", usual.max_range_sigma, (0, 10)
        )
        hint = "A peak both this near and this weak is ringing. The rule applies where no response is learned."
        self.add_number(
            "RINGING_DISTANCE", "Ringing: distance behind a peak (m)", usual.ringing_distance, (0, 10), hint
        )
        self.add_number("RINGING_RATIO", "Ringing: share of that peak's amplitude", usual.ringing_ratio, (0, 1), hint)
        add_engine(self)
        self.add_cloud_output("Echoes")
        self.add_report(by_default=False)
        self.add_counts(
            PULSE_COUNT="Pulses",
            ECHO_COUNT="Echoes",
            SCANNER_POINT_COUNT="The scanner's own points",
            SATURATED_COUNT="Clipped echoes",
        )
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.decompose import decompose_waveforms

        source = run.input_path()
        settings = DecompositionSettings(
            method=DecompositionMethod(run.value("Enum", "METHOD")),
            detection_sigmas=run.number("DETECTION_THRESHOLD"),
            max_range_sigma=run.number("MAX_RANGE_SIGMA"),
            ringing_distance=run.number("RINGING_DISTANCE"),
            ringing_ratio=run.number("RINGING_RATIO"),
        )
        summary = decompose_waveforms(
            source,
            run.cloud_path(),
            settings,
            crs=survey_crs(run, waveform_files(source)),
            engine=start_engine(run),
            monitor=run.monitor,
        )
        report = run.output_path("REPORT")
        if report:
            from ..core.reports.sections import decomposition_section

            write_report(run, "Echoes", source.name, lambda: [decomposition_section(summary)])
        run.results.update(
            PULSE_COUNT=summary.pulses,
            ECHO_COUNT=sum(summary.echoes),
            SCANNER_POINT_COUNT=sum(summary.scanner_points),
            SATURATED_COUNT=summary.saturated,
        )
