"""The tables of a plan for one stand, or for the whole forest."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ...field.measures import HEIGHT_EXPONENT
from ...field.species_names import full_name
from ...inventory.diameter_classes import class_diameters, class_spans, stand_table
from ...inventory.plot_results import PlotResult
from ...inventory.quantities import BASAL_AREA, BIOMASS, QUANTITIES, STEMS, VOLUME, Quantity
from ...inventory.rounding import figure, interval
from ...inventory.stands import Stands
from ...inventory.stock import Stock
from ...inventory.volume import CARBON_FRACTION
from ..colours import GREY
from .blocks import Block, Heading, Listing, Text

OTHERS = "Other or uncertain"

_MOST_SPECIES, _LEAST_SHARE, _MOST_PLOTS, _MOST_CLASSES = 5, 0.02, 8, 12
_BY_CLASS = (STEMS, BASAL_AREA, VOLUME)


@dataclass(frozen=True)
class SpeciesRow:
    """`places` are those of its classes in a `Stock`."""

    name: str
    places: list[int]
    colour: str


def listed_species(stock: Stock, row: int, colours: Mapping[str, str]) -> list[SpeciesRow]:
    """The largest first. Those that may not be there at all, since their interval begins at nothing, share a row."""
    basal_area = np.nan_to_num(stock.of_species(BASAL_AREA)[row])
    low = stock.species_limits(BASAL_AREA)[0][row]
    is_listed = (basal_area > _LEAST_SHARE * basal_area.sum()) & ~(low < 0.05)
    order = np.argsort(-basal_area, kind="stable").tolist()
    shown = [place for place in order if is_listed[place]][:_MOST_SPECIES]
    rows = [
        SpeciesRow(full_name(stock.classes[place]), [place], colours.get(stock.classes[place], GREY)) for place in shown
    ]
    others = [place for place in order if place not in shown]
    total = stock.estimate(BASAL_AREA)[0][row]
    if basal_area.any() and total - basal_area[shown].sum() > 0.001 * total:
        rows.append(SpeciesRow(OTHERS, others, GREY))
    return rows


def _amount(stock: Stock, row: int, quantity: Quantity, species: SpeciesRow) -> float:
    """The trees without a species count among the others."""
    by_class = stock.of_species(quantity)[row]
    without_species = max(stock.estimate(quantity)[0][row] - by_class.sum(), 0) if species.name == OTHERS else 0
    return float(by_class[species.places].sum() + without_species)


def by_species_and_class(stock: Stock, row: int, species: Sequence[SpeciesRow]) -> dict[Quantity, np.ndarray]:
    """For stems, basal area and volume: a row for each of the `species`, and a column for each diameter class."""
    stems, basal_area, volume = (
        np.array([_amount(stock, row, quantity, one) for one in species])
        if species
        else stock.estimate(quantity)[0][[row]]
        for quantity in _BY_CLASS
    )
    diameters = class_diameters(stock.class_starts, stock.calliper_limit)
    by_class = stock.by_diameter[row] * stems.sum() / max(stock.by_diameter[row].sum(), 1e-12)
    of_stems, of_basal_area = stand_table(by_class, diameters, stems, basal_area)
    # Thick stems are taller, and so have more volume for their basal area.
    of_volume = of_basal_area * diameters**HEIGHT_EXPONENT
    of_volume *= (volume / (of_volume.sum(axis=1) + 1e-300))[:, None]
    return dict(zip(_BY_CLASS, (of_stems, of_basal_area, of_volume)))


def short_name(name: str) -> str:
    """For a narrow column: the Latin name of a code."""
    full = full_name(name)
    return name if full == name else full.rpartition("(")[2].rstrip(")")


def key_figures(found: Stands, row: int) -> Listing:
    stock, hectares = found.stock, found.covered_hectares[row]
    rows = [("Area (ha)", f"{found.hectares[row]:,.2f}", "")]
    if found.covered[row] < 1:
        rows.append(("Surveyed (ha)", f"{hectares:,.2f}", ""))
    if not stock:
        rows.append(("Visible trees per ha", figure(found.stem_count[row] / hectares), ""))
        return Listing(("", "Estimate", ""), [*rows, ("Top height (m)", figure(found.top_height[row]), "")])

    def estimate(title: str, quantity: Quantity, factor: float = 1.0) -> tuple[str, str, str]:
        values = [factor * values[row] for values in stock.estimate(quantity)]
        return title, figure(*values), interval(*values)

    rows += [estimate(quantity.title, quantity) for quantity in QUANTITIES]
    rows += [
        estimate("Carbon (t/ha)", BIOMASS, CARBON_FRACTION),
        estimate("Volume in all (m³)", VOLUME, hectares),
        ("Quadratic mean diameter (cm)", figure(stock.mean_dbh[row]), ""),
        ("Dominant height (m)", figure(found.dominant_height[row]), ""),
    ]
    return Listing(("", "Estimate", "95 % interval" * any(limits for _, _, limits in rows)), rows)


def species_blocks(found: Stands, row: int, colours: Mapping[str, str]) -> Iterator[Block]:
    stock = found.stock
    if not stock:
        yield from _visible_species(found, row, colours)
        return
    species = listed_species(stock, row, colours)
    if species:
        yield Heading("Species")
        yield _species_listing(stock, row, species)
    if found.unclassified[row]:
        yield Text(f"{found.unclassified[row]:,} trees have no species.", is_small=True)
    if np.nansum(stock.by_diameter[row]) > 0 and np.isfinite(stock.estimate(BASAL_AREA)[0][row]):
        yield Heading("Diameter classes (cm), which are modelled and less sure than the figures above")
        yield from _class_listings(stock, row, species)


def _species_listing(stock: Stock, row: int, species: Sequence[SpeciesRow]) -> Listing:
    total = stock.estimate(BASAL_AREA)[0][row]
    has_limits = bool(np.isfinite(stock.species_low[row]).any())
    rows, shares = [], []
    for one in species:
        cells = [one.name]
        for quantity in _BY_CLASS:
            value = _amount(stock, row, quantity, one)
            low, high = (limits[row, one.places[0]] for limits in stock.species_limits(quantity))
            values = (value, np.nan, np.nan) if one.name == OTHERS else (value, low, high)
            cells.append(figure(*values) + (f" ({interval(*values)})" if interval(*values) else ""))
        shares.append(_amount(stock, row, BASAL_AREA, one) / total)
        rows.append([*cells, f"{shares[-1]:.0%}"])
    first = "With 95 % intervals" if has_limits else ""
    header = (first, *(quantity.title for quantity in _BY_CLASS), "Of basal area")
    return Listing(header, rows, [one.colour for one in species], shares)


def _class_listings(stock: Stock, row: int, species: Sequence[SpeciesRow]) -> Iterator[Listing]:
    tables = by_species_and_class(stock, row, species)
    spans = class_spans(stock.class_starts, stock.calliper_limit)
    filled = np.flatnonzero(stock.by_diameter[row] >= min(0.5, stock.by_diameter[row].max()))
    shown = np.arange(np.flatnonzero(stock.by_diameter[row] > 0)[0], filled[-1] + 1)
    titles = [span.replace(" to ", "\N{EN DASH}").replace(" and more", "+") for span in spans]
    titles[shown[-1]] = f"{max(stock.class_starts[shown[-1]], stock.calliper_limit):g}+"
    names = [one.name for one in species] if len(species) > 1 else []
    for quantity, table in tables.items():
        if not np.isfinite(table).all():
            continue
        table = table.copy()
        table[:, shown[-1]] = table[:, shown[-1] :].sum(axis=1)
        values = np.r_[table[: len(names)], table.sum(axis=0, keepdims=True)]
        for columns in np.array_split(shown, -(-len(shown) // _MOST_CLASSES)):
            rows = [[name, *map(_cell, cells[columns])] for name, cells in zip([*names, "All"], values)]
            yield Listing((quantity.title, *(titles[column] for column in columns)), rows, ends_in_sum=True)


def _cell(value: float) -> str:
    return figure(value) if value >= 0.05 else "\N{MIDDLE DOT}"


def _visible_species(found: Stands, row: int, colours: Mapping[str, str]) -> Iterator[Block]:
    shares = np.nan_to_num(found.likely_shares[row])
    shown = [place for place in np.argsort(-shares, kind="stable").tolist() if shares[place] >= _LEAST_SHARE]
    if not shown:
        yield Text("The trees have no species.")
        return
    names = [found.likely_classes[place] for place in shown]
    rows = [(full_name(name), f"{shares[place]:.0%}") for name, place in zip(names, shown)]
    yield Heading("Species")
    yield Listing(
        ("", "Share of visible trees"), rows, [colours.get(name, GREY) for name in names], shares[shown].tolist()
    )


def plot_listing(plots: Sequence[PlotResult], most: int = _MOST_PLOTS) -> Listing:
    """Of more than the `most`, only the mean is shown."""
    hectares = [plot.hectares for plot in plots]
    values = np.array([(*plot.measured[:2], *plot.mapped[:2]) for plot in plots])[:, [0, 2, 1, 3]]
    names = sorted({name for plot in plots for name in plot.species})
    species = np.array([[plot.species.get(name, 0) for name in names] for plot in plots])

    def line(title: str, figures: np.ndarray, basal_areas: np.ndarray) -> list[str]:
        stems, basal_area = (f"{value:,.0f}" for value in figures[:2]), (f"{value:.1f}" for value in figures[2:])
        main = ""
        if basal_areas.sum() > 0:
            main = f"{short_name(names[basal_areas.argmax()])} {basal_areas.max() / basal_areas.sum():.0%}"
        return [title, *stems, *basal_area, main]

    rows = [line(plot.name, *parts) for plot, *parts in zip(plots, values, species)] if len(plots) <= most else []
    if len(plots) > 1:
        means = (np.average(one, axis=0, weights=hectares) if one.size else np.zeros(0) for one in (values, species))
        rows.append(line(f"Mean of {len(plots):,} plots", *means))
    header = ("Plot", "Stems/ha measured", "estimated", "m²/ha measured", "estimated", "Main species measured")
    return Listing(header, rows, ends_in_sum=len(plots) > 1)
