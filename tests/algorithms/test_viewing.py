import json

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, UTM_33, cone_forest, render, write_cloud, write_waveform_las
from photos import KnownCamera, blank_photo, facing_tree, outline_around, photograph_stems, write_control
from PIL import Image
from qgis.core import QgsFeature, QgsGeometry, QgsProcessingException, QgsVectorLayer


def layer(kind, *rows):
    made = QgsVectorLayer(kind, "drawn", "memory")
    for wkt, *values in rows:
        feature = QgsFeature(made.fields())
        feature.setGeometry(QgsGeometry.fromWkt(wkt))
        feature.setAttributes(values)
        made.dataProvider().addFeatures([feature])
    return made


def box(west, south, east, north):
    return f"POLYGON(({west} {south}, {east} {south}, {east} {north}, {west} {north}, {west} {south}))"


def camera_of(results):
    return {name: float(value.rstrip("px")) for name, value in (w.split("=") for w in results["ORIENTATION"].split())}


@pytest.fixture
def waves(tmp_path):
    return write_waveform_las(tmp_path / "w.las", render(np.tile([20.0, 80.0], (600, 1)), np.full((600, 2), 60)))


def test_plot_of_a_point_in_another_crs_from_a_virtual_point_cloud(run, waves, tmp_path):
    (tmp_path / "all.vpc").write_text(json.dumps({"features": [{"assets": {"data": {"href": "./w.las"}}}]}))
    given = {"POINT": "15.000136,48.753022 [EPSG:4326]", "CRS": "EPSG:32633", "RADIUS": 0.6, "MAX_WAVEFORMS": 2}
    results = run("plotwaveforms", INPUT=tmp_path / "all.vpc", OUTPUT=tmp_path / "plot.png", **given)
    assert (results["PULSE_COUNT"], results["ECHO_COUNT"], results["WAVEFORM_COUNT"]) == (5, 10, 2)
    assert np.asarray(Image.open(results["OUTPUT"])).std() > 20


def test_tree_is_chosen_by_number_click_or_selection(run, waves, tmp_path, feedback, monkeypatch):
    monkeypatch.setattr("fw_species.core.tools.viewing.page.write_plot", lambda *_: None)
    shapes = [(box(EAST + 4.8, NORTH + 0.2, EAST + east, NORTH + 1.2), tree) for east, tree in ((5.7, 7), (3.2, 8))]
    crowns = layer("Polygon?crs=EPSG:32633&field=tree_id:integer", *shapes)
    given = {"INPUT": waves, "TREES": crowns, "OUTPUT": tmp_path / "plot.html"}
    for wrong, complaint in (({}, "holds several trees"), ({"TREE_ID": 9}, "no trees whose tree_id is 9")):
        with pytest.raises(QgsProcessingException, match=complaint):
            run("plotwaveforms", **given, **wrong)
    assert run("plotwaveforms", TREE_ID=7, **given)["PULSE_COUNT"] == 4
    assert run("plotwaveforms", POINT=f"{EAST + 4.7},{NORTH + 1}", **given)["PULSE_COUNT"] == 6
    crowns.selectByIds([1])
    assert run("plotwaveforms", **given)["PULSE_COUNT"] == 4 and "crown of tree 8" in feedback.log


def test_trunk_of_the_simulated_forest_is_selected_on_two_photos(run, simulated, tmp_path):
    truth, echoes = simulated[2], laspy.read(simulated[1]).xyz
    trees, rng = truth.trees, np.random.default_rng(0)
    tree = np.argmin(np.linalg.norm(trees.xyz - trees.xyz.mean(axis=0), axis=1) + 99 * trees.understorey)
    cameras = [facing_tree(truth, tree, heading, size=(300, 450), focal=240.0) for heading in (20, 110)]
    stems = [photograph_stems(tmp_path / f"{n}.png", camera, trees, tree) for n, camera in enumerate(cameras)]
    # QGIS shows a photo below its origin, and gives a new layer the project's CRS.
    corners = outline_around(stems[1], 7).replace(", ", ",").replace(" ", " -").split(",")
    results = run(
        "projectontophoto",
        INPUT=simulated[1],
        PHOTO=tmp_path / "0.png",
        CAMERA=cameras[0].text,
        OUTLINE=outline_around(stems[0], 7),
        PHOTO_2=tmp_path / "1.png",
        CONTROL_POINTS_2=write_control(tmp_path / "control.csv", *cameras[1].scatter(7, rng)),
        OUTLINE_LAYER_2=layer("Polygon?crs=EPSG:4326", (f"POLYGON(({','.join([*corners, corners[0]])}))",)),
        OUTPUT=tmp_path / "first.png",
        OUTPUT_2=tmp_path / "second.jpg",
        SELECTED="memory:",
        REPORT=tmp_path / "report.html",
    )
    selected = np.array(
        [[row["x"], row["y"], row.geometry().vertexAt(0).z()] for row in results["SELECTED"].getFeatures()]
    )
    local = echoes - trees.xyz[tree]
    # Higher up, the stem is thinner than a pixel, and the outline ends.
    on_stem = echoes[(np.hypot(*local[:, :2].T) < 0.25) & (local[:, 2] > 2) & (local[:, 2] < 0.8 * trees.height[tree])]
    assert len(on_stem) >= 3 and np.abs(on_stem[:, None] - selected).max(axis=2).min(axis=1).max() < 0.002
    assert np.hypot(*(selected - trees.xyz[tree])[:, :2].T).max() < 1 and results["SELECTED_COUNT"] == len(selected)
    assert results["RMS_ERROR_2"] < 0.05 and np.shape(Image.open(tmp_path / "second.jpg")) == (450, 300, 3)
    assert (tmp_path / "report.html").read_text().count("data:image/jpeg") == 2


def test_phone_photo_needs_no_typing(run, tmp_path, feedback):
    """At 12° east, the zone's grid north lies 2.26° west of true north."""
    xyz, _ = cone_forest([(20, 30, 15)], density=4, slope=0.2)
    cloud, exif = write_cloud(tmp_path / "cloud.las", xyz + np.array([-220_500, 4320, 0])), Image.Exif()
    exif[0x8769], exif[0x8825] = {0xA405: 32}, {1: "N", 2: (48.0, 45.0, 11.0), 3: "E", 4: (12.0, 0.0, 1.0), 17: 10.0}
    photo = blank_photo(tmp_path / "phone.jpg", exif=exif.tobytes())
    camera = camera_of(run("projectontophoto", INPUT=cloud, PHOTO=photo, OUTPUT=tmp_path / "out.png"))
    assert camera["heading"] == pytest.approx(12.26, abs=0.02) and camera["focal"] == 800
    assert (
        camera["z"] == pytest.approx(101.6 + 0.2 * (camera["x"] - 279_500), abs=0.15)
        and "camera_from_gps" in feedback.codes
    )


def test_cloud_in_feet_with_a_layer_of_control_points_and_an_area(run, tmp_path):
    known, foot = KnownCamera(np.array([EAST, NORTH, 100]), 40, 10), 0.3048
    xyz, pixels = known.scatter(200, np.random.default_rng(0), 8, 30)
    wkt = UTM_33.replace('"metre",1],AUTHORITY["EPSG","32633"]', '"foot",0.3048]').replace("500000", str(EAST / foot))
    cloud = write_cloud(tmp_path / "feet.las", xyz / foot, wkt=wkt)
    rows = ((f"POINT Z({x} {y} {z})", u, v) for x, y, z, u, v in np.c_[xyz, pixels][:6].tolist())
    given = {"CONTROL_POINTS": layer("PointZ?crs=EPSG:32633&field=col:double&field=row:double", *rows), "INPUT": cloud}
    area = layer("Polygon?crs=EPSG:32633", (box(EAST + 5, NORTH, EAST + 12, NORTH + 50),))
    results = run(
        "projectontophoto", PHOTO=blank_photo(tmp_path / "p.png"), AREA=area, OUTPUT=tmp_path / "o.png", **given
    )
    assert [camera_of(results)[axis] for axis in "xyz"] == pytest.approx(known.position / foot, abs=0.01)
    assert results["POINT_COUNT"] == np.sum((xyz[:, 0] > EAST + 5) & (xyz[:, 0] < EAST + 12))


def test_mistakes_leave_no_output_and_the_photo_as_it_was(run, waves, tmp_path):
    photo = blank_photo(tmp_path / "p.png")
    (tmp_path / "bare.csv").write_text("1,2,3,4,5\n6,7,8,9,10\n")
    given = {"INPUT": waves, "PHOTO": photo, "OUTPUT": tmp_path / "out.png"}
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    for wrong, complaint in (
        ({}, "CAMERA. gives no x and y, no heading, no focal length"),
        ({"OUTPUT": photo}, "is an input as well"),
        ({"OUTPUT": tmp_path / "out.gif"}, "end it in .png"),
        ({"OUTLINE_2": "1 2 3 4"}, "belongs to a second photo"),
        ({"CONTROL_POINTS": tmp_path / "bare.csv"}, "no row of headings; give it one row for each point"),
    ):
        with pytest.raises(QgsProcessingException, match=complaint):
            run("projectontophoto", **{**given, **wrong})
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
