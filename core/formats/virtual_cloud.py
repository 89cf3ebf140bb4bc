"""Writes QGIS's virtual point cloud: a STAC item for each file."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, Optional

import laspy
import numpy as np

from ..crs import Crs

ToDegrees = Callable[[Crs, np.ndarray], Optional[np.ndarray]]
"""Longitudes and latitudes of rows of x and y in the CRS's own unit; None if there are none."""

_EXTENSIONS = [
    "https://stac-extensions.github.io/pointcloud/v1.0.0/schema.json",
    "https://stac-extensions.github.io/projection/v1.1.0/schema.json",
]
_KINDS = {"i": "signed", "u": "unsigned", "f": "floating"}


def virtual_cloud(files: Mapping[str, Path], crs: Crs, to_degrees: ToDegrees | None) -> str:
    """`files` are by the link that is to lead to each."""
    items = [_item(link, path, crs, to_degrees) for link, path in files.items()]
    return json.dumps({"type": "FeatureCollection", "features": items}, indent=1)


def _item(link: str, path: Path, crs: Crs, to_degrees: ToDegrees | None) -> dict[str, Any]:
    with laspy.open(path, read_evlrs=False) as reader:
        header = reader.header
    (west, south, low), (east, north, high) = header.mins.tolist(), header.maxs.tolist()
    ring = np.array([[west, south], [east, south], [east, north], [west, north], [west, south]])
    degrees = to_degrees(crs, ring) if to_degrees and crs.wkt else None
    outline = ring if degrees is None else degrees
    projection = {"proj:wkt2": crs.wkt} if crs.wkt else {}
    day = header.creation_date
    return {
        "type": "Feature",
        "stac_version": "1.0.0",
        "stac_extensions": _EXTENSIONS,
        "id": Path(link).stem,
        "geometry": {"type": "Polygon", "coordinates": [outline.tolist()]},
        "bbox": [*outline.min(axis=0).tolist(), low, *outline.max(axis=0).tolist(), high],
        "properties": {
            "datetime": f"{day.isoformat() if day else '1970-01-01'}T00:00:00Z",
            "pc:count": int(header.point_count),
            "pc:encoding": "LASzip",
            "pc:type": "lidar",
            "pc:schemas": list(map(_schema, header.point_format.dimensions)),
            "proj:bbox": [west, south, low, east, north, high],
            "proj:geometry": {"type": "Polygon", "coordinates": [ring.tolist()]},
            **projection,
        },
        "links": [],
        "assets": {"data": {"href": link, "roles": ["data"]}},
    }


def _schema(dimension: Any) -> dict[str, Any]:
    """QGIS knows the standard attributes by PDAL's names."""
    name = dimension.name.title().replace("_", "") if dimension.is_standard else dimension.name
    kind = _KINDS[dimension.dtype.base.kind] if dimension.dtype else "unsigned"
    return {"name": name, "size": max(dimension.num_bits // 8, 1), "type": kind}
