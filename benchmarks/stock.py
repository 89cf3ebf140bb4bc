"""The stock against the area-based method at twelve sites, its intervals, each species' part, and the shipped prior.

`stock.py prior --write` fits the prior again. All else is scored with a prior that has not seen the site.
"""

from __future__ import annotations

import json
import sys
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from unittest.mock import patch

import numpy as np
from field_checks import read_tally, tally_of
from harness import FOREST, SHARED, rows_of, run_parts

from fw_species.core import FieldData, Stands, TreeTable, estimate_sizes, estimate_stands, map_species, segment_crowns
from fw_species.core.field.measures import basal_area_of
from fw_species.core.field.plot_figures import plot_figures
from fw_species.core.inventory.allometry import AllometricModel
from fw_species.core.inventory.canopy_covariates import canopy_covariates
from fw_species.core.inventory.canopy_models import PRIOR_FILE, Priors, fit_to_plots
from fw_species.core.inventory.covariates import EDGE, covariates_of
from fw_species.core.inventory.quantities import BASAL_AREA, is_share_field
from fw_species.core.inventory.tallies import share_tally_among_crowns
from fw_species.core.monitor import SILENT
from fw_species.core.notes import Notes

sys.dont_write_bytecode = True
sys.path.append(str(SHARED / "bench"))
import peer_area_based as peer  # noqa: E402

VERCORS = FOREST / "quatre_montagnes"
SITES = (VERCORS, FOREST / "amazon/ANA", *sorted((FOREST / "neon_plots").iterdir()))
FOLDS, REPEATS, DRAWS = 3, 3, 40
# In plots, for the slopes and for the sites' own levels.
RIDGE, RIDGE_OF_LEVELS = 12.0, 2.0


@dataclass(frozen=True)
class Site:
    """`group` numbers the plots' clusters or clouds, and `metrics` are the peer's."""

    name: str
    trees: TreeTable
    tally: FieldData
    group: np.ndarray
    basal_area: np.ndarray
    metrics: np.ndarray

    def only(self, plots: np.ndarray) -> FieldData:
        fault = np.where(plots, self.tally.plots.fault, "held out")
        return replace(self.tally, plots=replace(self.tally.plots, fault=fault))


@cache
def site_in(path: Path, folder: Path) -> Site:
    found = segment_crowns(path / "plots", folder / "segmented.laz")
    crowns = found.trees
    measures = crowns.top[:, :2], crowns.height.astype(float), crowns.crown_area
    trees = TreeTable(*measures, growing_space=crowns.growing_space.round(2), cover=found.cover)
    tally = read_tally(tally_of(path))
    rows = {row["plot"]: row for row in rows_of(path / "plots.csv")}
    clouds = [rows[name].get("cloud", name) for name in tally.plots.name]
    groups = [rows[name].get("cluster", cloud) for name, cloud in zip(tally.plots.name, clouds)]
    files = [next((path / "plots").glob(f"{cloud}.la?")) for cloud in clouds]
    metrics = np.array([peer.plot_metrics(file, rings[0][:-1]) for file, rings in zip(files, tally.plots.outline)])
    basal_area = plot_figures(tally.stems, tally.plots).basal_area
    return Site(path.name, trees, tally, np.unique(groups, return_inverse=True)[1], basal_area, metrics)


@cache
def priors_without(folder: Path, left_out: str = "") -> Priors:
    """The sites share their slopes, and each has a level of its own."""
    parts = []
    for site in (site_in(path, folder) for path in SITES if path.name != left_out):
        covariates = covariates_of(site.trees, SILENT)
        plots = share_tally_among_crowns(site.tally, site.trees, covariates[:, EDGE], Notes(SILENT))[0]
        own = canopy_covariates(site.trees, covariates, SILENT.check).own[plots.crown]
        parts.append((plots, own, plots.measured(site.trees.height)))
    sample = np.concatenate([own[:: len(own) // 500 + 1] for _, own, _ in parts])
    flat = AllometricModel(np.ones(1), sample.mean(axis=0), sample.std(axis=0), 0, np.zeros(sample.shape[1] + 1))
    first_plots = np.cumsum([0, *(len(measured) for _, _, measured in parts)])
    plot = np.concatenate([plots.plot + first for (plots, _, _), first in zip(parts, first_plots)])
    site_of_tree = np.repeat(np.arange(len(parts)), [len(own) for _, own, _ in parts])
    own = np.concatenate([own for _, own, _ in parts])
    terms = np.c_[flat.terms(own), site_of_tree[:, None] == np.arange(len(parts))]
    ridge = np.r_[0, np.full(own.shape[1], RIDGE), np.full(len(parts), RIDGE_OF_LEVELS)]
    priors = []
    for total in (0, 1):
        # In units of each site's mean, so that rich forests weigh no more than poor ones.
        units = np.concatenate(
            [one.hectares * np.mean(measured[:, total] / one.hectares) for one, _, measured in parts]
        )
        measured = np.concatenate([measured[:, total] for _, _, measured in parts]) / units
        weights = fit_to_plots(terms, flat.at(own) / units[plot], plot, measured, ridge)
        priors.append(replace(flat, weights=weights[: own.shape[1] + 1]))
    return tuple(priors)


def prior(folder: Path) -> None:
    priors = priors_without(folder)
    stored = {
        "centre": priors[0].centre.round(4).tolist(),
        "scale": priors[0].scale.round(4).tolist(),
        "weights": [one.weights.round(4).tolist() for one in priors],
    }
    print(stored)
    if "--write" in sys.argv:
        PRIOR_FILE.write_text(json.dumps(stored) + "\n")


def sized(site: Site, plots: np.ndarray, folder: Path) -> TreeTable:
    """By these plots alone."""
    with patch("fw_species.core.inventory.stock_learning.shipped_priors", lambda: priors_without(folder, site.name)):
        return estimate_sizes(site.trees, composition=site.only(plots)).added_to(site.trees)


def folds(site: Site, repeats: int = REPEATS) -> Iterator[np.ndarray]:
    """The plots that are held out."""
    for repeat in range(repeats):
        fold = np.random.default_rng(repeat).permutation(site.group.max() + 1)[site.group] % FOLDS
        yield from (fold == number for number in range(FOLDS))


def sites(folder: Path) -> None:
    """The RMSE of a plot's basal area, in three folds by cloud or cluster."""
    errors, inside = {}, []
    for site in (site_in(path, folder) for path in SITES):
        residuals, true = [], site.basal_area
        for held in folds(site):
            stock = estimate_stands(site.tally.plots.outline, sized(site, ~held, folder), all_covered=True).stock
            ours, low, high = stock.estimate(BASAL_AREA)
            by_peer = peer.fit(site.metrics[~held], true[~held])(site.metrics)
            residuals.append(np.c_[ours - true, by_peer - true, true[~held].mean() - true][held])
            inside += ((low <= true) & (true <= high))[held & np.isfinite(low)].tolist()
        errors[site.name] = np.sqrt(np.mean(np.concatenate(residuals) ** 2, axis=0)) / true.mean()
        print("{}: ours {:.1%}, peer {:.1%}, mean {:.1%}".format(site.name, *errors[site.name]))
    ours, of_peer, of_mean = np.mean(list(errors.values())[2:], axis=0)
    print(f"NEON: ours {ours:.1%}, peer {of_peer:.1%}, mean {of_mean:.1%}; {ours / of_peer:.2f} of the peer's")
    print(f"The intervals hold {np.mean(inside):.1%} of {len(inside):,} held-out plots")


def summed(site: Site, trees: TreeTable, members: list[np.ndarray]) -> Stands:
    """Each of the `members` marks the plots that form one stand."""
    outlines = site.tally.plots.outline
    stands = [tuple(outlines[plot][0] for plot in np.flatnonzero(plots)) for plots in members]
    return estimate_stands(stands, trees, all_covered=True)


def intervals(folder: Path) -> None:
    """Some clusters are drawn as the field data. The other clusters are stands, and all plots are the forest."""
    for path, drawn in ((VERCORS, 3), (VERCORS, 8), (SITES[1], 10), (FOREST / "neon_plots/SERC", 12)):
        site, random = site_in(path, folder), np.random.default_rng(0)
        clusters = site.group.max() + 1
        of_stands, of_forests, margins, assisted = [], [], [], 0
        for _ in range(DRAWS):
            chosen = np.isin(site.group, random.choice(clusters, drawn, replace=False))
            members = [site.group >= 0, *(site.group == number for number in np.unique(site.group[~chosen]))]
            stock = summed(site, sized(site, chosen, folder), members).stock
            estimate, low, high = stock.estimate(BASAL_AREA)
            hectares = site.tally.plots.hectares
            true = np.array([np.average(site.basal_area[plots], weights=hectares[plots]) for plots in members])
            is_inside = (low <= true) & (true <= high)
            of_forests.append(is_inside[0])
            of_stands += is_inside[1:][np.isfinite(low[1:])].tolist()
            margins.append((high[0] - low[0]) / 2 / estimate[0])
            assisted += stock.estimator[0] == "model-assisted"
        print(
            f"{site.name}, {drawn} of {clusters} clusters: {np.mean(of_stands):.0%} of stands and "
            f"{np.mean(of_forests):.0%} of forests inside, the forest within {np.nanmedian(margins):.0%}; "
            f"model-assisted in {assisted} of {DRAWS}"
        )


def species(folder: Path) -> None:
    """In the Vercors, the species and the stock are learned from the tallies of the other folds."""
    site, names = site_in(VERCORS, folder), ("PIAB", "ABAL", "FASY")
    stems = site.tally.tally
    basal_area = np.nan_to_num(basal_area_of(stems.dbh)) * stems.per_hectare
    true = np.column_stack([np.bincount(stems.plot, basal_area * (stems.species == name)) for name in names])
    inside = []
    for held in folds(site, repeats=1):
        result = map_species(VERCORS / "plots", composition=site.only(~held), crs="EPSG:2154")
        stored = estimate_sizes(result.trees, model=result.model.sizes).added_to(result.trees)
        by_probability = {name: values for name, values in stored.sizes.items() if not is_share_field(name)}
        for title, trees, plots in (
            ("its own plots, by the stored model", stored, ~held),
            ("held-out plots", result.trees, held),
            ("held-out plots, by the crowns' species", replace(stored, sizes=by_probability), held),
        ):
            columns = summed(site, trees, [plots]).columns
            errors = [columns[f"g_ha_{name}"][0] / mean - 1 for name, mean in zip(names, true[plots].mean(axis=0))]
            print(f"  {title}: " + ", ".join(f"{name} {error:+.0%}" for name, error in zip(names, errors)))
        clusters = [site.group == number for number in np.unique(site.group[held])]
        columns = summed(site, result.trees, clusters).columns
        for place, name in enumerate(names):
            means = np.array([true[plots, place].mean() for plots in clusters])
            inside += ((columns[f"g_lo_{name}"] <= means) & (means <= columns[f"g_hi_{name}"])).tolist()
    print(f"The species' intervals hold {sum(inside)} of {len(inside)} held-out clusters")


if __name__ == "__main__":
    run_parts(prior, sites, intervals, species)
