"""Each kind of broken file is refused with its name and its cause, before much is read."""

import os
import struct
import tracemalloc
import zipfile

import laspy
import numpy as np
import pytest
from builders import cone_forest, render, write_cloud, write_pulsewaves, write_waveform_las
from damage import overwritten
from packed_files import write_wdz

from fw_species.core.errors import FileError
from fw_species.core.formats.trajectory import read_trajectory
from fw_species.core.model.model_file import load_model
from fw_species.core.monitor import LOG_ONLY
from fw_species.core.notes import Notes
from fw_species.core.survey.chain import map_species
from fw_species.core.tables.sheets import read_text_sheet

WAVES = render(np.full((60, 1), 9.0), np.full((60, 1), 90), length=20)
BILLIONS = 4_000_000_000
READERS = {
    ".las": map_species,
    ".laz": map_species,
    ".pls": map_species,
    ".sbet": read_trajectory,
    ".txt": read_trajectory,
    ".csv": lambda path: read_text_sheet(path, Notes(LOG_ONLY)),
    ".fwmodel": load_model,
}


def refusal(path):
    tracemalloc.start()
    try:
        with pytest.raises(FileError) as raised:
            READERS[path.suffix](path)
        assert tracemalloc.get_traced_memory()[1] < 30e6
    finally:
        tracemalloc.stop()
    assert raised.value.path.stem == path.stem
    return raised.value.problem


def written(path):
    if path.stem == "pulses":
        return write_pulsewaves(path, WAVES, {0: WAVES})
    if path.stem == "waves":
        return write_waveform_las(path, WAVES)
    if path.stem == "packed":
        return write_wdz(path, write_waveform_las(path.with_name("plain.las"), WAVES))
    xyz = cone_forest([(9, 9, 20)], size=20)[0]
    return write_cloud(path, xyz, point_format=1, wkt=None) if path.stem == "old" else write_cloud(path, xyz)


def change(path, place, layout, *values):
    path.write_bytes(overwritten(path.read_bytes(), place, struct.pack(layout, *values)))


@pytest.mark.parametrize("suffix", READERS)
def test_empty_and_foreign_files(tmp_path, suffix):
    path = tmp_path / f"a{suffix}"
    path.touch()
    assert refusal(path) == "is empty"
    path.write_bytes(b"II*\0" + np.random.default_rng(0).bytes(5000))
    os.truncate(path, 200_000_000)
    assert refusal(path).startswith("is not a")


@pytest.mark.parametrize(
    ("name", "place", "layout", "cause"),
    [
        ("cloud.las", 247, "<Q", "too short for the 4,000,000,000 points"),
        ("cloud.laz", 247, "<Q", "too short for the 4,000,000,000 points"),
        ("old.las", 107, "<I", "too short for the 4,000,000,000 points"),
        ("old.laz", 107, "<I", "too short for the 4,000,000,000 points"),
        ("cloud.las", 100, "<I", "lists more records than it holds"),
        ("cloud.las", 243, "<I", "lists more records than it holds"),
        ("waves.las", 375 + 54 + 2, "<I", "claims 4,000,000,000 samples"),
        ("packed.laz", 375 + 54 + 2, "<I", "claims 4,000,000,000 samples"),
        ("pulses.pls", 184, "<q", "too short for the 4,000,000,000 pulses"),
        ("pulses.pls", 352 + 96 + 92 + 24, "<I", "impossible sizes"),
    ],
)
def test_a_header_that_claims_billions(tmp_path, name, place, layout, cause):
    change(path := written(tmp_path / name), place, layout, BILLIONS)
    assert cause in refusal(path)


@pytest.mark.parametrize("name", ["cloud.laz", "old.laz"])
def test_a_compressed_file_with_fewer_points_than_it_states(tmp_path, name):
    change(path := written(tmp_path / name), 107 if name == "old.laz" else 247, "<I", 400_000)
    assert "fewer than the 400,000 points" in refusal(path)


def test_a_table_of_billions_of_chunks(tmp_path):
    """lazrs would end the whole process, and QGIS with it, when it fails to allocate them."""
    path = written(tmp_path / "cloud.laz")
    (table,) = struct.unpack_from("<q", path.read_bytes(), laspy.read(path).header.offset_to_point_data)
    change(path, table + 4, "<I", BILLIONS)
    assert "table of chunks" in refusal(path)


@pytest.mark.parametrize("name", ["cloud.las", "cloud.laz"])
def test_a_download_that_stopped_and_left_zeros(tmp_path, name):
    path = written(tmp_path / name)
    size = path.stat().st_size
    os.truncate(path, size // 2)
    os.truncate(path, size)
    assert refusal(path).startswith("is cut off")


def test_a_large_file_whose_points_start_near_its_end(tmp_path):
    change(path := written(tmp_path / "cloud.las"), 96, "<I", 190_000_000)
    os.truncate(path, 200_000_000)
    assert "invalid sizes" in refusal(path)


def test_a_model_that_unpacks_to_a_thousand_times_its_size(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.fwmodel", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("model.json", b" " * 40_000_000)
    assert refusal(tmp_path / "a.fwmodel") == "is not an FW Species model"
