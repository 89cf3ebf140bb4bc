import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from qgis.core import QgsProcessingModelAlgorithm
from qgis.PyQt.QtCore import QUrl

from fw_species.fw_species_plugin.plugin import MODELS

RELEASED = json.loads(Path(__file__).with_name("interface.json").read_text())


def test_released_interface_is_kept(provider):
    """Scripts and models rely on these names and enum positions. Nothing may leave interface.json."""
    assert {algorithm.name() for algorithm in provider.algorithms()} == set(RELEASED)
    for name, released in RELEASED.items():
        algorithm = provider.algorithm(name)
        parameters = {parameter.name(): parameter for parameter in algorithm.parameterDefinitions()}
        required = {
            name
            for name, item in parameters.items()
            if item.defaultValue() is None and not item.flags() & item.FlagOptional
        }
        assert required <= {"INPUT", "OUTPUT", *released.get("required", ())}
        assert set(released["parameters"]) <= set(parameters)
        # The modeler calls a saved model invalid if it lacks a parameter that is not optional.
        assert all(
            item.flags() & item.FlagOptional for key, item in parameters.items() if key not in released["parameters"]
        )
        assert set(released["outputs"]) <= {output.name() for output in algorithm.outputDefinitions()}
        for enum, options in released["enums"].items():
            assert parameters[enum].options()[: len(options)] == options


def test_every_algorithm_has_help(provider):
    assert all(len(algorithm.shortHelpString()) > 200 for algorithm in provider.algorithms())


def test_algorithms_and_their_reports_can_be_found(provider):
    algorithms = provider.algorithms()
    assert all("lidar" in algorithm.tags() for algorithm in algorithms)
    assert len({tuple(algorithm.tags()) for algorithm in algorithms}) == len(algorithms)
    pages = [out.description() for one in algorithms for out in one.outputDefinitions() if out.name() == "REPORT"]
    assert len(set(pages)) == len(pages) > 5
    for algorithm in algorithms:
        address = QUrl(algorithm.helpUrl())
        assert f"## {address.fragment()}\n" in Path(address.toLocalFile()).read_text("utf-8")


def test_field_plots_model_leaves_the_species_field_to_be_found(plugin):
    model = QgsProcessingModelAlgorithm()
    model.fromFile(str(MODELS / "field_plots_to_species.model3"))
    field = model.parameterDefinition("SPECIES_FIELD")
    assert field.flags() & field.FlagOptional


@pytest.mark.parametrize(
    ("file", "steps"),
    [("waveforms_to_species.model3", 5), ("field_plots_to_species.model3", 6), ("tallies_to_plan.model3", 4)],
)
def test_shipped_model_opens_in_the_modeler(plugin, monkeypatch, file, steps):
    # The modeler does without an interface, but not with the stand-in of pytest-qgis.
    monkeypatch.setattr("processing.modeler.ModelerDialog.iface", None)
    dialog = plugin.open_model(MODELS / file)
    assert len(dialog.model().childAlgorithms()) == steps and dialog.model().validate()[0]
    assert dialog.model().create().provider().id() == "model"
    for step in dialog.model().childAlgorithms().values():
        for name, (source,) in step.parameterSources().items():
            if (default := step.algorithm().parameterDefinition(name).defaultValue()) is not None:
                assert source.staticValue() == (default if isinstance(default, str) else pytest.approx(default))
    dialog.deleteLater()


def test_shipped_model_gives_the_trees_of_mapspecies(run, simulated):
    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(MODELS / "waveforms_to_species.model3"))
    output = "classifyspecies:Trees"
    by_model = run(model, INPUT=simulated[0], CRS="EPSG:32633", **{output: "memory:"})[output]
    at_once = run("mapspecies", INPUT=simulated[0], CRS="EPSG:32633", OUTPUT="memory:")["OUTPUT"]
    assert by_model.featureCount() > 100 and by_model.crs().authid() == "EPSG:32633"
    for first, second in zip(by_model.getFeatures(), at_once.getFeatures()):
        assert (first["tree_id"], first["species"]) == (second["tree_id"], second["species"])
        # The two ways give heights that differ by micrometres, which can tip the last of the four stored digits.
        assert first["probability"] == pytest.approx(second["probability"], abs=1.5e-4)
        assert first.geometry().equals(second.geometry())


def test_the_libraries_of_a_run_leave_the_environment_as_it_is():
    """A run imports them in its own thread, while QGIS reads the environment in others."""
    script = """
import os
from qgis.core import QgsApplication
import fw_species
application = QgsApplication([], False)
plugin = fw_species.classFactory(None)
plugin.initProcessing()
before = dict(os.environ)
import laspy, lazrs, matplotlib.figure, scipy.linalg, sklearn.ensemble, threadpoolctl
print("changed:", sorted(os.environ.items() - before.items()))
"""
    environment = {name: value for name, value in os.environ.items() if not name.startswith("KMP_")}
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd="/", env=environment)
    assert said.stdout.strip() == "changed: []", said.stderr


def test_provider_loads_without_its_packages_and_says_how_to_install_them():
    script = """
import sys
sys.modules.update(dict.fromkeys(["laspy", "sklearn", "scipy"]))
from qgis.core import QgsApplication
import fw_species
application = QgsApplication([], False)
plugin = fw_species.classFactory(None)
plugin.initProcessing()
provider = application.processingRegistry().providerById("fwspecies")
print(len(provider.algorithms()), provider.warningMessage())
"""
    said = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd="/").stdout
    assert said.startswith(f"{len(RELEASED)} FW Species needs scipy, scikit-learn, laspy;")
    assert "-m pip install" in said or "conda install" in said
