"""The table from the field's codes to the classes that are mapped."""

from __future__ import annotations

import re

import numpy as np

from ..errors import FileError
from ..tables.headings import find_heading, is_named
from ..tables.labels import clean_labels, label_key
from ..tables.table import Table
from ..text import listed
from .column_names import SPECIES_NAMES

Groups = tuple[tuple[str, str], ...]
"""Pairs of a code of the field and the class that it is mapped as; with an empty class it is left out."""

_CODE_NAMES = ("code", "field_code", "from", "old", "original", "source", *SPECIES_NAMES)
_CLASS_NAMES = ("class", "group", "species_group", "map_class", "to", "new", "target", "Gruppe", "groupe", "grupo")


def grouped(species: np.ndarray, groups: Groups) -> np.ndarray:
    """A name that the groups do not list stays as it is."""
    class_of = {label_key(code): name for code, name in groups}
    names, place = np.unique(species, return_inverse=True)
    return np.array([class_of.get(label_key(name), name) if name else "" for name in names.tolist()], str)[place]


def read_groups(table: Table) -> Groups:
    code_field, class_field = _fields(table)
    codes, classes = table.texts(code_field).tolist(), table.texts(class_field).tolist()
    first = table.names[code_field], table.names[class_field]
    if table.has_guessed_headings and not is_named(first[0], _CODE_NAMES) and not is_named(first[1], _CLASS_NAMES):
        # A table that was typed without headings has its first pair in their place.
        codes, classes = [first[0], *codes], [first[1], *classes]
    groups: dict[str, tuple[str, str]] = {}
    for cell, name in zip(codes, clean_labels(classes).tolist()):
        for code in filter(None, clean_labels(_codes_in(cell)).tolist()):
            if groups.setdefault(label_key(code), (code, name))[1] != name:
                problem = f"puts {code} in both '{groups[label_key(code)][1]}' and '{name}'"
                raise FileError(table.name, problem, "keep one row for each code")
    if not groups:
        raise FileError(table.name, "lists no code", "write a code and its class in each row")
    return tuple(groups.values())


def _codes_in(cell: object) -> list[object]:
    """A cell may list several, but 12,0 is a number."""
    return [*re.split(r"[;+]|,(?!0+$)", cell)] if isinstance(cell, str) else [cell]


def _fields(table: Table) -> tuple[int, int]:
    places = [place for place, name in enumerate(table.names) if name.lower() != "fid"]
    if len(places) < 2:
        problem = f"has only the column {listed(table.names)}"
        raise FileError(table.name, problem, "give it one of the field's codes and one of the classes to map")
    codes, classes = find_heading(table.names, _CODE_NAMES), find_heading(table.names, _CLASS_NAMES)
    # Species is as good a heading for the classes as for the codes.
    if codes is None or (classes is None and codes != places[0]):
        codes = next(place for place in places if place != classes)
    return codes, next(place for place in places if place != codes) if classes is None else classes
