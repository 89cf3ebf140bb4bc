"""Crown polygons that cut a cloud into trees, as `compute_features` takes them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..findings import Finding
from ..geometry import Rings


@dataclass(frozen=True)
class CrownPolygons:
    """In the cloud's CRS, in metres. `ids` are NaN where a crown has none."""

    name: str
    rings: Sequence[Rings]
    ids: np.ndarray
    findings: tuple[Finding, ...] = ()
