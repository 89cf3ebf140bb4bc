"""Tree sizes and stand figures against field plots, with clusters held out, and the time for a million trees."""

from __future__ import annotations

import csv
import time
from dataclasses import replace
from functools import cache
from itertools import product
from pathlib import Path

import laspy
import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, process, rows_of, run_parts
from osgeo import gdal, ogr
from scipy.spatial import cKDTree

from fw_species.core.arrays import take_rows
from fw_species.core.crowns.field_names import SPACE_FIELDS
from fw_species.core.crowns.tree_table import TreeTable
from fw_species.core.field.field_data import CompositionKind
from fw_species.core.field.matching.match import match_reference
from fw_species.core.field.matching.outcome import Matching
from fw_species.core.field.measures import basal_area_of
from fw_species.core.field.released_types import Composition, Reference
from fw_species.core.geometry import Rings
from fw_species.core.inventory.diameter_classes import class_starts
from fw_species.core.inventory.sizes import estimate_sizes, rough_diameters
from fw_species.core.inventory.stands import summarize_stands

VERCORS = FOREST / "quatre_montagnes"
RADIUS = 15.0
CLASS_STARTS = class_starts()
HECTARES = np.pi * RADIUS**2 / 10_000


def columns_of(path: Path, names: str) -> list[np.ndarray]:
    rows = rows_of(path)
    return [np.array([float(row[name].replace("NA", "") or "nan") for row in rows]) for name in names.split()]


def texts_of(path: Path, name: str) -> np.ndarray:
    return np.array([row[name] for row in rows_of(path)])


def circle(centre: np.ndarray) -> Rings:
    """A little wider than the plot, so that the polygon holds all of it."""
    turn = np.linspace(0, 2 * np.pi, 129)
    return (centre + (RADIUS + 0.01) * np.c_[np.cos(turn), np.sin(turn)],)


@cache
def mapped(cloud: Path, folder: Path) -> TreeTable:
    path = folder / f"{cloud.stem}.gpkg"
    process("mapspecies", INPUT=cloud, CRS="EPSG:2154", OUTPUT=path)
    source = ogr.Open(str(path))
    fields = ("top_x", "top_y", "height", "crown_area", *SPACE_FIELDS)
    rows = np.array([[*map(row.GetField, fields), *row.geometry().Centroid().GetPoint_2D()] for row in source[0]])
    return TreeTable(rows[:, :2], rows[:, 2], rows[:, 3], rows[:, -2:], growing_space=rows[:, 4:-2])


def vercors_stems() -> Reference:
    path = VERCORS / "stems.csv"
    x, y, height, dbh = columns_of(path, "x y height dbh")
    return Reference(path.name, np.c_[x, y], texts_of(path, "species"), height, dbh, texts_of(path, "cluster"))


def vercors_tally() -> Composition:
    path, centres = VERCORS / "tallies.csv", np.array(columns_of(VERCORS / "plots.csv", "x y")).T
    x, y, dbh = columns_of(path, "plot_x plot_y dbh")
    plots = (
        tuple(map(circle, centres)),
        texts_of(VERCORS / "plots.csv", "cluster"),
        cKDTree(centres).query(np.c_[x, y])[1],
    )
    trees = texts_of(path, "species"), np.full(len(x), 1 / HECTARES), dbh, np.full(len(x), np.nan)
    return Composition(path.name, CompositionKind.TALLY, *plots, *trees)


def chablais_matching(folder: Path) -> Matching:
    x, y, height, dbh = columns_of(CHABLAIS_STEMS, "x y h d")
    stems = Reference(CHABLAIS_STEMS.name, np.c_[x, y], texts_of(CHABLAIS_STEMS, "s"), height, dbh)
    return match_reference(mapped(CHABLAIS, folder), stems)


def relative(estimate: np.ndarray, true: np.ndarray) -> str:
    errors = (estimate - true) / true.mean()
    return f"{np.sqrt(np.mean(errors**2)):.1%} (bias {errors.mean():+.1%})"


def diameter_error(dbh: np.ndarray, matching: Matching) -> str:
    errors = dbh - np.append(matching.reference.diameter, np.nan)[matching.stem]
    return f"{np.sqrt(np.nanmean(errors**2)):.1f} cm (bias {np.nanmean(errors):+.1f})"


def plots(folder: Path) -> None:
    """Each cluster's field data are taken away in turn. All is learned without them, the intervals too."""
    trees, stems, tally = mapped(VERCORS / "plots", folder), vercors_stems(), vercors_tally()
    matching = match_reference(trees, stems)
    dbh = np.nan_to_num(tally.diameter, nan=np.nanmedian(tally.diameter))
    true = np.c_[np.bincount(tally.plot), np.bincount(tally.plot, basal_area_of(dbh))] / HECTARES
    plot_of = cKDTree([rings[0][:-1].mean(axis=0) for rings in tally.outlines]).query(trees.top)[1]
    print(f"Counting crowns: stems {relative(np.bincount(plot_of) / HECTARES, true[:, 0])}")
    for source in ("stems", "tally"):
        total, low, high = np.empty((3, len(true), 2))
        by_class, own, clusters = np.empty((len(true), len(CLASS_STARTS))), np.empty(len(plot_of)), []
        for cluster in np.unique(tally.group):
            held, kept = tally.group == cluster, tally.group[tally.plot] != cluster
            if source == "stems":
                sizes = estimate_sizes(trees, matching=match_reference(trees, take_rows(stems, stems.plot != cluster)))
            else:
                rows = {
                    name: getattr(tally, name)[kept] for name in ("plot", "species", "amount", "diameter", "height")
                }
                sizes = estimate_sizes(trees, composition=replace(tally, **rows))
            stands = [*tally.outlines, tuple(tally.outlines[plot][0] for plot in np.flatnonzero(held))]
            names = np.full(len(plot_of), "")
            stock = summarize_stands(stands, trees.top, trees.height, names, sizes=sizes.columns).stock
            total[held], low[held], high[held] = (part[:-1][held, :2] for part in (stock.total, stock.low, stock.high))
            by_class[held], own[held[plot_of]] = stock.by_diameter[:-1][held], sizes.dbh[held[plot_of]]
            mean = true[held].mean(axis=0)
            clusters.append((stock.low[-1, :2] <= mean) & (mean <= stock.high[-1, :2]))
        print(f"From the {source}: diameter {diameter_error(own, matching)}")
        for place, name in enumerate(("stems", "basal area")):
            inside = ((low <= true) & (true <= high))[:, place]
            print(
                f"  {name} {relative(total[:, place], true[:, place])}; covered: {inside.sum()} of {len(inside)} "
                f"plots and {np.sum(clusters, axis=0)[place]} of {len(clusters)} clusters"
            )
        print(f"  stems per ha by diameter class {by_class.mean(axis=0).round()}")
    print(f"In the field {(np.histogram(dbh, [*CLASS_STARTS, 999])[0] / HECTARES / len(true)).round()}")
    print(f"Rough: diameter {diameter_error(rough_diameters(trees), matching)}")


def chablais(folder: Path) -> None:
    matching = chablais_matching(folder)
    crowns, stems = matching.trees, matching.reference
    run = process(
        "estimatesizes", INPUT=folder / f"{CHABLAIS.stem}.gpkg", REFERENCE=CHABLAIS_STEMS, OUTPUT=folder / "a.gpkg"
    )
    print(f"Chablais 3, blocks held out: diameter {run.results['DBH_RMSE']:.1f} cm")
    print(f"  rough: diameter {diameter_error(rough_diameters(crowns), matching)}")
    trees = mapped(VERCORS / "plots", folder)
    model = estimate_sizes(trees, matching=match_reference(trees, vercors_stems())).model
    sizes = estimate_sizes(crowns, model=model)
    centre = stems.xy.mean(axis=0)
    # The plot has no stated boundary, but this circle lies well within it.
    inside, measured = (np.linalg.norm(xy - centre, axis=1) < 22 for xy in (crowns.top, stems.xy))
    print(
        f"  by the model of Quatre Montagnes: diameter {diameter_error(sizes.dbh, matching)}; in a 22 m circle, "
        f"{sizes.stems[inside].sum():.0f} stems for {measured.sum()}, and {sizes.basal_area[inside].sum():.1f} m² for "
        f"{basal_area_of(stems.diameter[measured]).sum():.1f}; {sizes.outside.mean():.0%} of the trees are marked"
    )

    # That model learned from clouds that end at their plots, whose rims cut crowns.
    cloud, sums = laspy.read(CHABLAIS), np.zeros((2, 2))
    for number, step in enumerate(product((-22, -7, 7, 22), repeat=2)):
        middle, path = crowns.top.mean(axis=0) + step, folder / f"clip_{number}.las"
        cloud[np.hypot(cloud.x - middle[0], cloud.y - middle[1]) < RADIUS].write(path)
        clipped = estimate_sizes(mapped(path, folder), model=model)
        inside = np.linalg.norm(crowns.top - middle, axis=1) < RADIUS
        sums += [
            [sizes.stems[inside].sum(), sizes.basal_area[inside].sum()],
            [clipped.stems.sum(), clipped.basal_area.sum()],
        ]
    print("  whole cloud against 16 clipped circles: stems {:+.0%}, basal area {:+.0%}".format(*sums[0] / sums[1] - 1))


def million(folder: Path) -> None:
    """Random crowns on 25 km², with 2,500 stands."""
    random, size = np.random.default_rng(0), 1_000_000
    xy, height = random.uniform(0, 5000, (size, 2)) + np.array([900_000, 6_400_000]), random.uniform(8, 32, size)
    area = height * random.uniform(0.4, 1, size)
    model = estimate_sizes(mapped(VERCORS / "plots", folder), composition=vercors_tally()).model
    space = np.c_[area, 0.8 * height, 0.1 * height, np.ones((size, 2)), 0.7 * height, np.full(size, 0.7)]
    start = time.perf_counter()
    columns = estimate_sizes(TreeTable(xy, height, area, growing_space=space), model=model).columns
    print(f"A million trees: sizes in {time.perf_counter() - start:.0f} s in the core")
    columns = {
        "x": xy[:, 0].round(2),
        "y": xy[:, 1].round(2),
        "height": height.round(2),
        "crown_area": area.round(2),
    } | columns
    with (folder / "trees.csv").open("w", newline="") as file:
        csv.writer(file).writerows([list(columns), *zip(*(values.tolist() for values in columns.values()))])
    corners = np.mgrid[900_000:905_000:100, 6_400_000:6_405_000:100].reshape(2, -1).T.tolist()
    squares = (f'1,"POLYGON(({x} {y},{x + 100} {y},{x + 100} {y + 100},{x} {y + 100},{x} {y}))"' for x, y in corners)
    (folder / "stands.csv").write_text("\n".join(["id,WKT", *squares]))
    for name, options in (("trees", {"X_POSSIBLE_NAMES": "x", "Y_POSSIBLE_NAMES": "y"}), ("stands", {})):
        opening = [f"{key}={value}" for key, value in (options | {"AUTODETECT_TYPE": "YES"}).items()]
        source = gdal.OpenEx(str(folder / f"{name}.csv"), open_options=opening)
        shape = "POINT" if options else "POLYGON"
        gdal.VectorTranslate(str(folder / f"{name}.gpkg"), source, options=f"-a_srs EPSG:2154 -nlt {shape}")
    trees, output = folder / "trees.gpkg", folder / "out.gpkg"
    for algorithm, more in (
        ("estimatesizes", {"VOLUME_EXPRESSION": "0.00004 * dbh^2 * height"}),
        ("summarizestands", {"STANDS": folder / "stands.gpkg", "REPORT": folder / "stands.html"}),
    ):
        run = process(algorithm, INPUT=trees, OUTPUT=output, **more)
        print(f"  {algorithm}: {run.seconds:.0f} s")


if __name__ == "__main__":
    run_parts(plots, chablais, million)
