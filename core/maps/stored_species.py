"""Reads what an earlier classification has left in a table of trees."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import dropwhile, takewhile

import numpy as np

from ..crowns.tree_table import Mixture, TreeTable
from ..errors import FileError
from ..inventory.quantities import is_share_field
from ..tables.headings import class_fields
from ..tables.table import Table
from ..validation.accuracy import MOST_CLASSES

TIE = 0.005
"""Stored probabilities are rounded, so a species within this of the likeliest was not changed by hand."""

_SUM_WITHIN, _ROUNDING, _SHAPEFILE_BYTES = 0.05, 2e-5, 10
_FEWEST_RENAMED = 5
_AFTER_THE_PROBABILITIES = ("unusual", "novelty", "held_out", "taught_by")


def species_places(table: Table) -> list[int]:
    """Of its fields. A table's own species, with no probability beside it, is none of them."""
    names = [name.lower() for name in table.names]
    first = names.index("species") if "species" in names else len(names)
    if names[first + 1 : first + 2] not in (["probability"], ["probabilit"]):
        return []
    later = dropwhile(lambda place: not names[place].startswith("p_"), range(first + 2, len(names)))
    more = takewhile(lambda place: names[place].startswith("p_") or names[place] in _AFTER_THE_PROBABILITIES, later)
    # The shares of the stock were learned from these probabilities, and do not hold for others.
    shares = [place for place, name in enumerate(names) if is_share_field(name)]
    return [first, first + 1, *more, *shares]


def probability_places(table: Table) -> list[int]:
    return [place for place, name in enumerate(table.names) if name.startswith("p_")]


def with_species(trees: TreeTable, table: Table, species_field: str = "") -> TreeTable:
    """With their probabilities, if the table has those."""
    place = table.choose(species_field, ["species"])
    if place is None:
        table.notes.warn("The trees have no field species, so there are no shares.", code="no_species_field")
        return trees
    species = table.labels(place)
    count = len(set(species.tolist()) - {""})
    if count > MOST_CLASSES:
        raise FileError(table.name, f"has {count:,} different species", "choose the species field")
    return replace(trees, species=species, mixture=read_mixture(table, place, species))


def read_mixture(table: Table, species_column: int, species: np.ndarray) -> Mixture | None:
    """The p_ fields, if they belong to these `species`. One that was changed by hand is certain."""
    places = probability_places(table)
    if not len(species) or table.names[species_column] != "species" or table.find("probability") is None or not places:
        return None
    probabilities = np.array(table.numbers(places).T, np.float32)
    is_known = np.isfinite(probabilities).all(axis=1)
    if not is_known.any() or np.abs(probabilities[is_known].sum(axis=1) - 1).max() > _SUM_WITHIN:
        seen = "The p_ fields do not add up to 1, so each tree counts wholly for its species."
        table.notes.warn(seen, code="probabilities_do_not_add_up")
        return None
    headings = [table.names[place] for place in places]
    classes = _classes(headings, species[is_known], probabilities[is_known].argmax(axis=1))
    classes += sorted(set(species.tolist()) - {"", *classes})
    probabilities = np.pad(np.nan_to_num(probabilities), ((0, 0), (0, len(classes) - len(places))))
    is_named = species[:, None] == np.array(classes)
    differs = ~is_known | is_changed_by_hand(table, probabilities, is_named)
    probabilities[differs] = is_named[differs]
    changed = np.count_nonzero(differs & is_known)
    if changed:
        table.notes.say(f"{changed:,} trees are not of their likeliest species, and count as named.")
    probabilities /= np.maximum(probabilities.sum(axis=1, keepdims=True), 1e-9)
    return Mixture(tuple(classes), probabilities, is_set_by_hand=differs)


def with_held_out(trees: TreeTable, table: Table) -> TreeTable:
    """A table keeps only the species of cross-validation, so that takes the place of the likeliest one."""
    place, mixture = table.find("held_out"), trees.mixture
    if place is None or not mixture:
        return trees
    row, column = np.nonzero(table.labels(place)[:, None] == np.array(mixture.classes))
    likeliest = mixture.probabilities[row].argmax(axis=1)
    held_out = mixture.probabilities.copy()
    held_out[row, likeliest] = mixture.probabilities[row, column]
    held_out[row, column] = mixture.probabilities[row, likeliest]
    return replace(trees, mixture=replace(mixture, held_out=held_out))


def is_changed_by_hand(table: Table, probabilities: np.ndarray, is_named: np.ndarray) -> np.ndarray:
    """A map that keeps the species' shares names less likely ones too, but with their own probability."""
    of_named = (probabilities * is_named).sum(axis=1)
    place = table.find("probability", "probabilit")
    stated = np.nan if place is None else table.column(place)
    return ~(of_named >= probabilities.max(axis=1) - TIE) & ~(np.abs(of_named - stated) < _ROUNDING)


def _classes(fields: list[str], labels: np.ndarray, likeliest: np.ndarray) -> list[str]:
    """A field's name lacks the signs of its class, and a shapefile cuts it short, so its trees tell the name."""
    classes: list[str] = []
    for number, field in enumerate(fields):
        names, counts = np.unique(labels[likeliest == number], return_counts=True)
        fitting = (name for name in names[np.argsort(-counts)].tolist() if name and _is_field_of(name, field))
        name = next((name for name in fitting if name not in classes), "")
        # A class has been renamed if all its trees, and no others, have one new name.
        if not name and len(names) == 1 and counts[0] == np.count_nonzero(labels == names[0]) >= _FEWEST_RENAMED:
            name = "" if any(_is_field_of(names[0], other) for other in fields) else str(names[0])
        classes.append(name or field[2:])
    return classes


def _is_field_of(name: str, field: str) -> bool:
    """Names that would be alike get a number."""
    (expected,) = class_fields("p_", [name])
    # A cut may lose a trailing space, or half of a letter.
    if _SHAPEFILE_BYTES - 2 <= len(field.encode()) <= _SHAPEFILE_BYTES < len(expected.encode()):
        return expected.startswith(field[:-2] if field[-1].isdigit() else field)
    return re.fullmatch(rf"{re.escape(expected)}(_\d+)*", field) is not None
