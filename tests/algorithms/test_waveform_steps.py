from pathlib import Path

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, RIEGL_STRIP, real, write_cloud
from qgis.core import (
    QgsCoordinateReferenceSystem,
    QgsCoordinateTransform,
    QgsPointXY,
    QgsProcessingException,
    QgsProject,
    QgsVectorLayer,
)

from fw_species.algorithms.support.reading.crs import layer_crs
from fw_species.core.formats.las_layout import read_las_layout


@pytest.fixture
def flight(run, tmp_path):
    names = {"OUTPUT": "waves.las", "TRAJECTORY": "flight.csv", "TREES": "trees.gpkg", "REFERENCE_AREAS": "areas.gpkg"}
    result = run(
        "simulateforest",
        SIZE=30,
        SECOND_HEIGHT=900,
        SPECIES=[0, 2],
        **{key: tmp_path / name for key, name in names.items()},
    )
    return result | {
        "ECHOES": run("decomposewaveforms", INPUT=result["OUTPUT"], OUTPUT=tmp_path / "echoes.laz")["OUTPUT"]
    }


def brighter_pad(path):
    cloud = laspy.read(path)
    return np.median(cloud.cal_reflectance[(np.abs(cloud.xyz[:, :2] - [EAST + 5, NORTH + 7]) < 1.5).all(axis=1)])


def test_simulation_writes_the_chosen_species_and_the_echoes_keep_its_crs(flight):
    trees = QgsVectorLayer(flight["TREES"])
    assert {tree["species"] for tree in trees.getFeatures()} == {"spruce", "beech"} and trees.featureCount() == flight[
        "TREE_COUNT"
    ]
    assert layer_crs(read_las_layout(Path(flight["ECHOES"])).crs) == trees.crs()


def test_decomposition_reports_the_echoes_gained(run, simulated, tmp_path):
    result = run(
        "decomposewaveforms", INPUT=simulated[0], METHOD=1, OUTPUT=tmp_path / "a.las", REPORT=tmp_path / "a.html"
    )
    assert (
        result["ECHO_COUNT"]
        == len(laspy.read(result["OUTPUT"]))
        > result["SCANNER_POINT_COUNT"]
        == len(laspy.read(simulated[0]))
    )
    assert f"{result['ECHO_COUNT'] - result['SCANNER_POINT_COUNT']:+,}" in (tmp_path / "a.html").read_text()


@pytest.mark.parametrize("form", ["text", "sbet", "other crs"])
def test_trajectory_and_reference_areas_in_any_crs(run, flight, tmp_path, feedback, form):
    time, x, y, z = np.loadtxt(flight["TRAJECTORY"], delimiter=",", skiprows=1).T
    target = QgsCoordinateReferenceSystem("EPSG:4326" if form == "sbet" else "EPSG:32632")
    transform = QgsCoordinateTransform(QgsCoordinateReferenceSystem("EPSG:32633"), target, QgsProject.instance())
    moved = np.array([list(transform.transform(QgsPointXY(*point))) for point in zip(x, y)])
    options = {"TRAJECTORY": flight["TRAJECTORY"] if form == "text" else tmp_path / "moved.out"}
    if form == "sbet":
        np.c_[time, np.radians(moved[:, ::-1]), z, np.zeros((len(z), 13))].tofile(options["TRAJECTORY"])
    elif form == "other crs":
        np.savetxt(options["TRAJECTORY"], np.c_[time, moved, z])
        with pytest.raises(QgsProcessingException, match=r"moved\.out .* another CRS"):
            run("calibrateintensity", INPUT=flight["ECHOES"], OUTPUT=tmp_path / "out.las", **options)
        options["TRAJECTORY_CRS"] = target
    areas = QgsVectorLayer("Polygon?crs=EPSG:32632&field=white:string", "areas", "memory")
    darker = next(QgsVectorLayer(flight["REFERENCE_AREAS"]).getFeatures())
    shape = darker.geometry()
    shape.transform(
        QgsCoordinateTransform(QgsCoordinateReferenceSystem("EPSG:32633"), areas.crs(), QgsProject.instance())
    )
    darker.setGeometry(shape)
    darker.setAttributes(["20,0 %"])
    areas.dataProvider().addFeatures([darker])
    options |= {
        "REFERENCE_AREAS": areas,
        "REFLECTANCE_FIELD": "white",
        "ADJUST_STRIPS": False,
        "REPORT": tmp_path / "report.html",
    }
    result = run("calibrateintensity", INPUT=flight["ECHOES"], OUTPUT=tmp_path / "out.las", **options)
    assert brighter_pad(result["OUTPUT"]) == pytest.approx(0.45, rel=0.05) and result["UNCALIBRATED_COUNT"] == 0
    assert (
        "Range comes from the trajectory" in feedback.log
        and "Range comes from the trajectory" in (tmp_path / "report.html").read_text()
    )


def test_reflectance_field_is_found_by_its_name(run, flight, tmp_path):
    result = run(
        "calibrateintensity",
        INPUT=flight["ECHOES"],
        REFERENCE_AREAS=flight["REFERENCE_AREAS"],
        OUTPUT=tmp_path / "out.las",
    )
    assert brighter_pad(result["OUTPUT"]) == pytest.approx(0.45, rel=0.05)


def test_amiri_example_and_gain_polynomial(run, tmp_path):
    xyz = np.random.default_rng(0).random((50, 3)) * 20 + [EAST, NORTH, 0]
    source = write_cloud(
        tmp_path / "a.las", xyz, intensity=330, user_data=10, extra={"echo_range": np.full(50, 420, np.float32)}
    )
    options = {"INPUT": source, "OUTPUT": tmp_path / "out.las", "REFERENCE_AMPLITUDE": 250, "REFERENCE_RANGE": 600}
    for polynomial in ("1 0.1", "1.0,0.1", "1; 0,1", "1, 0.1"):
        run("calibrateintensity", GAIN_POLYNOMIAL=polynomial, **options)
        assert np.asarray(laspy.read(tmp_path / "out.las").cal_reflectance) == pytest.approx(0.312, abs=0.001)
    for polynomial in ("1,5", "one two"):
        with pytest.raises(QgsProcessingException, match="no clear list of numbers"):
            run("calibrateintensity", GAIN_POLYNOMIAL=polynomial, **options)


def test_blank_geotiff_keys_of_a_real_file_give_a_warning_and_no_false_crs(run, tmp_path, feedback):
    run("decomposewaveforms", INPUT=real(RIEGL_STRIP).with_suffix(".pls"), OUTPUT=tmp_path / "echoes.las")
    assert not read_las_layout(tmp_path / "echoes.las").crs.is_known and "no_crs" in feedback.codes
