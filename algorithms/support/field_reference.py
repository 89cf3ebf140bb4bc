"""The parameters that describe a field reference, and reading it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from qgis.core import QgsProcessingParameterCrs, QgsProcessingParameterEnum

from ...core.errors import FileError
from ...core.formats.crs import Crs
from ...core.reference.records import Reference
from ...core.reference.settings import MatchSettings
from ...core.species.labels import clean_labels, listed
from .polygons import ring_reader
from .positions import read_positions
from .run import Run
from .tables import LENGTH_UNITS, Table, open_table

if TYPE_CHECKING:
    from .algorithm import Algorithm

PLOT_NAMES = ("plot", "plot_id", "plot_no", "plot_name", "placette", "Probefläche", "koeala", "parcela")
_SPECIES_NAMES = ("species", "tree_species", "species_code", "scientific_name", "taxon", "taxon_id", "spp", "sp")
_SPECIES_ABROAD = ("Baumart", "Art", "essence", "espèce", "especie", "specie", "puulaji", "trädslag", "treslag", "s")
_HEIGHT_NAMES = ("height", "tree_height", "height_m", "ht", "Baumhöhe", "Höhe", "Hoehe", "hauteur", "altura", "h")
_DIAMETER_NAMES = ("dbh", "dbh_cm", "diameter", "stem_diameter", "BHD", "diamètre", "diam", "d13", "d")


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
            "Stands in for a missing height. By default one named like dbh or d.",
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
    algorithm.add(
        QgsProcessingParameterEnum("HEIGHT_UNIT", "Unit of the reference's heights", list(LENGTH_UNITS), optional=True),
        "By default the one in the heading, or else metres.",
        advanced=True,
    )
    hint = "A plot is moved only if one position fits clearly best. 0 moves none."
    algorithm.add_number("MAX_SHIFT", "Largest error of a plot's position (m)", MatchSettings.max_shift, (0, 30), hint)


def read_reference(run: Run, crs: Crs, needs_species: bool) -> FieldReference:
    table = open_table(run, "REFERENCE")
    species = table.chosen(run, "SPECIES_FIELD", _SPECIES_NAMES + _SPECIES_ABROAD)
    if species is None and needs_species:
        raise FileError(table.name, "has no field named like species", f"choose it among {listed(table.names, 20)}")
    east, north = table.chosen(run, "X_FIELD"), table.chosen(run, "Y_FIELD")
    if (east is None) != (north is None):
        raise FileError(table.name, "is given only one coordinate field", "choose both, or neither")
    columns = None if east is None or north is None else (east, north)
    positions = read_positions(table, columns, run.crs("REFERENCE_CRS"))
    if positions is None:
        remedy = f"choose X_FIELD and Y_FIELD among {listed(table.names, 20)}"
        raise FileError(table.name, "has neither shapes nor coordinates with usual names", remedy)
    size = len(positions.centre)
    if not size:
        raise FileError(table.name, "has no rows", "choose a table with one row for each tree")
    height = table.chosen(run, "HEIGHT_FIELD", _HEIGHT_NAMES)
    unit = list(LENGTH_UNITS)[run.value("Enum", "HEIGHT_UNIT")] if run.is_set("HEIGHT_UNIT") else ""
    diameter, plot = table.chosen(run, "DIAMETER_FIELD", _DIAMETER_NAMES), table.chosen(run, "GROUP_FIELD", PLOT_NAMES)
    if plot is not None:
        table.fill_down(plot)
    used = dict(zip("xy", positions.columns or ())) | {
        "species": species,
        "height": height,
        "diameter": diameter,
        "plot": plot,
    }
    said = [f"{what} from {table.names[place]}" for what, place in used.items() if place is not None]
    where = positions.crs.authid() or positions.crs.description() or "the trees' CRS"
    run.monitor.info(f"The reference has {size:,} rows in {where}; {', '.join(said) or 'only positions are used'}.")

    polygons = None
    if not columns and table.has_polygons:
        rings_of = ring_reader(run, table.name, positions.crs, crs)
        polygons = tuple(rings_of(shape) for shape, _ in table.rows())
    records = Reference(
        table.name,
        positions.in_metres(run, positions.centre, crs),
        np.full(size, "") if species is None else clean_labels(table.texts(species), run.monitor.info),
        table.metres(height, unit)
        if height is not None and run.is_set("HEIGHT_FIELD")
        else table.tree_heights(height, size, unit),
        np.full(size, np.nan) if diameter is None else table.numbers([diameter])[0],
        None if plot is None else clean_labels(table.texts(plot)),
        polygons,
        table.row_numbers(size),
    )
    if species is not None and (unnamed := np.count_nonzero(records.species == "")):
        run.monitor.warn(f"{unnamed:,} rows of the reference name no species.")
    return FieldReference(table, species, plot, records)
