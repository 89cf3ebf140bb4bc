"""GeoPackages are read and written in blocks, and must come out as they do feature by feature."""

import sqlite3
import tempfile
from contextlib import closing

import numpy as np
import pytest
from builders import cone_forest, write_cloud
from osgeo import gdal, ogr, osr
from qgis.core import (
    NULL,
    QgsCoordinateReferenceSystem,
    QgsFeature,
    QgsFeatureRequest,
    QgsGeometry,
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingFeatureSourceDefinition,
    QgsProject,
    QgsRectangle,
    QgsVectorLayer,
    QgsWkbTypes,
)

from fw_species.algorithms.support import bridge, compat
from fw_species.algorithms.support.reading import geopackage, tables
from fw_species.algorithms.support.run import Run
from fw_species.algorithms.support.writing import layers, table_outputs
from fw_species.algorithms.support.writing.geopackage import NewTable

COUNT = 60
ODD_NAME = 'it\'s "odd" -- $é; select'


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    for module, name in (
        (geopackage, "_ROWS_AT_ONCE"),
        (table_outputs, "_ROWS_AT_ONCE"),
        (layers, "_FEATURES_AT_ONCE"),
    ):
        monkeypatch.setattr(module, name, 7)


@pytest.fixture
def in_bulk(monkeypatch):
    """The names of the methods that have filled a table."""
    used = set()

    def watch(name, method):
        monkeypatch.setattr(NewTable, name, lambda *arguments: (used.add(name), method(*arguments)))

    watch("add", NewTable.add)
    watch("copy", NewTable.copy)
    return used


@pytest.fixture
def project(qgis_app):
    yield QgsProject.instance()
    QgsProject.instance().removeAllMapLayers()


def through_qgis(monkeypatch):
    monkeypatch.setattr(tables, "stored_table", lambda *_: None)
    monkeypatch.setattr(layers, "takes_rows", lambda *_: False)


def square(x):
    return f"POLYGON (({x} 5, {x + 1.1} 5, {x + 1.1} 6.3, {x} 5))"


def write_trees(path, shape=ogr.wkbPolygon, system="EPSG:32633", options=(), name="trees"):
    """With gaps among the keys, NULLs, a row without a shape, and fields of every kind."""
    random, crs = np.random.default_rng(0), osr.SpatialReference()
    crs.SetFromUserInput(system)
    dataset = ogr.Open(str(path), 1) if path.exists() else ogr.GetDriverByName("GPKG").CreateDataSource(str(path))
    layer = dataset.CreateLayer(name, crs, shape, list(options))
    kinds = {"height": ogr.OFTReal, "radius_10": ogr.OFTReal, "points": ogr.OFTInteger, "tree_id": ogr.OFTInteger64}
    kinds |= {"species": ogr.OFTString, "seen": ogr.OFTDate, ODD_NAME: ogr.OFTReal, "dead": ogr.OFTInteger}
    for field, kind in kinds.items():
        definition = ogr.FieldDefn(field, kind)
        if field == "dead":
            definition.SetSubType(ogr.OFSTBoolean)
        layer.CreateField(definition)
    layer.StartTransaction()
    for row in range(COUNT):
        tree = ogr.Feature(layer.GetLayerDefn())
        tree.SetFID(3 * row + 2)
        values = [20 + random.random(), 0.5 + 2 * (row % 2) + random.random() / 5, 50, 2**60 + row]
        for place, value in enumerate([*values, "Föhre", "2020-05-17", random.random(), row % 2]):
            if row % 11 != place:
                tree.SetField(place, value)
        if shape != ogr.wkbNone and row != 9:
            text = f"POINT Z ({row} 5 7)" if shape == ogr.wkbPoint25D else square(row)
            tree.SetGeometry(ogr.CreateGeometryFromWkt(text))
        layer.CreateFeature(tree)
    layer.CommitTransaction()
    return path


def content(path):
    layer = QgsVectorLayer(str(path))
    fields = [(field.name(), field.typeName(), field.length(), field.alias()) for field in layer.fields()]
    rows = [
        (row.id(), "" if row.geometry().isEmpty() else row.geometry().asWkt(), row.attributes())
        for row in layer.getFeatures()
    ]
    symbols = layer.renderer().legendSymbolItems() if layer.isSpatial() else []
    # An unstyled layer has one symbol, with no label and a random colour.
    legend = [(item.label(), item.symbol().color().name()) for item in symbols if item.label()]
    return fields, legend, layer.crs().toWkt(), layer.wkbType(), layer.featureCount(), rows


def check_bookkeeping(path):
    """The extent, count and spatial index are right, and the latter two follow an edit."""
    layer = QgsVectorLayer(str(path))
    count = layer.featureCount()
    assert count == len(list(layer.getFeatures()))
    with closing(sqlite3.connect(path)) as database:
        assert database.execute("PRAGMA integrity_check").fetchall() == [("ok",)]
        counts = dict(database.execute("SELECT table_name, feature_count FROM gpkg_ogr_contents"))
        assert counts[path.stem] == count
        *extent, system = database.execute("SELECT min_x, min_y, max_x, max_y, srs_id FROM gpkg_contents").fetchone()
        if not layer.isSpatial():
            return
        blobs = [blob for (blob,) in database.execute(f'SELECT geom FROM "{path.stem}" WHERE geom NOT NULL')]
        indexed = database.execute(f'SELECT count(*) FROM "rtree_{path.stem}_geom"').fetchone()[0]
    shapes = {row.id(): row.geometry() for row in layer.getFeatures() if not row.geometry().isEmpty()}
    box = QgsGeometry.collectGeometry(list(shapes.values())).boundingBox()
    assert extent == [box.xMinimum(), box.yMinimum(), box.xMaximum(), box.yMaximum()] and indexed == len(shapes)
    assert {int.from_bytes(blob[4:8], "little", signed=True) for blob in blobs} == {system}
    window = QgsRectangle(box.center().x(), box.yMinimum() - 1, box.xMaximum() + 1, box.yMaximum() + 1)
    inside = {key for key, shape in shapes.items() if shape.intersects(window)}
    assert {row.id() for row in layer.getFeatures(QgsFeatureRequest(window))} == inside != set()
    further = QgsFeature(layer.fields())
    further.setGeometry(shapes[min(inside)])
    assert layer.dataProvider().addFeatures([further])[0]
    del layer
    dataset = ogr.Open(str(path))
    table = dataset.GetLayer()
    assert table.TestCapability(ogr.OLCFastSpatialFilter) and table.GetFeatureCount() == count + 1
    table.SetSpatialFilterRect(window.xMinimum(), window.yMinimum(), window.xMaximum(), window.yMaximum())
    assert len(list(table)) == len(inside) + 1


@pytest.mark.parametrize(
    "kind",
    [
        {},
        {"shape": ogr.wkbNone},
        {"shape": ogr.wkbPoint25D, "name": ODD_NAME.replace('"', "")},
        {"options": ["FID=OBJECTID", "GEOMETRY_NAME=Shape", "SPATIAL_INDEX=NO"]},
        {"system": "+proj=tmerc +lon_0=13.1 +ellps=GRS80"},
    ],
)
def test_copied_table_equals_that_of_qgis(run, tmp_path, monkeypatch, in_bulk, kind):
    folder = tmp_path / "it's; here"
    folder.mkdir()
    source = write_trees(folder / "in.gpkg", **kind)
    before = source.read_bytes()
    run("classifyspecies", INPUT=source, OUTPUT=folder / "fast.gpkg")
    assert in_bulk == {"copy"} and source.read_bytes() == before
    through_qgis(monkeypatch)
    run("classifyspecies", INPUT=source, OUTPUT=tmp_path / "plain.gpkg")
    assert content(folder / "fast.gpkg") == content(tmp_path / "plain.gpkg")
    check_bookkeeping(folder / "fast.gpkg")


def test_stored_style_does_not_keep_a_file_from_being_read_in_blocks(run, tmp_path, in_bulk):
    run("classifyspecies", INPUT=write_trees(tmp_path / "in.gpkg"), OUTPUT=tmp_path / "styled.gpkg")
    in_bulk.clear()
    run("classifyspecies", INPUT=tmp_path / "styled.gpkg", OUTPUT=tmp_path / "again.gpkg")
    assert in_bulk == {"copy"}


def write_columns(provider, feedback, path, shape, shapes, columns, further=(), values=()):
    algorithm = provider.algorithm("mapspecies")
    with Run(algorithm, {"OUTPUT": str(path)}, QgsProcessingContext(), feedback) as running:
        rows = zip(shapes, values or [()] * len(shapes))
        crs = QgsCoordinateReferenceSystem("EPSG:32633")
        layers.write_joined(running, "OUTPUT", shape, crs, columns, further, rows)


@pytest.mark.parametrize("shape", [compat.POLYGON, QgsWkbTypes.multiType(compat.POLYGON), compat.POINT_Z])
@pytest.mark.parametrize("count", [0, 20])
def test_written_columns_equal_those_of_qgis(provider, feedback, tmp_path, monkeypatch, in_bulk, shape, count):
    texts = [f"POINT Z ({x} 5 7)" if shape == compat.POINT_Z else square(x) for x in range(count)]
    shapes = [QgsGeometry() if x == 3 else QgsGeometry.fromWkt(text) for x, text in enumerate(texts)]
    columns = {
        "tree_id": np.arange(count, dtype=np.int64) + 2**60,
        "height": np.resize([1 / 3, np.nan, np.inf, -np.inf, 2], count),
        "species": np.resize(["Föhre", "", "007"], count),
        ODD_NAME: np.resize(np.array([0.1, np.nan], np.float32), count),
        "points": np.arange(count, dtype=np.uint32),
    }
    further = [compat.new_field("note", str), compat.new_field("dbh", float)]
    values = [("a", NULL) if row % 2 else (None, 0.5) for row in range(count)]
    write_columns(provider, feedback, tmp_path / "fast.gpkg", shape, shapes, columns, further, values)
    assert in_bulk == ({"add"} if count else set())
    through_qgis(monkeypatch)
    write_columns(provider, feedback, tmp_path / "plain.gpkg", shape, shapes, columns, further, values)
    assert content(tmp_path / "fast.gpkg") == content(tmp_path / "plain.gpkg")
    if count:
        check_bookkeeping(tmp_path / "fast.gpkg")


def test_features_of_crowns_equal_those_of_qgis(run, tmp_path, monkeypatch, in_bulk):
    xyz, ground = cone_forest([(8, 8, 22), (20, 20, 12)], size=28)
    cloud = write_cloud(tmp_path / "plot.las", xyz, classification=2 * ground)
    run("segmentcrowns", INPUT=cloud, OUTPUT=tmp_path / "a.las", CROWNS=tmp_path / "crowns.gpkg")
    given = {"INPUT": tmp_path / "a.las", "CROWNS": tmp_path / "crowns.gpkg"}
    in_bulk.clear()
    run("computefeatures", OUTPUT=tmp_path / "fast.gpkg", **given)
    assert in_bulk == {"add"}
    through_qgis(monkeypatch)
    run("computefeatures", OUTPUT=tmp_path / "plain.gpkg", **given)
    assert content(tmp_path / "fast.gpkg") == content(tmp_path / "plain.gpkg")


def test_wide_table_with_odd_values_is_read_as_by_qgis(provider, feedback, tmp_path, monkeypatch):
    path, values = tmp_path / "wide.gpkg", np.random.default_rng(0).normal(size=(1997, 20))
    values[values > 1] = np.nan
    columns = {"whole": np.arange(20), **{f"f{place}": column for place, column in enumerate(values)}}
    write_columns(provider, feedback, path, compat.NO_SHAPE, [QgsGeometry()] * 20, columns)
    with closing(sqlite3.connect(path)) as database, database:
        database.execute("UPDATE wide SET f0 = 'none', f1 = 9e999, whole = 2.5 WHERE fid = 4")

    def numbers(in_blocks):
        with Run(provider.algorithm("classifyspecies"), {"INPUT": str(path)}, QgsProcessingContext(), feedback) as one:
            table = tables.open_table(one, "INPUT")
            assert bool(table.stored) == in_blocks
            return table.numbers(range(len(table.fields)))

    fast = numbers(True)
    through_qgis(monkeypatch)
    np.testing.assert_array_equal(fast, numbers(False))
    np.testing.assert_array_equal(fast[4:], values[2:])


def test_what_qgis_makes_of_a_loaded_layer_counts(run, project, tmp_path, in_bulk):
    source = write_trees(tmp_path / "in.gpkg")
    layer = project.addMapLayer(QgsVectorLayer(str(source), "my trees"))

    def classify(given, name):
        result = run("classifyspecies", INPUT=given, OUTPUT=tmp_path / f"{name}.gpkg")
        return QgsVectorLayer(result["OUTPUT"])

    layer.selectByIds([2, 5, 8])
    assert classify(QgsProcessingFeatureSourceDefinition(layer.id(), True), "selected").featureCount() == 3
    assert classify(QgsProcessingFeatureSourceDefinition(layer.id(), False, 4), "limited").featureCount() == 4
    layer.setSubsetString("fid < 15")
    assert classify(layer, "filtered").featureCount() == 5
    layer.setSubsetString("")
    layer.startEditing()
    layer.deleteFeature(2)
    for number, given in enumerate((layer, "my trees", layer.source())):
        assert classify(given, f"edited{number}").featureCount() == COUNT - 1
    layer.rollBack()
    layer.addExpressionField("7", compat.new_field("virtual", int))
    assert next(classify(layer, "virtual").getFeatures())["virtual"] == 7 and not in_bulk
    layer.removeExpressionField(layer.fields().indexOf("virtual"))
    layer.setCrs(QgsCoordinateReferenceSystem("EPSG:25833"))
    assert classify(layer, "moved").crs().authid() == "EPSG:25833" and in_bulk == {"copy"}
    check_bookkeeping(tmp_path / "moved.gpkg")


def test_one_of_several_layers_is_read_with_what_waits_in_the_write_ahead_log(run, tmp_path, in_bulk, monkeypatch):
    source = write_trees(write_trees(tmp_path / "in.gpkg"), name="second")
    holder = gdal.OpenEx(str(source), gdal.OF_VECTOR | gdal.OF_UPDATE)
    holder.ReleaseResultSet(holder.ExecuteSQL("PRAGMA journal_mode = WAL"))
    holder.GetLayerByName("second").DeleteFeature(2)
    opened, connect = [], sqlite3.connect
    monkeypatch.setattr(sqlite3, "connect", lambda path: opened.append(path.name) or connect(path))
    result = run("classifyspecies", INPUT=f"{source}|layername=second", OUTPUT=tmp_path / "out.gpkg")
    assert result["TREE_COUNT"] == COUNT - 1 and in_bulk == {"copy"} and set(opened) == {"bridge.gpkg"}
    assert (tmp_path / "in.gpkg-wal").exists() and holder.GetLayerByName("second").DeleteFeature(5) == 0


@pytest.mark.parametrize("progress", [10, 80])
def test_cancelling_leaves_no_file(run, feedback, tmp_path, monkeypatch, progress):
    source, scratch = write_trees(tmp_path / "in.gpkg"), tmp_path / "scratch"
    scratch.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    feedback.progressChanged.connect(lambda done: done > progress and feedback.cancel())
    with pytest.raises(QgsProcessingException, match=r"[Cc]ancel"):
        run("classifyspecies", INPUT=source, OUTPUT=tmp_path / "out.gpkg")
    assert feedback.progress() < progress + 10
    assert {path.name for path in tmp_path.rglob("*")} <= {"in.gpkg", "in.gpkg-wal", "in.gpkg-shm", "scratch"}


def test_full_disk_is_named_and_keeps_the_old_output(run, tmp_path, monkeypatch):
    source, output = write_trees(tmp_path / "in.gpkg"), write_trees(tmp_path / "out.gpkg")
    before, attach = output.read_bytes(), bridge.Bridge.attach_draft

    def without_room(self, path, schema):
        attach(self, path, schema)
        self.execute("PRAGMA target.max_page_count = 1")

    monkeypatch.setattr(bridge.Bridge, "attach_draft", without_room)
    with pytest.raises(QgsProcessingException, match=r"out\.gpkg could not be written \(database or disk is full\)"):
        run("classifyspecies", INPUT=source, OUTPUT=output)
    assert output.read_bytes() == before and not list(tmp_path.glob(".*"))
