"""The files of one sensor, as `compute_features` takes them."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

from ..crs import Crs


@dataclass(frozen=True)
class Sensor:
    """`cloud` and `waveforms` are each a file, a folder or a .vpc. `crs` replaces what the files state."""

    cloud: Path | str | None = None
    waveforms: Path | str | None = None
    crs: Crs | None = None
