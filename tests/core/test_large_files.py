"""Places beyond 2 GiB, which the default integer of numpy 1 cannot hold on Windows."""

import io
import struct

import laspy
import lazrs
import numpy as np
import pytest
from builders import cone_forest, render, write_cloud, write_waveform_las

from fw_species.core.formats.cloud import Cloud
from fw_species.core.formats.sources import open_waveforms

FAR = 2**31 + 1000


@pytest.fixture(autouse=True)
def narrow_sums(monkeypatch):
    """Running sums of Python's integers get 32 bits unless told otherwise, as they do there."""
    cumsum = np.cumsum

    def narrow(values, axis=None, dtype=None):
        return cumsum(values, axis, np.int32 if dtype is None and isinstance(values, list) else dtype)

    monkeypatch.setattr(np, "cumsum", narrow)


def test_a_laz_chunk_beyond_2_gib_is_read(tmp_path):
    path = write_cloud(tmp_path / "a.laz", cone_forest([], size=90)[0], point_format=1, wkt=None)
    expected, layout, data = laspy.read(path).points.array, Cloud(path).layout, path.read_bytes()
    coding = lazrs.LazVlr(next(record.payload for record in layout.records if record.record_id == 22204))
    stream = io.BytesIO(data)
    stream.seek(layout.points_start)
    first, second, last = (length for _, length in lazrs.read_chunk_table(stream, coding))
    # The first two chunks each get a hole of 1 GiB behind them, which takes no room on disk.
    lengths, start = [first + FAR // 2, second + FAR // 2, last], layout.points_start + 8
    with path.open("r+b") as file:
        file.seek(layout.points_start)
        file.write(struct.pack("<q", start + sum(lengths)))
        file.seek(start + sum(lengths[:2]))
        file.write(data[start + first + second :][:last])
        table = io.BytesIO()
        lazrs.write_chunk_table(table, [(50_000, length) for length in lengths], coding)
        file.write(table.getvalue())
    assert np.array_equal(Cloud(path).read(100_000, 500).array, expected[100_000:100_500])


def test_packets_beyond_2_gib_are_read(tmp_path):
    waves = render(np.full((20, 1), 30.0), np.full((20, 1), 90))
    las = laspy.read(write_waveform_las(tmp_path / "a.las", waves))
    las.wavepacket_offset = las.wavepacket_offset + np.uint64(FAR)
    las.write(tmp_path / "a.las")
    with (tmp_path / "a.wdp").open("wb") as file:
        file.seek(FAR + 60)
        file.write(waves.tobytes())
    file = open_waveforms(tmp_path / "a.las")
    assert np.array_equal(file.batch(file.records(0, 20)).returning[0].samples, waves)
