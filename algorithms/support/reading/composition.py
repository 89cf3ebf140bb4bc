"""The parameters that describe plot tallies and stand registers, and reading them."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterField

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.field import column_names
from ....core.field.composition import Composition, CompositionKind
from ....core.field.share_columns import mixtures_in, numbered_pairs, species_columns, species_in_heading
from ....core.field.status import GONE
from ....core.notes import Notes
from ....core.tables import headings
from ....core.tables.labels import clean_labels, clean_species
from ....core.text import listed
from .. import compat
from ..parameters.options import typed_values
from ..run import Run
from .field_labels import read_labels
from .measures import read_measures
from .plot_outlines import PlotOutlines, read_outlines
from .tables import Table, open_table
from .tally_rows import of_the_last_inventory, of_the_upper_storey, stems_per_hectare

if TYPE_CHECKING:
    from ..algorithm import Algorithm

# In a tally most species of a plot come several times, and in a table of shares once.
_MOSTLY_ONCE = 0.8


@dataclass(frozen=True)
class _Entries:
    """For each tree, or each species of a plot: its `row` in the table, its name and its amount."""

    kind: CompositionKind
    row: np.ndarray
    species: np.ndarray
    amount: np.ndarray
    fields: list[int]


def add_composition(algorithm: Algorithm) -> None:
    hint = (
        "Needs no stem positions: a tally with each tree's plot centre and radius, plots or stands with the share of "
        "each species, or polygons with a main species."
    )
    algorithm.add_table("COMPOSITION", "Plot tallies or stand register", hint, optional=True)
    hint = "By default the species field above, or one named like species."
    algorithm.add_field("COMPOSITION_SPECIES_FIELD", "Species in the tallies or register", "COMPOSITION", hint, True)
    algorithm.add(
        QgsProcessingParameterField(
            "SHARE_FIELDS", "Shares in the register", None, "COMPOSITION", allowMultiple=True, optional=True
        ),
        "One beside the species field, or one for each species. By default those with usual names.",
        advanced=True,
    )
    hint = "By default from a column named like radius or area."
    algorithm.add_number("PLOT_RADIUS", "Radius of the tallies' plots (m)", None, (0.5, 100), hint)


def read_composition(run: Run, crs: Crs | None, trees: Table | None = None, can_join: bool = False) -> Composition:
    """`crs` is None if the trees have no positions. If they name their plots, those names `can_join` the two.

    The fields that the user chose may be its own, or those of a reference or of these `trees`.
    """
    table, notes = open_table(run, "COMPOSITION"), Notes(run.monitor)
    if not sum(1 for _ in table.rows()):
        raise FileError(table.name, "has no rows", "choose a table of plots or stands with their species")
    for parameter in () if run.is_set("REFERENCE") else ("SPECIES_FIELD", "GROUP_FIELD"):
        name = run.value("String", parameter).strip()
        if name and trees is None:
            table.require(name)
        elif name and trees is not None and trees.find(name) is None and table.find(name) is None:
            notes.warn(f"Neither {trees.title} nor {table.title} has the field {name}, so {parameter} is not used.")
    own_names = headings.find_heading(table.names, (*column_names.PLOT_NAMES, *column_names.STAND_NAMES))
    groups = _named(run, table, "GROUP_FIELD")
    groups = own_names if groups is None else groups
    group = _names(table, groups)
    places = _places(run, table, crs, _names(table, own_names), group if can_join else None, notes)
    entries = _entries(run, table, places.plot, {own_names, groups, *places.columns}, notes)
    fields = listed([table.names[place] for place in entries.fields])
    notes.say(f"{table.title} holds {entries.kind.value}, from {fields}.")

    amounts, (height, diameter) = np.ones(len(places.plot)), np.full((2, len(places.plot)), np.nan)
    if entries.kind == CompositionKind.TALLY:
        heights, diameters = _size_fields(run, table)
        height, diameter = read_measures(run, table, heights, diameters, len(places.plot), notes)
        counted = np.where(of_the_last_inventory(table, places.plot, notes), places.plot, -1)
        amounts = stems_per_hectare(table, counted, places.hectares, diameter, notes) * (counted >= 0)
    # Diameters tell the storeys themselves, and the lower ones are the hidden stems.
    if not (diameter > 0).any():
        amounts = amounts * of_the_upper_storey(table, places.plot, notes)
    plot, amount = places.plot[entries.row], entries.amount * amounts[entries.row]
    height, diameter = height[entries.row], diameter[entries.row]
    if (amount < 0).any():
        raise FileError(table.name, f"has negative numbers in {fields}", "leave a share that is unknown empty")
    unplaced = np.count_nonzero(places.plot < 0)
    if unplaced:
        notes.warn(f"{unplaced:,} rows of {table.title} have no plot with a place and a size, and are left out.")
    rows = (plot >= 0) & (amount > 0)
    if not (entries.species[rows] != "").any():
        raise FileError(table.name, f"names no species in {fields}", "choose COMPOSITION_SPECIES_FIELD or SHARE_FIELDS")
    first_row = np.zeros(max(len(places.outlines), plot.max() + 1), np.int64)
    first_row[places.plot[places.plot >= 0]] = np.flatnonzero(places.plot >= 0)
    group = np.full(len(first_row), "") if group is None else group[first_row]
    return Composition(
        table.name,
        entries.kind,
        places.outlines,
        group,
        plot[rows],
        entries.species[rows],
        amount[rows],
        diameter[rows],
        height[rows],
        notes,
    )


def _named(run: Run, table: Table, parameter: str) -> int | None:
    """The field of a parameter that another table shares, if this one has it too."""
    is_given = run.algorithm.parameterDefinition(parameter) and run.is_set(parameter)
    return table.find(run.value("String", parameter).strip()) if is_given else None


def _names(table: Table, place: int | None) -> np.ndarray | None:
    if place is None:
        return None
    table.fill_down(place)
    return clean_labels(table.texts(place))


def _places(
    run: Run, table: Table, crs: Crs | None, names: np.ndarray | None, join_by: np.ndarray | None, notes: Notes
) -> PlotOutlines:
    if crs is not None:
        try:
            return read_outlines(run, table, crs, names, notes)
        except FileError:
            if join_by is None:
                raise
    if join_by is None:
        remedy = "give both tables a column of plot names, and choose it as GROUP_FIELD"
        raise FileError(table.name, "cannot be linked to trees that have no positions", remedy)
    notes.say(f"The plots of {table.title} are linked to the trees by their names.")
    plot = np.unique(np.append("", join_by), return_inverse=True)[1][1:] - 1
    return PlotOutlines((), plot, np.ones(len(plot)))


def _entries(run: Run, table: Table, plot: np.ndarray, taken: set[int | None], notes: Notes) -> _Entries:
    chosen = [table.require(name) for name in run.value(compat.FIELD_NAMES, "SHARE_FIELDS") if name]
    species = table.chosen(run, "COMPOSITION_SPECIES_FIELD")
    species = _named(run, table, "SPECIES_FIELD") if species is None else species
    if species is None:
        species = headings.find_heading(table.names, (*column_names.MAIN_SPECIES_NAMES, *column_names.SPECIES_NAMES))
    is_row_per_plot = len(np.unique(plot[plot >= 0])) > _MOSTLY_ONCE * np.count_nonzero(plot >= 0)
    pairs = numbered_pairs(table.names) if not chosen else []
    if pairs:
        names = np.concatenate([table.texts(place) for place, _ in pairs])
        return _shares(run, names, table.numbers([place for _, place in pairs]), [*np.ravel(pairs)], notes)
    wide = chosen if len(chosen) > 1 else []
    if not chosen and (species is None or is_row_per_plot):
        wide = _species_columns(table, {*taken, species})
    if wide:
        names = np.repeat([species_in_heading(table.names[place]) for place in wide], len(plot))
        return _shares(run, names, table.numbers(wide), wide, notes)
    if species is None and is_row_per_plot:
        others = (place for place in range(len(table.names)) if place not in taken)
        species = next((place for place in others if _mixtures(table, place)), None)
    if species is None:
        remedy = f"choose COMPOSITION_SPECIES_FIELD or SHARE_FIELDS among {listed(table.names, 20)}"
        raise FileError(table.name, "has neither a field named like species, nor a share for each", remedy)
    mixtures = _mixtures(table, species) if is_row_per_plot else None
    if mixtures:
        row, names, shares = zip(*((row, *part) for row, mixture in enumerate(mixtures) for part in mixture))
        return _Entries(CompositionKind.SHARES, np.array(row), _clean(run, names, notes), np.array(shares), [species])
    return _by_species_field(run, table, plot, species, chosen[0] if chosen else None, notes)


def _mixtures(table: Table, place: int) -> list[list[tuple[str, float]]] | None:
    return mixtures_in([str(text or "") for text in table.texts(place)])


def _species_columns(table: Table, taken: set[int | None]) -> list[int]:
    other = ("fid", "id", "objectid", *column_names.AREA_NAMES, *column_names.RADIUS_NAMES)
    taken = taken | {place for pair in headings.coordinate_pairs(table.names) for place in pair}
    places = [at for at, name in enumerate(table.names) if at not in taken and not headings.is_named(name, other)]
    values = table.sample(places).T if places else np.empty((0, 0))
    places = [place for place, column in zip(places, values) if np.isfinite(column).any()]
    values = values[np.isfinite(values).any(axis=1)]
    return [places[column] for column in species_columns([table.names[place] for place in places], values)]


def _shares(run: Run, names: np.ndarray, shares: np.ndarray, fields: list[int], notes: Notes) -> _Entries:
    """`shares` has a row for each field, and `names` are theirs end to end."""
    row = np.tile(np.arange(shares.shape[1], dtype=np.int64), len(shares))
    return _Entries(CompositionKind.SHARES, row, _clean(run, names, notes), np.nan_to_num(shares.ravel()), fields)


def _clean(run: Run, names: np.ndarray | tuple[str, ...], notes: Notes) -> np.ndarray:
    return clean_species(names, notes.say, typed_values(run, "UNKNOWN_SPECIES"))


def _by_species_field(
    run: Run, table: Table, plot: np.ndarray, field: int, share: int | None, notes: Notes
) -> _Entries:
    statuses = _named(run, table, "STATUS_FIELD")
    statuses = headings.find_heading(table.names, column_names.STATUS_NAMES) if statuses is None else statuses
    row, placed = np.arange(len(plot), dtype=np.int64), plot >= 0
    if np.bincount(plot[placed], minlength=1).max() <= 1:
        return _Entries(
            CompositionKind.MAIN_SPECIES, row, _clean(run, table.texts(field), notes), row * 0 + 1.0, [field]
        )
    if statuses is None:
        species, stands = _clean(run, table.texts(field), notes), np.ones(len(plot), bool)
    else:
        species, status = read_labels(run, table, field, statuses, notes)
        stands = np.asarray(status != GONE)
    pairs = set(zip(plot[placed].tolist(), species[placed].tolist()))
    if share is None:
        share = headings.find_heading(table.names, column_names.SHARE_NAMES)
    if share is None and len(pairs) > _MOSTLY_ONCE * placed.sum():
        share = headings.find_heading(table.names, (*column_names.STOCK_NAMES, *column_names.COUNT_NAMES, "n"))
    if share is not None:
        amount = np.nan_to_num(table.numbers([share])[0]) * stands
        return _Entries(CompositionKind.SHARES, row, species, amount, [field, share])
    return _Entries(CompositionKind.TALLY, row, species, 1.0 * stands, [field])


def _size_fields(run: Run, table: Table) -> Iterator[int | None]:
    """Those of the heights and the diameters."""
    for parameter, usual in (
        ("HEIGHT_FIELD", column_names.HEIGHT_NAMES),
        ("DIAMETER_FIELD", column_names.DIAMETER_NAMES),
    ):
        place = _named(run, table, parameter)
        yield headings.find_heading(table.names, usual) if place is None else place
