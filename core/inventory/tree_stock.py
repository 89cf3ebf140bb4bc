"""What each tree adds to a sum, whether that is of a stand, a forest or a raster's cell."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy.spatial import cKDTree

from ..crowns.tree_table import Mixture, TreeTable
from ..notes import Notes
from ..stored_findings import SIZES
from ..tables.labels import clean_labels
from .basis import Basis, read_basis
from .plot_results import PlotResult, read_plot_results
from .precision import Precision
from .quantities import BASAL_AREA, BIOMASS, PLOT_FIELD, QUANTITIES, STEMS, VOLUME, LearnedTotal, OwnStems, Quantity
from .species_stock import stock_mixtures
from .volume import FITTED_BIOMASS, check_form_factor

# In metres. Two tops this close and this alike in height are one point of the cloud.
_SAME_PLACE, _SAME_HEIGHT = 0.02, 0.5
_MOST_UNTAUGHT = 0.1


@dataclass(frozen=True)
class TreeStock:
    """Unless it `has_hidden` stems, its `values` are of the visible trees alone. `mixtures` part them by species.

    `plots` are the field plots that the map carries, with their `plot_centres`. If it `has_shares`, those plots have
    taught most of the `mixtures`.
    """

    trees: TreeTable
    has_hidden: bool
    basis: Basis | None
    values: Mapping[Quantity, np.ndarray]
    mixtures: Mapping[LearnedTotal, Mixture]
    plots: list[PlotResult]
    plot_centres: np.ndarray
    has_shares: bool

    @property
    def classes(self) -> tuple[str, ...]:
        return self.mixtures[LearnedTotal.BASAL_AREA].classes

    @property
    def precision(self) -> Precision | None:
        return self.basis.precision if self.basis and self.has_hidden else None


def tree_stock(trees: TreeTable, used: np.ndarray, notes: Notes) -> TreeStock:
    """`used` are the rows that will be summed. Of the trees' sizes, only dbh must be there."""
    has_hidden = STEMS.tree_field in trees.sizes and BASAL_AREA.tree_field in trees.sizes
    values = {quantity: _of_trees(quantity, trees, has_hidden) for quantity in QUANTITIES}
    mixtures, is_taught = stock_mixtures(trees, mixture_of(trees))
    plots, centres = read_plot_results(trees.sizes.get(PLOT_FIELD, np.full(trees.count, "")), trees.top)
    _check_volumes(trees, notes)
    basis = _basis(trees.sizes, used, notes)
    basal_area = np.nan_to_num(values[BASAL_AREA])
    untaught = basal_area[~is_taught].sum() / max(basal_area.sum(), 1e-12)
    if basis and basis.precision and basis.precision.of_shares and untaught > _MOST_UNTAUGHT:
        notes.warn(
            f"For {untaught:.0%} of the basal area, the species' shares that the plots taught are lost, since species "
            "were changed or fields were left out. There, hidden stems take the species of their crown, which can put "
            "a species' stock off by half.",
            "Run Estimate sizes on this map, with the field data.",
            code="species_shares_lost",
        )
    return TreeStock(trees, has_hidden, basis, values, mixtures, plots, centres, untaught <= _MOST_UNTAUGHT)


def mixture_of(trees: TreeTable) -> Mixture:
    """Without probabilities, each tree's species is certain."""
    if trees.mixture:
        return trees.mixture
    names, label = np.unique(np.append("", clean_labels(trees.species)), return_inverse=True)
    return Mixture(tuple(names[1:].tolist()), label[1:, None] == np.arange(1, len(names)))


def counted_trees(trees: TreeTable, notes: Notes) -> np.ndarray:
    """The rows that have a position. Of a tree that two merged maps share, the larger crown counts."""
    rows = np.flatnonzero(trees.is_placed)
    doubled = _doubled(trees, rows)
    if len(doubled):
        notes.warn(
            f"{len(doubled):,} trees have the very top of another, as in merged maps of overlapping tiles, and are "
            "counted once. Crowns that a tile's edge has cut may still count twice.",
            "Map all tiles in one run, by giving their folder.",
            code="doubled_trees",
        )
    return np.setdiff1d(rows, doubled)


def _doubled(trees: TreeTable, rows: np.ndarray) -> np.ndarray:
    # A table of field stems may have several at one stool, but it has no crowns.
    if not (trees.sizes or trees.cover):
        return rows[:0]
    first, second = rows[cKDTree(trees.top[rows]).query_pairs(_SAME_PLACE, output_type="ndarray")].T
    is_same = np.abs(trees.height[first] - trees.height[second]) < _SAME_HEIGHT
    is_smaller = trees.crown_area[first] < trees.crown_area[second]
    return np.unique(np.where(is_smaller, first, second)[is_same])


def _of_trees(quantity: Quantity, trees: TreeTable, has_hidden: bool) -> np.ndarray:
    sizes = trees.sizes
    stored = quantity.tree_field if has_hidden else quantity.stem_field
    if stored in sizes:
        return sizes[stored]
    unknown = np.full(trees.count, np.nan)
    # The maps of release 0.3.0 have no biomass.
    biomass = sizes.get(BIOMASS.stem_field)
    if biomass is None:
        biomass = FITTED_BIOMASS.of(sizes["dbh"], trees.height, trees.species)
    volume = sizes.get(VOLUME.stem_field, unknown)
    of_own_stem = quantity.of_stem(OwnStems(sizes["dbh"], trees.height, volume, trees.species, biomass))
    if not has_hidden:
        return of_own_stem
    return of_own_stem * sizes.get(VOLUME.tree_field, unknown) / np.maximum(volume, 1e-4)


def _basis(sizes: Mapping[str, np.ndarray], tree: np.ndarray, notes: Notes) -> Basis | None:
    lines = sizes.get("size_basis")
    if lines is None or not len(lines):
        return None
    is_one_line_repeated = not lines.strides[0]
    rows = [0] if is_one_line_repeated or not len(tree) else tree.tolist()
    # As one array of text, a million lines would take half a gigabyte.
    different = {str(lines[row]) for row in rows}
    if len(different) > 1:
        seen = f"The trees' sizes come from {len(different):,} different runs."
        notes.warn(seen, "Estimate them again in one.", code="sizes_of_several_runs")
        return None
    return read_basis(different.pop())


def _check_volumes(trees: TreeTable, notes: Notes) -> None:
    """The maps of earlier releases carry no findings, and users edit fields."""
    if VOLUME.stem_field not in trees.sizes or notes.has("form_factor"):
        return
    trial = notes.muted()
    check_form_factor(trees.sizes["dbh"], trees.height, trees.sizes[VOLUME.stem_field], trial)
    for finding in trial.findings:
        notes.add(replace(finding, step=SIZES))
