"""The parameters that go with further sensors."""

from __future__ import annotations

from qgis.core import QgsProcessingParameterBoolean, QgsProcessingParameterString

from ....core.features.settings import FeatureSettings
from ..algorithm import Algorithm
from ..run import Run
from .options import typed_numbers

FURTHER_SENSORS = {2: "Second", 3: "Third"}


def add_wavelengths(algorithm: Algorithm, advanced: bool = False) -> None:
    algorithm.add(
        QgsProcessingParameterString("WAVELENGTHS", "Wavelengths (nm)", optional=True),
        "Such as 1550, 1064: one for each sensor or scanner channel. By default what the files state.",
        advanced,
    )


def add_shift(algorithm: Algorithm, optional: bool = False) -> None:
    label, usual = "Shift further sensors onto the first", FeatureSettings.estimate_shift
    algorithm.add(
        QgsProcessingParameterBoolean("ESTIMATE_SHIFT", label, usual, optional),
        "Up to 5 m sideways, and by any height.",
        advanced=True,
    )


def wavelengths(run: Run) -> tuple[int, ...]:
    return tuple(map(int, typed_numbers(run, "WAVELENGTHS", "1550, 1064", whole=True)))
