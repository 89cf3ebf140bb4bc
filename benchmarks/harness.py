"""What the benchmarks share: the real qgis_process, and the scorers and data in ../shared."""

from __future__ import annotations

import csv
import json
import logging
import os
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import laspy

ROOT = Path(__file__).resolve().parents[1]
SHARED = ROOT.parent / "shared"
FOREST, WAVEFORMS = SHARED / "data/forest", SHARED / "data/waveforms"
CHABLAIS = FOREST / "chablais3/las_chablais3.laz"
CHABLAIS_STEMS = FOREST / "chablais3/tree_inventory_chablais3.csv"


@dataclass(frozen=True)
class Finished:
    """`megabytes` is the peak of the memory, and `written` the megabytes sent to disk, both over all processes."""

    results: dict[str, Any]
    seconds: float
    megabytes: float
    written: float


def process(algorithm: str, **parameters: object) -> Finished:
    """One whole qgis_process run."""
    values = (
        (name, item) for name, value in parameters.items() for item in (value if isinstance(value, list) else [value])
    )
    command = [
        ROOT / "scripts/qgis_process",
        "--json",
        "run",
        f"fwspecies:{algorithm}",
        "--",
        *(f"{name}={item}" for name, item in values),
    ]
    ended, memory = threading.Event(), [0.0]

    def watch() -> None:
        while not ended.wait(0.1):
            memory.append(resident_megabytes(child.pid))

    start = time.perf_counter()
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as child:
        threading.Thread(target=watch, daemon=True).start()
        output = child.stdout.read() if child.stdout else b""
        _, status, usage = os.wait4(child.pid, 0)
    seconds = time.perf_counter() - start
    ended.set()
    if status:
        raise SystemExit(f"Failed: {' '.join(map(str, command))}")
    peak = max(*memory, usage.ru_maxrss / 1024)
    return Finished(json.loads(output)["results"], seconds, peak, usage.ru_oublock * 512 / 1e6)


def resident_megabytes(process_id: int) -> float:
    """Of a process and all that it has started."""
    folder = Path(f"/proc/{process_id}")
    try:
        pages = int((folder / "statm").read_text().split()[1])
        children = [child for file in folder.glob("task/*/children") for child in file.read_text().split()]
    except OSError:
        return 0
    return pages * os.sysconf("SC_PAGE_SIZE") / 2**20 + sum(resident_megabytes(int(child)) for child in children)


def shared_script(name: str, *arguments: object) -> Any:
    """Runs a script of ../shared/bench, and parses what it prints."""
    command = [sys.executable, "-B", "-W", "ignore", SHARED / "bench" / name, *map(str, arguments)]
    output = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout
    return json.loads(output) if output.strip() else None


def laspy_seconds(cloud: Path) -> float:
    """To read a cloud and write it again; the median of three."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        laspy.read(cloud).write(cloud.with_name("copy.laz"))
        times.append(time.perf_counter() - start)
    return sorted(times)[1]


def rows_of(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8-sig") as file:
        return list(csv.DictReader(file))


def run_parts(*parts: Callable[[Path], None]) -> None:
    """Runs the parts named on the command line, or all, in a scratch folder."""
    logging.disable()
    with tempfile.TemporaryDirectory() as scratch:
        for part in parts:
            if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
                part(Path(scratch))
