"""GeoPackages as foresters keep them, and what a folder or a file holds."""

import json
import sqlite3
from contextlib import closing

from builders import EAST, NORTH
from osgeo import gdal


def box(west, south, east, north):
    corners = [(west, south), (east, south), (east, north), (west, north), (west, south)]
    return [[[EAST + x, NORTH + y] for x, y in corners]]


def write_geojson(path, rows):
    """From pairs of a polygon's rings, or a list of those, and the row's fields."""
    features = []
    for rings, fields in rows:
        kind = "MultiPolygon" if isinstance(rings[0][0][0], list) else "Polygon"
        features.append({"type": "Feature", "geometry": {"type": kind, "coordinates": rings}, "properties": fields})
    crs = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32633"}}
    path.write_text(json.dumps({"type": "FeatureCollection", "crs": crs, "features": features}))
    return path


def write_crowns(path, count=60):
    """Crowns of 4 by 4 m, in rows of ten."""
    rows = []
    for tree in range(count):
        north, east = divmod(tree, 10)
        fields = {"tree_id": tree + 1, "height": 15.5 + tree % 9, "species": "fir" if tree % 3 else "beech"}
        rows.append((box(5 * east, 5 * north, 5 * east + 4, 5 * north + 4), fields))
    return write_geojson(path, rows)


def add_layer(path, source, name):
    mode = "update" if path.exists() else None
    assert gdal.VectorTranslate(str(path), str(source), accessMode=mode, layerName=name) is not None
    return path


def table_in(path, name):
    """As the dialog's Save to GeoPackage writes it."""
    escaped = str(path).replace("'", "\\'")
    return f"ogr:dbname='{escaped}' table=\"{name}\" (geom)"


def sql(path, statement):
    with closing(sqlite3.connect(path)) as database, database:
        return database.execute(statement).fetchall()


def rows_by_table(path):
    assert sql(path, "PRAGMA integrity_check") == [("ok",)]
    names = [name for (name,) in sql(path, "SELECT table_name FROM gpkg_contents") if name != "layer_styles"]
    return {name: sql(path, f'SELECT * FROM "{name}"') for name in names}


def files_in(folder):
    """With their bytes. QGIS keeps a journal beside each GeoPackage that it has open."""
    files = (path for path in folder.rglob("*") if not path.name.endswith(("-wal", "-shm")))
    return {path: path.read_bytes() if path.is_file() else None for path in files}
