"""Outputs appear whole and together, beside what was there, or not at all."""

import gc
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest
from builders import released
from osgeo import gdal, ogr
from qgis.core import (
    QgsProcessingContext,
    QgsProcessingException,
    QgsProcessingOutputLayerDefinition,
    QgsProject,
    QgsProperty,
    QgsRemappingSinkDefinition,
    QgsVectorLayer,
)
from stored_layers import add_layer, box, files_in, rows_by_table, sql, table_in, write_crowns, write_geojson

from fw_species.algorithms import estimate_sizes
from fw_species.algorithms.support.writing import reports, shared_files
from fw_species.core.errors import CancelledError, FwSpeciesError

FORMATS = ("geojson", "geojsonl", "gml", "kml", "xlsx", "ods", "csv", "shp", "fgb", "tab", "sqlite", "gpkg")


@pytest.fixture
def crowns(tmp_path, qgis_app):
    yield write_crowns(tmp_path / "crowns.geojson")
    QgsProject.instance().clear()


@pytest.fixture
def forest(crowns, tmp_path):
    stands = write_geojson(tmp_path / "stands.geojson", [(box(0, 0, 50, 30), {"stand": "A"})])
    return add_layer(add_layer(tmp_path / "forest.gpkg", crowns, "trees"), stands, "stands")


@contextmanager
def largest_file(size):
    """As a full disk, this lets writes fail from some point on."""
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


def fail_with(error):
    def fail(*_, **__):
        raise error

    return fail


def test_the_layers_of_a_whole_chain_join_one_geopackage(run, provider, forest):
    before, written, folder = rows_by_table(forest), {}, forest.parent

    def run_into_forest(name, **given):
        sinks = [one.name() for one in provider.algorithm(name).parameterDefinitions() if one.type() == "sink"]
        results = run(name, **given, **{sink: table_in(forest, f"{name}'s {sink}") for sink in sinks})
        written.update({f"{name}'s {sink}": QgsVectorLayer(results[sink]).featureCount() for sink in sinks})
        return results

    stands = f"{forest}|layername=stands"
    truth = run_into_forest("simulateforest", SIZE=40, SPECIES=[0, 1], OUTPUT=folder / "waves.las")["TREES"]
    mapped = run_into_forest("mapspecies", INPUT=folder / "waves.las", STANDS=stands, CLOUD=folder / "a.las")["OUTPUT"]
    crowns = run_into_forest("segmentcrowns", INPUT=folder / "a.las", OUTPUT=folder / "b.las")["CROWNS"]
    run_into_forest("detectstems", INPUT=folder / "b.las")
    features = run_into_forest("computefeatures", INPUT=folder / "b.las", CROWNS=crowns)["OUTPUT"]
    labelled = run_into_forest("matchreference", INPUT=features, REFERENCE=truth)["OUTPUT"]
    quickly = {"CLASSIFIER": 4, "FEATURES": ["height", "crown_area"], "MODEL": folder / "a.fwmodel"}
    run_into_forest("trainclassifier", INPUT=labelled, SPECIES_FIELD="species", **quickly)
    run_into_forest("classifyspecies", INPUT=features)
    run_into_forest("estimatesizes", INPUT=mapped)
    run_into_forest("summarizestands", INPUT=mapped, STANDS=stands)
    after = rows_by_table(forest)
    assert {name: after.pop(name) for name in before} == before
    assert {name: len(rows) for name, rows in after.items()} == written
    assert written["estimatesizes's OUTPUT"] == written["mapspecies's OUTPUT"] > 30


@pytest.mark.parametrize("table", ["", "sized", "l'été; 2024", "stands"])
@pytest.mark.parametrize("is_loaded", [False, True])
def test_a_table_joins_the_file_that_it_reads_and_does_so_twice(run, feedback, forest, table, is_loaded):
    before, trees = rows_by_table(forest), f"{forest}|layername=trees"
    if is_loaded:
        layer = QgsProject.instance().addMapLayer(QgsVectorLayer(trees))
        colour = layer.renderer().symbol().color().name()
    for _ in range(2):
        result = run("estimatesizes", INPUT=trees, OUTPUT=table_in(forest, table) if table else forest)["OUTPUT"]
    assert result == f"{forest}|layername={table or 'forest'}"
    sized = QgsVectorLayer(result)
    assert sized.featureCount() == 60 and sized.crs().authid() == "EPSG:32633"
    assert all(tree["dbh"] > 5 for tree in sized.getFeatures())
    assert len(list(sized.getFeatures(sized.getFeature(1).geometry().boundingBox()))) == 1
    assert ("table_added_to_file" in feedback.codes) == (not table)
    if is_loaded:
        assert layer.featureCount() == 60 and layer.renderer().symbol().color().name() == colour
        del layer
        QgsProject.instance().clear()
    del sized
    after = rows_by_table(forest)
    assert after.keys() == {*before, table or "forest"} and after["trees"] == before["trees"]
    assert table == "stands" or after["stands"] == before["stands"]


def test_a_released_map_is_corrected_into_its_own_file(run, tmp_path):
    path = tmp_path / "f.gpkg"
    path.write_bytes((released("0.3.0") / "map.gpkg").read_bytes())
    add_layer(path, released("0.3.0") / "stands.geojson", "stands")
    dataset = gdal.OpenEx(str(path), gdal.OF_UPDATE)
    dataset.ExecuteSQL("UPDATE map SET corrected = 'LADE' WHERE tree_id % 20 = 0")
    del dataset
    before = rows_by_table(path)
    assert run("correctspecies", INPUT=f"{path}|layername=map", OUTPUT=path)["OUTPUT"] == f"{path}|layername=f"
    after = rows_by_table(path)
    assert len(after.pop("f")) == len(before["map"]) and after == before


def test_the_result_of_another_algorithm_is_replaced_only_if_it_is_named(run, forest, crowns):
    run("estimatesizes", INPUT=crowns, OUTPUT=forest)
    with pytest.raises(QgsProcessingException, match="its layer forest is not an earlier result"):
        run("summarizestands", INPUT=crowns, STANDS=f"{forest}|layername=stands", OUTPUT=forest)


def test_a_saved_project_and_a_layer_that_came_during_the_run_stay(run, crowns, tmp_path, monkeypatch):
    path, write = tmp_path / "sized.gpkg", estimate_sizes.write_extended
    run("estimatesizes", INPUT=crowns, OUTPUT=path)
    assert QgsProject().write(f"geopackage:{path}?projectName=plan")
    run("estimatesizes", INPUT=crowns, OUTPUT=path)
    assert sql(path, "SELECT name FROM qgis_projects") == [("plan",)]
    late = tmp_path / "late.gpkg"
    monkeypatch.setattr(estimate_sizes, "write_extended", lambda *all: (write(*all), add_layer(late, crowns, "mine")))
    run("estimatesizes", INPUT=crowns, OUTPUT=late)
    assert rows_by_table(late).keys() == {"mine", "late"}


@pytest.mark.parametrize("output", ["ogr:dbname='{}' table=\"A-1\"", "spatialite:dbname='{}' table=\"A-1\" (g)"])
def test_a_table_joins_an_sqlite_file(run, forest, crowns, tmp_path, output):
    path = tmp_path / "forest.sqlite"
    gdal.VectorTranslate(str(path), str(forest), datasetCreationOptions=["SPATIALITE=YES"])
    for _ in range(2):
        result = run("estimatesizes", INPUT=crowns, OUTPUT=output.format(path))["OUTPUT"]
    assert QgsVectorLayer(result).featureCount() == 60
    assert {layer.GetName(): len(layer) for layer in ogr.Open(str(path))} == {"trees": 60, "stands": 1, "A-1": 60}


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_full_disk_is_never_a_success_and_keeps_the_earlier_file(run, tmp_path, suffix):
    crowns, path = write_crowns(tmp_path / "crowns.geojson", 600), tmp_path / "out" / f"sized.{suffix}"
    for _ in range(2):
        assert run("estimatesizes", INPUT=crowns, OUTPUT=path)["OUTPUT"].startswith(str(path))
    before = files_in(path.parent)
    size = max(map(len, before.values()))
    # The second limit takes no more than the end of the last row.
    for limit in (size // 2, size - 5):
        with largest_file(limit), pytest.raises(QgsProcessingException, match="could not be written") as error:
            run("estimatesizes", INPUT=crowns, OUTPUT=path)
        assert "partial" not in str(error.value) and files_in(path.parent) == before


def test_a_geopackage_that_cannot_grow_stays_as_it_was(run, forest, tmp_path):
    add_layer(forest, write_crowns(tmp_path / "many.geojson", 4000), "many")
    before = rows_by_table(forest)
    with largest_file(forest.stat().st_size), pytest.raises(QgsProcessingException, match=r"forest\.gpkg could not be"):
        run("estimatesizes", INPUT=tmp_path / "crowns.geojson", OUTPUT=table_in(forest, "stands"))
    assert not list(tmp_path.glob("*-journal")) and rows_by_table(forest) == before
    assert QgsVectorLayer(str(tmp_path / "forest_stands.gpkg")).featureCount() == 60


def test_a_cancel_while_tables_are_swapped_leaves_all_as_it_was(run, forest, crowns, tmp_path, monkeypatch):
    given = {"INPUT": crowns, "OUTPUT": table_in(forest, "stands"), "REPORT": tmp_path / "report.html"}
    given["REPORT"].write_text("earlier")
    before, replace_table = files_in(tmp_path), shared_files._Transaction.replace_table

    def replace_and_cancel(*arguments):
        replace_table(*arguments)
        raise CancelledError

    monkeypatch.setattr(shared_files._Transaction, "replace_table", replace_and_cancel)
    with pytest.raises(QgsProcessingException, match="Cancelled"):
        run("estimatesizes", **given)
    assert files_in(tmp_path) == before


def test_a_locked_geopackage_is_refused_before_the_work(run, forest, crowns, monkeypatch):
    monkeypatch.setattr(estimate_sizes.EstimateSizes, "execute", fail_with(AssertionError("The work has started.")))
    script = "import sqlite3, sys; a = sqlite3.connect(sys.argv[1]); a.execute('BEGIN IMMEDIATE'); print(); input()"
    with subprocess.Popen(
        [sys.executable, "-uc", script, forest], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(QgsProcessingException, match=r"database is locked.*close it in other programs"):
            run("estimatesizes", INPUT=crowns, OUTPUT=table_in(forest, "sized"))
        other.communicate(b"\n")


def test_another_programs_write_is_waited_for_and_kept(run, forest, crowns, monkeypatch):
    monkeypatch.setattr(shared_files, "_PATIENCE_AT_START", 60)
    script = """
import sqlite3, sys, time
file = sqlite3.connect(sys.argv[1], timeout=60)
file.executescript("BEGIN IMMEDIATE; CREATE TABLE notes (text); INSERT INTO notes VALUES ('felled')")
print()
time.sleep(1)
file.commit()
"""
    with subprocess.Popen([sys.executable, "-uc", script, forest], stdout=subprocess.PIPE) as other:
        other.stdout.readline()
        run("estimatesizes", INPUT=crowns, OUTPUT=table_in(forest, "sized"))
    assert other.returncode == 0
    assert sql(forest, "SELECT text FROM notes") == [("felled",)]
    assert sql(forest, "SELECT count(*) FROM sized") == [(60,)]


def test_what_is_finished_is_kept_and_what_was_there_too(run, feedback, crowns, tmp_path, monkeypatch):
    monkeypatch.setattr(reports, "write_page", fail_with(FwSpeciesError("No report.")))
    path = tmp_path / "sized.shp"
    for kept in ("sized.shp", "sized_new1.shp"):
        before = files_in(tmp_path)
        with pytest.raises(QgsProcessingException, match="No report"):
            run("estimatesizes", INPUT=crowns, OUTPUT=path, REPORT=tmp_path / "report.html")
        assert f"OUTPUT was finished, and is kept as {tmp_path / kept}" in feedback.log
        assert QgsVectorLayer(str(tmp_path / kept)).featureCount() == 60
        assert before.items() <= files_in(tmp_path).items() and not list(tmp_path.glob(".*"))


def test_a_table_is_loaded_under_its_own_source(provider, feedback, forest, crowns):
    context = QgsProcessingContext()
    output = QgsProcessingOutputLayerDefinition(table_in(forest, "sized"), QgsProject.instance())
    provider.algorithm("estimatesizes").create().run({"INPUT": str(crowns), "OUTPUT": output}, context, feedback)
    assert list(context.layersToLoadOnCompletion()) == [f"{forest}|layername=sized"]


@pytest.mark.parametrize("target", ["forest.gpkg|layername=trees", "trees.shp"])
def test_appended_features_come_all_or_not_at_all(run, forest, crowns, tmp_path, monkeypatch, target):
    add_layer(tmp_path / "trees.shp", crowns, "trees")
    source = f"{tmp_path}/{target}"
    mapping = QgsRemappingSinkDefinition()
    mapping.addMappedField("height", QgsProperty.fromExpression("dbh + 1000"))
    output = QgsProcessingOutputLayerDefinition(f"ogr://{source}")
    output.setRemappingDefinition(mapping)

    def heights():
        return [tree["height"] for tree in QgsVectorLayer(source).getFeatures()]

    before = heights()
    with monkeypatch.context() as patch, pytest.raises(QgsProcessingException, match="Cancelled"):
        patch.setattr(reports, "write_page", fail_with(CancelledError))
        run("estimatesizes", INPUT=crowns, OUTPUT=output, REPORT=tmp_path / "report.html")
    with pytest.raises(QgsProcessingException, match="is an input as well"):
        run("estimatesizes", INPUT=source, OUTPUT=output)
    assert heights() == before
    gc.collect()
    run("estimatesizes", INPUT=crowns, OUTPUT=output)
    assert heights()[:60] == before and len(heights()) == 120 and min(heights()[60:]) > 1005
