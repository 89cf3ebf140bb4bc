"""Scripts, modeler chains and files that users made with an earlier release, as that release wrote them."""

import json

import pytest
from builders import RELEASES, released
from qgis.core import QgsProcessingModelAlgorithm, QgsVectorLayer


@pytest.fixture(params=RELEASES)
def release(request):
    return released(request.param)


def stored(release, name):
    return json.loads((release / name).read_text())


def test_released_parameters_and_outputs_are_all_there(provider, release):
    for name, then in stored(release, "interface.json")["algorithms"].items():
        algorithm = provider.algorithm(name)
        parameters = {parameter.name(): parameter for parameter in algorithm.parameterDefinitions()}
        without_default = {key: one for key, one in parameters.items() if one.defaultValue() is None}
        required = {key for key, one in without_default.items() if not one.flags() & one.FlagOptional}
        assert required <= {key for key, facts in then["parameters"].items() if not facts["optional"]}, name
        assert set(then["outputs"]) <= {output.name() for output in algorithm.outputDefinitions()}, name
        for key, facts in then["parameters"].items():
            assert key in parameters, name
            assert not facts["choices"] or len(parameters[key].options()) >= facts["choices"], (name, key)


@pytest.mark.parametrize("file", ["waveforms_to_species.model3", "field_plots_to_species.model3"])
def test_released_modeler_chain_is_valid(provider, release, file):
    model = QgsProcessingModelAlgorithm()
    assert model.fromFile(str(release / file))
    assert model.childAlgorithms()
    assert model.validate() == (True, [])


def test_released_table_and_model_give_the_released_species(run, release):
    given = {"INPUT": release / "features.csv", "MODEL": release / "simulated.fwmodel"}
    trees = run("classifyspecies", **given, OUTPUT="memory:")["OUTPUT"]
    assert [tree["species"] for tree in trees.getFeatures()] == stored(release, "expected.json")["species"]


def test_map_has_the_released_fields(run, release, tmp_path):
    trees = run("mapspecies", INPUT=release / "segmented.laz", OUTPUT=tmp_path / "map.gpkg")["OUTPUT"]
    assert set(stored(release, "expected.json")["map_fields"]) <= set(QgsVectorLayer(trees).fields().names())


def test_released_map_gives_its_stand_the_released_figures(run):
    release = released("0.3.0")
    given = {"INPUT": release / "map.gpkg", "STANDS": release / "stands.geojson"}
    (stand,) = run("summarizestands", **given, OUTPUT="memory:")["OUTPUT"].getFeatures()
    figures = {name: text for name, text in stored(release, "expected.json")["stand"].items() if name != "stand"}
    assert len(figures) > 50
    for name, text in figures.items():
        assert stand[name] == pytest.approx(float(text)) if text else not stand[name], name
