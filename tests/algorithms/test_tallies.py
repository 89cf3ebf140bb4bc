"""Tallies of one forest, as different inventories write them, must give the same stems."""

import numpy as np
import pytest
from inventories import CENTRES, RADIUS, layered_forest
from small_tables import column, write_csv

FOREST = layered_forest()
DISTANCE = np.linalg.norm(FOREST.xy[:, None] - CENTRES, axis=2)
PLOT, AWAY, DBH = DISTANCE.argmin(axis=1), DISTANCE.min(axis=1), FOREST.dbh
INSIDE, NESTED = AWAY <= RADIUS, np.where(DBH < 15, 8, RADIUS)
PER_HECTARE = 10_000 / (np.pi * NESTED**2)
BY_ANGLE = AWAY <= DBH / 2
LOWER_LIMIT = (DBH // 2 * 2).astype(int)


def tally(chosen, **columns):
    columns = {"plot": PLOT, "plot_x": CENTRES[PLOT, 0], "plot_y": CENTRES[PLOT, 1], "species": "fir"} | columns
    columns = {name: np.broadcast_to(values, len(PLOT))[chosen] for name, values in columns.items()}
    return [dict(zip(columns, row)) for row in zip(*columns.values())]


FORMS = {
    "expansion factors": tally(AWAY <= NESTED, radius=RADIUS, dbh=DBH, expansion_factor=PER_HECTARE),
    "trees per acre": tally(AWAY <= NESTED, radius=RADIUS, dbh=DBH, TPA=PER_HECTARE / 2.471),
    "the plot's total in each row": tally(INSIDE, radius=RADIUS, dbh=DBH, stems_ha=800),
    "angle count": tally(BY_ANGLE, BAF=1, dbh=DBH),
    "angle count in square feet": tally(BY_ANGLE, BAF=4.356, dbh=DBH),
    "number of trees": tally(INSIDE & (np.arange(len(DBH)) % 2 == 0), radius=RADIUS, dbh=DBH, no_of_trees=2),
    "two years": [row | {"year": year} for year in (2015, 2025) for row in tally(INSIDE, radius=RADIUS, dbh=DBH)],
    "diameter classes": tally(INSIDE, radius=RADIUS, dbh_class=[f"{low}-{low + 2}" for low in LOWER_LIMIT]),
}


@pytest.fixture(scope="module")
def crowns(tmp_path_factory):
    trees = zip(*FOREST.crowns.xy.T, FOREST.crowns.height, FOREST.crowns.area)
    rows = [dict(zip(("top_x", "top_y", "height", "crown_area"), tree)) for tree in trees]
    return write_csv(tmp_path_factory.mktemp("tallies") / "crowns.csv", rows)


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_a_tally_gives_the_forests_stock(run, crowns, tmp_path, form):
    output = tmp_path / "sizes.gpkg"
    run("estimatesizes", INPUT=crowns, COMPOSITION=write_csv(tmp_path / "tally.csv", FORMS[form]), OUTPUT=output)
    assert column(output, "stems").sum() == pytest.approx(len(DBH), rel=0.12)
    assert column(output, "basal_area").sum() == pytest.approx(np.sum(np.pi * (DBH / 200) ** 2), rel=0.08)


def test_factors_too_large_for_their_plots_are_doubted_in_the_report(run, crowns, tmp_path):
    rows = tally(AWAY <= NESTED, radius=RADIUS, dbh=DBH, expansion_factor=4 * PER_HECTARE)
    given = {"COMPOSITION": write_csv(tmp_path / "tally.csv", rows), "REPORT": tmp_path / "sizes.html"}
    run("estimatesizes", INPUT=crowns, **given, OUTPUT=tmp_path / "sizes.gpkg")
    assert "stands for 4 times as many stems" in (tmp_path / "sizes.html").read_text("utf-8")
