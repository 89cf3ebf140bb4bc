"""However Chablais 3 is delivered, Map species finds the trees of the clean file.

A corner of it keeps the tests quick; set FW_SPECIES_WHOLE=1 for all of it.
"""

import os
import struct
from pathlib import Path

import laspy
import numpy as np
import pytest
from builders import CHABLAIS, real
from damage import overwritten
from osgeo import gdal, osr
from packed_files import write_copc
from qgis.core import QgsProcessingException, QgsVectorLayer

from fw_species.core.formats.las_layout import read_las_layout
from fw_species.core.survey.segment import segment_crowns

SIDE = 100 if os.environ.get("FW_SPECIES_WHOLE") else 40
FOOT = 1200 / 3937
LAMBERT, IN_FEET = 2154, 2927
HEIGHTS, HEIGHTS_IN_FEET = 5703, 6360


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    las, path = laspy.read(real(CHABLAIS)), tmp_path_factory.mktemp("chablais") / "clean.las"
    las.points = las.points[(las.xyz - las.header.mins)[:, :2].max(axis=1) < SIDE]
    las.write(path)
    return path


@pytest.fixture(scope="module")
def clean_trees(clean):
    return segment_crowns(clean, clean.with_name("segmented.las")).trees


@pytest.fixture
def las(clean):
    return laspy.read(clean)


@pytest.fixture
def check(run, clean_trees, tmp_path):
    """Maps a cloud, compares its trees with the clean file's, and gives their layer."""

    def map_and_compare(source, unit=1.0, **parameters):
        if isinstance(source, laspy.LasData):
            source.write(tmp_path / "variant.las")
            source = tmp_path / "variant.las"
        layer = run("mapspecies", **{"INPUT": source, "OUTPUT": "memory:"} | parameters)["OUTPUT"]
        layer = QgsVectorLayer(layer) if isinstance(layer, str) else layer
        trees = list(layer.getFeatures())
        tallest = max(trees, key=lambda tree: tree["height"])
        assert len(trees) == pytest.approx(len(clean_trees.height), rel=0.1)
        assert tallest["height"] == pytest.approx(clean_trees.height.max(), abs=2)
        centre = tallest.geometry().centroid().asPoint()
        assert np.hypot(*(clean_trees.top[:, :2] - [centre.x() * unit, centre.y() * unit]).T).min() < 3
        assert {tree["species"] for tree in trees} == {"conifer", "broadleaf"}
        return layer

    return map_and_compare


def wkt_record(code, form):
    reference = osr.SpatialReference()
    reference.SetFromUserInput(f"EPSG:{code}")
    return laspy.VLR("LASF_Projection", 2112, "", reference.ExportToWkt([f"FORMAT={form}"]).encode() + b"\0")


def keys_record(keys):
    entries = [1, 1, 0, len(keys), *(value for key, code in keys.items() for value in (key, 0, 1, code))]
    return laspy.VLR("LASF_Projection", 34735, "", struct.pack(f"<{len(entries)}H", *entries))


def in_units(las, across, up, records):
    """The same points with other numbers. What place the new CRS makes of them does not matter."""
    if any(record.record_id == 2112 for record in records):
        las = laspy.convert(las, point_format_id=6, file_version="1.4")
        las.header.global_encoding.wkt = True
    las.header.vlrs = records
    las.header.scales, las.header.offsets = (
        values / [across, across, up] for values in (las.header.scales, las.header.offsets)
    )
    las.points.scales, las.points.offsets = las.header.scales, las.header.offsets
    return las


@pytest.mark.parametrize(
    ("horizontal", "vertical", "form"),
    [
        (IN_FEET, HEIGHTS_IN_FEET, "WKT1"),
        (IN_FEET, HEIGHTS, "WKT1"),
        (LAMBERT, HEIGHTS_IN_FEET, "WKT1"),
        (IN_FEET, HEIGHTS, "WKT2"),
        (LAMBERT, HEIGHTS_IN_FEET, "WKT1_ESRI"),
        (IN_FEET, HEIGHTS, "keys"),
        (LAMBERT, HEIGHTS_IN_FEET, "keys"),
        (IN_FEET, HEIGHTS, "parameter"),
    ],
)
def test_feet_in_a_compound_crs(check, las, tmp_path, horizontal, vertical, form):
    across, up = FOOT if horizontal == IN_FEET else 1, FOOT if vertical == HEIGHTS_IN_FEET else 1
    code, records, given = f"{horizontal}+{vertical}", [], {}
    if form == "parameter":
        given = {"CRS": f"EPSG:{code}"}
    else:
        records = [
            keys_record({1024: 1, 3072: horizontal, 4096: vertical}) if form == "keys" else wkt_record(code, form)
        ]
    trees = check(in_units(las, across, up, records), across, CLOUD=tmp_path / "out.las", **given)
    assert trees.crs().authid() == f"EPSG:{horizontal}"
    if form != "keys":
        assert read_las_layout(tmp_path / "out.las").crs.to_metres == pytest.approx([across, across, up])


@pytest.mark.parametrize("form", ["keys", "WKT1"])
def test_crs_as_keys_or_wkt(check, las, feedback, form):
    record = keys_record({1024: 1, 3072: LAMBERT}) if form == "keys" else wkt_record(LAMBERT, form)
    assert check(in_units(las, 1, 1, [record])).crs().authid() == "EPSG:2154"
    assert "no_crs" not in feedback.codes


def test_no_crs_goes_on_in_metres_with_a_warning(check, las, feedback):
    assert not check(in_units(las, 1, 1, [])).crs().isValid()
    assert "no_crs" in feedback.codes


def test_trees_without_a_crs_are_not_taken_for_degrees_by_later_steps(check, run, las, tmp_path):
    trees = check(in_units(las, 1, 1, []), OUTPUT=tmp_path / "trees.gpkg", CLOUD=tmp_path / "out.las")
    assert not trees.crs().isGeographic()
    given = {"INPUT": tmp_path / "trees.gpkg", "OUTPUT": "memory:"}
    stems = real("forest/chablais3/tree_inventory_chablais3.csv")
    assert run("matchreference", REFERENCE=stems, **given)["MATCHED_COUNT"] > 10
    assert run("summarizestands", STANDS=tmp_path / "trees.gpkg", **given)["TREE_COUNT"] == trees.featureCount()
    cloud = {"INPUT": tmp_path / "out.las", "CROWNS": tmp_path / "trees.gpkg", "CRS": "EPSG:2154"}
    assert run("computefeatures", **given | cloud)["OUTPUT"].featureCount() == trees.featureCount()


def test_all_return_numbers_0(check, las):
    las.return_number[:] = las.number_of_returns[:] = 0
    check(las)


@pytest.mark.parametrize(("spread", "classified"), [(SIDE, True), (SIDE, False), (1, False)])
def test_unclassified_points_far_above_and_below(check, las, spread, classified):
    rng, count = np.random.default_rng(0), len(las)
    near = np.flatnonzero(np.abs(las.xyz - las.xyz.mean(axis=0))[:, :2].max(axis=1) < spread)
    las.points = las.points[np.r_[np.arange(count), rng.choice(near, 12)]]
    las.Z[count:] += np.rint(np.tile([140, -70], 6) / las.header.scales[2]).astype(np.int32)
    las.classification[count if classified else 0 :] = 1
    check(las)


def test_every_point_twice(check, clean_trees, las, tmp_path):
    las.points = las.points[np.repeat(np.arange(len(las)), 2)]
    assert check(las, CLOUD=tmp_path / "out.las").featureCount() == pytest.approx(len(clean_trees.height), abs=1)
    tree = laspy.read(tmp_path / "out.las").tree_id
    assert np.array_equal(tree[::2], tree[1::2])


def test_no_classes(check, las):
    las.classification[:] = 0
    check(las)


def test_points_in_random_order(check, las):
    las.points = las.points[np.random.default_rng(0).permutation(len(las))]
    check(las)


@pytest.mark.parametrize("bounds", [[0.0] * 6, [np.nan] * 6, [1e12, -1e12] * 3], ids=["0", "NaN", "vast"])
def test_wrong_header_bounds(check, clean, las, tmp_path, bounds):
    (tmp_path / "a.las").write_bytes(overwritten(clean.read_bytes(), 179, struct.pack("<6d", *bounds)))
    check(tmp_path / "a.las", CLOUD=tmp_path / "out.las")
    assert laspy.read(tmp_path / "out.las").header.maxs == pytest.approx(las.xyz.max(axis=0), abs=0.01)


def test_copc(check, clean, las, tmp_path):
    in_units(las, 1, 1, [wkt_record(LAMBERT, "WKT1")]).write(tmp_path / "a.las")
    trees = check(write_copc(tmp_path / "a.copc.laz", tmp_path / "a.las"), CLOUD=tmp_path / "out.laz")
    copy = read_las_layout(tmp_path / "out.laz")
    assert trees.crs().authid() == "EPSG:2154" and "2154" in copy.crs.wkt and copy.point_count == len(las)
    assert "copc" not in {record.user for record in copy.records + copy.extended_records}


def test_upper_case_extensions_and_spaces_and_accents_in_paths(check, las, tmp_path):
    (folder := tmp_path / "Forêt d'été, Süd 森").mkdir()
    las.write(folder / "PLACETTE N°3.LAZ")
    names = {"OUTPUT": "É É.GPKG", "CLOUD": "É É.LAZ", "CHM": "É É.TIF", "REPORT": "É É.HTML"}
    check(folder / "PLACETTE N°3.LAZ", **{name: folder / file for name, file in names.items()})
    assert {path.name for path in folder.iterdir()} >= set(names.values())
    assert read_las_layout(folder / "É É.LAZ").compressed and gdal.Open(str(folder / "É É.TIF")).RasterCount == 1
    assert "PLACETTE N°3.LAZ" in (folder / "É É.HTML").read_text("utf-8")


def test_an_input_that_already_has_our_attributes(check, las, tmp_path):
    kinds = {"tree_id": "f8", "HeightAboveGround": "f8", "cal_intensity": "u2", "cal_flags": "i4"}
    las.add_extra_dims([laspy.ExtraBytesParams(name, kind) for name, kind in kinds.items()])
    for name in kinds:
        las[name][:] = 7
    trees = check(las, CLOUD=tmp_path / "once.las")
    check(tmp_path / "once.las", CLOUD=tmp_path / "twice.las")
    once, twice = laspy.read(tmp_path / "once.las"), laspy.read(tmp_path / "twice.las")
    assert once.tree_id.dtype == np.uint32 and once.tree_id.max() == trees.featureCount()
    assert sorted(once.point_format.dimension_names) == sorted(twice.point_format.dimension_names)
    assert twice.cal_intensity == pytest.approx(once.cal_intensity, rel=1e-3)


@pytest.fixture
def open_terrain(run, clean, tmp_path):
    """A function, since a dataset that a fixture holds would outlive GDAL."""
    made = run("normalizeheights", INPUT=clean, OUTPUT=tmp_path / "heights.las", OUTPUT_DTM=tmp_path / "whole.tif")
    return lambda: gdal.Translate("", made["OUTPUT_DTM"], format="MEM")


@pytest.fixture
def check_with(check, tmp_path, feedback):
    def check_with_terrain(source, model):
        gdal.Translate(str(tmp_path / "modèle de terrain.TIF"), model, format="GTiff")
        check(source, DTM=tmp_path / "modèle de terrain.TIF")
        assert "from the terrain model" in feedback.log and "from the ground in the cloud" not in feedback.log

    return check_with_terrain


@pytest.mark.parametrize(
    ("horizontal", "vertical", "unit"),
    [
        ("EPSG:4326", None, 1),
        ("+proj=utm +zone=32 +datum=WGS84 +units=us-ft", None, FOOT),
        ("EPSG:32632", HEIGHTS_IN_FEET, FOOT),
        ("EPSG:2154", HEIGHTS_IN_FEET, FOOT),
    ],
)
def test_a_terrain_model_in_another_crs(check_with, clean, open_terrain, horizontal, vertical, unit):
    terrain = open_terrain()
    terrain.GetRasterBand(1).WriteArray(terrain.ReadAsArray() / unit)
    warped = gdal.Warp("", terrain, format="MEM", dstSRS=horizontal, resampleAlg="bilinear")
    check_with(clean, gdal.Translate("", warped, format="MEM", outputSRS=vertical and f"{horizontal}+{vertical}"))


def test_a_terrain_model_that_states_metres_under_a_cloud_in_feet(check_with, las, open_terrain):
    terrain = open_terrain()
    terrain.GetRasterBand(1).SetUnitType("m")
    check_with(in_units(las, 1, FOOT, [wkt_record(f"{LAMBERT}+{HEIGHTS_IN_FEET}", "WKT1")]), terrain)


@pytest.mark.parametrize(("blank", "declared"), [(-9999, -9999), (-9999, None), (0, None)])
def test_a_terrain_model_with_holes(check_with, clean, open_terrain, feedback, blank, declared):
    # Its cells are not the cloud's, so the blanks are mixed into their neighbours.
    coarse = gdal.Warp("", open_terrain(), format="MEM", xRes=1.7, yRes=1.7, resampleAlg="bilinear")
    values = coarse.ReadAsArray()
    values[3:12, 5:18] = values[::7, ::5] = blank
    coarse.GetRasterBand(1).WriteArray(values)
    check_with(clean, gdal.Translate("", coarse, format="MEM", noData=declared or "none"))
    assert "terrain_model_gaps" in feedback.codes


def test_a_terrain_model_that_is_too_small(check_with, clean, open_terrain, feedback):
    check_with(clean, gdal.Translate("", open_terrain(), format="MEM", srcWin=[5, 5, 20, 20]))
    assert "terrain_model_gaps" in feedback.codes


@pytest.mark.parametrize(
    ("algorithm", "output"),
    [
        ("mapspecies", "CLOUD"),
        ("calibrateintensity", "OUTPUT"),
        ("normalizeheights", "OUTPUT"),
        ("segmentcrowns", "OUTPUT"),
    ],
)
def test_an_output_path_equal_to_the_input(run, clean, tmp_path, monkeypatch, algorithm, output):
    before = clean.read_bytes()
    monkeypatch.chdir(clean.parent)
    (tmp_path / "link.las").symlink_to(clean)
    for path in (clean, Path(clean.name), tmp_path / "link.las"):
        with pytest.raises(QgsProcessingException, match="is an input as well as an output"):
            run(algorithm, **{"INPUT": clean, "OUTPUT": "memory:"} | {output: path})
    assert clean.read_bytes() == before
