"""The calibrateintensity algorithm."""

from __future__ import annotations

import math
import re

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFeatureSource,
    QgsProcessingParameterField,
    QgsProcessingParameterString,
)

from ..core.calibration.settings import CalibrationSettings
from ..core.errors import FwSpeciesError
from ..core.formats.cloud_sets import cloud_files
from ..core.tables.text_table import parse_number
from .support import compat
from .support.algorithm import STEPS, Algorithm
from .support.parameters.engine_options import add_engine, start_engine
from .support.reading.calibration_inputs import projected_trajectory, reference_areas
from .support.reading.crs import shared_crs
from .support.run import Run
from .support.writing.reports import write_report


class CalibrateIntensity(Algorithm):
    """Makes echo strength and width comparable across a survey, as far as the data allow.

    It takes decomposed echoes or an ordinary cloud. Strength is corrected for the outgoing pulse, the range and the
    air, and flight strips are adjusted to each other where they overlap. Flights that store intensity on different
    scales are brought to one, or warned of. The log and the report say what was possible.

    With level reference areas of known reflectance, or a reference amplitude, it also writes reflectance and the
    backscatter cross-section.

    Every point is kept. cal_intensity holds the best value, and cal_flags marks points that missed a correction.
    Next, run Segment crowns.
    """

    TITLE, GROUP = "2 Calibrate intensity", STEPS

    def declare(self) -> None:
        usual = CalibrationSettings()
        self.add_input("Echoes or point cloud")
        self.add_trajectory()
        areas = QgsProcessingParameterFeatureSource(
            "REFERENCE_AREAS", "Reference areas", [compat.POLYGONS], optional=True
        )
        self.add(areas, "Open, level surfaces of known reflectance at the scanner's wavelength.")
        field = QgsProcessingParameterField(
            "REFLECTANCE_FIELD", "Reflectance field", None, "REFERENCE_AREAS", optional=True
        )
        self.add(field, "By default the field named reflectance. Values above 1.5 are read as percent.")
        self.add_crs()
        hint = (
            "Of all reference areas if no field is chosen; or of the reference amplitude, for which it is 1 by default."
        )
        self.add_number("REFERENCE_REFLECTANCE", "Reference reflectance (0 to 1)", None, (0.001, 1.5), hint)
        hint = "The linear amplitude that the reference reflectance gives at the reference range."
        self.add_number("REFERENCE_AMPLITUDE", "Reference amplitude", None, (0, 1e9), hint)
        self.add_number("REFERENCE_RANGE", "Reference range (m)", usual.reference_range, (1, 20_000))
        self.add_number(
            "RANGE_EXPONENT", "Range exponent", usual.range_exponent, (0, 4), "2 suits targets that fill the beam."
        )
        hint = "One way. The default is for 1550 nm and 23 km visibility; 0 ignores the air."
        self.add_number("ATTENUATION", "Atmospheric attenuation (per km)", usual.attenuation * 1000, (0, 10), hint)
        self.add_number(
            "AMPLITUDE_OFFSET", "Amplitude offset", usual.amplitude_offset, (-1e6, 1e6), "Subtracted before all else."
        )
        hint = (
            "Coefficients from the constant up, apart by spaces or semicolons. "
            "Strength is divided by this polynomial of the gain."
        )
        self.add(
            QgsProcessingParameterString("GAIN_POLYNOMIAL", "Receiver gain polynomial", optional=True),
            hint,
            advanced=True,
        )
        self.add(
            QgsProcessingParameterString("GAIN_FIELD", "Attribute that holds the gain", usual.gain_field), advanced=True
        )
        self.add_number(
            "BEAM_DIVERGENCE",
            "Beam divergence (mrad)",
            usual.beam_divergence,
            (0.01, 20),
            "For the cross-section only.",
        )
        hint = "Turn this off if the intensities are already corrected for range."
        self.add(
            QgsProcessingParameterBoolean("RECOVER_RANGE", "Recover the range from the returns", usual.recover_range),
            hint,
            advanced=True,
        )
        self.add(
            QgsProcessingParameterBoolean("ADJUST_STRIPS", "Adjust strips to each other", usual.adjust_strips),
            "Turn this off to keep every strip and flight on the scale that it has.",
            advanced=True,
        )
        add_engine(self)
        self.add_cloud_output("Calibrated cloud")
        self.add_report()
        self.add_counts(
            POINT_COUNT="Points", UNCALIBRATED_COUNT="Points that missed a correction", STRIP_COUNT="Strips"
        )
        self.add_findings()

    def execute(self, run: Run) -> None:
        from ..core.survey.calibrate import calibrate_intensity

        source = run.input_path()
        crs = shared_crs(run, cloud_files(source))
        settings = CalibrationSettings(
            range_exponent=run.number("RANGE_EXPONENT"),
            reference_range=run.number("REFERENCE_RANGE"),
            attenuation=run.number("ATTENUATION") / 1000,
            amplitude_offset=run.number("AMPLITUDE_OFFSET"),
            gain_polynomial=_coefficients(run.value("String", "GAIN_POLYNOMIAL")),
            gain_field=run.value("String", "GAIN_FIELD"),
            reference_amplitude=run.number("REFERENCE_AMPLITUDE"),
            reference_reflectance=run.number("REFERENCE_REFLECTANCE") or CalibrationSettings.reference_reflectance,
            beam_divergence=run.number("BEAM_DIVERGENCE"),
            recover_range=run.value("Boolean", "RECOVER_RANGE"),
            adjust_strips=run.value("Boolean", "ADJUST_STRIPS"),
        )
        summary = calibrate_intensity(
            source,
            run.cloud_path(),
            settings,
            trajectory=projected_trajectory(run, crs),
            reference_areas=reference_areas(run, crs),
            crs=crs,
            engine=start_engine(run),
            monitor=run.monitor,
        )
        report = run.output_path("REPORT")
        if report:
            from ..core.reports.sections import calibration_section

            write_report(run, "Calibrated intensity", source.name, lambda: [calibration_section(summary)])
        run.results.update(
            POINT_COUNT=summary.points, UNCALIBRATED_COUNT=summary.uncalibrated, STRIP_COUNT=len(summary.strips)
        )


def _coefficients(text: str) -> tuple[float, ...]:
    words = re.split(r"[;\s]+|,\s+" if re.search(r"[;\s]", text.strip()) or "." not in text else ",", text.strip())
    values = tuple(parse_number(word.rstrip(",")) for word in words if word)
    if not all(map(math.isfinite, values)) or (len(values) == 1 and "," in text):
        raise FwSpeciesError(
            f'The gain polynomial "{text}" is no clear list of numbers; write it like "1.0; 0.002; 0.00001".'
        )
    return values
