import re

import pytest
from builders import cone_forest, write_cloud
from qgis.core import (
    QgsFeature,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingModelAlgorithm,
    QgsProcessingMultiStepFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRenderContext,
    QgsVectorLayer,
)

from fw_species.algorithms.support.styles import results as styles
from fw_species.algorithms.support.styles.aliases import aliases_for
from fw_species.algorithms.support.styles.vectors import style_vector
from fw_species.core.reports.colours import GREY, MOST_COLOURS, class_colours
from fw_species.core.simulation.settings import ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.fw_species_plugin.plugin import MODELS


@pytest.fixture
def load(provider, feedback, monkeypatch):
    """Runs an algorithm and loads the `shown` outputs as the dialog does. Gives the layers from the top down."""
    from processing.gui.Postprocessing import handleAlgorithmResults

    # Loading does without an interface, but not with the stand-in of pytest-qgis.
    monkeypatch.setattr("processing.gui.Postprocessing.iface", None, raising=False)
    # A project of our own would be destroyed after QGIS itself, which crashes.
    project = QgsProject.instance()

    def run_and_load(algorithm, shown, **parameters):
        algorithm = provider.algorithm(algorithm) if isinstance(algorithm, str) else algorithm
        values = {name: str(value) for name, value in parameters.items()}
        for name, destination in shown.items():
            values[name] = QgsProcessingOutputLayerDefinition(str(destination), project)
            values[name].destinationName = algorithm.parameterDefinition(name).description()
        context = QgsProcessingContext()
        context.setProject(project)
        project.removeAllMapLayers()
        assert algorithm.run(values, context, feedback)[1] and handleAlgorithmResults(algorithm, context, feedback)
        layers = [node.layer() for node in project.layerTreeRoot().findLayers()]
        # A QGIS with PDAL loads the cloud too, beneath all else.
        return layers[:-1] if layers and layers[-1].providerType() == "pdal" else layers

    yield run_and_load
    project.removeAllMapLayers()


@pytest.fixture
def plot(tmp_path):
    xyz, ground = cone_forest([(8, 8, 22), (20, 20, 12)], size=28)
    return write_cloud(tmp_path / "plot.las", xyz, classification=2 * ground, intensity=30)


@pytest.fixture(scope="module")
def stand(tmp_path_factory):
    path = tmp_path_factory.mktemp("stand") / "stand.las"
    simulate_forest(path, ForestSettings(seed=3, size=30, species=("spruce", "beech")))
    return path


def layer_of(fields, *rows):
    layer = QgsVectorLayer("Polygon?" + "&".join(f"field={field}" for field in fields.split()), "", "memory")
    for row in rows:
        feature = QgsFeature(layer.fields())
        feature.setGeometry(QgsGeometry.fromWkt("POLYGON((0 0,1 0,1 1,0 0))"))
        feature.setAttributes(list(row))
        layer.dataProvider().addFeature(feature)
    style_vector(layer)
    return layer


def colours_drawn(layer):
    """For each feature, those of its symbols."""
    renderer, context = layer.renderer().clone(), QgsRenderContext()
    renderer.startRender(context, layer.fields())
    drawn = []
    for feature in layer.getFeatures():
        context.expressionContext().setFeature(feature)
        drawn.append([symbol.color().name() for symbol in renderer.symbolsForFeature(feature, context)])
    renderer.stopRender(context)
    return drawn


def colour_of(species):
    return class_colours({species: 1})[species]


def legend(layer):
    return [item.label() for item in layer.renderer().legendSymbolItems()]


def test_segmentation_loads_named_stacked_and_coloured(load, plot, tmp_path):
    shown = {"CROWNS": tmp_path / "b.gpkg", "TOPS": tmp_path / "a.gpkg", "CHM": tmp_path / "c.tif"}
    tops, crowns, canopy = load("segmentcrowns", shown, INPUT=plot, OUTPUT=tmp_path / "cloud.las")
    assert [layer.source().split("|")[0] for layer in (tops, crowns, canopy)] == sorted(map(str, shown.values()))
    assert len({colour for (colour,) in colours_drawn(crowns)}) == 2 and legend(crowns)[-1] == "20 to 25 m"
    ramp = canopy.renderer().shader().rasterShaderFunction().colorRampItemList()
    assert (ramp[0].value, ramp[-1].value) == (0, 22) and ramp[0].color != ramp[-1].color
    assert all(field.alias() for layer in (tops, crowns) for field in layer.fields() if field.name() != "fid")


def test_species_map_has_aliases_and_marks_also_as_a_shapefile(load, stand, tmp_path):
    report = tmp_path / "map.html"
    (trees,) = load("mapspecies", {"OUTPUT": tmp_path / "map.shp"}, INPUT=stand, REPORT=report, MAX_SHIFT=3.5)
    assert legend(trees)[:2] == ["conifer (estimate)", "broadleaf (estimate)"] and "doubtful" in legend(trees)[-1]
    assert trees.fields().field("probabilit").alias() == "Probability"
    expected = [colour_of(tree["species"]) for tree in trees.getFeatures()]
    assert [colours[0] for colours in colours_drawn(trees)] == expected
    text = report.read_text("utf-8")
    assert "[INPUT]</td><td>stand.las<" in text and "[MAX_SHIFT]</td><td>3.5<" in text
    version = re.search(r"^version=(.*)", (MODELS.parents[1] / "metadata.txt").read_text(), re.M)[1]
    assert f"FW Species {version} " in text and str(stand.parent) not in text


def test_shipped_model_loads_only_its_result_and_styles_it(load, stand):
    model = QgsProcessingModelAlgorithm()
    model.fromFile(str(MODELS / "waveforms_to_species.model3"))
    (trees,) = load(model, {"classifyspecies:Trees": "TEMPORARY_OUTPUT"}, INPUT=stand)
    assert trees.name() == "Trees" and legend(trees)[0] == "conifer (estimate)"
    assert all(field.alias() for field in trees.fields() if field.name() != "fid")


def test_temporary_result_is_named_after_its_input(load, plot, tmp_path):
    (terrain,) = load("normalizeheights", {"OUTPUT_DTM": "TEMPORARY_OUTPUT"}, INPUT=plot, OUTPUT=tmp_path / "a.las")
    assert terrain.name() == "Terrain (plot)" and terrain.renderer().type() == "singlebandpseudocolor"


def test_weak_and_unusual_trees_are_marked_and_none_is_left_out(qgis_app):
    rows = ("fir", 0.9, 0, 0.1), ("fir", 0.5, 0, 0.1), ("pine's", 0.9, 1, 2), (None, None, None, None)
    layer = layer_of("species:string probability:double unusual:integer novelty:double", *rows)
    fir, pine = colour_of("ABAL"), colour_of("PISY")
    assert colours_drawn(layer) == [[fir], [fir, "#000000"], [pine, "#000000"], [GREY]]
    assert legend(layer)[:2] == ["fir", "pine's"]


def test_rarest_species_turn_grey_when_colours_run_out(qgis_app):
    layer = layer_of("species:string", ["a rare one"], *([f"kind {number // 2}"] for number in range(2 * MOST_COLOURS)))
    rare, *others = (colour for (colour,) in colours_drawn(layer))
    assert rare == GREY and len(set(others) - {GREY}) == MOST_COLOURS


def test_corrected_tree_is_not_doubtful(qgis_app):
    layer = layer_of("species:string probability:double corrected:integer", ("fir", 0.5, 1), ("fir", 0.5, None))
    assert [len(colours) for colours in colours_drawn(layer)] == [1, 2]


def test_stands_take_the_colour_of_their_most_common_species(qgis_app):
    fields = "stem_count:integer stems_ha:double top_height:double share_fir:double share_oak:double"
    layer = layer_of(fields, (10, 500, 30, 0.7, 0.3), (10, 500, 20, 0.1, 0.9), (0, 0, None, None, None))
    assert colours_drawn(layer) == [[colour_of("fir")], [colour_of("oak")], [GREY]] and layer.labelsEnabled()


def test_tallest_tree_and_one_without_height_are_drawn(qgis_app):
    low, tall, unknown = colours_drawn(layer_of("height:double", [3], [130], [None]))
    assert len(low) == len(tall) == 1 and low != tall and unknown == [GREY]


def test_fields_of_a_foreign_table_get_no_alias():
    assert aliases_for(["dbh", "layer", "p_value", "species", "volume"]) == {}


def test_aliases_say_what_is_counted():
    trees = aliases_for(["tree_id", "species", "dbh", "volume", "stems", "basal_area", "corrected"])
    assert "(cm)" in trees["dbh"] and "hidden" in trees["stems"] and "user" in trees["corrected"]
    stands = aliases_for(["stem_count", "stems_ha", "top_height", "mean_height", "share_fir", "dead_share"])
    assert len(stands) == 6 and all("visible trees" in alias.lower() for alias in stands.values())


@pytest.mark.parametrize(("has_pdal", "is_step"), [(True, False), (True, True), (False, False)])
def test_cloud_is_loaded_where_qgis_can_show_it(provider, feedback, plot, tmp_path, monkeypatch, has_pdal, is_step):
    monkeypatch.setattr(styles, "point_cloud_providers", lambda: ["pdal"] * has_pdal)
    context, cloud = QgsProcessingContext(), str(tmp_path / "heights.las")
    context.setProject(QgsProject.instance())
    listener = QgsProcessingMultiStepFeedback(2, feedback) if is_step else feedback
    assert provider.algorithm("normalizeheights").run({"INPUT": str(plot), "OUTPUT": cloud}, context, listener)[1]
    assert context.willLoadLayerOnCompletion(cloud) == (has_pdal and not is_step)
