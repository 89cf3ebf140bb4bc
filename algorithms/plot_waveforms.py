"""The plotwaveforms algorithm."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterFileDestination, QgsProcessingParameterNumber, QgsProcessingParameterPoint

from ..core.formats.cloud_sets import waveform_files
from ..core.tools.viewing.settings import USUAL_RADIUS, PlotSettings
from ..core.waveforms.settings import DecompositionMethod, DecompositionSettings
from .support import compat
from .support.algorithm import TOOLS, WAVEFORM_FILES, Algorithm
from .support.parameters.picture_options import require_matplotlib
from .support.reading.clicked_place import WIDEST_PLACE, chosen_place
from .support.reading.crs import survey_crs
from .support.reading.terrain_model import terrain_model
from .support.run import Run

_FIGURES = "HTML files (*.html);;PNG files (*.png);;PDF files (*.pdf);;SVG files (*.svg)"


class PlotWaveforms(Algorithm):
    """Shows the waveforms at a point or in a tree, with their fitted echoes and a side view of the samples.

    Click a point on the map. Or choose a layer of crowns, tops or trees, and then select one tree, click it, or give
    its tree_id.

    The figure shows the echoes from above and from the side, a slice of the raw samples through the crown, and a few
    single waveforms: the highest, the one with most echoes, a possible trunk hit and others. Their echoes are those
    that Decompose waveforms finds. It opens from the Results Viewer.
    """

    TITLE, GROUP = "Plot waveforms", TOOLS

    def declare(self) -> None:
        usual = PlotSettings()
        self.add_input("Waveforms", WAVEFORM_FILES)
        self.add(
            QgsProcessingParameterPoint("POINT", "Point", optional=True),
            "In any CRS; in that of the waveforms if it names none. With TREES, it picks the tree there.",
        )
        self.add_table("TREES", "Crowns, tops or trees", "To plot one of them in place of a point.", optional=True)
        self.add(
            QgsProcessingParameterNumber("TREE_ID", "Number of the tree (tree_id)", compat.INTEGER, None, True, 0),
            "By default the tree at POINT, or else the selected one.",
        )
        hint = f"By default a tree's crown, or {USUAL_RADIUS:g} m."
        self.add_number("RADIUS", "Radius (m)", None, (0.05, WIDEST_PLACE), hint, advanced=False)
        self.add_crs()
        self.add_number("MAX_WAVEFORMS", "Single waveforms to plot", usual.most_waveforms, (1, 24))
        hint = "Clockwise from grid north. By default across the slant of the beams, which then lie in the slice."
        self.add_number("AZIMUTH", "Direction of the side view (degrees)", None, (-360, 360), hint)
        hint = "By default it follows the density of the pulses."
        self.add_number("SLICE_WIDTH", "Width of the slice (m)", None, (0.05, 2 * WIDEST_PLACE), hint)
        hint = "Weaker samples are left out of the slice."
        self.add_number("NOISE_THRESHOLD", "Weakest sample (times the noise)", usual.noise_sigmas, (0, 1000), hint)
        self.add_terrain_model("Without one, the ground is found among the echoes.", advanced=True)
        methods, decomposition = ("Learned system response", "Reitberger et al. 2006"), usual.decomposition
        self.add_choice("METHOD", "Method of decomposition", methods, decomposition.method, advanced=True)
        label, hint = "Detection threshold (standard errors)", "As in Decompose waveforms."
        self.add_number("DETECTION_THRESHOLD", label, decomposition.detection_sigmas, (2, 100), hint)
        self.add(QgsProcessingParameterFileDestination("OUTPUT", "Figure", _FIGURES))
        self.add_counts(
            PULSE_COUNT="Pulses with an echo in the place",
            ECHO_COUNT="Echoes in the place",
            WAVEFORM_COUNT="Waveforms plotted",
            SAMPLE_COUNT="Samples in the slice",
        )
        self.add_findings()

    def execute(self, run: Run) -> None:
        require_matplotlib()
        from ..core.tools.viewing.page import check_plot_output, write_plot
        from ..core.tools.viewing.waveform_plot import view_waveforms

        source, output = run.input_path(), run.required_output()
        check_plot_output(output)
        crs = survey_crs(run, waveform_files(source))
        settings = PlotSettings(
            most_waveforms=run.value("Int", "MAX_WAVEFORMS"),
            azimuth=run.number("AZIMUTH") if run.is_set("AZIMUTH") else None,
            slice_width=run.number("SLICE_WIDTH") if run.is_set("SLICE_WIDTH") else None,
            noise_sigmas=run.number("NOISE_THRESHOLD"),
            decomposition=DecompositionSettings(
                DecompositionMethod(run.value("Enum", "METHOD")), run.number("DETECTION_THRESHOLD")
            ),
        )
        plot = view_waveforms(
            source,
            chosen_place(run, crs),
            settings,
            terrain_model=terrain_model(run, crs),
            crs=crs,
            monitor=run.monitor.part(0, 0.9),
        )
        write_plot(output, plot, source.name)
        run.results.update(
            PULSE_COUNT=plot.pulse_count,
            ECHO_COUNT=plot.echo_count,
            WAVEFORM_COUNT=len(plot.view.examples),
            SAMPLE_COUNT=len(plot.view.slice_samples()[1]),
        )
