"""Loaded layers as inputs, and as holders of the files that a run writes."""

import pytest
from builders import cone_forest, write_cloud
from osgeo import gdal
from qgis.core import QgsPointCloudLayer, QgsProcessingException, QgsProject, QgsRasterLayer, QgsVectorLayer

from fw_species.algorithms.support.gdal_calls import gdal_options
from fw_species.algorithms.support.styles.results import point_cloud_providers


@pytest.fixture
def plot(tmp_path):
    xyz, ground = cone_forest([(8, 8, 22), (20, 20, 12)], size=28)
    return write_cloud(tmp_path / "plot.las", xyz, classification=2 * ground)


@pytest.fixture
def project(qgis_app):
    yield QgsProject.instance()
    QgsProject.instance().removeAllMapLayers()


@pytest.mark.parametrize(("output", "name"), [("CROWNS", "a.gpkg"), ("CROWNS", "a.shp"), ("CHM", "a.tif")])
def test_file_of_a_loaded_layer_is_refused_at_once_where_it_is_locked(
    run, feedback, project, plot, tmp_path, output, name
):
    parameters = {"INPUT": plot, "OUTPUT": tmp_path / "a.las", output: tmp_path / name}
    run("segmentcrowns", **parameters)
    project.addMapLayer((QgsRasterLayer if output == "CHM" else QgsVectorLayer)(str(tmp_path / name), "trees"))
    feedback.lines.clear()
    with pytest.raises(QgsProcessingException, match=f"{name} is open .* remove its layer from QGIS"):
        run("segmentcrowns", **parameters)
    assert not feedback.lines and not list(tmp_path.glob(".*"))
    project.removeAllMapLayers()
    assert run("segmentcrowns", **parameters)["TREE_COUNT"] == 2


@pytest.mark.parametrize("name", ["TEMPORARY_OUTPUT", "a.shp", "a.xlsx", "a.csv", "a.gpkg"])
def test_no_format_fills_the_log_with_aliases(run, feedback, plot, tmp_path, name):
    trees = run("mapspecies", INPUT=plot, OUTPUT=tmp_path / name if "." in name else name)["OUTPUT"]
    assert not [line for line in feedback.lines if "lias" in line or "omment" in line]
    assert "." in name or trees.fields().field("tree_id").alias() == "Tree number"


def test_point_cloud_layer_is_taken_by_itself_its_id_or_its_name(run, project, plot):
    """Where QGIS has no provider for it, the layer is invalid but knows its file."""
    layer = project.addMapLayer(QgsPointCloudLayer(str(plot), "my plot", "pdal"))
    assert [run("inspectdata", INPUT=given)["FILE_COUNT"] for given in (layer, layer.id(), "my plot")] == [1, 1, 1]
    other = project.addMapLayer(QgsPointCloudLayer(str(plot.with_name("ept.json")), "tiles", "ept"))
    with pytest.raises(QgsProcessingException, match="tiles is no LAS or LAZ file"):
        run("inspectdata", INPUT=other)


def test_loaded_cloud_is_offered_in_the_dialog(project, plot):
    from fw_species.algorithms.support.parameters.survey_widget import SurveyRow

    project.addMapLayer(QgsPointCloudLayer(str(plot), "my plot", "pdal"))
    row = SurveyRow("Point cloud", "All files (*)")
    row.layer_button.menu().aboutToShow.emit()
    (action,) = row.layer_button.menu().actions()
    action.trigger()
    assert (action.text(), row.file.filePath()) == ("my plot", str(plot))


def test_qgis_opens_our_virtual_cloud_in_its_place_and_we_take_its_layer(run, project, plot, tmp_path):
    if "vpc" not in point_cloud_providers():
        pytest.skip("this QGIS has no virtual point clouds")
    run("normalizeheights", INPUT=plot, CRS="EPSG:32633", OUTPUT=tmp_path / "a.vpc")
    layer = project.addMapLayer(QgsPointCloudLayer(str(tmp_path / "a.vpc"), "heights", "vpc"))
    assert layer.crs().authid() == "EPSG:32633" and layer.extent().xMinimum() == pytest.approx(500_000, abs=1)
    assert run("inspectdata", INPUT=layer)["POINT_COUNT"] == layer.pointCount()


def test_gdal_options_are_put_back_also_with_the_bindings_of_gdal_3_3(monkeypatch):
    for name in ("GetThreadLocalConfigOption", "SetThreadLocalConfigOption"):
        monkeypatch.delattr(gdal, name)
    with gdal_options({"FW_SPECIES_TRIAL": "YES"}):
        assert gdal.GetConfigOption("FW_SPECIES_TRIAL") == "YES"
    assert gdal.GetConfigOption("FW_SPECIES_TRIAL") is None
