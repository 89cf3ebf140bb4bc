import re
import signal
import subprocess
import time

import numpy as np
import pytest
from builders import render, write_waveform_las
from manual import ROOT, call, run_page, species_in
from surveys import cut_into_tiles

QGIS_PROCESS = ROOT / "scripts" / "qgis_process"


def test_demo_maps_a_simulated_forest_and_then_a_file_of_the_user(tmp_path, simulated):
    for options, least in (([], 300), ([f"INPUT={simulated[1]}", "CRS=EPSG:32633"], 100)):
        finished = call("make", "demo", f"FOLDER={tmp_path}", *options, cwd=ROOT)
        assert finished.returncode == 0, finished.stderr
        assert f"The map is {tmp_path}/trees.gpkg" in finished.stdout
        species = species_in(tmp_path / "trees.gpkg")
        assert set(species) == {"conifer", "broadleaf"} and least < sum(species.values()) < 3 * least
    assert "so its points are used" in finished.stdout


@pytest.mark.slow
def test_commands_of_the_tutorial_run_as_written(tmp_path):
    finished = run_page("tutorials/waveforms.md", tmp_path)
    assert len(species_in(tmp_path / "trees.gpkg")) >= 5 and "Against the reference" in finished.stdout
    assert (tmp_path / "profile.tif").stat().st_size > 5000


@pytest.mark.slow
def test_the_tutorial_and_its_chain_give_the_same_plan(tmp_path):
    run_page("tutorials/tallies-to-a-plan.md", tmp_path)
    assert species_in(tmp_path / "trees.gpkg") == species_in(tmp_path / "chain_trees.gpkg")
    assert set(species_in(tmp_path / "trees.gpkg")) == {"spruce", "beech"}
    for name in ("plan.pdf", "chain.pdf"):
        assert len(re.findall(rb"/Type /Page\b", (tmp_path / name).read_bytes())) == 3 + 4


def test_commands_for_whole_surveys_run_as_written(tmp_path, simulated):
    cut_into_tiles(simulated[1], tmp_path / "tiles")
    finished = run_page("how-to/whole-surveys.md", tmp_path)
    assert len(list(tmp_path.glob("segmented_tiles/*.laz"))) == 6 and re.search(r"TREE_COUNT:\s+\d{3}", finished.stdout)


def test_bad_input_gets_one_sentence_and_no_output(tmp_path):
    write_waveform_las(tmp_path / "a.las", render(np.full((99, 1), 30.0), np.full((99, 1), 90)))
    (tmp_path / "a.wdp").unlink()
    finished = call(QGIS_PROCESS, "run", "fwspecies:mapspecies", "--", "INPUT=a.las", "OUTPUT=out.gpkg", cwd=tmp_path)
    assert finished.returncode == 1 and "a.wdp, which is missing; put" in finished.stderr
    assert "Traceback" not in finished.stderr + finished.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["a.las"]


def test_an_interrupted_run_leaves_nothing(tmp_path):
    command = [QGIS_PROCESS, "run", "fwspecies:simulateforest", "--", "SIZE=300", "OUTPUT=big.las"]
    with subprocess.Popen(command, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) as child:
        while not list(tmp_path.iterdir()) and child.poll() is None:
            time.sleep(0.05)
        child.send_signal(signal.SIGINT)
        assert child.wait(timeout=120) == 1
    assert not list(tmp_path.iterdir())
