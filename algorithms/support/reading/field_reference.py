"""The parameters that describe a field reference, and reading it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterCrs

from ....core.crs import Crs
from ....core.errors import FileError
from ....core.field import column_names
from ....core.field.matching.settings import MatchSettings
from ....core.field.released_types import Reference
from ....core.notes import Notes
from ....core.tables import headings
from ....core.tables.labels import clean_labels
from ....core.text import listed
from ..run import Run
from .field_labels import add_status, add_unknown_species, read_labels
from .measures import add_diameter_unit, add_height_unit, read_measures
from .polygons import ring_reader
from .stem_places import add_sightings, read_stem_places
from .tables import Table, open_table

if TYPE_CHECKING:
    from ..algorithm import Algorithm


@dataclass(frozen=True)
class FieldReference:
    """`species` and `plot` are the places of those fields in the table."""

    table: Table
    species: int | None
    plot: int | None
    records: Reference


def add_reference(algorithm: Algorithm, label: str, optional: bool) -> None:
    hint = "Stems as points in any CRS, a CSV or spreadsheet with their coordinates, or labelled crown polygons."
    algorithm.add_table("REFERENCE", label, hint, optional)
    for name, title, hint, advanced in (
        ("SPECIES_FIELD", "Species", "By default one named like species.", False),
        ("HEIGHT_FIELD", "Tree height", "By default one named like height or h.", False),
        ("GROUP_FIELD", "Plot", "By default one named like plot, or else clusters of stems.", False),
        (
            "DIAMETER_FIELD",
            "Stem diameter",
            "Teaches the sizes, and stands in for a missing height. By default one named like dbh or d.",
            True,
        ),
        ("X_FIELD", "Easting or longitude", "By default the shapes, or a field named like x.", True),
        ("Y_FIELD", "Northing or latitude", "", True),
    ):
        algorithm.add_field(name, f"{title} in the reference", "REFERENCE", hint, advanced)
    algorithm.add(
        QgsProcessingParameterCrs("REFERENCE_CRS", "CRS of the reference", optional=True),
        "By default its own, else WGS 84 for degrees, else that of the trees.",
        advanced=True,
    )
    add_height_unit(algorithm)
    hint = "A plot is moved only if one position fits clearly best. 0 moves none."
    algorithm.add_number("MAX_SHIFT", "Largest error of a plot's position (m)", MatchSettings.max_shift, (0, 30), hint)
    add_diameter_unit(algorithm)
    add_sightings(algorithm)
    add_unknown_species(algorithm)
    add_status(algorithm, "REFERENCE", "By default one named like status or dead.")
    hint = "Rows with one number are stems of one tree. By default one named like tree or individual."
    algorithm.add_field("TREE_FIELD", "Tree number in the reference", "REFERENCE", hint, advanced=True)
    hint = f"By default {Reference.stool_distance:g}. With 0, only rows at the very same place are."
    algorithm.add_number("STOOL_DISTANCE", "Stems of one species are one tree within (m)", None, (0, 5), hint)


def read_reference(run: Run, crs: Crs, needs_species: bool) -> FieldReference:
    table, notes = open_table(run, "REFERENCE"), Notes(run.monitor)
    fields = {
        "species": table.chosen(run, "SPECIES_FIELD", column_names.SPECIES_NAMES),
        "height": table.chosen(run, "HEIGHT_FIELD", column_names.HEIGHT_NAMES),
        "diameter": table.chosen(run, "DIAMETER_FIELD", column_names.DIAMETER_NAMES),
        "plot": table.chosen(run, "GROUP_FIELD", column_names.PLOT_NAMES),
        "status": table.chosen(run, "STATUS_FIELD", column_names.STATUS_NAMES),
        "tree": table.chosen(run, "TREE_FIELD", column_names.TREE_NAMES),
    }
    if fields["species"] is None and needs_species:
        raise FileError(table.name, "has no field named like species", f"choose it among {listed(table.names, 20)}")
    size = sum(1 for _ in table.rows())
    if not size:
        raise FileError(table.name, "has no rows", "choose a table with one row for each tree")
    said = [f"{what} from {table.names[place]}" for what, place in fields.items() if place is not None]
    notes.say(f"The reference has {size:,} rows; {', '.join(said) or 'only positions are used'}.")

    plot = None
    if fields["plot"] is not None:
        table.fill_down(fields["plot"])
        plot = clean_labels(table.texts(fields["plot"]))
    species, status = read_labels(run, table, fields["species"], fields["status"], notes)
    places = read_stem_places(run, table, crs, species, plot, notes)
    height, diameter = read_measures(run, table, fields["height"], fields["diameter"], size, notes)
    polygons = None
    if places.are_polygons:
        rings_of = ring_reader(run, table.name, places.crs, crs)
        polygons = tuple(rings_of(shape) for shape, _ in table.rows())
    records = Reference(
        table.name,
        places.xy,
        species,
        height,
        diameter,
        plot,
        polygons,
        table.row_numbers(size),
        tree=_tree_numbers(table, fields["tree"], fields["species"]),
        status=status,
        stool_distance=run.number("STOOL_DISTANCE") if run.is_set("STOOL_DISTANCE") else Reference.stool_distance,
        sightings=places.sightings,
        notes=notes,
    )
    unnamed = np.count_nonzero((species == "") & ~records.is_dead & ~records.is_gone)
    if fields["species"] is not None and unnamed:
        notes.warn(f"{unnamed:,} rows of the reference name no species. They are matched, but label no tree.")
    return FieldReference(table, fields["species"], fields["plot"], records)


def _tree_numbers(table: Table, trees: int | None, species: int | None) -> np.ndarray | None:
    """From the trees' own numbers, or else from those of their stems, which start at 1 for each tree."""
    if trees is not None and trees != species:
        return clean_labels(table.texts(trees))
    stems = headings.find_heading(table.names, column_names.STEM_NAMES)
    if stems is None:
        return None
    is_further = np.isin(clean_labels(table.texts(stems)), [str(number) for number in range(2, 100)])
    return np.cumsum(~is_further, dtype=np.int64).astype(str)
