"""The engine that takes an algorithm through a whole survey, and its parameters."""

from __future__ import annotations

import tempfile
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from qgis.core import (
    QgsProcessingParameterBoolean,
    QgsProcessingParameterFile,
    QgsProcessingParameterString,
    QgsProcessingUtils,
)

from ....core.survey.settings import EngineSettings
from .. import compat
from ..algorithm import Algorithm
from ..reading.crs import to_degrees
from ..run import Run

if TYPE_CHECKING:
    from ....core.survey.engine.engine import Engine


def add_engine(algorithm: Algorithm) -> None:
    algorithm.add(
        QgsProcessingParameterBoolean("SKIP_DAMAGED", "Skip damaged files", EngineSettings.skip_damaged, optional=True),
        "Otherwise a damaged tile fails the run, once the others are finished.",
        advanced=True,
    )
    algorithm.add_count(
        "WORKERS", "Processor cores to use", 256, "By default one for each core, as far as memory allows."
    )
    algorithm.add(
        QgsProcessingParameterFile("WORK_FOLDER", "Work folder", compat.FOLDER, optional=True),
        "Holds finished tiles, so that a stopped run can go on. By default they lie beside the output.",
        advanced=True,
    )
    algorithm.add(
        QgsProcessingParameterString("SCHEDULER", "Dask scheduler", optional=True),
        "Such as tcp://10.0.0.5:8786. Its workers must see the input and the work folder under the same paths.",
        advanced=True,
    )


def start_engine(run: Run) -> Engine:
    """It ends with the run, and only then delivers the clouds."""
    from ....core.survey.engine.engine import Engine

    source, output = run.input_path(), run.output_file("OUTPUT")
    folder = run.input_path("WORK_FOLDER") if run.is_set("WORK_FOLDER") else None
    if not output or Path(QgsProcessingUtils.tempFolder()) in output.parents:
        # A temporary output has another name each time, and a new run must find the old one's work.
        folder, output = folder or Path(tempfile.gettempdir()), source / run.algorithm.name()
    settings = EngineSettings(
        workers=run.value("Int", "WORKERS") if run.is_set("WORKERS") else 0,
        scheduler=run.value("String", "SCHEDULER"),
        work_folder=folder,
        skip_damaged=run.value("Boolean", "SKIP_DAMAGED"),
    )
    return run.open_until_end.enter_context(Engine(settings, source, output, run.monitor, partial(to_degrees, run)))
