import json
import re
import shutil

import numpy as np
import pytest
from builders import (
    CHABLAIS,
    EAST,
    NORTH,
    RIEGL_FOREST,
    RIEGL_STRIP,
    UTM_33,
    cone_forest,
    real,
    render,
    write_cloud,
    write_pulsewaves,
    write_trees,
    write_waveform_las,
)

from fw_species.core.errors import CancelledError, FileError
from fw_species.core.features.catalogue import Need
from fw_species.core.tools.inspection.advice import Answer
from fw_species.core.tools.inspection.coverage import Coverage
from fw_species.core.tools.inspection.page import inspection_sections
from fw_species.core.tools.inspection.whole_survey import inspect_data

XYZ, ON_GROUND = cone_forest([(10, 10, 20)], size=20, density=10)
FIRST_HALF = np.arange(len(XYZ)) < len(XYZ) / 2
WAVES = render(np.full((400, 1), 40.0), np.full((400, 1), 90.0))
IN_FEET = UTM_33.replace('UNIT["metre",1],AUTHORITY["EPSG","32633"]', 'UNIT["US survey foot",0.304800609601219]')


def write_tile(path, xyz=XYZ, **changes):
    usual = {
        "intensity": 40,
        "return_number": 1,
        "number_of_returns": 1,
        "classification": np.resize(np.where(ON_GROUND, 2, 5), len(xyz)),
        "gps_time": np.linspace(1000, 1002, len(xyz)),
    }
    return write_cloud(path, xyz, **usual | changes)


def faults(found):
    return [problem for problem in found.problems if not problem.startswith("The range is unknown")]


def test_cloud_is_described_in_the_log(tmp_path, monitor):
    found = inspect_data(write_tile(tmp_path / "a.laz", extra={"Deviation": np.zeros(4000, "u1")}), monitor=monitor)
    assert not faults(found) and found.advice.next_step == "mapspecies"
    assert {
        "CRS: WGS 84 / UTM zone 33N",
        "Units: metres",
        "Points: 4,000",
        "Strips: 1",
        "Attributes: gps_time, intensity",
        "Attributes that are all 0: Deviation",
        "Waveforms: none",
    } <= set(monitor.facts)
    assert re.search(r"Density: (9\.9|10\.0) points and \1 first returns per m²", monitor.log)
    assert f"class 2 has {ON_GROUND.mean():.1%}" in found.facts["Ground"]
    assert found.advice.steps["decomposewaveforms"].answer == found.advice.features[Need.WIDTH].answer == Answer.NO


def test_density_is_per_square_metre_also_in_feet(tmp_path):
    found = inspect_data(write_tile(tmp_path / "a.las", XYZ * 3937 / 1200, wkt=IN_FEET))
    assert found.facts["Units"] == "US survey feet"
    assert found.contents.density(found.contents.points) == pytest.approx(10, rel=0.05)


@pytest.mark.parametrize(
    ("source", "pause", "strips"),
    [(np.where(FIRST_HALF, 7, 8), 300, 2), (0, 300, 2), (np.arange(4000) % 5, 0, 1), (np.arange(4000) % 5, 300, 2)],
)
def test_strips_are_told_by_source_or_else_by_time(tmp_path, source, pause, strips):
    time = np.linspace(1000, 1002, 4000) + pause * ~FIRST_HALF
    found = inspect_data(write_tile(tmp_path / "a.las", point_source_id=source, gps_time=time))
    assert list(found.contents.strips.values()) == [4000 // strips] * strips


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"wkt": ""}, "states no usable CRS"),
        ({"return_number": 0}, "lacks return numbers"),
        ({"return_number": np.where(FIRST_HALF, 1, 3)}, "return numbers above"),
        ({"gps_time": 0}, "has no GPS times"),
        ({"scan_angle": 14_500}, "scan angles that cannot be true"),
        ({"xyz": np.r_[XYZ, XYZ]}, "more than once"),
        ({"xyz": XYZ[::20]}, "too sparse"),
        ({"xyz": XYZ * [1, 1, 0.01] + [0, 0, 100]}, "nothing as tall as a tree"),
        ({"classification": 7}, "classed as noise or building"),
    ],
)
def test_each_fault_is_named_alone(tmp_path, changes, said):
    (fault,) = faults(inspect_data(write_tile(tmp_path / "a.las", **changes)))
    assert said in fault


def test_degrees_support_no_step(tmp_path):
    degrees = (XYZ - [EAST, NORTH, 0]) * [1e-5, 1e-5, 1] + [15, 48, 0]
    found = inspect_data(write_tile(tmp_path / "a.las", degrees, wkt="", scale=1e-7))
    assert "a.las has coordinates in degrees" in found.problems[0] and found.facts["Density"] == "unknown"
    assert not found.advice.next_step and {step.answer for step in found.advice.steps.values()} == {Answer.NO}


def test_segmented_cloud_goes_on_to_features(tmp_path):
    found = inspect_data(write_trees(tmp_path / "a.las", XYZ - [EAST, NORTH, 100], ~ON_GROUND))
    assert found.advice.next_step == "computefeatures" and found.advice.steps["computefeatures"].answer == Answer.YES


def test_waveforms_with_and_without_the_outgoing_pulse(tmp_path):
    pulses = inspect_data(write_pulsewaves(tmp_path / "a.pls", WAVES[:, 25:55], {1: WAVES}))
    packets = inspect_data(write_waveform_las(tmp_path / "b.las", WAVES, order=np.arange(800) // 2))
    for found in (pulses, packets):
        assert found.facts["Waveforms"] == "400 pulses; segments of 100 samples, 1 ns apart, of 8 bits"
        assert found.advice.features[Need.WAVEFORMS].answer == Answer.YES
    assert [found.facts["Outgoing pulse"] for found in (pulses, packets)] == ["recorded for 400 pulses", "not recorded"]
    assert [found.advice.steps["segmentcrowns"].answer for found in (pulses, packets)] == [Answer.LATER, Answer.YES]


def test_points_are_still_described_when_their_waveforms_are_missing(tmp_path):
    write_waveform_las(tmp_path / "a.las", WAVES).with_suffix(".wdp").unlink()
    found = inspect_data(tmp_path / "a.las")
    assert "a.wdp, which is missing" in "".join(found.problems) and "missing" in found.facts["Waveforms"]
    assert found.contents.points == 400 and found.advice.next_step == "calibrateintensity"


@pytest.mark.parametrize("as_vpc", [False, True])
def test_survey_adds_up_its_tiles_and_names_the_broken_ones(tmp_path, as_vpc):
    tiles = [write_tile(tmp_path / f"{number}.laz", XYZ + np.array([20 * number, 0, 0])) for number in range(4)]
    tiles[1].write_bytes(tiles[1].read_bytes()[:-3000])
    tiles[2].write_text("no cloud")
    listing = tmp_path / "all.vpc"
    listing.write_text(json.dumps({"features": [{"assets": {"data": {"href": f"./{tile.name}"}}} for tile in tiles]}))
    found = inspect_data(listing if as_vpc else tmp_path)
    assert found.broken == ("1.laz", "2.laz") and [fault[:5] for fault in faults(found)] == ["1.laz", "2.laz"]
    assert (found.contents.points, found.contents.coverage.area) == (8000, pytest.approx(800, rel=0.03))
    assert found.advice.recommendation.startswith("Replace or remove")
    assert "2 read, 2 broken" in "".join(inspection_sections(found))


def test_many_tiles_are_each_counted_once(tmp_path):
    for number in range(35):
        write_tile(tmp_path / f"{number}.las", XYZ[:100] + np.array([20 * number, 0, 0]))
    found = inspect_data(tmp_path).contents
    assert (found.files, found.points, found.coverage.counts.sum()) == (35, 3500, 3500)


def test_tiles_that_do_not_belong_together_are_named(tmp_path):
    shutil.copy(write_tile(tmp_path / "a.las"), tmp_path / "b.las")
    write_tile(tmp_path / "c.las", XYZ * 3937 / 1200, wkt=IN_FEET)
    unit, twin = faults(inspect_data(tmp_path))
    assert "is another in c.las" in unit and twin.startswith("b.las has the same size and bounds as a.las")


def test_nothing_readable_is_an_error(tmp_path):
    (tmp_path / "a.las").write_text("no cloud")
    with pytest.raises(FileError, match=r"a\.las is not a LAS"):
        inspect_data(tmp_path / "a.las")
    with pytest.raises(FileError, match=r"has no file that can be read: a\.las"):
        inspect_data(tmp_path)


def test_inspection_can_be_cancelled(tmp_path, monitor):
    monitor.cancel_at = 0.3
    with pytest.raises(CancelledError):
        inspect_data(write_tile(tmp_path / "a.las"), monitor=monitor)


def test_coverage_of_a_large_survey_keeps_few_cells_and_all_points():
    rng, coverage = np.random.default_rng(0), Coverage()
    for west in range(-2000, 2000, 1000):
        coverage = coverage.with_points(rng.uniform(0, 1000, (200_000, 2)) + np.array([west, 0]))
    assert len(coverage.counts) <= 200_000 and coverage.counts.sum() == 800_000
    assert coverage.area == pytest.approx(4e6, rel=0.01)


@pytest.mark.parametrize(
    ("name", "points", "pulses", "outgoing", "strips", "density"),
    [
        (CHABLAIS, 92_097, 0, 0, 5, 9.5),
        (RIEGL_FOREST, 0, 22_472, 22_472, 1, 4.4),
        (RIEGL_STRIP, 2535, 2368, 0, 1, 5.5),
        ("waveforms/rlas/fwf.laz", 2250, 1778, 0, 1, 0.6),
    ],
)
def test_real_files_have_their_known_figures(name, points, pulses, outgoing, strips, density):
    found = inspect_data(real(name)).contents
    assert (found.points, found.pulses, found.pulses_with_outgoing) == (points, pulses, outgoing)
    assert len(found.strips) == strips and found.density(found.shots) == pytest.approx(density, rel=0.05)
