"""What a user meets in the dialogs and the log."""

import re
from pathlib import Path

import numpy as np
import pytest
from builders import EAST, NORTH, cone_forest, write_cloud
from osgeo import gdal, ogr
from qgis.core import QgsProcessingException, QgsProcessingFeedback, QgsRasterLayer

from fw_species.algorithms.support import compat, log
from fw_species.algorithms.support.dialogs import with_labels
from fw_species.algorithms.support.styles.rasters import style_raster

PLACES = [(x, y) for x in range(5, 70, 7) for y in range(5, 70, 7)]
HEIGHTS = np.random.default_rng(0).uniform(14, 26, len(PLACES))
CENTRES = np.array([(x, y) for x in (12, 36, 60) for y in (12, 36, 60)])


def shown(algorithm):
    return [one for one in algorithm.parameterDefinitions() if not one.flags() & compat.HIDDEN]


def test_no_dialog_is_long_and_each_subject_stands_together(provider):
    for algorithm in provider.algorithms():
        advanced = [one for one in shown(algorithm) if one.flags() & compat.ADVANCED and not one.isDestination()]
        assert len(shown(algorithm)) <= 35 and len(shown(algorithm)) - len(advanced) <= 12, algorithm.name()
    advanced = [one for one in shown(provider.algorithm("mapspecies")) if one.flags() & compat.ADVANCED]
    subjects = [one.description().partition(":")[0] for one in advanced]
    assert subjects == sorted(subjects, key=subjects.index) and 4 < len(set(subjects)) < 9


def test_a_remedy_names_what_the_dialog_shows(provider):
    algorithm = provider.algorithm("mapspecies")
    assert with_labels("Give STANDS.", algorithm) == "Give “Stands” (STANDS)."
    assert "diameters” in Prepare field data (DIAMETER_UNIT)" in with_labels("Set DIAMETER_UNIT.", algorithm)
    plain = "The CRS of AREA.laz and /STANDS/a.gpkg differ; 12 PIAB."
    assert with_labels(plain, algorithm) == plain


def test_a_message_after_the_progress_begins_a_new_line_on_a_console(provider, monkeypatch):
    lines = []

    class Console(QgsProcessingFeedback):
        def pushInfo(self, line):
            lines.append(line)

    monkeypatch.setattr(log, "_is_on_console", lambda: True)
    monitor = log.FeedbackMonitor(Console(), provider.algorithm("mapspecies"))
    for progress in (0, 0.9, 0.9, 1):
        monitor.show_progress(progress)
        monitor.info("12 trees")
    assert lines == ["12 trees", "\n12 trees", "12 trees", "12 trees"]


@pytest.fixture(scope="module")
def survey(tmp_path_factory):
    """A cloud of 100 cones, a map of their stems, and a tally in which each tree is of a species of its own."""
    folder = tmp_path_factory.mktemp("survey")
    xyz = cone_forest([(*place, height) for place, height in zip(PLACES, HEIGHTS)], size=72)[0]
    write_cloud(folder / "a.las", xyz)
    tally, stems = ["plot,plot_x,plot_y,radius,species,dbh"], ["x,y,species,dbh"]
    for (x, y), height in zip(PLACES, HEIGHTS):
        plot = np.hypot(*(CENTRES - (x, y)).T).argmin()
        stems.append(f"{EAST + x},{NORTH + y},PIAB,{1.4 * height:.1f}")
        for dbh in (1.4 * height, 0.5 * height) if np.hypot(*(CENTRES[plot] - (x, y))) < 11 else ():
            east, north = CENTRES[plot] + (EAST, NORTH)
            tally.append(f"p{plot},{east},{north},11,Genus species{len(tally)},{dbh:.1f}")
    (folder / "tally.csv").write_text("\n".join(tally))
    (folder / "stems.csv").write_text("\n".join(stems))
    ring = [(0, 0), (36, 0), (36, 72), (0, 72), (0, 0)]
    corners = ",".join(f"{EAST + x} {NORTH + y}" for x, y in ring)
    (folder / "stands.csv").write_text(f'stand,owner,WKT\nwest,town,"POLYGON(({corners}))"')
    return folder


def rows_in(path):
    source = ogr.Open(str(path))
    return [row.items() for row in source[0]]


def test_stands_and_a_tally_of_too_many_species_give_a_plan_and_a_short_summary(run, feedback, survey, tmp_path):
    outputs = {"OUTPUT": "trees.gpkg", "PLAN": "plan.pdf", "WORKBOOK": "book.xlsx", "TOTALS": "totals.gpkg"}
    results = run(
        "mapspecies",
        INPUT=survey / "a.las",
        REFERENCE=survey / "tally.csv",
        STANDS=survey / "stands.csv",
        STRATUM_FIELD="owner",
        REPORT=tmp_path / "report.html",
        **{name: tmp_path / file for name, file in outputs.items()},
    )
    assert results["SUPPORTED"] and "stock_without_species" in feedback.codes
    assert all(Path(results[name]).stat().st_size > 2000 for name in outputs)
    assert results["BASAL_AREA_RMSE"] < 0.3 and results["AREA_BASED_RMSE"] > 0 < results["PLOT_MEAN_RMSE"]
    plain = [line for line in feedback.lines if line not in feedback.details + feedback.warnings]
    assert len(plain) < 16 and plain[-3].startswith("What to do next.") and plain[-2].endswith("plan.pdf.")
    report = (tmp_path / "report.html").read_text("utf-8")
    assert 'href="plan.pdf"' in report and "0.5 ha" in report and "m³" in report.partition("</section>")[0]
    assert re.findall(r"All warnings of the run \((\d+)\)", report) == [str(len(feedback.warnings))]
    totals = rows_in(tmp_path / "totals.gpkg")
    assert [row["stratum"] for row in totals] == ["Whole forest", "town"] and totals[0]["volume_total"] > 20

    # The map alone gives the same, and so do its rasters.
    run("summarizestands", INPUT=tmp_path / "trees.gpkg", STANDS=survey / "stands.csv", OUTPUT=tmp_path / "west.gpkg")
    assert rows_in(tmp_path / "west.gpkg")[0]["basal_area_ha"] == pytest.approx(totals[0]["basal_area_ha"], rel=0.03)
    run("summarizestands", INPUT=tmp_path / "trees.gpkg", OUTPUT=tmp_path / "all.gpkg", WORKBOOK=tmp_path / "book.xlsx")
    (forest,) = rows_in(tmp_path / "all.gpkg")
    run("mapstock", INPUT=tmp_path / "trees.gpkg", OUTPUT=tmp_path / "stock.tif")
    raster = gdal.Open(str(tmp_path / "stock.tif"))
    bands = {raster.GetRasterBand(n + 1).GetDescription(): one for n, one in enumerate(raster.ReadAsArray())}
    mean = np.average(bands["volume_ha"], weights=bands["covered"].clip(0))
    assert mean == pytest.approx(forest["volume_ha"], rel=0.01) and forest["area_ha"] == pytest.approx(0.52, abs=0.02)
    layer = QgsRasterLayer(str(tmp_path / "stock.tif"))
    style_raster(layer, "OUTPUT")
    assert layer.renderer().type() == "singlebandpseudocolor"

    # A filter hides trees, and not the ground that they stood on.
    tall = f"{tmp_path / 'trees.gpkg'}|layername=trees|subset=height > 24"
    results = run("summarizestands", INPUT=tall, OUTPUT=tmp_path / "tall.gpkg")
    assert "selection_of_trees" in results["FINDINGS"]
    assert rows_in(tmp_path / "tall.gpkg")[0]["area_ha"] == forest["area_ha"]


def test_stems_may_stand_in_the_place_of_tallies_but_two_tallies_are_refused(run, survey, tmp_path):
    given = {"INPUT": survey / "a.las", "OUTPUT": tmp_path / "trees.gpkg"}
    assert run("mapspecies", COMPOSITION=survey / "stems.csv", **given)["MATCHED_COUNT"] > 90
    assert {row["species"] for row in rows_in(tmp_path / "trees.gpkg")} == {"PIAB"}
    with pytest.raises(QgsProcessingException, match="merge the two into one table"):
        run("mapspecies", REFERENCE=survey / "tally.csv", COMPOSITION=survey / "tally.csv", **given)
    with pytest.raises(QgsProcessingException, match=r"end it in \.xlsx or \.ods"):
        run("mapspecies", WORKBOOK=tmp_path / "book.xls", **given)
