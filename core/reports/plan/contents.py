"""What a plan says: the forest, the method and its validation, and a page for each stand."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from datetime import date

import numpy as np

from ...crowns.tree_table import TreeTable
from ...field.species_names import full_name
from ...findings import grave_findings
from ...geometry import points_in_polygons
from ...inventory.basis import MODEL, ROUGH
from ...inventory.estimators import MODEL_ASSISTED
from ...inventory.plot_results import PlotResult, compare_plots
from ...inventory.precision import FEWEST_PLOTS, Precision
from ...inventory.quantities import BASAL_AREA, VOLUME
from ...inventory.rounding import figure, interval
from ...inventory.stands import Stands
from ...inventory.stock import MOST_OUTSIDE, Stock
from ...inventory.volume import CARBON_FRACTION
from ...monitor import Monitor
from ..colours import GREY, class_colours
from .blocks import Beside, Block, Chapter, Heading, Listing, Plan, Text
from .maps import OVERVIEW, STAND_MAP, overview_map, tree_map
from .stock_tables import key_figures, plot_listing, short_name, species_blocks

_MOST_PLOTS_LISTED = 100


def plan_of(found: Stands, trees: TreeTable, title: str, remarks: Sequence[str], monitor: Monitor) -> Plan:
    """`remarks` tell of the survey, the field data and the species, as far as the run knows more than its trees do."""
    colours = species_colours(trees, found)

    def chapters() -> Iterator[Chapter]:
        totals = found.totals or found
        yield Chapter("The forest", [*_grave(found), *_forest(found, totals, trees, colours)])
        if totals.covered[0] > 0 and totals.stem_count[0]:
            yield Chapter(
                "Species, sizes and stands", [*species_blocks(totals, 0, colours), *_lists(found, totals, colours)]
            )
        yield Chapter("Method, field data and validation", list(_method(totals, remarks)))
        placed = np.flatnonzero(trees.is_placed)
        x, y = trees.top[placed].T
        stand, tree = points_in_polygons(found.outlines, x, y, monitor.check)
        first = np.searchsorted(stand, np.arange(len(found.outlines) + 1))
        for row in range(len(found.outlines)):
            monitor.advance(row / len(found.outlines))
            blocks = _stand(found, row, trees, placed[tree[first[row] : first[row + 1]]], colours)
            # A page is passed on alone, so each has the grave findings.
            yield Chapter(f"Stand {found.names[row]}", [*_grave(found), *blocks], is_stand=True)

    return Plan(title, date.today().isoformat(), chapters())


def species_colours(trees: TreeTable, found: Stands) -> dict[str, str]:
    """Those of the layer of trees. A species that is only in the stock takes one that is still free."""
    counts = Counter(filter(None, trees.species.tolist()))
    colours = class_colours(counts)
    of_all = class_colours({**dict.fromkeys(found.stock.classes if found.stock else (), 0.5), **counts})
    return {name: colour for name, colour in of_all.items() if colour not in colours.values()} | colours


def _grave(found: Stands) -> list[Block]:
    return [
        Text(f"Do not rely on this result. {finding.seen}", is_warning=True)
        for finding in grave_findings(found.findings)
    ]


def _forest(found: Stands, totals: Stands, trees: TreeTable, colours: Mapping[str, str]) -> Iterator[Block]:
    main = _main_species(found)
    if found.outlines:
        legend = [(full_name(name), colours[name]) for name, _ in Counter(main).most_common() if name in colours]
        legend += [("None or other", GREY)] * any(name not in colours for name in main)
        drawing = overview_map(found.outlines, found.names, [colours.get(name, GREY) for name in main], legend)
        yield from [drawing] if drawing else []
    elif trees.is_placed.any():
        rows = trees.is_placed
        drawing = tree_map((), trees.top[rows], trees.species[rows], trees.height[rows], colours, OVERVIEW)
        commonest = Counter(trees.species.tolist()).most_common(8)
        yield replace(drawing, legend=[(full_name(name), colours[name]) for name, _ in commonest if name in colours])
    if not totals.covered[0] > 0:
        yield Text("The survey covers none of these stands, so there are no figures.", is_warning=True)
        return
    yield Heading("Totals")
    yield from (Text(caution, is_warning=True) for caution in _cautions(totals, 0, "forest"))
    yield key_figures(totals, 0)
    if totals.stock and totals.stock.estimator[0]:
        yield Text(_estimator(totals.stock, 0), is_small=True)


def _main_species(found: Stands) -> list[str]:
    if found.stock:
        return found.stock.main_species.tolist()
    shares = np.c_[np.zeros(len(found.hectares)), np.nan_to_num(found.likely_shares)]
    return np.array(["", *found.likely_classes])[shares.argmax(axis=1)].tolist()


def _lists(found: Stands, totals: Stands, colours: Mapping[str, str]) -> Iterator[Block]:
    for title, table, first in (("Strata", totals, 1), ("Stands", found, 0)):
        stock = table.stock
        if not stock or not found.outlines or len(table.names) <= first:
            continue
        main, rows = stock.main_species.tolist(), []
        for row in range(first, len(table.names)):
            basal_area, volume = ([values[row] for values in stock.estimate(one)] for one in (BASAL_AREA, VOLUME))
            in_all = [value * table.covered_hectares[row] for value in volume]
            figures = figure(*basal_area), interval(*basal_area), figure(*volume), figure(*in_all)
            name = short_name(main[row])
            rows.append(
                [table.names[row], name, f"{table.hectares[row]:,.2f}", f"{table.covered_hectares[row]:,.2f}", *figures]
            )
        yield Heading(title)
        header = ("", "Main species", "ha", "Surveyed ha", "m²/ha", "95 % interval", "m³/ha", "m³ on the surveyed ha")
        yield Listing(header, rows, [colours.get(name, GREY) for name in main[first:]])


def _estimator(stock: Stock, row: int) -> str:
    if stock.estimator[row] == MODEL_ASSISTED:
        clusters = len({plot.group for plot in stock.plots[row]})
        return (
            f"The {len(stock.plots[row]):,} plots in this area, in {clusters:,} clusters, are taken as a sample of it. "
            "How far the estimates are off on them gives the intervals (the model-assisted estimator)."
        )
    return "The intervals are from how far the estimates are off on all field plots (the model-based estimator)."


def _method(totals: Stands, remarks: Sequence[str]) -> Iterator[Block]:
    stock = totals.stock
    yield Heading("Method")
    yield Text(
        "Single trees were found in an airborne laser scan. A tree counts in the stand that holds its top, and figures "
        "are per hectare of the ground that the survey covers. They are rounded to what their error allows."
    )
    if stock:
        yield Text(_sizes_method(stock))
        functions = stock.basis.volume.replace(" / biomass", ", and biomass") if stock.basis else "an unknown function"
        yield Text(
            f"Volume is stem volume by {functions}. "
            f"Biomass is dry mass above ground, and carbon is {CARBON_FRACTION:.0%} of it. The built-in functions were "
            "fitted to felled trees from other regions. In one forest they can be off by about 6% in volume and 25% "
            "in biomass. The intervals leave out this error."
        )
        yield Text("The dominant height is the mean height of the 100 thickest trees per hectare.")
    if remarks:
        yield Heading("Survey, field data and species")
        yield from map(Text, remarks)
    yield Heading("Validation")
    plots = stock.plots[0] if stock else []
    yield from _validation(stock, plots)
    warnings = list(dict.fromkeys(finding.seen for finding in totals.findings))
    if warnings:
        yield Heading("All warnings")
        yield from (Text(warning, is_small=True) for warning in warnings)
    if plots:
        yield Heading("Field plots in the forest")
        yield Text(
            "These estimates are the final ones. Plots that taught them fit better than in cross-validation.",
            is_small=True,
        )
        yield plot_listing(plots, _MOST_PLOTS_LISTED)


def _sizes_method(stock: Stock) -> str:
    if not stock.has_hidden:
        return "Diameters follow from each crown's height and width. Stems that are hidden under others do not count."
    limit = f" from {stock.calliper_limit:g} cm on" if stock.basis else ""
    has_shares = np.isfinite(stock.species_low).any()
    return (
        f"Field plots have taught how many stems{limit} each crown stands for, hidden ones too, and their basal area. "
    ) + (
        "They have also taught each species' share of these. Near a plot the shares lean towards what was measured, "
        "and on it they are as measured. A species whose interval begins at nothing is not listed by name."
        if has_shares
        else "The species' figures have no intervals, and are less sure than the totals."
    )


def _validation(stock: Stock | None, plots: Sequence[PlotResult]) -> Iterator[Block]:
    precision = stock.basis.precision if stock and stock.basis and stock.has_hidden else None
    if not precision:
        yield Text("Too few field plots have tested these figures, so their error is unknown.", is_warning=True)
        return
    yield Text(
        f"The errors are from cross-validation on {precision.plots:,} plots in {precision.groups:,} clusters: each "
        "cluster was estimated without its own field data. They hold for forest that is like those plots. The "
        "intervals of stands larger than a cluster are calculated from them, and were not tested in the field."
    )
    if len(plots) >= FEWEST_PLOTS:
        comparison = compare_plots(plots)
        errors = {
            "This inventory": comparison.of_map,
            "The area-based method, which uses no single trees": comparison.area_based,
            "The mean of the plots, without LiDAR": comparison.of_mean,
        }
        rows = [(name, f"{error:.0%}") for name, error in errors.items() if np.isfinite(error)]
        yield Listing((f"On the {len(plots):,} plots in the forest", "Typical error of basal area (RMSE)"), rows)
    if precision.of_shares:
        yield Text(f"{_share_error(precision)} Species with like crowns, such as fir and spruce, are confused most.")


def _share_error(precision: Precision) -> str:
    # At a share of one half, the error of the share equals that of its angle.
    return (
        f"Away from the plots, a species that is given half of a stand typically has from "
        f"{max(0.5 - precision.of_shares[0], 0):.0%} to {min(0.5 + precision.of_shares[0], 1):.0%} of it."
    )


def _stand(
    found: Stands, row: int, trees: TreeTable, members: np.ndarray, colours: Mapping[str, str]
) -> Iterator[Block]:
    hectares, stock = found.hectares[row], found.stock
    if not hectares > 0:
        yield Text("This stand has no outline.", is_warning=True)
        return
    if not found.covered[row] > 0:
        yield Text(f"The survey does not cover these {hectares:,.2f} ha, so there are no figures.", is_warning=True)
        return
    if not found.stem_count[row]:
        yield Text(f"No mapped tree stands on these {hectares:,.2f} ha.")
        return
    yield from (Text(caution, is_warning=True) for caution in _cautions(found, row, "stand"))
    main = stock.main_species[row] if stock else ""
    if main:
        yield Text(f"Main species: {full_name(main)}.")
    measures = trees.top[members], trees.species[members], trees.height[members]
    yield Beside(tree_map(found.outlines[row], *measures, colours, STAND_MAP), key_figures(found, row))
    yield from species_blocks(found, row, colours)
    if stock and stock.plots[row]:
        yield Heading("Field plots in this stand, beside the estimates for their own ground")
        yield plot_listing(stock.plots[row])
    if stock and stock.estimator[row] and stock.basis and stock.basis.precision:
        precision = stock.basis.precision
        yield Text(f"{_estimator(stock, row)} {_share_error(precision) if precision.of_shares else ''}", is_small=True)


def _cautions(found: Stands, row: int, what: str) -> Iterator[str]:
    stock = found.stock
    origin = stock.basis.origin if stock and stock.basis else ""
    if found.covered[row] < 1:
        yield f"The survey covers only {found.covered[row]:.0%} of this {what}. The figures are of that part."
    if any(finding.code == "selection_of_trees" for finding in found.findings):
        yield "These figures are of a selection of the trees, and not of the whole stock."
    if not (stock and stock.has_hidden):
        yield "Only the trees seen from the air count. In a layered stand, a quarter or more are hidden."
    elif not (stock.basis and stock.basis.precision):
        yield "The error of these figures is unknown, since too few field plots tested them."
    if any(finding.code == "species_shares_lost" for finding in found.findings):
        yield "Hidden stems take the species of the crown above them, so a species' stock can be off by half."
    if origin == ROUGH:
        yield "Sizes are rough, since no field diameters taught them. Volume may be off by half."
    if origin == MODEL:
        yield "Sizes are from a stored model, whose errors hold only for forest and LiDAR like its own."
    if stock and stock.outside[row] > MOST_OUTSIDE:
        yield (
            f"{stock.outside[row]:.0%} of the basal area is in trees unlike those measured in the field, so the "
            "errors may be larger than stated."
        )
