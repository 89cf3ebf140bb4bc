import laspy
import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, UTM_33, cone_forest, real, write_cloud
from scipy.optimize import linear_sum_assignment
from scipy.spatial import cKDTree
from scipy.spatial.distance import cdist

from fw_species.core.crowns.settings import SegmentationMethod, SegmentationSettings
from fw_species.core.errors import FileError
from fw_species.core.simulation.settings import FlightSettings, ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.survey.decompose import decompose_waveforms
from fw_species.core.survey.segment import detect_stems, segment_crowns
from fw_species.core.survey.tiling import tiles

TOPS = np.array([(8, 8, 20), (14, 9, 22), (29, 13, 26), (18, 30, 14), (31, 31, 18)])
FROM_ABOVE = (SegmentationMethod.CANOPY_MODEL, SegmentationMethod.EDGES)
every_method = pytest.mark.parametrize("method", list(SegmentationMethod))


@pytest.fixture
def segment(tmp_path, monitor):
    def run(source, method=SegmentationMethod.BEST, **attributes):
        if isinstance(source, np.ndarray):
            source = write_cloud(tmp_path / "a.las", source, **attributes)
        return segment_crowns(source, tmp_path / "out.las", SegmentationSettings(method), monitor=monitor)

    return run


def tops_of(result):
    return np.c_[result.trees.top[:, :2] - [EAST, NORTH], result.trees.height]


def matched(found, true):
    """Which true trees have a top of their own within 2.1 m plus 14 % of their height."""
    closeness = np.minimum(cdist(true, found) / (2.1 + 0.14 * true[:, 2:]), 1)
    rows, columns = linear_sum_assignment(closeness)
    return np.isin(np.arange(len(true)), rows[closeness[rows, columns] < 1])


@every_method
@pytest.mark.parametrize("slope", [0, 0.9])
def test_each_cone_is_one_tree_with_its_top_in_place(segment, method, slope):
    xyz, ground = cone_forest(TOPS, slope=slope)
    found = tops_of(segment(xyz, method, classification=2 * ground))
    # The normalized cut may take a low flank for a tree beneath.
    assert len(TOPS) <= len(found) <= len(TOPS) + (method == SegmentationMethod.NORMALIZED_CUT)
    assert cdist(TOPS, found).min(axis=1).max() < 1


def test_top_of_a_round_crown_on_a_steep_slope_is_not_shifted_downhill(segment):
    xyz, _ = cone_forest([], size=30, slope=0.9)
    distance = np.linalg.norm(xyz[:, :2] - [EAST + 15, NORTH + 15], axis=1)
    xyz[distance < 5, 2] = 100 + 0.9 * 15 + 20 - 0.12 * distance[distance < 5] ** 2
    assert tops_of(segment(xyz, classification=2 * (distance >= 5))) == pytest.approx(np.array([[15, 15, 20]]), abs=0.4)


@pytest.mark.parametrize("method", [SegmentationMethod.BEST, SegmentationMethod.CANOPY_MODEL])
@pytest.mark.parametrize(("radius", "roughness"), [(2, 0), (5, 0), (4, 0.05), (10, 0), (9, 0.05)])
def test_a_flat_top_is_one_tree(segment, method, radius, roughness):
    xyz, _ = cone_forest([(20, 20, 20)], flat_top=radius)
    xyz[:, 2] += np.random.default_rng(0).normal(0, roughness, len(xyz))
    assert len(segment(xyz, method).trees.tree_id) == 1


def test_narrow_and_wide_crowns_in_one_file_are_both_found(segment):
    rng = np.random.default_rng(0)
    narrow, _ = cone_forest(
        [(x, y, 16 + rng.random()) for x in np.arange(2, 50, 2.3) for y in np.arange(2, 50, 2.3)], 50, steepness=6
    )
    wide, _ = cone_forest(
        [(x, y, 26 + rng.random()) for x in range(5, 50, 10) for y in range(5, 50, 10)], 50, steepness=0.8
    )
    # Broad crowns are lumpy at the scale of the narrow trees.
    wide[:, 2] += 0.6 * np.sin(wide[:, 0] * 2.7) * np.sin(wide[:, 1] * 2.7)
    floor = cone_forest([], 50, 1)[0]
    xyz = np.r_[narrow, floor, np.r_[wide, floor] + np.array([50, 0, 0])]
    east = tops_of(segment(xyz, classification=2 * (xyz[:, 2] == 100)))[:, 0]
    assert np.count_nonzero(east < 40) == pytest.approx(17 * 21, rel=0.05)
    assert np.count_nonzero(east > 60) == pytest.approx(20, abs=3)


@pytest.mark.parametrize("method", [SegmentationMethod.BEST, SegmentationMethod.NORMALIZED_CUT])
def test_a_tree_wholly_beneath_another_is_found(segment, method):
    upper, _ = cone_forest([(15, 15, 28)], 30)
    lower, _ = cone_forest([(16, 15, 8)], 30, density=6, seed=1)
    result = segment(np.r_[upper, lower], method)
    assert sorted(zip(result.layer, result.trees.height.round())) == [("lower", pytest.approx(8, abs=1)), ("upper", 28)]
    assert (result.trees.crown_area > 3).all()


def test_canopy_model_has_no_pits_and_keeps_the_tops(segment):
    xyz, _ = cone_forest([(20, 20, 30)], steepness=1.2, density=8)
    xyz[np.random.default_rng(0).random(len(xyz)) < 0.1, 2] = 100
    errors = []
    for raster in segment(xyz, classification=2 * (xyz[:, 2] == 100)).canopy_height:
        x, y = raster.grid.centres()
        distance = np.hypot(x - EAST - 20, y - NORTH - 20)
        errors.append((raster.values.ravel() - (30 - 1.2 * distance))[distance < 11])
    assert np.abs(np.concatenate(errors)).max() < 2


@every_method
def test_a_treeless_tile_gives_no_trees_and_a_note(segment, monitor, tmp_path, method):
    assert len(segment(cone_forest([])[0], method).trees.tree_id) == 0
    assert "no_trees" in monitor.codes and not laspy.read(tmp_path / "out.las").tree_id.any()


@every_method
@pytest.mark.parametrize("count", [1, 2, 12])
def test_a_handful_of_points_raises_nothing(segment, tmp_path, method, count):
    segment(np.random.default_rng(0).random((count, 3)) * [3, 3, 9] + [EAST, NORTH, 100], method)
    assert len(laspy.read(tmp_path / "out.las")) == count


def test_buildings_noise_and_a_far_stray_point_make_no_tree(segment):
    xyz, ground = cone_forest(TOPS)
    classes = np.where(ground, 2, np.where(xyz[:, 0] > EAST + 24, 6, 1))
    strays = [[EAST + 8, NORTH + 8, 123], [EAST + 90_000, NORTH + 90_000, 500]]
    result = segment(np.r_[xyz, strays], classification=np.r_[classes, 18, 1])
    assert sorted(result.trees.height) == pytest.approx([14, 20, 22], abs=0.7)
    assert all(raster.grid.corner[0] < EAST + 100 for raster in result.canopy_height)


def test_degrees_are_refused(segment):
    xyz = (cone_forest(TOPS)[0] - [EAST, NORTH, 0]) * [1e-5, 1e-5, 1] + [15, 48, 0]
    with pytest.raises(FileError, match="has coordinates in degrees; export or reproject"):
        segment(xyz, wkt=None, scale=1e-7)


def test_feet_are_converted(segment):
    wkt = UTM_33.replace('UNIT["metre",1],AUTHORITY["EPSG","32633"]', 'UNIT["US survey foot",0.304800609601219]')
    assert cdist(TOPS, tops_of(segment(cone_forest(TOPS)[0] * 3937 / 1200, wkt=wkt))).min(axis=1).max() < 1


@every_method
def test_simulated_stand_is_found_and_cloud_trees_and_crowns_share_their_ids(simulated, segment, tmp_path, method):
    _, echoes, truth = simulated
    result, source, cloud = segment(echoes, method), laspy.read(echoes), laspy.read(tmp_path / "out.las")
    hit = matched(tops_of(result), np.c_[truth.trees.xyz[:, :2] - [EAST, NORTH], truth.trees.height])
    assert hit[~truth.trees.understorey].mean() > 0.8
    assert hit.sum() > 0.7 * len(result.trees.tree_id)
    assert (hit[truth.trees.understorey].mean() > 0.15) == (method not in FROM_ABOVE)
    assert all(np.array_equal(source[name], cloud[name]) for name in source.point_format.dimension_names)
    assert np.array_equal(np.unique(cloud.tree_id)[1:], result.trees.tree_id)
    assert np.array_equal(np.unique(result.outlines.tree), result.trees.tree_id)


def test_tiled_equals_whole(simulated, segment, monkeypatch):
    found = []
    for side in (1, 1000):
        monkeypatch.setattr(tiles, "_SIDES", (side,))
        found.append(segment(simulated[1]))
    tiled, whole = found
    assert len(tiled.canopy_height) >= 6 and len(whole.canopy_height) == 1
    assert np.mean(cKDTree(whole.trees.top).query(tiled.trees.top)[0] == 0) > 0.98
    assert len(tiled.trees.top) == pytest.approx(len(whole.trees.top), abs=2)


@pytest.mark.slow
def test_drone_cloud_and_stem_positions(tmp_path, segment):
    flight = FlightSettings(pulse_density=250, flying_height=100, beam_divergence=1, scan_angle=15)
    trees = simulate_forest(
        tmp_path / "drone.las", ForestSettings(seed=3, size=30, understorey_per_hectare=0), flight
    ).trees
    result = segment(tmp_path / "drone.las")
    assert matched(tops_of(result), np.c_[trees.xyz[:, :2] - [EAST, NORTH], trees.height]).mean() > 0.8
    assert len(result.trees.tree_id) < 1.4 * len(trees.height)
    found = detect_stems(tmp_path / "out.las")
    error = cKDTree(trees.xyz[:, :2]).query(np.c_[found.stems.x, found.stems.y])[0]
    assert len(error) > 0.5 * len(trees.height) and np.mean(error < 0.3) > 0.9 and found.tree_id.all()


@pytest.mark.slow
def test_trunk_echoes_add_true_stems(tmp_path):
    forest = ForestSettings(seed=4, size=60, species=("spruce", "pine", "larch"))
    trees = simulate_forest(tmp_path / "waves.las", forest, FlightSettings(pulse_density=20)).trees
    decompose_waveforms(tmp_path / "waves.las", tmp_path / "echoes.las")
    las = laspy.read(tmp_path / "echoes.las")
    las.remove_extra_dim("echo_width")
    las.write(tmp_path / "plain.las")
    errors = []
    for name in ("plain.las", "echoes.las"):
        stems = detect_stems(tmp_path / name).stems
        errors.append(cKDTree(trees.xyz[:, :2]).query(np.c_[stems.x, stems.y])[0])
    assert np.count_nonzero(errors[1] < 0.5) > np.count_nonzero(errors[0] < 0.5) > 20
    assert np.mean(errors[1] < 0.5) > 0.85 and np.median(errors[1]) < 0.15


@pytest.mark.parametrize("variant", ["twice", "shuffled", "unclassified", "strays"])
def test_chablais_gives_the_same_trees_however_it_comes(segment, tmp_path, variant):
    clean, las, rng = segment(real(CHABLAIS)).trees, laspy.read(real(CHABLAIS)), np.random.default_rng(0)
    if variant in ("twice", "shuffled"):
        las.points = las.points[rng.permutation(np.tile(np.arange(len(las)), 1 + (variant == "twice")))]
    else:
        las.classification[:] = 0
    if variant == "strays":
        las.Z[rng.choice(len(las), 20)] += np.tile([14_000, -7000], 10)
    las.write(tmp_path / "variant.las")
    trees = segment(tmp_path / "variant.las").trees
    assert len(trees.height) == pytest.approx(len(clean.height), rel=0.07)
    assert trees.height.max() == pytest.approx(clean.height.max(), abs=0.5)


@pytest.mark.parametrize("pitch", [0, 0.6, 1.4])
def test_unclassified_roof_is_left_out_on_request_and_the_tree_over_it_stays(tmp_path, pitch):
    xyz = cone_forest(TOPS)[0]
    x, y = xyz[:, 0] - EAST, xyz[:, 1] - NORTH
    roof = np.where((abs(x - 7) < 4.5) & (abs(y - 17) < 7), 104 + pitch * (4.5 - abs(x - 7)), 0)
    source = write_cloud(tmp_path / "a.las", np.c_[xyz[:, :2], np.maximum(xyz[:, 2], roof)])
    assert len(segment_crowns(source, tmp_path / "out.las").trees.height) > len(TOPS)
    found = tops_of(segment_crowns(source, tmp_path / "out.las", SegmentationSettings(exclude_buildings=True)))
    assert len(found) == len(TOPS) and matched(found, TOPS).all()
    assert not laspy.read(tmp_path / "out.las").tree_id[roof > xyz[:, 2]].any()


def test_a_real_forest_has_no_roofs(tmp_path, monitor):
    segment_crowns(real(CHABLAIS), tmp_path / "out.las", SegmentationSettings(exclude_buildings=True), monitor=monitor)
    assert "\n0 points lie on or under roofs" in monitor.log
