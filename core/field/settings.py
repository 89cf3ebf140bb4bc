"""How a field table is to be read. Whatever is left empty is recognised from the table."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, IntEnum

from ..crs import Crs


class Layout(Enum):
    STEM_MAP = "each row is a stem or a crown at its own position"
    PLOTS = "each row is of a plot or stand that the table places"
    PLOTS_OR_NAMES = "the same, or else of a plot that the trees name too"
    NAMES = "each row is of a plot that the trees name too"


class DeadTrees(IntEnum):
    ONE_CLASS = 0
    CLASS_FOR_EACH_SPECIES = 1
    NO_LABEL = 2
    OWN_SPECIES = 3


@dataclass(frozen=True)
class FieldSettings:
    """The names that end in `_field` are headings, and units are written as in "cm", "ft" or "gon"."""

    layout: Layout | None = None
    species_field: str = ""
    height_field: str = ""
    diameter_field: str = ""
    group_field: str = ""
    """The plots of a stem map; for tallies, the clusters of plots that are held out together."""
    status_field: str = ""
    tree_field: str = ""
    share_fields: tuple[str, ...] = ()

    x_field: str = ""
    y_field: str = ""
    crs: Crs = field(default_factory=Crs)
    """Replaces the table's own."""
    distance_field: str = ""
    azimuth_field: str = ""
    slope_field: str = ""
    declination: float | None = None
    plot_radius: float | None = None

    height_unit: str = ""
    diameter_unit: str = ""
    distance_unit: str = ""
    azimuth_unit: str = ""
    slope_unit: str = ""
    """`HORIZONTAL` says that the distances need no correction."""

    unknown_species: tuple[str, ...] = ()
    dead_values: tuple[str, ...] = ()
    dead_trees: DeadTrees = DeadTrees.ONE_CLASS
    stool_distance: float = 0.4
    is_complete: bool | None = None


HORIZONTAL = "none: distances are horizontal"
