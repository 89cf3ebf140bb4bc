"""The fields that whole plots add to the trees: the species' shares, and each plot's own result."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ..crowns.tree_table import TreeTable
from ..field.species_groups import Groups
from ..notes import Notes
from .plot_results import PlotResult
from .quantities import PLOT_FIELD, LearnedTotal
from .size_model import StockModel
from .species_stock import SpeciesInPlots, learn_shares, share_columns, species_in_plots
from .stems_by_crown import StemsByCrown
from .stock_learning import plot_groups

# In centimetres. Plots that were measured from another diameter on cannot be compared with a model's stock.
_SAME_LIMIT = 0.6


def plot_columns(
    stock: StockModel,
    is_learned_here: bool,
    plots: StemsByCrown | None,
    trees: TreeTable,
    totals: np.ndarray,
    groups: Groups,
    notes: Notes,
) -> tuple[StockModel, dict[str, np.ndarray]]:
    """A stock that `is_learned_here` learns the shares too. `totals` has a column for each `LearnedTotal`."""
    if plots and abs(plots.calliper_limit - stock.calliper_limit) > _SAME_LIMIT:
        notes.say(
            f"The plots were measured from {plots.calliper_limit:g} cm on, and the model counts from "
            f"{stock.calliper_limit:g} cm on, so they are not compared."
        )
        plots = None
    found = species_in_plots(plots, trees, groups, notes) if plots else None
    if found and is_learned_here:
        stock = learn_shares(stock, found, trees, totals, notes)
    columns: dict[str, np.ndarray] = {}
    if plots:
        lines = [str(result) for result in _results(stock, is_learned_here, plots, trees, totals, found)]
        columns[PLOT_FIELD] = np.full(trees.count, "", object)
        columns[PLOT_FIELD][plots.crown] = np.array(lines, object)[plots.plot]
    for model in stock.species:
        columns |= share_columns(model, trees, totals, found)
    return stock, columns


def _results(
    stock: StockModel,
    is_learned_here: bool,
    plots: StemsByCrown,
    trees: TreeTable,
    totals: np.ndarray,
    found: SpeciesInPlots | None,
) -> Iterator[PlotResult]:
    measured = plots.measured(trees.height)
    mapped = plots.totals(totals[plots.crown])
    is_tested = is_learned_here and len(stock.held_out) > 0
    # A stored model has not seen these plots.
    held_out = stock.held_out if is_tested else mapped
    area_based = stock.area_based if is_tested and len(stock.area_based) else np.full(len(mapped), np.nan)
    group = plot_groups(plots.group, plots.centres(trees.top))
    for plot, hectares in enumerate(plots.hectares.tolist()):
        per_hectare = [(values[plot] / hectares).tolist() for values in (measured, mapped, held_out)]
        species = dict(zip(found.classes, found.measured[LearnedTotal.BASAL_AREA, plot].tolist())) if found else {}
        yield PlotResult(
            name=str(plots.name[plot] or plot + 1),
            group=int(group[plot]),
            hectares=hectares,
            measured=per_hectare[0],
            mapped=per_hectare[1],
            held_out=per_hectare[2],
            area_based=float(area_based[plot] / hectares),
            species=species,
        )
