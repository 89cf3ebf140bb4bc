import contextlib

import laspy
import numpy as np
import pytest
from builders import RIEGL_FOREST, echo_times, real, render, write_cloud, write_pulsewaves, write_waveform_las

from fw_species.core.errors import FileError, FwSpeciesError
from fw_species.core.formats import waveform_file
from fw_species.core.formats.sources import has_waveforms, open_waveforms
from fw_species.core.monitor import LOG_ONLY
from fw_species.core.survey import decompose
from fw_species.core.survey.decompose import decompose_waveforms

TIMES = np.random.default_rng(0).uniform(20, 60, (300, 1))
WAVES = render(TIMES, np.full((300, 1), 90))


def echoes_of(source):
    decompose_waveforms(source, source.with_name("echoes.las"))
    return laspy.read(source.with_name("echoes.las"))


def pulsewaves_in(folder):
    return write_pulsewaves(
        folder / "a.pls", render(np.full((300, 1), 12.0), np.full((300, 1), 150), length=28), {1: WAVES}
    )


@pytest.mark.parametrize("point_format", [4, 5, 9, 10])
@pytest.mark.parametrize(("name", "internal"), [("a.las", False), ("a.las", True), ("a.laz", False)])
def test_every_packet_format_gives_the_true_echoes(tmp_path, point_format, name, internal):
    cloud = echoes_of(write_waveform_las(tmp_path / name, WAVES, point_format, internal))
    assert echo_times(cloud)[1] == pytest.approx(TIMES[:, 0], abs=0.15)
    assert (cloud.header.version, cloud.header.global_encoding.wkt) == ("1.4", True)


def test_upper_case_extensions(tmp_path):
    write_waveform_las(tmp_path / "a.las", WAVES)
    (tmp_path / "a.wdp").rename(tmp_path / "a.WDP")
    assert len(echoes_of((tmp_path / "a.las").rename(tmp_path / "a.LAS"))) == 300


@pytest.mark.parametrize("timed", [True, False])
def test_a_packet_shared_by_scattered_points_is_decomposed_once(tmp_path, monkeypatch, timed):
    monkeypatch.setattr(waveform_file, "_RECORDS_AT_ONCE", 50)
    monkeypatch.setattr(waveform_file, "_RECORDS_SORTED_AT_ONCE", 200)
    monkeypatch.setattr(decompose, "_SAMPLES_IN_A_BATCH", 10_000)
    order = np.random.default_rng(0).permutation(np.tile(np.arange(300), 3))
    cloud = echoes_of(
        write_waveform_las(tmp_path / "a.las", WAVES, order=order, times=None if timed else np.zeros(900))
    )
    assert echo_times(cloud)[1] == pytest.approx(TIMES[:, 0], abs=0.15)
    assert set(cloud.number_of_returns) == {1}


def test_points_without_a_packet_are_counted(tmp_path, monitor):
    las = laspy.read(write_waveform_las(tmp_path / "a.las", WAVES))
    las.wavepacket_index[:7], las.z_t[7:10] = 0, 0
    las.write(tmp_path / "a.las")
    assert decompose_waveforms(tmp_path / "a.las", tmp_path / "echoes.las", monitor=monitor).pulses == 290
    assert "Skipped 7 points without a waveform" in monitor.log and "Skipped 3 points without a beam" in monitor.log


def test_packet_format_with_blank_packet_fields_is_an_ordinary_cloud(tmp_path):
    assert not has_waveforms(write_cloud(tmp_path / "a.las", np.random.default_rng(0).random((30, 3)) * 50, 9))


@pytest.mark.parametrize(
    ("source", "damaged", "keep", "cause"),
    [
        ("a.las", "a.wdp", None, "a.wdp, which is missing; put that file"),
        ("a.las", "a.wdp", 0.5, "a.wdp is cut off"),
        ("a.las", "a.las", 0.5, "a.las is cut off"),
        ("a.las", "a.las", 0.005, "a.las is cut off"),
        ("a.las", "a.las", 0, "a.las is empty"),
        ("a.laz", "a.laz", 0.7, "a.laz is cut off"),
        ("a.pls", "a.wvs", None, "a.wvs, which is missing"),
        ("a.pls", "a.wvs", 0.5, "a.wvs is cut off"),
        ("a.pls", "a.wvs", 0.9995, "a.wvs is cut off"),
        ("a.pls", "a.pls", 0.5, "a.pls is cut off"),
    ],
)
def test_damage_is_named_and_leaves_no_output(tmp_path, source, damaged, keep, cause):
    pulsewaves_in(tmp_path) if source == "a.pls" else write_waveform_las(tmp_path / source, WAVES)
    data = (tmp_path / damaged).read_bytes()
    (tmp_path / damaged).unlink() if keep is None else (tmp_path / damaged).write_bytes(data[: int(keep * len(data))])
    before = set(tmp_path.iterdir())
    with pytest.raises(FileError, match=cause):
        echoes_of(tmp_path / source)
    assert set(tmp_path.iterdir()) == before


@pytest.mark.parametrize("name", ["a.las", "a.wdp"])
def test_an_output_never_replaces_an_input(tmp_path, name):
    source = write_waveform_las(tmp_path / "a.las", WAVES)
    before = (tmp_path / name).read_bytes()
    with pytest.raises(FileError, match=name):
        decompose_waveforms(source, tmp_path / name)
    assert (tmp_path / name).read_bytes() == before


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", ["a.las", "a.pls"])
@pytest.mark.slow
def test_changed_bytes_give_a_result_or_a_clear_error(tmp_path, name):
    source = pulsewaves_in(tmp_path) if name == "a.pls" else write_waveform_las(tmp_path / name, WAVES)
    original, rng, finished = source.read_bytes(), np.random.default_rng(4), 0
    for _ in range(150):
        data = np.frombuffer(original, np.uint8).copy()
        data[rng.integers(4, 900, 4)] = rng.integers(0, 256, 4)
        source.write_bytes(data.tobytes())
        with contextlib.suppress(FwSpeciesError):
            decompose_waveforms(source, tmp_path / "echoes.las")
            finished += 1
    assert 10 < finished < 140


@pytest.mark.parametrize(
    ("name", "pulses", "total"),
    [
        (RIEGL_FOREST, 22_472, 18_940_004),
        ("waveforms/rlas/fwf.laz", 1778, 7_034_298),
        ("waveforms/derived/fwf_unpacked.las", 1778, 7_034_298),
    ],
)
def test_real_samples_add_up_to_their_known_sum(name, pulses, total):
    batches = list(open_waveforms(real(name)).batches(200_000, LOG_ONLY))
    assert sum(len(batch.pulses) for batch in batches) == pulses
    assert sum(int(segments.samples.sum()) for batch in batches for segments in batch.returning) == total


@pytest.mark.parametrize(
    ("name", "pulses", "heights", "said"),
    [
        ("derived/leica_internal_restored.las", 999, None, "learned from"),
        ("rlas/fwf.laz", 1778, (28, 60), "learned from"),
        ("pulsewaves/las13fwf_example1.pls", 1000, None, "learned from"),
        ("pulsewaves/las13fwf_example2.pls", 1000, None, "learned from"),
        ("pulsewaves/geolas_example2.pls", 5000, None, "Skipped 1,640 pulses whose 8-bit samples"),
        ("pulsewaves/test.pls", 15, None, "Found"),
        ("adapt-lidar-tools/140823_183115_1_clipped_test.pls", 4, None, "2 pulses gave no echo"),
        ("derived/riegl_example4_unpacked.pls", 22_472, (347, 374), "Skipped 5 segments"),
    ],
)
def test_real_files_are_read(tmp_path, monitor, name, pulses, heights, said):
    summary = decompose_waveforms(real(f"waveforms/{name}"), tmp_path / "echoes.laz", monitor=monitor)
    assert summary.pulses == pulses and said in monitor.log
    assert summary.echoes[0] >= 0.5 * pulses
    if heights:
        low, high = np.quantile(laspy.read(tmp_path / "echoes.laz").z, [0.005, 0.999])
        assert heights[0] < low < high < heights[1]


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("pulsewaves/tezt.plz", "compressed PulseWaves"),
        ("pulsewaves/test.wvs", "holds only samples"),
        ("laspy/simple1_3.las", "cut off"),
        ("laspy/fullwave.laz", "fullwave.wdp, which is missing"),
        ("potsdam/Haus29_ID04_FWF_V13.laz", "which is missing"),
        ("dhmqc/1km_6076_548.laz", "has no waveforms"),
        ("pdal/2-points.sbet", "not a LAS, LAZ or PulseWaves"),
    ],
)
def test_real_files_are_refused_with_their_cause(tmp_path, name, cause):
    with pytest.raises(FileError, match=cause):
        decompose_waveforms(real(f"waveforms/{name}"), tmp_path / "echoes.laz")
    assert not list(tmp_path.iterdir())
