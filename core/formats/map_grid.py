"""The way from coordinates that a user types to metres on the cloud's map grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..crs import Crs
from ..errors import FwSpeciesError


def _no_projection(xy: np.ndarray, code: str) -> np.ndarray:
    raise FwSpeciesError(f"Coordinates in {code} cannot be projected here; give them in the cloud's CRS.")


@dataclass(frozen=True)
class MapGrid:
    """`project` takes rows of x and y with the code of their CRS, and gives metres in `crs`."""

    crs: Crs
    project: Callable[[np.ndarray, str], np.ndarray] = _no_projection
