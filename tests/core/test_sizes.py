from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
from inventories import CENTRES, CORNER, SIDE, circle, layered_forest, rectangle

from fw_species.core.crowns.released_types import Crowns
from fw_species.core.crowns.tree_table import Mixture
from fw_species.core.errors import FileError
from fw_species.core.field.coverage import covered_shares
from fw_species.core.field.measured_ground import measured_ground, split_plots
from fw_species.core.field.measures import basal_area_of
from fw_species.core.geometry import polygon_area
from fw_species.core.inventory.basis import read_basis
from fw_species.core.inventory.diameter_classes import class_starts
from fw_species.core.inventory.learning import learn_diameters
from fw_species.core.inventory.precision import precision_of
from fw_species.core.inventory.quantities import LearnedTotal
from fw_species.core.inventory.sizes import estimate_sizes
from fw_species.core.inventory.stands import summarize_stands
from fw_species.core.inventory.volume import FITTED_VOLUME, VolumeFunction, by_form_factor
from fw_species.core.model.stored_names import STORED_CLASSES

WHOLE = rectangle(0, 0, SIDE, SIDE)


@pytest.fixture(scope="module")
def forest():
    return layered_forest()


@pytest.fixture(scope="module")
def sizes(forest):
    return estimate_sizes(forest.crowns, matching=forest.matching())


def summary(forest, stands, columns, **more):
    crowns = forest.crowns
    return summarize_stands(stands, crowns.xy, crowns.height, np.full(len(crowns.xy), "fir"), sizes=columns, **more)


def assert_unbiased(sizes, forest, within=0.04):
    assert sizes.stems.sum() == pytest.approx(len(forest.dbh), rel=within)
    assert sizes.basal_area.sum() == pytest.approx(basal_area_of(forest.dbh).sum(), rel=within)


def test_stem_plots_teach_the_whole_forest_its_hidden_stems(forest, sizes):
    assert len(forest.dbh) > 1.7 * len(sizes.dbh) and not sizes.notes.warnings
    assert_unbiased(sizes, forest)
    volume = FITTED_VOLUME.of(forest.dbh, forest.height, np.full(len(forest.dbh), ""))
    assert sizes.volume_all.sum() == pytest.approx(volume.sum(), rel=0.04)
    error = np.sqrt(np.mean((sizes.dbh - forest.dbh[: len(sizes.dbh)]) ** 2))
    assert error < 3.5 and sizes.model.diameter_rmse == pytest.approx(error, rel=0.3)
    assert sizes.model.stock[0].hectares == pytest.approx(np.full(27, 0.0707), rel=0.1)


def test_a_tally_teaches_without_positions_also_from_concentric_plots(forest, monitor):
    sizes = estimate_sizes(forest.crowns, composition=forest.tally())
    assert_unbiased(sizes, forest)
    assert np.sqrt(np.mean((sizes.dbh - forest.dbh[: len(sizes.dbh)]) ** 2)) < 4 and np.isnan(sizes.model.diameter_rmse)

    radius = np.where(forest.dbh < 15, 8, 15)
    rows = np.flatnonzero((forest.plot >= 0) & (np.linalg.norm(forest.xy - CENTRES[forest.plot], axis=1) <= radius))
    assert_unbiased(estimate_sizes(forest.crowns, composition=forest.tally(rows, radius[rows])), forest, 0.08)
    nested = estimate_sizes(forest.crowns, matching=forest.matching(forest.reference(rows)), monitor=monitor)
    assert nested.stems is None and "sample_of_trees" in monitor.codes and "near the plots' centres" in monitor.log


def test_tallied_plots_beyond_the_survey_are_left_out(forest, monitor):
    west = forest.crowns.xy[:, 0] < CORNER[0] + 370
    crowns = Crowns(forest.crowns.xy[west], forest.crowns.height[west], forest.crowns.area[west])
    sizes = estimate_sizes(crowns, composition=forest.tally(), monitor=monitor)
    assert len(sizes.model.stock[0].hectares) == 18 and "9 of 27 tallied plots lie partly or wholly" in monitor.log


@pytest.mark.parametrize("kind", ["half of each plot", "scattered", "declared"])
def test_a_sample_of_single_trees_teaches_only_diameters(forest, monitor, kind):
    inside = np.flatnonzero(forest.plot >= 0)
    rows = {"half of each plot": inside[::2], "scattered": np.arange(0, 9000, 53), "declared": inside}[kind]
    matching, is_complete = forest.matching(forest.reference(rows)), False if kind == "declared" else None
    sizes = estimate_sizes(forest.crowns, matching=matching, is_complete=is_complete, monitor=monitor)
    assert "stems" not in sizes.columns and "sample of single trees" in monitor.warnings[0]
    assert sizes.dbh.mean() == pytest.approx(forest.dbh[: len(sizes.dbh)].mean(), rel=0.05)


def test_stems_without_a_position_or_diameter_still_count(forest, monitor):
    reference = forest.reference()
    reference.xy[-100:], reference.diameter[-150:-100] = np.nan, np.nan
    sizes = estimate_sizes(forest.crowns, matching=forest.matching(reference), monitor=monitor)
    assert sizes.model.stock[0].measured[:, 0].sum() == len(reference.xy)
    assert "Of 100 stems without a position, 100 count" in monitor.log and "50 stems have no diameter" in monitor.log


def test_one_plot_gives_hidden_stems_but_no_intervals(forest, monitor):
    rows = np.flatnonzero((np.abs(forest.xy - CORNER - 240) < 30).all(axis=1))
    sizes = estimate_sizes(forest.crowns, matching=forest.matching(replace(forest.reference(rows), plot=None)))
    stock = summary(forest, [WHOLE], sizes.columns, monitor=monitor).stock
    assert sizes.model.stock[0].hectares == pytest.approx([0.36], rel=0.06)
    assert np.isfinite(stock.total).all() and np.isnan(stock.low).all() and "no_intervals" in monitor.codes


def test_a_plots_own_stems_do_not_reach_its_held_out_estimate(forest, sizes):
    reference = forest.reference()
    reference.diameter[reference.plot == "4"] *= 1.5
    before, after = (
        sizes.model.stock[0],
        estimate_sizes(forest.crowns, matching=forest.matching(reference)).model.stock[0],
    )
    changed = after.measured[:, 1] > 2 * before.measured[:, 1]
    assert changed.sum() == 3 and after.held_out[changed, 1] == pytest.approx(before.held_out[changed, 1])
    assert after.errors[0, 1] > 2 * before.errors[0, 1]


def test_no_trees_give_empty_stands(forest, sizes):
    none = Crowns(np.empty((0, 2)), np.empty(0), np.empty(0))
    for model in (None, sizes.model):
        columns = estimate_sizes(none, model=model).columns
        found = summarize_stands([WHOLE], none.xy, none.height, np.empty(0, str), sizes=columns)
        assert found.covered.tolist() == [0] and np.isnan(found.stock.total).all()


def test_without_diameters_the_published_equation_is_called_rough(monitor):
    crowns = Crowns(np.zeros((3, 2)), np.array([25, 1, 20.0]), np.array([np.pi * 9, 2, np.nan]))
    sizes = estimate_sizes(crowns, volume=by_form_factor(0.4), monitor=monitor)
    assert sizes.dbh[0] == pytest.approx(32.14, abs=0.01) and np.isnan(sizes.dbh[1:]).all()
    assert sizes.volume[0] == pytest.approx(0.811, abs=0.001) and list(sizes.columns) == [
        "dbh",
        "volume",
        "own_mass",
        "size_basis",
    ]
    for words in ("rough", "form factor of 0.4", "1 trees have no height", "1 trees have no crown area"):
        assert words in monitor.log


def test_wrong_units_are_doubted(forest):
    in_litres = VolumeFunction("litres", lambda dbh, height, _: 500 * basal_area_of(dbh) * height)
    assert "form factor of 500" in estimate_sizes(forest.crowns, volume=in_litres).notes.doubts[0]
    tally = forest.tally()
    in_mm = estimate_sizes(forest.crowns, composition=replace(tally, diameter=10 * tally.diameter))
    assert "in millimetres" in in_mm.notes.doubts[0]
    assert not estimate_sizes(forest.crowns, model=in_mm.model).supported
    with pytest.raises(FileError, match=r"tally.csv has heights about .* times those of the mapped trees"):
        estimate_sizes(forest.crowns, composition=replace(tally, height=forest.height[forest.plot >= 0] / 0.3048))


def test_a_model_warns_of_trees_unlike_its_own_and_needs_no_crown_area(forest, sizes, monitor):
    taller = estimate_sizes(replace(forest.crowns, height=1.8 * forest.crowns.height), model=sizes.model)
    assert taller.outside.mean() > 0.5 > 0.01 > sizes.outside.mean() and "outside what" in taller.notes.warnings[0]
    assert summary(forest, [rectangle(400, 0, 480, 80)], taller.columns, monitor=monitor).stock.outside[0] > 0.9
    assert "In 1 stands, over 20%" in monitor.log
    tops = estimate_sizes(replace(forest.crowns, area=np.nan * forest.crowns.area), model=sizes.model)
    assert tops.stems is None and tops.dbh.mean() == pytest.approx(sizes.dbh.mean(), rel=0.03)
    assert "lack a crown area" in tops.notes.warnings[0]


def test_diameters_are_learned_from_a_table_of_matched_trees(forest, monitor):
    dbh = forest.dbh[: len(forest.crowns.xy)]
    model = learn_diameters(
        "a.csv", forest.crowns.as_tree_table(), np.where(np.arange(len(dbh)) % 40, np.nan, dbh), monitor=monitor
    )
    assert np.std(estimate_sizes(forest.crowns, model=model).dbh - dbh) < 3.3 and not model.stock
    assert (
        learn_diameters(
            "a.csv", forest.crowns.as_tree_table(), np.where(np.arange(len(dbh)) < 9, dbh, np.nan), monitor=monitor
        )
        is None
    )
    assert "Only 9 trees" in monitor.log


def test_a_model_is_plain_data_and_notices_damage(sizes):
    def is_plain(value):
        if is_dataclass(value):
            return type(value) in STORED_CLASSES.values() and all(
                is_plain(getattr(value, item.name)) for item in fields(value)
            )
        return all(map(is_plain, value)) if type(value) is tuple else type(value) in (str, bool, int, float, np.ndarray)

    assert is_plain(sizes.model)
    sizes.model.check()
    with pytest.raises(ValueError):
        replace(sizes.model, lowest=sizes.model.highest + 1).check()
    assert read_basis(str(sizes.basis)) == sizes.basis and read_basis("field; by hand") is None


def test_a_stand_has_its_stock_by_species_and_diameter(forest, sizes):
    probabilities = np.tile([0.9, 0.1], (len(sizes.dbh), 1))
    found = summary(forest, [WHOLE, circle(CENTRES[0])], sizes.columns, mixture=Mixture(("fir", "yew"), probabilities))
    stock, hectares = found.stock, SIDE**2 / 10_000
    assert found.classes == ("fir",) and stock.by_species[:, 1] == pytest.approx(0.1 * stock.total)
    assert stock.low[0, 0] < len(forest.dbh) / hectares < stock.high[0, 0]
    true = np.histogram(forest.dbh, [*class_starts(), 999])[0] / hectares
    assert np.abs(stock.by_diameter[0] - true).sum() < 0.12 * true.sum()
    assert stock.by_diameter.sum(axis=1) == pytest.approx(stock.total[:, 0])
    large, small = np.log(stock.high / stock.low)
    assert (large < small / 2).all() and (large > 0.02).all()


def test_stands_invent_no_intervals_and_no_sums_with_gaps(forest, sizes, monitor):
    mixed = np.array(sizes.columns["size_basis"])
    mixed[::2] = "rough"
    assert np.isnan(summary(forest, [WHOLE], sizes.columns | {"size_basis": mixed}, monitor=monitor).stock.low).all()
    gappy = np.where(forest.crowns.xy[:, 0] < CORNER[0] + 100, np.nan, sizes.volume_all)
    stock = summary(
        forest, [WHOLE, rectangle(200, 0, 300, 99)], sizes.columns | {"volume_all": gappy}, monitor=monitor
    ).stock
    assert np.isnan(stock.total).tolist() == [[False, False, True, False], [False] * 4]
    assert "2 different runs" in monitor.log and "trees_without_sizes" in monitor.codes


def test_intervals_cover_plots_and_large_stands_alike():
    random, covered = np.random.default_rng(0), []
    group = np.arange(60) // 4
    xy = np.c_[1000 * group + random.uniform(0, 60, 60), np.zeros(60)]
    for _ in range(300):
        errors = random.normal(0, 0.12, (15, 3))[group] + random.normal(0, 0.15, (60, 3))
        precision = precision_of(60 * np.exp(errors), np.full((60, 3), 60.0), group, xy)
        limits = [precision.intervals(np.ones(2), np.array([60, 60_000]), total) for total in LearnedTotal]
        low, high = np.stack(limits, axis=2)
        true = np.exp(random.normal(0, 0.12, (2, 3)) + random.normal(0, [[0.15], [0.005]], (2, 3)))
        covered.append((low < true) & (true < high))
    assert np.mean(covered, axis=(0, 2)) == pytest.approx([0.95, 0.95], abs=0.03)


def test_a_stand_beyond_the_survey_is_covered_in_part_but_a_glade_is_not(forest, sizes, monitor):
    stands = [rectangle(400, 100, 560, 200), rectangle(600, 0, 700, 100), rectangle(0, 0, 100, 100), ()]
    found = summary(forest, stands, sizes.columns, monitor=monitor)
    assert found.covered == pytest.approx([0.5, 0, 1, np.nan], abs=0.02, nan_ok=True)
    inner = summary(forest, [rectangle(400, 100, 480, 200)], sizes.columns).stock.total[0]
    assert found.stock.total[0] == pytest.approx(inner, rel=0.04) and np.isnan(found.stock.total[1]).all()
    assert "stands_not_covered" in monitor.codes
    assert "of stand 1, and none of stand 2" in monitor.log
    assert summary(forest, stands, sizes.columns, all_covered=True).stock.total[0] == pytest.approx(inner / 2)
    offset = np.abs(forest.crowns.xy - CORNER - 240).max(axis=1)
    glade, tile = (
        covered_shares([WHOLE], forest.crowns.as_tree_table().crowns_only(offset > half), monitor.check)[0]
        for half in (50, 125)
    )
    assert glade == 1 and tile == pytest.approx(1 - (250 / SIDE) ** 2, abs=0.02)


def test_square_plots_are_told_apart_and_measured():
    random = np.random.default_rng(1)
    xy = np.concatenate([random.uniform(0, 30, (70, 2)) + np.array([50 * step, 0]) for step in range(8)])
    plots = split_plots(xy)
    assert sorted(map(len, plots)) == [70] * 8
    assert np.mean([polygon_area((ring,)) for ring in measured_ground([xy[rows] for rows in plots])]) == pytest.approx(
        900, rel=0.06
    )
