"""No output may take the place of an input, of another output, or of a file's other layers."""

import gc
import shutil
from itertools import combinations, product
from pathlib import Path

import pytest
from builders import cone_forest, write_cloud
from osgeo import gdal, ogr
from qgis.core import QgsProcessingException, QgsProject, QgsVectorLayer, QgsVectorLayerJoinInfo
from stored_layers import add_layer, box, files_in, rows_by_table, table_in, write_crowns, write_geojson

from fw_species.algorithms.support.algorithm import Algorithm
from fw_species.core.formats.sources import stated_crs
from fw_species.core.formats.virtual_cloud import virtual_cloud

INPUT_KINDS = ("file", "source", "vector", "raster")
IS_INPUT, IS_TWICE = "is an input as well as an output", "is given for two outputs"


@pytest.fixture(scope="module")
def originals(tmp_path_factory, qgis_app):
    folder = tmp_path_factory.mktemp("originals")
    crowns = write_crowns(folder / "crowns.geojson")
    stands = write_geojson(folder / "stands.geojson", [(box(0, 0, 50, 30), {"stand": "A"})])
    add_layer(add_layer(folder / "forest.gpkg", crowns, "trees"), stands, "stands")
    for name in ("other.gpkg", "crowns.shp", "crowns.csv", "crowns.xlsx"):
        add_layer(folder / name, crowns, "crowns")
    terrain = gdal.GetDriverByName("GTiff").Create(str(folder / "terrain.tif"), 2, 2)
    terrain.SetGeoTransform((0, 1, 0, 2, 0, -1))
    del terrain
    write_cloud(folder / "cloud.las", cone_forest([(5, 5, 12)], size=10)[0])
    return folder


@pytest.fixture
def folder(originals, tmp_path, monkeypatch):
    shutil.copytree(originals, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    QgsProject.instance().clear()
    gc.collect()


@pytest.fixture
def refused(run, provider, folder, monkeypatch):
    """Runs an algorithm, with harmless values for what else it needs, and expects that it does not start."""

    def must_not_start(*_):
        raise AssertionError("The work has started.")

    for algorithm in Algorithm.__subclasses__():
        monkeypatch.setattr(algorithm, "execute", must_not_start)
    harmless = {"file": "unused.las", "source": "other.gpkg", "vector": "other.gpkg", "point": "0,0", "field": "height"}

    def run_in_vain(name, cause, **given):
        for parameter in provider.algorithm(name).parameterDefinitions():
            if not parameter.flags() & parameter.FlagOptional and parameter.defaultValue() is None:
                value = "TEMPORARY_OUTPUT" if parameter.isDestination() else harmless[parameter.type()]
                given.setdefault(parameter.name(), value)
        with pytest.raises(QgsProcessingException, match=cause):
            run(name, **given)

    return run_in_vain


def outputs_of(algorithm):
    return [parameter for parameter in algorithm.parameterDefinitions() if parameter.isDestination()]


def inputs_of(algorithm):
    parameters = algorithm.parameterDefinitions()
    return [one for one in parameters if one.type() in INPUT_KINDS and one.name() != "WORK_FOLDER"]


def test_no_output_of_any_algorithm_takes_the_place_of_any_input(provider, refused, folder):
    before, pairs = files_in(folder), 0
    for algorithm in provider.algorithms():
        for output, source in product(outputs_of(algorithm), inputs_of(algorithm)):
            # Each file has a format that a layer can be written in.
            file = "terrain.tif" if source.type() == "raster" else "crowns.geojson"
            if source.type() == "raster" and output.type() == "sink":
                continue
            given = {source.name(): folder / file, output.name(): f"../{folder.name}/{file}"}
            refused(algorithm.name(), IS_INPUT, **given)
            pairs += 1
            if source.type() in ("source", "vector"):
                place = table_in("forest.gpkg", "STANDS") if output.type() == "sink" else "forest.gpkg"
                given = {source.name(): f"{folder / 'forest.gpkg'}|layername=stands", output.name(): place}
                refused(algorithm.name(), IS_INPUT, **given)
    assert pairs > 180
    gc.collect()
    assert rows_by_table(folder / "forest.gpkg").keys() == {"trees", "stands"}
    assert files_in(folder).keys() == before.keys()


def test_no_two_outputs_of_any_algorithm_share_a_place(provider, refused, folder):
    before, pairs = files_in(folder), 0
    for algorithm in provider.algorithms():
        for first, second in combinations(outputs_of(algorithm), 2):
            places = [("new.gpkg", folder / "new.gpkg"), ("new.csv", "sub/../new.csv")]
            if first.type() == second.type() == "sink":
                places += [(table_in("forest.gpkg", "a"), "forest.gpkg|layername=A"), ("a", table_in("a.gpkg", "a"))]
            if first.type() == "sink" != second.type():
                places += [(table_in("new.gpkg", "trees"), "new.gpkg"), ("new.shp", "new.dbf")]
            for one, other in places:
                refused(algorithm.name(), IS_TWICE, **{first.name(): one, second.name(): other})
            pairs += 1
    assert pairs > 50 and files_in(folder).keys() == before.keys()


def test_no_report_model_or_raster_of_any_algorithm_replaces_a_geopackage(provider, refused, folder):
    before = (folder / "forest.gpkg").read_bytes()
    for algorithm in provider.algorithms():
        for output in outputs_of(algorithm):
            if output.type() != "sink":
                refused(algorithm.name(), r"holds other data \(trees.*stands\)", **{output.name(): "forest.gpkg"})
    assert (folder / "forest.gpkg").read_bytes() == before


SPELLINGS_OF_INPUT = (
    "forest.gpkg",
    "forest.gpkg|layername=trees",
    "forest.gpkg|layerid=0",
    "forest.gpkg|layername=trees|subset=height > 17",
    "forest.gpkg|subset=SELECT * FROM trees",
    "ogr://forest.gpkg|layername=trees",
    "link.gpkg|layername=trees",
    "forest.vrt",
)
SPELLINGS_OF_OUTPUT = (
    table_in("forest.gpkg", "trees"),
    table_in("./link.gpkg", "Trees"),
    'ogr:dbname=forest.gpkg table="trees"',
    "forest.gpkg|layername=trees",
    "ogr://forest.gpkg|layername=trees",
)


def test_a_table_is_known_however_it_is_spelled(refused, folder):
    (folder / "link.gpkg").symlink_to("forest.gpkg")
    source = '<SrcDataSource relativeToVRT="1">forest.gpkg</SrcDataSource><SrcLayer>trees</SrcLayer>'
    (folder / "forest.vrt").write_text(
        f'<OGRVRTDataSource><OGRVRTLayer name="a">{source}</OGRVRTLayer></OGRVRTDataSource>'
    )
    for given, output in product(SPELLINGS_OF_INPUT, SPELLINGS_OF_OUTPUT):
        refused("estimatesizes", IS_INPUT, INPUT=given, OUTPUT=output)


def test_what_a_loaded_layer_reads_is_an_input(refused, folder):
    project = QgsProject.instance()
    trees = project.addMapLayer(QgsVectorLayer(f"{folder / 'forest.gpkg'}|layername=trees", "my trees"))
    for given in (trees, trees.id(), "my trees"):
        refused("estimatesizes", IS_INPUT, INPUT=given, OUTPUT=table_in("forest.gpkg", "trees"))
        refused("correctspecies", IS_INPUT, INPUT=given, OUTPUT=table_in("forest.gpkg", "trees"))
    virtual = QgsVectorLayer('?query=SELECT * FROM "my trees"', "virtual", "virtual")
    refused("estimatesizes", IS_INPUT, INPUT=virtual, OUTPUT=table_in("forest.gpkg", "trees"))
    text = QgsVectorLayer(f"{(folder / 'crowns.csv').as_uri()}?type=csv&geomType=none", "text", "delimitedtext")
    refused("estimatesizes", IS_INPUT, INPUT=project.addMapLayer(text), OUTPUT="crowns.csv")
    join = QgsVectorLayerJoinInfo()
    join.setJoinLayer(text)
    join.setJoinFieldName("tree_id")
    join.setTargetFieldName("tree_id")
    assert trees.addJoin(join)
    refused("estimatesizes", IS_INPUT, INPUT=trees, OUTPUT="crowns.csv")


def test_the_files_that_an_input_stands_for_are_inputs(refused, folder):
    (folder / "cloud.wdp").write_bytes(b"samples")
    (folder / "camera.txt").write_text("x=1")
    (folder / "all.vpc").write_text(
        virtual_cloud({"./cloud.las": folder / "cloud.las"}, stated_crs(folder / "cloud.las"), None)
    )
    gdal.BuildVRT(str(Path.cwd() / "terrain.vrt"), [str(Path.cwd() / "terrain.tif")]).FlushCache()
    shutil.make_archive("zipped", "zip", ".", "crowns.geojson")
    for name, given in (
        ("estimatesizes", {"INPUT": "crowns.shp", "REPORT": "crowns.dbf"}),
        ("estimatesizes", {"INPUT": "crowns.dbf", "OUTPUT": "crowns.SHP"}),
        ("estimatesizes", {"INPUT": QgsVectorLayer("/vsizip/zipped.zip/crowns.geojson"), "REPORT": "zipped.zip"}),
        ("mapspecies", {"INPUT": "cloud.las", "REPORT": "cloud.wdp"}),
        ("mapspecies", {"INPUT": "all.vpc", "REPORT": "cloud.las"}),
        ("mapspecies", {"INPUT_2": ".", "CLOUD": "cloud.las"}),
        ("mapspecies", {"DTM": folder / "terrain.vrt", "CHM": "terrain.tif"}),
        ("mapspecies", {"IMAGES": ".", "CHM": "terrain.tif"}),
        ("projectontophoto", {"CAMERA": "camera.txt", "REPORT": "camera.txt"}),
    ):
        refused(name, IS_INPUT, **given)


@pytest.mark.parametrize("name", ["book.xlsx", "book.ods", "book.sqlite", "book.gml", "book.kml"])
def test_other_formats_with_several_layers_are_refused(refused, folder, name):
    # GDAL 3.13 fails to translate two layers into GML, but copies them.
    if name.endswith(".gml"):
        ogr.GetDriverByName("GML").CopyDataSource(ogr.Open("forest.gpkg"), name)
    else:
        gdal.VectorTranslate(name, "forest.gpkg", dstSRS="EPSG:4326")
    before = files_in(folder)
    refused("estimatesizes", r"holds other data \(trees.*stands\)", INPUT="crowns.geojson", OUTPUT=name)
    assert files_in(folder) == before


def test_a_users_own_layer_is_replaced_only_if_it_is_named(refused, folder):
    add_layer(folder / "forest.gpkg", "stands.geojson", "forest")
    refused("estimatesizes", r'not an earlier result.*OUTPUT="forest.gpkg\|layername=', OUTPUT="forest.gpkg")


def test_a_raster_of_a_geopackage_is_never_replaced(refused, folder):
    gdal.Translate("forest.gpkg", "terrain.tif", creationOptions=["APPEND_SUBDATASET=YES", "RASTER_TABLE=terrain"])
    refused("estimatesizes", "has a raster, a view or a project", OUTPUT=table_in("forest.gpkg", "terrain"))


@pytest.mark.parametrize(("output", "cause"), [("a.dxf", "cannot hold a table"), ("cloud.las/a.gpkg", "be written in")])
def test_an_output_that_cannot_be_written_is_refused_before_the_work(refused, output, cause):
    refused("mapspecies", cause, STAND_SUMMARY=output)
