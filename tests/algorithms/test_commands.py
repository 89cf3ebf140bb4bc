"""Commands that need no qgis_process of their own, which takes seconds to start."""

import json
import os
import re
import shlex
import sqlite3
from contextlib import closing

import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, render, write_cloud, write_waveform_las
from damage import overwritten
from manual import run_page, species_in
from qgis.core import QgsApplication, QgsProcessingException

SMALL_FOREST = "36"
PLAIN_COMMAND = re.compile(r"scripts/qgis_process run (\w+:\w+) -- ([^$<>|;&]+)")


@pytest.fixture
def run_here(run, tmp_path, monkeypatch):
    """Runs a block of plain commands with every value as text, as qgis_process does. Others are left to the shell."""
    monkeypatch.chdir(tmp_path)

    def run_block(code):
        commands = [PLAIN_COMMAND.fullmatch(line) for line in code.replace("\\\n", "").splitlines()]
        if not all(commands):
            return False
        for command in commands:
            algorithm = QgsApplication.processingRegistry().createAlgorithmById(command[1])
            values = dict(word.split("=", 1) for word in shlex.split(command[2]))
            assert all(map(algorithm.parameterDefinition, values)), command[0]
            run(algorithm, **values | ({"SIZE": SMALL_FOREST} if "SIZE" in values else {}))
        return True

    return run_block


@pytest.mark.slow
def test_commands_of_the_manual_run_as_written(run_here, tmp_path):
    run_page("how-to/run-the-steps.md", tmp_path, run_here)
    batch = json.loads((tmp_path / "echoes.json").read_text())["results"]
    assert batch["TREE_COUNT"] == sum(species_in(tmp_path / "echoes.gpkg").values())
    assert species_in(tmp_path / "trees.gpkg") == species_in(tmp_path / "by_model.gpkg")
    assert sum(species_in(tmp_path / "trees.gpkg").values()) > 50
    learned = [species_in(tmp_path / name) for name in ("map.gpkg", "species.gpkg", "by_plots.gpkg")]
    assert learned[0] == learned[1] == learned[2] and {"spruce", "beech"} <= set(learned[0])
    with closing(sqlite3.connect(tmp_path / "summary.gpkg")) as database:
        assert database.execute("select stem_count from summary").fetchall() == [(sum(learned[0].values()),)]


@pytest.mark.parametrize(
    ("algorithm", "fault", "cause"),
    [
        ("mapspecies", "cut", "is cut off"),
        ("mapspecies", "billions", "a.las is cut off: it is too short for the 4,000,000,000 points"),
        ("decomposewaveforms", "plain", "has no waveforms"),
        ("mapspecies", "degrees", "has coordinates in degrees; export"),
    ],
)
def test_bad_input_gets_one_sentence_and_no_output(run, tmp_path, algorithm, fault, cause):
    source, xyz = tmp_path / "a.las", cone_forest([(9, 9, 20)])[0]
    if fault == "cut":
        write_waveform_las(source, render(np.full((99, 1), 30.0), np.full((99, 1), 90)))
        os.truncate(source, 2000)
    else:
        write_cloud(
            source, (xyz - [EAST, NORTH, 0]) * [1e-5, 1e-5, 1] if fault == "degrees" else xyz, wkt=None, scale=1e-7
        )
    if fault == "billions":
        source.write_bytes(overwritten(source.read_bytes(), 247, (4_000_000_000).to_bytes(8, "little")))
    before, output = set(tmp_path.iterdir()), "out.gpkg" if algorithm == "mapspecies" else "out.las"
    with pytest.raises(QgsProcessingException, match=cause) as raised:
        run(algorithm, INPUT=source, OUTPUT=tmp_path / output)
    assert "Traceback" not in str(raised.value)
    assert set(tmp_path.iterdir()) == before
