import json
import os
import re
import signal
import sqlite3
import subprocess
import sys
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, render, write_cloud, write_waveform_las
from damage import overwritten
from surveys import cut_into_tiles

ROOT = Path(__file__).resolve().parents[2]
QGIS_PROCESS = ROOT / "scripts" / "qgis_process"


def call(*command, cwd, **options):
    return subprocess.run([*map(str, command)], cwd=cwd, capture_output=True, text=True, timeout=900, **options)


def species_in(path):
    with closing(sqlite3.connect(path)) as database:
        (table,) = database.execute("select table_name from gpkg_geometry_columns").fetchone()
        return dict(database.execute(f'select species, count(*) from "{table}" group by species'))


def test_demo_maps_a_simulated_forest_and_then_a_file_of_the_user(tmp_path, simulated):
    for options, least in (([], 300), ([f"INPUT={simulated[1]}", "CRS=EPSG:32633"], 100)):
        finished = call("make", "demo", f"FOLDER={tmp_path}", *options, cwd=ROOT)
        assert finished.returncode == 0, finished.stderr
        assert f"The map is {tmp_path}/trees.gpkg" in finished.stdout
        species = species_in(tmp_path / "trees.gpkg")
        assert set(species) == {"conifer", "broadleaf"} and least < sum(species.values()) < 3 * least
    assert "starts at calibration" in finished.stdout


def run_page(name, folder):
    (folder / "scripts").symlink_to(ROOT / "scripts")
    (folder / "fw_species_plugin").symlink_to(ROOT / "fw_species_plugin")
    page = (ROOT / "docs" / name).read_text()
    for language, code in re.findall(r"```(sh|python)\n(.*?)```", page, re.S):
        finished = call(*(["bash", "-e", "-c"] if language == "sh" else [sys.executable, "-c"]), code, cwd=folder)
        assert finished.returncode == 0, finished.stderr
    return finished


def test_commands_of_the_tutorial_run_as_written(tmp_path):
    finished = run_page("tutorial.md", tmp_path)
    assert len(species_in(tmp_path / "trees.gpkg")) >= 5 and "Against the reference" in finished.stdout


def test_commands_for_whole_surveys_run_as_written(tmp_path, simulated):
    cut_into_tiles(simulated[1], tmp_path / "tiles")
    finished = run_page("surveys.md", tmp_path)
    assert len(list(tmp_path.glob("segmented_tiles/*.laz"))) == 6 and re.search(r"TREE_COUNT:\s+\d{3}", finished.stdout)


def test_commands_of_the_manual_run_as_written(tmp_path):
    finished = run_page("usage.md", tmp_path)
    batch = json.loads((tmp_path / "echoes.json").read_text())["results"]
    assert batch["TREE_COUNT"] == sum(species_in(tmp_path / "echoes.gpkg").values())
    assert species_in(tmp_path / "trees.gpkg") == species_in(tmp_path / "by_model.gpkg")
    assert sum(species_in(tmp_path / "trees.gpkg").values()) == int(finished.stdout.split()[0]) > 50
    learned = [species_in(tmp_path / name) for name in ("map.gpkg", "species.gpkg", "by_plots.gpkg")]
    assert learned[0] == learned[1] == learned[2] and {"spruce", "beech"} <= set(learned[0])
    with closing(sqlite3.connect(tmp_path / "summary.gpkg")) as database:
        assert database.execute("select stem_count from summary").fetchall() == [(sum(learned[0].values()),)]


@pytest.mark.parametrize(
    ("algorithm", "fault", "cause"),
    [
        ("mapspecies", "missing", "a.wdp, which is missing; put"),
        ("mapspecies", "cut", "is cut off"),
        ("mapspecies", "billions", "a.las is cut off: it is too short for the 4,000,000,000 points"),
        ("decomposewaveforms", "plain", "has no waveforms"),
        ("mapspecies", "degrees", "has coordinates in degrees; export"),
    ],
)
def test_bad_input_gets_one_sentence_and_no_output(tmp_path, algorithm, fault, cause):
    source, xyz = tmp_path / "a.las", cone_forest([(9, 9, 20)])[0]
    if fault in ("missing", "cut"):
        write_waveform_las(source, render(np.full((99, 1), 30.0), np.full((99, 1), 90)))
        source.with_suffix(".wdp").unlink() if fault == "missing" else os.truncate(source, 2000)
    else:
        write_cloud(
            source, (xyz - [EAST, NORTH, 0]) * [1e-5, 1e-5, 1] if fault == "degrees" else xyz, wkt=None, scale=1e-7
        )
    if fault == "billions":
        source.write_bytes(overwritten(source.read_bytes(), 247, (4_000_000_000).to_bytes(8, "little")))
    before, output = set(tmp_path.iterdir()), "out.gpkg" if algorithm == "mapspecies" else "out.las"
    finished = call(
        QGIS_PROCESS, "run", f"fwspecies:{algorithm}", "--", "INPUT=a.las", f"OUTPUT={output}", cwd=tmp_path
    )
    assert (
        finished.returncode == 1 and cause in finished.stderr and "Traceback" not in finished.stderr + finished.stdout
    )
    assert set(tmp_path.iterdir()) == before


def test_an_interrupted_run_leaves_nothing(tmp_path):
    command = [QGIS_PROCESS, "run", "fwspecies:simulateforest", "--", "SIZE=300", "OUTPUT=big.las"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while not list(tmp_path.iterdir()) and child.poll() is None:
            time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        assert child.wait(timeout=120) == 1
    assert not list(tmp_path.iterdir())
