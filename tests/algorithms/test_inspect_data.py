import numpy as np
import pytest
from builders import UTM_33, cone_forest, write_cloud

XYZ, ON_GROUND = cone_forest([(10, 10, 20)], size=20, density=10)
WITHOUT_CODE = UTM_33.replace(',AUTHORITY["EPSG","32633"]', "").replace("WGS 84 / UTM zone 33N", "Our grid")


def write_tile(path, east=0, wkt=UTM_33):
    xyz = XYZ + np.array([east, 0, 0])
    return write_cloud(path, xyz, wkt=wkt, classification=2 * ON_GROUND, return_number=1, number_of_returns=1)


def test_survey_gives_scalar_outputs_and_a_report(run, tmp_path, feedback):
    write_tile(tmp_path / "a.las")
    write_tile(tmp_path / "b.las", 20)
    (tmp_path / "c&d.las").write_bytes(b"")
    found = run("inspectdata", INPUT=tmp_path, REPORT=tmp_path / "report.html")
    expected = {
        "FILE_COUNT": 2,
        "BROKEN_COUNT": 1,
        "POINT_COUNT": 8000,
        "AREA": pytest.approx(0.08, rel=0.02),
        "POINT_DENSITY": pytest.approx(10, rel=0.02),
        "HAS_GROUND": True,
        "HAS_WAVEFORMS": False,
        "CRS_NAME": "EPSG:32633, WGS 84 / UTM zone 33N",
        "NEXT_STEP": "fwspecies:mapspecies",
    }
    assert {name: found[name] for name in expected} == expected
    assert found["PROBLEMS"].startswith("c&d.las is empty") and found["PROBLEMS"].splitlines()[0] in feedback.lines
    report = (tmp_path / "report.html").read_text("utf-8")
    assert "c&amp;d.las is empty" in report and "<img" in report


def test_one_grid_in_two_spellings_is_no_problem_but_another_grid_is(run, tmp_path):
    write_tile(tmp_path / "a.las")
    write_tile(tmp_path / "b.las", 20, WITHOUT_CODE.replace("298.257223563", "298.257222101").replace("WGS_1984", "X"))
    assert "CRS" not in run("inspectdata", INPUT=tmp_path)["PROBLEMS"]
    write_tile(tmp_path / "c.las", 40, WITHOUT_CODE.replace('meridian",15', 'meridian",9'))
    assert "is another in c.las;" in run("inspectdata", INPUT=tmp_path)["PROBLEMS"]
    assert "CRS" not in run("inspectdata", INPUT=tmp_path, CRS="EPSG:32633")["PROBLEMS"]


def test_crs_that_cannot_place_the_data_is_a_problem(run, tmp_path):
    prefixed = write_tile(tmp_path / "a.las", 33_000_000)
    assert "far outside the region of its CRS" in run("inspectdata", INPUT=prefixed)["PROBLEMS"]
    garbled = write_tile(tmp_path / "b.las", wkt='PROJCS["cut off",')
    assert "CRS" in run("inspectdata", INPUT=garbled)["PROBLEMS"].splitlines()[0]
