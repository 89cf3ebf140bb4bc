from pathlib import Path

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, cone_forest, real, write_cloud

from fw_species.core.blas import one_blas_thread
from fw_species.core.errors import FileError
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.terrain.grid import highest_in_groups
from fw_species.core.terrain.heights import TerrainModel, tile_heights

TOPS = [(10, 10, 20), (28, 14, 24), (18, 30, 16)]


@pytest.fixture
def normalize(tmp_path, monitor):
    def run(xyz, classes=0, **options):
        source = write_cloud(tmp_path / "a.las", xyz, classification=classes)
        normalize_heights(source, tmp_path / "out.las", monitor=monitor, **options)
        return laspy.read(tmp_path / "out.las")

    return run


def true_height(xyz, slope):
    return xyz[:, 2] - 100 - slope * (xyz[:, 0] - EAST)


@pytest.mark.parametrize("order", [np.sort, lambda values: np.sort(values)[::-1], np.array])
@pytest.mark.parametrize("size", [3, 400, 5000])
def test_highest_in_groups_agrees_with_a_plain_loop(order, size):
    rng = np.random.default_rng(0)
    group, values = rng.integers(size, size=3000), order(rng.random(3000).round(2))
    expected = [max(np.flatnonzero(group == index), key=values.__getitem__, default=-1) for index in range(size)]
    assert highest_in_groups(group, values, size).tolist() == expected


@pytest.mark.parametrize("slope", [0, 0.4, 1.0])
@pytest.mark.parametrize("classified", [True, False])
def test_heights_are_right_under_crowns_that_hide_the_ground(normalize, monitor, slope, classified):
    xyz, ground = cone_forest(TOPS, slope=slope)
    assert normalize(xyz, 2 * ground * classified).HeightAboveGround == pytest.approx(
        true_height(xyz, slope), abs=0.55 if slope else 0.1
    )
    assert ("class 2" if classified else "ground filter") in monitor.log


def test_birds_and_low_points_are_set_aside_and_can_be_classified(normalize, monitor):
    xyz, ground = cone_forest(TOPS, slope=0.2)
    flock = np.random.default_rng(0).normal([EAST + 20, NORTH + 20, 240], 1, (30, 3))
    strays = np.array([[5, 20, 30], [30, 30, 92], [31, 5, 101], [10, 10, 129]]) + np.array([EAST, NORTH, 0])
    cloud = normalize(np.r_[xyz, flock, strays], mark_classes=True)
    assert cloud.HeightAboveGround[: len(xyz)] == pytest.approx(true_height(xyz, 0.2), abs=0.2)
    assert list(cloud.classification[len(xyz) :]) == [18] * 30 + [7, 7, 7, 18]
    assert np.array_equal(cloud.classification[: len(xyz)], 2 * ground)
    assert "34 points are set aside as noise" in monitor.log


def test_a_building_is_not_ground(normalize):
    xyz, _ = cone_forest([], size=70, density=4)
    xyz[(np.abs(xyz[:, :2] - [EAST + 35, NORTH + 35]) < [12, 8]).all(axis=1), 2] += 6
    assert normalize(xyz).HeightAboveGround == pytest.approx(true_height(xyz, 0), abs=0.1)


@pytest.mark.parametrize("classified", [True, False])
def test_normalised_cloud_is_recognised(normalize, monitor, classified):
    xyz, ground = cone_forest(TOPS)
    xyz[:, 2] += np.random.default_rng(0).normal(-100, 0.04, len(xyz))
    cloud = normalize(xyz, 2 * ground * classified)
    assert np.array_equal(cloud.HeightAboveGround, np.float32(cloud.z)) and "already normalised" in monitor.log


def test_terrain_model_is_used_and_its_holes_are_filled(normalize, monitor):
    def sample(grid):
        return np.where(grid.centres()[0] < EAST + 25, 99.5, np.nan).reshape(grid.shape)

    xyz, ground = cone_forest(TOPS)
    height = normalize(xyz, terrain_model=TerrainModel(Path("dtm.tif"), sample)).HeightAboveGround
    assert height[ground & (xyz[:, 0] < EAST + 24)] == pytest.approx(0.5, abs=0.01)
    assert height[ground & (xyz[:, 0] > EAST + 37)] == pytest.approx(0, abs=0.1)
    assert "terrain_model_gaps" in monitor.codes


@pytest.mark.parametrize(("level", "height"), [(100, 0), (1, 1)])
def test_zeros_in_a_terrain_model_are_holes_except_at_sea_level(normalize, level, height):
    def sample(grid):
        return np.where(grid.centres()[0] < EAST + 25, 0.0, level).reshape(grid.shape)

    xyz, ground = cone_forest(TOPS)
    found = normalize(xyz - [0, 0, 100 - level], terrain_model=TerrainModel(Path("dtm.tif"), sample)).HeightAboveGround
    assert found[ground & (xyz[:, 0] < EAST + 24)] == pytest.approx(height, abs=0.1)


def test_terrain_model_elsewhere_is_refused(normalize):
    with pytest.raises(FileError, match=r"dtm\.tif does not cover a\.las"):
        normalize(
            cone_forest(TOPS)[0], terrain_model=TerrainModel(Path("dtm.tif"), lambda grid: np.full(grid.shape, np.nan))
        )


def test_chablais_terrain_without_classes_stays_within_30_cm(tmp_path):
    las = laspy.read(real(CHABLAIS))
    las.classification[:] = 0
    las.write(tmp_path / "bare.las")
    own, found = (
        normalize_heights(source, tmp_path / "out.las").terrain for source in (real(CHABLAIS), tmp_path / "bare.las")
    )
    difference = np.concatenate([(a.values - b.values).ravel() for a, b in zip(own, found)])
    assert 0 < np.sqrt(np.mean(difference**2)) < 0.3


def test_ground_is_found_where_class_2_stops(normalize, monitor):
    xyz, ground = cone_forest(TOPS, size=70, density=4)
    xyz[:, 2] -= (valley := 0.004 * (xyz[:, 0] - EAST) ** 2)
    height = normalize(xyz, 2 * (ground & (xyz[:, 0] < EAST + 20))).HeightAboveGround
    assert height == pytest.approx(true_height(xyz, 0) + valley, abs=0.3)
    assert "class 2 and the ground filter" in monitor.log


def test_a_giant_crown_in_the_open_is_no_flock(normalize):
    crown, ground = cone_forest([(20, 20, 24)])
    crown[~ground, 2] += 45
    assert not np.isin(normalize(crown, mark_classes=True).classification, (7, 18)).any()


@pytest.mark.slow
def test_a_few_points_over_kilometres_still_get_a_terrain(tmp_path):
    xyz = np.random.default_rng(0).random((200, 3)) * [5000, 5000, 1] + [EAST, NORTH, 100]
    assert normalize_heights(write_cloud(tmp_path / "a.las", xyz), tmp_path / "out.las").terrain


def test_a_haze_of_false_echoes_in_a_dense_cloud_is_neither_ground_nor_canopy(normalize):
    xyz, _ = cone_forest([(12, 12, 18)], size=24, density=500, slope=0.2)
    haze = np.random.default_rng(0).random((600, 3)) * [24, 24, 45] + [EAST, NORTH, 88]
    cloud = normalize(np.r_[xyz, haze], mark_classes=True)
    assert np.abs(cloud.HeightAboveGround[: len(xyz)] - true_height(xyz, 0.2)).max() < 0.2
    assert np.all(cloud.classification[len(xyz) :][haze[:, 2] > 123] == 18)
    assert not np.isin(cloud.classification[: len(xyz)], (7, 18)).any()


@pytest.mark.parametrize("slope", [0, 0.2, 0.6])
@one_blas_thread()
def test_a_few_false_echoes_under_the_ground_do_not_draw_it_down(slope):
    rng = np.random.default_rng(0)
    xyz = cone_forest(rng.uniform([0, 0, 12], [60, 60, 25], (40, 3)), size=60, slope=slope)[0]
    none = np.zeros(len(xyz) + 26, bool)
    clean = tile_heights(xyz, *[none[26:]] * 3, None, None).height
    sunk = rng.choice(np.flatnonzero(clean < 0.1), 25)
    false = np.r_[xyz[sunk] - rng.uniform([0, 0, 2], [0, 0, 8], (25, 3)), [xyz.min(axis=0) - [30, 0, 245]]]
    found = tile_heights(np.r_[xyz, false], none, none, none, None, None)
    assert np.quantile(np.abs(found.height[: len(xyz)] - clean), 0.99) < 0.2 and found.noise[-1]
