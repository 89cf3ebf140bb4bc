"""Stands and volume functions as users draw and type them."""

import json

import pytest
from osgeo import ogr
from qgis.core import QgsProcessingException


def box(west, south, east, north):
    return [[[west, south], [east, south], [east, north], [west, north], [west, south]]]


def save(path, features, code):
    rows = [{"type": "Feature", "geometry": shape, "properties": values} for shape, values in features]
    crs = {"type": "name", "properties": {"name": f"EPSG:{code}"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": rows}))
    return path


def trees(folder, code=32633, east=500_000, north=0, **values):
    values = {"height": 20.0, "crown_area": 20.0, "species": "fir & co"} | values
    places = [[east + 2.5 + x, north + 2.5 + y] for x in range(0, 150, 5) for y in range(0, 100, 5)]
    return save(folder / "trees.geojson", [({"type": "Point", "coordinates": xy}, values) for xy in places], code)


def summary(run, folder, layer, shape, code=32633):
    stands = save(folder / "stands.geojson", [(shape, {"stand": "a"})], code)
    run("summarizestands", INPUT=layer, STANDS=stands, OUTPUT=folder / "out.gpkg")
    source = ogr.Open(str(folder / "out.gpkg"))
    return next(iter(source[0])).items()


def test_parts_that_overlap_count_once_and_a_line_beside_a_polygon_is_passed_over(run, tmp_path):
    first, second = box(500_000, 0, 500_100, 100), box(500_050, 10, 500_150, 90)
    found = summary(run, tmp_path, trees(tmp_path), {"type": "MultiPolygon", "coordinates": [first, second]})
    assert (found["area_ha"], found["stem_count"]) == (1.4, 560)
    parts = [{"type": "Polygon", "coordinates": first}, {"type": "LineString", "coordinates": second[0][:2]}]
    found = summary(run, tmp_path, trees(tmp_path), {"type": "GeometryCollection", "geometries": parts})
    assert (found["area_ha"], found["stem_count"]) == (1.0, 400)


def test_web_mercator_near_the_equator_gives_true_hectares(run, tmp_path):
    north = 1_028_570
    shape = {"type": "Polygon", "coordinates": box(500_000, north, 500_150, north + 100)}
    found = summary(run, tmp_path, trees(tmp_path, 3857, north=north), shape, 3857)
    assert found["area_ha"] == pytest.approx(1.452, abs=0.004)


def test_a_function_may_use_variables_and_is_told_of_a_species_that_no_tree_has(run, feedback, tmp_path):
    expression = "with_variable('d', dbh / 100, if(species = 'FASY', 0.3, 0.4) * @d^2 * height)"
    run("estimatesizes", INPUT=trees(tmp_path), VOLUME_EXPRESSION=expression, OUTPUT=tmp_path / "sized.gpkg")
    source = ogr.Open(str(tmp_path / "sized.gpkg"))
    tree = next(iter(source[0])).items()
    assert tree["volume"] == pytest.approx(0.4 * (tree["dbh"] / 100) ** 2 * 20, rel=0.01)
    assert "species_not_in_map" in feedback.codes


def test_empty_heights_are_called_empty(run, tmp_path):
    with pytest.raises(QgsProcessingException, match="has only empty values in height"):
        run("estimatesizes", INPUT=trees(tmp_path, height=None), OUTPUT=tmp_path / "sized.gpkg")
