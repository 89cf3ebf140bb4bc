"""The labels of field trees: their species, unless that is unknown or the tree is dead."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ....core.errors import FileError
from ....core.field.column_names import STATUS_NAMES
from ....core.field.status import DEAD, DeadTrees, label_dead, read_status, status_meanings
from ....core.notes import Notes
from ....core.tables.headings import find_heading
from ....core.tables.labels import clean_labels, clean_species, is_dead
from ....core.text import listed
from ..parameters.options import add_option, add_values, typed_values
from ..run import Run
from .tables import Table

if TYPE_CHECKING:
    from ..algorithm import Algorithm

_DEAD_TREES = ("One class, dead", "A dead class for each species", "No label", "Their species, as if alive")


def add_unknown_species(algorithm: Algorithm) -> None:
    hint = "By default those such as 999, -1 and XX. Words such as unknown always count."
    add_values(algorithm, "UNKNOWN_SPECIES", "Codes of an unknown species", hint)


def add_status(algorithm: Algorithm, table: str, hint: str) -> None:
    algorithm.add_field("STATUS_FIELD", "Status: live or dead", table, hint, advanced=True)
    add_values(algorithm, "DEAD_VALUES", "Status of dead trees", "By default words such as dead or snag.")
    add_option(algorithm, "DEAD_TREES", "Label of dead trees", _DEAD_TREES, "By default one class.")


def read_labels(
    run: Run, table: Table, species_field: int | None, status_field: int | None, notes: Notes
) -> tuple[np.ndarray, np.ndarray | None]:
    """Each row's label, and its status if the table has one."""
    if species_field is None:
        species = np.array(["" for _ in table.rows()], str)
    else:
        species = clean_species(table.texts(species_field), notes.say, typed_values(run, "UNKNOWN_SPECIES"))
    dead_values = typed_values(run, "DEAD_VALUES")
    if status_field is None:
        if dead_values:
            remedy = f"choose STATUS_FIELD among {listed(table.names, 20)}"
            raise FileError(table.name, "is given DEAD_VALUES, but no field that holds them", remedy)
        return species, None
    status = read_status(clean_labels(table.texts(status_field)), table.names[status_field], dead_values, notes)
    choice = DeadTrees(run.value("Enum", "DEAD_TREES")) if run.is_set("DEAD_TREES") else DeadTrees.ONE_CLASS
    return (species if species_field is None else label_dead(species, status, choice, notes)), status


def note_unused_status(table: Table, species: np.ndarray, notes: Notes) -> None:
    """For labels that may have passed through the matching, where the user has already decided about dead trees."""
    place = find_heading(table.names, STATUS_NAMES)
    if place is None:
        return
    values = clean_labels(table.texts(place)).tolist()
    meaning = status_meanings(table.names[place], values)
    labels = [name for name, value in zip(species.tolist(), values) if name and meaning[value] == DEAD]
    as_live = sum(not is_dead(name) for name in labels)
    if as_live:
        notes.warn(
            f"{as_live:,} trees are dead by {table.names[place]}, but are learned as their species. "
            "Choose it as STATUS_FIELD to make them a class, or to leave them out."
        )
