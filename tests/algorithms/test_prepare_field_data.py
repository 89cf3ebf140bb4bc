"""Prepare field data gives a table that the other algorithms read with no options."""

import numpy as np
import pytest
from inventories import CENTRES, RADIUS, layered_forest, tally_table
from small_tables import column, write_csv

FOREST = layered_forest()
ROWS = np.flatnonzero(FOREST.plot >= 0)
HECTARES = len(CENTRES) * np.pi * RADIUS**2 / 10_000
BASAL_AREA = np.pi * (FOREST.dbh / 200) ** 2


def write_columns(path, columns):
    return write_csv(path, [dict(zip(columns, row)) for row in zip(*columns.values())])


@pytest.fixture(scope="module")
def crowns(tmp_path_factory):
    (x, y), crowns = FOREST.crowns.xy.T, FOREST.crowns
    columns = {"top_x": x, "top_y": y, "height": crowns.height, "crown_area": crowns.area}
    return write_columns(tmp_path_factory.mktemp("prepared") / "crowns.csv", columns)


@pytest.fixture
def in_two_tables(tmp_path):
    trees = tally_table(
        FOREST, plot_x=None, plot_y=None, radius=None, dbh=None, thick=FOREST.dbh[ROWS] / 2.54, memo="ok"
    )
    plots = {"plot": np.arange(27) + 1, "x": CENTRES[:, 0], "y": CENTRES[:, 1], "radius": [RADIUS] * 27}
    return {
        "INPUT": write_columns(tmp_path / "trees.csv", trees),
        "PLOTS": write_columns(tmp_path / "plots.csv", plots),
        "DIAMETER_FIELD": "thick",
    }


@pytest.mark.parametrize("suffix", ["csv", "gpkg", "xlsx", "ods"])
def test_the_prepared_table_needs_no_options(run, feedback, crowns, in_two_tables, tmp_path, suffix):
    prepared = tmp_path / f"prepared.{suffix}"
    results = run(
        "preparefielddata", **in_two_tables, DIAMETER_UNIT=2, OUTPUT=prepared, PLOT_SUMMARY=tmp_path / "p.gpkg"
    )
    assert results["PLOT_COUNT"] == 27 and results["SUPPORTED"]
    assert results["STEMS_HA"] == pytest.approx(len(ROWS) / HECTARES, rel=0.002)
    assert results["BASAL_AREA_HA"] == pytest.approx(BASAL_AREA[ROWS].sum() / HECTARES, rel=0.002)
    assert column(tmp_path / "p.gpkg", "basal_area_ha").mean() == pytest.approx(results["BASAL_AREA_HA"], rel=0.002)

    report = tmp_path / "sizes.html"
    run("estimatesizes", INPUT=crowns, COMPOSITION=prepared, OUTPUT=tmp_path / "sizes.gpkg", REPORT=report)
    assert column(tmp_path / "sizes.gpkg", "basal_area").sum() == pytest.approx(BASAL_AREA.sum(), rel=0.05)
    line = f"27 plots, {len(ROWS):,} stems: {results['STEMS_HA']:,.0f} stems and"
    assert feedback.log.count(line) == 3 and line in report.read_text("utf-8")


def test_with_trees_a_misreading_is_grave_and_the_report_shows_it(run, crowns, in_two_tables, tmp_path):
    outputs = {"OUTPUT": tmp_path / "prepared.gpkg", "REPORT": tmp_path / "report.html"}
    results = run("preparefielddata", **in_two_tables, TREES=crowns, **outputs)
    assert not results["SUPPORTED"] and "diameters_unlike_canopy" in results["FINDINGS"]
    page = outputs["REPORT"].read_text("utf-8")
    assert "inches" in page and "Not used: memo" in page and "Against the canopy" in page


def test_a_prepared_stem_map_is_matched_like_the_original(run, crowns, tmp_path):
    columns = tally_table(FOREST, x=FOREST.xy[ROWS, 0], y=FOREST.xy[ROWS, 1], height=FOREST.height[ROWS].round(1))
    stems = write_columns(tmp_path / "stems.csv", columns)
    run("preparefielddata", INPUT=stems, OUTPUT=tmp_path / "prepared.csv")
    matched = []
    for reference in (stems, tmp_path / "prepared.csv"):
        run("matchreference", INPUT=crowns, REFERENCE=reference, MAX_SHIFT=0, OUTPUT=tmp_path / "matched.csv")
        matched.append(column(tmp_path / "matched.csv", "species"))
    assert (matched[0] != "").sum() > 500 and (matched[0] == matched[1]).mean() > 0.999


def test_a_crown_area_in_square_feet_is_converted(run, tmp_path):
    metric = {"top_x": [500_000.0], "top_y": [5_000_000.0], "height": [15], "crown_area": [20]}
    american = {"top_x": [500_000.0], "top_y": [5_000_000.0], "height (ft)": [49.2], "crown_area (ft2)": [215.3]}
    for name, columns in (("metric", metric), ("american", american)):
        run("estimatesizes", INPUT=write_columns(tmp_path / f"{name}.csv", columns), OUTPUT=tmp_path / f"{name}.gpkg")
    assert column(tmp_path / "american.gpkg", "dbh") == pytest.approx(column(tmp_path / "metric.gpkg", "dbh"), rel=0.01)
