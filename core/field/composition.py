"""What grows in plots or stands, without the place of any single tree."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..geometry import Rings
from ..notes import Notes


class CompositionKind(Enum):
    TALLY = "a tally of trees"
    SHARES = "shares of species"
    MAIN_SPECIES = "main species"


@dataclass(frozen=True)
class Composition:
    """`outlines` are the plots or stands in metres. Those with one name in `group` are held out together.

    A table that does not place its plots has no outlines, and is linked to the trees by the names in `group`.
    The other arrays have a row for each tree of a tally, or else for each species of a plot or stand. `plot` is the
    row's place in `outlines`. `amount` is the stems per hectare that a tallied tree stands for, a species' share in
    any unit, or 1 for a main species; without outlines a plot counts as one hectare. `diameter` is in centimetres
    and `height` in metres, with NaN where unknown.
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
