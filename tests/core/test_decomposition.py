import laspy
import numpy as np
import pytest
from builders import (
    RIEGL_FOREST,
    RIEGL_STRIP,
    SIGMA,
    STEP,
    echo_times,
    gaussian,
    real,
    render,
    ringing,
    skewed,
    write_pulsewaves,
    write_waveform_las,
)
from scipy.optimize import curve_fit
from scipy.spatial import cKDTree

from fw_species.core import threads
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.waveforms.gaussians import Samples, fit_gaussians
from fw_species.core.waveforms.settings import DecompositionMethod, DecompositionSettings

PLAIN = DecompositionSettings(DecompositionMethod.REITBERGER_2006)
COUNT = 1500


@pytest.fixture
def decompose(tmp_path, monitor):
    def run(waves, settings=None, **options):
        source = write_waveform_las(tmp_path / "waves.las", waves, **options)
        decompose_waveforms(source, tmp_path / "echoes.las", settings or DecompositionSettings(), monitor=monitor)
        return laspy.read(tmp_path / "echoes.las")

    return run


def lone_echoes(low=60, high=200, count=COUNT):
    rng = np.random.default_rng(1)
    return rng.uniform(20, 40, (count, 1)), rng.uniform(low, high, (count, 1))


def with_second(times, amplitudes, delay, amplitude):
    """Gives every fourth pulse a second echo."""
    chosen = np.arange(len(times))[:, None] % 4 == 0
    return np.c_[times, times + delay], np.c_[amplitudes, chosen * amplitude], chosen[:, 0]


def per_pulse(cloud, count=COUNT):
    return np.bincount(echo_times(cloud)[0], minlength=count)


@pytest.mark.parametrize("batch", [5, 400])
def test_batched_fit_agrees_with_scipy(batch):
    def model(time, *p):
        return p[0] * gaussian(time - p[4], p[2]) + p[1] * gaussian(time - p[5], p[3])

    clock, truth = np.arange(30.0), np.array([80, 40, 2.0, 2.6, 11, 17])
    values = model(clock, *truth)[:, None] + np.random.default_rng(0).normal(0, 1, (30, batch))
    start = np.repeat(np.float32([60, 60, 2.3, 2.3, 10, 18]).reshape(3, 2, 1), batch, 2)
    time = np.repeat(clock[:, None], batch, 1).astype(np.float32)
    samples = Samples(time, values.astype(np.float32), np.full(batch, len(clock)))
    fit = fit_gaussians(samples, start, (np.float32(0.1), np.float32(500)), 1e-3, 30)
    assert fit.converged.all()
    for column in range(5):
        expected, covariance = curve_fit(model, clock, values[:, fit.order[column]], truth, absolute_sigma=True)
        assert fit.parameters[..., column].ravel() == pytest.approx(expected, rel=0.005)
        assert fit.position_variance[:, column] == pytest.approx(np.diag(covariance)[4:], rel=0.1)


@pytest.mark.parametrize("settings", [None, PLAIN])
def test_echo_attributes_are_those_of_the_gaussian(decompose, settings):
    times, amplitudes = lone_echoes()
    cloud = decompose(render(times, amplitudes), settings)
    pulse, time = echo_times(cloud)
    main = np.abs(time - times[pulse, 0]) < 1
    assert main.sum() == COUNT and main.mean() > 0.97
    assert np.median(cloud.echo_amplitude[main] / amplitudes[:, 0]) == pytest.approx(1, abs=0.01)
    assert np.median(cloud.echo_width) == pytest.approx(4.5, abs=0.05)
    assert np.median(cloud.echo_energy[main] / amplitudes[:, 0]) == pytest.approx(SIGMA * np.sqrt(2 * np.pi), rel=0.01)
    assert "echo_range" not in cloud.point_format.dimension_names


def test_range_sigma_predicts_the_real_error(decompose):
    times, amplitudes = lone_echoes(10, 60)
    cloud = decompose(render(times, amplitudes))
    pulse, time = echo_times(cloud)
    assert np.median(np.abs(time - times[pulse, 0]) * STEP / cloud.range_sigma) / 0.6745 == pytest.approx(1, abs=0.2)


def test_limit_on_range_precision_drops_and_counts_echoes(decompose, monitor):
    waves = render(*lone_echoes(6, 100))
    every, precise = decompose(waves), decompose(waves, DecompositionSettings(max_range_sigma=0.01))
    assert 0 < len(precise) == np.count_nonzero(every.range_sigma <= 0.01) < len(every)
    assert f"Skipped {len(every) - len(precise):,} echoes over the limit" in monitor.log


def test_echoes_40_cm_apart_are_separated_but_one_wide_echo_is_not(decompose):
    times, amplitudes = lone_echoes(40, 120)
    times, amplitudes, paired = with_second(times, amplitudes, 0.4 / STEP, 80)
    wide = render(*lone_echoes(40, 120, 500), lambda time: gaussian(time, 1.25 * SIGMA))
    counts = per_pulse(decompose(np.r_[render(times, amplitudes), wide]))
    assert np.mean(counts[:COUNT][paired] == 2) > 0.92
    assert np.mean(counts[:COUNT][~paired] == 1) > 0.99
    assert np.mean(counts[COUNT:] == 1) > 0.9


@pytest.mark.parametrize(
    ("response", "options"),
    [
        (ringing, {}),
        (ringing, {"noise": 0.0}),
        (skewed, {"floor": 14}),
        (skewed, {"floor": 14, "spacing": 2.0}),
        (ringing, {"spacing": 0.4, "length": 300}),
        (ringing, {"floor": np.random.default_rng(3).normal(20, 3, (COUNT, 1))}),
    ],
)
def test_response_makes_no_ghosts_and_weak_echoes_under_strong_ones_survive(decompose, response, options):
    times, amplitudes = lone_echoes(100, 200)
    delay = np.random.default_rng(2).uniform(9 if response is ringing else 14, 30, (COUNT, 1))
    times, amplitudes, weak = with_second(times, amplitudes, delay, 9)
    cloud = decompose(render(times, amplitudes, response, **options), spacing=options.get("spacing", 1.0))
    pulse, time = echo_times(cloud)
    assert np.mean(per_pulse(cloud)[~weak] == 1) > 0.98
    assert np.count_nonzero(weak[pulse] & (np.abs(time - times[pulse, 1]) < 2)) > 0.95 * weak.sum()


def test_weak_echo_exactly_on_the_ringing_bump_survives(decompose):
    times, amplitudes, weak = with_second(*lone_echoes(120, 200), 10.5, 8)
    counts = per_pulse(decompose(render(times, amplitudes, ringing)))
    assert np.mean(counts[weak] == 2) > 0.95
    assert np.mean(counts[~weak] == 1) > 0.98


def test_sixteen_bit_scanner_with_a_wide_range_of_amplitudes(decompose):
    times, amplitudes = lone_echoes(np.log(200), np.log(30_000))
    cloud = decompose(render(times, np.exp(amplitudes), ringing, floor=400, noise=12, top=65535))
    assert np.mean(per_pulse(cloud) == 1) > 0.98


def test_noise_alone_gives_almost_no_echoes(decompose, monitor):
    assert len(decompose(render(np.zeros((COUNT, 1)), np.zeros((COUNT, 1)), length=160))) < 0.01 * COUNT
    assert "pulses gave no echo" in monitor.log


@pytest.mark.parametrize("level", [0, 7, 255])
def test_constant_waveforms_give_an_empty_cloud(decompose, level):
    assert len(decompose(np.full((50, 60), level, np.uint8))) == 0


@pytest.mark.parametrize("count", [1, 5])
def test_a_few_pulses_fall_back_on_the_ringing_rule(decompose, monitor, count):
    cloud = decompose(render(np.tile([30, 38.5], (count, 1)), np.tile([150, 12], (count, 1))))
    assert echo_times(cloud)[1] == pytest.approx([30] * count, abs=0.3)
    assert "ringing rule applies" in monitor.log


@pytest.mark.parametrize(("delay", "amplitude", "expected"), [(9, 20, 1), (9, 40, 2), (12, 20, 2)])
def test_plain_method_drops_a_peak_only_if_both_near_and_weak(decompose, delay, amplitude, expected):
    waves = render(np.tile([30, 30 + delay], (50, 1)), np.tile([150, amplitude], (50, 1)))
    assert np.median(per_pulse(decompose(waves, PLAIN), 50)) == expected


@pytest.mark.parametrize(("response", "top"), [(gaussian, 255), (ringing, 255), (ringing, 1023)])
def test_clipped_echoes_are_flagged_and_fitted_on_their_flanks(decompose, response, top):
    times, amplitudes = lone_echoes(0.3 * top, 2.5 * top)
    cloud = decompose(render(times, amplitudes, response, top=top))
    pulse, time = echo_times(cloud)
    truth, main = amplitudes[pulse, 0], np.abs(time - times[pulse, 0]) < 0.5
    assert np.mean(per_pulse(cloud) == 1) > 0.97
    assert cloud.echo_saturated[main & (truth > 1.1 * top)].all()
    assert not cloud.echo_saturated[truth < 0.9 * top].any()
    assert np.median((cloud.echo_amplitude / truth)[main & (truth > 1.5 * top)]) == pytest.approx(1, abs=0.08)


def test_returns_are_numbered_along_the_beam_beyond_what_las_can_count(decompose):
    times = np.tile(15 + 9.0 * np.arange(18), (30, 1))
    cloud = decompose(render(times, np.full(times.shape, 60), length=260), user_data=77)
    assert echo_times(cloud)[1].reshape(30, 18) == pytest.approx(times, abs=0.3)
    assert list(cloud.return_number[:18]) == [*range(1, 16), 15, 15, 15]
    assert set(cloud.number_of_returns) == {15} and set(cloud.user_data) == {77}


def test_pulsewaves_gives_range_outgoing_pulse_and_one_set_of_echoes_from_two_channels(tmp_path, monitor):
    times, amplitudes = lone_echoes(count=200)
    outgoing = render(np.full((200, 1), 12.0), np.full((200, 1), 150), length=28)
    source = write_pulsewaves(
        tmp_path / "a.pls", outgoing, {0: render(times, amplitudes / 4), 1: render(times, amplitudes)}
    )
    decompose_waveforms(source, tmp_path / "echoes.laz", monitor=monitor)
    cloud = laspy.read(tmp_path / "echoes.laz")
    assert np.asarray(cloud.echo_amplitude) == pytest.approx(amplitudes[:, 0], abs=4)
    assert np.asarray(cloud.echo_range) == pytest.approx((3000 + times[:, 0]) * STEP, abs=0.03)
    assert np.median(cloud.outgoing_width) == pytest.approx(4.5, abs=0.05)
    assert np.median(cloud.outgoing_energy) == pytest.approx(150 * SIGMA * np.sqrt(2 * np.pi), rel=0.01)
    assert "Skipped 200 second recordings" in monitor.log


def test_outgoing_pulses_give_the_response_where_no_return_is_hard(tmp_path, monitor):
    outgoing = render(*(np.full((300, 1), value) for value in (12.0, 150)), ringing, length=60)
    source = write_pulsewaves(tmp_path / "a.pls", outgoing, {1: render(*lone_echoes(8, 12, 300), ringing)})
    assert sum(decompose_waveforms(source, tmp_path / "echoes.las", monitor=monitor).echoes) == pytest.approx(
        300, abs=5
    )
    assert "learned from the outgoing pulses" in monitor.log


def test_result_does_not_depend_on_the_number_of_threads(simulated, tmp_path, monkeypatch):
    monkeypatch.setattr(threads, "_MOST_THREADS", 1)
    decompose_waveforms(simulated[0], tmp_path / "echoes.las")
    assert np.array_equal(laspy.read(tmp_path / "echoes.las").points.array, laspy.read(simulated[1]).points.array)


def test_riegl_strip_agrees_with_the_vendor_and_with_its_pulsewaves_twin(tmp_path):
    source = real(RIEGL_STRIP)
    summary = decompose_waveforms(source, tmp_path / "las.las")
    decompose_waveforms(source.with_suffix(".pls"), tmp_path / "pls.las")
    vendor, found, twin = laspy.read(source), laspy.read(tmp_path / "las.las"), laspy.read(tmp_path / "pls.las")
    single = np.asarray(vendor.number_of_returns) == 1
    first, last = (np.searchsorted(found.gps_time, vendor.gps_time[single], side) for side in ("left", "right"))
    one = last - first == 1
    assert one.mean() >= 0.97
    assert np.median(np.linalg.norm(found.xyz[first[one]] - vendor.xyz[single][one], axis=1)) < 0.05
    assert sum(summary.scanner_points) == 2535 and summary.scanner_points[0] == summary.pulses == 2368
    assert len(twin) == pytest.approx(len(found), abs=5)
    assert np.mean(cKDTree(twin.xyz).query(found.xyz)[0] < 0.01) > 0.995


def test_riegl_forest_has_no_ghosts_under_the_ground(tmp_path):
    decompose_waveforms(real(RIEGL_FOREST), tmp_path / "echoes.las")
    normalize_heights(tmp_path / "echoes.las", tmp_path / "heights.las")
    height = laspy.read(tmp_path / "heights.las").HeightAboveGround
    assert np.count_nonzero(height < -0.7) < 0.005 * np.count_nonzero(np.abs(height) < 0.3)


@pytest.mark.parametrize(("floor", "noise"), [(210, 3), (3, 0.8)])
def test_zeros_that_pad_a_waveform_are_not_its_floor(decompose, floor, noise):
    times, amplitudes = lone_echoes()
    waves = render(times, amplitudes, length=300, floor=floor, noise=noise, top=4095)
    waves[np.arange(300) >= np.random.default_rng(0).integers(90, 200, (COUNT, 1))] = 0
    waves[::3, 60:80] *= floor < 10
    cloud = decompose(waves)
    assert np.mean(per_pulse(cloud) == 1) > 0.99
    assert np.median(cloud.echo_amplitude) == pytest.approx(np.median(amplitudes), abs=1.5)


@pytest.mark.parametrize(("delay", "amplitude"), [(11, 45), (20, 15)])
def test_a_target_behind_every_return_is_not_learned_as_ringing(decompose, delay, amplitude):
    times = lone_echoes()[0] + [0, delay]
    assert np.mean(per_pulse(decompose(render(times, np.tile([150, amplitude], (COUNT, 1))))) == 2) > 0.98


def test_recordings_cut_close_around_wide_echoes(decompose):
    times, amplitudes = lone_echoes(200, 600)
    waves = render(times / 4 + 22, amplitudes, lambda time: gaussian(time, 6.5), 60, floor=210, noise=3, top=4095)
    cloud = decompose(waves)
    assert np.mean(per_pulse(cloud) == 1) > 0.98
    assert np.median(cloud.echo_amplitude) == pytest.approx(np.median(amplitudes), rel=0.02)
