"""An input table comes through whole: all its rows, fields and shapes."""

import csv

import pytest
from builders import EAST, NORTH
from osgeo import gdal
from qgis.core import QgsProcessingException, QgsVectorLayer
from stored_layers import add_layer, box, sql, table_in, write_crowns, write_geojson

from fw_species.algorithms.support.reading import tables


@pytest.fixture
def crowns(tmp_path, qgis_app):
    return write_crowns(tmp_path / "crowns.geojson")


def two_stands(path, first, second):
    return write_geojson(path, [(box(0, 0, 25, 30), first), (box(25, 0, 50, 30), second)])


@pytest.mark.parametrize(
    ("name", "values", "written"),
    [
        ("fid", (1, 1), "input_fid"),
        ("fid", ("stands.0", "stands.1"), "input_fid"),
        ("FID", (2, None), "input_FID"),
        ("geom", ("a", "b"), "input_geom"),
        ("fid", (7, 9), "fid"),
    ],
)
def test_a_reserved_name_is_changed_unless_it_can_be_the_key(run, feedback, crowns, tmp_path, name, values, written):
    stands = two_stands(tmp_path / "stands.geojson", *({name: value} for value in values))
    for output in (tmp_path / "sums.gpkg", table_in(tmp_path / "sums.gpkg", "again")):
        run("summarizestands", INPUT=crowns, STANDS=stands, OUTPUT=output)
    for table in ("sums", "again"):
        found = sql(tmp_path / "sums.gpkg", f"SELECT {written}, stem_count FROM {table}")
        assert found == [(values[0], 30), (values[1], 30)]
    assert (f"{name} is written as input_" in feedback.log) == (written != name)


@pytest.mark.parametrize("source", ["stands.geojson", "stands.gpkg"])
def test_polygons_among_multipolygons_give_a_multipolygon_table(run, crowns, tmp_path, source):
    rows = [(box(0, 0, 20, 30), {"stand": "A"}), ([box(20, 0, 30, 30), box(40, 0, 50, 30)], {"stand": "B"})]
    mixed = write_geojson(tmp_path / "stands.geojson", rows)
    gdal.VectorTranslate(str(tmp_path / "stands.gpkg"), str(mixed))
    sql(tmp_path / "stands.gpkg", "UPDATE gpkg_geometry_columns SET geometry_type_name = 'POLYGON'")
    for name in ("sums.gpkg", "sums.fgb"):
        run("summarizestands", INPUT=crowns, STANDS=tmp_path / source, OUTPUT=tmp_path / name)
        layer = QgsVectorLayer(str(tmp_path / name))
        found = {stand["stand"]: len(stand.geometry().asMultiPolygon()) for stand in layer.getFeatures()}
        assert found == {"A": 1, "B": 2}
    assert sql(tmp_path / "sums.gpkg", "SELECT geometry_type_name FROM gpkg_geometry_columns") == [("MULTIPOLYGON",)]


def test_a_heading_never_becomes_a_formula(run, crowns, tmp_path):
    rows = [f"{EAST + 2 + 5 * tree},{NORTH + 2},fir,=1+1" for tree in range(10)]
    (tmp_path / "stems.csv").write_text("\n".join(["x,y,species,=2+2", *rows]))
    run("matchreference", INPUT=crowns, REFERENCE=tmp_path / "stems.csv", OUTPUT=tmp_path / "out.csv")
    with (tmp_path / "out.csv").open(encoding="utf-8-sig") as file:
        assert {row["'=2+2"] for row in csv.DictReader(file)} == {"'=1+1"}


@pytest.mark.parametrize("is_large", [False, True])
@pytest.mark.parametrize("lines", [[12], [59], [61], [12, 14], [12, 50]], ids=str)
def test_a_quote_that_is_not_closed_is_refused_at_any_size(run, tmp_path, monkeypatch, is_large, lines):
    monkeypatch.setattr(tables, "_LARGEST_SHEET", 0 if is_large else 10**6)
    stands = two_stands(tmp_path / "stands.geojson", {"stand": "A"}, {"stand": "B"})
    rows = ["x,y,species,height,remark", *(f"{EAST + tree / 2},{NORTH + 5},fir,20,none" for tree in range(1, 61))]
    rows[5] = rows[5].replace("none", '"leans,\nand has a ""fork"""')
    rows = "\n".join(rows).split("\n")
    given = {"INPUT": tmp_path / "trees.csv", "STANDS": stands, "OUTPUT": "memory:"}
    given["INPUT"].write_text("\n".join(rows))
    assert run("summarizestands", **given)["TREE_COUNT"] == 60
    for line in lines:
        rows[line - 1] = rows[line - 1].replace("none", '"bent')
    given["INPUT"] = tmp_path / "spoilt.csv"
    given["INPUT"].write_text("\n".join(rows))
    with pytest.raises(QgsProcessingException, match=rf"spoilt\.csv .*quote is not closed in line {lines[0]}\)"):
        run("summarizestands", **given)


@pytest.mark.parametrize(("name", "part"), [("cut.shp", "cut.dbf"), ("cut.fgb", "cut.fgb"), ("cut.gml", "cut.gml")])
def test_a_layer_that_is_cut_off_is_refused(run, tmp_path, name, part):
    add_layer(tmp_path / name, write_crowns(tmp_path / "crowns.geojson", 600), "cut")
    whole = (tmp_path / part).read_bytes()
    (tmp_path / part).write_bytes(whole[: len(whole) * 3 // 4])
    with pytest.raises(QgsProcessingException, match="cut"):
        run("estimatesizes", INPUT=tmp_path / name, OUTPUT="memory:")


def test_the_log_names_the_layer_that_is_read_among_several(run, feedback, crowns, tmp_path):
    path = add_layer(add_layer(tmp_path / "forest.gpkg", crowns, "old"), crowns, "new")
    run("estimatesizes", INPUT=path, OUTPUT="memory:")
    assert "INPUT names none, so old is read" in feedback.log
