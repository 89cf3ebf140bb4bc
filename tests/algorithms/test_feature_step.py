import json
import shutil

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, real, write_cloud
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsVectorLayer,
)

from fw_species.core.crowns.field_names import COVER_FIELD, SPACE_FIELDS
from fw_species.core.features.catalogue import describe

TOPS = [(8, 8, 20), (29, 13, 26), (18, 30, 14)]


@pytest.fixture
def raw(tmp_path):
    return write_cloud(tmp_path / "raw.las", cone_forest(TOPS)[0], intensity=40)


@pytest.fixture
def segmented(run, raw, tmp_path):
    return run("segmentcrowns", INPUT=raw, OUTPUT=tmp_path / "trees.las", CROWNS=tmp_path / "crowns.gpkg")


@pytest.fixture
def measure(run, segmented):
    return lambda **more: run("computefeatures", **{"INPUT": segmented["OUTPUT"], "OUTPUT": "memory:"} | more)["OUTPUT"]


def test_every_column_is_in_the_catalogue_and_own_crowns_keep_their_fields(measure, segmented):
    layer = measure(CROWNS=segmented["CROWNS"])
    names = layer.fields().names()
    assert {*SPACE_FIELDS, COVER_FIELD} <= set(names)
    assert [name for name in names if not describe(name) and name not in (*SPACE_FIELDS, COVER_FIELD)] == [
        "tree_id",
        "points",
        "top_x",
        "top_y",
        "top_z",
        "crown_rule",
        "findings",
        "layer",
        "crown_area",
        "extrapolated",
    ]
    assert len(names) > 300 and "ew_mean" not in names and layer.featureCount() == 3
    assert all(tree["hull_area"] == pytest.approx(tree["crown_area"], rel=0.25) for tree in layer.getFeatures())
    assert all(tree["int_first"] == NULL for tree in layer.getFeatures())


def test_aliases_are_set_on_a_loaded_file(provider, segmented, tmp_path, feedback):
    context, path = QgsProcessingContext(), str(tmp_path / "features.gpkg")
    context.setProject(QgsProject.instance())
    parameters = {"INPUT": segmented["OUTPUT"], "OUTPUT": QgsProcessingOutputLayerDefinition(path, context.project())}
    assert provider.algorithm("computefeatures").run(parameters, context, feedback)[1]
    layer = QgsVectorLayer(path)
    context.layerToLoadOnCompletionDetails(path).postProcessor().postProcessLayer(layer, context, feedback)
    assert layer.attributeAliases()["crown_base"] == "Crown base height (m)"


def test_foreign_crowns_in_another_crs_keep_their_shape_and_fields(run, raw):
    import processing

    rows = "\n".join(f'"POINT({EAST + x} {NORTH + y})",tree {height},99' for x, y, height in [*TOPS, (500, 0, 0)])
    raw.with_suffix(".csv").write_text(f"WKT,name,height\n{rows}\n")
    layer = QgsVectorLayer(str(raw.with_suffix(".csv")))
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:32633"))
    layer = processing.run("native:buffer", {"INPUT": layer, "DISTANCE": 5, "OUTPUT": "memory:"})["OUTPUT"]
    layer = processing.run("native:reprojectlayer", {"INPUT": layer, "TARGET_CRS": "EPSG:4326", "OUTPUT": "memory:"})
    result = run("computefeatures", INPUT=raw, CROWNS=layer["OUTPUT"], OUTPUT="memory:")["OUTPUT"]
    *trees, empty = result.getFeatures()
    assert [tree["height"] for tree in trees] == pytest.approx([20, 26, 14], abs=0.8) and empty["height"] == NULL
    assert [(tree["tree_id"], tree["name"], tree["input_height"]) for tree in trees][1] == (2, "tree 26", "99")
    assert result.crs().authid() == "EPSG:4326" and empty.hasGeometry() and empty["points"] == 0


@pytest.mark.parametrize(
    ("name", "options", "cause"),
    [
        (
            "a.gpkg",
            {"FULL_GRID": True},
            r"would need 12,7\d\d fields, but its format holds 1,998; save it as FlatGeobuf",
        ),
        ("a", {"FULL_GRID": True}, "holds 1,998"),
        ("a.shp", {}, "holds 255; save it as GeoPackage"),
        ("a.shp", {"GROUPS": [5]}, "would cut field names"),
        ("a.csv", {"RADII": "wide"}, "RADII. cannot be read"),
        ("a.csv", {"FULL_GRID": True}, "holds 2,000"),
        ("a.csv", {"TREES_FROM": 2}, "none are given"),
        ("a.csv", {"WAVEFORMS": "absent.las"}, "absent.las does not exist"),
    ],
)
def test_refusals_come_before_the_work(measure, tmp_path, feedback, name, options, cause):
    before = set(tmp_path.iterdir())
    feedback.setProgress(0)
    with pytest.raises(QgsProcessingException, match=cause):
        measure(OUTPUT=tmp_path / name, **options)
    assert set(tmp_path.iterdir()) == before and feedback.progress() < 3


def test_odd_crown_layers_lose_no_row_and_no_field(run, raw, tmp_path):
    def square(x, y):
        return [[[EAST + x + dx, NORTH + y + dy] for dx, dy in ((-4, -4), (4, -4), (4, 4), (-4, 4), (-4, -4))]]

    def measure(shapes, name):
        rows = [{"type": "Feature", "geometry": shape, "properties": {"FID": 7, "geom": "a"}} for shape in shapes]
        crs = {"type": "name", "properties": {"name": "EPSG:32633"}}
        (tmp_path / f"{name}.json").write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": rows}))
        result = run("computefeatures", INPUT=raw, CROWNS=tmp_path / f"{name}.json", OUTPUT=tmp_path / name)
        return list(QgsVectorLayer(result["OUTPUT"]).getFeatures())

    overlapping = {"type": "MultiPolygon", "coordinates": [square(28, 13), square(30, 13)]}
    shapes = [{"type": "Polygon", "coordinates": square(8, 8)}, overlapping]
    assert sorted(tree["height"] for tree in measure(shapes, "a.fgb")) == pytest.approx([20, 26], abs=0.8)
    assert [(tree["input_FID"], tree["input_geom"]) for tree in measure([*shapes, None], "b.gpkg")] == [(7, "a")] * 3
    with pytest.raises(QgsProcessingException, match="would lose the trees that have no shape"):
        measure([*shapes, None], "c.fgb")
    assert not (tmp_path / "c.fgb").exists()


def test_a_second_cloud_in_another_crs_is_refused(measure, tmp_path):
    wkt = QgsCoordinateReferenceSystem("EPSG:32632").toWkt()
    with pytest.raises(QgsProcessingException, match=r"b\.las has another CRS .*EPSG:32632, not EPSG:32633"):
        measure(INPUT_2=write_cloud(tmp_path / "b.las", cone_forest(TOPS)[0], wkt=wkt))


def test_full_grid_fits_flatgeobuf(measure, tmp_path):
    layer = QgsVectorLayer(measure(FULL_GRID=True, GROUPS=[3], OUTPUT=tmp_path / "a.fgb"))
    tree = next(layer.getFeatures())
    assert sum(name.startswith("bow_") for name in layer.fields().names()) == 12_480
    assert sum(float(tree[f"bow_planarity_r160_{part}of14"]) for part in range(1, 15)) == pytest.approx(1)


@pytest.mark.parametrize("text", ["0.5,1,1.25", "0,5; 1; 1,25", "0.5 m, 1 m, 1.25 m", " 0,5 1 1,25;", "0,5, 1, 1,25"])
def test_radii_as_people_type_them(measure, text):
    names = measure(RADII=text, BIN_COUNTS="2,4", GROUPS=[3]).fields().names()
    assert [name for name in names if "_linearity" in name and "_1of" in name] == [
        f"bow_linearity_r{radius}_1of{bins}" for radius in (50, 100, 125) for bins in (2, 4)
    ]


def test_two_sensors_with_waveforms_name_their_own_wavelengths(run, tmp_path):
    for index, name in enumerate(("1550", "1064")):
        waves = run("simulateforest", SIZE=30, WAVELENGTH=index, OUTPUT=tmp_path / f"w{name}.las")["OUTPUT"]
        run("decomposewaveforms", INPUT=waves, OUTPUT=tmp_path / f"e{name}.las")
    run("segmentcrowns", INPUT=tmp_path / "e1550.las", OUTPUT=tmp_path / "trees.las")
    files = {"INPUT": "trees.las", "WAVEFORMS": "w1550.las", "INPUT_2": "e1064.las", "WAVEFORMS_2": "w1064.las"}
    files = {name: tmp_path / file for name, file in files.items()}
    with pytest.raises(QgsProcessingException, match=r"w1064\.las is of 1064 nm, but trees\.las of 1550 nm"):
        run("computefeatures", INPUT=files["INPUT"], WAVEFORMS=files["WAVEFORMS_2"], OUTPUT="memory:")
    layer = run("computefeatures", **files, ESTIMATE_SHIFT=True, OUTPUT="memory:")["OUTPUT"]
    trees = [tree for tree in layer.getFeatures() if tree["points"] > 100]
    for first, second in (("m_nCROWN_1550", "m_nCROWN_1064"), ("ew_mean", "ew_mean_1064")):
        assert np.corrcoef([[tree[first], tree[second]] for tree in trees], rowvar=False)[0, 1] > 0.7
    assert len(trees) > 15 and np.median([tree["cov_1550_1064"] for tree in trees]) > 0


def test_a_folder_is_an_input(run, tmp_path):
    plots = sorted(real("forest/olympic").glob("*.laz"), key=lambda path: path.stat().st_size)[:3]
    for plot in plots:
        shutil.copy(plot, tmp_path)
    trees = sum(len(np.unique(laspy.read(plot).tree_id)) for plot in plots)
    result = run("computefeatures", INPUT=tmp_path, GROUPS=[1], CRS="EPSG:26910", OUTPUT="memory:")
    assert (result["TREE_COUNT"], result["FEATURE_COUNT"], result["OUTPUT"].crs().authid()) == (trees, 4, "EPSG:26910")
