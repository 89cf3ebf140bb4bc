"""Waveform files as other writers make them: gains, flags, directions, packed samples, tables and times."""

import struct

import laspy
import numpy as np
import pytest
from builders import (
    RIEGL_FOREST,
    RIEGL_STRIP,
    STEP,
    TOP,
    echo_times,
    real,
    render,
    write_pulsewaves,
    write_waveform_las,
)

from fw_species.core.calibration.gains import CalibratedEchoes, Gains
from fw_species.core.calibration.settings import CalibrationSettings
from fw_species.core.errors import FileError
from fw_species.core.features.raw_signal import RawSignal
from fw_species.core.formats.sources import open_waveforms
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.waveforms.decompose import receiver_of
from fw_species.core.waveforms.learning import learn_scanner
from fw_species.core.waveforms.settings import DecompositionMethod, DecompositionSettings

COUNT = 200
TIMES = np.random.default_rng(0).uniform(20, 40, (COUNT, 1))
PAIRS = np.c_[TIMES, TIMES + 30]


@pytest.fixture
def echoes_of(tmp_path, monitor):
    def run(source, method=DecompositionMethod.LEARNED_RESPONSE):
        decompose_waveforms(source, tmp_path / "echoes.las", DecompositionSettings(method), monitor=monitor)
        return laspy.read(tmp_path / "echoes.las")

    return run


def whole_batch(path):
    file = open_waveforms(path)
    return file.batch(file.records(0, file.count))


def with_gains(path, gain, floor):
    """Echoes of 1.6 V, through a descriptor for each distinct gain."""
    las = laspy.read(write_waveform_las(path, render(TIMES, 1.6 / gain[:, None], floor=floor[:, None])))
    gains, first, index = np.unique(gain, return_index=True, return_inverse=True)
    las.header.vlrs = [
        laspy.VLR("LASF_Spec", 100 + number, "", struct.pack("<BBIIdd", 8, 0, 100, 1000, one, -one * floor[row]))
        for number, (one, row) in enumerate(zip(gains, first))
    ]
    las.wavepacket_index = index + 1
    las.write(path)
    return path


def two_returns(path, point_format=9):
    """Each pulse has two echoes and a point at each, on a slanting beam."""
    order = np.repeat(np.arange(COUNT), 2)
    las = laspy.read(write_waveform_las(path, render(PAIRS, np.full((COUNT, 2), 90)), point_format, order=order))
    time = PAIRS.ravel()
    las.x, las.z, las.return_point_wave_location = las.x + 0.6 * STEP * time, TOP - 0.8 * STEP * time, 1000 * time
    las.x_t, las.z_t = np.full(len(time), -0.6 * STEP / 1000), np.full(len(time), 0.8 * STEP / 1000)
    return las


@pytest.mark.parametrize("method", DecompositionMethod)
@pytest.mark.parametrize("others", [5, 90])
def test_equal_volts_give_equal_amplitudes(tmp_path, echoes_of, monitor, method, others):
    is_other = np.arange(COUNT) < others
    source = with_gains(tmp_path / "a.las", np.where(is_other, 0.01, 0.02), np.where(is_other, 30, 5))
    echoes = echoes_of(source, method)
    amplitude = np.asarray(echoes.echo_amplitude)
    assert len(echoes) == COUNT and "counts of 0.02 V" in monitor.log
    assert [np.median(amplitude[is_other]), np.median(amplitude[~is_other])] == pytest.approx([80, 80], rel=0.03)


def test_dips_under_a_negative_gain_are_echoes(tmp_path, echoes_of):
    echoes = echoes_of(with_gains(tmp_path / "a.las", np.full(COUNT, -0.02), np.full(COUNT, 250)))
    assert np.asarray(echoes.echo_amplitude) == pytest.approx(np.full(COUNT, 80), rel=0.05)


def test_files_of_different_gain_share_one_scale_in_echoes_and_raw_features(tmp_path, echoes_of):
    (tmp_path / "tiles").mkdir()
    with_gains(tmp_path / "tiles/a.las", np.full(COUNT, 0.01), np.full(COUNT, 5))
    las = laspy.read(with_gains(tmp_path / "tiles/b.las", np.full(COUNT, 0.04), np.full(COUNT, 5)))
    las.gps_time = las.gps_time + 1000
    las.write(tmp_path / "tiles/b.las")
    assert np.asarray(echoes_of(tmp_path / "tiles").echo_amplitude) == pytest.approx(160, rel=0.08)
    scanner = learn_scanner(whole_batch(tmp_path / "tiles/a.las"))
    (segments,) = whole_batch(tmp_path / "tiles/b.las").returning
    signal = RawSignal([(segments, receiver_of(segments, scanner.returning))])
    assert np.median(signal.peak_amplitude) == pytest.approx(160, rel=0.03)


@pytest.mark.parametrize("point_format", [4, 9])
@pytest.mark.parametrize(("name", "mark"), [("withheld", 1), ("classification", 7), ("classification", 18)])
def test_withheld_and_noise_points_give_no_echoes(tmp_path, echoes_of, monitor, point_format, name, mark):
    las = two_returns(tmp_path / "a.las", point_format)
    rejected = np.zeros((COUNT, 2), bool)
    rejected[:10], rejected[10:17, 0], rejected[17:20, 1] = True, True, True
    las[name] = (rejected.ravel() * mark).astype(np.uint8)
    las.write(tmp_path / "a.las")
    echoes = echoes_of(tmp_path / "a.las")
    assert echoes.xyz == pytest.approx(las.xyz[~rejected.ravel()], abs=0.03)
    assert list(echoes.number_of_returns[:11]) == [1] * 10 + [2]
    assert "Skipped 10 waveforms whose points are all withheld" in monitor.log
    assert "Skipped 10 echoes at points that are withheld" in monitor.log


def test_a_file_of_nothing_but_withheld_points_is_refused(tmp_path, echoes_of):
    las = two_returns(tmp_path / "a.las")
    las.withheld = np.ones(len(las), np.uint8)
    las.write(tmp_path / "a.las")
    with pytest.raises(FileError, match=r"a.las has no usable .* all withheld"):
        echoes_of(tmp_path / "a.las")


@pytest.mark.parametrize("location_sign", [1, -1])
@pytest.mark.parametrize("pulses", [COUNT, 60])
def test_a_vector_that_points_down_is_turned_round(tmp_path, echoes_of, monitor, location_sign, pulses):
    las = two_returns(tmp_path / "a.las")
    for name, sign in (("x_t", -1), ("z_t", -1), ("return_point_wave_location", location_sign)):
        las.points.array[name][: 2 * pulses] *= sign
    las.write(tmp_path / "a.las")
    assert echoes_of(tmp_path / "a.las").xyz == pytest.approx(las.xyz, abs=0.03)
    assert any(warning.startswith(f"{pulses} pulses have an x(t)") for warning in monitor.warnings)


def test_a_scanner_that_really_looks_up_is_believed(tmp_path, echoes_of, monitor):
    las = two_returns(tmp_path / "a.las")
    las.z, las.z_t = 2 * TOP - np.asarray(las.z), -las.z_t
    las.write(tmp_path / "a.las")
    assert echoes_of(tmp_path / "a.las").xyz == pytest.approx(las.xyz, abs=0.03)
    assert "x(t)" not in monitor.log


def packed_file(path, bits, stride, order="little", filling=0):
    waves = render(TIMES, np.full((COUNT, 1), 200), length=99)
    samples = waves.astype(np.int64) * (2**bits - 1) // 255 | 1
    places = np.arange(stride) if order == "little" else np.arange(stride)[::-1]
    packets = np.packbits((samples[..., None] >> places & 1).astype("u1").reshape(COUNT, -1), axis=1, bitorder=order)
    las = laspy.read(write_waveform_las(path, np.pad(packets, ((0, 0), (0, filling)))))
    las.header.vlrs = [laspy.VLR("LASF_Spec", 100, "", struct.pack("<BBIIdd", bits, 0, 99, 1000, 1, 0))]
    las.write(path)
    return samples


@pytest.mark.parametrize(
    ("bits", "stride", "order", "filling"),
    [
        *((bits, bits, order, 0) for bits in (4, 6, 10, 12, 14, 24, 31) for order in ("little", "big")),
        (10, 10, "little", 4),
        (6, 8, "little", 0),
        (12, 16, "little", 0),
        (20, 24, "little", 0),
        (24, 32, "little", 0),
    ],
)
def test_samples_of_any_width_are_read_exactly(tmp_path, bits, stride, order, filling):
    samples = packed_file(tmp_path / "a.las", bits, stride, order, filling)
    assert np.array_equal(whole_batch(tmp_path / "a.las").returning[0].samples, samples)


def test_packed_samples_give_the_true_echoes_unless_they_are_cut_off_or_packed_otherwise(tmp_path, echoes_of):
    packed_file(tmp_path / "a.las", 10, 10)
    assert echo_times(echoes_of(tmp_path / "a.las"))[1] == pytest.approx(TIMES[:, 0], abs=0.15)
    (tmp_path / "a.wdp").write_bytes((tmp_path / "a.wdp").read_bytes()[:-1])
    with pytest.raises(FileError, match="is cut off"):
        echoes_of(tmp_path / "a.las")
    packed_file(tmp_path / "a.las", 10, 11)
    with pytest.raises(FileError, match="packs 99 samples of 10 bits into 137 bytes"):
        echoes_of(tmp_path / "a.las")


def with_table(path, entries):
    """Lets the returning samples of a made PulseWaves file refer to this table."""
    data = bytearray(path.read_bytes())
    struct.pack_into("<H", data, 352 + 96 + 92 + 104 + 30, 1)
    table = struct.pack("<I4xI64xI4xIHBxI64x", 76, 1, 84, len(entries), 1, 8, 0) + entries.astype("<f4").tobytes()
    path.write_bytes(data + table + struct.pack("<16sI4xq64x", b"PulseWaves_Spec", 300_001, len(table)))
    return path


def pulsewaves(path, amplitude):
    outgoing = render(np.full((COUNT, 1), 12.0), np.full((COUNT, 1), 150), length=28)
    return write_pulsewaves(path, outgoing, {1: render(TIMES, amplitude[:, None])})


@pytest.mark.parametrize("in_decibels", [True, False])
def test_calibration_follows_a_lookup_table(tmp_path, echoes_of, in_decibels):
    def light(counts):
        return 0.1 * (counts + np.maximum(counts - 100, 0) ** 2 / 100)

    amplitude, entries = np.linspace(40, 220, COUNT), light(np.maximum(np.arange(256) - 3, 1e-9))
    entries = np.where(np.arange(256) < 4, -2e37, 10 * np.log10(entries) if in_decibels else entries)
    echoes = echoes_of(with_table(pulsewaves(tmp_path / "a.pls", amplitude), entries))
    assert np.asarray(echoes.echo_amplitude) == pytest.approx(amplitude, abs=3)
    settings = CalibrationSettings(range_exponent=0, attenuation=0, reference_amplitude=10)
    calibrate_intensity(tmp_path / "echoes.las", tmp_path / "out.las", settings)
    assert np.asarray(laspy.read(tmp_path / "out.las").cal_intensity) == pytest.approx(light(amplitude), rel=0.05)


def test_a_damaged_lookup_table_is_named_and_not_used(tmp_path, echoes_of, monitor):
    source = with_table(pulsewaves(tmp_path / "a.pls", np.full(COUNT, 90)), np.random.default_rng(0).random(256))
    assert "echo_linearity" not in echoes_of(source).point_format.dimension_names
    assert "200 pulses refer to a lookup table that is missing or cannot be read" in monitor.log


def test_strong_riegl_echoes_keep_the_vendors_ratio(tmp_path, echoes_of):
    echoes_of(real(RIEGL_STRIP).with_suffix(".pls"))
    vendor = laspy.read(real(RIEGL_STRIP))
    vendor = vendor[np.asarray(vendor.number_of_returns) == 1]
    peak = 10 ** (np.asarray(vendor.Amplitude) / 10)
    for settings, theirs in (
        (CalibrationSettings(reference_amplitude=100), peak),
        (CalibrationSettings(), peak * np.asarray(vendor["Pulse width"])),
    ):
        calibrate_intensity(tmp_path / "echoes.las", tmp_path / "out.las", settings)
        ours = laspy.read(tmp_path / "out.las")
        ours = ours[np.asarray(ours.number_of_returns) == 1]
        apart = np.abs(ours.gps_time[:, None] - vendor.gps_time)
        ratio, counts = theirs[apart.argmin(axis=1)] / ours.cal_intensity, np.asarray(ours.echo_amplitude)
        bands = [(0, 100), (140, 180), (180, 255)]
        usual, *strong = (np.median(ratio[(apart.min(axis=1) < 1e-6) & (counts > a) & (counts <= b)]) for a, b in bands)
        assert strong == pytest.approx([usual, usual], rel=0.03)


@pytest.mark.parametrize(
    ("offset", "written", "standard"),
    [(0, 0, 0), (3e8, 3e8, 1), (-5e7, -5e7, 1), (1e9, 0, 1), (1.3e9, 3e8, 1), (9.5e8, -5e7, 1)],
)
def test_pulsewaves_times_are_written_as_they_are_flagged(tmp_path, echoes_of, offset, written, standard):
    data = bytearray(pulsewaves(tmp_path / "a.pls", np.full(COUNT, 90)).read_bytes())
    struct.pack_into("<d", data, 232, offset)
    (tmp_path / "a.pls").write_bytes(data)
    echoes = echoes_of(tmp_path / "a.pls")
    assert echoes.gps_time == pytest.approx(written + 1 + np.arange(COUNT), abs=1e-6)
    assert echoes.header.global_encoding.gps_time_type == standard


def test_echoes_stored_in_full_time_still_calibrate_their_waveforms():
    time = open_waveforms(real(RIEGL_FOREST)).records(0, 1)["time"]
    gains = Gains(CalibratedEchoes(np.array([1_000_061_737.861]), np.zeros(1, "u1"), np.array([6.0]), np.array([2.0])))
    assert time == pytest.approx([61_737.861]) and gains.at(time, np.zeros(1, "u1")) == [3]
