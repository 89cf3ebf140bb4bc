"""The two forms in which earlier releases took field data. Each converts to `FieldData`, which all else reads."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..geometry import Rings
from ..monitor import LOG_ONLY
from ..notes import Notes
from .field_data import CompositionKind, FieldData, Plots, Shares, named_plots, stems_with
from .polar import PolarCoordinates
from .settings import FieldSettings
from .status import LIVE, STATUSES


@dataclass(frozen=True)
class Reference:
    """Field stems, or labelled polygons with their centres, in metres. `name` is the file's, for messages.

    `diameter` is in centimetres. `plot`, `tree` and `status` are None if they are not known. Rows with one `tree`
    number, and stems of one species within `stool_distance`, are one tree.
    """

    name: str
    xy: np.ndarray
    species: np.ndarray
    height: np.ndarray
    diameter: np.ndarray
    plot: np.ndarray | None = None
    polygons: tuple[Rings, ...] | None = None
    file_rows: np.ndarray | None = None
    tree: np.ndarray | None = None
    status: np.ndarray | None = None
    stool_distance: float = FieldSettings.stool_distance
    sightings: PolarCoordinates | None = None
    notes: Notes | None = None

    @property
    def is_dead(self) -> np.ndarray:
        return self.as_field_data().stems.is_dead

    @property
    def is_gone(self) -> np.ndarray:
        return ~self.as_field_data().stems.is_standing

    @property
    def row(self) -> np.ndarray:
        return self.as_field_data().stems.row

    def as_field_data(self) -> FieldData:
        size = len(self.xy)
        plots, plot = named_plots(np.full(size, "") if self.plot is None else self.plot)
        stems = stems_with(
            size,
            row=self.file_rows,
            plot=plot,
            number=self.tree,
            species=self.species,
            dbh=self.diameter,
            height=self.height,
            status=None if self.status is None else np.where(np.isin(self.status, STATUSES), self.status, LIVE),
            xy=self.xy,
            crowns=self.polygons,
            polar=self.sightings,
        )
        return FieldData(self.name, plots, stems, None, self.notes or Notes(LOG_ONLY), None, self.stool_distance)


def as_reference(field_data: FieldData) -> Reference:
    stems = field_data.stems
    return Reference(
        field_data.name,
        stems.xy,
        stems.species,
        stems.height,
        stems.dbh,
        field_data.plot_of_stems,
        stems.crowns,
        stems.row,
        stems.number,
        stems.status,
        field_data.stool_distance,
        stems.polar,
        field_data.notes,
    )


@dataclass(frozen=True)
class Composition:
    """`outlines` are the plots or stands in metres. Those with one name in `group` are held out together.

    Plots without outlines are linked to the trees by the names in `group`. The other arrays have a row for each tree
    of a tally, or else for each species of a plot. `plot` is the row's place among the plots. `amount` is the stems
    per hectare that a tallied tree stands for, a species' share in any unit, or 1 for a main species. `diameter` is in
    centimetres and `height` in metres, with NaN where unknown.
    """

    name: str
    kind: CompositionKind
    outlines: tuple[Rings, ...]
    group: np.ndarray
    plot: np.ndarray
    species: np.ndarray
    amount: np.ndarray
    diameter: np.ndarray
    height: np.ndarray
    notes: Notes | None = None

    def as_field_data(self) -> FieldData:
        size = len(self.group)
        plots = Plots(self.group, self.group, tuple(self.outlines) or ((),) * size)
        notes = self.notes or Notes(LOG_ONLY)
        if self.kind != CompositionKind.TALLY:
            shares = Shares(self.plot, self.species, self.amount, self.kind == CompositionKind.MAIN_SPECIES)
            return FieldData(self.name, plots, shares=shares, notes=notes)
        stems = stems_with(
            len(self.plot),
            plot=self.plot,
            species=self.species,
            dbh=self.diameter,
            height=self.height,
            count=self.amount * np.nan_to_num(plots.hectares, nan=1)[self.plot],
            per_hectare=self.amount if plots.are_placed else None,
        )
        # Those releases left out plots without stems.
        is_empty = ~np.isin(np.arange(size), self.plot[self.amount > 0])
        return FieldData(self.name, replace(plots, fault=np.where(is_empty, "no stems", "")), stems, notes=notes)
