"""Whole surveys through qgis_process: time, disk and memory, the second core, a million trees, and training."""

from __future__ import annotations

import os
import sqlite3
import threading
from collections.abc import Mapping
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
from harness import SHARED, Finished, laspy_seconds, process, run_parts, shared_script
from labelled_trees import VERCORS, VERCORS_STEMS

from fw_species.core import load_model, save_model

CORES = os.sched_getaffinity(0)
MODEL = SHARED / "released/0.2.0/quatre_montagnes.fwmodel"
FIELD_DATA = VERCORS | {"REFERENCE": VERCORS_STEMS}


def mirrored(folder: Path, side: int) -> Path:
    cloud = folder / f"cloud_{side}.laz"
    if not cloud.exists():
        shared_script("large.py", "cloud", cloud, side)
    return cloud


def segmented(folder: Path, side: int) -> Finished:
    layers = {"CROWNS": folder / "crowns.gpkg", "TOPS": folder / "tops.gpkg", "CHM": folder / "chm.tif"}
    return process("segmentcrowns", INPUT=mirrored(folder, side), OUTPUT=folder / "trees.laz", **layers)


def released_model(folder: Path, crown_rule: str) -> Path:
    """The features and classifier of the released model, on trees made by this rule."""
    save_model(replace(load_model(MODEL), crown_rule=crown_rule), folder / f"{crown_rule}.fwmodel")
    return folder / f"{crown_rule}.fwmodel"


def mapped(folder: Path, side: int, model: Path) -> None:
    cloud = mirrored(folder, side)
    # laspy holds a whole cloud in memory, so a larger one is timed by its share.
    copy = laspy_seconds(mirrored(folder, 12)) * (side / 12) ** 2
    run = process("mapspecies", INPUT=cloud, MODEL=model, OUTPUT=folder / "map.gpkg")
    print(
        f"{model.stem}, {len(load_model(model).features)} features, {run.results['TREE_COUNT']:,} trees: "
        f"{run.seconds:.0f} s, {run.seconds / copy:.1f} x laspy's copy, "
        f"{run.written:.0f} MB written, {run.megabytes:.0f} MB of memory",
        flush=True,
    )


def whole_map(folder: Path) -> None:
    process("mapspecies", OUTPUT=folder / "map.gpkg", OUTPUT_MODEL=folder / "trained.fwmodel", **FIELD_DATA)
    for model in (folder / "trained.fwmodel", released_model(folder, "centres"), MODEL):
        mapped(folder, 12, model)


def ten_times(folder: Path) -> None:
    mapped(folder, 38, MODEL)


def second_core(folder: Path) -> None:
    shared_script("large.py", "waves", folder / "waves.las", 144)
    (folder / "labels.csv").write_text("species,ref_species\nfir,fir\nbeech,fir\nbeech,beech\n")
    stages = {
        "decomposewaveforms": {"INPUT": folder / "waves.las", "OUTPUT": folder / "echoes.laz"},
        "calibrateintensity": {"INPUT": mirrored(folder, 12), "OUTPUT": folder / "calibrated.laz"},
        "segmentcrowns": {"INPUT": mirrored(folder, 12), "OUTPUT": folder / "trees.laz"},
        "computefeatures": {"INPUT": folder / "trees.laz", "OUTPUT": folder / "features.gpkg"},
    }
    for algorithm, parameters in stages.items():
        # Other work on the machine only ever slows a run, so the faster of two counts.
        rounds = [[seconds_on(cores, algorithm, parameters) for cores in (1, 2)] for _ in range(2)]
        one, two = np.min(rounds, axis=0)
        start = process("assessaccuracy", INPUT=folder / "labels.csv").seconds
        print(
            f"{algorithm}: {one:.1f} s on one core, {two:.1f} s on two, {one / two:.2f} x; "
            f"{(one - start) / (two - start):.2f} x without the {start:.1f} s of an empty run",
            flush=True,
        )


def seconds_on(cores: int, algorithm: str, parameters: Mapping[str, object]) -> float:
    os.sched_setaffinity(0, sorted(CORES)[:cores])
    seconds = process(algorithm, **parameters).seconds
    os.sched_setaffinity(0, CORES)
    return seconds


def million_trees(folder: Path) -> None:
    table = folder / "features.gpkg"
    segmented(folder, 3)
    process("computefeatures", INPUT=folder / "trees.laz", OUTPUT=table)
    with closing(sqlite3.connect(table)) as database, database:
        for (trigger,) in database.execute(
            "select name from sqlite_master where name like 'rtree%' and type = 'trigger'"
        ):
            database.execute(f"drop trigger {trigger}")
        names = ", ".join(f'"{row[1]}"' for row in database.execute("pragma table_info(features)") if row[1] != "fid")
        while missing := 1_000_000 - database.execute("select count(*) from features").fetchone()[0]:
            database.execute(f"insert into features ({names}) select {names} from features limit {missing}")
    for title, parameters in (("by a model", {"MODEL": MODEL}), ("without field data", {})):
        run = process("classifyspecies", INPUT=table, OUTPUT=folder / "species.gpkg", **parameters)
        print(f"{run.results['TREE_COUNT']:,} trees {title}: {run.seconds:.0f} s, {run.megabytes:.0f} MB", flush=True)


def training(folder: Path) -> None:
    """What training adds to a run, against applying the model that it gave."""
    model = folder / "trained.fwmodel"
    trained = process("mapspecies", OUTPUT=folder / "map.gpkg", OUTPUT_MODEL=model, **FIELD_DATA)
    applied = process("mapspecies", OUTPUT=folder / "map.gpkg", MODEL=model, **FIELD_DATA)
    added = trained.seconds - applied.seconds
    print(
        f"{trained.results['MATCHED_COUNT']:,} matched trees, accuracy {trained.results['ACCURACY']:.3f}: "
        f"{trained.seconds:.0f} s, of which training adds {added:.0f} s, or {added / trained.seconds:.0%}"
    )


def with_disk(title: str, folder: Path, algorithm: str, **parameters: object) -> None:
    """Also gives the most that the work folder held."""
    work, ended, sizes = folder / "work", threading.Event(), [0]

    def watch() -> None:
        while not ended.wait(0.2):
            with suppress(OSError):
                sizes.append(sum(file.stat().st_size for file in work.rglob("*")))

    threading.Thread(target=watch, daemon=True).start()
    run = process(algorithm, WORK_FOLDER=work, **parameters)
    ended.set()
    counts = ", ".join(f"{name} {value:,}" for name, value in run.results.items() if name.endswith("_COUNT") and value)
    output = Path(run.results["OUTPUT"]).stat().st_size
    print(
        f"{title}: {run.seconds:.0f} s, {run.megabytes:.0f} MB; "
        f"work folder {max(sizes) / 1e6:.0f} MB, output {output / 1e6:.0f} MB; {counts}",
        flush=True,
    )


def square_kilometre(folder: Path) -> None:
    for side in (12, 19):
        with laspy.open(cloud := mirrored(folder, side)) as reader:
            area, count = np.prod((reader.header.maxs - reader.header.mins)[:2]) / 1e6, reader.header.point_count
        print(f"{area:.2f} km², {count:,} points, {cloud.stat().st_size / 1e6:.0f} MB")
        with_disk("  map, without field data", folder, "mapspecies", INPUT=cloud, OUTPUT=folder / "map.gpkg")
    cloud = mirrored(folder, 12)
    with_disk("segmentation", folder, "segmentcrowns", INPUT=cloud, OUTPUT=folder / "trees.laz")
    with_disk("map, by a model", folder, "mapspecies", INPUT=cloud, OUTPUT=folder / "map.gpkg", MODEL=MODEL)
    shared_script("large.py", "waves", folder / "waves.las", 216)
    with_disk("decomposition", folder, "decomposewaveforms", INPUT=folder / "waves.las", OUTPUT=folder / "echoes.laz")


if __name__ == "__main__":
    run_parts(whole_map, ten_times, second_core, million_trees, training, square_kilometre)
