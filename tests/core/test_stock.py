"""The stock by species, the intervals of whole forests, the survey's cover, and rasters."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from builders import real
from inventories import CENTRES, CORNER, SIDE, circle, mapped_forest, rectangle, tally_table

from fw_species.core import (
    Mixture,
    TreeTable,
    VolumeFunction,
    estimate_sizes,
    estimate_stands,
    map_stock,
    read_field_data,
    segment_crowns,
)
from fw_species.core.arrays import plain_values
from fw_species.core.crowns.survey_cover import cover_of, read_cover
from fw_species.core.field.measures import basal_area_of
from fw_species.core.geometry import points_in_polygons, polygon_area
from fw_species.core.inventory.diameter_classes import class_diameters, class_starts, stand_table
from fw_species.core.inventory.rounding import figure, interval
from fw_species.core.inventory.stand_fields import total_columns
from fw_species.core.inventory.volume import FITTED_BIOMASS, FITTED_VOLUME
from fw_species.core.terrain.grid import Grid, Raster

WHOLE = rectangle(0, 0, SIDE, SIDE)


def codes(result):
    return {finding.code for finding in result.findings}


def true_basal_area(forest, rings, chosen=True):
    inside = np.zeros(len(forest.xy), bool)
    inside[points_in_polygons([rings], *forest.xy.T, lambda: None)[1]] = True
    return basal_area_of(forest.dbh[inside & chosen]).sum() / polygon_area(rings) * 10_000


def test_hidden_stems_get_their_own_species_and_each_species_an_interval():
    forest, species, trees = mapped_forest()
    columns = estimate_stands([WHOLE], trees).columns
    # No crown is a beech, so summed probabilities would give it next to nothing.
    assert columns["mix_beech"] < 0.03
    for name in ("fir", "spruce", "beech"):
        true = true_basal_area(forest, WHOLE, species == name)
        assert columns[f"g_ha_{name}"][0] == pytest.approx(true, rel=0.2)
        assert columns[f"g_lo_{name}"] <= true <= columns[f"g_hi_{name}"]
    assert columns["n_ha_beech"] / columns["all_stems_ha"] == pytest.approx(np.mean(species == "beech"), abs=0.04)
    by_species = sum(columns[f"g_ha_{name}"] for name in ("fir", "spruce", "beech"))
    assert by_species == pytest.approx(columns["basal_area_ha"], abs=0.03)


def test_the_ground_of_a_plot_has_its_measured_shares_and_a_stand_is_the_sum_of_its_trees():
    forest, species, trees = mapped_forest()
    plot = circle(CENTRES[4])
    columns = estimate_stands([plot], trees).columns
    measured = true_basal_area(forest, plot, species == "fir") / true_basal_area(forest, plot)
    assert columns["g_ha_fir"] / columns["basal_area_ha"] == pytest.approx(measured, abs=0.02)
    inside = points_in_polygons([plot], *trees.top.T, lambda: None)[1]
    summed = trees.sizes["basal_area"][inside].sum()
    assert columns["basal_area_ha"] * columns["area_ha"] == pytest.approx(summed, rel=0.002)
    assert columns["plot_count"].tolist() == [1]


def test_a_forest_that_the_plots_sample_is_model_assisted_and_a_part_without_plots_is_not():
    forest, _, trees = mapped_forest()
    parts = [rectangle(0, 0, 40, SIDE), rectangle(40, 0, SIDE, SIDE)]
    stands = estimate_stands(parts, trees, strata=["edge", "rest"])
    totals = total_columns(stands.totals)
    assert totals["stratum"].tolist() == ["Whole forest", "edge", "rest"]
    assert totals["estimator"].tolist() == ["model-assisted", "model-based", "model-assisted"]
    assert totals["basal_low"][0] < true_basal_area(forest, WHOLE) < totals["basal_high"][0]
    assert totals["basal_high"][0] < 1.08 * totals["basal_area_ha"][0]
    assert totals["volume_total"] == pytest.approx(totals["volume_ha"] * totals["covered_ha"], rel=0.001)
    assert totals["carbon_total"] == pytest.approx(0.47 * totals["biomass_total"], rel=0.001)


def test_the_residuals_of_plots_correct_the_totals_of_a_stored_model():
    forest, species, trees = mapped_forest()
    thicker = tally_table(replace(forest, dbh=np.where(forest.dbh > 9, 1.1 * forest.dbh, forest.dbh)), species=None)
    model = estimate_sizes(trees, composition=read_field_data(thicker)).model
    tally = read_field_data(tally_table(forest, species=species[forest.plot >= 0]))
    stands = estimate_stands([WHOLE], estimate_sizes(trees, model=model, composition=tally).added_to(trees))
    true = true_basal_area(forest, WHOLE)
    assert stands.columns["basal_area_ha"] > 1.15 * true and stands.columns["basal_low"] < 1.02 * true
    assert stands.totals.columns["basal_area_ha"] == pytest.approx(true, rel=0.04)


def test_plots_in_three_places_give_a_usable_interval_and_a_warning():
    forest, _, trees = mapped_forest()
    rows = np.flatnonzero((forest.plot >= 0) & (forest.plot % 9 < 3))
    sizes = estimate_sizes(trees, composition=read_field_data(tally_table(forest, rows)))
    stands = estimate_stands([rectangle(100, 100, 200, 200)], sizes.added_to(trees))
    columns = stands.columns
    assert 1.1 < columns["basal_high"] / columns["basal_low"] < 3 and "few_clusters" in codes(stands)


def test_a_stand_has_the_figures_of_its_covered_part_and_an_uncovered_one_none():
    trees = mapped_forest()[2]
    stands = [rectangle(380, 0, SIDE, 100), rectangle(380, 0, 780, 100), rectangle(600, 0, 700, 100)]
    found = estimate_stands(stands, trees, names=["14", "15", "16"])
    columns = found.columns
    assert columns["covered"].tolist() == [1, 0.25, 0]
    for name in ("top_height", "dominant_height", "stems_ha", "volume_ha", "mean_dbh"):
        assert columns[name][1] == pytest.approx(columns[name][0], rel=0.01) and np.isnan(columns[name][2])
    assert plain_values(columns["stem_count"])[2] is None
    assert "The survey covers 25% of stand 15, and none of stand 16." in found.notes.warnings[1]


def test_the_cover_travels_on_the_rows_with_its_open_land():
    heights = np.where(np.hypot(*np.mgrid[-200:200, -200:200]) < 190, 0, np.nan)
    tops = np.random.default_rng(0).uniform(-20, 20, (100, 2))
    cover = cover_of([Raster(Grid(0.5, -200, -200, heights.shape), heights)], tops, None)
    lines = cover.column(tops)
    again = read_cover(set(lines))
    assert max(map(len, lines)) < 254 and again.square_metres == cover.square_metres
    assert cover.square_metres == pytest.approx(np.pi * 95**2, rel=0.01)
    pieces = np.array(list(cover.rectangles()))
    assert np.prod(pieces[:, 2:] - pieces[:, :2], axis=1).sum() == cover.square_metres
    assert again.share_of_trees(tops[:40]) == 0.4 and not again.suits(tops + 500)
    assert read_cover([lines[0][:-9]]) is None


def some(trees, rows):
    mixture = Mixture(trees.mixture.classes, trees.mixture.probabilities[rows])
    sizes = {name: values[rows] for name, values in trees.sizes.items()}
    space = trees.growing_space[rows]
    return replace(
        trees.crowns_only(rows), species=trees.species[rows], mixture=mixture, sizes=sizes, growing_space=space
    )


def test_a_selection_and_doubled_trees_are_noticed():
    forest, _, trees = mapped_forest()
    whole = estimate_stands([WHOLE], trees)
    firs = some(trees, np.flatnonzero(trees.species == "fir"))
    selected = estimate_stands([WHOLE], firs)
    assert "selection_of_trees" in codes(selected) - codes(whole) and selected.covered.tolist() == [1]
    tally = read_field_data(tally_table(forest))
    assert "sizes_of_selection" in codes(estimate_sizes(firs, composition=tally))
    west = some(trees, np.flatnonzero(trees.top[:, 0] < CORNER[0] + 40))
    assert "sizes_of_selection" not in codes(estimate_sizes(west, composition=tally))

    merged = estimate_stands([WHOLE], some(trees, np.r_[: trees.count, :700]))
    assert "doubled_trees" in codes(merged) and merged.stem_count == whole.stem_count
    assert merged.columns["volume_ha"] == whole.columns["volume_ha"]


@pytest.mark.parametrize("cell", [20, 33.0])
def test_rasters_add_up_to_the_stands_and_scale_their_edges(cell):
    trees = mapped_forest()[2]
    rasters = map_stock(trees, cell)
    values = np.concatenate([tile.values.reshape(-1, len(rasters.bands)) for tile in rasters.tiles])
    bands = dict(zip(rasters.bands, values[np.isfinite(values[:, 0])].T))
    columns = estimate_stands(None, trees).columns
    assert bands["covered"].sum() * cell**2 == pytest.approx(SIDE**2, rel=0.002)
    for name in ("basal_area_ha", "all_stems_ha", "volume_ha", "biomass_ha", "g_ha_beech"):
        assert np.average(bands[name], weights=bands["covered"]) == pytest.approx(columns[name][0], rel=0.005)
    in_part = (bands["covered"] > 0.3) & (bands["covered"] < 0.9)
    assert cell == 20 or bands["basal_area_ha"][in_part].mean() > 0.7 * columns["basal_area_ha"]


def test_a_stand_table_keeps_its_margins_and_puts_a_thin_species_in_thin_classes():
    by_class, diameters = np.array([100, 400, 200, 100, 40, 10, 0, 0, 0.0]), class_diameters(class_starts(), 7.5)
    stems, basal_area = np.array([400, 450.0]), np.array([30, 6.0])
    of_stems, of_basal_area = stand_table(by_class, diameters, stems, basal_area)
    assert of_stems.sum(axis=0) == pytest.approx(by_class, abs=1) and of_stems.sum(axis=1) == pytest.approx(stems)
    assert of_basal_area.sum(axis=1) == pytest.approx(basal_area)
    assert of_stems[1, 0] > of_stems[0, 0] and of_stems[1, 4] < of_stems[0, 4] / 10


@pytest.mark.parametrize(
    ("values", "shown"),
    [
        ((41.31, 37.2, 45.4), "41: 37 to 45"),
        ((896.4, 700, 1140), "900: 700 to 1,100"),
        ((2.84, 2, 3.9), "2.8: 2.0 to 3.9"),
    ],
)
def test_figures_are_rounded_to_their_error(values, shown):
    assert f"{figure(*values)}: {interval(*values)}" == shown


def test_long_outlines_and_many_parts_have_their_areas_and_trees():
    turn = np.linspace(0, 2 * np.pi, 200_001)
    round_stand = ((200 + np.sin(2000 * turn))[:, None] * np.c_[np.cos(turn), np.sin(turn)] + CORNER + 240,)
    squares = [rectangle(x, y, x + 5, y + 5)[0] for x in range(0, 640, 10) for y in range(0, 640, 10)]
    ring_with_island = (*rectangle(0, 0, 100, 100), *rectangle(10, 10, 90, 90), *rectangle(20, 20, 30, 30))
    trees = mapped_forest()[2].crowns_only(slice(None))
    found = estimate_stands([round_stand, tuple(squares), ring_with_island], trees)
    assert found.hectares == pytest.approx([4 * np.pi, 10.24, 0.37], rel=0.001)
    assert found.stem_count == pytest.approx([4 * np.pi * 400, 48**2, 148], rel=0.01)


def test_the_built_in_functions_suit_felled_trees():
    def read(name):
        return np.genfromtxt(real(f"forest/felled/{name}"), delimiter=",", names=True, dtype=None, encoding="utf-8")

    felled = read("finland.csv")
    volume = FITTED_VOLUME.of(felled["dbh"], felled["height"], felled["species"])
    for name in ("pine", "spruce", "birch"):
        rows = felled["species"] == name
        assert volume[rows].sum() == pytest.approx(felled["volume"][rows].sum(), rel=0.02)
    weighed = read("baad.csv")
    weighed = weighed[(weighed["dry_mass_kg"] * weighed["height"] > 0) & (weighed["dbh"] < 60)]
    mass = FITTED_BIOMASS.of(weighed["dbh"], weighed["height"], weighed["species"])
    assert np.median(mass / weighed["dry_mass_kg"]) == pytest.approx(1, abs=0.1)


def test_a_model_of_an_earlier_release_keeps_its_form_factor_and_a_mass_in_tonnes_is_doubted():
    forest, _, trees = mapped_forest()
    model = estimate_sizes(trees, composition=forest.tally()).model
    earlier = estimate_sizes(trees, model=replace(model, has_fitted_volume=False))
    assert earlier.volume == pytest.approx(0.5 * basal_area_of(earlier.dbh) * trees.height)
    assert estimate_sizes(trees, model=model).volume.sum() < 0.95 * earlier.volume.sum()
    tonnes = VolumeFunction("tonnes", lambda dbh, height, species: 0.000025 * dbh**2 * height)
    assert "biomass_unit" in codes(estimate_sizes(trees, model=model, biomass=tonnes))


@cache
def real_trees(site, folder):
    found = segment_crowns(real(f"forest/{site}/plots"), folder / "segmented.laz")
    crowns = found.trees
    return TreeTable(crowns.top[:, :2], crowns.height, crowns.crown_area, growing_space=crowns.growing_space)


def test_the_canopy_beats_the_crowns_alone_in_a_real_forest(tmp_path):
    trees = real_trees("neon_plots/NIWO", tmp_path)
    stems = np.genfromtxt(real("forest/neon_plots/NIWO/stems.csv"), delimiter=",", usecols=(0, 4), dtype=str)[1:]
    tally = read_field_data({"plot": stems[:, 0], "dbh": stems[:, 1]}, plots=real("forest/neon_plots/NIWO/plots.csv"))
    with_canopy, by_crowns = (
        estimate_sizes(one, composition=tally).model.stock_model.comparison
        for one in (trees, replace(trees, growing_space=None))
    )
    assert with_canopy.of_map < 0.8 * by_crowns.of_map and with_canopy.of_map < 0.6 * with_canopy.of_mean
    assert 0.1 < with_canopy.area_based < with_canopy.of_mean and np.isnan(by_crowns.area_based)
