"""The ground where crowns overhang its last echo, and the mark on the trees that stand there."""

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, RIEGL_FOREST, real
from stands import SIZE, cut_by_pulse, grove, level, rows, save, with_classes

from fw_species.core.blas import one_blas_thread
from fw_species.core.features.catalogue import describe
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.heights import normalize_heights
from fw_species.core.survey.segment import segment_crowns
from fw_species.core.survey.tiling import tiles
from fw_species.core.terrain.extrapolation import distance_beyond
from fw_species.core.terrain.grid import Grid
from fw_species.core.terrain.heights import TerrainModel, tile_heights
from fw_species.core.waveforms.settings import DecompositionMethod, DecompositionSettings

TOPS = [(x, y, 26 + (x + y) % 5) for x in range(3, 70, 7) for y in range(3, 70, 7)]
EDGES = {
    "east": (lambda x, y: x < 45, 90),
    "south-west": (lambda x, y: x + y > 50, 225),
    "corner": (lambda x, y: (x < 45) & (y < 45), 45),
    "strip": (lambda x, y: (x > 25) & (x < 40), 90),
    "gap": (lambda x, y: (x < 20) | (x > 50), 90),
}


def forest(ground=level, density=6):
    """A closed stand whose crowns are filled with foliage, over shrubs."""
    points = grove(TOPS, ground, density, radius=5, gaps=0.25)
    random = np.random.default_rng(0)
    x, y = random.uniform(0, SIZE, (2, len(points) // 2))
    return np.r_[points, rows(x, y, ground(x, y) + random.uniform(0.6, 13, len(x)), 5)]


@one_blas_thread()
def ground_errors(points, ground, is_ground=None):
    none = np.zeros(len(points), bool)
    found = tile_heights(points[:, :3], none if is_ground is None else is_ground, none, none, None, None)
    return points[:, 2] - found.height - ground(points[:, 0], points[:, 1])


@pytest.mark.parametrize("edge", EDGES)
@pytest.mark.parametrize("slope", [0, 0.7, -0.7])
@pytest.mark.parametrize("density", [1.5, 6])
def test_the_ground_stays_under_overhanging_crowns(edge, slope, density):
    def ground(x, y):
        return level(x, y) + slope * x

    errors = ground_errors(cut_by_pulse(forest(ground, density), ground, *EDGES[edge]), ground)
    assert np.sqrt(np.mean(errors**2)) < 0.3
    assert np.mean(np.abs(errors) > 1.5) < 0.002


def test_the_filter_fills_the_gaps_of_class_2_without_climbing():
    points = cut_by_pulse(forest(), level, *EDGES["east"])
    errors = ground_errors(points, level, is_ground=(points[:, 3] == 2) & (points[:, 0] < 25))
    assert np.abs(errors).max() < 0.5


def test_the_ground_follows_a_ridge_and_a_valley():
    def ground(x, y):
        return level(x, y) + 8 * np.sin(x / 9)

    assert np.quantile(np.abs(ground_errors(forest(ground), ground)), 0.99) < 0.5


def test_ringing_under_the_ground_does_not_draw_it_down():
    points = grove()
    ringing = points[points[:, 3] == 2][::60] - [0, 0, 1.5, 0]
    assert np.abs(ground_errors(np.r_[points, ringing], level)).max() < 0.3


def test_only_wide_gaps_and_the_land_outside_are_extrapolated():
    grid = Grid(1.0, 0, 0, (60, 120))
    x, y = grid.centres()
    has_ground = (x < 20) | ((x > 30) & (x < 50)) | ((x > 90) & (x < 110))
    distance = distance_beyond(np.c_[x, y][has_ground], grid)[30]
    assert distance[[10, 25, 52, 69, 100, 119]].tolist() == [0, 0, 3, 20, 0, 10]


@pytest.fixture
def swath():
    """Its ground ends at 41 m, so the row of tops at 45 m is extrapolated, and that at 38 m is not."""
    return cut_by_pulse(forest(), level, lambda x, y: x < 41, 90)


@pytest.mark.parametrize("has_classes", [True, False])
def test_trees_beyond_the_last_ground_echo_are_counted_and_marked(swath, tmp_path, monitor, has_classes):
    source = save(tmp_path / "in.las", swath if has_classes else with_classes(swath, 1))
    result = segment_crowns(source, tmp_path / "out.las", monitor=monitor)
    trees = result.trees
    x, y, z = (trees.top - [EAST, NORTH, 0]).T
    assert z - trees.height == pytest.approx(level(x, y), abs=0.3)
    assert np.count_nonzero(x > 44) >= 10
    assert trees.is_extrapolated[x > 44].all()
    assert not trees.is_extrapolated[x < 41].any()
    assert f"extrapolated under {trees.is_extrapolated.sum()} of {len(x)} trees" in monitor.log
    assert not result.notes.doubts


def test_the_marks_outlast_a_step_that_finds_the_heights_first(swath, tmp_path):
    source = save(tmp_path / "in.las", with_classes(swath, 1))
    normalize_heights(source, tmp_path / "heights.las")
    direct = segment_crowns(source, tmp_path / "out.las").trees
    stepwise = segment_crowns(tmp_path / "heights.las", tmp_path / "out.las").trees
    assert direct.is_extrapolated.any()
    assert np.array_equal(direct.is_extrapolated, stepwise.is_extrapolated)


def test_nothing_is_extrapolated_over_a_terrain_model_or_in_a_normalised_cloud(swath, tmp_path):
    def sample(grid):
        x, y = grid.centres()
        return level(x - EAST, y - NORTH).reshape(grid.shape)

    model = TerrainModel(tmp_path / "dtm.tif", sample)
    over_model = segment_crowns(save(tmp_path / "in.las", swath), tmp_path / "out.las", terrain_model=model)
    swath[:, 2] -= level(swath[:, 0], swath[:, 1])
    normalised = segment_crowns(save(tmp_path / "in.las", swath), tmp_path / "out.las")
    for trees in (over_model.trees, normalised.trees):
        assert trees.top[:, 0].max() > EAST + 44
        assert not trees.is_extrapolated.any()


@pytest.mark.parametrize(("rows_of_trees", "is_doubted"), [((5, 15, 27), False), ((27,), True)])
def test_trees_far_beyond_the_ground_get_a_warning_and_most_of_them_a_doubt(tmp_path, rows_of_trees, is_doubted):
    tops = [(x, y, 28) for x in rows_of_trees for y in range(7, 68, 9)]
    strip = cut_by_pulse(grove(tops), level, lambda x, y: x < 20, 90)
    notes = segment_crowns(save(tmp_path / "in.las", strip), tmp_path / "out.las").notes
    assert any("beyond the last ground echo" in warning for warning in notes.warnings)
    assert bool(notes.doubts) == is_doubted


def test_the_mark_is_no_feature():
    assert describe("extrapolated") is None


def test_small_tiles_give_the_same_ground_and_marks(swath, tmp_path, monkeypatch):
    source = save(tmp_path / "in.las", with_classes(swath, 1))
    found = []
    for side in (1, 1001):
        monkeypatch.setattr(tiles, "_SIDES", (side,))
        trees = segment_crowns(source, tmp_path / "out.las").trees
        found.append(np.c_[trees.height, trees.is_extrapolated][np.argsort(trees.top[:, 0])])
    assert found[0] == pytest.approx(found[1], abs=0.05)


@pytest.mark.parametrize("method", DecompositionMethod)
def test_the_riegl_forest_stands_on_level_ground(tmp_path, method):
    decompose_waveforms(real(RIEGL_FOREST), tmp_path / "echoes.las", DecompositionSettings(method))
    normalize_heights(tmp_path / "echoes.las", tmp_path / "out.las")
    cloud = laspy.read(tmp_path / "out.las")
    ground = np.asarray(cloud.z) - cloud.HeightAboveGround
    assert np.mean(~(np.abs(ground - 347.4) <= 1.5)) <= 0.002


@pytest.mark.parametrize("azimuth", [0, 90, 180, 270])
def test_a_slanted_edge_through_a_steep_real_forest(tmp_path, azimuth):
    normalize_heights(real(CHABLAIS), tmp_path / "out.las")
    cloud = laspy.read(tmp_path / "out.las")
    xyz = cloud.xyz
    true_ground = xyz[:, 2] - cloud.HeightAboveGround
    outwards = xyz[:, :2] @ [np.sin(np.radians(azimuth)), np.cos(np.radians(azimuth))]
    is_kept = outwards - cloud.HeightAboveGround * np.tan(np.radians(25)) < np.quantile(outwards, 0.7)
    errors = ground_errors(xyz[is_kept], lambda x, y: true_ground[is_kept])
    assert np.sqrt(np.mean(errors**2)) < 0.4
