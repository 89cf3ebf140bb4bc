"""LAS 1.5, the two point counts, and what extra attributes declare. Headers are written and read byte by byte."""

import struct

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, render, write_cloud, write_trees, write_waveform_las
from damage import overwritten

from fw_species.core.errors import FileError
from fw_species.core.features.settings import FeatureGroup, FeatureSettings
from fw_species.core.formats.cloud import Cloud
from fw_species.core.formats.trajectory import Trajectory
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.features import compute_features

XYZ = np.random.default_rng(0).random((500, 3)) * [20, 20, 0.1] + [EAST, NORTH, 100]
TIME = 1000 + np.arange(500) / 100
SOME = np.arange(500) % 100 == 0


def change(path, place, layout, *values):
    path.write_bytes(overwritten(path.read_bytes(), place, struct.pack(layout, *values)))
    return path


def as_las_15(path, millions, flags=65):
    data = bytearray(path.read_bytes())
    (start,) = struct.unpack_from("<I", data, 96)
    if path.suffix == ".laz":
        struct.pack_into("<q", data, start, struct.unpack_from("<q", data, start)[0] + 18)
    data[6], data[25] = data[6] | flags, 5
    struct.pack_into("<HI", data, 94, 393, start + 18)
    data[375:375] = struct.pack("<ddH", 0, 0, millions)
    path.write_bytes(data)
    return path


def descriptor_place(path, name):
    return path.read_bytes().index(name.encode().ljust(32, b"\0")) - 4


def declare(path, name, code, no_data, scale=None):
    place = descriptor_place(path, name)
    change(path, place + 3, "B", 9 if scale else 1)
    change(path, place + 112, "<d", scale or 0)
    return change(path, place + 40, f"<{code}", no_data)


def declared(path, name, code):
    """The no-data value, minimum and maximum; None for one that is not in force."""
    data, place = path.read_bytes(), descriptor_place(path, name)
    values = struct.unpack_from(f"<40x{code}16x{code}16x{code}", data, place)
    return tuple(value if data[place + 3] & bit else None for value, bit in zip(values, (1, 2, 4)))


def copy_of(source, **options):
    output = source.with_name("copy.laz")
    calibrate_intensity(source, output, **options)
    return output


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize(
    ("millions", "flags", "added", "standard"),
    [(1400, 65, 4e8, 1), (1400, 64, 4e8, 1), (0, 65, -1e9, 1), (0, 1, 0, 1), (0, 0, 0, 0)],
)
def test_a_copy_of_las_15_keeps_the_true_times(tmp_path, name, millions, flags, added, standard):
    source = write_cloud(tmp_path / name, XYZ, intensity=50, gps_time=np.where(SOME, 0, TIME))
    copy = laspy.read(copy_of(as_las_15(source, millions, flags)))
    assert (str(copy.header.version), copy.header.global_encoding.value) == ("1.4", 16 + standard)
    assert np.array_equal(copy.gps_time, np.where(SOME, 0, TIME + added))
    assert copy.xyz == pytest.approx(XYZ, abs=0.001) and Cloud(source).crs.is_known


def test_tiles_with_different_time_offsets_join(tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, millions, rows in (("a.laz", 1400, slice(250)), ("b.laz", 1399, slice(250, 500))):
        time = TIME[rows] + (1400 - millions) * 1e6
        as_las_15(write_cloud(tmp_path / "tiles" / name, XYZ[rows], intensity=50, gps_time=time), millions)
    assert laspy.read(copy_of(tmp_path / "tiles")).gps_time == pytest.approx(TIME + 4e8, abs=1e-6)


def test_echoes_of_las_15_keep_the_true_times(tmp_path):
    source = write_waveform_las(tmp_path / "a.las", render(np.full((50, 1), 30.0), np.full((50, 1), 90)))
    decompose_waveforms(as_las_15(source, 1400), tmp_path / "echoes.las")
    echoes = laspy.read(tmp_path / "echoes.las")
    assert np.array_equal(echoes.gps_time, 4e8 + 1 + np.arange(50)) and echoes.header.global_encoding.gps_time_type


@pytest.mark.parametrize("added", [0, 4e8, 1.4e9])
def test_a_trajectory_fits_las_15_in_offset_adjusted_or_full_time(tmp_path, added):
    source = as_las_15(write_cloud(tmp_path / "a.las", XYZ, intensity=50, gps_time=TIME), 1400)
    track = Trajectory(tmp_path / "t.csv", np.arange(998.0, 1008) + added, np.tile([EAST, NORTH, 900], (10, 1)), False)
    summary = calibrate_intensity(source, tmp_path / "out.las", trajectory=track)
    assert summary.strips[0].range == pytest.approx(800, abs=1) and not summary.uncalibrated


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
@pytest.mark.parametrize(
    ("point_format", "legacy", "long"), [(1, 500, 0), (6, 500, 0), (1, 500, 70), (6, 500, 900), (6, 70, 500)]
)
def test_either_point_count_may_be_blank_or_stale(tmp_path, name, point_format, legacy, long):
    source = write_cloud(tmp_path / name, XYZ, point_format, intensity=50)
    change(change(source, 107, "<I", legacy), 247, "<Q", long)
    assert laspy.read(copy_of(source)).xyz == pytest.approx(XYZ, abs=0.001)


def test_copies_keep_no_data_and_state_true_ranges(tmp_path):
    extra = {
        "treeID": np.where(SOME, 65535, 3 + np.arange(500)).astype("u2"),
        "tilt": np.where(SOME, -32768, np.arange(500) - 200).astype("i2"),
        "gap": np.where(SOME, np.nan, np.arange(500) / 4).astype("f4"),
        "blank": np.full(500, np.nan, "f4"),
    }
    source = write_cloud(tmp_path / "a.las", XYZ, intensity=20 + np.arange(500)[::-1], extra=extra)
    declare(declare(source, "treeID", "Q", 65535), "tilt", "q", -32768, scale=0.1)
    copy = copy_of(source)
    assert declared(copy, "treeID", "Q") == (65535, 4, 502)
    assert declared(copy, "tilt", "q") == (-32768, -199, 299)
    assert declared(copy, "gap", "d") == (None, 0.25, 124.75)
    assert declared(copy, "blank", "d") == (None, None, None)
    assert declared(copy, "cal_intensity", "d") == (None, 20, 519)
    assert Cloud(copy).no_data("tilt") == pytest.approx([-3276.8])


def test_a_range_covers_all_joined_files_and_their_no_data_must_agree(tmp_path):
    (tmp_path / "tiles").mkdir()
    for name, value in (("a.las", 7), ("b.las", 2)):
        path = write_cloud(
            tmp_path / "tiles" / name, XYZ + value, intensity=9, extra={"kind": np.full(500, value, "u1")}
        )
        declare(path, "kind", "Q", 255)
    assert declared(copy_of(tmp_path / "tiles"), "kind", "Q") == (255, 2, 7)
    declare(path, "kind", "Q", 2)
    with pytest.raises(FileError, match=r"b.las .* stores them otherwise.*\.vpc"):
        copy_of(tmp_path / "tiles")


def test_attributes_described_after_the_points_are_read_and_copied(tmp_path):
    source = write_cloud(tmp_path / "a.las", XYZ, intensity=9, extra={"kind": np.where(SOME, 255, 4).astype("u1")})
    place = descriptor_place(declare(source, "kind", "Q", 255), "kind")
    data = change(source, place - 36, "<H", 7).read_bytes()
    source.write_bytes(data + struct.pack("<2x16sHQ32x", b"LASF_Spec", 4, 192) + data[place : place + 192])
    copy = Cloud(copy_of(change(source, 235, "<QI", len(data), 1)))
    assert np.array_equal(np.isnan(copy.measured(copy.read(0, 500), "kind")), SOME)
    assert len(copy.layout.extra_bytes) == 1


@pytest.mark.parametrize(
    ("name", "stored", "no_data", "expected"),
    [("Amplitude", 2000, 30000, 100), ("Reflectance", 30, -9999, 0.3), ("Reflectance", -1000, 9999, 0.1)],
)
def test_a_missing_strength_is_flagged_and_does_not_decide_the_unit(tmp_path, name, stored, no_data, expected):
    missing = np.arange(500) % 10 == 0
    source = write_cloud(tmp_path / "a.las", XYZ, extra={name: np.where(missing, no_data, stored).astype("i2")})
    copy = laspy.read(copy_of(declare(source, name, "q", no_data, scale=0.01)))
    assert np.asarray(copy.cal_intensity)[~missing] == pytest.approx(expected)
    assert np.isnan(copy.cal_intensity[missing]).all() and np.array_equal(copy.cal_flags, 8 * missing)


def test_features_of_a_copy_know_no_missing_width_and_no_tree_65535(tmp_path):
    xyz = cone_forest([(6, 6, 20)], size=12)[0] - [EAST, NORTH, 100]
    number = np.arange(len(xyz))
    attributes = {
        "tree_id": None,
        "treeID": np.where(number % 3 == 0, 65535, 1).astype("u2"),
        "Pulse width": np.where(number % 100 == 1, 65535, 45).astype("u2"),
    }
    source = write_trees(tmp_path / "a.las", xyz, 0, **attributes)
    declare(declare(source, "treeID", "Q", 65535), "Pulse width", "Q", 65535, scale=0.1)
    copy = copy_of(source)
    table = compute_features(copy, FeatureSettings(groups=(FeatureGroup.HOLLAUS2009,))).table
    assert list(table.columns["ew_mean"]) == pytest.approx([4.5])
    assert np.nanmax(laspy.read(copy).cal_width) == pytest.approx(1)
