import csv

import numpy as np
import pytest
from builders import EAST, NORTH, UTM_33, cone_forest, write_cloud
from osgeo import gdal
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsGeometry,
    QgsProcessingException,
    QgsProject,
    QgsVectorLayer,
)
from small_tables import column, write_csv

from fw_species.core import load_model

NAMES = np.array(["beech", "spruce"])
PLOTS, TREES = 8, 20
PLOT = np.repeat(np.arange(PLOTS), TREES)
SPRUCES = np.array([2, 17, 5, 19, 8, 14, 1, 12])
SPECIES = NAMES[(np.tile(np.arange(TREES), PLOTS) < SPRUCES[PLOT]).astype(int)]
SHARES = 5 * SPRUCES


def centre(plot):
    return {"plot": f"P{plot}", "plot_x": EAST + 100 * plot, "plot_y": NORTH}


@pytest.fixture
def trees(tmp_path):
    rng = np.random.default_rng(0)
    x, y = rng.uniform(-7, 7, (2, len(PLOT)))
    shape = rng.normal(3 * (SPECIES == "spruce"), 1, (2, len(PLOT)))
    columns = {"tree_id": np.arange(len(PLOT)) + 1, "top_x": EAST + 100 * PLOT + x, "top_y": NORTH + y}
    columns |= {"plot": [f"P{plot}" for plot in PLOT], "height": rng.uniform(20, 24, len(PLOT))}
    columns |= {"cone_slope": shape[0], "rel_width": shape[1]}
    return write_csv(tmp_path / "trees.csv", [dict(zip(columns, row)) for row in zip(*columns.values())])


def stands(tmp_path, fields):
    """Squares in WGS 84."""
    utm, degrees = map(QgsCoordinateReferenceSystem, ("EPSG:32633", "EPSG:4326"))
    rows = []
    for plot in range(PLOTS):
        square = QgsGeometry.fromWkt(f"POINT({EAST + 100 * plot} {NORTH})").buffer(20, 1)
        square.transform(QgsCoordinateTransform(utm, degrees, QgsProject.instance()))
        rows.append({"WKT": square.asWkt(), **fields(plot)})
    gdal.VectorTranslate(
        str(tmp_path / "stands.gpkg"),
        str(write_csv(tmp_path / "stands.csv", rows)),
        dstSRS="EPSG:4326",
        reproject=False,
        geometryType="POLYGON",
    )
    return tmp_path / "stands.gpkg"


FORMS = {
    "tally": [centre(plot) | {"radius": 12, "species": name, "dbh": 30} for plot, name in zip(PLOT, SPECIES)],
    "long shares": [
        centre(plot) | {"area": 450, "species": name, "share": abs(100 * (name == "beech") - SHARES[plot])}
        for plot in range(PLOTS)
        for name in NAMES
    ],
    "wide shares": [
        centre(p) | {"radius": 12, "age": 80, "spruce": s / 100, "beech": 1 - s / 100} for p, s in enumerate(SHARES)
    ],
    "numbered pairs": [
        {"plot": f"P{p}", "sp1": "spruce", "pct1": s, "sp2": "beech", "pct2": 100 - s} for p, s in enumerate(SHARES)
    ],
    "two storeys": [
        {"plot": f"P{plot}", "storey": storey, "species": name, "share": share}
        for plot, s in enumerate(SHARES)
        for storey, name, share in (("upper", "spruce", s), ("upper", "beech", 100 - s), ("under", "fir", 100))
    ],
    "text under any heading": [
        {"plot": f"P{p}", "owner": "state", "mix": f"spruce {s}, beech {100 - s} / fir 100"}
        for p, s in enumerate(SHARES)
    ],
    "text": [
        {"plot": f"P{plot}", "species": f"spruce {share}, beech {100 - share}"} for plot, share in enumerate(SHARES)
    ],
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_composition_trains_without_stems(run, trees, tmp_path, form):
    outputs = {"MODEL": tmp_path / "a.fwmodel", "VALIDATION": tmp_path / "held_out.csv", "FOLDS": 2}
    given = {"COMPOSITION": write_csv(tmp_path / "plots.csv", FORMS[form]), "SPECIES_FIELD": "species"}
    results = run("trainclassifier", INPUT=trees, GROUP_FIELD="plot", **given, **outputs)
    assert results["ACCURACY"] is None and results["SHARE_ERROR"] < 0.08 < 0.2 < results["SHARE_ERROR_OF_GUESSING"]
    assert np.mean(column(outputs["VALIDATION"], "species") == SPECIES) > 0.93 and results["SUPPORTED"]


def test_polygons_in_another_crs_with_only_a_main_species(run, trees, tmp_path, feedback):
    layer = tmp_path / "trees.gpkg"
    options = ["X_POSSIBLE_NAMES=top_x", "Y_POSSIBLE_NAMES=top_y", "AUTODETECT_TYPE=YES"]
    gdal.VectorTranslate(
        str(layer), gdal.OpenEx(str(trees), open_options=options), dstSRS="EPSG:32633", reproject=False
    )
    register = stands(tmp_path, lambda plot: {"main_species": NAMES[int(SHARES[plot] > 50)], "age": 80})
    run("trainclassifier", INPUT=layer, COMPOSITION=register, FOLDS=4, MODEL=tmp_path / "a.fwmodel")
    run("classifyspecies", INPUT=layer, MODEL=tmp_path / "a.fwmodel", OUTPUT=tmp_path / "map.gpkg")
    assert np.mean(column(tmp_path / "map.gpkg", "held_out") == SPECIES) > 0.9 and "holds main species" in feedback.log


@pytest.mark.parametrize(
    ("rows", "cause"),
    [
        (
            [centre(plot) | {"species": "fir"} for plot in (0, 1)],
            "does not say how large its plots are; set .*PLOT_RADIUS",
        ),
        ([centre(plot) | {"radius": 1200, "species": "fir"} for plot in (0, 1)], "radii of 1.2e.03"),
        ([centre(plot) | {"radius": 12, "owner": "state"} for plot in (0, 1)], "neither a field named like species"),
        ([{"x": EAST + tree, "y": NORTH, "radius": 12, "species": "fir"} for tree in range(9)], "give it as REFERENCE"),
    ],
)
def test_a_composition_that_cannot_be_used_says_why(run, trees, tmp_path, rows, cause):
    trees.write_text(trees.read_text().replace("plot", "unit"))
    with pytest.raises(QgsProcessingException, match=f"plots.csv .*{cause}"):
        run(
            "trainclassifier",
            INPUT=trees,
            COMPOSITION=write_csv(tmp_path / "plots.csv", rows),
            MODEL=tmp_path / "a.fwmodel",
        )


@pytest.mark.parametrize(
    "text", ["code;class\nbeech;B\nspruce;N\n", "beech,B\nspruce,N\n", 'group,species\nB,beech\nN,"spruce, fir"\n']
)
def test_species_groups_with_any_headings_or_none(run, trees, tmp_path, text):
    (tmp_path / "groups.csv").write_text(text)
    given = {"COMPOSITION": write_csv(tmp_path / "plots.csv", FORMS["text"]), "SPECIES_GROUPS": tmp_path / "groups.csv"}
    run("trainclassifier", INPUT=trees, FOLDS=2, MODEL=tmp_path / "a.fwmodel", **given)
    assert load_model(tmp_path / "a.fwmodel").classes == ("B", "N")


def test_selected_trees_are_corrected_and_teach_the_others(run, trees, tmp_path):
    rows = list(csv.DictReader(trees.read_text().splitlines()))
    blind = {"species": "beech", "probability": 0.6, "p_beech": 0.6, "p_spruce": 0.4}
    gdal.VectorTranslate(
        str(tmp_path / "map.gpkg"), str(write_csv(tmp_path / "map.csv", [row | blind for row in rows]))
    )
    layer, chosen = QgsVectorLayer(str(tmp_path / "map.gpkg")), np.flatnonzero(SPECIES == "spruce")[::4]
    with pytest.raises(QgsProcessingException, match="no selected trees to call Spruce"):
        run("correctspecies", INPUT=layer, SPECIES="Spruce", OUTPUT=tmp_path / "new.gpkg")
    layer.selectByIds((chosen + 1).tolist())
    results = run(
        "correctspecies", INPUT=layer, SPECIES="Spruce", OUTPUT=tmp_path / "new.gpkg", REPORT=tmp_path / "a.html"
    )
    assert results["ACCURACY"] is None and results["CORRECTED_COUNT"] == len(chosen) < results["CHANGED_COUNT"]
    assert np.flatnonzero(column(tmp_path / "new.gpkg", "corrected") == "spruce").tolist() == chosen.tolist()
    assert np.mean(column(tmp_path / "new.gpkg", "species") == SPECIES) > 0.85
    assert set(column(tmp_path / "map.gpkg", "species")) == {"beech"}
    again = run("correctspecies", INPUT=tmp_path / "new.gpkg", OUTPUT=tmp_path / "again.gpkg")
    assert again["CORRECTED_COUNT"] == len(chosen)


@pytest.fixture
def orchard(tmp_path):
    """Equal cones, whose species only a photo in another CRS shows. Its eastern edge is blank."""
    places = 5 + 7.0 * np.column_stack(np.divmod(np.arange(36), 6))
    xyz, ground = cone_forest(np.c_[places, np.full(36, 15)], size=45, density=8)
    write_cloud(tmp_path / "cloud.las", xyz, classification=2 * ground, intensity=50)
    is_spruce = np.random.default_rng(0).random((6, 6)) < 0.5
    cell = np.clip((np.arange(90) / 2 - 1.5) // 7, 0, 5).astype(int)
    pixels = np.where(is_spruce[cell][:, cell].T[::-1], np.c_[[20, 60, 40]][..., None], np.c_[[60, 90, 20]][..., None])
    pixels = (pixels + np.random.default_rng(1).integers(0, 9, pixels.shape)).astype(np.uint8)
    pixels[:, :, 73:] = 255
    photo = gdal.GetDriverByName("MEM").Create("", 90, 90, 3)
    photo.WriteRaster(0, 0, 90, 90, pixels.tobytes())
    photo.SetGeoTransform((EAST, 0.5, 0, NORTH + 45, 0, -0.5))
    photo.SetProjection(UTM_33)
    (tmp_path / "photos").mkdir()
    gdal.Warp(str(tmp_path / "photos/a.tif"), photo, dstSRS="EPSG:3857", srcNodata=255, dstNodata=255)
    names = NAMES[is_spruce.ravel().astype(int)]
    rows = [{"x": EAST + x, "y": NORTH + y, "height": 15, "species": name} for (x, y), name in zip(places, names)]
    return {"INPUT": tmp_path / "cloud.las", "REFERENCE": write_csv(tmp_path / "stems.csv", rows), "MAX_SHIFT": 0}


def test_images_teach_species_and_a_model_asks_for_them_again(run, orchard, tmp_path, feedback):
    model, trees = tmp_path / "a.fwmodel", tmp_path / "trees.gpkg"
    options = {"IMAGES": str(tmp_path / "photos"), "CHECK_CROWN_SIZE": False, "OUTPUT": trees}
    results = run("mapspecies", **orchard, **options, OUTPUT_MODEL=model, REPORT=tmp_path / "a.html")
    assert results["ACCURACY"] > 0.8 and "6 of 36 trees lie outside the images with 3 bands" in feedback.log
    assert QgsVectorLayer(str(trees)).fields().names()[1:6] == ["tree_id", "species", "probability", "height", "dbh"]
    page = (tmp_path / "a.html").read_text()
    assert page.index("How good the species are") < page.index("<img") and "Correlation between features" in page
    with pytest.raises(QgsProcessingException, match="needs the spectra of images with 3 bands"):
        run("mapspecies", INPUT=orchard["INPUT"], MODEL=model, OUTPUT=trees)
    updated = run("mapspecies", **orchard, **options, MODEL=model, UPDATE_MODEL=True, LEAVE_OUT_FEATURES=True)
    assert updated["ACCURACY"] > 0.7 and "image_1of3" not in QgsVectorLayer(str(trees)).fields().names()
    assert "field_trees_already_learned" in feedback.codes


def test_a_mistyped_field_is_named_beside_a_composition(run, trees, tmp_path, feedback):
    given = {"COMPOSITION": write_csv(tmp_path / "plots.csv", FORMS["tally"]), "MODEL": tmp_path / "a.fwmodel"}
    run("trainclassifier", INPUT=trees, SPECIES_FIELD="speceis", FOLDS=2, **given)
    assert "has the field speceis, so “Species” (SPECIES_FIELD) is not used" in feedback.log


def test_an_area_is_in_the_unit_of_its_heading(run, trees, tmp_path, feedback):
    rows = [centre(plot) | {"area (ac)": 0.1, "species": name} for plot, name in zip(PLOT, SPECIES)]
    given = {"COMPOSITION": write_csv(tmp_path / "plots.csv", rows), "MODEL": tmp_path / "a.fwmodel"}
    run("trainclassifier", INPUT=trees, FOLDS=2, **given)
    assert "a radius of 11.3 m" in feedback.log


def test_hand_edits_of_numeric_codes_are_corrections(run, trees, tmp_path):
    rows = list(csv.DictReader(trees.read_text().splitlines()))
    codes = np.where((SPECIES == "spruce") | (PLOT == 0), "15", "12")
    edited = [row | {"species": code, "probability": 0.6, "p_12": 0.6, "p_15": 0.4} for row, code in zip(rows, codes)]
    results = run("correctspecies", INPUT=write_csv(tmp_path / "map.csv", edited), OUTPUT=tmp_path / "new.gpkg")
    assert results["CORRECTED_COUNT"] == np.sum(codes == "15") > len(codes) / 2


def test_a_model_that_fails_on_stems_is_not_supported(run, orchard, tmp_path, feedback):
    options = {"IMAGES": str(tmp_path / "photos"), "CHECK_CROWN_SIZE": False, "OUTPUT": tmp_path / "trees.gpkg"}
    run("mapspecies", **orchard, **options, OUTPUT_MODEL=tmp_path / "a.fwmodel")
    stems = orchard["REFERENCE"]
    stems.write_text(stems.read_text().replace("beech", "was").replace("spruce", "beech").replace("was", "spruce"))
    assert not run("mapspecies", **orchard, **options, MODEL=tmp_path / "a.fwmodel")["SUPPORTED"]
    assert "failed_field_test" in feedback.codes


def test_an_update_names_field_species_that_the_model_lacks(run, orchard, tmp_path, feedback):
    options = {"CHECK_CROWN_SIZE": False, "IMAGES": str(tmp_path / "photos"), "OUTPUT": tmp_path / "trees.gpkg"}
    run("mapspecies", **orchard, **options, OUTPUT_MODEL=tmp_path / "a.fwmodel")
    stems = orchard["REFERENCE"]
    stems.write_text(stems.read_text().replace("beech", "FASY").replace("spruce", "PIAB"))
    run("mapspecies", **orchard, **options, MODEL=tmp_path / "a.fwmodel", UPDATE_MODEL=True)
    assert "species_unknown_to_model" in feedback.codes and "FASY, PIAB" in feedback.log
