"""Fits the built-in volume and biomass functions to felled trees, and scores them with stands or studies left out."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
from harness import FOREST, rows_of, run_parts

from fw_species.core.field.measures import basal_area_of
from fw_species.core.field.species_names import leaf_type_of

THINNEST = 5.0
# Their masses are two to four times those of all other studies.
DOUBTFUL_STUDIES = ("Watanabe", "Yasui")


def poisson_fit(terms: np.ndarray, cylinder: np.ndarray, values: np.ndarray, weight: np.ndarray) -> np.ndarray:
    """Sums come out right, which they would not from a fit to logarithms."""
    coefficients = np.linalg.lstsq(terms, np.log(values / cylinder), rcond=None)[0]
    for _ in range(20):
        fitted = np.exp(terms @ coefficients) * cylinder
        coefficients += np.linalg.solve((terms.T * weight * fitted) @ terms, terms.T @ (weight * (values - fitted)))
    return coefficients


def left_out(group: np.ndarray, estimate: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    estimates = np.empty(len(group))
    for name in np.unique(group):
        estimates[group == name] = estimate(group != name)[group == name]
    return estimates


def report(title: str, estimates: np.ndarray, values: np.ndarray, kind: np.ndarray, group: np.ndarray) -> None:
    def bias(rows: np.ndarray) -> float:
        return estimates[rows].sum() / values[rows].sum() - 1

    by_kind = ", ".join(f"{name} {bias(kind == name):+.1%}" for name in np.unique(kind))
    of_groups = np.array([bias(group == name) for name in np.unique(group)])
    print(f"  {title}: bias {bias(values > 0):+.1%} ({by_kind}); RMSE of a group {np.sqrt(np.mean(of_groups**2)):.1%}")


def study(rows: list[dict[str, str]], value: str, group_column: str, kind: np.ndarray, same_weight: bool) -> None:
    dbh, height, values = (np.array([row[name] for row in rows], float) for name in ("dbh", "height", value))
    group = np.array([row[group_column] for row in rows])
    cylinder = basal_area_of(dbh) * height
    # Otherwise the few studies of very large trees would set the masses.
    weight = np.array([1 / values[group == name].sum() ** 0.5 for name in group]) if same_weight else np.ones(len(dbh))
    sizes = np.c_[np.log(dbh), np.log(height)]
    terms = np.c_[sizes, kind[:, None] == np.unique(kind)]

    def estimate(kept: np.ndarray) -> np.ndarray:
        return np.exp(terms @ poisson_fit(terms[kept], cylinder[kept], values[kept], weight[kept])) * cylinder

    print(f"{value}: {len(dbh):,} trees in {len(set(group))} groups, 99 % under {np.percentile(dbh, 99):.0f} cm")
    print(
        f"  powers of dbh and height, then {np.unique(kind)}: {poisson_fit(terms, cylinder, values, weight).round(4)}"
    )
    report("groups left out", left_out(group, estimate), values, kind, group)
    one_factor = left_out(group, lambda kept: cylinder * values[kept].sum() / cylinder[kept].sum())
    report("one factor for all", one_factor, values, kind, group)
    if value == "volume":
        report("form factor 0.5", 0.5 * cylinder, values, kind, group)


def volume(_: Path) -> None:
    rows = [row for row in rows_of(FOREST / "felled/finland.csv") if float(row["dbh"]) >= THINNEST]
    study(rows, "volume", "stand", np.array([row["species"] for row in rows]), same_weight=False)


def biomass(_: Path) -> None:
    rows = [row for row in rows_of(FOREST / "felled/baad.csv") if row["dry_mass_kg"] and row["dbh"] and row["height"]]
    rows = [row for row in rows if not row["study"].startswith(DOUBTFUL_STUDIES)]
    # The names that the plugin does not know are of Asian broadleaves, but for these two.
    is_conifer = [
        leaf_type_of(row["species"]) == "conifer" or row["species"].startswith(("Thujopsis", "Metasequoia"))
        for row in rows
    ]
    study(rows, "dry_mass_kg", "study", np.where(is_conifer, "conifer", "broadleaf"), same_weight=True)


if __name__ == "__main__":
    run_parts(volume, biomass)
