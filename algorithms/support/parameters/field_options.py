"""The parameters that describe field tables."""

from __future__ import annotations

from typing import TYPE_CHECKING

from qgis.core import QgsProcessingParameterCrs, QgsProcessingParameterField

from ....core.field.matching.settings import MatchSettings
from ....core.field.polar import DISTANCE_UNITS, FULL_CIRCLE, SLOPE_UNITS
from ....core.field.settings import HORIZONTAL, FieldSettings
from ....core.units import DIAMETER_UNITS, HEIGHT_UNITS
from .options import add_option, add_values

if TYPE_CHECKING:
    from ..algorithm import Algorithm

DEAD_TREE_LABELS = ("One class, dead", "A dead class for each species", "No label", "Their species, as if alive")
DESIGNS = ("Every stem of the plots was measured", "A sample of single trees")
SLOPE_OPTIONS = (*SLOPE_UNITS, HORIZONTAL)
AZIMUTH_UNITS = tuple(FULL_CIRCLE)

_PREPARE = "If its columns are not recognised, run Prepare field data first."


def add_reference(algorithm: Algorithm, label: str, hint: str, optional: bool) -> None:
    algorithm.add_table("REFERENCE", label, f"{hint} {_PREPARE}", optional)
    add_stem_options(algorithm, "REFERENCE")


def add_field_data(algorithm: Algorithm) -> None:
    """Two tables, of which each may be of either kind."""
    hint = "A CSV, a workbook or a layer: plot tallies, stems with their positions, or a stand register."
    add_reference(algorithm, "Field data", hint, optional=True)
    add_composition(
        algorithm, "A second table, such as tallies beside mapped stems", "It must be of the other kind than the first."
    )
    add_field_design(algorithm)


def add_stem_options(algorithm: Algorithm, table: str) -> None:
    for name, title, hint, advanced in (
        ("SPECIES_FIELD", "Column of the species", "By default one named like species.", False),
        ("HEIGHT_FIELD", "Column of the height", "By default one named like height or h.", False),
        ("GROUP_FIELD", "Column of the plot", "By default one named like plot, or else clusters of stems.", False),
        (
            "DIAMETER_FIELD",
            "Stem diameter",
            "Teaches the sizes, and stands in for a missing height. By default one named like dbh or d.",
            True,
        ),
        ("X_FIELD", "Easting or longitude", "By default the shapes, or a field named like x.", True),
        ("Y_FIELD", "Northing or latitude", "", True),
    ):
        algorithm.add_field(name, title, table, hint, advanced)
    algorithm.add(
        QgsProcessingParameterCrs("REFERENCE_CRS", "CRS of the field data", optional=True),
        "By default its own, else WGS 84 for degrees, else that of the trees.",
        advanced=True,
    )
    add_height_unit(algorithm)
    hint = "A plot is moved only if one position fits clearly best. 0 moves none."
    algorithm.add_number("MAX_SHIFT", "Largest error of a plot's position (m)", MatchSettings.max_shift, (0, 30), hint)
    add_diameter_unit(algorithm)
    _add_polar_coordinates(algorithm, table)
    add_unknown_species(algorithm)
    add_status(algorithm, table, "By default one named like status or dead.")
    hint = "Rows with one number are stems of one tree. By default one named like tree or individual."
    algorithm.add_field("TREE_FIELD", "Tree number", table, hint, advanced=True)
    hint = f"Stems of one species that stand this close share a crown. By default {FieldSettings.stool_distance:g}."
    algorithm.add_number("STOOL_DISTANCE", "Width of a stool with several stems (m)", None, (0, 5), hint)


def add_composition(algorithm: Algorithm, label: str, hint: str) -> None:
    algorithm.add_table("COMPOSITION", label, f"{hint} {_PREPARE}", optional=True)
    hint = "By default the species field above, or one named like species."
    algorithm.add_field("COMPOSITION_SPECIES_FIELD", "Species in the tallies or register", "COMPOSITION", hint, True)
    add_plot_options(algorithm, "COMPOSITION")


def add_plots(algorithm: Algorithm) -> None:
    hint = "Their centres and sizes, or their polygons, if the trees' table lacks those. They are joined by name."
    algorithm.add_table("PLOTS", "Plots, if they are in a table of their own", hint, optional=True)


def add_plot_options(algorithm: Algorithm, table: str) -> None:
    """For the design of the plots in this `table`, and in a reference beside it."""
    add_plots(algorithm)
    algorithm.add(
        QgsProcessingParameterField(
            "SHARE_FIELDS", "Shares in a register", None, table, allowMultiple=True, optional=True
        ),
        "One beside the species field, or one for each species. By default those with usual names.",
        advanced=True,
    )
    hint = "By default from a column named like radius or area, or from the weights."
    algorithm.add_number("PLOT_RADIUS", "Radius of the plots (m)", None, (0.5, 100), hint)
    for name, label, hint in (
        (
            "WEIGHT_FIELD",
            "Stems per hectare of each row",
            "Or per acre, or its number of trees. By default recognised.",
        ),
        (
            "VISIT_FIELD",
            "Visit",
            "A year, a date or a name. Only one visit of each plot counts. By default recognised.",
        ),
        (
            "CLUSTER_FIELD",
            "Cluster of plots",
            "Held out whole. By default one named like cluster, or plots within 100 m.",
        ),
    ):
        algorithm.add_field(name, label, table, hint, advanced=True)
    hint = "Of several visits, the nearest counts. By default from the cloud's GPS time, or else the latest visit."
    algorithm.add_count("FLIGHT_YEAR", "Year of the flight", 2100, hint)
    hint = "Thinner stems do not count. By default where the diameters begin."
    algorithm.add_number("CALLIPER_LIMIT", "Calliper limit (cm)", None, (0, 200), hint)


def add_unknown_species(algorithm: Algorithm) -> None:
    hint = "By default those such as 999, -1 and XX. Words such as unknown always count."
    add_values(algorithm, "UNKNOWN_SPECIES", "Codes of an unknown species", hint)


def add_status(algorithm: Algorithm, table: str, hint: str) -> None:
    algorithm.add_field("STATUS_FIELD", "Status, live or dead", table, hint, advanced=True)
    add_values(algorithm, "DEAD_VALUES", "Status of dead trees", "By default words such as dead or snag.")
    add_option(algorithm, "DEAD_TREES", "Label of dead trees", DEAD_TREE_LABELS, "By default one class.")


def add_height_unit(algorithm: Algorithm) -> None:
    hint = "By default the one in the heading, or else metres."
    add_option(algorithm, "HEIGHT_UNIT", "Unit of the field heights", HEIGHT_UNITS, hint)


def add_diameter_unit(algorithm: Algorithm) -> None:
    hint = "By default the one in the heading, or else one that suits the values."
    add_option(algorithm, "DIAMETER_UNIT", "Unit of the field diameters", DIAMETER_UNITS, hint)


def add_field_design(algorithm: Algorithm) -> None:
    hint = "Hidden stems can be learned only from complete plots. By default the crowns without a stem tell which."
    add_option(algorithm, "FIELD_DESIGN", "Were all stems of the plots measured?", DESIGNS, hint)


def _add_polar_coordinates(algorithm: Algorithm, table: str) -> None:
    for name, title, hint in (
        ("DISTANCE_FIELD", "Distance from the plot's centre", "The coordinates or shapes are then the centre's."),
        ("AZIMUTH_FIELD", "Azimuth from the plot's centre", "Clockwise from north."),
        ("SLOPE_FIELD", "Slope towards the stem", "For distances that were measured along the slope."),
    ):
        algorithm.add_field(name, title, table, f"{hint} By default one with a usual name.", advanced=True)
    hint = "By default the one in the heading, or else the one with which the stems fit the trees."
    add_option(algorithm, "DISTANCE_UNIT", "Unit of the distances", DISTANCE_UNITS, hint)
    add_option(algorithm, "AZIMUTH_UNIT", "Unit of the azimuths", AZIMUTH_UNITS, hint)
    add_option(algorithm, "SLOPE_UNIT", "Unit of the slopes", SLOPE_OPTIONS, hint)
    hint = "Added to each azimuth. By default 0, unless the stems fit the trees clearly better when turned."
    algorithm.add_number("DECLINATION", "Compass north, east of grid north (degrees)", None, (-180, 180), hint)
