import laspy
import numpy as np
import pytest
from scipy.spatial import cKDTree

from fw_species.core.errors import CancelledError, FwSpeciesError
from fw_species.core.notes import Notes
from fw_species.core.reports.page import write_page
from fw_species.core.reports.sections import chain_sections
from fw_species.core.simulation.settings import ForestSettings
from fw_species.core.simulation.simulate import simulate_forest
from fw_species.core.species.clustering import cluster_by_features, cluster_species
from fw_species.core.species.fuzzy import apply_fuzzy_rules
from fw_species.core.species.settings import FuzzyRules
from fw_species.core.survey.calibrate import calibrate_intensity
from fw_species.core.survey.chain import map_species


def table(conifer, brightness=1.5, seed=0):
    rng = np.random.default_rng(seed)

    def draw(if_conifer, if_broadleaf):
        return np.where(conifer, if_conifer, if_broadleaf) * rng.lognormal(0, 0.15, len(conifer))

    return {
        "height": draw(22, 22),
        "radius_10": draw(0.5, 1.6),
        "parab_a": -draw(2, 0.5),
        "parab_b": -draw(2, 0.5),
        "int_mean": draw(brightness, 1),
    }


@pytest.mark.parametrize("share", [0.25, 0.75])
@pytest.mark.parametrize("brightness", [0.5, 2])
def test_clusters_are_named_by_shape_whatever_their_size_and_brightness(monitor, share, brightness):
    conifer = np.random.default_rng(1).random(300) < share
    species = cluster_species(table(conifer, brightness), Notes(monitor))
    assert np.mean((species.names == "conifer") == conifer) > 0.98
    assert species.probabilities.sum(axis=1) == pytest.approx(1)
    assert species.supported and not monitor.warnings and "estimates" in monitor.log


def test_one_population_gets_a_warning(monitor):
    assert not cluster_species(table(np.ones(300, bool)), Notes(monitor)).supported
    assert "no_clear_groups" in monitor.codes


def test_two_groups_of_one_shape_get_a_warning(monitor):
    features = table(np.ones(300, bool))
    features["int_mean"][::2] *= 4
    species = cluster_species(features, Notes(monitor))
    assert not species.supported and "no_clear_groups" in monitor.codes
    assert set(species.names) == {"conifer"}


def test_two_groups_of_a_middling_shape_get_a_warning(monitor):
    features = table(np.ones(300, bool))
    features["radius_10"] *= 2.3
    features["int_mean"][::2] *= 4
    assert not cluster_species(features, Notes(monitor)).supported and "no_clear_groups" in monitor.codes


def test_missing_features_are_left_out_and_a_missing_shape_is_counted(monitor):
    conifer = np.arange(200) % 2 == 0
    features = table(conifer)
    features["int_mean"][:], features["parab_a"][:20], features["radius_10"][-3:] = np.nan, np.nan, np.nan
    names = cluster_species(features, Notes(monitor)).names
    assert np.array_equal(names[:20] == "conifer", conifer[:20]) and names[-3:].tolist() == [""] * 3
    assert "3 trees lack the features" in monitor.log


@pytest.mark.parametrize("count", [0, 1, 3])
def test_too_few_trees_get_no_species(monitor, count):
    assert cluster_species(table(np.ones(count, bool)), Notes(monitor)).names.tolist() == [""] * count
    assert "no_clear_groups" in monitor.codes


def test_a_table_without_shape_is_refused(monitor):
    with pytest.raises(FwSpeciesError, match="radius_10"):
        cluster_species({"height": np.ones(9)}, Notes(monitor))


def test_chain_tells_simulated_spruce_from_beech_and_reports_it(simulated, monitor, tmp_path):
    waves, _, truth = simulated
    result = map_species(waves, tmp_path / "cloud.laz", monitor=monitor)
    found = result.segmentation.trees
    distance, nearest = cKDTree(np.c_[truth.trees.xyz[:, :2], truth.trees.height]).query(
        np.c_[found.top[:, :2], found.height]
    )
    agrees = (result.species.names == "conifer") == (truth.trees.species[nearest] == "spruce")
    assert agrees[distance < 2].mean() > 0.9 and result.species.supported
    assert np.array_equal(result.features.table.tree_id, found.tree_id)
    assert {"echo_width", "cal_intensity", "tree_id"} <= set(
        laspy.read(tmp_path / "cloud.laz").point_format.dimension_names
    )
    assert monitor.progress[-1] == 1
    write_page(tmp_path / "report.html", "Map", "<b>.las", chain_sections(result))
    page = (tmp_path / "report.html").read_text()
    assert page.count("data:image/png") == 3 and "&lt;b&gt;.las" in page and "labels are estimates" in page


@pytest.mark.parametrize(("name", "kind"), [("spruce", "conifer"), ("beech", "broadleaf"), ("pine", "conifer")])
@pytest.mark.slow
def test_a_pure_simulated_stand_is_not_split(tmp_path, name, kind):
    simulate_forest(tmp_path / "waves.las", ForestSettings(seed=2, size=60, species=(name,)))
    species = map_species(tmp_path / "waves.las").species
    assert np.mean(species.probabilities.argmax(axis=1) == species.classes.index(kind)) > 0.9


@pytest.mark.parametrize("moment", [0.01, 0.3, 0.45, 0.6, 0.75])
@pytest.mark.slow
def test_cancelling_stops_the_chain_and_leaves_no_cloud(simulated, monitor, tmp_path, moment):
    monitor.cancel_at = moment
    with pytest.raises(CancelledError):
        map_species(simulated[0], tmp_path / "cloud.laz", monitor=monitor)
    assert not list(tmp_path.iterdir())


def test_two_kinds_of_conifer_or_a_few_trees_get_the_warning(monitor):
    features = table(np.arange(200) % 2 == 0)
    assert not cluster_species({name: values[:12] for name, values in features.items()}, Notes(monitor)).supported
    features["radius_10"] /= 2
    assert not cluster_species(features, Notes(monitor)).supported
    assert "too few trees" in monitor.log and "no_clear_groups" in monitor.codes


def test_chain_takes_our_own_copy_of_waveform_points_as_an_ordinary_cloud(simulated, tmp_path):
    calibrate_intensity(simulated[0], tmp_path / "points.las")
    assert map_species(tmp_path / "points.las").decomposition is None


def test_any_number_of_groups_is_numbered_by_the_width_of_the_top(monitor):
    rng, group = np.random.default_rng(0), np.arange(300) % 3
    features = {"height": np.full(300, 22.0), "radius_10": np.array([3, 0.3, 1.1])[group] * rng.lognormal(0, 0.08, 300)}
    species = cluster_species(features, Notes(monitor), 3)
    assert np.array_equal(species.names, np.array(["group 3", "group 1", "group 2"])[group]) and species.supported
    assert not cluster_species(features, Notes(monitor), 5).supported and "do not support 5 groups" in monitor.log
    chosen = {"a": rng.normal(size=300) + 8 * (group == 0), "b": rng.normal(size=300), "empty": np.full(300, np.nan)}
    assert np.mean((cluster_by_features(chosen, Notes(monitor)).names == "group 2") == (group == 0)) > 0.99


def test_fuzzy_rules_follow_the_paper_and_warn_outside_its_range(monitor):
    features = {
        "bcs_mean": np.array([0.001, 0.003, 0.003, 0.00215, np.nan]),
        "d50": np.array([0.4, 0.8, 0.8, 0.55, 0.6]),
        "ew_sd": np.array([0.9, 0.7, 0.71, 0.5, 0.5]),
    }
    species = apply_fuzzy_rules(features, Notes(monitor))
    assert species.names.tolist() == ["beech", "spruce", "larch", "beech", ""] and species.supported
    assert species.probabilities[:4].max(axis=1) == pytest.approx([0.95, 0.95, 0.95, 0.6125])
    assert "so d50 is used" in monitor.log
    for ground, name in ((0.3, "beech"), (np.nan, "spruce")):
        given = features | {"bcs_mean": np.full(5, 0.002), "d50_ground": np.full(5, ground)}
        assert apply_fuzzy_rules(given, Notes(monitor)).names[1] == name
    features["bcs_mean"] *= 30
    assert not apply_fuzzy_rules(features, Notes(monitor)).supported and "outside_fuzzy_rules" in monitor.codes
    edited = apply_fuzzy_rules(features, Notes(monitor), FuzzyRules((0.051, 0.069)))
    assert edited.supported and np.array_equal(edited.names, species.names)
    with pytest.raises(FwSpeciesError, match="need the features bcs_mean, ew_spread"):
        apply_fuzzy_rules({"d50": features["d50"]}, Notes(monitor))
