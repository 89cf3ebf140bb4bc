"""Misread field tables are caught without their headings, and sound ones are left alone."""

import numpy as np
import pytest
from builders import real
from inventories import CENTRES, layered_forest, tally_table

from fw_species.core import FieldSettings, Layout, TreeTable, estimate_sizes, read_field_data, segment_crowns
from fw_species.core.field.plot_figures import mean_stock
from fw_species.core.field.standard_table import standard_columns

FOREST = layered_forest()
TREES = FOREST.crowns.as_tree_table()
ROWS = np.flatnonzero(FOREST.plot >= 0)
PLOT = FOREST.plot[ROWS]
DBH = FOREST.dbh[ROWS].round(1)
HEIGHT = FOREST.height[ROWS]
RANDOM = np.random.default_rng(1)
# Tall and low plots change places.
SWAPPED = CENTRES[np.random.default_rng(3).permutation(27)][PLOT]


def checked(rows=None, **columns):
    return read_field_data(tally_table(FOREST, rows, **columns), trees=TREES)


def grave(field_data):
    return {finding.code: str(finding) for finding in field_data.findings if finding.is_grave}


def test_a_sound_table_with_further_columns_has_no_finding():
    further = {
        "vigour": RANDOM.integers(1, 3, len(ROWS)),
        "kraft": 5 - np.digitize(DBH, [12, 20, 28, 36]),
        "k": DBH**2 / 1000,
        "crew_date": 2015 + PLOT % 3,
    }
    assert not checked(height=HEIGHT, **further).findings


@pytest.mark.parametrize(
    ("columns", "code", "cause"),
    [
        ({"dbh": DBH / 2.54}, "diameters_unlike_canopy", "inches"),
        ({"dbh": DBH * np.pi}, "diameters_unlike_canopy", "girths"),
        ({"radius": 6}, "stock_unlike_canopy", "PLOT_RADIUS"),
        ({"radius": 40}, "stock_unlike_canopy", "PLOT_RADIUS"),
        ({"height": RANDOM.permutation(HEIGHT)}, "diameters_unlike_heights", "HEIGHT_FIELD"),
        ({"plot_x": SWAPPED[:, 0], "plot_y": SWAPPED[:, 1]}, "plots_misplaced", "true centres"),
    ],
)
def test_a_misreading_is_grave_and_its_cause_is_named(columns, code, cause):
    assert cause in grave(checked(**columns))[code]


def test_a_grave_finding_survives_the_standard_table_and_reaches_the_sizes():
    prepared = read_field_data(standard_columns(checked(dbh=DBH / 2.54)))
    assert "diameters_unlike_canopy" in grave(prepared)
    assert not estimate_sizes(TREES, composition=prepared).supported


def test_an_inner_circle_without_weights_is_grave():
    dbh = (7 + RANDOM.exponential(14, 4000)).round(1)
    rows = RANDOM.choice(ROWS, len(dbh))
    assert not grave(read_field_data(tally_table(FOREST, rows, dbh=dbh)))
    counted = (dbh >= 17.5) | (RANDOM.random(len(dbh)) < 0.25)
    found = grave(read_field_data(tally_table(FOREST, rows[counted], dbh=dbh[counted])))
    assert "stems from 17" in found["inner_circle_unweighted"]


@pytest.mark.parametrize("spread", [0.1, 0.2, 0.3])
def test_the_thin_end_of_even_aged_stands_is_no_inner_circle(spread):
    dbh = RANDOM.normal(28, 28 * spread, 20_000).clip(7).round(1)
    assert not grave(read_field_data(tally_table(FOREST, RANDOM.choice(ROWS, len(dbh)), dbh=dbh)))


def test_felled_plots_are_named_and_left_out():
    is_felled = np.isin(PLOT, [4, 13, 22])
    field_data = checked(ROWS[~is_felled | (DBH < 14)])
    (finding,) = field_data.findings
    assert finding.code == "plots_unlike_canopy" and set(finding.subject.split(", ")) == {"5", "14", "23"}
    assert mean_stock(field_data) == pytest.approx(mean_stock(checked(ROWS[~is_felled])))


def test_sizes_that_are_no_better_than_the_mean_say_so():
    # The plots differ, but in no way that their canopies show.
    plot = np.repeat(np.arange(27), 40 + 8 * (np.arange(27) // 3 % 3 == 1) * (-1) ** (np.arange(27) // 9))
    table = tally_table(FOREST, ROWS[[np.argmax(one == PLOT) for one in plot]], dbh=RANDOM.normal(30, 2, len(plot)))
    sizes = estimate_sizes(TREES, composition=read_field_data(table))
    assert "no_better_than_mean" in {finding.code for finding in sizes.findings}


def test_equal_diameters_are_named():
    assert "diameters_all_alike" in {finding.code for finding in read_field_data(tally_table(FOREST, dbh=30)).findings}


@pytest.mark.slow
@pytest.mark.parametrize("site", ["NIWO", "SJER"])
@pytest.mark.parametrize("layout", [Layout.PLOTS, Layout.STEM_MAP])
def test_the_most_unusual_real_forests_are_not_called_misread(site, layout, tmp_path):
    folder = real(f"forest/neon_plots/{site}")
    trees = segment_crowns(folder / "plots", tmp_path / "trees.laz").trees
    trees = TreeTable(trees.top[:, :2], trees.height, trees.crown_area)
    field_data = read_field_data(
        folder / "stems.csv", None, FieldSettings(layout), plots=folder / "plots.csv", trees=trees
    )
    assert field_data.is_checked and field_data.supported
