"""A map keeps its stock when users export, rename, filter and reproject it, or else they are told."""

import csv

import numpy as np
import pytest
from inventories import mapped_forest
from osgeo import gdal
from qgis.core import QgsProcessingException, QgsVectorLayer

from fw_species.core.tables.headings import class_fields

NAMES = {"beech": "Fagus sylvatica", "fir": "Abies alba", "spruce": "Abies grandis"}


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    """The western part of the forest, with names that a shapefile cuts short and makes alike."""
    trees, folder = mapped_forest()[2], tmp_path_factory.mktemp("map")
    columns = {"x": trees.top[:, 0], "y": trees.top[:, 1], "height": trees.height}
    columns |= {"species": np.array([NAMES[name] for name in trees.species]), "probability": np.full(trees.count, 0.8)}
    columns |= dict(zip(class_fields("p_", list(NAMES.values())), trees.mixture.probabilities.T))
    for name, values in trees.sizes.items():
        prefix, _, species = name.rpartition("_")
        columns[f"{prefix}_{NAMES[species]}" if species in NAMES else name] = values
    with (folder / "map.csv").open("w", newline="") as file:
        rows = zip(*(values[: trees.count // 4].tolist() for values in columns.values()))
        csv.writer(file).writerows([list(columns), *rows])
    options = ["X_POSSIBLE_NAMES=x", "Y_POSSIBLE_NAMES=y", "AUTODETECT_TYPE=YES", "KEEP_GEOM_COLUMNS=NO"]
    source = gdal.OpenEx(str(folder / "map.csv"), open_options=options)
    gdal.VectorTranslate(str(folder / "map.gpkg"), source, options="-a_srs EPSG:32633 -nlt POINT -nln map")
    return folder / "map.gpkg"


@pytest.fixture
def summed(run):
    def summarize(trees, **options):
        results = run("summarizestands", INPUT=str(trees), OUTPUT="memory:", **options)
        return next(results["OUTPUT"].getFeatures()).attributeMap(), results["FINDINGS"].split()

    return summarize


def copied(stored, path, *statements, options=""):
    copy = gdal.VectorTranslate(str(path), str(stored), options=options)
    for statement in statements:
        copy.ExecuteSQL(statement)
    return path


@pytest.mark.parametrize("name", ["map.shp", "map.geojson"])
def test_an_export_keeps_the_shares_and_the_plots(summed, stored, tmp_path, name):
    (whole, _), (exported, codes) = summed(stored), summed(copied(stored, tmp_path / name))
    assert exported["g_ha_Abies alba"] == whole["g_ha_Abies alba"] and "species_shares_lost" not in codes
    assert exported["plot_count"] == whole["plot_count"] == 9


def test_a_renamed_species_keeps_its_stock_and_changed_ones_get_a_warning(summed, stored, tmp_path):
    whole = summed(stored)[0]
    renaming = "update map set species = 'Tanne' where species = 'Abies alba'"
    renamed, codes = summed(copied(stored, tmp_path / "renamed.gpkg", renaming))
    assert renamed["g_ha_Tanne"] == whole["g_ha_Abies alba"] and "species_shares_lost" not in codes

    statements = "alter table map add column checked text", "update map set checked = 'oak'"
    checked, codes = summed(copied(stored, tmp_path / "checked.gpkg", *statements), SPECIES_FIELD="checked")
    assert (
        checked["g_ha_oak"] == whole["basal_area_ha"] and "species_shares_lost" in codes and "g_lo_oak" not in checked
    )


def test_a_filter_on_a_map_without_a_cover_is_named(summed, stored, tmp_path):
    degrees = copied(stored, tmp_path / "degrees.gpkg", options="-t_srs EPSG:4326")
    assert "selection_of_trees" in summed(f"{degrees}|layername=map|subset=height < 21")[1]
    assert "selection_of_trees" not in summed(degrees)[1]


def test_an_empty_layer_of_stands_is_refused(run, stored):
    empty = QgsVectorLayer("Polygon?crs=EPSG:32633", "stands", "memory")
    with pytest.raises(QgsProcessingException, match="holds no stand"):
        run("summarizestands", INPUT=stored, STANDS=empty, OUTPUT="memory:")
