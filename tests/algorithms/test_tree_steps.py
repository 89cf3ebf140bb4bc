import struct
from types import SimpleNamespace

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, RIEGL_FOREST, cone_forest, real, write_cloud
from osgeo import gdal
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsGeometry,
    QgsPointXY,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeedback,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsRasterLayer,
    QgsVectorLayer,
)
from stands import cut_by_pulse, grove, level, save

from fw_species.algorithms.support.reading.crs import input_crs, layer_crs
from fw_species.algorithms.support.styles.aliases import aliases_for
from fw_species.core.formats.las_layout import read_las_layout

TOPS = [(8, 8, 20), (14, 9, 22), (29, 13, 26), (18, 30, 14)]
FOOT = 1200 / 3937


@pytest.fixture
def cones(tmp_path):
    return write_cloud(tmp_path / "forêt d'été.las", cone_forest(TOPS, slope=0.2)[0])


def features_of(layer):
    layer = QgsVectorLayer(str(layer)) if not isinstance(layer, QgsVectorLayer) else layer
    assert layer.isValid()
    return list(layer.getFeatures())


def with_geotiff_keys(path, xyz, keys):
    las = laspy.read(write_cloud(path, xyz, point_format=1, wkt=None))
    entries = [1, 1, 0, len(keys), *(value for key, code in keys.items() for value in (key, 0, 1, code))]
    las.header.vlrs.append(laspy.VLR("LASF_Projection", 34735, "", struct.pack(f"<{len(entries)}H", *entries)))
    las.write(path)
    return path


@pytest.mark.parametrize("method", range(5))
def test_each_top_has_one_valid_crown_around_it(run, simulated, tmp_path, method):
    outputs = {
        "CROWNS": "memory:",
        "TOPS": tmp_path / "tops.shp",
        "CHM": tmp_path / "chm.tif",
        "OUTPUT": tmp_path / "out.laz",
    }
    result = run("segmentcrowns", INPUT=simulated[1], CRS="EPSG:32633", METHOD=method, **outputs)
    crowns, tops, canopy = features_of(result["CROWNS"]), features_of(result["TOPS"]), QgsRasterLayer(result["CHM"])
    ids = np.unique(laspy.read(result["OUTPUT"]).tree_id)[1:].tolist()
    assert [crown["tree_id"] for crown in crowns] == [top["tree_id"] for top in tops] == ids and result[
        "TREE_COUNT"
    ] == len(ids)
    for crown, top in zip(crowns, tops):
        assert crown.geometry().isGeosValid() and crown.geometry().intersects(top.geometry())
        assert crown["crown_area"] == pytest.approx(crown.geometry().area(), abs=0.01)
        # A top can lie on the very line between two cells.
        places = (QgsPointXY(top["top_x"] + step, top["top_y"] + step) for step in (-1e-4, 1e-4))
        assert max(canopy.dataProvider().sample(place, 1)[0] for place in places) > top["height"] - 0.01
    assert {crown["layer"] for crown in crowns} == {"lower", "intermediate", "upper"}
    assert result["CROWNS"].crs().authid() == canopy.crs().authid() == "EPSG:32633"
    if method != 2:
        shapes = [crown.geometry() for crown in crowns if crown["layer"] == "upper"]
        assert (
            sum(shape.area() for shape in shapes) < (1.005 if method else 1.001) * QgsGeometry.unaryUnion(shapes).area()
        )
    ground = simulated[2].ground_elevation(np.array([(top["top_x"], top["top_y"]) for top in tops]))
    assert [top["top_z"] - top["height"] for top in tops] == pytest.approx(ground, abs=0.6)


def test_trees_over_extrapolated_ground_are_marked_in_every_tree_layer(run, tmp_path):
    source = save(tmp_path / "swath.las", cut_by_pulse(grove(), level, lambda x, y: x < 20, 90))
    steps = run("segmentcrowns", INPUT=source, OUTPUT=tmp_path / "out.las", CROWNS="memory:", TOPS="memory:")
    whole = run("mapspecies", INPUT=source, OUTPUT="memory:", REPORT=tmp_path / "map.html")
    for layer in (steps["CROWNS"], steps["TOPS"], whole["OUTPUT"]):
        marks = [(tree["extrapolated"], tree["top_x"] > EAST + 22) for tree in features_of(layer)]
        assert set(marks) == {(0, False), (1, True)}
        assert aliases_for(layer.fields().names())["extrapolated"] == "Ground is extrapolated (1 = yes)"


def test_echo_rasters_are_written_at_one_metre(run, simulated, tmp_path):
    outputs = {name: tmp_path / f"{name}.tif" for name in ("ECHO_WIDTH_RASTER", "ECHO_RATIO_RASTER")}
    result = run("segmentcrowns", INPUT=simulated[1], CRS="EPSG:32633", OUTPUT=tmp_path / "out.laz", **outputs)
    for name, low, high in (("ECHO_WIDTH_RASTER", 4, 7), ("ECHO_RATIO_RASTER", 0.1, 0.9)):
        raster = gdal.Open(result[name])
        values = raster.ReadAsArray()
        assert raster.GetGeoTransform()[1] == 1 and low < np.median(values[values >= 0]) < high


def test_treeless_tile_gives_empty_layers_through_the_whole_chain(run, tmp_path, feedback):
    source = write_cloud(tmp_path / "field.las", cone_forest([])[0])
    result = run(
        "segmentcrowns", INPUT=source, OUTPUT=tmp_path / "out.las", CROWNS=tmp_path / "crowns.gpkg", TOPS="memory:"
    )
    assert features_of(result["CROWNS"]) == features_of(result["TOPS"]) == [] and "no_trees" in feedback.codes
    table = run("computefeatures", INPUT=result["OUTPUT"], CROWNS=result["CROWNS"], OUTPUT="memory:")["OUTPUT"]
    assert run("classifyspecies", INPUT=table, OUTPUT="memory:", REPORT=tmp_path / "a.html")["TREE_COUNT"] == 0
    assert run("mapspecies", INPUT=source, OUTPUT="memory:", REPORT=tmp_path / "b.html")["TREE_COUNT"] == 0


@pytest.mark.parametrize("warp", [{}, {"dstSRS": "EPSG:4326"}])
def test_normalizeheights_writes_a_terrain_model_that_segmentcrowns_takes(run, cones, tmp_path, feedback, warp):
    run("normalizeheights", INPUT=cones, OUTPUT=tmp_path / "heights.las", OUTPUT_DTM=tmp_path / "dtm.tif")
    lowered = gdal.Translate("", str(tmp_path / "dtm.tif"), format="MEM", scaleParams=[[0, 1, -1, 0]])
    gdal.Warp(str(tmp_path / "other.tif"), lowered, resampleAlg="bilinear", **warp)
    tops = run(
        "segmentcrowns",
        INPUT=tmp_path / "heights.las",
        DTM=tmp_path / "other.tif",
        OUTPUT=tmp_path / "out.las",
        TOPS="memory:",
    )["TOPS"]
    assert sorted(top["height"] for top in features_of(tops)) == pytest.approx([14.6, 20.6, 22.6, 26.6], abs=0.45)
    assert "from the terrain model" in feedback.log
    run("segmentcrowns", INPUT=tmp_path / "heights.las", OUTPUT=tmp_path / "out.las")
    assert "from the cloud's own HeightAboveGround" in feedback.log


@pytest.mark.parametrize(
    ("keys", "unit", "code"),
    [
        ({1024: 1, 3072: 32633}, [1, 1, 1], 32633),
        ({1024: 1, 3072: 2927}, [FOOT] * 3, 2927),
        ({1024: 1, 3072: 32633, 4099: 9003}, [1, 1, FOOT], 32633),
    ],
)
def test_geotiff_keys_give_the_crs_and_the_units(run, tmp_path, keys, unit, code):
    source = with_geotiff_keys(tmp_path / "a.las", cone_forest(TOPS)[0] / unit, keys)
    trees = run("mapspecies", INPUT=source, OUTPUT="memory:", CLOUD=tmp_path / "out.las")["OUTPUT"]
    tallest = max(features_of(trees), key=lambda tree: tree["height"])
    assert trees.crs().authid() == f"EPSG:{code}" and tallest["height"] == pytest.approx(26, abs=0.7)
    assert tallest.geometry().centroid().asPoint().x() * unit[0] == pytest.approx(EAST + 29, abs=0.5)
    assert read_las_layout(tmp_path / "out.las").crs == read_las_layout(source).crs


def test_given_crs_is_written_to_the_cloud_and_keeps_the_unit_of_heights(run, tmp_path):
    source = with_geotiff_keys(tmp_path / "a.las", cone_forest(TOPS)[0] / [1, 1, FOOT], {1024: 1, 4099: 9003})
    run("calibrateintensity", INPUT=source, CRS="EPSG:25833", OUTPUT=tmp_path / "out.las")
    crs = read_las_layout(tmp_path / "out.las").crs
    assert "25833" in crs.wkt and crs.to_metres == pytest.approx([1, 1, FOOT])


def test_features_as_csv_text_classify_as_the_layer_does(run, simulated, tmp_path):
    run("segmentcrowns", INPUT=simulated[1], OUTPUT=tmp_path / "out.las")
    results = []
    for name in ("features.csv", "features.gpkg"):
        run("computefeatures", INPUT=tmp_path / "out.las", OUTPUT=tmp_path / name)
        results.append(
            features_of(run("classifyspecies", INPUT=tmp_path / name, OUTPUT=tmp_path / f"trees_{name}.gpkg")["OUTPUT"])
        )
    assert [tree["species"] for tree in results[0]] == [tree["species"] for tree in results[1]]
    for tree in results[1]:
        assert (
            tree["probability"]
            == tree[f"p_{tree['species']}"]
            == pytest.approx(max(tree["p_conifer"], 1 - tree["p_conifer"]))
        )
    assert any(tree["radius_1"] == NULL for tree in results[1])
    again = run("classifyspecies", INPUT=tmp_path / "trees_features.gpkg.gpkg", OUTPUT="memory:")["OUTPUT"]
    assert again.fields().names() == results[1][0].fields().names()


def test_detectstems_writes_points_on_the_true_stems(run, simulated):
    stems = features_of(run("detectstems", INPUT=simulated[1], OUTPUT="memory:")["OUTPUT"])
    xy = np.array([list(stem.geometry().asPoint()) for stem in stems])
    errors = np.linalg.norm(xy[:, None] - simulated[2].trees.xyz[:, :2], axis=2).min(axis=1)
    is_bare = np.array([stem["lean"] != NULL for stem in stems])
    assert is_bare.sum() > 10 and np.median(errors[is_bare]) < 0.1
    assert (~is_bare).sum() > 50 and np.median(errors[~is_bare]) < 0.5


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"CROWNS": "same.gpkg", "TOPS": "same.gpkg"}, "given for two outputs"),
        ({"OUTPUT": "forêt d'été.las"}, "an input as well as an output"),
        ({"CROWNS": "same", "TOPS": "folder/../same.gpkg"}, "given for two outputs"),
        ({"OUTPUT": "out.txt"}, "end it in .las or .laz"),
        ({"CHM": "chm.png"}, "end it in .tif"),
        ({"INPUT": "absent.las"}, "absent.las does not exist"),
        ({"INPUT": ".", "OUTPUT": "forêt d'été.las"}, "an input as well as an output"),
    ],
)
def test_wrong_paths_are_refused_before_anything_is_written(run, cones, tmp_path, changes, cause):
    before = cones.read_bytes()
    with pytest.raises(QgsProcessingException, match=cause):
        run(
            "segmentcrowns",
            **{"INPUT": cones, "OUTPUT": tmp_path / "out.las"}
            | {name: tmp_path / file for name, file in changes.items()},
        )
    assert list(tmp_path.iterdir()) == [cones] and cones.read_bytes() == before


def test_a_table_is_never_overwritten_by_its_own_classification(run, tmp_path):
    (tmp_path / "a.csv").write_text("height,radius_10\n20,1\n")
    with pytest.raises(QgsProcessingException, match="an input as well as an output"):
        run("classifyspecies", INPUT=tmp_path / "a.csv", OUTPUT=tmp_path / "a.csv")
    assert (tmp_path / "a.csv").read_text() == "height,radius_10\n20,1\n"


@pytest.mark.parametrize("moment", [10, 80, 90])
def test_cancelling_leaves_no_output(run, cones, tmp_path, feedback, moment):
    feedback.progressChanged.connect(lambda percent: percent >= moment and feedback.cancel())
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        run(
            "segmentcrowns",
            INPUT=cones,
            OUTPUT=tmp_path / "out.las",
            CROWNS=tmp_path / "crowns.shp",
            CHM=tmp_path / "chm.tif",
        )
    assert list(tmp_path.iterdir()) == [cones]


def test_a_cloud_in_degrees_by_its_crs_is_refused(run, tmp_path):
    xyz = (cone_forest(TOPS)[0] - [EAST, NORTH, 0]) * [0.1, 0.1, 1]
    with pytest.raises(QgsProcessingException, match="in degrees"):
        run("mapspecies", INPUT=with_geotiff_keys(tmp_path / "a.las", xyz, {1024: 2, 2048: 4326}), OUTPUT="memory:")


@pytest.mark.parametrize(
    ("name", "options", "code"), [(RIEGL_FOREST, {"CRS": "EPSG:32633"}, "EPSG:32633"), (CHABLAIS, {}, "EPSG:2154")]
)
def test_real_forests_give_a_species_map(run, name, options, code):
    trees = run("mapspecies", INPUT=real(name), OUTPUT="memory:", **options)["OUTPUT"]
    found = features_of(trees)
    assert trees.crs().authid() == code and 150 < len(found) < 450
    assert 24 < max(tree["height"] for tree in found) < 32
    assert {tree["species"] for tree in found} == {"conifer", "broadleaf"}
    assert all(tree.geometry().isGeosValid() for tree in found)


def test_a_failed_run_puts_earlier_outputs_back(run, cones, tmp_path):
    outputs = {"OUTPUT": tmp_path / "out.las", "CROWNS": tmp_path / "crowns.gpkg"}
    run("segmentcrowns", INPUT=cones, MIN_HEIGHT=21, **outputs)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(QgsProcessingException):
        run("segmentcrowns", INPUT=cones, TOPS=tmp_path / "tops.dxf", **outputs)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_crowns_of_another_cloud_and_an_unknown_crs_are_refused(run, cones, tmp_path):
    other = write_cloud(tmp_path / "other.las", cone_forest(TOPS)[0] + np.array([100, 0, 0]))
    crowns = run("segmentcrowns", INPUT=other, OUTPUT=tmp_path / "out.las", CROWNS="memory:")["CROWNS"]
    run("segmentcrowns", INPUT=cones, OUTPUT=tmp_path / "out.las")
    with pytest.raises(QgsProcessingException, match="crowns elsewhere"):
        run("computefeatures", INPUT=tmp_path / "out.las", CROWNS=crowns, OUTPUT="memory:")
    with pytest.raises(QgsProcessingException, match="knows no CRS EPSG:999999"):
        run("mapspecies", INPUT=cones, CRS="EPSG:999999", OUTPUT="memory:")


@pytest.mark.parametrize(("given", "written"), [("bare", "bare.gpkg"), ("a.SHP", "a.shp"), ("a.gpkg", "a.gpkg")])
def test_the_file_that_is_written_is_the_one_to_load(provider, cones, tmp_path, given, written):
    context, crowns = (
        QgsProcessingContext(),
        QgsProcessingOutputLayerDefinition(str(tmp_path / given), QgsProject.instance()),
    )
    parameters = {"INPUT": str(cones), "OUTPUT": str(tmp_path / "out.las"), "CROWNS": crowns}
    results, _ = provider.algorithm("segmentcrowns").create().run(parameters, context, QgsProcessingFeedback())
    assert list(context.layersToLoadOnCompletion()) == [results["CROWNS"]] == [str(tmp_path / written)]
    assert QgsVectorLayer(results["CROWNS"]).featureCount() == results["TREE_COUNT"]


@pytest.mark.parametrize(
    ("name", "zone"), [("waveforms/pulsewaves/test.pls", "13"), ("forest/idtrees2020/plots/MLBS_12.laz", "17")]
)
def test_a_crs_in_an_odd_form_is_kept(name, zone):
    crs = layer_crs(
        input_crs(SimpleNamespace(text=lambda _: "", crs=lambda _: QgsCoordinateReferenceSystem()), real(name))
    )
    assert crs.isValid() and f"+zone={zone}" in crs.toProj()
