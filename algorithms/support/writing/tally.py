"""What a legend needs to know of a layer's trees."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass


@dataclass(frozen=True)
class Tally:
    """Taken while a large layer is written, which saves reading all of it again. `tallest` is NaN without heights."""

    species: Mapping[str, int]
    tallest: float
    some_lack_height: bool
