"""Writes core/epsg_units.json from PROJ's database: which EPSG codes are in degrees, and the unit of the others."""

from __future__ import annotations

import json
import sqlite3
from collections import defaultdict
from contextlib import closing
from pathlib import Path

from osgeo import osr

TARGET = Path(__file__).resolve().parents[1] / "core/epsg_units.json"
PROJECTED = """
    SELECT crs.code, unit.conv_factor FROM projected_crs AS crs
    JOIN axis ON axis.coordinate_system_auth_name = 'EPSG' AND axis.coordinate_system_code = crs.coordinate_system_code
    JOIN unit_of_measure AS unit ON unit.auth_name = axis.uom_auth_name AND unit.code = axis.uom_code
    WHERE crs.auth_name = 'EPSG' AND axis.coordinate_system_order = 1
"""
GEOGRAPHIC = "SELECT code, 'degree' FROM geodetic_crs WHERE auth_name = 'EPSG' AND type LIKE 'geographic%'"


def as_ranges(codes: list[int]) -> str:
    ranges: list[list[int]] = []
    for code in sorted(codes):
        if ranges and ranges[-1][1] == code - 1:
            ranges[-1][1] = code
        else:
            ranges.append([code, code])
    return " ".join(f"{first}-{last}" for first, last in ranges)


def main() -> None:
    databases = (Path(folder, "proj.db") for folder in osr.GetPROJSearchPaths())
    codes_by_unit = defaultdict(list)
    with closing(sqlite3.connect(next(filter(Path.is_file, databases)))) as database:
        for query in (PROJECTED, GEOGRAPHIC):
            for code, unit in database.execute(query):
                codes_by_unit[str(unit)].append(int(code))
    TARGET.write_text(json.dumps({unit: as_ranges(codes) for unit, codes in codes_by_unit.items()}, indent=1) + "\n")


if __name__ == "__main__":
    main()
