"""How a field table is to be read. Whatever is left empty is recognised from the table."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import Enum, IntEnum

from ..crs import Crs, as_crs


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
    """The plots of a stem map; for tallies, the clusters of plots. Either way, they are held out whole."""
    plot_field: str = ""
    cluster_field: str = ""
    weight_field: str = ""
    """The stems per hectare or acre that a row stands for, or its number of trees."""
    visit_field: str = ""
    status_field: str = ""
    tree_field: str = ""
    share_fields: tuple[str, ...] = ()

    x_field: str = ""
    y_field: str = ""
    crs: Crs = field(default_factory=Crs)
    """Replaces the table's own. An EPSG code or WKT will do."""
    assumed_crs: Crs = field(default_factory=Crs)
    """For a table that states none, if that is not the CRS in which the result is wanted."""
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
    calliper_limit: float | None = None
    """In centimetres. Thinner stems do not count."""
    flight_year: float | None = None
    """Of several visits, the one nearest to it counts."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "crs", as_crs(self.crs))


HORIZONTAL = "none: distances are horizontal"
