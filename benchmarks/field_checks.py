"""How many misread field tables are caught, how many sound ones are doubted, and how reading scales."""

from __future__ import annotations

import csv
import time
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
from harness import CHABLAIS, CHABLAIS_STEMS, FOREST, process, rows_of, run_parts
from spoiled_tables import FAULTS, Tally, rows, without_heights

from fw_species.core import FieldData, FieldSettings, FwSpeciesError, TreeTable, read_field_data, segment_crowns
from fw_species.core.clusters import outline
from fw_species.core.field.canopy import UsualForest
from fw_species.core.field.canopy_checks import CanopyComparison, check_against_canopy, compare_with_canopy
from fw_species.core.field.plot_figures import mean_stock
from fw_species.core.field.settings import Layout
from fw_species.core.geometry import circle, rings_as_wkt

REPEATS = 3
OUTCOMES = ("right", "unsupported", "warned", "missed")
# These faults leave the mean stock as it is, so only a grave finding counts for them.
STOCK_STAYS = ("heights sorted alone", "plots swapped")


@dataclass(frozen=True)
class Site:
    name: str
    tally: Tally
    trees: TreeTable


@cache
def sites(folder: Path) -> list[Site]:
    found = [Site("chablais3", _chablais_tally(), _trees(CHABLAIS, folder))]
    for site in (FOREST / "quatre_montagnes", FOREST / "amazon/ANA", *sorted((FOREST / "neon_plots").iterdir())):
        found.append(Site(site.name, tally_of(site), _trees(site / "plots", folder)))
    return found


def _trees(clouds: Path, folder: Path) -> TreeTable:
    trees = segment_crowns(clouds, folder / "segmented.laz").trees
    return TreeTable(trees.top[:, :2], trees.height.astype(float), trees.crown_area)


def _column(table: list[dict[str, str]], name: str) -> np.ndarray:
    return np.array([row[name] or "nan" for row in table], float)


def tally_of(site: Path) -> Tally:
    outlines = {}
    for plot in rows_of(site / "plots.csv"):
        centre = np.array([plot["x"], plot["y"]], float)
        outlines[plot["plot"]] = plot.get("wkt") or rings_as_wkt((circle(centre, float(plot["radius"])),))
    stems = rows_of(site / "stems.csv")
    return {
        "plot": np.array([stem["plot"] for stem in stems]),
        "plot_wkt": np.array([outlines[stem["plot"]] for stem in stems]),
        "species": np.array([stem["species"] for stem in stems]),
        "dbh": _column(stems, "dbh"),
        "height": _column(stems, "height"),
    }


def _chablais_tally() -> Tally:
    stems = rows_of(CHABLAIS_STEMS)
    ring = outline(np.c_[_column(stems, "x"), _column(stems, "y")])[0]
    return {
        "plot": np.full(len(stems), "1"),
        "plot_wkt": np.full(len(stems), rings_as_wkt((ring,))),
        "species": np.array([stem["s"] for stem in stems]),
        "dbh": _column(stems, "d"),
        "height": _column(stems, "h"),
    }


def read_tally(tally: Tally) -> FieldData:
    return read_field_data(tally, settings=FieldSettings(layout=Layout.PLOTS))


@cache
def _comparisons(folder: Path) -> dict[str, CanopyComparison]:
    return {site.name: compare_with_canopy(read_tally(site.tally), site.trees) for site in sites(folder)}


@cache
def _usual_forest(folder: Path, left_out: str = "") -> UsualForest:
    """Least squares in logarithms, in which each site weighs the same."""
    comparisons = [comparison for name, comparison in _comparisons(folder).items() if name != left_out]
    diameters = [(one.field.weighted_dbh, one.canopy.height, one.canopy.crown_area) for one in comparisons]
    basal_areas = [(one.field.basal_area, one.canopy.mean_height) for one in comparisons]
    return UsualForest(_regression(diameters), _regression(basal_areas))


def _regression(columns_of_sites: list[tuple[np.ndarray, ...]]) -> tuple[float, ...]:
    weighted = []
    for columns in columns_of_sites:
        values = np.column_stack(columns)
        logarithms = np.log(values[(values > 0).all(axis=1)])
        with_intercept = np.insert(logarithms, 1, 1, axis=1)
        weighted.append(with_intercept / np.sqrt(len(logarithms)))
    values = np.concatenate(weighted)
    return tuple(np.linalg.lstsq(values[:, 1:], values[:, 0], rcond=None)[0].round(2).tolist())


def fit(folder: Path) -> None:
    print(_usual_forest(folder))
    for name, comparison in _comparisons(folder).items():
        usual = _usual_forest(folder, left_out=name)
        dbh = np.nanmedian(comparison.field.weighted_dbh / usual.weighted_dbh(comparison.canopy))
        basal_area = np.nanmedian(comparison.field.basal_area / usual.basal_area(comparison.canopy))
        print(f"{name}, left out: {dbh:.2f} times the usual diameter, and {basal_area:.2f} times the usual basal area")


def _with_harmless_columns(tally: Tally, rng: np.random.Generator) -> Tally:
    """Such as real tables have: some tell nothing, and some follow the diameter."""
    size, dbh = len(tally["dbh"]), tally["dbh"]
    plot = np.unique(tally["plot"], return_inverse=True)[1]
    return tally | {
        "k4": rng.integers(1, 3, size),
        "k5": rng.integers(1, 5, size),
        "k6": 5 - np.digitize(dbh, np.nanquantile(dbh, [0.2, 0.4, 0.6, 0.8])),
        "k7": (dbh**2 / 1000).round(3),
        "k8": (rng.uniform(0.1, 0.2, size) * dbh).round(1),
        "k9": rng.integers(2015, 2020, plot.max() + 1)[plot],
        "k10": rng.uniform(0, 360, size).round(),
    }


def false_alarms(folder: Path) -> None:
    """Each table whole, and random halves of its plots; as it is, without heights, and with further columns."""
    counts: Counter[str] = Counter()
    for site in sites(folder):
        usual, rng = _usual_forest(folder, left_out=site.name), np.random.default_rng(1)
        names = np.unique(site.tally["plot"])
        for part in ("whole", *["half"] * REPEATS * (len(names) > 1)):
            chosen = names if part == "whole" else rng.permutation(names)[::2]
            tally = rows(site.tally, np.isin(site.tally["plot"], chosen))
            for table in (tally, without_heights(tally), _with_harmless_columns(tally, rng)):
                field_data = check_against_canopy(read_tally(table), site.trees, usual)
                codes = [finding.code for finding in field_data.findings]
                counts[f"{part} tables"] += 1
                counts[f"{part} tables called misread"] += not field_data.supported
                counts[f"{part} tables with a warning"] += bool(codes)
                counts["plots"] += field_data.plots.count
                counts["plots left out"] += np.count_nonzero(field_data.plots.fault != "")
                if codes:
                    print(f"{site.name}, {part}: {', '.join(codes)}")
    print(dict(counts))


def faults(folder: Path) -> None:
    """A table is right if its stock is within a tenth. One that is refused counts as unsupported."""
    for fault, spoil in FAULTS.items():
        counts: Counter[str] = Counter()
        missed = set()
        for site in sites(folder):
            usual = _usual_forest(folder, left_out=site.name)
            for seed in range(REPEATS):
                outcome = _outcome(site, spoil(site.tally, np.random.default_rng(seed)), usual, fault, folder)
                counts[outcome] += 1
                missed |= {site.name} if outcome == "missed" else set()
        shares = ", ".join(f"{counts[name] / counts.total():.0%} {name}" for name in OUTCOMES)
        print(f"{fault}: {shares}; missed at {', '.join(sorted(missed)) or 'no site'}")


def _outcome(site: Site, spoiled: Tally, usual: UsualForest, fault: str, folder: Path) -> str:
    try:
        field_data = check_against_canopy(read_tally(spoiled), site.trees, usual)
    except FwSpeciesError:
        return "unsupported"
    if not field_data.supported:
        return "unsupported"
    clean = _comparisons(folder)[site.name]
    is_kept = np.isin(clean.plots.name, field_data.plots.name[field_data.plots.fault == ""])
    truth = clean.field.stems[is_kept].mean(), clean.field.basal_area[is_kept].mean()
    # A subsample has an error of its own, so a table with weights is right if they were read.
    if "k2" in spoiled:
        return "right" if field_data.uses["k2"] else "missed"
    is_right = np.allclose(mean_stock(field_data), truth, rtol=0.1)
    if is_right and fault not in STOCK_STAYS:
        return "right"
    return "warned" if any(finding.subject == "dbh" for finding in field_data.findings) else "missed"


def scaling(folder: Path) -> None:
    seconds = []
    for plots in (500, 5000):
        rng = np.random.default_rng(1)
        plot = np.repeat(np.arange(plots), 40)
        dbh = (7.5 + rng.gamma(2, 8, len(plot))).round(1)
        columns = {
            "plot": plot,
            "plot_x": 500_000 + 200 * (plot % 70),
            "plot_y": 5_000_000 + 200 * (plot // 70),
            "radius": np.full(len(plot), 12),
            "tree": np.arange(len(plot)) % 40 + 1,
            "species": rng.choice(["spruce", "fir", "beech"], len(plot)),
            "dbh": dbh,
            "height": (2.5 * dbh**0.6).round(1),
            "quality": rng.integers(1, 5, len(plot)),
        }
        with (folder / "tally.csv").open("w", newline="") as file:
            csv.writer(file).writerows([list(columns), *zip(*columns.values())])
        seconds.append(process("preparefielddata", **_outputs(folder), INPUT=folder / "tally.csv").seconds)
        start = time.perf_counter()
        read_field_data(folder / "tally.csv")
        seconds.append(time.perf_counter() - start)
    small_run, small_read, large_run, large_read = seconds
    print(f"200,000 stems on 5,000 plots take {large_read / small_read:.1f} times as long to read as a tenth of them")
    print(
        f"Prepare field data takes {large_run / small_run:.1f} times as long: {large_run:.0f} s and {small_run:.0f} s"
    )


def _outputs(folder: Path) -> dict[str, Path]:
    return {"OUTPUT": folder / "out.gpkg", "PLOT_SUMMARY": folder / "plots.gpkg", "REPORT": folder / "report.html"}


if __name__ == "__main__":
    run_parts(fit, false_alarms, faults, scaling)
