"""One file as the tiles and strips in which surveys are delivered."""

import itertools
import shutil
from pathlib import Path

import laspy
import numpy as np

from fw_species.core.formats.cloud_sets import cloud_files


def write_parts(source, folder, masks, suffix=".laz"):
    """A file for each mask that a function gives for the cloud. Waveforms are copied beside each."""
    cloud, folder = laspy.read(source), Path(folder)
    folder.mkdir()
    for number, mask in enumerate(masks(cloud)):
        part = laspy.LasData(cloud.header, cloud.points[mask])
        part.write(folder / f"tile_{number}{suffix}")
        if Path(source).with_suffix(".wdp").exists():
            shutil.copy(Path(source).with_suffix(".wdp"), folder / f"tile_{number}.wdp")
    return folder


def cut_into_tiles(source, folder, buffer=0.0, east=(0.23, 0.71), north=(0.41,), suffix=".laz"):
    """At these shares of its extent."""

    def masks(cloud):
        def bands(values, shares):
            edges = [-np.inf, *(values.min() + np.ptp(values) * np.array(shares)), np.inf]
            return [(values >= low - buffer) & (values < high + buffer) for low, high in zip(edges, edges[1:])]

        return [a & b for a, b in itertools.product(bands(np.array(cloud.x), east), bands(np.array(cloud.y), north))]

    return write_parts(source, folder, masks, suffix)


def cut_into_strips(source, folder):
    return write_parts(
        source, folder, lambda cloud: [cloud.point_source_id == one for one in np.unique(cloud.point_source_id)]
    )


def distinct_rows(path, *names):
    """The points of a file, folder or .vpc with these attributes, sorted, and each once."""
    clouds = map(laspy.read, cloud_files(Path(path)))
    rows = [np.column_stack([cloud.xyz.round(4), *(np.nan_to_num(cloud[name]) for name in names)]) for cloud in clouds]
    return np.unique(np.concatenate(rows), axis=0)


def damage_points(path):
    """Leaves the header sound, so the damage shows only once the points are read."""
    data = bytearray(path.read_bytes())
    middle = len(data) // 30
    data[middle : middle + 4000] = np.random.default_rng(0).bytes(4000)
    path.write_bytes(data)
