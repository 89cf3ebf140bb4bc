"""Settings of the crown segmentation."""

from __future__ import annotations

from dataclasses import dataclass
from enum import Enum, IntEnum

EXTRAPOLATED_FIELD = "extrapolated"
"""The field that marks the trees whose ground is extrapolated."""


class SegmentationMethod(IntEnum):
    BEST = 0
    CANOPY_MODEL = 1
    NORMALIZED_CUT = 2
    EDGES = 3
    REFINED_CANOPY_MODEL = 4
    """The best of release 0.2.0. Its models know trees that were made this way, so it must not change."""


class EchoRaster(Enum):
    """The rasters of Hollaus et al. 2009: in nanoseconds, in square metres, and the last two from 0 to 1."""

    ECHO_WIDTH = "echo_width"
    CROSS_SECTION = "cross_section"
    ECHO_RATIO = "echo_ratio"
    D50 = "d50"


@dataclass(frozen=True)
class SegmentationSettings:
    method: SegmentationMethod = SegmentationMethod.BEST
    min_height: float = 2.0
    """In metres. Lower points belong to no tree."""
    cell_size: float = 0.0
    """Of the canopy model, in metres; 0 takes it from the point density."""
    crown_scale: float = 1.0
    """Multiplies the crown size that is found from the data: above 1 gives fewer, larger crowns."""
    cut_threshold: float = 0.16
    fewest_points: int = 10
    """The normalized cut makes no cut that costs more than `cut_threshold` or leaves fewer points than this."""
    exclude_buildings: bool = False
    building_echo_ratio: float = 0.6
    """With `exclude_buildings`, a surface with at least this echo ratio can be a roof."""
    keep_classes: tuple[int, ...] = ()
    drop_classes: tuple[int, ...] = ()
    """The classes that may be trees, and those that may not, whatever their points look like."""
