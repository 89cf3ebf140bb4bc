"""Folders, other programs' trees, and several wavelengths."""

import json

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, UTM_33, cone_forest, real, write_cloud, write_trees

from fw_species.core.errors import CancelledError, FileError
from fw_species.core.features.settings import FeatureGroup, FeatureSettings, TreeSource
from fw_species.core.features.shift import estimate_shift
from fw_species.core.survey.features import compute_features
from fw_species.core.survey.sensors import Sensor
from fw_species.core.survey.tree_clouds import CrownPolygons

ORIGIN = np.array([EAST, NORTH, 0])
TOPS = [(10, 10, 20), (28, 12, 24), (14, 29, 16)]


@pytest.fixture
def stand():
    """Three cones and the ground, with each point's tree."""
    xyz, ground = cone_forest(TOPS)
    xyz = (xyz - ORIGIN - [0, 0, 100]).round(3)
    return xyz, (np.linalg.norm(xyz[:, None, :2] - np.array(TOPS)[:, :2], axis=2).argmin(axis=1) + 1) * ~ground


@pytest.fixture
def whole(tmp_path, stand):
    return write_trees(tmp_path / "whole.las", *stand)


def same(table, source):
    expected = compute_features(source).table
    return table.names == expected.names and table.values == pytest.approx(expected.values, nan_ok=True, abs=1e-6)


def boxes(*centres, ids=None, half=6):
    square = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1], [-1, -1]]) * half + ORIGIN[:2]
    ids = np.full(len(centres), np.nan) if ids is None else np.array(ids, float)
    return CrownPolygons("boxes", tuple((square + centre[:2],) for centre in centres), ids)


@pytest.mark.parametrize("overlap", [0, 5])
def test_tiles_that_cut_through_trees_give_the_same_table(tmp_path, stand, whole, overlap):
    xyz, tree = stand
    (tmp_path / "tiles").mkdir()
    for name, rows in (("a.las", xyz[:, 0] < 11), ("b.LAZ", xyz[:, 0] >= 11 - overlap)):
        write_trees(tmp_path / "tiles" / name, xyz[rows], tree[rows])
    laspy.create().write(tmp_path / "tiles" / "empty.las")
    items = [{"assets": {"data": {"href": f"./tiles/{name}"}}} for name in ("a.las", "b.LAZ")]
    (tmp_path / "tiles.vpc").write_text(json.dumps({"type": "FeatureCollection", "features": items}))
    assert same(compute_features(tmp_path / "tiles").table, whole)
    assert same(compute_features(tmp_path / "tiles.vpc").table, whole)


def test_folders_that_cannot_be_used_are_refused(tmp_path, stand):
    with pytest.raises(FileError, match=r"holds no \.las or \.laz"):
        compute_features(tmp_path)
    (tmp_path / "a.vpc").write_text("[]")
    with pytest.raises(FileError, match="is not a virtual point cloud"):
        compute_features(tmp_path / "a.vpc")
    for tile in (0, 1):
        write_trees(tmp_path / f"{tile}.las", stand[0] + [40 * tile, 0, 0], stand[1])
    with pytest.raises(FileError, match="the same tree_id for different trees"):
        compute_features(tmp_path)


@pytest.mark.slow
def test_olympic_folder_needs_nothing_else():
    table = compute_features(real("forest/olympic"), FeatureSettings(groups=(FeatureGroup.LITKEY2007,))).table
    assert len(table.tree_id) == 387 and np.isfinite(table.columns["top_parab"]).mean() > 0.99


@pytest.mark.parametrize("none", [np.int32(2**31 - 1), np.finfo(float).tiny, np.float32(np.nan), np.int16(-1)])
def test_lidr_cloud_is_normalised_and_numbers_its_trees_in_its_own_way(tmp_path, stand, whole, none):
    xyz, tree = stand
    # It also numbers the ground beneath a crown.
    ids = np.where(tree > 0, tree, np.where(np.arange(len(tree)) % 2, 1, none)).astype(none.dtype)
    ids[-1], xyz[-1] = none, [39, 39, 30]
    source = write_trees(tmp_path / "a.las", xyz, 0, 0, tree_id=None, HeightAboveGround=None, treeID=ids)
    tree[-1] = 0
    table = compute_features(source).table
    assert table.tree_id.tolist() == [1, 2, 3] and same(table, write_trees(whole, xyz, tree))


def test_ground_and_noise_with_a_tree_id_are_left_out(tmp_path, stand, whole, monitor):
    xyz, tree = np.r_[stand[0], [[10, 10, 80]]], np.r_[stand[1], 0]
    classes = np.r_[np.where(stand[1], 5, 2), 18]
    source = write_trees(tmp_path / "a.las", xyz, np.maximum(tree, 1), classification=classes)
    assert same(compute_features(source, monitor=monitor).table, whole) and "ground, building, noise" in monitor.log
    assert compute_features(source, FeatureSettings(min_height=17)).table.tree_id.tolist() == [1, 2]


def test_normalised_trees_without_any_ground_keep_their_height(tmp_path, stand, whole):
    xyz, tree = (values[stand[1] > 0] for values in stand)
    source = write_trees(tmp_path / "a.las", xyz, 0, 0, tree_id=None, HeightAboveGround=None, treeID=np.int32(tree))
    found, expected = (compute_features(path).table.columns for path in (source, whole))
    expected["d50_ground"] = np.full(3, np.nan)
    assert list(found) == list(expected)
    assert np.array([*found.values()]) == pytest.approx(np.array([*expected.values()]), nan_ok=True, abs=1e-6)


@pytest.mark.parametrize("stored_unit", [1, 0.3048])
def test_heights_of_a_cloud_in_feet_may_be_in_either_unit(tmp_path, stand, stored_unit):
    xyz, tree = stand[0] + np.random.default_rng(0).uniform(-3, 0, (len(stand[1]), 1)) * [0, 0, 1], stand[1]
    extra = {"tree_id": np.uint32(tree), "HeightAboveGround": np.float32(xyz[:, 2] / stored_unit)}
    wkt = UTM_33.replace('"metre",1', '"foot",0.3048')
    source = write_cloud(tmp_path / "a.las", (xyz + ORIGIN + [0, 0, 300]) / 0.3048, wkt=wkt, extra=extra)
    assert compute_features(source).table.columns["height"] == pytest.approx(
        [xyz[tree == n, 2].max() for n in (1, 2, 3)]
    )


def test_named_attribute_with_fractions_is_renumbered(tmp_path, stand, whole, monitor):
    source = write_trees(tmp_path / "a.las", *stand, mine=stand[1] / 7)
    table = compute_features(source, FeatureSettings(tree_attribute="MINE"), monitor=monitor).table
    assert table.tree_id.tolist() == [1, 2, 3] and same(table, whole) and "tree_ids_renumbered" in monitor.codes
    with pytest.raises(FileError, match=r"has no yours \(its extra attributes: .*mine"):
        compute_features(source, FeatureSettings(tree_attribute="yours"))


def test_polygons_stand_in_for_segmentation_on_a_raw_cloud(tmp_path, stand, whole, monitor):
    raw = write_trees(tmp_path / "raw.las", *stand, tree_id=None, HeightAboveGround=None)
    crowns = boxes(*TOPS, TOPS[0], (900, 0), ids=[30, 10, 20, 40, 50])
    table = compute_features(raw, crowns=crowns, monitor=monitor).table
    assert table.tree_id.tolist() == [30, 10, 20, 40, 50] and "1 crowns hold no tree points" in monitor.log
    assert table.point_count.tolist() == [*np.bincount(stand[1])[[1, 2, 3, 1]], 0]
    assert table.values[:4] == pytest.approx(compute_features(whole).table.values[[0, 1, 2, 0]], nan_ok=True, abs=1e-3)
    assert np.isnan(table.values[4]).all()


def test_polygons_are_joined_by_id_only_if_they_lie_over_those_trees(whole, monitor):
    own = compute_features(whole, crowns=boxes(*TOPS[::-1], ids=[3, 2, 1], half=1))
    assert own.polygon.tolist() == [2, 1, 0] and not own.by_polygons and same(own.table, whole)
    shuffled = boxes(*TOPS, ids=[2, 3, 1], half=1)
    other = compute_features(whole, crowns=shuffled, monitor=monitor)
    assert other.by_polygons and other.table.point_count.max() < 100 and "crowns_unlike_cloud" in monitor.codes
    with pytest.raises(FileError, match="no crowns whose ids match"):
        compute_features(whole, FeatureSettings(tree_source=TreeSource.ATTRIBUTE), crowns=shuffled)
    forced = FeatureSettings(tree_source=TreeSource.POLYGONS)
    assert compute_features(whole, forced, crowns=boxes(*TOPS, ids=[1, 2, 3])).by_polygons


def test_a_misplaced_or_repeated_crown_is_not_joined(whole, monitor):
    crowns = boxes(*TOPS[:2] * 3, TOPS[0], ids=[1, 2] * 3 + [3], half=2)
    crowns = CrownPolygons("a", (*crowns.rings[:2], *boxes(TOPS[0]).rings, *crowns.rings[3:]), crowns.ids)
    assert compute_features(whole, crowns=crowns, monitor=monitor).polygon.tolist() == [2, 1, -1]
    assert "Skipped 5 crowns" in monitor.log


def test_a_hole_in_a_polygon_holds_no_points(whole):
    outer, inner = boxes(TOPS[0]).rings[0], boxes(TOPS[0], half=1).rings[0]
    counts = compute_features(whole, crowns=CrownPolygons("a", (outer, inner, outer + inner, ()), np.zeros(4))).table
    assert counts.point_count[2] == counts.point_count[0] - counts.point_count[1] > 0 == counts.point_count[3]


def test_further_clouds_join_in_3d_and_change_no_other_feature(tmp_path):
    rng = np.random.default_rng(0)
    # One tree stands right beneath the other.
    xyz = rng.uniform(0, 3, (4000, 3)).round(3) + np.repeat([[0, 0, 20], [0, 0, 5]], 2000, axis=0)
    tree, bright = np.repeat([1, 2], 2000), rng.integers(10, 90, 4000)
    first = write_trees(tmp_path / "a.las", xyz, tree, intensity=bright)
    base = ORIGIN + np.array([0, 0, 300])
    second = write_cloud(
        tmp_path / "b.las", np.r_[xyz, [[1, 1, 14]]] + base, intensity=np.r_[400 * tree - 2 * bright, 9]
    )
    third = write_cloud(tmp_path / "c.las", xyz[:2000] + base + 0.3, intensity=7)
    settings = FeatureSettings(wavelengths=(1550, 1064, 532))
    got = compute_features(first, settings, further_sensors=[Sensor(second), Sensor(third)]).table.columns
    for name, values in compute_features(first).table.columns.items():
        assert got[name] == pytest.approx(values, nan_ok=True)
    variance = bright.reshape(2, -1).var(axis=1, ddof=1)
    assert got["int_mean_1064"] == pytest.approx([400, 800] - 2 * got["int_mean"])
    covariances = np.array([got[f"cov_{pair}"] for pair in ("1550_1550", "1550_1064", "1064_1064")])
    assert covariances == pytest.approx(np.outer([1, -2, 4], variance))
    assert got["int_10_532"] == pytest.approx([7, np.nan], nan_ok=True) and np.isnan(got["cov_1064_532"][1])


def test_scanner_channels_are_wavelengths(tmp_path, stand):
    channel = np.arange(len(stand[1])) % 3 + 1
    source = write_trees(tmp_path / "a.las", *stand, scanner_channel=channel, intensity=10 * channel)

    def means(*wavelengths):
        columns = compute_features(source, FeatureSettings(wavelengths=wavelengths)).table.columns
        return {name: round(values[0]) for name, values in columns.items() if name.startswith("int_mean")}

    assert means() == {"int_mean": 20, "int_mean_ch1": 10, "int_mean_ch2": 20, "int_mean_ch3": 30}
    assert means(1550, 1064, 532) == {"int_mean": 20, "int_mean_1550": 10, "int_mean_1064": 20, "int_mean_532": 30}
    assert means(1064, 1064, 532) == {"int_mean": 20, "int_mean_1064": 15, "int_mean_532": 30}
    assert means(1064) == {"int_mean": 20}
    with pytest.raises(FileError, match="has 3 scanner channels, but 2 wavelengths"):
        means(1064, 532)


def test_a_tile_that_lacks_a_channel_has_the_same_columns(tmp_path, stand, whole, monitor):
    source = write_trees(tmp_path / "a.las", *stand, scanner_channel=1, intensity=400)
    settings = FeatureSettings(wavelengths=(1550, 1064, 532))
    got = compute_features(source, settings, further_sensors=[Sensor(whole)], monitor=monitor).table.columns
    means = [got[f"int_mean{ending}"][0] for ending in ("", "_1550", "_1064", "_532")]
    assert means == pytest.approx([400, np.nan, 400, 50], nan_ok=True) and "no scanner channel 0" in monitor.log


def test_shifted_cloud_is_brought_back_only_on_request(tmp_path, whole, monitor):
    xyz, ground = cone_forest(TOPS, density=8, seed=5)
    moved = write_cloud(tmp_path / "b.las", xyz + np.array([1.7, -2.2, 247.3]), intensity=np.where(ground, 200, 10))
    with pytest.raises(FileError, match=r"no point near the first cloud; .* shift"):
        compute_features(whole, further_sensors=[Sensor(moved)])
    table = compute_features(
        whole, FeatureSettings(estimate_shift=True), further_sensors=[Sensor(moved)], monitor=monitor
    )
    assert table.table.columns["int_mean_s2"].tolist() == [10, 10, 10] and "Shifted b.las by -1." in monitor.log


@pytest.mark.slow
def test_shift_between_two_samplings_of_a_real_steep_forest():
    xyz, rng = laspy.read(real(CHABLAIS)).xyz, np.random.default_rng(0)
    half = rng.random(len(xyz)) < 0.7
    for shift in rng.uniform(-4, 4, (3, 3)):
        assert estimate_shift(xyz[half], xyz[~half] - shift, lambda: None) == pytest.approx(shift, abs=0.12)
    mirrored = xyz[~half] * [-1, 1, 1] + [2 * xyz[:, 0].mean(), 0, 0]
    assert estimate_shift(xyz[half], mirrored, lambda: None) is None


def test_columns_can_be_refused_before_any_point_is_read(whole, monitor):
    def refuse(names):
        raise FileError(whole, f"gives {names[0]}", "stop")

    with pytest.raises(FileError, match="gives height"):
        compute_features(whole, check_names=refuse, monitor=monitor)
    assert monitor.progress == [0]
    monitor.cancel_at = 0.1
    with pytest.raises(CancelledError):
        compute_features(whole, monitor=monitor)
