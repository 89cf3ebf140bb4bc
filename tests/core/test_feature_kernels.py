"""What is done for many trees at once must equal the plain way, tree by tree."""

import numpy as np
import pytest
from scipy.spatial import ConvexHull, QhullError
from scipy.spatial.distance import cdist

from fw_species.core.crowns.echo_ratio import echo_ratios
from fw_species.core.features import hollaus, pairs
from fw_species.core.features.crown_points import Returns, arrange
from fw_species.core.features.envelope import _outer_points
from fw_species.core.features.neighbourhoods import eigenvalues, local_covariances
from fw_species.core.features.upper_hull import upper_corners

COUNTS = [1, 2, 3, 4, 5, 9, 20, 50, 120, 300, 700, 1500]


def shapes(rng, count):
    """A filled cone, a dome, a box, a pyramid, a sloping plane, a wall and a pole."""
    x, y, z = rng.uniform(-1, 1, (3, count))
    zero = np.zeros(count)
    yield np.c_[2 * x * (1 - z), 2 * y * (1 - z), 6 * z]
    yield np.c_[3 * x, 3 * y, -3 * (x * x + y * y)]
    yield np.c_[2 * x, 2 * y, z]
    yield np.c_[3 * x, 3 * y, -3 * np.maximum(np.abs(x), np.abs(y))]
    yield np.c_[3 * x, 3 * y, 3 * x]
    yield np.c_[3 * x, 3 * x, 3 * z]
    yield np.c_[zero, zero, 3 * z]


def returns_at(xyz, intensity):
    ones, no = np.ones(len(xyz)), np.zeros(len(xyz), bool)
    return Returns(xyz, xyz[:, 2], no.astype(np.uint8), no, ones, ones, no, intensity, ones, ones, ones, ones, ones)


@pytest.fixture(params=[0.001, 0.1, 0.5], ids="lattice of {} m".format)
def shuffled(request):
    """On a coarse lattice, many points are level, in line or one and the same."""
    rng = np.random.default_rng(0)
    trees = [xyz for count in COUNTS for xyz in shapes(rng, count)]
    tree = np.repeat(np.arange(len(trees), dtype=np.int64), [len(xyz) for xyz in trees])
    xyz = np.rint(np.concatenate(trees) / request.param) * request.param
    order = rng.permutation(len(tree))
    return tree[order], returns_at(xyz[order], rng.random(len(tree))), len(trees)


@pytest.fixture
def crowns(shuffled):
    return arrange(*shuffled)[0]


def test_points_are_sorted_by_all_keys(shuffled, crowns):
    tree, points, _ = shuffled
    x, y, z = points.xyz.T
    assert np.array_equal(crowns.points.intensity, points.intensity[np.lexsort((points.intensity, y, x, -z, tree))])


def test_upper_corners_are_those_of_qhull(crowns):
    corners = upper_corners(crowns.tree, crowns.points.xyz, lambda: None)
    for tree in range(crowns.size):
        xyz = crowns.points.xyz[crowns.tree == tree]
        try:
            hull = ConvexHull(xyz)
            expected = xyz[np.unique(hull.simplices[hull.equations[:, 2] > 1e-6])]
        except QhullError:
            expected = xyz[:0]
        found = crowns.points.xyz[corners[crowns.tree[corners] == tree]]
        assert sorted(found.tolist()) == sorted(expected.tolist()), tree


def test_spheres_hold_the_points_within_their_radius(crowns, monkeypatch):
    monkeypatch.setattr(pairs, "_DISTANCES_AT_ONCE", 5000)
    centres, radii, xyz = crowns.sample(8), (0.5, 1.5, 1.0), crowns.points.xyz
    distance = np.where(crowns.tree[centres, None] == crowns.tree, cdist(xyz[centres], xyz), np.inf)
    for radius, (rows, covariance) in zip(radii, local_covariances(crowns, centres, radii, lambda: None)):
        spheres = {row: xyz[inside] for row, inside in zip(centres, distance <= radius + 1e-8)}
        plain = {row: np.cov(own.T, bias=True) for row, own in spheres.items() if len(own) >= 4}
        assert rows.tolist() == [row for row, matrix in plain.items() if matrix.trace() > 1e-8]
        matrices = np.array([plain[row] for row in rows])
        assert np.allclose(covariance.T, matrices[:, [0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]])
        assert np.allclose(eigenvalues(covariance).T, np.linalg.eigvalsh(matrices)[:, ::-1], atol=1e-7)


def test_echo_ratio_is_that_of_a_search_tree(crowns):
    centres, found = crowns.sample(32), hollaus.mean_echo_ratio(crowns)
    for tree in range(crowns.size):
        rows = centres[crowns.tree[centres] == tree] - crowns.starts[tree]
        ratios = echo_ratios(crowns.points.xyz[crowns.tree == tree], rows)[0]
        known = ratios[np.isfinite(ratios)]
        assert found[tree] == pytest.approx(known.mean() if len(known) else np.nan, nan_ok=True)


def test_statistics_leave_out_what_is_unknown_or_not_chosen(crowns):
    values = np.where(crowns.points.intensity < 0.2, np.nan, crowns.points.intensity)
    chosen = crowns.radius > 1
    mean, deviation = crowns.mean(values, chosen), crowns.deviation(values, chosen)
    quantiles = crowns.quantiles(values, [0.05, 1], chosen)
    for tree in range(crowns.size):
        own = values[(crowns.tree == tree) & chosen & np.isfinite(values)]
        expected = [own.mean(), *np.quantile(own, [0.05, 1])] if len(own) else [np.nan] * 3
        assert [mean[tree], *quantiles[:, tree]] == pytest.approx(expected, nan_ok=True)
        assert deviation[tree] == pytest.approx(own.std(ddof=1) if len(own) > 1 else np.nan, nan_ok=True)


def test_outer_points_are_those_of_a_full_sort(crowns):
    places = crowns.starts + np.floor(0.95 * crowns.counts).astype(np.int64)
    assert np.array_equal(_outer_points(crowns.radius, crowns.counts), np.lexsort((crowns.radius, crowns.tree))[places])
