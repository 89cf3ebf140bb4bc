"""Map species within an area, with further sensors, and at another crown size."""

import pytest
from builders import real
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsFeature,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingException,
    QgsProject,
    QgsVectorLayer,
)


def layer_of(polygon, crs):
    layer, feature = QgsVectorLayer(f"Polygon?crs={crs}", "stand", "memory"), QgsFeature()
    feature.setGeometry(polygon)
    layer.dataProvider().addFeatures([feature])
    return layer


def crowns_of(layer):
    return {(tree["top_x"], tree["top_y"]): (tree["points"], tree["crown_area"]) for tree in layer.getFeatures()}


def test_area_in_degrees_gives_its_trees_whole(run, simulated, tmp_path):
    given = {"INPUT": simulated[1], "CRS": "EPSG:32633", "OUTPUT": "memory:"}
    whole = run("mapspecies", **given)["OUTPUT"]
    circle = QgsGeometry.fromPointXY(whole.extent().center()).buffer(18, 8)
    inside = {top: crown for top, crown in crowns_of(whole).items() if circle.contains(QgsPointXY(*top))}
    circle.transform(
        QgsCoordinateTransform(whole.crs(), QgsCoordinateReferenceSystem("EPSG:4326"), QgsProject.instance())
    )
    part = run("mapspecies", **given, AREA=layer_of(circle, "EPSG:4326"), REPORT=tmp_path / "report.html")
    assert crowns_of(part["OUTPUT"]) == inside
    assert 20 < part["TREE_COUNT"] < whole.featureCount() / 2

    circle.translate(1, 0)
    with pytest.raises(QgsProcessingException, match=r"lies where .* has no points"):
        run("mapspecies", **given, AREA=layer_of(circle, "EPSG:4326"))


def test_three_real_channels_give_the_features_of_three_wavelengths(run, tmp_path):
    channels = [real(f"forest/other_sensors/PR1107_c{number}.laz") for number in (1, 2, 3)]
    given = dict(zip(("INPUT", "INPUT_2", "INPUT_3"), channels))
    result = run("mapspecies", **given, WAVELENGTHS="1550,1064,532", OUTPUT="memory:", REPORT=tmp_path / "report.html")
    tallest = max(result["OUTPUT"].getFeatures(), key=lambda tree: tree["height"])
    assert len({round(tallest[name]) for name in ("int_mean", "int_mean_1064", "int_mean_532")}) == 3


def test_the_crown_rule_goes_from_the_map_through_its_table_into_a_model(run, simulated, tmp_path, feedback):
    given = {"INPUT": simulated[1], "CRS": "EPSG:32633"}
    usual = run("mapspecies", **given, OUTPUT=tmp_path / "usual.gpkg")
    wide = run("mapspecies", **given, CROWN_SCALE=1.5, OUTPUT=tmp_path / "wide.csv")
    assert wide["TREE_COUNT"] < 0.95 * usual["TREE_COUNT"]
    model = tmp_path / "wide.fwmodel"
    run("trainclassifier", INPUT=wide["OUTPUT"], SPECIES_FIELD="species", FOLDS=2, CLASSIFIER=3, MODEL=model)
    assert run("mapspecies", **given, MODEL=model, OUTPUT="memory:")["TREE_COUNT"] == wide["TREE_COUNT"]
    run("classifyspecies", INPUT=wide["OUTPUT"], MODEL=model, OUTPUT="memory:")
    assert "Segment with" not in feedback.log
    run("classifyspecies", INPUT=usual["OUTPUT"], MODEL=model, OUTPUT="memory:")
    assert "Segment with METHOD=0 CROWN_SCALE=1.5" in feedback.log
