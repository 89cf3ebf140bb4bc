"""A grave finding reaches the last layer, log and page."""

import numpy as np
import pytest
from builders import CHABLAIS, EAST, NORTH, real, released
from osgeo import gdal
from qgis.core import QgsFeature, QgsGeometry, QgsRectangle, QgsVectorLayer
from small_tables import column, write_csv

IN_LITRES = "0.04 * dbh^2 * height"
FIRST_ON_A_PAGE = "Do not rely on this result"


def stand(extent, crs="EPSG:32633"):
    layer = QgsVectorLayer(f"Polygon?crs={crs}", "stands", "memory")
    feature = QgsFeature()
    feature.setGeometry(QgsGeometry.fromRect(extent))
    assert layer.dataProvider().addFeature(feature)
    return layer


@pytest.fixture
def stands():
    return stand(QgsRectangle(EAST - 2, NORTH - 2, EAST + 48, NORTH + 38))


def tree_rows(**more):
    random = np.random.default_rng(0)
    return [
        {
            "tree_id": number,
            "x": EAST + 5 * (number % 10),
            "y": NORTH + 5 * (number // 10),
            "height": random.uniform(18, 26),
            "crown_area": 20,
            "cone_slope": random.normal(4 * (number % 2)),
            "species": ("beech", "fir")[number % 2],
            "probability": 0.9,
            "p_beech": (0.9, 0.1)[number % 2],
            "p_fir": (0.1, 0.9)[number % 2],
            "corrected": "fir" if number < 6 and number % 2 else "",
            **more,
        }
        for number in range(80)
    ]


@pytest.fixture
def trees(tmp_path):
    return write_csv(tmp_path / "trees.csv", tree_rows())


@pytest.mark.parametrize("suffix", ["gpkg", "csv"])
def test_volumes_in_litres_leave_the_stands_unsupported_until_they_are_mended(
    run, feedback, trees, stands, tmp_path, suffix
):
    sized, pages, report = tmp_path / f"sized.{suffix}", tmp_path / "stands.html", tmp_path / "sizes.html"
    assert not run("estimatesizes", INPUT=trees, VOLUME_EXPRESSION=IN_LITRES, OUTPUT=sized, REPORT=report)["SUPPORTED"]
    text = report.read_text("utf-8")
    assert text.index(FIRST_ON_A_PAGE) < text.index("Diameters and volumes are rough")

    summary = run("summarizestands", INPUT=sized, STANDS=stands, OUTPUT=tmp_path / "stands.gpkg", REPORT=pages)
    assert not summary["SUPPORTED"] and "form_factor" in summary["FINDINGS"].split()
    assert column(tmp_path / "stands.gpkg", "findings").tolist() == ["sizes:form_factor"]
    text = pages.read_text("utf-8")
    assert text.index(FIRST_ON_A_PAGE) < text.index("<h3>Totals")
    (ending,) = feedback.warnings[-1:]
    assert ending.startswith(FIRST_ON_A_PAGE) and "form factor" in ending

    again = run("estimatesizes", INPUT=sized, OUTPUT="memory:")
    assert again["SUPPORTED"] and again["OUTPUT"].fields().names().count("findings") == 1
    assert run("summarizestands", INPUT=again["OUTPUT"], STANDS=stands, OUTPUT="memory:")["SUPPORTED"]


def test_volumes_in_litres_are_found_in_a_map_without_findings(run, trees, stands, tmp_path):
    run("estimatesizes", INPUT=trees, VOLUME_EXPRESSION=IN_LITRES, OUTPUT=tmp_path / "sized.csv")
    kept = ["x", "y", "height", "dbh", "volume", "size_basis"]
    gdal.VectorTranslate(str(tmp_path / "old.csv"), str(tmp_path / "sized.csv"), selectFields=kept)
    summary = run("summarizestands", INPUT=tmp_path / "old.csv", STANDS=stands, OUTPUT=tmp_path / "stands.gpkg")
    assert not summary["SUPPORTED"] and column(summary["OUTPUT"], "findings").tolist() == ["sizes:form_factor"]


def test_one_doubtful_row_of_a_merged_table_counts_in_every_later_step(run, stands, tmp_path):
    rows = tree_rows(findings="")
    rows[-1]["findings"] = "trees:roofs species:survey_differs"
    merged = write_csv(tmp_path / "merged.csv", rows)
    corrected = run("correctspecies", INPUT=merged, OUTPUT=tmp_path / "corrected.gpkg")
    sized = run("estimatesizes", INPUT=corrected["OUTPUT"], OUTPUT=tmp_path / "sized.gpkg")
    summary = run("summarizestands", INPUT=sized["OUTPUT"], STANDS=stands, OUTPUT=tmp_path / "stands.shp")
    for result in (corrected, sized, summary):
        assert not result["SUPPORTED"]
        assert set(column(result["OUTPUT"], "findings")) == {"trees:roofs species:survey_differs"}

    # A model that learns a map's own species rests on them too.
    trained = run("trainclassifier", INPUT=merged, SPECIES_FIELD="species", CLASSIFIER=3, MODEL=tmp_path / "a.fwmodel")
    assert not trained["SUPPORTED"]
    clean = write_csv(tmp_path / "clean.csv", tree_rows())
    run("classifyspecies", INPUT=clean, MODEL=trained["MODEL"], OUTPUT=tmp_path / "classified.gpkg")
    assert set(column(tmp_path / "classified.gpkg", "findings")) == {"species:roofs species:survey_differs"}


def test_a_clean_map_stays_supported_and_keeps_a_crews_own_findings(run, tmp_path):
    remarks = write_csv(tmp_path / "trees.csv", tree_rows(findings="bark beetle: some"))
    assert run("correctspecies", INPUT=remarks, OUTPUT=tmp_path / "new.gpkg")["SUPPORTED"]
    assert set(column(tmp_path / "new.gpkg", "input_findings")) == {"bark beetle: some"}


def test_chablais_by_the_model_of_the_vercors_is_unsupported_and_so_are_its_stands(run, tmp_path):
    model = released("0.3.0") / "quatre_montagnes.fwmodel"
    mapped = run("mapspecies", INPUT=real(CHABLAIS), MODEL=model, OUTPUT=tmp_path / "map.gpkg", REPORT=None)
    stands = stand(QgsVectorLayer(mapped["OUTPUT"]).extent(), "EPSG:2154")
    summary = run("summarizestands", INPUT=mapped["OUTPUT"], STANDS=stands, OUTPUT="memory:", REPORT=None)
    assert not mapped["SUPPORTED"] and not summary["SUPPORTED"] and "survey_differs" in summary["FINDINGS"]
