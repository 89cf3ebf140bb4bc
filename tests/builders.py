"""Makes small LiDAR files with known contents, without the writers that are under test."""

import struct
from pathlib import Path

import laspy
import numpy as np
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
STEP = 0.14986
TOP = 130.0
EAST, NORTH = 500_000.0, 5_400_000.0
SIGMA = 4.5 / 2.3548
UTM_33 = (
    'PROJCS["WGS 84 / UTM zone 33N",GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433]],PROJECTION["Transverse_Mercator"],'
    'PARAMETER["latitude_of_origin",0],PARAMETER["central_meridian",15],PARAMETER["scale_factor",0.9996],'
    'PARAMETER["false_easting",500000],PARAMETER["false_northing",0],UNIT["metre",1],AUTHORITY["EPSG","32633"]]'
)
RIEGL_FOREST = "waveforms/derived/riegl_example4_unpacked.pls"
RIEGL_STRIP = "waveforms/pulsewaves/100429_152240_2535pt_UTM.las"
CHABLAIS = "forest/chablais3/las_chablais3.laz"


def real(name):
    if not (SHARED / name).exists():
        pytest.skip(f"the real data set {name} is not in ../shared/data")
    return SHARED / name


RELEASES = ("0.2.0", "0.3.0")


def released(version):
    if not (SHARED.parent / "released" / version).exists():
        pytest.skip(f"what release {version} wrote is not in ../shared/released")
    return SHARED.parent / "released" / version


def gaussian(time, sigma=SIGMA):
    return np.exp(-0.5 * (time / sigma) ** 2)


def ringing(time):
    """A response like RIEGL's: a slow tail, and a bump 10.5 ns after the peak."""
    return (
        gaussian(time)
        + 0.04 * gaussian(time - 10.5)
        + 0.03 * np.exp(-np.abs(time) / 15) * (0.5 + 0.5 * np.tanh(time - 3))
    )


def skewed(time):
    """A response like Leica's: wide, with a shoulder behind the peak and an undershoot."""
    return gaussian(time, 3.0) + 0.25 * gaussian(time - 7, 3.5) - 0.03 * gaussian(time - 25, 6)


def render(times, amplitudes, response=gaussian, length=100, spacing=1.0, floor=3.0, noise=0.8, top=255, seed=0):
    """Waveforms with echoes at `times` (pulses, echoes) in ns."""
    clock = np.arange(length) * spacing
    signal = (np.asarray(amplitudes)[..., None] * response(clock - np.asarray(times)[..., None])).sum(axis=1)
    waves = floor + signal + np.random.default_rng(seed).normal(0, noise, signal.shape)
    return np.clip(np.rint(waves), 0, top).astype(np.uint8 if top < 256 else np.uint16)


def write_waveform_las(path, waves, point_format=9, internal=False, spacing=1.0, order=None, times=None, user_data=0):
    """Nadir pulses from z = TOP, whose GPS time is 1 + their number. `order` lists the pulse of each point."""
    count, length = waves.shape
    pulse = np.arange(count) if order is None else order
    header = laspy.LasHeader(version="1.4" if point_format > 5 else "1.3", point_format=point_format)
    header.scales, header.offsets = [0.001] * 3, [EAST, NORTH, 0]
    descriptor = struct.pack("<BBIIdd", 8 * waves.itemsize, 0, length, round(1000 * spacing), 1, 0)
    header.vlrs.append(laspy.VLR("LASF_Spec", 100, "", descriptor))
    las = laspy.LasData(header)
    las.x, las.y, las.z = EAST + pulse % 100 * 0.5, NORTH + pulse // 100 * 0.5, np.full(len(pulse), TOP - 5 * STEP)
    las.gps_time = 1.0 + pulse if times is None else times
    las.wavepacket_index, las.user_data = np.ones(len(pulse), np.uint8), np.full(len(pulse), user_data, np.uint8)
    las.wavepacket_offset = 60 + pulse.astype(np.uint64) * length * waves.itemsize
    las.wavepacket_size = np.full(len(pulse), length * waves.itemsize)
    las.return_point_wave_location, las.z_t = np.full(len(pulse), 5000), np.full(len(pulse), STEP / 1000)
    las.write(path)
    record = struct.pack("<H16sHQ32s", 0, b"LASF_Spec", 65535, waves.nbytes, b"") + waves.tobytes()
    data = bytearray(path.read_bytes())
    data[6] |= 2 if internal else 4
    if internal:
        struct.pack_into("<Q", data, 227, len(data))
        if point_format > 5:
            struct.pack_into("<QI", data, 235, len(data), 1)
        data += record
    else:
        path.with_suffix(".wdp").write_bytes(record)
    path.write_bytes(data)
    return path


def write_pulsewaves(path, outgoing, channels, start=3000):
    """Nadir pulses whose returning samples begin at z = TOP. `channels` maps a channel to its waveforms."""

    def sampling(kind, channel, length):
        return struct.pack("<I4xBBxBffBBHIH2xfI64x", 104, kind, channel, 16, 1, 0, 0, 0, 1, length, 8, 1, 0)

    count = len(outgoing)
    descriptor = struct.pack("<I4xiHHfII64x", 92, 0, 0, 1 + len(channels), 1, 0, 0) + sampling(1, 3, outgoing.shape[1])
    descriptor += b"".join(sampling(2, channel, waves.shape[1]) for channel, waves in channels.items())
    record = struct.pack("<16sI4xq64x", b"PulseWaves_Spec", 200_001, len(descriptor)) + descriptor
    header = bytearray(352)
    header[:15] = b"PulseWavesPulse"
    struct.pack_into("<BBHqqIII", header, 172, 0, 3, 352, 352 + len(record), count, 0, 0, 48)
    struct.pack_into("<Iidd16x6d", header, 216, 1, 0, 1e-6, 0, 0.001, 0.001, 0.001, EAST, NORTH, 0)
    pulses, samples = b"", b"PulseWavesWaves".ljust(60, b"\0")
    for pulse in range(count):
        x, y, z = pulse % 100 * 500, pulse // 100 * 500, round(1000 * (TOP + start * STEP))
        pulses += struct.pack(
            "<qq6ihhHxx", 10**6 * (1 + pulse), len(samples), x, y, z, x, y, z - 149_860, start, start + 99, 1
        )
        samples += struct.pack("<h", -12) + outgoing[pulse].tobytes()
        samples += b"".join(struct.pack("<h", start) + waves[pulse].tobytes() for waves in channels.values())
    path.write_bytes(header + record + pulses)
    path.with_suffix(".wvs").write_bytes(samples)
    return path


def write_cloud(path, xyz, point_format=6, wkt=UTM_33, scale=0.001, extra=None, **attributes):
    header = laspy.LasHeader(version="1.4" if point_format > 5 or wkt else "1.2", point_format=point_format)
    header.scales, header.offsets = [scale, scale, 0.001], np.floor(xyz.min(axis=0))
    if wkt:
        header.global_encoding.wkt = True
        header.vlrs.append(laspy.VLR("LASF_Projection", 2112, "", wkt.encode() + b"\0"))
    for name, values in (extra or {}).items():
        header.add_extra_dim(laspy.ExtraBytesParams(name, values.dtype))
    las = laspy.LasData(header)
    las.x, las.y, las.z = xyz.T
    for name, values in {**attributes, **(extra or {})}.items():
        las[name] = np.broadcast_to(values, len(xyz)).astype(np.asarray(las[name]).dtype)
    las.write(path)
    return path


def write_trees(path, xyz, tree, ground=300, **attributes):
    """Segmented points around (0, 0) over level ground at z = 0. An attribute of None is left out."""
    values = {"tree_id": np.uint32(tree), "HeightAboveGround": np.float32(xyz[:, 2]), "intensity": 50} | attributes
    values = {name: np.broadcast_to(value, len(xyz)) for name, value in values.items() if value is not None}
    extra = {name: values.pop(name) for name in sorted(set(values) - set(laspy.PointFormat(6).dimension_names))}
    return write_cloud(path, xyz + np.array([EAST, NORTH, ground]), extra=extra, **values)


def cone_forest(tops, size=40.0, density=15, slope=0.0, steepness=3.0, flat_top=0.0, seed=0):
    """First returns of cones, from rows of (x, y, height); and whether each point is on the ground."""
    xy = np.random.default_rng(seed).uniform(0, size, (int(density * size**2), 2))
    ground = 100 + slope * xy[:, 0]
    z = ground.copy()
    for x, y, height in tops:
        drop = steepness * np.maximum(np.hypot(xy[:, 0] - x, xy[:, 1] - y) - flat_top, 0)
        z = np.where(drop < 0.5 * height, np.maximum(z, 100 + slope * x + height - drop), z)
    return np.c_[xy + np.array([EAST, NORTH]), z], z == ground


def echo_times(cloud):
    """The pulse number and the time in ns of each echo from the files above."""
    return np.rint(cloud.gps_time).astype(int) - 1, (TOP - np.asarray(cloud.z)) / STEP


def labelled_trees(size, seed=0):
    """Features of which the first three tell three species apart about four times in five, the species, and plots."""
    rng = np.random.default_rng(seed)
    label, values = rng.integers(0, 3, size), rng.normal(size=(12, size))
    values[label, np.arange(size)] += 1.8
    species = np.array(["beech", "dead spruce", "fir"])[label]
    return {f"f{number}": column for number, column in enumerate(values)}, species, np.arange(size) % 12
