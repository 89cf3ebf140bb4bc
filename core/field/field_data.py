"""Everything that was measured in the field, whatever the table looked like: plots, stems and shares of species."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from enum import Enum
from functools import cached_property
from pathlib import PureWindowsPath
from typing import Any, Protocol

import numpy as np

from ..arrays import NOT_GIVEN, take_rows
from ..crs import Crs
from ..errors import FileError, FwSpeciesError
from ..geometry import Rings, polygon_area
from ..monitor import LOG_ONLY
from ..notes import NotedResult, Notes
from ..text import listed
from ..units import HECTARE
from .polar import PolarCoordinates
from .settings import FieldSettings
from .status import DEAD, LIVE, STATUSES


class CompositionKind(Enum):
    TALLY = "a tally of trees"
    SHARES = "shares of species"
    MAIN_SPECIES = "main species"


@dataclass(frozen=True)
class Plots:
    """One row for each plot or stand. A name is empty and a number NaN where the table does not give it.

    The plots of one `cluster` are held out together in cross-validation. An `outline` is in metres, and has no rings
    if the plot is not placed. `visit` is the year of the measurements that count. `fault` says why a plot is left out,
    and is else empty.
    """

    name: np.ndarray
    cluster: np.ndarray
    outline: tuple[Rings, ...]
    visit: np.ndarray = NOT_GIVEN
    fault: np.ndarray = NOT_GIVEN

    def __post_init__(self) -> None:
        for name, default in (("visit", np.nan), ("fault", "")):
            if getattr(self, name) is None:
                object.__setattr__(self, name, np.full(self.count, default))
        _check_equal_lengths("plots", [self.name, self.cluster, self.outline, self.visit, self.fault])

    @property
    def count(self) -> int:
        return len(self.name)

    @property
    def are_placed(self) -> bool:
        return any(len(rings) for rings in self.outline)

    @cached_property
    def hectares(self) -> np.ndarray:
        areas = np.array([polygon_area(rings) for rings in self.outline])
        return np.where(areas > 0, areas / HECTARE, np.nan)


@dataclass(frozen=True)
class Stems:
    """One row for each row of a stem map or a tally, with NaN or empty text for what is unknown.

    Attributes:
        row: The number by which the user finds it in the file.
        plot: Its place among the plots, or -1.
        number: The tree's own. Rows with one number are stems of one tree.
        species: Its label, which is "dead" for a dead tree unless the user chose otherwise.
        dbh: The diameter at breast height, in centimetres.
        height: In metres.
        status: `LIVE`, `DEAD`, `GONE` or `EARLIER_VISIT`.
        count: The trees that the row stands for in its plot; 0 for one that does not count.
        per_hectare: The stems per hectare that it stands for, if the table tells.
        fault: Why it does not count; empty if it does.
        xy: Its position in metres. A tally has none.
        crowns: The outlines, if crowns were drawn in place of stems.
        polar: The distances and azimuths that `xy` came from.
    """

    row: np.ndarray
    plot: np.ndarray
    number: np.ndarray
    species: np.ndarray
    dbh: np.ndarray
    height: np.ndarray
    status: np.ndarray
    count: np.ndarray
    per_hectare: np.ndarray
    fault: np.ndarray
    xy: np.ndarray
    crowns: tuple[Rings, ...] | None = None
    polar: PolarCoordinates | None = None

    def __post_init__(self) -> None:
        columns = [getattr(self, column.name) for column in fields(self)]
        _check_equal_lengths("stems", [column for column in columns if isinstance(column, np.ndarray)])
        if self.xy.shape[1:] != (2,):
            raise FwSpeciesError("The stems' positions must be rows of x and y.")
        if (self.count < 0).any() or (self.per_hectare < 0).any():
            raise FwSpeciesError("A stem cannot stand for a negative number of trees.")
        if not np.isin(self.status, STATUSES).all():
            raise FwSpeciesError(f"A stem's status must be one of {listed(STATUSES)}.")

    @property
    def is_dead(self) -> np.ndarray:
        return self.status == DEAD

    @property
    def is_standing(self) -> np.ndarray:
        """Alive or dead, at the visit that counts."""
        return np.isin(self.status, (LIVE, DEAD))

    @property
    def have_plots(self) -> bool:
        return bool((self.plot >= 0).any())

    @property
    def is_counted(self) -> np.ndarray:
        return self.count > 0

    def without(self, chosen: np.ndarray, fault: str) -> Stems:
        """The `chosen` rows stand for no tree any more. One that already had a fault keeps that."""
        return replace(
            self,
            count=np.where(chosen, 0, self.count),
            per_hectare=np.where(chosen, 0, self.per_hectare),
            fault=np.where(chosen & (self.fault == ""), fault, self.fault),
        )


def stems_with(size: int, **known: Any) -> Stems:
    """Single live trees, of which nothing is known but the given columns."""
    unknown: dict[str, Any] = {
        "row": np.arange(1, size + 1, dtype=np.int64),
        "plot": np.full(size, -1, np.int64),
        "number": np.full(size, ""),
        "species": np.full(size, ""),
        "dbh": np.full(size, np.nan),
        "height": np.full(size, np.nan),
        "status": np.full(size, LIVE),
        "count": np.ones(size),
        "per_hectare": np.full(size, np.nan),
        "fault": np.full(size, ""),
        "xy": np.full((size, 2), np.nan),
    }
    given: dict[str, Any] = {name: values for name, values in known.items() if values is not None}
    return Stems(**(unknown | given))


@dataclass(frozen=True)
class Shares:
    """One row for each species of a plot or stand. The shares of a plot are in any one unit, such as tenths or m³."""

    plot: np.ndarray
    species: np.ndarray
    share: np.ndarray
    are_main_species: bool = False

    def __post_init__(self) -> None:
        _check_equal_lengths("shares", [self.plot, self.species, self.share])
        if (self.share < 0).any():
            raise FwSpeciesError("A species' share cannot be negative.")


@dataclass(frozen=True)
class FieldData(NotedResult):
    """A stem map or a tally has `stems`, and a stand register has `shares`. `name` is the file's, for messages.

    Attributes:
        is_complete: Whether every stem of the plots was measured; None leaves that to be recognised.
        stool_distance: Stems of one species within so many metres are one tree.
        columns: The headings of the species, plot, height and other such columns, by those words.
        crs: The one in whose metres its positions are.
        calliper_limit: In centimetres, if the table or the user states it.
        design: In words, such as "concentric circles".
        uses: For each heading, what its column was read as; empty for one that was not used.
        passed_over: Why rows are not among its stems or shares, such as titles and totals, by their numbers.
        is_checked: Whether it has been compared with the canopy.
    """

    name: str
    plots: Plots
    stems: Stems = field(default_factory=lambda: stems_with(0))
    shares: Shares | None = None
    notes: Notes = field(default_factory=lambda: Notes(LOG_ONLY))
    is_complete: bool | None = None
    stool_distance: float = FieldSettings.stool_distance
    columns: Mapping[str, str] = field(default_factory=dict)
    crs: Crs = field(default_factory=Crs)
    calliper_limit: float | None = None
    design: str = ""
    uses: Mapping[str, str] = field(default_factory=dict)
    passed_over: Mapping[int, str] = field(default_factory=dict)
    is_checked: bool = False

    def __post_init__(self) -> None:
        plot = np.r_[self.stems.plot, self.shares.plot] if self.shares else self.stems.plot
        if ((plot < -1) | (plot >= self.plots.count)).any():
            raise FileError(self.name, "has stems or shares of a plot that it does not list", "add that plot")
        if self.shares and len(self.stems.row):
            raise FileError(self.name, "has both stems and shares", "give each as field data of its own")

    @property
    def title(self) -> str:
        """Without the folder, which a model or a report should not give away."""
        return PureWindowsPath(self.name).name

    @property
    def has_diameters(self) -> bool:
        return bool((self.stems.dbh > 0).any())

    @property
    def species(self) -> np.ndarray:
        """Of all stems or shares."""
        return self.shares.species if self.shares else self.stems.species

    @property
    def kind(self) -> CompositionKind:
        if not self.shares:
            return CompositionKind.TALLY
        return CompositionKind.MAIN_SPECIES if self.shares.are_main_species else CompositionKind.SHARES

    @property
    def plot_of_stems(self) -> np.ndarray | None:
        """The name of each stem's plot; None if the table names none."""
        return np.append(self.plots.name, "")[self.stems.plot] if self.stems.have_plots else None

    @property
    def cluster_of_stems(self) -> np.ndarray | None:
        """The name of each stem's cluster; None if the table names no plots."""
        return np.append(self.plots.cluster, "")[self.stems.plot] if self.stems.have_plots else None

    @property
    def has_stem_positions(self) -> bool:
        return bool(np.isfinite(self.stems.xy).any())

    @cached_property
    def tally(self) -> Stems:
        """The stems that count, in plots that count."""
        is_in_used_plot = np.append(self.plots.fault == "", False)[self.stems.plot]
        return take_rows(self.stems, is_in_used_plot & self.stems.is_counted)

    @property
    def stems_represented(self) -> np.ndarray:
        """For each row of the `tally`, the trees that it stands for on the whole of its plot."""
        by_weight = self.tally.per_hectare * self.plots.hectares[self.tally.plot]
        return np.where(np.isnan(by_weight), self.tally.count, by_weight)

    @cached_property
    def species_mix(self) -> Shares:
        """What grows in each plot: a register's shares, or a row for each stem of the `tally` with its weight."""
        if self.shares:
            return self.shares
        tally = self.tally
        return Shares(tally.plot, tally.species, np.where(np.isnan(tally.per_hectare), tally.count, tally.per_hectare))

    def check_crs(self, trees_crs: Crs) -> None:
        if self.crs.is_known and trees_crs.is_known and not self.crs.is_same_as(trees_crs):
            problem = f"was read in {self.crs.title}, but the trees are in {trees_crs.title}"
            raise FileError(self.name, problem, "give read_field_data the trees' CRS")

    def as_field_data(self) -> FieldData:
        return self


class AnyFieldData(Protocol):
    """`FieldData`, or the `Reference` or `Composition` of earlier releases."""

    def as_field_data(self) -> FieldData: ...


def named_plots(names: np.ndarray) -> tuple[Plots, np.ndarray]:
    """The plots that rows name, without outlines; and each row's place among them, or -1 if it names none."""
    distinct, place = np.unique(np.append("", names), return_inverse=True)
    distinct = distinct[1:]
    plots = Plots(distinct, distinct, ((),) * len(distinct))
    return plots, place[1:].astype(np.int64) - 1


def _check_equal_lengths(what: str, columns: Sequence[Any]) -> None:
    lengths = {len(column) for column in columns}
    if len(lengths) > 1:
        raise FwSpeciesError(f"The columns of the {what} have {min(lengths)} to {max(lengths)} rows; make them equal.")
