"""One forest, written as different inventories write theirs, gives one stock."""

import numpy as np
import pytest
from inventories import CENTRES, RADIUS, layered_forest, tally_table

from fw_species.core import FieldSettings, FileError, Layout, read_field_data
from fw_species.core.field.plot_figures import mean_stock, summary_of
from fw_species.core.field.row_checks import guess_calliper_limit
from fw_species.core.field.standard_table import standard_columns

FOREST = layered_forest()
ROWS = np.flatnonzero(FOREST.plot >= 0)
PLOT = FOREST.plot[ROWS]
DBH = FOREST.dbh[ROWS].round(1)
AWAY = np.linalg.norm(FOREST.xy[ROWS] - CENTRES[PLOT], axis=1)
HECTARES = np.pi * RADIUS**2 / 10_000
BASAL_AREA = np.pi * (DBH / 200) ** 2
STOCK = np.array([len(ROWS), BASAL_AREA.sum()]) / HECTARES / len(CENTRES)
ACRES = 2.4710538
NUMBERS = np.arange(len(ROWS))


def tally(chosen=slice(None), **columns):
    return {name: values[chosen] for name, values in tally_table(FOREST, **columns).items()}


def joined(*tables):
    return {name: np.concatenate([table[name] for table in tables]) for name in tables[0]}


def stock(table, plots=None, **settings):
    field_data = read_field_data(table, settings=FieldSettings(**settings), plots=plots)
    assert field_data.supported
    return np.array(mean_stock(field_data))


def codes(table, **settings):
    return {finding.code for finding in read_field_data(table, settings=FieldSettings(**settings)).findings}


def two_visits(name, first, second, **columns):
    earlier = tally(dbh=(0.96 * DBH).round(1), **{name: first}, **columns)
    return joined(tally(**{name: second}, **columns), earlier)


SAME_STOCK = {
    "visits by dates": two_visits("k", "2016-05-01", "2021-06-12"),
    "visits by words": two_visits("k", "pre", "post"),
    "visits by codes": two_visits("k", "Z", "A"),
    "visits by tree numbers": two_visits("k", 1, 1, tree=NUMBERS),
    "a revisit with a centre measured anew": joined(
        tally(year=2020), tally(year=2010, plot_x=CENTRES[PLOT, 0] + 3, dbh=0.9 * DBH)
    ),
    "rows doubled by a join": joined(tally(), tally(PLOT % 4 == 0)),
    "numbered rows doubled by a join": joined(tally(tree=NUMBERS), tally(PLOT % 4 == 0, tree=NUMBERS)),
    "rounded centres": tally(plot_x=CENTRES[PLOT, 0] + 0.04 * (NUMBERS % 2)),
    "plots numbered within clusters": tally(cluster=PLOT // 3, plot=PLOT % 3),
    "stems per hectare in brackets": tally(**{"Stems (n/ha)": 1 / HECTARES}),
    "trees per acre in brackets": tally(**{"expansion_factor (trees/acre)": 1 / HECTARES / ACRES}),
    "square feet": tally(radius=None, **{"plot_area (ft2)": 7609}),
    "ares": tally(radius=None, **{"surface (ares)": 7.07}),
    "acres": tally(radius=None, plot_area_ac=HECTARES * ACRES),
    "inches and feet": tally(dbh=None, DBH=DBH / 2.54, Ht=FOREST.height[ROWS] / 0.3048),
    "rows without a weight": joined(tally(TPA=1 / HECTARES / ACRES), tally(NUMBERS % 6 == 0, TPA=np.nan, dbh=np.nan)),
    "out of the sample, and fallen": joined(
        tally(STATUSCD=1, STANDING_DEAD_CD=np.nan),
        tally(NUMBERS % 9 == 0, STATUSCD=0, STANDING_DEAD_CD=np.nan, dbh=np.nan),
        tally(NUMBERS % 7 == 0, STATUSCD=2, STANDING_DEAD_CD=0, dbh=np.nan),
    ),
    "living stump sprouts": tally(status=np.array(["live, stump sprout", "live, to be cut"])[NUMBERS % 2]),
    "a count of 9999": tally(count=np.where(NUMBERS == 5, 9999, 1)),
    "the plot's number of trees in each row": tally(n_trees=np.bincount(PLOT)[PLOT]),
    "a diameter of 450": tally(dbh=np.where(NUMBERS == 5, 450, DBH)),
    "a diameter of 1e9": tally(dbh=np.where(NUMBERS == 5, 1e9, DBH)),
    "rows of totals": joined(tally(), tally(np.unique(PLOT, return_index=True)[1], species="Total", dbh=900)),
}


@pytest.mark.parametrize("form", SAME_STOCK)
def test_each_form_gives_the_same_stock(form):
    assert stock(SAME_STOCK[form]) == pytest.approx(STOCK, rel=0.01)


@pytest.mark.parametrize("form", SAME_STOCK)
def test_the_standard_table_gives_that_stock_with_no_settings(form):
    prepared = standard_columns(read_field_data(SAME_STOCK[form]))
    assert stock(prepared) == pytest.approx(STOCK, rel=0.01)


def test_copies_are_not_called_visits():
    assert codes(SAME_STOCK["numbered rows doubled by a join"]) == {"rows_repeated"}


@pytest.mark.parametrize("column", ["k", "radius"])
@pytest.mark.parametrize("layout", [Layout.PLOTS, Layout.STEM_MAP])
def test_concentric_circles_are_weighted(column, layout):
    radius = np.where(DBH < 14, 7.5, RADIUS)
    weight = 10_000 / (np.pi * radius**2)
    design = {"radius": radius} if column == "radius" else {"k": weight.round(2)}
    counted = radius >= AWAY
    table = tally(counted, x=FOREST.xy[ROWS, 0], y=FOREST.xy[ROWS, 1], **design)
    assert stock(table, layout=layout)[0] == pytest.approx(weight[counted].sum() / len(CENTRES), rel=0.002)


@pytest.mark.parametrize(
    "design", [{"k": 2 / BASAL_AREA}, {"BAF": 2}, {"BAF (ft2/ac)": 2 * 4.356}, {"k": 2 / np.minimum(BASAL_AREA, 0.12)}]
)
def test_each_tree_of_an_angle_count_stands_for_its_factor(design):
    counted = DBH / 2 / np.sqrt(2) >= AWAY
    assert stock(tally(counted, radius=None, **design))[1] == pytest.approx(2 * counted.sum() / len(CENTRES), rel=0.05)


def test_rows_may_count_the_trees_of_a_diameter_class():
    classes = 4 * (DBH // 4) + 2
    _, first, count = np.unique(np.c_[PLOT, ROWS % 3, classes], axis=0, return_index=True, return_counts=True)
    assert stock(tally(first, dbh=classes) | {"k": count}) == pytest.approx(STOCK, rel=0.03)


def test_weights_may_be_for_all_subplots_together():
    table = tally(plot=PLOT // 3, subplot=PLOT % 3, TPA_UNADJ=1 / (3 * HECTARES * ACRES))
    assert stock(table) == pytest.approx(STOCK, rel=0.01)
    assert len(set(read_field_data(table).plots.cluster)) == 9


def test_the_user_can_name_the_columns():
    half = NUMBERS % 2 == 0
    table = joined(tally(w=1.2 / HECTARES, v=2), tally(half, w=1 / HECTARES, v=1))
    assert stock(table, weight_field="w", visit_field="v")[0] == pytest.approx(1.2 * STOCK[0], rel=0.01)


@pytest.mark.parametrize(("flight_year", "growth"), [(None, 1), (2012, 0.96), (2019, 1)])
def test_the_visit_nearest_to_the_flight_counts(flight_year, growth):
    basal_area = stock(two_visits("year", 2010, 2020), flight_year=flight_year)[1]
    assert basal_area == pytest.approx(STOCK[1] * growth**2, rel=0.01)


def test_plots_are_joined_by_name_and_what_does_not_join_is_counted():
    plots = {
        "plot": np.arange(2, 29),
        "x": CENTRES[np.r_[1:27, 0], 0],
        "y": CENTRES[np.r_[1:27, 0], 1],
        "radius": [15] * 27,
    }
    field_data = read_field_data(tally(plot_x=None, plot_y=None, radius=None), plots=plots)
    findings = {finding.code: finding for finding in field_data.findings}
    assert findings["plots_not_listed"].seen.startswith(f"{np.sum(PLOT == 0)} rows")
    assert findings["empty_plots"].subject == "28"
    # Plot 28 may be a misspelling of plot 1. Without that doubt, it is an empty plot.
    assert mean_stock(field_data)[0] == pytest.approx(np.sum(PLOT > 0) / 26 / HECTARES, rel=0.002)
    all_joined = tally(PLOT > 0, plot_x=None, plot_y=None, radius=None)
    assert stock(all_joined, plots)[0] == pytest.approx(np.sum(PLOT > 0) / 27 / HECTARES, rel=0.002)


def test_a_blank_row_marks_an_empty_plot():
    table = joined(tally(PLOT > 0), tally(np.flatnonzero(PLOT == 0)[:1], species="", dbh=np.nan))
    assert stock(table)[0] == pytest.approx(np.sum(PLOT > 0) / 27 / HECTARES, rel=0.002)


def test_near_plots_form_clusters_unless_a_column_names_others():
    assert len(set(read_field_data(tally()).plots.cluster)) == 9
    assert len(set(read_field_data(tally(tract=PLOT // 6)).plots.cluster)) == 5


def test_the_calliper_limit_is_given_or_guessed():
    assert stock(tally(), calliper_limit=12)[0] == pytest.approx(np.sum(DBH >= 12) / 27 / HECTARES, rel=0.002)
    assert guess_calliper_limit(np.r_[DBH, 7.4, 7.4, 7.4, 0.8]) == 7.5


def test_one_line_sums_the_table_up():
    line = summary_of(read_field_data(tally()))
    assert line.endswith(f"27 plots, {len(ROWS):,} stems: {STOCK[0]:,.0f} stems and {STOCK[1]:.1f} m² per hectare.")


@pytest.mark.parametrize(
    ("table", "words"),
    [
        (tally(count=np.where(NUMBERS == 5, -500, 1)), "negative numbers in count, in row 6"),
        (tally(radius=None, **{"plot_area (tsubo)": 214}), "unit that is not known"),
        (tally(plot_x=None, plot_y=None), "PLOTS"),
    ],
)
def test_refusals_name_the_cause(table, words):
    with pytest.raises(FileError, match=words):
        read_field_data(table, settings=FieldSettings(Layout.PLOTS))


STANDS = {"stand": np.arange(27), "x": CENTRES[:, 0], "y": CENTRES[:, 1], "radius": [RADIUS] * 27}
SHARE = np.arange(27) * 3


@pytest.mark.parametrize(
    "columns",
    [
        {"SS": 7 * SHARE, "DF": 7 * (100 - SHARE) * (SHARE < 70), "BI": SHARE % 5},
        {
            "SPECIES_CD_1": ["SS"] * 27,
            "SPECIES_PCT_1": SHARE,
            "SPECIES_CD_2": ["DF", "BI", "DF"] * 9,
            "SPECIES_PCT_2": 100 - SHARE,
        },
    ],
)
def test_a_register_may_have_codes_that_we_do_not_know(columns):
    assert set(read_field_data(STANDS | columns).species) == {"SS", "DF", "BI"}


def test_a_row_of_totals_is_no_stand():
    table = STANDS | {
        "stand": [*map(str, range(26)), "Total"],
        "radius": [15] * 26 + [390],
        "spruce": SHARE,
        "beech": 100 - SHARE,
    }
    assert "26 plots or stands" in summary_of(read_field_data(table))
