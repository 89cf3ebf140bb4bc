"""The trajectory and the reference areas, brought into the cloud's CRS."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from qgis.core import QgsCoordinateReferenceSystem, QgsCoordinateTransform, QgsCsException, QgsLineString

from ....core.calibration.reference import ReferenceArea
from ....core.crs import Crs, crs_from_wkt
from ....core.errors import FileError
from ....core.formats.trajectory import Trajectory, read_trajectory
from ....core.tables.table import as_number
from .. import compat
from ..run import Run
from .crs import layer_crs
from .polygons import ring_reader
from .sources import open_source

# A retroreflector aside, nothing is brighter than this; larger numbers are percentages.
_BRIGHTEST = 1.5


def projected_trajectory(run: Run, crs: Crs) -> Trajectory | None:
    if not run.is_set("TRAJECTORY"):
        return None
    trajectory = read_trajectory(run.input_path("TRAJECTORY"))
    source, target = run.crs("TRAJECTORY_CRS"), layer_crs(crs)
    if trajectory.geographic and not source.isGeographic():
        source = QgsCoordinateReferenceSystem("EPSG:4326")
    if not source.isValid() or source == target:
        return trajectory
    if not target.isValid():
        raise FileError(trajectory.path, "cannot be projected, since the cloud has no CRS", "set CRS")
    line = QgsLineString(trajectory.xyz[:, 0].tolist(), trajectory.xyz[:, 1].tolist())
    try:
        line.transform(QgsCoordinateTransform(source, target, run.context.transformContext()))
    except QgsCsException:
        raise FileError(trajectory.path, f"does not lie in {source.authid()}", "set the trajectory's CRS") from None
    run.monitor.info(f"The trajectory was projected from {source.authid() or source.description()}.")
    xy = np.frombuffer(bytes(line.asWkb()), "<f8", offset=9).reshape(-1, 2)
    height = trajectory.xyz[:, 2] * crs_from_wkt(source.toWkt(compat.WKT1)).to_metres[2] / crs.to_metres[2]
    return replace(trajectory, xyz=np.c_[xy, height], geographic=False)


def reference_areas(run: Run, crs: Crs) -> list[ReferenceArea]:
    if not run.is_set("REFERENCE_AREAS"):
        return []
    source = open_source(run, "REFERENCE_AREAS")
    name, field = source.sourceName(), run.value("String", "REFLECTANCE_FIELD")
    index = source.fields().lookupField(field or "reflectance")
    if field and index < 0:
        raise FileError(name, f"has no field {field}", "choose the field that holds the reflectance")
    if not field and run.is_set("REFERENCE_REFLECTANCE"):
        index = -1
    elif index < 0:
        raise FileError(
            name, "has no field named reflectance", "choose the reflectance field, or give the reference reflectance"
        )
    rings_of, areas, skipped = ring_reader(run, name, source.sourceCrs(), crs), [], 0
    for feature in source.getFeatures():
        reflectance = run.number("REFERENCE_REFLECTANCE") if index < 0 else _reflectance(feature[index])
        rings = rings_of(feature.geometry())
        if 0 < reflectance <= _BRIGHTEST and rings:
            areas.append(ReferenceArea(rings, reflectance))
        else:
            skipped += 1
    if not areas:
        raise FileError(name, "holds no polygon with a reflectance above 0", "give each area a reflectance such as 0.2")
    if skipped:
        run.notes.warn(
            f"Skipped {skipped:,} reference areas without a shape or a valid reflectance.",
            code="reference_areas_skipped",
        )
    run.monitor.info(
        f"Reference reflectances: {', '.join(f'{value:g}' for value in sorted({area.reflectance for area in areas}))}."
    )
    return areas


def _reflectance(value: object) -> float:
    in_percent = isinstance(value, str) and value.strip().endswith("%")
    number = as_number(str(value).strip().rstrip("%") if in_percent else value)
    return number / 100 if in_percent or number > _BRIGHTEST else number
