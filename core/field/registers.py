"""The shares of species in a stand register: in a column each, in numbered pairs, as text, or in a row each."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..errors import FileError
from ..tables.headings import coordinate_pairs, find_heading, is_named
from ..tables.labels import clean_species
from ..tables.table import Table
from ..text import listed
from . import column_names
from .field_data import Shares
from .row_checks import are_totals
from .settings import FieldSettings
from .share_columns import adds_up, columns_of_shares, is_unknown_code, mixtures_in, numbered_pairs, species_in_heading
from .status import GONE
from .stem_rows import StemColumns, read_labels
from .storeys import of_the_upper_storey

# In a tally most species of a plot come several times, and in a table of shares once.
_MOSTLY_ONCE = 0.8


@dataclass(frozen=True)
class _Entries:
    """For each species of a plot: its `row` in the table, its name and its share. They are from these `columns`."""

    row: np.ndarray
    species: np.ndarray
    share: np.ndarray
    columns: list[int]
    are_main_species: bool = False


def read_register(
    table: Table, plot: np.ndarray, columns: StemColumns, settings: FieldSettings
) -> tuple[Shares, str] | None:
    """The shares, and the headings that they are from; None for a tally."""
    entries = _find_entries(table, plot, columns, {*table.uses}, settings)
    if entries is None:
        return None
    headings = listed([table.names[place] for place in entries.columns])
    share = entries.share * of_the_upper_storey(table, plot)[entries.row]
    if (share < 0).any():
        raise FileError(table.name, f"has negative numbers in {headings}", "leave a share that is unknown empty")
    for place in entries.columns:
        table.note_use(place, "species or its share")
    plot = plot[entries.row]
    kept = (plot >= 0) & (share > 0) & ~are_totals(entries.species)
    return Shares(plot[kept], entries.species[kept], share[kept], entries.are_main_species), headings


def _find_entries(
    table: Table, plot: np.ndarray, columns: StemColumns, taken: set[int | None], settings: FieldSettings
) -> _Entries | None:
    chosen = [table.require(name) for name in settings.share_fields]
    pairs = [] if chosen else numbered_pairs(table.names)
    if pairs:
        names = np.concatenate([table.texts(species) for species, _ in pairs])
        entries = _from_columns(table, names, [share for _, share in pairs], settings)
        return replace(entries, columns=[place for pair in pairs for place in pair])

    species_column = columns["species"]
    placed = plot[plot >= 0]
    is_row_per_plot = len(np.unique(placed)) > _MOSTLY_ONCE * len(placed)
    share_columns = chosen if len(chosen) > 1 else []
    if not chosen and (species_column is None or is_row_per_plot):
        share_columns = _columns_of_species(table, {*taken, species_column})
    if share_columns:
        names = np.repeat([species_in_heading(table.names[place]) for place in share_columns], table.size)
        return _from_columns(table, names, share_columns, settings)

    if species_column is None and is_row_per_plot:
        others = (place for place in range(len(table.names)) if place not in taken)
        species_column = next((place for place in others if _from_text(table, place)), None)
    if species_column is None and columns["diameter"] is not None and not is_row_per_plot:
        return None
    if species_column is None:
        remedy = f"choose COMPOSITION_SPECIES_FIELD or SHARE_FIELDS among {listed(table.names, 20)}"
        raise FileError(table.name, "has neither a field named like species, nor a share for each", remedy)
    entries_in_text = _from_text(table, species_column) if is_row_per_plot else None
    if entries_in_text:
        return replace(entries_in_text, species=_cleaned(table, entries_in_text.species, settings))
    return _from_rows(table, plot, species_column, columns["status"], chosen, settings)


def _columns_of_species(table: Table, taken: set[int | None]) -> list[int]:
    other_names = ("fid", "id", "objectid", *column_names.AREA_NAMES, *column_names.RADIUS_NAMES)
    taken = taken | {place for pair in coordinate_pairs(table.names) for place in pair}
    places = [at for at, name in enumerate(table.names) if at not in taken and not is_named(name, other_names)]
    values = table.sample(places).T if places else np.empty((0, 0))
    has_numbers = np.isfinite(values).any(axis=1)
    places = [place for place, is_kept in zip(places, has_numbers) if is_kept]
    headings = [table.names[place] for place in places]
    columns = columns_of_shares(headings, values[has_numbers])
    unknown = [headings[column] for column in columns if is_unknown_code(headings[column])]
    if unknown and not adds_up(np.nansum(values[has_numbers][columns], axis=0)):
        seen = f"These headings are taken for species, though they are no known names: {listed(unknown)}."
        table.notes.warn(seen, "If they are not, choose SHARE_FIELDS.", code="species_codes_assumed")
    return [places[column] for column in columns]


def _from_columns(table: Table, names: np.ndarray, columns: list[int], settings: FieldSettings) -> _Entries:
    """`names` are those of all rows of the first column, then of the second, and so on."""
    row = np.tile(np.arange(table.size, dtype=np.int64), len(columns))
    share = np.nan_to_num(table.numbers(columns).ravel())
    return _Entries(row, _cleaned(table, names, settings), share, columns)


def _from_text(table: Table, place: int) -> _Entries | None:
    mixtures = mixtures_in([str(text or "") for text in table.texts(place)])
    if not mixtures:
        return None
    row = np.repeat(np.arange(table.size, dtype=np.int64), [len(mixture) for mixture in mixtures])
    names = [name for mixture in mixtures for name, _ in mixture]
    shares = [share for mixture in mixtures for _, share in mixture]
    return _Entries(row, np.array(names), np.array(shares), [place])


def _from_rows(
    table: Table,
    plot: np.ndarray,
    species_column: int,
    status_column: int | None,
    chosen: list[int],
    settings: FieldSettings,
) -> _Entries | None:
    """None if the rows are single trees."""
    row = np.arange(table.size, dtype=np.int64)
    is_placed = plot >= 0
    if np.bincount(plot[is_placed], minlength=1).max() <= 1:
        species = _cleaned(table, table.texts(species_column), settings)
        return _Entries(row, species, np.ones(table.size), [species_column], are_main_species=True)
    share_column = chosen[0] if chosen else find_heading(table.names, column_names.SHARE_NAMES)
    pairs = set(zip(plot[is_placed].tolist(), table.labels(species_column)[is_placed].tolist()))
    if share_column is None and len(pairs) > _MOSTLY_ONCE * is_placed.sum():
        share_column = find_heading(table.names, (*column_names.STOCK_NAMES, *column_names.COUNT_NAMES, "n"))
    if share_column is None:
        return None
    species, status = read_labels(table, species_column, status_column, settings)
    share = np.nan_to_num(table.column(share_column)) * (status != GONE)
    return _Entries(row, species, share, [species_column, share_column])


def _cleaned(table: Table, names: np.ndarray, settings: FieldSettings) -> np.ndarray:
    return clean_species(names, table.notes.say, settings.unknown_species)
