"""The crown network, the size of each crown, and its outline."""

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, real, write_cloud
from scipy import ndimage, signal

from fw_species.core.arrays import groups_of
from fw_species.core.crowns import network
from fw_species.core.crowns.canopy import TreePoints, model_canopy
from fw_species.core.crowns.network_inputs import NETWORK_CELL, network_inputs
from fw_species.core.crowns.outlines import outline_crowns, ring_areas
from fw_species.core.crowns.segment import label_points
from fw_species.core.crowns.settings import EchoRaster, SegmentationMethod, SegmentationSettings
from fw_species.core.errors import FileError
from fw_species.core.geometry import points_in_polygons
from fw_species.core.survey.segment import segment_crowns
from fw_species.core.terrain.grid import Grid


@pytest.fixture
def segment(tmp_path):
    def run(xyz, **settings):
        source = write_cloud(tmp_path / "a.las", xyz, classification=2 * (xyz[:, 2] == 100))
        return segment_crowns(source, tmp_path / "out.las", SegmentationSettings(**settings))

    return run


def rings_of(outlines):
    return [(np.r_[outlines.xy[rows], outlines.xy[rows[:1]]],) for _, rows in groups_of(outlines.tree)]


def points_of(cloud):
    las = laspy.read(cloud)
    return TreePoints(*las.xyz.T.copy(), np.asarray(las.HeightAboveGround))


def oak_beside_firs():
    """An open-grown crown of seven lobes and 13 m, and a stand of 102 firs that are 2.6 m apart."""
    firs = [(x, y, 13 + (x + y) % 2) for x in np.arange(30, 44, 2.6) for y in np.arange(1.5, 44, 2.6)]
    xyz = cone_forest(firs, size=45, steepness=6)[0]
    for angle, out in [(0, 0), *((step * np.pi / 3, 4) for step in range(6))]:
        middle = [EAST + 12 + out * np.cos(angle), NORTH + 20 + out * np.sin(angle)]
        distance = np.linalg.norm(xyz[:, :2] - middle, axis=1)
        xyz[:, 2] = np.maximum(xyz[:, 2], np.where(distance < 2.8, 112 - out / 3 - 0.35 * distance**2, 0))
    return xyz


def test_a_lobed_oak_is_one_tree_while_the_firs_beside_it_stay_apart(segment):
    trees = segment(oak_beside_firs()).trees
    is_oak = trees.top[:, 0] < EAST + 22
    assert trees.crown_area[is_oak] == pytest.approx([130], rel=0.15)
    assert np.count_nonzero(~is_oak) == pytest.approx(102, abs=4)


def test_real_willows_are_not_cut_to_pieces(tmp_path):
    true = found = 0
    for number in (1, 6, 7):
        source = real(f"forest/marsh/Patch_{number}.laz")
        true += len(np.unique(laspy.read(source).itc_ref)) - 1
        found += len(segment_crowns(source, tmp_path / "out.las").trees.height)
    # The refined canopy model makes over three trees of each.
    assert 0.8 * true < found < 1.5 * true


def test_an_outline_ends_at_the_tall_trees_edge_and_leaves_its_low_neighbour_a_crown(segment):
    xyz = cone_forest([(20, 20, 28)])[0]
    distance = np.hypot(xyz[:, 0] - EAST - 26.5, xyz[:, 1] - NORTH - 20)
    xyz[:, 2] = np.maximum(xyz[:, 2], np.where(distance < 3.5, 109 - 0.3 * distance**2, 0))
    result = segment(xyz)
    assert sorted(result.trees.height) == pytest.approx([9, 28], abs=0.6)
    tall = rings_of(result.outlines)[result.trees.height.argmax()][0] - [EAST + 20, NORTH + 20]
    assert np.hypot(*tall.T) == pytest.approx(14 / 3, abs=0.6)
    # A staircase of cells would be a fifth longer than the circle.
    assert np.hypot(*np.diff(tall, axis=0).T).sum() ** 2 < 1.1 * 4 * np.pi * result.trees.crown_area.max()


@pytest.mark.parametrize("seed", range(4))
def test_outlines_of_any_cells_hold_their_tops_and_do_not_overlap(seed):
    rng, grid = np.random.default_rng(seed), Grid(0.5, 1_000_000, 10_000_000, (60, 60))
    label = ndimage.gaussian_filter(rng.normal(size=(5, 60, 60)), (0, 1.5, 1.5)).argmax(axis=0)
    visible = np.zeros(grid.shape, np.int32)
    for kind in range(1, 5):
        pieces = ndimage.label(label[1:-1, 1:-1] == kind)[0]
        visible[1:-1, 1:-1] += (pieces + visible.max()) * (pieces > 0)
    cells = np.flatnonzero(visible)
    tree, xy = visible.ravel()[cells], np.column_stack(grid.centres(cells))
    top = np.r_[[[0, 0, 0]], np.c_[xy[np.unique(tree, return_index=True)[1]], np.full(tree.max(), 20)]]
    outlines = outline_crowns(grid, visible, tree, xy, top)
    polygon, point = points_in_polygons(rings_of(outlines), top[1:, 0], top[1:, 1], lambda: None)
    assert set(polygon[polygon == point].tolist()) == set(range(tree.max()))
    probes = grid.corner + rng.uniform(0, 30, (100_000, 2))
    inside = points_in_polygons(rings_of(outlines), probes[:, 0], probes[:, 1], lambda: None)[1]
    assert np.bincount(inside).max() == 1
    assert ring_areas(outlines, len(top)).sum() == pytest.approx(len(cells) / 4, rel=0.12)


def test_a_low_crown_around_a_tall_one_does_not_cover_it():
    grid, visible = Grid(1.0, 0, 0, (17, 17)), np.zeros((17, 17), np.int32)
    visible[1:16, 1:16], visible[6:11, 6:11] = 1, 2
    top = np.array([[0, 0, 0], [3.5, 13.5, 10], [8.5, 8.5, 30]])
    outlines = outline_crowns(grid, visible, np.array([1, 2]), top[1:, :2], top)
    polygon, point = points_in_polygons(rings_of(outlines), top[1:, 0], top[1:, 1], lambda: None)
    assert sorted(zip(polygon.tolist(), point.tolist())) == [(0, 0), (1, 1)]


def test_convolution_and_doubling_equal_scipys():
    rng = np.random.default_rng(0)
    values, kernel, bias = (rng.normal(size=shape).astype(np.float32) for shape in ((90, 70, 5), (3, 3, 5, 4), 4))
    summed = [sum(signal.correlate2d(values[..., a], kernel[..., a, b], "same") for a in range(5)) for b in range(4)]
    assert network._convolve(values, kernel, bias) == pytest.approx(np.maximum(np.dstack(summed) + bias, 0), abs=1e-4)
    doubled = ndimage.zoom(values, (2, 2, 1), order=1, mode="nearest", grid_mode=True)
    assert network._double(values) == pytest.approx(doubled, abs=1e-5)


def test_the_network_sees_less_far_than_a_tiles_buffer():
    rng = np.random.default_rng(0)
    xyz = cone_forest(np.c_[rng.uniform(0, 100, (250, 2)), rng.uniform(10, 25, 250)], size=100, density=6)[0]
    found = []
    for part in (xyz, xyz[xyz[:, 0] > EAST + 21.3]):
        points = TreePoints(*part.T.copy(), part[:, 2].astype(np.float32) - 100)
        canopy = model_canopy(points, NETWORK_CELL, 0.4)
        estimates = network.estimate_crowns(network_inputs(points, canopy, 0.4), canopy.grid)
        # The eastern 46 m.
        found.append(estimates.centrality[:, -115:])
    assert found[0].max() > 0.7
    assert found[1] == pytest.approx(found[0], abs=1e-3)


def test_a_larger_crown_scale_gives_fewer_trees(simulated, tmp_path):
    segment_crowns(simulated[1], tmp_path / "out.las")
    points, counts = points_of(tmp_path / "out.las"), []
    for scale in (0.3, 0.7, 1, 1.5, 2.2, 5):
        tree = label_points(points, 0.35, 0.25, SegmentationSettings(crown_scale=scale)).tree
        assert np.mean(tree[points.height > 2] > 0) > 0.98
        counts.append(tree.max())
    assert counts == sorted(set(counts), reverse=True)


def test_saplings_lower_than_any_that_the_network_knows_are_found(segment):
    tops = [(x, y, 1.5) for x in range(4, 20, 4) for y in range(4, 20, 4)]
    xyz = cone_forest(tops, size=20, density=60, steepness=1)[0]
    assert len(segment(xyz, min_height=0.5).trees.height) == len(tops)


def test_edges_part_crowns_that_touch_at_the_valley_between_them(segment):
    xyz = cone_forest([], size=30)[0]
    for x in (11, 19):
        distance = np.hypot(xyz[:, 0] - EAST - x, xyz[:, 1] - NORTH - 15)
        xyz[:, 2] = np.maximum(xyz[:, 2], np.where(distance < 5, 122 - 0.3 * distance**2, 0))
    # Foliage lets pulses in, unlike a roof.
    xyz[:, 2] -= (xyz[:, 2] > 100) * np.random.default_rng(0).exponential(1, len(xyz))
    west, east = sorted(rings_of(segment(xyz, method=SegmentationMethod.EDGES).outlines), key=lambda r: r[0].min())
    assert [west[0][:, 0].max(), east[0][:, 0].min()] == pytest.approx([EAST + 15] * 2, abs=0.8)


def value_at(tiles, x, y):
    for tile in tiles:
        column, row = np.floor([EAST + x, NORTH + y] - tile.grid.corner).astype(np.int64)
        if 0 <= row < tile.grid.shape[0] and 0 <= column < tile.grid.shape[1]:
            return tile.values[row, column]


def test_echo_rasters_hold_the_upper_echoes_values_and_tell_foliage_from_a_surface(tmp_path):
    rng, floor = np.random.default_rng(0), cone_forest([], size=24, density=12, slope=0.5)[0]
    leaves = np.c_[rng.uniform(8, 16, (1500, 2)) + np.array([EAST, NORTH]), rng.uniform(120, 128, 1500)]
    xyz, is_leaf = np.r_[floor, leaves], np.arange(len(floor) + len(leaves)) >= len(floor)
    extra = {
        "echo_width": np.float32(np.where(is_leaf, 6, 4)),
        "cross_section": np.float32(np.where(is_leaf, 0.03, 0.2)),
    }
    extra["echo_width"][::7] = np.nan
    source = write_cloud(tmp_path / "a.las", xyz, extra=extra, classification=np.where(is_leaf, 5, 2))
    rasters = segment_crowns(source, tmp_path / "out.las", echo_rasters=list(EchoRaster)).echo_rasters
    crown, ground = ([value_at(rasters[kind], *place) for kind in EchoRaster] for place in ((12.5, 12.5), (3.5, 3.5)))
    assert ground == pytest.approx([4, 0.2, 1, np.nan], nan_ok=True)
    assert crown[:2] == pytest.approx([6, 0.03])
    # A sphere holds a sixth of the 23 leaves per m², and at the ground all 12 points.
    assert crown[2] == pytest.approx((23 * 23 / 6 + 12 * 12) / 35**2, abs=0.07)


def test_a_raster_that_the_cloud_cannot_give_is_refused_before_the_work(tmp_path):
    source = write_cloud(tmp_path / "a.las", cone_forest([(20, 20, 20)])[0])
    with pytest.raises(FileError, match=r"a\.las.* has no cross_section.*Calibrate intensity"):
        segment_crowns(source, tmp_path / "out.las", echo_rasters=[EchoRaster.CROSS_SECTION])
    assert not (tmp_path / "out.las").exists()


def test_an_outline_ends_where_the_points_do(segment):
    xyz = cone_forest([(20, 20, 24)], density=40)[0]
    result = segment(xyz[xyz[:, 0] < EAST + 20.8])
    assert result.outlines.xy[:, 0].max() == pytest.approx(EAST + 20.8, abs=0.3)
