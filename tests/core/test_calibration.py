from dataclasses import replace

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, RIEGL_FOREST, RIEGL_STRIP, real, write_cloud

from fw_species.core.calibration.calibrator import Missed
from fw_species.core.calibration.reference import ReferenceArea
from fw_species.core.calibration.settings import CalibrationSettings
from fw_species.core.errors import FileError
from fw_species.core.formats.trajectory import Trajectory
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.decompose import decompose_waveforms

NO_STRIPS = CalibrationSettings(adjust_strips=False)
PATCH = np.random.default_rng(0).random((500, 3)) * [20, 20, 0.1] + [EAST, NORTH, 100]


@pytest.fixture
def calibrate(tmp_path, monitor):
    def run(source, settings=None, **options):
        calibrate_intensity(
            source, tmp_path / "calibrated.laz", settings or CalibrationSettings(), monitor=monitor, **options
        )
        return laspy.read(tmp_path / "calibrated.laz")

    return run


@pytest.fixture(scope="module")
def two_heights(tmp_path_factory):
    folder = tmp_path_factory.mktemp("two_heights")
    truth = simulate_forest(
        folder / "waves.las", ForestSettings(seed=5, size=50), FlightSettings(flying_height=500, second_height=900)
    )
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    return (
        folder / "echoes.las",
        truth,
        Trajectory(folder / "flight.csv", truth.trajectory[:, 0], truth.trajectory[:, 1:], False),
    )


def true_range(cloud, truth):
    scanner = np.column_stack(
        [np.interp(cloud.gps_time, truth.trajectory[:, 0], axis) for axis in truth.trajectory[:, 1:].T]
    )
    return np.linalg.norm(scanner - cloud.xyz, axis=1)


def range_used(cloud):
    return np.sqrt(cloud.cross_section / cloud.cal_reflectance / np.pi) / 0.0005


def test_amiri_example_gives_31_percent(tmp_path, calibrate):
    source = write_cloud(tmp_path / "a.las", PATCH, intensity=165, extra={"echo_range": np.full(500, 420, np.float32)})
    cloud = calibrate(source, CalibrationSettings(reference_amplitude=250, reference_range=600))
    assert np.asarray(cloud.cal_reflectance) == pytest.approx(0.312, abs=0.001)
    assert np.asarray(cloud.cross_section) == pytest.approx(np.pi * 0.312 * (420 * 0.0005) ** 2, rel=0.003)
    assert np.asarray(cloud.backscatter_coeff) == pytest.approx(4 * 0.312, rel=0.003)


def test_exponent_offset_and_gain_are_applied_and_values_are_not_clipped(tmp_path, calibrate):
    source = write_cloud(
        tmp_path / "a.las", PATCH, intensity=60_010, user_data=100, extra={"echo_range": np.full(500, 2000, np.float32)}
    )
    settings = CalibrationSettings(
        range_exponent=3, attenuation=0, amplitude_offset=10, gain_polynomial=(1, 0.005, 0.00005)
    )
    assert np.asarray(calibrate(source, settings).cal_intensity) == pytest.approx(60_000 / 2 * 8)


def test_energy_and_width_are_relative_to_the_outgoing_pulse(tmp_path, calibrate):
    power = np.linspace(1, 2, 500, dtype=np.float32)
    extra = {
        "echo_amplitude": 40 * power,
        "echo_width": 6 + 0 * power,
        "outgoing_energy": 500 * power,
        "outgoing_width": 4 + 0 * power,
    }
    cloud = calibrate(write_cloud(tmp_path / "a.las", PATCH, extra=extra))
    assert np.asarray(cloud.cal_intensity) == pytest.approx(40 * 6 * 1.0645 / 500, rel=1e-3)
    assert np.asarray(cloud.cal_width) == pytest.approx(1.5)
    assert not {"cal_reflectance", "cross_section"} & set(cloud.point_format.dimension_names)


@pytest.mark.parametrize(("name", "decibels", "linear"), [("Amplitude", 20, 100), ("Reflectance", -10, 0.1)])
def test_riegl_decibels_become_linear(tmp_path, calibrate, name, decibels, linear):
    cloud = calibrate(write_cloud(tmp_path / "a.las", PATCH, extra={name: np.full(500, decibels, np.float32)}))
    assert np.asarray(cloud.cal_intensity) == pytest.approx(linear)
    assert ("cal_reflectance" in cloud.point_format.dimension_names) == (name == "Reflectance")


def test_a_cloud_without_intensity_gets_none_made_up(tmp_path, calibrate, monitor):
    assert "cal_intensity" not in calibrate(write_cloud(tmp_path / "a.las", PATCH)).point_format.dimension_names
    assert "no_intensities" in monitor.codes


@pytest.mark.parametrize("with_trajectory", [True, False])
@pytest.mark.parametrize("settings", [None, NO_STRIPS])
@pytest.mark.slow
def test_reflectance_is_recovered_from_two_flying_heights(two_heights, calibrate, with_trajectory, settings):
    source, truth, trajectory = two_heights
    known, other = truth.reference_areas
    cloud = calibrate(source, settings, trajectory=trajectory if with_trajectory else None, reference_areas=[known])
    for strip in (1, 2):
        on_pad = other.contains(cloud.xyz) & (cloud.point_source_id == strip)
        assert np.median(cloud.cal_reflectance[on_pad]) == pytest.approx(other.reflectance, rel=0.05)
    assert range_used(cloud) == pytest.approx(true_range(cloud, truth), rel=0.005)


@pytest.mark.parametrize(("seconds", "metres"), [(-(2000 * 604_800 - 1e9), 0), (1e9, 0), (-18, 0), (0, 47)])
def test_trajectory_in_another_time_base_or_height_datum_is_converted(two_heights, calibrate, monitor, seconds, metres):
    source, truth, trajectory = two_heights
    time = trajectory.time + abs(seconds) if seconds < -100 else trajectory.time + seconds
    cloud = calibrate(
        source,
        trajectory=replace(trajectory, time=time, xyz=trajectory.xyz + np.array([0, 0, metres])),
        reference_areas=truth.reference_areas,
    )
    assert range_used(cloud) == pytest.approx(true_range(cloud, truth), abs=1.5)
    assert ("height datum" if metres else "time base") in monitor.log


@pytest.mark.parametrize(
    ("seconds", "east", "cause"),
    [(5000, 0, "covers the times"), (0, 400_000, "another CRS"), (0, 200, "degrees off the beams")],
)
def test_trajectory_that_does_not_fit_is_named_as_the_cause(two_heights, calibrate, tmp_path, seconds, east, cause):
    source, _, trajectory = two_heights
    with pytest.raises(FileError, match=f"flight.csv .*{cause}"):
        calibrate(
            source,
            trajectory=replace(trajectory, time=trajectory.time + seconds, xyz=trajectory.xyz + np.array([east, 0, 0])),
        )
    assert not list(tmp_path.iterdir())


def test_points_that_cannot_be_calibrated_are_marked_counted_and_kept(two_heights, calibrate, tmp_path, monitor):
    source, truth, trajectory = two_heights
    las = laspy.read(source)
    las.gps_time[100:130], las.gps_time[200:210], las.point_source_id[300:305] = -1, 1234, 9
    las.write(tmp_path / "a.las")
    cloud = calibrate(tmp_path / "a.las", trajectory=trajectory, reference_areas=truth.reference_areas)
    assert list(np.flatnonzero(cloud.cal_flags == Missed.RANGE)) == [*range(100, 130), *range(200, 210)]
    assert list(np.flatnonzero(cloud.cal_flags == Missed.STRIP)) == [*range(300, 305)]
    assert "scanner was estimated for 40 points" in monitor.log and "5 points lie in strips" in monitor.log
    assert np.isfinite(cloud.cal_intensity).all() and np.isnan(cloud.cal_reflectance[100:130]).all()
    assert all(np.array_equal(las[name], cloud[name]) for name in las.point_format.dimension_names)


def test_reference_area_beside_the_cloud_is_refused(two_heights, calibrate):
    with pytest.raises(FileError, match="only 0 unclipped single returns"):
        calibrate(two_heights[0], reference_areas=[ReferenceArea((np.array([[0, 0], [9, 0], [0, 9], [0, 0]]),), 0.2)])


def test_a_hole_in_a_reference_area_is_outside():
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]])
    assert list(ReferenceArea((3 * square, square), 0.2).contains(np.array([[0, 0], [2, 0], [4, 0]]))) == [
        False,
        True,
        False,
    ]


@pytest.mark.parametrize("by_source", [True, False])
def test_strips_are_evened_out_while_real_differences_between_stands_stay(simulated, calibrate, tmp_path, by_source):
    las = laspy.read(simulated[1])
    east, second = np.asarray(las.x) - EAST, np.asarray(las.point_source_id == 2)
    # The east stand is twice as bright and lies mostly under the second strip, whose receiver is three times as keen.
    true = np.asarray(las.echo_energy) * np.where(east > 30, 2, 1)
    kept = np.where(second, east > 20, east < 40)
    columns = {name: las[name][kept] for name in ("gps_time", "return_number", "number_of_returns")}
    intensity = (true * np.where(second, 3, 1))[kept]
    source = write_cloud(
        tmp_path / "a.las", las.xyz[kept], intensity=intensity, point_source_id=second[kept] * by_source, **columns
    )
    scale = calibrate(source, CalibrationSettings(recover_range=False)).cal_intensity / true[kept]
    assert np.median(scale[east[kept] > 45]) / np.median(scale[east[kept] < 15]) == pytest.approx(1, abs=0.07)


def test_scanner_channels_are_not_adjusted_to_each_other(tmp_path, calibrate):
    channel = np.repeat([0, 1], 500)
    cloud = calibrate(
        write_cloud(tmp_path / "a.las", np.r_[PATCH, PATCH], scanner_channel=channel, intensity=100 + 200 * channel)
    )
    assert np.array_equal(cloud.cal_intensity, cloud.intensity)


def test_calibrating_again_replaces_and_removes_old_values(two_heights, calibrate, tmp_path):
    source, truth, _ = two_heights
    calibrate_intensity(source, tmp_path / "first.las", reference_areas=truth.reference_areas)
    assert np.array_equal(calibrate(tmp_path / "first.las").points.array, calibrate(source).points.array)


def test_chablais_lines_come_within_15_percent(calibrate):
    cloud = calibrate(real(CHABLAIS))
    canopy = (cloud.return_number == 1) & (cloud.classification != 2)
    medians = [
        np.median(cloud.cal_intensity[canopy & (cloud.point_source_id == line)])
        for line in (24025, 24055, 25043, 25130)
    ]
    assert max(medians) / min(medians) < 1.15


def test_recovered_range_agrees_with_the_real_scanner_position(tmp_path):
    decompose_waveforms(real(RIEGL_FOREST), tmp_path / "echoes.las")
    las = laspy.read(tmp_path / "echoes.las")
    true = np.median(las.echo_range)
    las.remove_extra_dim("echo_range")
    las.write(tmp_path / "bare.las")
    assert calibrate_intensity(tmp_path / "bare.las", tmp_path / "out.las").strips[0].range == pytest.approx(
        true, rel=0.01
    )


def test_wrapped_riegl_amplitudes_do_not_explode(calibrate):
    cloud = calibrate(real(RIEGL_STRIP))
    assert cloud.cal_intensity.max() < 10 * np.median(cloud.cal_intensity)


def test_attributes_spread_over_two_records_keep_their_names(calibrate):
    names = list(calibrate(real("waveforms/laspy/append-bug.laz")).point_format.extra_dimension_names)
    assert len(names) == 4 and "ExtraBytes" not in names


@pytest.mark.parametrize(
    ("name", "values", "white"),
    [
        ("Amplitude", np.uint16([20, 46]), 1),
        ("Amplitude", np.float32([20, 180]), 1),
        ("Reflectance", np.float32([10, 60]), 100),
    ],
)
def test_linear_values_under_riegl_names_stay_linear(tmp_path, calibrate, name, values, white):
    values = np.tile(values, 250)
    cloud = calibrate(write_cloud(tmp_path / "a.las", PATCH, extra={name: values}))
    assert np.asarray(cloud.cal_intensity) == pytest.approx(values / white)


def test_leap_seconds_are_found_without_beams(two_heights, calibrate, tmp_path, monitor):
    source, _, trajectory = two_heights
    las = laspy.read(source)
    las.points = las.points[np.asarray(las.return_number) == 1]
    las.write(tmp_path / "first.las")
    calibrate(tmp_path / "first.las", trajectory=replace(trajectory, time=trajectory.time - 18))
    assert "+18 s were added" in monitor.log
