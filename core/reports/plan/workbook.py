"""An inventory as the sheets of a workbook. Its figures keep their decimals, so that sums of them come out right."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from datetime import date

import numpy as np

from ...field.species_names import full_name
from ...findings import grave_findings
from ...inventory.quantities import BASAL_AREA, BIOMASS, QUANTITIES, STEMS, VOLUME
from ...inventory.settings import SHEETS
from ...inventory.stands import Stands
from ...inventory.volume import CARBON_FRACTION
from ...tables.workbook_writer import Cell, Sheets
from .stock_tables import by_species_and_class, listed_species

_LIMITS = ("", ", lower 95 % limit", ", upper 95 % limit")


def sheets_for(found: Stands, title: str, check: Callable[[], None]) -> Sheets:
    totals = found.totals or found
    # Without stands, the forest is the only area.
    tables = [("Total", totals), ("Stand", found)] if found.outlines else [("Total", totals)]
    species = [row for kind, table in tables for row in _species(kind, table)]
    classes = [row for kind, table in tables for row in _classes(kind, table, check)]
    by_species = [f"{quantity.title}{limit}" for quantity in QUANTITIES for limit in _LIMITS]
    by_class = [STEMS.title, BASAL_AREA.title, VOLUME.title]
    sheets: list[Sequence[Sequence[Cell]]] = [
        _areas(totals, "Forest or stratum"),
        _areas(found, "Stand"),
        [["Kind", "Name", "Species", "Code", *by_species], *species],
        [["Kind", "Name", "Species", "From (cm)", "To (cm)", *by_class], *classes],
        [["Note"], *([note] for note in _notes(found, title))],
    ]
    return dict(zip(SHEETS, sheets))


def _areas(found: Stands, heading: str) -> list[list[Cell]]:
    is_covered = np.where(found.covered > 0, 1, np.nan)
    columns = {
        heading: np.array(found.names, str),
        "Area (ha)": found.hectares.round(4),
        "Surveyed (ha)": found.covered_hectares.round(4),
        "Visible trees": found.stem_count * is_covered,
        "Top height (m)": found.top_height.round(1),
    }
    stock = found.stock
    if stock:
        columns["Main species"] = np.array([full_name(name) for name in stock.main_species.tolist()], str)
        columns["Dominant height (m)"] = found.dominant_height.round(1)
        columns["Quadratic mean diameter (cm)"] = stock.mean_dbh.round(1)
        figures = [(quantity.title, quantity, np.ones(1)) for quantity in QUANTITIES]
        figures += [
            ("Carbon (t/ha)", BIOMASS, np.full(1, CARBON_FRACTION)),
            ("Volume in all (m³)", VOLUME, found.covered_hectares),
            ("Biomass in all (t)", BIOMASS, found.covered_hectares),
            ("Carbon in all (t)", BIOMASS, CARBON_FRACTION * found.covered_hectares),
        ]
        for title, quantity, factor in figures:
            for limit, values in zip(_LIMITS, stock.estimate(quantity)):
                columns[title + limit] = (factor * values).round(quantity.decimals)
        columns["Estimator"] = stock.estimator
        columns["Field plots"] = np.array([len(plots) for plots in stock.plots])
    return [list(columns), *map(list, zip(*(values.tolist() for values in columns.values())))]


def _species(kind: str, found: Stands) -> Iterator[list[Cell]]:
    stock = found.stock
    if not stock:
        return
    names = [full_name(name) for name in stock.classes]
    values = np.stack([stock.by_species, stock.species_low, stock.species_high], axis=3).round(2)
    for row, place in np.argwhere(stock.of_species(BASAL_AREA) >= 0.005).tolist():
        yield [kind, found.names[row], names[place], stock.classes[place], *values[row, place].ravel().tolist()]


def _classes(kind: str, found: Stands, check: Callable[[], None]) -> Iterator[list[Cell]]:
    stock = found.stock
    if not stock:
        return
    starts = np.maximum(stock.class_starts, stock.calliper_limit).tolist()
    ends = [*stock.class_starts[1:], np.nan]
    for row in np.flatnonzero(stock.by_diameter.sum(axis=1) > 0).tolist():
        check()
        species = listed_species(stock, row, {})
        names = [one.name for one in species] or ["All"]
        values = np.stack(list(by_species_and_class(stock, row, species).values()), axis=2).round(2)
        for place, column in np.argwhere((values > 0).any(axis=2)).tolist():
            yield [kind, found.names[row], names[place], starts[column], ends[column], *values[place, column].tolist()]


def _notes(found: Stands, title: str) -> Iterator[str]:
    yield f"{title}, {date.today().isoformat()}"
    yield "Figures are per hectare of the surveyed ground. The plan gives the method and the validation."
    if found.stock and found.stock.has_hidden:
        yield f"They include the hidden stems from {found.stock.calliper_limit:g} cm on."
        yield "The intervals leave out the errors of the functions of volume and biomass."
    yield "The diameter classes are modelled, and are less sure than the totals."
    for finding in dict.fromkeys([*grave_findings(found.findings), *found.findings]):
        yield "Do not rely on this result. " * finding.is_grave + finding.seen
