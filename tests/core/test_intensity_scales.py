"""Flights and files whose intensity is on different scales, and forests that only look so."""

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, cone_forest, real, write_cloud

from fw_species.core.calibration.reference import ReferenceArea
from fw_species.core.calibration.sampling import SurveySamples
from fw_species.core.calibration.settings import CalibrationSettings
from fw_species.core.formats.cloud import Cloud
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.tools.inspection import scale_check
from fw_species.core.tools.inspection.scale_check import find_scale_changes

XYZ, ON_GROUND = cone_forest([(x, y, 20) for x in range(0, 97, 12) for y in range(4, 97, 11)], size=96, density=4)
IS_EAST = XYZ[:, 0] >= EAST + 48
COUNTS = np.random.default_rng(0).normal(np.where(ON_GROUND, 160, 100), 20).clip(20, 250).round()
# The source and the time of the eastern half. The western one has sources 1 and 2, at 1,000 s.
OTHER_FLIGHT, SAME_SOURCES, SAME_FLIGHT, NO_FLIGHTS = (11, 90_000), (1, 90_000), (1, 1000), (0, 0)


def halves(folder, factor, flight=OTHER_FLIGHT, gap=0, merged=False, crowns=1.0):
    """The east is stored times `factor`. Its crowns are really brighter by `crowns`."""
    true = np.rint(COUNTS * np.where(IS_EAST & ~ON_GROUND, crowns, 1))
    source, time = flight
    columns = {
        "intensity": np.rint(true * np.where(IS_EAST, factor, 1)),
        "point_source_id": (np.where(IS_EAST, source, 1) + np.arange(len(XYZ)) % 2) * (source > 0),
        "gps_time": np.where(IS_EAST, time, 1000) * (time > 0),
    }
    xyz = XYZ + np.outer(IS_EAST, [gap, 0, 0])
    (folder / "tiles").mkdir()
    for name, rows in {"both": slice(None)}.items() if merged else {"east": IS_EAST, "west": ~IS_EAST}.items():
        write_cloud(folder / f"tiles/{name}.las", xyz[rows], **{key: values[rows] for key, values in columns.items()})
    return folder / "tiles"


def about_scale(warnings):
    return [warning for warning in warnings if warning.startswith("Intensity is")]


def calibrated(tiles, *settings, **options):
    """The result, the eastern ground's strength over the western one's, and the warnings about scale."""
    summary = calibrate_intensity(tiles, tiles.with_name("out.las"), *settings, **options)
    cloud = laspy.read(tiles.with_name("out.las"))
    ground, east = cloud.z < 100.01, cloud.x >= EAST + 48
    ratio = cloud.cal_intensity[ground & east].mean() / cloud.cal_intensity[ground & ~east].mean()
    return cloud, ratio, about_scale(summary.notes.warnings)


@pytest.mark.parametrize("factor", [256, 2, 3.3, 0.4])
@pytest.mark.parametrize(
    ("flight", "merged"),
    [(OTHER_FLIGHT, False), (OTHER_FLIGHT, True), (SAME_SOURCES, True), (SAME_FLIGHT, False), (NO_FLIGHTS, False)],
)
def test_parts_that_touch_come_to_one_scale(tmp_path, factor, flight, merged):
    cloud, ratio, (warning,) = calibrated(halves(tmp_path, factor, flight, merged=merged))
    assert ratio == pytest.approx(1, abs=0.04) and not cloud.cal_flags.any()
    assert "where they meet" in warning and ("strips 1" if merged else "east") in warning


@pytest.mark.parametrize("flight", [OTHER_FLIGHT, SAME_FLIGHT, NO_FLIGHTS])
@pytest.mark.parametrize("factor", [256, 16.004, 2])
def test_stretched_counts_are_undone_far_apart_and_brighter_crowns_stay_so(tmp_path, flight, factor):
    cloud, ratio, (warning,) = calibrated(halves(tmp_path, factor, flight, gap=500, crowns=0.8))
    assert ratio == pytest.approx(1, abs=0.02) and "steps between the stored values" in warning
    assert cloud.cal_intensity[(cloud.z > 101) & (cloud.x > EAST + 48)].mean() == pytest.approx(80, rel=0.02)


@pytest.mark.parametrize(("factor", "left", "said"), [(0.1, 1, "usual brightness alone"), (0.4, 0.4, "cannot be told")])
def test_flights_far_apart_are_matched_or_left_and_the_way_out_is_given(tmp_path, factor, left, said):
    _, ratio, (warning,) = calibrated(halves(tmp_path, factor, gap=500))
    assert ratio == pytest.approx(left, rel=0.03)
    assert said in warning and "in west as in east" in warning and "map each flight on its own" in warning


@pytest.mark.parametrize("flight", [OTHER_FLIGHT, SAME_FLIGHT, NO_FLIGHTS])
@pytest.mark.parametrize("gap", [0, 500])
def test_another_forest_over_the_same_ground_is_no_change_of_scale(tmp_path, flight, gap):
    cloud, _, warnings = calibrated(halves(tmp_path, 1, flight, gap, crowns=2.2))
    assert not warnings and np.asarray(cloud.cal_intensity) == pytest.approx(np.asarray(cloud.intensity), rel=0.02)


def test_a_reference_area_in_one_file_serves_the_other(tmp_path):
    corners = XYZ[:, :2].min(axis=0) + np.array([[52, 9], [56, 9], [56, 10], [52, 10], [52, 9]])
    areas = [ReferenceArea((corners,), 0.4)]
    cloud, _, _ = calibrated(halves(tmp_path, 256, SAME_FLIGHT), reference_areas=areas)
    assert np.median(cloud.cal_reflectance[(cloud.z < 100.01) & (cloud.x < EAST + 48)]) == pytest.approx(0.4, rel=0.1)


def test_without_adjusting_strips_the_scales_stay(tmp_path):
    _, ratio, warnings = calibrated(halves(tmp_path, 256), CalibrationSettings(adjust_strips=False))
    assert ratio == pytest.approx(256, rel=0.02) and not warnings


def test_a_thin_sample_of_a_large_survey_still_finds_the_seam(tmp_path, monkeypatch):
    # As if the survey had many more points.
    prepare = SurveySamples.__init__
    monkeypatch.setattr(SurveySamples, "__init__", lambda samples, points: prepare(samples, 200 * points))
    _, ratio, (warning,) = calibrated(halves(tmp_path, 0.4))
    assert ratio == pytest.approx(1, abs=0.06) and "where they meet" in warning


def scale_changes(files):
    return find_scale_changes({file: Cloud(file).crs for file in sorted(files)})


@pytest.mark.parametrize(("factor", "gap"), [(256, 0), (0.4, 500), (256, -48)])
def test_the_check_before_a_run_warns_as_the_run_does(tmp_path, factor, gap):
    tiles = halves(tmp_path, factor, gap=gap)
    (warning,) = about_scale(calibrate_intensity(tiles, tmp_path / "out.las").notes.warnings)
    assert scale_changes(tiles.iterdir()) == [warning]


def test_the_check_finds_a_change_of_bit_depth_in_a_part_of_each_file(tmp_path, monkeypatch):
    monkeypatch.setattr(scale_check, "_MOST_POINTS", 8000)
    monkeypatch.setattr(scale_check, "_POINTS_AT_ONCE", 8000)
    (warning,) = scale_changes(halves(tmp_path, 256, gap=500).iterdir())
    assert "256 times as high in east" in warning


def test_chablais_in_8_and_16_bits_gives_the_values_of_8_bits(tmp_path):
    las, results = laspy.read(real(CHABLAIS)), []
    las.intensity, is_east = las.intensity.clip(0, 255), np.asarray(las.x) >= 974_368
    for factor in (1, 256):
        (tmp_path / str(factor)).mkdir()
        east = las[is_east]
        east.intensity, east.point_source_id = east.intensity * np.uint16(factor), east.point_source_id // 10
        east.write(tmp_path / f"{factor}/east.las")
        las[~is_east].write(tmp_path / f"{factor}/west.las")
        calibrate_intensity(tmp_path / str(factor), tmp_path / "out.las")
        results.append(np.asarray(laspy.read(tmp_path / "out.las").cal_intensity))
    assert np.allclose(*results, rtol=1e-5)


@pytest.mark.parametrize(
    ("folder", "pattern", "changes"),
    [
        ("quatre_montagnes/plots", "*.laz", False),
        ("quatre_montagnes/plots", "Verc-S1-4.laz", False),
        ("idtrees2020/plots", "MLBS*.laz", False),
        ("idtrees2020/plots", "OSBS*.laz", False),
        ("idtrees2020/plots", "*_1?.laz", True),
    ],
)
@pytest.mark.slow
def test_real_plots_are_warned_of_only_when_two_scanners_are_mixed(folder, pattern, changes):
    assert bool(scale_changes(real(f"forest/{folder}").glob(pattern))) == changes
