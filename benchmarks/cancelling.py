"""How long a cancel can go unanswered: the longest stretches in which a run does not look at the cancel button."""

from __future__ import annotations

import os
import sys
import threading
import time
import traceback
from pathlib import Path
from typing import Any

from harness import FOREST, SHARED, run_parts, shared_script
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback

from fw_species.algorithms.support.run import FeedbackMonitor
from fw_species.fw_species_plugin.provider import FwSpeciesProvider

VERCORS = FOREST / "quatre_montagnes"
RELEASED = SHARED / "released/0.3.0"
# In seconds. Shorter stretches are not listed.
WORTH_LISTING = 1.0


class Stopwatch:
    """A cancel waits for the run's own thread, and for each thread that is in the middle of a job.

    While the run's thread only waits for such a job, it is the job's looks that count.
    """

    def __init__(self) -> None:
        self.last_look: dict[int, tuple[float, str]] = {}
        self.stretches: dict[tuple[str, str], float] = {}

    def look(self, *_: object) -> bool:
        frames = [frame for frame, _ in traceback.walk_stack(sys._getframe(1))]
        callers = [frame for frame in frames if not frame.f_code.co_filename.endswith(("monitor.py", "local.py"))]
        place = " in ".join(f"{Path(frame.f_code.co_filename).stem}:{frame.f_lineno}" for frame in callers[:3])
        now = time.perf_counter()
        since, earlier_place = self.last_look.get(threading.get_ident(), (now, place))
        starts_a_job = any(frame.f_code.co_name == "run_task" for frame in callers[:2])
        if not starts_a_job:
            key = (earlier_place, place)
            self.stretches[key] = max(now - since, self.stretches.get(key, 0))
        self.last_look[threading.get_ident()] = (now, place)
        main = threading.main_thread().ident
        if main is not None and sys._current_frames()[main].f_code.co_name == "wait":
            self.last_look[main] = (now, place)
        return False


def watch(algorithm: str, **parameters: Any) -> None:
    stopwatch = Stopwatch()
    FeedbackMonitor.is_cancelled = stopwatch.look
    values = {name: str(value) if isinstance(value, Path) else value for name, value in parameters.items()}
    start = time.perf_counter()
    stopwatch.look()
    PROVIDER.algorithm(algorithm).create().run(values, QgsProcessingContext(), QgsProcessingFeedback(), {}, False)
    stopwatch.look()
    longest = max(stopwatch.stretches.values())
    print(f"{algorithm}: {time.perf_counter() - start:.0f} s in all, and at most {longest:.1f} s without a look")
    for (first, second), seconds in stopwatch.stretches.items():
        if seconds > WORTH_LISTING:
            print(f"    {seconds:.1f} s from {first} to {second}")


def survey(folder: Path) -> None:
    cloud = folder / "large.laz"
    shared_script("large.py", "cloud", cloud, 8)
    watch("normalizeheights", INPUT=cloud, OUTPUT=folder / "heights.laz", OUTPUT_DTM=folder / "terrain.tif")
    for workers in (2, 1):
        outputs = {"OUTPUT": folder / "map.gpkg", "REPORT": folder / "map.html", "CLOUD": folder / "trees.laz"}
        given = {"INPUT": cloud, "DTM": folder / "terrain.tif", "MODEL": RELEASED / "tallies.fwmodel"}
        watch("mapspecies", **given, **outputs, CHM=folder / "canopy.tif", WORKERS=workers)
    watch("estimatesizes", INPUT=folder / "map.gpkg", OUTPUT=f"{folder / 'map.gpkg'}|layername=sized")


def waveforms(folder: Path) -> None:
    shared_script("large.py", "waves", folder / "waves.las", 20)
    watch("decomposewaveforms", INPUT=folder / "waves.las", OUTPUT=folder / "echoes.laz", REPORT=folder / "a.html")
    watch("simulateforest", SIZE=120, OUTPUT=folder / "forest.las")
    watch("mapspecies", INPUT=folder / "forest.las", OUTPUT=folder / "forest.gpkg", REPORT=folder / "a.html")


def field_data(folder: Path) -> None:
    given = {"INPUT": VERCORS / "plots", "CRS": "EPSG:2154", "REPORT": folder / "map.html"}
    watch("mapspecies", **given, REFERENCE=VERCORS / "stems.csv", OUTPUT=folder / "map.xlsx")
    watch("mapspecies", **given, COMPOSITION=VERCORS / "tallies.csv", OUTPUT=folder / "map.geojson")


if __name__ == "__main__":
    os.environ.setdefault("QT_QPA_PLATFORM", "offscreen")
    APPLICATION = QgsApplication([], False)
    APPLICATION.initQgis()
    PROVIDER = FwSpeciesProvider()
    APPLICATION.processingRegistry().addProvider(PROVIDER)
    run_parts(survey, waveforms, field_data)
    APPLICATION.exitQgis()
