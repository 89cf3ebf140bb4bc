import numpy as np
import pytest
from builders import write_cloud, write_trees
from scipy.optimize import minimize
from scipy.spatial import ConvexHull, cKDTree

from fw_species.core.errors import FileError, FwSpeciesError
from fw_species.core.features.catalogue import Band, Need, describe, plan_features
from fw_species.core.features.envelope import Envelopes
from fw_species.core.features.settings import PAPER_BIN_COUNTS, PAPER_RADII, CrownBase, FeatureGroup, FeatureSettings
from fw_species.core.survey.features import compute_features
from fw_species.core.survey.measuring import tile_features


@pytest.fixture
def measure(tmp_path, monitor):
    def run(xyz, tree=7, settings=FeatureSettings(), **attributes):
        source = write_trees(tmp_path / "a.las", np.asarray(xyz, float), tree, **attributes)
        return compute_features(source, settings, monitor=monitor).table

    return run


@pytest.fixture
def one(measure):
    return lambda *arguments, **more: {name: values[0] for name, values in measure(*arguments, **more).columns.items()}


def series(got, pattern, count=10):
    return [got[pattern.format(number)] for number in range(1, count + 1)]


def cone(count=20_000):
    """Points evenly spread in height, from a top at 20 m to a base at 8 m, a quarter as far out as down."""
    depth, angle = np.linspace(0, 11.999, count), np.arange(count) * 2.4
    return np.c_[depth / 4 * np.cos(angle), depth / 4 * np.sin(angle), 20 - depth]


def test_cone(measure):
    xyz = cone()
    table = measure(xyz, intensity=np.where(xyz[:, 2] >= 18, 110, 50))
    got = {name: values[0] for name, values in table.columns.items()}
    assert table.tree_id.tolist() == [7]
    expected = {"height": 20, "crown_base": 8, "radius_10": 0.25, "radius_5": 2.75, "h_p50": 14, "h_p100": 20}
    expected |= {"density_10": 1 / 6, "density_1": 0, "int_10": 110, "int_6": 50, "int_mean": 60}
    assert {name: got[name] for name in expected} == pytest.approx(expected, rel=0.005)
    assert np.isnan([got["radius_4"], got["int_1"]]).all()


def test_paraboloid_is_fitted_to_the_hull_not_to_the_points_inside(measure):
    rng = np.random.default_rng(0)
    xy = np.r_[[[0, 0]], rng.uniform(-3, 3, (3000, 2))]
    shell = np.c_[xy, 25 - xy**2 @ [0.5, 0.2]]
    columns = measure(np.r_[shell, (shell[1:] - [0, 0, 20]) * 0.5 + [0, 0, 20]]).columns
    assert [columns["parab_a"][0], columns["parab_b"][0]] == pytest.approx([-0.5, -0.2], rel=0.01)


def test_crown_base_ignores_a_thin_stem(measure):
    stem = np.c_[np.zeros((40, 2)), np.linspace(0, 8, 40)]
    assert measure(np.r_[cone(2000), stem]).columns["crown_base"].tolist() == [8]


@pytest.mark.parametrize("seed", range(6))
def test_moving_reordering_and_neighbours_change_nothing(measure, monkeypatch, seed):
    """Coarse coordinates and whole intensities make ties, which must not be broken by place or order."""
    rng = np.random.default_rng(seed)
    count = int(rng.choice([12, 200, 3000]))
    xyz = (cone(count) + rng.normal(0, 0.3, (count, 3))).round(1 + seed % 2)
    attributes = {
        "intensity": rng.integers(1, 6, count),
        "scanner_channel": np.arange(count) % 2,
        "return_number": rng.integers(1, 3, count),
        "number_of_returns": rng.integers(2, 4, count),
        "echo_width": np.float32(rng.uniform(3, 9, count)),
        "HeightAboveGround": np.float32(xyz[:, 2]),
    }
    alone = measure(xyz, **attributes)
    monkeypatch.setattr(tile_features, "_POINTS_AT_ONCE", int(2.5 * count))
    order = rng.permutation(4 * count)
    together = {name: np.tile(values, 4)[order] for name, values in attributes.items()}
    tree = np.repeat([4_000_000_000, 2, 9, 5], count)[order]
    together["intensity"][tree == 5] *= 40
    moves = np.r_[rng.uniform(-900, 900, (3, 3)).round(3), [[0, 0, 0]]]
    moves[3] = moves[1] + 0.5
    table = measure((xyz + moves[:, None]).reshape(-1, 3)[order], tree, **together)
    assert table.tree_id.tolist() == [2, 5, 9, 4_000_000_000] and table.names == alone.names
    for row in (0, 2, 3):
        # The first tree has a neighbour in its crown, which the features of its surroundings are meant to see.
        own = [name for name in alone.names if row or not name.startswith(("local_", "column_", "cone_shade"))]
        assert {name: table.columns[name][row] for name in own} == pytest.approx(
            {name: alone.columns[name][0] for name in own}, nan_ok=True, rel=1e-6, abs=1e-7
        )


@pytest.mark.parametrize("base", CrownBase)
@pytest.mark.parametrize(
    "xyz",
    [
        [[0, 0, 0]],
        [[0, 0, -1], [1, 1, -2]],
        [[0, 0, 9]],
        [[0, 0, 9]] * 30,
        [[0, 0, 9], [1, 0, 8]],
        [[0, 0, 9], [1, 0, 8], [0, 1, 7]],
        [[0, 0, z] for z in range(3, 9)],
        [[x / 9, x / 9, 9] for x in range(30)],
        [[x / 3, y / 3, 9] for x in range(9) for y in range(9)],
    ],
)
def test_degenerate_crowns_give_null_and_raise_nothing(one, xyz, base):
    got = one(xyz, settings=FeatureSettings(crown_base=base), echo_width=np.float32(5))
    assert np.isnan(got["parab_a"]) and got["height"] == np.max(np.array(xyz)[:, 2])
    assert not np.isinf(list(got.values())).any()


def test_what_one_point_cannot_tell_is_null(one):
    got = one([[0, 0, 9]], echo_width=np.float32(5), return_number=1, number_of_returns=1)
    known = {name.split("_")[0] for name, value in got.items() if not np.isnan(value)}
    assert not known & {"parab", "bow", "branch", "env", "hull", "circle", "echo", "cell"}
    assert np.isnan([got[name] for name in ("ew_sd", "int_first", "int_cv", "top_parab", "top_spread_1")]).all()
    assert (got["ew_mean"], got["int_single"]) == (5, 50)


def test_any_number_of_layers_under_names_of_their_own(one):
    got = one(cone(), settings=FeatureSettings(layers=4))
    assert series(got, "density_{}of4", 4) == pytest.approx([0, 1 / 6, 5 / 12, 5 / 12], abs=1e-3)
    assert [got["radius_4of4"], got["int_4of4"], got["radius_10"]] == pytest.approx([0.625, 50, 0.25], rel=0.005)


def test_d50_ground_counts_the_ground_under_the_crown_and_needs_some(measure):
    """A disc of 1,000 points and 2 m at 10 m lets as many through; the ground reaches twice as far."""
    step = np.arange(4000)
    xy = np.sqrt(step / 250)[:, None] * np.c_[np.cos(2.4 * step), np.sin(2.4 * step)]
    crown, ground = np.c_[xy[:1000], np.full(1000, 10)], np.c_[xy, np.zeros(4000)]
    got = measure(np.r_[crown, ground], np.repeat([7, 0], [1000, 4000])).columns
    assert [got["d50"][0], got["d50_ground"][0]] == pytest.approx([1, 0.5], abs=0.01)
    for far_ground in (ground[:0], np.add(ground, [20, 0, 0])):
        table = measure(np.r_[crown, far_ground], np.repeat([7, 0], [1000, len(far_ground)]))
        assert np.isnan(table.columns["d50_ground"]).all()


def test_hollaus_features_come_from_the_upper_half(one):
    xyz = cone()
    upper = xyz[:, 2] > 10
    width = np.float32(np.where(upper, 4 + 2 * (np.arange(len(xyz)) % 2), 11))
    got = one(xyz, echo_width=width, cross_section=np.float32(np.where(upper, 0.03, 1)))
    assert [got[name] for name in ("d50", "ew_mean", "ew_sd", "bcs_mean")] == pytest.approx([10 / 12, 5, 1, 0.03], 1e-3)
    assert series(got, "ew_hist_{}") == pytest.approx([0, 0, 5 / 12, 0, 0, 5 / 12, 0, 0, 1 / 6, 0], abs=1e-3)


def test_echo_ratio_is_one_on_any_slope_and_low_in_a_volume(one):
    xyz = np.random.default_rng(0).uniform([0, 0, 5], [8, 8, 25], (8000, 3))
    assert one(np.c_[xyz[:, :2], 9 + 1.5 * xyz[:, 0]])["echo_ratio"] == pytest.approx(1, abs=0.001)
    # A sphere of 1 m in a cylinder 20 m tall.
    assert one(xyz)["echo_ratio"] == pytest.approx(4 / 3 / 20, abs=0.02)


def test_top_parabola_follows_the_outline_of_the_top_two_metres(one):
    rng = np.random.default_rng(0)
    xy = np.r_[[[0, 0]], rng.uniform(-2.5, 2.5, (6000, 2))]
    z = 25 - 0.8 * (xy**2).sum(axis=1)
    inner = np.c_[xy[1:] * 0.3, z[1:]]
    assert one(np.r_[np.c_[xy, np.where(z < 23, 22 + (z - 23) / 9, z)], inner])["top_parab"] == pytest.approx(
        -0.8, 0.03
    )


def test_structure_matrix_of_a_cone(one):
    got = one(cone())
    matrix = np.array([series(got, f"cell_{layer}_{{}}", 5) for layer in range(1, 11)])
    assert matrix.sum(axis=1) == pytest.approx(series(got, "density_{}"))
    # Rings are 0.6 m wide, which the cone fills in 2.4 m of its 12.
    assert matrix[[9, 8, 8, 4], [0, 0, 1, 4]] == pytest.approx(np.array([2, 0.4, 1.6, 2]) / 12, abs=1e-3)


def test_structure_matrix_of_a_lopsided_tree_is_around_its_centre(one):
    ring = np.c_[3 * np.cos(np.arange(99)), 3 * np.sin(np.arange(99)), np.full(99, 15)]
    assert one(np.r_[ring, [[3, 0, 20]]])["cell_8_5"] == 0.99


def test_return_shares_and_their_intensities(one):
    number, count = np.tile([[1, 1, 1, 2, 3], [1, 1, 3, 3, 3]], 20)
    got = one(cone(100), return_number=number, number_of_returns=count, intensity=np.tile([90, 110, 45, 3, 2], 20))
    names = ("single_share", "first_share", "middle_share", "int_single", "int_first")
    assert [got[name] for name in names] == pytest.approx([0.4, 0.2, 0.2, 100, 45])
    assert series(got, "int_hist_{}") == pytest.approx([0.4, 0, 0, 0, 0.2, 0, 0, 0, 0, 0.4])
    assert np.isnan([one(cone(100))[name] for name in names]).all()


def test_reflectance_histogram_has_fixed_edges(one):
    got = one(cone(100), cal_reflectance=np.float32(np.tile([0.07, 0.08, 0.22, 0.9], 25)))
    assert series(got, "refl_hist_{}") == [0, 0.5, 0, 0, 0.25, 0, 0, 0, 0, 0.25]


def test_hull_and_circle_of_known_shapes(one):
    rectangle = one([[0, 0, 9], [4, 0, 8], [4, 3, 7], [0, 3, 6], [1, 1, 10]])
    assert (rectangle["hull_area"], rectangle["circle_radius"]) == pytest.approx((12, 2.5))
    assert one([[0, 0, 9], [6, 0, 8], [3, 27**0.5, 7]])["circle_radius"] == pytest.approx(12**0.5, 1e-3)
    line = one([[x, 0, 9] for x in range(5)])
    assert np.isnan(line["hull_area"]) and line["circle_radius"] == 2


@pytest.mark.parametrize("decimals", [0, 3])
def test_hull_areas_are_scipys_also_where_points_tie(measure, decimals):
    xyz = np.random.default_rng(0).normal(10, 2, (40, 60, 3)).round(decimals)
    areas = measure(xyz.reshape(-1, 3), np.repeat(np.arange(40) + 1, 60)).columns["hull_area"]
    assert areas == pytest.approx([ConvexHull(xy).volume for xy in xyz[..., :2]])


def test_no_smaller_circle_encloses_a_crown(measure):
    xyz = np.random.default_rng(0).normal(10, 1, (40, 25, 3)).round(1)
    radii = measure(xyz.reshape(-1, 3), np.repeat(np.arange(40) + 1, 25)).columns["circle_radius"]
    for xy, radius in zip(xyz[..., :2], radii):
        inside = {"type": "ineq", "fun": lambda circle, xy=xy: circle[2] - np.hypot(*(xy - circle[:2]).T)}
        assert radius == pytest.approx(minimize(lambda c: c[2], [10, 10, 9], constraints=inside).fun, abs=1e-3)


def test_bag_of_words_of_a_line_and_a_plane(one):
    along = np.linspace(0, 20, 2000)
    line = one(np.c_[along, along / 2, 5 + along / 4])
    for word in ("linearity_r100_5", "anisotropy_r100_5", "planarity_r100_1", "eigenentropy_r100_1", "curvature_r50_1"):
        assert line[f"bow_{word}of5"] == 1
    # A third of the squared radius, in a range of three quarters.
    assert line["bow_eigensum_r100_3of5"] > 0.9
    x, y = np.mgrid[0:20:0.1, 0:20:0.1].reshape(2, -1)
    plane = one(np.c_[x, y, 5 + x / 8 + y / 7])
    assert plane["bow_planarity_r50_5of5"] > 0.9 and plane["bow_sphericity_r50_1of5"] == 1
    assert plane["bow_eigenentropy_r50_4of5"] > 0.9


def test_bag_of_words_agrees_with_eigenvalues_point_by_point(one):
    xyz, words = (np.random.default_rng(3).normal(0, [0.8, 0.5, 1.5], (250, 3)) + 12).round(3), []
    for near in cKDTree(xyz).query_ball_point(xyz, 0.8):
        if len(near) >= 4:
            values = np.linalg.eigvalsh(np.cov(xyz[near].T, bias=True))
            c, b, a = shares = values / values.sum()
            entropy = -(shares * np.log(shares)).sum()
            words.append([(a - b) / a, (b - c) / a, c / a, np.cbrt(a * b * c), (a - c) / a, entropy, values.sum(), c])
    got = one(xyz, settings=FeatureSettings(radii=(0.8,), bin_counts=(7,)))
    names = (
        "linearity",
        "planarity",
        "sphericity",
        "omnivariance",
        "anisotropy",
        "eigenentropy",
        "eigensum",
        "curvature",
    )
    for name, values, end in zip(names, np.array(words).T, (1, 1, 1, 1 / 3, 1, np.log(3), 0.48, 1 / 3)):
        expected = np.histogram(np.minimum(values, end), 7, (0, end))[0] / len(words)
        assert series(got, f"bow_{name}_r80_{{}}of7", 7) == pytest.approx(expected), name


def test_envelope_of_korpelas_example(one):
    example = Envelopes(*np.array([[27], [10.8], [0.564], [0.642], [0.099]]))
    assert example.radius(np.array([5.0])) == pytest.approx([1.47], abs=0.005)
    depth, angle = np.linspace(0.01, 15, 4000), np.arange(4000) * 2.4
    radius = example.radius(depth) * np.tile([1, 0.6, 0.3, 0.9], 1000)
    got = one(np.r_[[[0, 0, 27]], np.c_[radius * np.cos(angle), radius * np.sin(angle), 27 - depth]])
    assert [got[f"env_{name}"] for name in "abc"] == pytest.approx([0.564, 0.642, 0.099], rel=0.02)


def test_further_features_of_a_cone_on_a_stem(one):
    xyz = np.r_[cone(), np.c_[np.zeros((50, 2)), np.linspace(2, 8, 50)]]
    got = one(
        xyz, intensity=np.where(xyz[:, 2] >= 18, 110, 50), settings=FeatureSettings(crown_base=CrownBase.ESTIMATED)
    )
    expected = {"rel_p50": 0.7, "rel_width": 0.1425, "top_share_2": 1 / 6, "top_slope_4": 0.25, "top_depth_p50": 2}
    expected |= {"top_spread_2": 0.5 / 3**0.5, "int_p95": 110, "int_p50": 50, "int_top_ratio": 110 / 60, "env_b_cb": 1}
    assert {name: got[name] for name in expected} == pytest.approx(expected, rel=0.01)
    assert got["crown_ratio"] == pytest.approx(0.6, abs=0.051) and got["top_lean_2"] < 0.01


@pytest.mark.parametrize("slope", [-1, 0, 0.5])
def test_branches_that_droop_or_rise(one, slope):
    out, angle = np.tile(np.linspace(1, 1.8, 80), 6), np.repeat(np.arange(6), 80)
    got = one(np.r_[[[0, 0, 20]], np.c_[out * np.cos(angle), out * np.sin(angle), 19 + slope * (out - 1)]])
    expected = [slope / (1 + slope**2), slope**2 / (1 + slope**2), 1]
    assert [got[f"branch_{name}_r20"] for name in ("rise", "upright", "linear")] == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("group", FeatureGroup)
def test_a_group_alone_gives_the_same_values(one, group):
    xyz = cone(500) + np.random.default_rng(0).normal(0, 0.2, (500, 3))
    everything, alone = one(xyz), one(xyz, settings=FeatureSettings(groups=(group,)))
    expected = {name: value for name, value in everything.items() if group in describe(name).sources}
    assert len(alone) > 2 and alone == pytest.approx(expected, nan_ok=True)


def test_every_name_leads_back_to_its_own_description():
    bands = [Band(label, f"_{label}", (), frozenset(Need)) for label in ("1550", "532", "s3", "ch2", "1550s2")]
    settings = FeatureSettings(layers=7, radii=PAPER_RADII, bin_counts=PAPER_BIN_COUNTS, crown_base=CrownBase.ESTIMATED)
    planned = plan_features(settings, bands)
    assert len({item.name.lower() for item in planned}) == len({item.label for item in planned}) == len(planned)
    assert all(describe(item.name) == item for item in planned)
    assert sum(item.name.startswith("bow_") for item in planned) == 8 * 15 * 104
    assert describe("m_fwhm_1064").label == "Mean width of the echo at that peak, 1064 nm (ns)"
    assert not describe("m_SZA_1064").predictor and not any(map(describe, ("tree_id", "points", "radius_11", "x")))


@pytest.mark.parametrize("wrong", [{"radii": (0,)}, {"radii": (0.125,)}, {"bin_counts": (1,)}, {"wavelengths": (1,)}])
def test_impossible_settings_are_refused(measure, wrong):
    with pytest.raises(FwSpeciesError, match=r"; (choose|give)"):
        measure(cone(10), settings=FeatureSettings(**wrong))


def test_calibrated_intensity_is_preferred_and_flagged_points_are_left_out(measure):
    flags = np.uint8(np.arange(100) % 2)
    assert measure(cone(100), cal_intensity=np.float32(1 + 8 * flags), cal_flags=flags).columns[
        "int_mean"
    ].tolist() == [1]


def test_no_intensity_is_null_and_no_trees_is_an_empty_table(measure):
    assert np.isnan(measure(cone(100), intensity=0).columns["int_mean"]).all()
    assert measure(cone(100), tree=0).values.shape == (0, len(measure(cone(100)).names))


def test_unsegmented_cloud_is_refused(tmp_path):
    with pytest.raises(FileError, match=r"has no tree_id .*; run Segment crowns"):
        compute_features(write_cloud(tmp_path / "a.las", cone(100)))


def test_brightness_of_the_top_by_return_and_depth(one):
    xyz = cone(1200)
    depth, returns = 20 - xyz[:, 2], np.where(np.arange(1200) % 4, 1, 2)
    got = one(xyz, intensity=np.round(2000 - 100 * depth), return_number=np.ones(1200), number_of_returns=returns)
    expected = {"top_single_4": 0.75, "int_top_down_2": -1, "int_top_out_2": -1, "int_top_p50": 1800}
    expected |= {"int_top_single_2": 1900, "int_top_split_4": 1800}
    assert {name: got[name] for name in expected} == pytest.approx(expected, rel=0.005)
    assert np.isnan(one(xyz, intensity=np.full(1200, 7))["int_top_down_2"])
