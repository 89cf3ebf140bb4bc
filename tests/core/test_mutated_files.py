"""However a file is damaged, its reader gives usable data or a FileError, and takes little memory.

Set FW_SPECIES_SEEDS to a few thousand after changing a reader.
"""

import json
import os
import shutil
import tracemalloc
from pathlib import Path

import laspy
import numpy as np
import pytest
from builders import UTM_33, render, write_pulsewaves, write_waveform_las
from damage import damage_archive, damage_bytes, damage_json, damage_text
from packed_files import write_copc, write_wdz

from fw_species.core.crs import crs_from_wkt
from fw_species.core.errors import FileError
from fw_species.core.formats.cloud_sets import cloud_files
from fw_species.core.formats.cloud_writer import extend_cloud
from fw_species.core.formats.sources import has_waveforms, open_cloud, open_waveforms, stated_crs, stated_wavelength
from fw_species.core.formats.trajectory import read_trajectory, write_trajectory
from fw_species.core.model.applying import apply_model
from fw_species.core.model.model_file import load_model
from fw_species.core.monitor import LOG_ONLY
from fw_species.core.notes import Notes
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.tables.sheets import read_text_sheet

SEEDS = int(os.environ.get("FW_SPECIES_SEEDS", 30))
MOST_MEMORY = 50e6
STORED = Path(__file__).with_name("stored_models")


def write_originals(folder):
    forest, flight = ForestSettings(size=20), FlightSettings(pulse_density=1)
    truth = simulate_forest(folder / "waves.las", forest, flight, crs=crs_from_wkt(UTM_33))
    decompose_waveforms(folder / "waves.las", folder / "echoes.las")
    echoes = laspy.read(folder / "echoes.las")
    echoes.write(folder / "layered.laz")
    echoes.points = echoes.points[np.asarray(echoes.number_of_returns) <= 7]
    laspy.convert(echoes, point_format_id=1, file_version="1.2").write(folder / "plain.laz")
    write_copc(folder / "octree.copc.laz", folder / "echoes.las")
    waves = render(np.full((60, 1), 9.0), np.full((60, 1), 90), length=20)
    write_wdz(folder / "packed.laz", write_waveform_las(folder / "short.las", waves))
    write_waveform_las(folder / "inside.las", waves, point_format=4, internal=True)
    write_pulsewaves(folder / "pulses.pls", waves, {0: waves // 4, 1: waves})
    track = truth.trajectory[:40]
    write_trajectory(folder / "track.csv", track)
    np.savetxt(folder / "track.txt", track, "%.3f")
    sbet = np.zeros((len(track), 17))
    sbet[:, :4] = track[:, [0, 2, 1, 3]] / [1, 6.4e6, 2e6, 1]
    sbet.tofile(folder / "track.sbet")
    stems = (f"{name};{x:.2f};{y:.2f}" for name, (x, y, _) in zip(truth.trees.species, truth.trees.xyz))
    (folder / "stems.csv").write_text("\n".join(["Plot 1, Süd", "species;x;y", ";m;m", *stems]), "utf-8")
    tiles = [{"assets": {"data": {"href": f"./{name}"}}} for name in ("echoes.las", "plain.laz")]
    (folder / "tiles.vpc").write_text(json.dumps({"type": "FeatureCollection", "features": tiles}))
    for name in ("v1_blend.fwmodel", "v1_forest.fwmodel"):
        shutil.copy(STORED / name, folder)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    folder = tmp_path_factory.mktemp("originals")
    write_originals(folder)
    return folder


def use_cloud(path):
    cloud, count = open_cloud(path), 0
    with extend_cloud(cloud, path.with_name("copy.las"), ["tree_id"]) as write:
        for points in cloud.chunks(400_000):
            assert np.abs(cloud.xyz(points)).max() < 1e15
            write(points, {"tree_id": 1})
            count += len(points)
    assert count == cloud.count


def use_waveforms(path):
    assert stated_wavelength(path) >= 0 and (stated_crs(path).to_metres > 0).all()
    has_waveforms(path)
    for batch in open_waveforms(path).batches(1_000_000, LOG_ONLY):
        pulses = batch.pulses
        assert np.abs(np.c_[pulses.origin, pulses.direction]).max(initial=0) < 1e15
        for segments in batch.returning + batch.outgoing:
            assert segments.pulse.max() < len(pulses) and segments.length.max() <= segments.samples.shape[1]
            assert np.isfinite(segments.start).all()


def use_trajectory(path):
    trajectory = read_trajectory(path)
    assert (np.diff(trajectory.time) > 0).all() and np.abs(trajectory.xyz).max() < 1e15


def use_sheet(path):
    sheet = read_text_sheet(path, Notes(LOG_ONLY))
    assert len(set(sheet.names)) == len(sheet.names) and all(len(row) == len(sheet.names) for row in sheet.rows)


def use_tiles(path):
    assert all(open_cloud(tile).count for tile in cloud_files(path))


def use_model(path):
    model = load_model(path)
    trees = (
        np.random.default_rng(0).normal(size=(30, len(model.features))) * model.scaling.spread + model.scaling.centre
    )
    probabilities = apply_model(model, dict(zip(model.features, trees.T))).probabilities
    assert probabilities.sum(axis=1) == pytest.approx(1) and probabilities.min() >= 0


# The file that is damaged, how, the file that is opened, and its reader.
CASES = [
    ("echoes.las", damage_bytes, "echoes.las", use_cloud),
    ("layered.laz", damage_bytes, "layered.laz", use_cloud),
    ("plain.laz", damage_bytes, "plain.laz", use_cloud),
    ("octree.copc.laz", damage_bytes, "octree.copc.laz", use_cloud),
    ("waves.las", damage_bytes, "waves.las", use_waveforms),
    ("waves.wdp", damage_bytes, "waves.las", use_waveforms),
    ("inside.las", damage_bytes, "inside.las", use_waveforms),
    ("packed.laz", damage_bytes, "packed.laz", use_waveforms),
    ("packed.wdz", damage_bytes, "packed.laz", use_waveforms),
    ("pulses.pls", damage_bytes, "pulses.pls", use_waveforms),
    ("pulses.wvs", damage_bytes, "pulses.pls", use_waveforms),
    ("track.csv", damage_text, "track.csv", use_trajectory),
    ("track.txt", damage_text, "track.txt", use_trajectory),
    ("track.sbet", damage_bytes, "track.sbet", use_trajectory),
    ("stems.csv", damage_text, "stems.csv", use_sheet),
    ("tiles.vpc", damage_json, "tiles.vpc", use_tiles),
    ("v1_blend.fwmodel", damage_archive, "v1_blend.fwmodel", use_model),
    ("v1_forest.fwmodel", damage_archive, "v1_forest.fwmodel", use_model),
]


@pytest.mark.parametrize(("damaged", "damage", "opened", "use"), CASES, ids=[case[0] for case in CASES])
def test_damage_gives_usable_data_or_a_file_error(originals, tmp_path, damaged, damage, opened, use):
    folder = shutil.copytree(originals, tmp_path / "files")
    use(folder / opened)
    whole, refused = (folder / damaged).read_bytes(), 0
    for seed in range(SEEDS):
        (folder / damaged).write_bytes(damage(whole, np.random.default_rng(seed)))
        tracemalloc.start()
        try:
            use(folder / opened)
        except FileError as error:
            refused += 1
            assert use is use_tiles or Path(error.path).stem == Path(damaged).stem, f"seed {seed}"
        except Exception as error:
            raise AssertionError(f"seed {seed}") from error
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
        assert peak < MOST_MEMORY, f"seed {seed}"
    assert refused
