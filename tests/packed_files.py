"""Writes the compressed layouts that laspy cannot: COPC, and waveforms in a .wdz."""

import io
import struct
from itertools import accumulate

import laspy
import lazrs
import numpy as np
from laspy.vlrs.known import LasZipVlr

_DEEPEST_LEVEL = 2


def write_copc(path, source):
    """An octree of three levels with one LAZ chunk for each node, and the CRS in an extended record."""
    las = laspy.convert(laspy.read(source), point_format_id=6, file_version="1.4")
    header, xyz = las.header, las.xyz
    corner, side = xyz.min(axis=0), np.ptp(xyz, axis=0).max() + 1
    level = np.random.default_rng(0).choice(_DEEPEST_LEVEL + 1, len(xyz), p=[0.1, 0.3, 0.6])
    keys = np.c_[level, ((xyz - corner) / side * 2 ** level[:, None]).astype(int)]
    nodes, node = np.unique(keys, axis=0, return_inverse=True)
    chunks = [las.points.array[node.ravel() == index] for index in range(len(nodes))]

    coding = lazrs.LazVlr.new_for_compression(6, header.point_format.num_extra_bytes, True)
    trailing = [record for record in header.vlrs if record.user_id == "LASF_Projection"]
    others = [record for record in header.vlrs if record.user_id != "LASF_Projection"]
    header.vlrs = [laspy.VLR("copc", 1, "", bytes(160)), LasZipVlr(coding.record_data()), *others]
    header.are_points_compressed = header.global_encoding.wkt = True
    file = io.BytesIO()
    header.write_to(file)
    start = file.tell()
    compressor = lazrs.ParLasZipCompressor(file, coding)
    compressor.compress_chunks([chunk.view(np.uint8) for chunk in chunks])
    compressor.done()

    file.seek(start)
    table = lazrs.read_chunk_table(file, coding)
    places = accumulate((size for _, size in table), initial=start + 8)
    page = b"".join(
        struct.pack("<4iQii", *key, at, size, count) for key, at, (count, size) in zip(nodes, places, table)
    )
    data = bytearray(file.getvalue())
    struct.pack_into("<QI", data, 235, len(data), 1 + len(trailing))
    times = las.gps_time.min(), las.gps_time.max()
    struct.pack_into(
        "<5dQQ2d", data, 429, *(corner + side / 2), side / 2, side / 128, len(data) + 60, len(page), *times
    )
    for record in (laspy.VLR("copc", 1000, "", page), *trailing):
        payload = record.record_data_bytes()
        data += struct.pack("<2x16sHQ32x", record.user_id.encode(), record.record_id, len(payload)) + payload
    path.write_bytes(data)
    return path


def write_wdz(path, source):
    """Copies a LAS file with 8-bit packets in a .wdp as a LAZ file with a .wdz."""
    las, samples = laspy.read(source), source.with_suffix(".wdp").read_bytes()
    stored = las.header.vlrs.pop([record.record_id for record in las.header.vlrs].index(100)).record_data_bytes()
    las.header.vlrs.insert(0, laspy.VLR("LASF_Spec", 100, "", stored[:1] + b"\1" + stored[2:]))
    offsets, packet = np.unique(las.wavepacket_offset, return_inverse=True)
    (length,) = struct.unpack_from("<I", stored, 2)
    packets = [_pack(samples[offset : offset + length]) for offset in offsets.tolist()]
    sizes = np.array([len(data) for data in packets], np.uint32)
    las.wavepacket_size, las.wavepacket_offset = sizes[packet], (60 + np.cumsum(sizes) - sizes)[packet]
    las.write(path)
    path.with_suffix(".wdz").write_bytes(samples[:60] + b"".join(packets))
    return path


def _pack(samples):
    """Arithmetic coding of each step's magnitude and then its place in that, on an integer that never overflows."""
    low, span, size = 0, 2**32 - 1, 4
    magnitudes, steps = _Symbols(9), {}
    for before, sample in zip(samples, samples[1:]):
        step = (sample - before + 128) % 256 - 128
        magnitude = (step - 1 if step > 0 else -step).bit_length()
        if magnitude not in steps:
            steps[magnitude] = _Symbols(2**magnitude) if magnitude else _Bits()
        code = step if not magnitude else step - 1 if step > 0 else step + 2**magnitude - 1
        for model, symbol in ((magnitudes, magnitude), (steps[magnitude], code)):
            lower, upper = model.interval(symbol, span)
            low, span = low + lower, upper - lower
            while span < 2**24:
                low, span, size = low * 256, span * 256, size + 1
    return samples[:1] + low.to_bytes(size, "big")


class _Symbols:
    def __init__(self, symbols):
        self.counts, self.period = [1] * symbols, (symbols + 6) // 2
        self.rebuild()

    def rebuild(self):
        scale, self.left = 2**31 // sum(self.counts), self.period
        self.edges = [scale * below >> 16 for below in accumulate(self.counts[:-1], initial=0)]

    def interval(self, symbol, span):
        edges = [edge * (span >> 15) for edge in self.edges[symbol : symbol + 2]] + [span]
        self.counts[symbol] += 1
        self.left -= 1
        if not self.left:
            self.period = min(5 * self.period // 4, 8 * (len(self.counts) + 6))
            self.rebuild()
        return edges[:2]


class _Bits:
    def __init__(self):
        self.zeros, self.total, self.chance, self.period, self.left = 1, 2, 4096, 4, 4

    def interval(self, bit, span):
        edge = self.chance * (span >> 13)
        self.zeros, self.total, self.left = self.zeros + 1 - bit, self.total + 1, self.left - 1
        if not self.left:
            self.chance = self.zeros * (2**31 // self.total) >> 18
            self.left = self.period = min(5 * self.period // 4, 64)
        return (edge, span) if bit else (0, edge)
