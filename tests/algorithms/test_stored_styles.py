"""A GeoPackage opens styled in a project that knows nothing of the run."""

import pytest
from qgis.core import QgsApplication, QgsFeature, QgsGeometry, QgsProcessingException, QgsRectangle, QgsVectorLayer
from stored_layers import sql, table_in

from fw_species.algorithms.support import algorithm
from fw_species.algorithms.support.writing import layers
from fw_species.core.errors import CancelledError


@pytest.fixture
def features(tmp_path):
    rows = [
        f'{{"type": "Feature", "geometry": {{"type": "Point", "coordinates": [{row / 1e4}, 0]}}, "properties": '
        f'{{"radius_10": {0.5 + 2 * (row % 2) + row / 300}, "height": {20 + row % 7 / 7}, "tree_id": {row + 1}}}}}'
        for row in range(60)
    ]
    path = tmp_path / "features.geojson"
    path.write_text(f'{{"type": "FeatureCollection", "features": [{", ".join(rows)}]}}')
    return path


def check_styled(source):
    layer = QgsVectorLayer(str(source))
    assert layer.renderer().legendSymbolItems()[0].label() == "conifer (estimate)"
    assert layer.fields().field("probability").alias() == "Probability"
    shown = [column.name for column in layer.attributeTableConfig().columns() if not column.hidden]
    assert shown == ["tree_id", "species", "probability", "height", "p_conifer", "p_broadleaf", "fid", "findings"]
    place = layer.fields().indexOf("p_conifer")
    setup = layer.editorWidgetSetup(place)
    formatter = QgsApplication.fieldFormatterRegistry().fieldFormatter(setup.type())
    assert formatter.representValue(layer, place, setup.config(), None, 2 / 3) == "0.667"


def test_file_opens_styled_whichever_way_it_was_filled(run, features, tmp_path):
    run("classifyspecies", INPUT=features, OUTPUT=tmp_path / "by_qgis.gpkg")
    run("classifyspecies", INPUT=f"{tmp_path / 'by_qgis.gpkg'}|layername=by_qgis", OUTPUT=tmp_path / "by_sql.gpkg")
    assert {path.name for path in tmp_path.iterdir()} == {features.name, "by_qgis.gpkg", "by_sql.gpkg"}
    check_styled(tmp_path / "by_qgis.gpkg")
    check_styled(tmp_path / "by_sql.gpkg")


def test_other_layers_and_styles_of_a_file_stay(run, features, tmp_path):
    path = tmp_path / "all.gpkg"
    run("classifyspecies", INPUT=features, OUTPUT=table_in(path, "first"))
    sql(path, "UPDATE layer_styles SET styleName = 'mine'")
    for name in ("my trees", "my trees", "first"):
        run("classifyspecies", INPUT=features, OUTPUT=table_in(path, name))
    styles = sql(path, "SELECT f_table_name, styleName, useAsDefault FROM layer_styles ORDER BY id")
    assert styles == [("first", "mine", 1), ("my trees", "FW Species", 1), ("first", "FW Species", 0)]
    check_styled(f"{path}|layername=my trees")


def test_style_that_cannot_be_stored_costs_no_result(run, feedback, features, tmp_path):
    path = tmp_path / "all.gpkg"
    run("classifyspecies", INPUT=features, OUTPUT=table_in(path, "trees"))
    before = sql(path, "SELECT * FROM layer_styles")
    sql(path, "CREATE TRIGGER guard BEFORE INSERT ON layer_styles BEGIN SELECT raise(ABORT, 'no more styles'); END")
    assert run("classifyspecies", INPUT=features, OUTPUT=table_in(path, "trees"))["TREE_COUNT"] == 60
    assert "all.gpkg" in feedback.log and "style_not_stored" in feedback.codes and "(no more styles)" in feedback.log
    assert sql(path, "SELECT * FROM layer_styles") == before


@pytest.mark.parametrize(("module", "step"), [(layers, "_features"), (algorithm, "store_styles")])
def test_failed_run_leaves_no_layer_and_no_style(run, features, tmp_path, monkeypatch, module, step):
    def cancel(*_):
        raise CancelledError

    path = tmp_path / "all.gpkg"
    run("classifyspecies", INPUT=features, OUTPUT=table_in(path, "first"))
    monkeypatch.setattr(module, step, cancel)
    for output in (table_in(path, "second"), table_in(tmp_path / "new.gpkg", "trees"), tmp_path / "whole.gpkg"):
        with pytest.raises(QgsProcessingException, match="Cancelled"):
            run("classifyspecies", INPUT=features, OUTPUT=output)
    assert {path.name for path in tmp_path.iterdir()} == {features.name, "all.gpkg"}
    assert set(sql(path, "SELECT table_name FROM gpkg_contents")) == {("first",), ("layer_styles",)}
    assert sql(path, "SELECT f_table_name FROM layer_styles") == [("first",)]


def test_stands_open_with_their_colours_and_labels(run, features, tmp_path):
    trees, stands = tmp_path / "trees.gpkg", QgsVectorLayer("Polygon?crs=EPSG:4326", "", "memory")
    stand = QgsFeature()
    stand.setGeometry(QgsGeometry.fromRect(QgsRectangle(-0.001, -0.001, 0.01, 0.001)))
    stands.dataProvider().addFeature(stand)
    run("classifyspecies", INPUT=features, OUTPUT=trees)
    layer = QgsVectorLayer(run("summarizestands", INPUT=trees, STANDS=stands, OUTPUT=tmp_path / "sums.gpkg")["OUTPUT"])
    assert layer.renderer().legendSymbolItems()[0].label().endswith("conifer") and layer.labelsEnabled()
    assert layer.fields().field("stems_ha").alias() == "Visible trees per hectare"
    assert [field.name() for field in layer.fields() if not field.alias()] == ["fid"]
