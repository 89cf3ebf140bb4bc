import numpy as np
import pytest
from builders import EAST, NORTH, write_cloud

from fw_species.core.errors import FileError
from fw_species.core.features.catalogue import FEATURES
from fw_species.core.survey import features
from fw_species.core.survey.features import compute_features


@pytest.fixture
def measure(tmp_path, monitor):
    def run(xyz, tree=7, intensity=50, **extra):
        extra |= {"tree_id": np.broadcast_to(np.uint32(tree), len(xyz)), "HeightAboveGround": np.float32(xyz[:, 2])}
        source = write_cloud(tmp_path / "a.las", xyz + np.array([EAST, NORTH, 300]), intensity=intensity, extra=extra)
        return compute_features(source, monitor=monitor).table

    return run


def cone(count=20_000):
    """Points evenly spread in height, from a top at 20 m to a base at 8 m, a quarter as far out as down."""
    depth, angle = np.linspace(0, 11.999, count), np.arange(count) * 2.4
    return np.c_[depth / 4 * np.cos(angle), depth / 4 * np.sin(angle), 20 - depth]


def test_cone(measure):
    xyz = cone()
    table = measure(xyz, intensity=np.where(xyz[:, 2] >= 18, 110, 50))
    got = {name: values[0] for name, values in table.columns.items()}
    assert table.names == tuple(feature.name for feature in FEATURES) and table.tree_id.tolist() == [7]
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


def test_moving_reordering_and_blocks_change_nothing(measure, monkeypatch):
    rng = np.random.default_rng(1)
    one = (cone(500) + rng.normal(0, 0.2, (500, 3))).round(3)
    monkeypatch.setattr(features, "_POINTS_AT_ONCE", 700)
    order = rng.permutation(1500)
    xyz, tree = (
        np.r_[one, one + np.array([40, 7, 0]), one + np.array([3, 90, 0])],
        np.repeat([4_000_000_000, 2, 9], 500),
    )
    table = measure(xyz[order], tree[order])
    assert table.tree_id.tolist() == [2, 9, 4_000_000_000]
    assert table.values == pytest.approx(np.repeat(measure(one).values, 3, axis=0), nan_ok=True, rel=1e-5)


@pytest.mark.parametrize(
    "xyz",
    [
        [[0, 0, 0]],
        [[0, 0, 9], [1, 0, 8]],
        [[0, 0, z] for z in range(3, 9)],
        [[x, y, 9] for x in range(3) for y in range(3)],
    ],
)
def test_degenerate_crowns_give_null_and_raise_nothing(measure, xyz):
    columns = measure(np.array(xyz, float)).columns
    assert np.isnan(columns["parab_a"]).all() and columns["height"][0] == np.max(np.array(xyz)[:, 2])


def test_calibrated_intensity_is_preferred_and_flagged_points_are_left_out(measure):
    flags = np.uint8(np.arange(100) % 2)
    assert measure(cone(100), cal_intensity=np.float32(1 + 8 * flags), cal_flags=flags).columns[
        "int_mean"
    ].tolist() == [1]


def test_no_intensity_is_null_and_no_trees_is_an_empty_table(measure):
    assert np.isnan(measure(cone(100), intensity=0).columns["int_mean"]).all()
    assert measure(cone(100), tree=0).values.shape == (0, len(FEATURES))


def test_unsegmented_cloud_is_refused(tmp_path):
    with pytest.raises(FileError, match="has no tree_id and no HeightAboveGround; run Segment crowns"):
        compute_features(write_cloud(tmp_path / "a.las", cone(100)))
