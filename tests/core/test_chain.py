"""One pass through each tile: what it reads and writes, an area of a survey, and further sensors."""

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, real, write_cloud
from scipy.spatial import cKDTree
from stands import GROVE, grove, save
from surveys import cut_into_tiles

from fw_species.core import (
    Area,
    FeatureGroup,
    FeatureSettings,
    FileError,
    FlightSettings,
    ForestSettings,
    Sensor,
    calibrate_intensity,
    compute_features,
    map_species,
    normalize_heights,
    segment_crowns,
    simulate_forest,
)
from fw_species.core.formats.cloud import Cloud
from fw_species.core.survey.stages import stage
from fw_species.core.survey.tiling import clouds, copies, tiles
from fw_species.core.terrain import surface

SHAPE = FeatureSettings(groups=(FeatureGroup.REITBERGER2006, FeatureGroup.FURTHER, FeatureGroup.CANOPY))


def ring(*corners):
    return np.array([*corners, corners[0]], float) + np.array([EAST, NORTH])


def calls_of(monkeypatch, owner, name):
    calls, original = [], getattr(owner, name)
    monkeypatch.setattr(owner, name, lambda *arguments: calls.append(arguments) or original(*arguments))
    return calls


def test_a_point_is_read_once_each_tile_is_loaded_once_and_no_cloud_is_written(simulated, monkeypatch):
    monkeypatch.setattr(tiles, "_SIDES", (1,))
    monkeypatch.setattr(clouds, "_POINTS_IN_A_PIECE", 20_000)
    pieces, loads = calls_of(monkeypatch, clouds.Piece, "read"), calls_of(monkeypatch, stage, "read_points")
    written = calls_of(monkeypatch, copies, "extend_cloud")
    map_species(simulated[1])
    assert sum(piece.count for (piece,) in pieces) == Cloud(simulated[1]).count
    # The squares of the sample are two blocks wide, and a tile with its buffer three.
    windows = [window for _, window in loads if window.east - window.west == 3]
    assert len(windows) == len(set(windows)) > 3
    assert not written


def test_the_chain_gives_what_the_single_steps_give(simulated, tmp_path):
    result = map_species(simulated[1], tmp_path / "chain.las")
    calibrate_intensity(simulated[1], tmp_path / "calibrated.las")
    segment_crowns(tmp_path / "calibrated.las", tmp_path / "steps.las")
    by_steps, by_chain = laspy.read(tmp_path / "steps.las"), laspy.read(tmp_path / "chain.las")
    assert by_steps.points.array.tobytes() == by_chain.points.array.tobytes()
    table = compute_features(tmp_path / "steps.las", SHAPE).table
    assert table.names == result.features.table.names
    assert np.allclose(table.values, result.features.table.values, equal_nan=True)


@pytest.mark.parametrize("of_waveforms", [False, True], ids=["cloud", "waveforms"])
@pytest.mark.slow
def test_an_area_gives_the_whole_trees_whose_tops_it_holds(simulated, tmp_path, of_waveforms):
    source = simulated[0 if of_waveforms else 1]
    whole = map_species(source).segmentation.trees
    corner = whole.top[:, :2].min(axis=0) - [EAST, NORTH]
    outer, hole = ring((5, 5), (45, 10), (20, 45)) + corner, ring((18, 15), (26, 15), (22, 24)) + corner
    area = Area("stand", [(outer, hole)])
    result = map_species(source, tmp_path / "cloud.las", area=area)
    part, inside = result.segmentation.trees, area.holds(*whole.top[:, :2].T)
    assert 20 < inside.sum() < len(inside) / 2
    assert np.array_equal(part.top, whole.top[inside])
    assert np.array_equal(part.point_count, whole.point_count[inside])
    assert np.array_equal(np.bincount(laspy.read(tmp_path / "cloud.las").tree_id)[1:], part.point_count)


def test_an_area_reads_only_the_files_that_it_touches(tmp_path, monitor, monkeypatch):
    for number in range(4):
        save(tmp_path / "tiles" / f"{number}.las", grove() + np.array([300 * number, 0, 0, 0]))
    pieces = calls_of(monkeypatch, clouds.Piece, "read")
    area = Area("stand", [(ring((600, 0), (620, 0), (620, 70), (600, 70)),)])
    assert len(map_species(tmp_path / "tiles", area=area, monitor=monitor).species.names) == len(GROVE) * 2 // 3
    assert [piece.source.path.name for (piece,) in pieces] == ["2.las"]
    assert "3 of 4 files lie far away" in monitor.log
    with pytest.raises(FileError, match="stand lies where tiles has no points; check the CRS"):
        map_species(tmp_path / "tiles", area=Area("stand", [(ring((0, 900), (50, 900), (0, 950)),)]))


def test_an_area_meets_the_boxes_that_it_touches():
    area = Area("strip", [(ring((0, 0), (100, 100), (101, 100), (1, 0)),), ()])
    low = np.array([(40, 40), (60, 10), (-50, -50), (100.5, 90), (200, 200)]) + np.array([EAST, NORTH])
    size = np.array([10, 10, 300, 0.2, 10])[:, None]
    assert area.meets(low, low + size).tolist() == [True, False, True, False, False]
    with pytest.raises(FileError, match="holds no polygon"):
        Area("empty", [()])


@pytest.mark.slow
def test_a_further_sensor_is_decomposed_and_calibrated_like_the_first(simulated, tmp_path):
    forest = ForestSettings(seed=21, size=60, species=("spruce", "beech"))
    simulate_forest(tmp_path / "second.las", forest, FlightSettings(wavelength=1064, pulse_density=4))
    result = map_species(simulated[1], tmp_path / "first.las", further_sensors=[Sensor(tmp_path / "second.las")])
    map_species(tmp_path / "second.las", tmp_path / "calibrated.las")
    further = [Sensor(cut_into_tiles(tmp_path / "calibrated.las", tmp_path / "tiles"))]
    by_steps = compute_features(tmp_path / "first.las", SHAPE, further_sensors=further).table.columns
    found = result.features.table.columns["int_mean_1064"]
    assert np.isfinite(found).mean() > 0.9
    assert np.allclose(found, by_steps["int_mean_1064"], equal_nan=True)


def test_three_real_channels_each_give_their_features():
    first, *others = (real(f"forest/other_sensors/PR1107_c{number}.laz") for number in (1, 2, 3))
    result = map_species(first, further_sensors=list(map(Sensor, others)), wavelengths=(1550, 1064, 532))
    columns = result.features.table.columns
    assert np.array_equal(result.segmentation.trees.top, map_species(first).segmentation.trees.top)
    means = [np.nanmedian(columns[name]) for name in ("int_mean", "int_mean_1064", "int_mean_532")]
    assert len(set(np.round(means))) == 3


def test_scattered_points_get_heights_without_fine_rasters(tmp_path, monitor, monkeypatch):
    random = np.random.default_rng(0)
    x, y = random.uniform(0, 1500, (2, 1000))
    height = np.where(np.arange(1000) % 2, random.uniform(2, 30, 1000), 0)
    xyz = np.c_[x + EAST, y + NORTH, 400 + 0.05 * x + height]
    cloud = write_cloud(tmp_path / "thin.las", xyz, classification=np.where(height, 1, 2), intensity=9)
    grids = calls_of(monkeypatch, surface, "local_planes")
    normalize_heights(cloud, tmp_path / "heights.las")
    found = laspy.read(tmp_path / "heights.las").HeightAboveGround
    assert np.quantile(np.abs(found - height), 0.9) < 1
    result = map_species(cloud, monitor=monitor)
    assert not len(result.species.names) and not grids
    assert "too sparse to show trees" in result.segmentation.notes.doubts[0]


@pytest.mark.slow
def test_unclassified_ground_gives_the_same_trees_on_both_sides_of_a_tile_edge(tmp_path, monkeypatch):
    cloud = laspy.read(real("forest/chablais3/las_chablais3.laz"))
    cloud.classification[:] = 1
    cloud.write(tmp_path / "raw.las")
    tops = []
    for side in (1, 1001):
        monkeypatch.setattr(tiles, "_SIDES", (side,))
        tops.append(segment_crowns(tmp_path / "raw.las", tmp_path / "out.las").trees.top)
    assert abs(len(tops[0]) - len(tops[1])) <= 2
    assert np.mean(cKDTree(tops[0]).query(tops[1])[0] == 0) >= 0.99
