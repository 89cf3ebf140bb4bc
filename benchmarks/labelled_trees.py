"""The real data sets as tables of features with field labels, made as Map species makes its trees."""

from __future__ import annotations

import csv
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, rows_of
from osgeo import ogr

from fw_species.core import (
    Reference,
    TreeTable,
    calibrate_intensity,
    compute_features,
    match_reference,
    segment_crowns,
)

IDTREES, QUATRE_MONTAGNES = FOREST / "idtrees2020", FOREST / "quatre_montagnes"
VERCORS = {"INPUT": QUATRE_MONTAGNES / "plots", "CRS": "EPSG:2154", "GROUP_FIELD": "cluster"}
VERCORS_STEMS = QUATRE_MONTAGNES / "stems.csv"
# These have no species for single trees. A whole stand is model-labelled by its name or its forest type.
_STANDS_OF_ONE_KIND = {
    "canada_als/plots/LPine*.laz": ("canada_als", "lodgepole pine"),
    "canada_als/plots/RPine*.laz": ("canada_als", "red pine"),
    "canada_als/plots/SMaple*.laz": ("canada_als", "sugar maple"),
    "marsh/*.laz": ("marsh", "broadleaf"),
    "neon/NIWO/plots/*.laz": ("NIWO", "conifer"),
    "neon/MLBS/plots/*.laz": ("MLBS", "broadleaf"),
    "neon/SERC/plots/*.laz": ("SERC", "broadleaf"),
    "neon/SCBI/plots/*.laz": ("SCBI", "broadleaf"),
    "neon/LENO/plots/*.laz": ("LENO", "broadleaf"),
}


@dataclass(frozen=True)
class LabelledTrees:
    """One survey of a `site`. A site may have more than one `forest`. `species` is empty without a label."""

    site: str
    forest: str
    features: dict[str, np.ndarray]
    species: np.ndarray
    trees: TreeTable


def saved(path: Path, rows: Sequence[dict]) -> Path:
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)
    return path


def shuffled(rows: Sequence[dict], field: str, seed: int = 0) -> list[dict]:
    values = np.random.default_rng(seed).permutation([row[field] for row in rows])
    return [row | {field: value} for row, value in zip(rows, values)]


def idtrees_site(folder: Path, site: str) -> tuple[Path, Path]:
    """Its plots as one cloud, and its labelled boxes as a table."""
    taxon = {row["indvdID"]: row["taxonID"] for row in rows_of(IDTREES / "field/train_data.csv")}
    plots = [laspy.read(path) for path in sorted((IDTREES / "plots").glob(f"{site}_*.laz"))]
    with laspy.open(folder / f"{site}.laz", "w", header=plots[0].header) as writer:
        for plot in plots:
            plot.change_scaling(plots[0].header.scales, plots[0].header.offsets)
            writer.write_points(plot.points)
    source = ogr.Open(str(IDTREES / f"crowns/train_{site}.shp"))
    boxes = [
        {"WKT": box.GetGeometryRef().ExportToWkt(), "species": taxon.get(box["indvdID"], "")}
        for box in source.GetLayer()
    ]
    return folder / f"{site}.laz", saved(folder / f"{site}.csv", boxes)


def real_surveys(folder: Path) -> Iterator[LabelledTrees]:
    stems = _stems(QUATRE_MONTAGNES / "stems.csv", "species", "height", "dbh")
    yield _measured("quatre_montagnes", QUATRE_MONTAGNES / "plots", stems, folder)
    yield _measured("chablais3", CHABLAIS, _stems(CHABLAIS_STEMS, "s", "h", "d"), folder)
    for site in ("OSBS", "MLBS"):
        cloud, boxes = idtrees_site(folder, site)
        yield _measured(site, cloud, _boxes(boxes), folder)
    yield olympic_trees()
    for site in sorted((FOREST / "neon_plots").iterdir()):
        stems = _stems(site / "stems.csv", "name", "height", "dbh")
        yield replace(_measured(site.name, site / "plots", stems, folder), forest=f"{site.name}, field stems")
    for pattern, (site, kind) in _STANDS_OF_ONE_KIND.items():
        for cloud in sorted(FOREST.glob(pattern)):
            yield _measured(site, cloud, kind, folder)


def olympic_trees() -> LabelledTrees:
    table = compute_features(FOREST / "olympic").table
    species = {int(row["tree_id"]): row["species"] for row in rows_of(FOREST / "olympic/stems.csv")}
    features = {name: np.array(values) for name, values in table.columns.items()} | {"points": table.point_count}
    names = np.array([species[tree] for tree in table.tree_id.tolist()])
    return LabelledTrees("olympic", "olympic", features, names, TreeTable(table.top[:, :2], features["height"]))


def _stems(path: Path, species: str, height: str, diameter: str) -> Reference:
    rows = rows_of(path)
    x, y, *sizes = np.array([[float(row[name] or "nan") for row in rows] for name in ("x", "y", height, diameter)])
    return Reference(path.name, np.c_[x, y], np.array([row[species] for row in rows]), *sizes)


def _boxes(path: Path) -> Reference:
    rows = rows_of(path)
    shapes = [ogr.CreateGeometryFromWkt(row["WKT"]) for row in rows]
    rings = [np.array(shape.GetGeometryRef(0).GetPoints())[:, :2] for shape in shapes]
    centres, unknown = np.array([ring[:-1].mean(axis=0) for ring in rings]), np.full(len(rows), np.nan)
    species = np.array([row["species"] for row in rows])
    return Reference(path.name, centres, species, unknown, unknown, polygons=tuple((ring,) for ring in rings))


def _measured(site: str, cloud: Path, truth: Reference | str, folder: Path) -> LabelledTrees:
    ending = ".vpc" if cloud.is_dir() else ".las"
    calibrate_intensity(cloud, folder / f"calibrated{ending}")
    trees = segment_crowns(folder / f"calibrated{ending}", folder / f"segmented{ending}").trees
    table = compute_features(folder / f"segmented{ending}").table
    features = {name: np.array(values) for name, values in table.columns.items()} | {"points": table.point_count}
    mapped = TreeTable(table.top[:, :2], features["height"], trees.crown_area)
    if isinstance(truth, str):
        return LabelledTrees(site, f"{site}, {truth}", features, np.full(mapped.count, truth), mapped)
    return LabelledTrees(site, site, features, match_reference(mapped, truth).for_trees(truth.species), mapped)
