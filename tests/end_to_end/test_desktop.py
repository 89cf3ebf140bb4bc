import json
import os
import shutil
import site
import subprocess
import sys
from pathlib import Path

import pytest
from builders import cone_forest, write_cloud

ROOT = Path(__file__).resolve().parents[2]
# No news and no list of plugins are fetched, by the names of these settings in old and new versions.
OFFLINE = r"""
[core]
NewsFeed\httpsfeedqgisorg\disabled=true
[app]
news-feed\items\httpsfeedqgisorg\disabled=true
[plugin-manager]
automatically-check-for-updates=false
"""


def write_forest(path, trees, size):
    path.parent.mkdir(exist_ok=True)
    xyz, ground = cone_forest(trees, size=size)
    write_cloud(path, xyz, classification=2 * ground, intensity=30)


@pytest.fixture(scope="module")
def seen(tmp_path_factory):
    if not shutil.which("xvfb-run"):
        pytest.skip("the QGIS desktop needs a screen; install xvfb and xauth")
    folder = tmp_path_factory.mktemp("desktop")
    write_forest(folder / "low.las", [(8, 8, 9), (20, 20, 7)], 28)
    write_forest(folder / "tall tiles" / "a.las", [(8, 8, 33), (24, 24, 22), (8, 32, 12)], 40)
    settings = {"PYTHONPATH": site.getsitepackages()[0], "QGIS_PLUGINPATH": str(ROOT / "build" / "plugins")}
    environment = os.environ | settings | {"PATH": f"/usr/bin:{os.environ['PATH']}", "QT_QPA_PLATFORM": "xcb"}
    profile = folder / "profile" / "profiles" / "default" / "QGIS"
    profile.mkdir(parents=True)
    (profile / "QGIS3.ini").write_text(OFFLINE)
    options = ["--nologo", "--noversioncheck", "--profiles-path", folder / "profile"]
    script = ROOT / "tests" / "desktop_session.py"
    command = ["xvfb-run", "--auto-servernum", "qgis", *options, "--code", script]
    subprocess.run(command, cwd=folder, env=environment, timeout=400, check=True)
    found = json.loads((folder / "seen.json").read_text())
    assert "error" not in found, found["error"]
    return found


def test_folder_is_picked_with_a_button(seen):
    assert (seen["first"], seen["second"]) == (2, 3)


def test_loaded_layers_show_the_second_run_in_its_own_colours(seen):
    layers = dict(seen["layers"])
    assert sorted(name for name, _ in seen["layers"]) == ["canopy.tif", "crowns.gpkg", "tops.shp"]
    for trees in (layers["crowns.gpkg"], layers["tops.shp"]):
        assert trees["count"] == 3 and len(trees["colours"]) == 3 and trees["alias"] == "Tree number"
    assert len({colour for (colour,) in layers["crowns.gpkg"]["colours"].values()}) == 3
    assert layers["canopy.tif"]["top_of_legend"] == 33 and layers["canopy.tif"]["width"] > 39


def test_temporary_output_leaves_a_short_log(seen):
    assert seen["temporary"] == 3 and "not compatible" not in seen["log"] and "not supported" not in seen["log"]


def test_batch_has_the_buttons_and_the_modeler_keeps_its_links(seen):
    assert seen["rows_in_batch"] > 0 and seen["source_in_model"] == "calibrateintensity"


def test_whole_chain_runs_on_the_stack_of_a_macos_task(tmp_path):
    """An overflow ends the process, so this runs in one of its own."""
    script = """
import sys
sys.path.insert(0, sys.argv[1])
from other_systems import on_small_stack
from qgis.core import QgsApplication, QgsProcessingContext, QgsProcessingFeedback
import fw_species
application = QgsApplication([], False)
application.initQgis()
plugin = fw_species.classFactory(None)
plugin.initProcessing()

def run(name, **parameters):
    algorithm = application.processingRegistry().createAlgorithmById(f"fwspecies:{name}")
    results = on_small_stack(lambda: algorithm.run(parameters, QgsProcessingContext(), QgsProcessingFeedback()))[0]
    print(name, bool(results), flush=True)

run("simulateforest", SIZE=45, OUTPUT="forest.las", TREES="stems.gpkg")
run("inspectdata", INPUT="forest.las", REPORT="inspection.html")
run("mapspecies", INPUT="forest.las", REFERENCE="stems.gpkg", OUTPUT="trees.gpkg", REPORT="map.html", CLOUD="cloud.laz")
run("segmentcrowns", INPUT="cloud.laz", METHOD=2, OUTPUT="cut.laz")
run("classifyspecies", INPUT="trees.gpkg", OUTPUT="estimates.gpkg")
"""
    environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
    command = [sys.executable, "-c", script, ROOT / "tests"]
    said = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=400)
    assert said.stdout.count(" True") == 5, said.stdout + said.stderr
