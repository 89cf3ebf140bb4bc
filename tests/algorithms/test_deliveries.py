"""Deliveries whose CRS, classes or ground would give a wrong map, through the algorithms."""

import numpy as np
import pytest
from builders import EAST, NORTH, UTM_33, write_cloud
from osgeo import gdal, osr
from qgis.core import QgsProcessingException, QgsVectorLayer
from stands import GROVE, SIZE, grove, pylon, save, wires, with_house

FOOT = 0.3048


def system(code):
    reference = osr.SpatialReference()
    reference.SetFromUserInput(code)
    reference.SetAxisMappingStrategy(osr.OAMS_TRADITIONAL_GIS_ORDER)
    return reference


def projected(path, points, code, north=NORTH):
    transform = osr.CoordinateTransformation(system("EPSG:32633"), system(code))
    xy = np.array(transform.TransformPoints((points[:, :2] + [EAST, north]).tolist()))[:, :2]
    return write_cloud(path, np.c_[xy, points[:, 2]], wkt=system(code).ExportToWkt(), classification=points[:, 3])


def column(path, name):
    return np.array([tree[name] for tree in QgsVectorLayer(str(path)).getFeatures()])


@pytest.mark.parametrize("north", [2_500_000, 7_300_000], ids=["23 degrees", "66 degrees"])
def test_web_mercator_gives_the_forest_of_utm(run, tmp_path, north):
    def mapped(code):
        cloud, crowns = projected(tmp_path / f"{code}.las", grove(), f"EPSG:{code}", north), tmp_path / f"{code}.gpkg"
        run("mapspecies", INPUT=cloud, OUTPUT=crowns)
        return crowns, run("inspectdata", INPUT=cloud)["POINT_DENSITY"]

    (crowns, density), (true_crowns, true_density) = mapped(3857), mapped(32633)
    assert len(column(crowns, "height")) == len(GROVE)
    assert column(crowns, "crown_area").sum() == pytest.approx(column(true_crowns, "crown_area").sum(), rel=0.03)
    assert density == pytest.approx(true_density, rel=0.07)
    # The crowns lie over the cloud, in its own coordinates.
    layer = QgsVectorLayer(str(crowns))
    to_utm = osr.CoordinateTransformation(system(layer.crs().authid()), system("EPSG:32633"))
    centre = to_utm.TransformPoint(*layer.extent().center())
    assert centre[:2] == pytest.approx((EAST + 16, north + 34), abs=0.5)


def test_a_compound_crs_that_closes_too_early_keeps_its_horizontal_part(run, tmp_path):
    wkt = f'COMPD_CS["both",{UTM_33}],{system("EPSG:5703").ExportToWkt()}]'
    cloud = save(tmp_path / "a.las", grove(), wkt=wkt)
    run("mapspecies", INPUT=cloud, OUTPUT=tmp_path / "trees.gpkg", CHM=tmp_path / "canopy.tif")
    assert QgsVectorLayer(str(tmp_path / "trees.gpkg")).crs().authid() == "EPSG:32633"
    assert "UTM zone 33N" in gdal.Open(str(tmp_path / "canopy.tif")).GetProjection()


def test_the_advice_for_heights_in_the_wrong_unit_works(run, feedback, tmp_path):
    def segment(cloud, **parameters):
        result = run("segmentcrowns", INPUT=cloud, OUTPUT=tmp_path / "o.las", TOPS=tmp_path / "t.csv", **parameters)
        return result["SUPPORTED"], float(max(column(tmp_path / "t.csv", "height"), key=float))

    in_feet = save(tmp_path / "feet.las", grove() / [1, 1, FOOT, 1])
    assert not segment(in_feet)[0]
    assert "+6360" in feedback.log
    assert segment(in_feet, CRS="EPSG:32633+6360") == (True, pytest.approx(21, abs=1))

    points = grove()
    xyz = points[:, :3] / [FOOT, FOOT, 1] + [1_100_000, 700_000, 0]
    wkt = system("EPSG:2927").ExportToWkt()
    in_metres = write_cloud(tmp_path / "metres.las", xyz, wkt=wkt, classification=points[:, 3])
    assert not segment(in_metres)[0]
    assert "+5703" in feedback.log
    assert segment(in_metres, CRS="EPSG:2927+5703") == (True, pytest.approx(21, abs=1))


def test_map_species_sees_a_house_and_can_leave_it_out(run, feedback, tmp_path):
    paths = {"INPUT": save(tmp_path / "a.las", with_house(grove(), 1)), "OUTPUT": tmp_path / "trees.gpkg"}
    assert run("mapspecies", **paths)["TREE_COUNT"] > len(GROVE)
    assert "EXCLUDE_BUILDINGS=true" in feedback.log
    assert run("mapspecies", **paths, EXCLUDE_BUILDINGS=True)["TREE_COUNT"] == len(GROVE)


@pytest.mark.parametrize("algorithm", ["mapspecies", "segmentcrowns"])
def test_classes_can_be_kept_and_dropped(run, tmp_path, algorithm):
    cloud = save(tmp_path / "a.las", np.r_[grove(), wires(14), pylon(15)])
    paths = {"INPUT": cloud, "OUTPUT": tmp_path / ("o.gpkg" if algorithm == "mapspecies" else "o.las")}
    assert run(algorithm, **paths)["TREE_COUNT"] == len(GROVE)
    assert run(algorithm, **paths, KEEP_CLASSES="15")["TREE_COUNT"] > len(GROVE)
    assert run(algorithm, **paths, DROP_CLASSES="4, 5")["TREE_COUNT"] == 0
    with pytest.raises(QgsProcessingException, match="KEEP_CLASSES"):
        run(algorithm, **paths, KEEP_CLASSES="wires")


@pytest.mark.parametrize("algorithm", ["inspectdata", "normalizeheights", "segmentcrowns"])
def test_a_cloud_without_ground_is_not_supported(run, tmp_path, algorithm):
    points = grove([(x + 36, y, height) for x, y, height in GROVE] + GROVE)
    output = {} if algorithm == "inspectdata" else {"OUTPUT": tmp_path / "o.las"}
    assert run(algorithm, INPUT=save(tmp_path / "whole.las", points), **output)["SUPPORTED"]
    assert not run(algorithm, INPUT=save(tmp_path / "crowns.las", points[points[:, 3] == 5]), **output)["SUPPORTED"]


def test_equal_conifers_are_all_conifers(run, tmp_path):
    tops = [(x, y, 26) for x in np.arange(5, SIZE, 8.5) for y in np.arange(5, SIZE, 8.5)]
    result = run("mapspecies", INPUT=save(tmp_path / "a.las", grove(tops)), OUTPUT=tmp_path / "trees.gpkg")
    assert set(column(tmp_path / "trees.gpkg", "species")) == {"conifer"}
    assert result["SUPPORTED"]


def test_a_number_out_of_range_names_the_range(run, tmp_path):
    with pytest.raises(QgsProcessingException, match=r"CELL_SIZE must be a number from 0\.1 to 5"):
        run("segmentcrowns", INPUT=save(tmp_path / "a.las", grove()), OUTPUT=tmp_path / "o.las", CELL_SIZE=0.06)
