"""Settings of the matching."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum


class MatchRule(IntEnum):
    DISTANCE_IN_3D = 0
    AMIRI2019 = 1


@dataclass(frozen=True)
class MatchSettings:
    rule: MatchRule = MatchRule.DISTANCE_IN_3D
    base_distance: float = 2.1
    distance_per_height: float = 0.14
    """A top may lie the base distance plus this share of the stem's height from the stem's own top."""
    max_shift: float = 10.0
    """In metres; 0 takes the positions as they are."""
    upper_layer_only: bool = False
