"""What a researcher does in plain Python."""

import dataclasses
import inspect
import re
import sys

import pytest
from builders import real
from manual import call, run_page

from fw_species import core

WITHOUT_QGIS = "import sys; sys.modules.update(qgis=None, osgeo=None, pyproj=None)"


def test_every_type_that_a_public_function_takes_or_returns_is_exported():
    own_types = {
        name
        for public in core.__all__
        for name, value in vars(inspect.getmodule(getattr(core, public))).items()
        if dataclasses.is_dataclass(value) and value.__module__.startswith(core.__name__)
    }
    functions = [value for value in (getattr(core, name) for name in core.__all__) if inspect.isfunction(value)]
    annotations = " ".join(text for one in functions for text in inspect.unwrap(one).__annotations__.values())
    named = own_types & set(re.findall(r"\w+", annotations))
    assert len(named) > 40 and named - set(core.__all__) == set()
    assert {"Mixture", "VolumeFunction", "Stock", "SizeModel", "ShareErrors"} <= set(core.__all__)


@pytest.mark.slow
def test_the_python_tutorial_runs_as_written(tmp_path):
    printed = run_page("tutorials/python.md", tmp_path).stdout
    assert re.search(r"basal area: \d\d\.\d m²/ha", printed) and "form_factor" in printed


@pytest.mark.slow
def test_the_vercors_are_mapped_from_a_path_and_a_code_without_qgis():
    script = f"""{WITHOUT_QGIS}
from fw_species.core import map_species
trees = map_species("plots", composition="tallies.csv", crs="EPSG:2154").__geo_interface__["features"]
ring = trees[0]["geometry"]["coordinates"][0]
assert ring[0] == ring[-1] and abs(ring[0][0] - trees[0]["properties"]["top_x"]) < 10
print(len(trees), sum(tree["properties"]["basal_area"] for tree in trees))
"""
    finished = call(sys.executable, "-B", "-c", script, cwd=real("forest/quatre_montagnes"))
    assert finished.returncode == 0, finished.stderr
    count, basal_area = map(float, finished.stdout.split())
    assert count > 3000 and basal_area == pytest.approx(187, abs=1)
