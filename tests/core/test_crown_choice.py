"""How a model or a field reference decides the way in which trees are made."""

from dataclasses import replace

import laspy
import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, released, write_cloud

from fw_species import core
from fw_species.core.crowns.crown_rule import check_crown_rules, rule_of, settings_of
from fw_species.core.notes import Notes
from fw_species.core.training.crown_size import TRIAL_SCALES, choose_crown_size

Method, Settings = core.SegmentationMethod, core.SegmentationSettings
QUICK = core.TrainingSettings(core.Classifier.NEAREST_CENTRE, folds=3)


@pytest.mark.parametrize(
    ("settings", "rule"),
    [
        (Settings(), "centres"),
        (Settings(crown_scale=1.5, min_height=3.0), "centres CROWN_SCALE=1.5 MIN_HEIGHT=3"),
        (Settings(Method.NORMALIZED_CUT, cell_size=0.5, fewest_points=4), "normalized_cut CELL_SIZE=0.5 MIN_POINTS=4"),
        (Settings(Method.REFINED_CANOPY_MODEL), "refined_canopy_model"),
    ],
)
def test_a_stored_rule_gives_its_settings_back(settings, rule):
    assert rule_of(settings) == rule and settings_of(rule) == settings


@pytest.mark.parametrize("rule", ["", "lidR", "centres 3", "centres CROWN_SCALE=0", "centres CROWN_SCALE=nan"])
def test_a_foreign_rule_is_unknown_and_gives_no_warning(rule, monitor):
    check_crown_rules("centres", [rule], Notes(monitor))
    assert settings_of(rule) is None and not monitor.warnings


def test_the_rule_stays_in_the_cloud_until_it_is_segmented_again(tmp_path):
    source = write_cloud(tmp_path / "a.las", cone_forest([(10, 10, 20), (25, 25, 18)])[0])
    core.segment_crowns(source, tmp_path / "b.laz", Settings(Method.CANOPY_MODEL, crown_scale=2))
    core.normalize_heights(tmp_path / "b.laz", tmp_path / "c.laz")
    core.segment_crowns(tmp_path / "c.laz", tmp_path / "d.laz")
    assert core.compute_features(tmp_path / "c.laz").crown_rule == "canopy_model CROWN_SCALE=2"
    assert core.compute_features(tmp_path / "d.laz").crown_rule == "centres"


def test_a_released_model_gets_the_very_trees_of_its_release(tmp_path, monitor):
    model = core.load_model(released("0.2.0") / "quatre_montagnes.fwmodel")
    core.map_species(released("0.2.0") / "segmented.laz", tmp_path / "again.laz", model=model, monitor=monitor)
    then, now = (
        np.asarray(laspy.read(path).tree_id) for path in (released("0.2.0") / "segmented.laz", tmp_path / "again.laz")
    )
    assert np.unique(np.c_[then, now], axis=0).shape[0] == len(np.unique(then)) == len(np.unique(now))
    assert "made as in release 0.2.0" in monitor.log


def stand(places, columns=6):
    """A reference of stems on a 7 m lattice, in a plot at each place."""
    lattice = np.mgrid[:columns, :columns].reshape(2, -1).T * 7.0
    xy = np.concatenate([lattice + place for place in places])
    species = np.where(np.arange(len(xy)) % 2, "oak", "ash")
    plot = np.repeat([f"plot {number}" for number in range(len(places))], len(lattice))
    return core.Reference("stems.csv", xy, species, np.full(len(xy), 20.0), np.full(len(xy), np.nan), plot)


def mapped(xy, area=30.0):
    return core.TreeTable(xy, np.full(len(xy), 20.0), np.full(len(xy), area))


def choose(reference, monitor, usual, **others):
    trials = {scale: others.get(f"at_{scale:g}".replace(".", "_"), usual) for scale in TRIAL_SCALES}
    return choose_crown_size(trials, reference.as_field_data(), core.MatchSettings(max_shift=0), core.Notes(monitor))


PLOTS = stand([(0, 0), (200, 0), (400, 0), (600, 0)])


def test_split_crowns_are_enlarged_and_joined_ones_made_smaller(monitor):
    split, right = mapped(np.r_[PLOTS.xy, PLOTS.xy + 2]), mapped(PLOTS.xy)
    assert choose(PLOTS, monitor, split, at_1_5=right).scale == 1.5
    assert choose(PLOTS, monitor, mapped(PLOTS.xy[::2]), at_0_7=right).scale == 0.7
    assert choose(PLOTS, monitor, right, at_2_2=split).scale == 1


def test_a_scale_that_suits_one_plot_alone_is_not_taken(monitor):
    is_first = PLOTS.plot == "plot 0"
    usual = mapped(PLOTS.xy[np.arange(144) % 3 > 0])
    lucky = mapped(PLOTS.xy[is_first | (np.arange(144) % 3 > 0)])
    assert choose(PLOTS, monitor, usual, at_0_7=lucky).scale == 1


def test_each_plot_is_counted_at_the_scale_that_the_others_chose(monitor):
    # Each of two scales finds all stems of two plots, and nine in ten of the other two. The default finds half.
    in_west, tenth = PLOTS.xy[:, 0] < 300, np.arange(144) % 9 == 4
    west, east = mapped(PLOTS.xy[in_west | ~tenth]), mapped(PLOTS.xy[~in_west | ~tenth])
    size = choose(PLOTS, monitor, mapped(PLOTS.xy[::2]), at_0_5=west, at_0_7=east)
    matching = core.match_reference(west, PLOTS, monitor=monitor, found_held_out=size.found_held_out)
    assert size.scale == 0.5 and matching.detected.sum() == 136
    assert matching.detection_rate == pytest.approx(128 / 144)
    assert "Found 128 of 144 stems (89% in cross-validation)" in monitor.log


def test_a_sample_of_single_trees_does_not_swell_the_crowns(monitor):
    everything = stand([(0, 0)], columns=14).xy
    sample = replace(stand([(0, 0)], columns=7), xy=stand([(0, 0)], columns=7).xy * 2)
    assert choose(sample, monitor, mapped(everything), at_2_2=mapped(everything[::2])).scale == 1
    assert "have no stem in the reference" in monitor.log


def test_drawn_crowns_choose_by_their_size(monitor):
    square = np.array([(-3, -3), (3, -3), (3, 3), (-3, 3), (-3, -3)])
    drawn = replace(PLOTS, polygons=tuple((square + centre,) for centre in PLOTS.xy))
    assert choose(drawn, monitor, mapped(PLOTS.xy, 9), at_2_2=mapped(PLOTS.xy, 30)).scale == 2.2


@pytest.fixture(scope="module")
def forked(tmp_path_factory):
    """A stand in which each tree has two tops 3 m apart, and its stems."""
    rng = np.random.default_rng(0)
    stems = stand([(6, 6)], columns=6)
    stems = replace(stems, xy=stems.xy * 1.4, plot=None, height=20 + 3.0 * (stems.species == "oak"))
    tops = np.r_[np.c_[stems.xy - [1.5, 0], stems.height], np.c_[stems.xy + np.array([1.5, 0]), stems.height - 0.5]]
    xyz, ground = cone_forest(tops, size=66, density=8, steepness=4)
    folder, intensity = tmp_path_factory.mktemp("forked"), rng.integers(20, 90, len(xyz))
    cloud = write_cloud(folder / "forked.las", xyz, classification=2 * ground, intensity=intensity)
    return cloud, replace(stems, xy=stems.xy + np.array([EAST, NORTH]))


def test_the_chain_corrects_the_size_and_its_model_keeps_it(forked, monitor):
    cloud, stems = forked
    given = {"reference": stems, "training_settings": QUICK}
    assert len(core.map_species(cloud, **given, check_crown_size=False).species.names) > 60
    result = core.map_species(cloud, **given, monitor=monitor)
    assert len(result.species.names) == pytest.approx(36, abs=2) and result.matching.detection_rate > 0.9
    model = result.training.model
    assert settings_of(model.crown_rule).crown_scale > 1 and "in cross-validation)" in monitor.log

    assert len(core.map_species(cloud, model=model, monitor=monitor).species.names) == len(result.species.names)
    assert "other_crown_rule" not in monitor.codes
    other = core.map_species(cloud, model=model, segmentation_settings=Settings(crown_scale=0.7), monitor=monitor)
    assert len(other.species.names) > 60 and "other_crown_rule" in monitor.codes
