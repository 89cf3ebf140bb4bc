"""Whole segmentcrowns runs, as multiples of laspy reading and writing the same file."""

from __future__ import annotations

import sys
import tempfile
import time
from pathlib import Path

import laspy
from harness import process, shared_script


def laspy_seconds(cloud: Path) -> float:
    times = []
    for _ in range(3):
        start = time.perf_counter()
        laspy.read(cloud).write(cloud.with_name("copy.laz"))
        times.append(time.perf_counter() - start)
    return sorted(times)[1]


def main(folder: Path, methods: list[int]) -> None:
    cloud = folder / "cloud.laz"
    layers = {"CROWNS": folder / "crowns.gpkg", "TOPS": folder / "tops.gpkg", "CHM": folder / "chm.tif"}
    for side in (6, 12):
        shared_script("large.py", "cloud", cloud, side)
        for method in methods:
            for title, outputs in (("cloud only", {}), ("all outputs", layers)):
                if method < 2 or outputs:
                    base = laspy_seconds(cloud)
                    run = process("segmentcrowns", INPUT=cloud, METHOD=method, OUTPUT=folder / "out.laz", **outputs)
                    print(
                        f"side {side}, method {method}, {title}: {run.seconds:.1f} s, "
                        f"{run.seconds / base:.1f} x, {run.megabytes:.0f} MB",
                        flush=True,
                    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch), [int(method) for method in sys.argv[1:]] or [1, 0, 2])
