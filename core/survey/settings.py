"""Where and how a survey's jobs run. None of these settings changes a result."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class EngineSettings:
    workers: int = 0
    """Processes or threads on this machine; 0 takes one for each core, as far as memory allows."""
    scheduler: str = ""
    """The address of a Dask scheduler, whose workers then run the jobs."""
    work_folder: Path | None = None
    """Holds finished tiles until the run ends. By default they lie beside the output, unless the input is small."""
    skip_damaged: bool = False
    """Whether a survey's result is wanted even if some of its files cannot be read."""


STRUCTURE_CELL, STRUCTURE_CELLS = 5.0, (1.0, 30.0)
"""In metres: the usual cell of Canopy structure, and the least and the largest that a tile's buffer allows."""
