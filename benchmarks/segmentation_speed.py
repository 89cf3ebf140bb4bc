"""Whole segmentcrowns runs with all four outputs, as multiples of laspy reading and writing the same file."""

from __future__ import annotations

from pathlib import Path

from harness import laspy_seconds, process, run_parts, shared_script


def timed(folder: Path, side: int, method: int) -> None:
    cloud = folder / f"cloud_{side}.laz"
    if not cloud.exists():
        shared_script("large.py", "cloud", cloud, side)
    layers = {"CROWNS": folder / "crowns.gpkg", "TOPS": folder / "tops.gpkg", "CHM": folder / "chm.tif"}
    base = laspy_seconds(cloud)
    run = process("segmentcrowns", INPUT=cloud, METHOD=method, OUTPUT=folder / "out.laz", **layers)
    print(f"side {side}, method {method}: {run.seconds:.1f} s, {run.seconds / base:.1f} x, {run.megabytes:.0f} MB")


def fast_methods(folder: Path) -> None:
    for side in (6, 6, 6, 12):
        for method in (1, 0):
            timed(folder, side, method)


def normalized_cut(folder: Path) -> None:
    for side in (3, 6):
        timed(folder, side, 2)


if __name__ == "__main__":
    run_parts(fast_methods, normalized_cut)
